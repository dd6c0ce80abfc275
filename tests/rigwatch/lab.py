"""A lab that runs `watch` on a store, in this process, and the fresh run that its results must equal."""

import csv
import io
import threading
import time
from contextlib import ExitStack, closing
from itertools import count

from connectors.definitions import save_definition
from connectors.files.watch.positions import Positions
from connectors.files.watch.watcher import Watcher
from connectors.replay.recordings import recorded_cells
from connectors.store import open_store
from connectors.store.export import export_csv
from rigwatch.running.replaying import replay_cells
from rigwatch.running.watching import WatchJob, watch_once
from rigwatch.running.wiring import open_destination, open_runtime, reconfigure
from rigwatch.settings.tables import Settings


def exported(store, table):
    text = io.StringIO()
    with closing(open_store(store)) as connection:
        export_csv(connection, table, text)
    return list(csv.DictReader(io.StringIO(text.getvalue())))


def assert_equal_rows(found, expected):
    """Says which row differs first, and in which columns."""
    for ours, theirs in zip(found, expected, strict=False):
        differences = {name: (value, theirs.get(name)) for name, value in ours.items() if value != theirs.get(name, "")}
        assert not differences, f"{ours['cell_id']}, cycle {ours['cycle']}: {differences}"
    assert len(found) == len(expected)


class Lab:
    def __init__(self, root):
        self.root, self.folder, self.store = root, root / "exports", root / "lab.db"
        self.folder.mkdir(parents=True)
        self.tables = {"files": {"timezone": "UTC"}}
        self.definitions = []
        self._numbers = count()
        self._running = None

    @property
    def settings(self):
        return Settings(**self.tables)

    def define(self, *definitions):
        self.definitions = [self.root / f"definition-{definition.id}" for definition in definitions]
        for definition, folder in zip(definitions, self.definitions, strict=True):
            if not folder.exists():
                save_definition(definition, folder)

    def job(self, folder=None, store=None):
        return WatchJob(folder or self.folder, store or self.store, None, self.definitions, None, None, learn=False)

    def watch_once(self):
        self.stop()
        watch_once(self.job(), self.settings, threading.Event())

    def poll(self, later_s=0.0):
        """One more poll of a `watch` that is running, or is started for it."""
        if not self._running:
            stack, job = ExitStack(), self.job()
            positions = stack.enter_context(closing(Positions(self.root / "lab.db.positions", self.folder)))
            runtime = stack.enter_context(open_runtime(self.settings, self.store, job.definitions, feeder=job.feeder))
            self._running = stack, runtime, Watcher(self.folder, self.settings.files, positions, runtime)
        _, runtime, watcher = self._running
        watcher.use(self.settings.files)
        reconfigure(runtime, self.settings, self.job().feeder)
        for _ in range(2):  # a cell list counts once it is the same at two looks
            watcher.poll(time.time() + later_s, is_running=True)
        return runtime

    def stop(self):
        if self._running:
            self._running[0].close()
            self._running = None

    def rows(self, table):
        return exported(self.store, table)

    def fresh(self, folder=None):
        """A new store, made by one run with the present settings."""
        store = self.root / f"fresh-{next(self._numbers)}.db"
        watch_once(self.job(folder, store), self.settings, threading.Event())
        return store

    def replayed(self, paths):
        store = self.root / f"replayed-{next(self._numbers)}.db"
        with open_destination(self.settings, store=store, kafka=None, definitions=self.definitions, live=False) as it:
            cells = recorded_cells(paths, self.settings.files, as_sent=True)
            assert not replay_cells(cells, it, threading.Event(), None, False)
        return store

    def assert_as_fresh(self, folder=None):
        """Predictions of definitions that have been replaced stay, as the record of what was said."""
        fresh = self.fresh(folder)
        assert_equal_rows(self.rows("cycles"), exported(fresh, "cycles"))
        predictions = exported(fresh, "predictions")
        in_use = {folder.name.removeprefix("definition-") for folder in self.definitions}
        in_use |= {row["definition"] for row in predictions}
        assert_equal_rows([row for row in self.rows("predictions") if row["definition"] in in_use], predictions)
        cells = [[row["cell_id"] for row in exported(store, "statuses")] for store in (self.store, fresh)]
        assert cells[0] == cells[1]
        return fresh
