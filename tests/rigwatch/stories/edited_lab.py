"""A lab whose files and edits a story changes."""

import threading
from contextlib import closing, contextmanager, nullcontext

from btpf import edits
from connectors.replay.recordings import recorded_cells
from connectors.store import open_store
from rigwatch.running.editing import apply_edits
from rigwatch.running.replaying import replay_cells
from rigwatch.running.wiring import open_destination
from rigwatch.settings.tables import Settings
from tests.connectors.files.exports import save
from tests.rigwatch.lab import Lab


class EditedLab(Lab):
    _connection = None

    def put(self, name, text, read=True):
        path = save(self.folder / name, text)
        if read:
            self.watch_once()
        return path

    def edit(self, action, *arguments):
        """As `rigwatch cells` makes it, from a folder with no settings file."""
        apply_edits(Settings(), [edit := getattr(edits, action)(*arguments)], store=self.store)
        return edit

    def undo(self, edit):
        return self.edit("undo", edit.cell_id, edit.edit_id)

    @contextmanager
    def opened(self):
        """Many queries on one connection, since opening a store takes longer than they do."""
        with closing(open_store(self.store)) as self._connection:
            try:
                yield
            finally:
                self._connection = None

    def query(self, text, *values):
        with nullcontext(self._connection) if self._connection else closing(open_store(self.store)) as connection:
            return connection.execute(text, values).fetchall()

    def cells(self):
        return [name for (name,) in self.query("SELECT cell_id FROM statuses ORDER BY 1")]

    def capacities(self, cell, where="true"):
        query = f"SELECT round(discharge_capacity_ah, 6) FROM cycles WHERE cell_id = ? AND {where} ORDER BY cycle"
        return [capacity_ah for (capacity_ah,) in self.query(query, cell)]

    def notices(self, kind):
        return self.query("SELECT cell_id, message FROM notices WHERE kind = ? ORDER BY 1, 2", kind)

    def edits_on(self, cell):
        """Its nominal capacity, the capacities of its excluded cycles, and its notes."""
        ((nominal_ah,),) = self.query("SELECT nominal_capacity_ah FROM statuses WHERE cell_id = ?", cell)
        return nominal_ah, self.capacities(cell, "excluded"), [text for of, text in self.notices("note") if of == cell]

    def firing(self):
        return self.query("SELECT cell_id, rule FROM alerts WHERE notify AND state = 'firing' AND rule LIKE 'temp%'")

    def replay_into_store(self):
        with open_destination(self.settings, store=self.store, kafka=None, live=False) as runtime:
            cells = recorded_cells([self.folder], self.settings.files, as_sent=True)
            assert not replay_cells(cells, runtime, threading.Event(), None, False)
