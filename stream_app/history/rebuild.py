"""Making one cell's results again from its archive, beside the old ones, which they then replace at once."""

import sqlite3
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import ClassVar

from btpf.definition import Definitions
from btpf.results import OWN_TREND, Alert, CellStatus, DeadLetter, Result
from connectors.archive.pieces import ArchiveError
from connectors.archive.sequence import Archived, Sequence
from connectors.archive.sources import SourceTable
from connectors.store.cell_rows import delete_rows, replace_alerts, replace_results
from connectors.store.results import write_results
from connectors.store.schema import missing_statements
from stream_app.history.cell_record import CellRecord, Progress, read_record
from stream_app.history.cycle_edits import bind_to_rows, renumber, write_notes
from stream_app.history.generation import Generation, thin_old_readings
from stream_app.history.history import History
from stream_app.processor import Processor
from stream_app.state import CellState


class Rebuild:
    """The new results gather in a temporary database, so memory stays flat and a kill leaves the old ones as they are.

    Call `step` until it has caught up, and then `conclude` and `swap` in a transaction. All see the history as it
    was last saved.
    """

    reads_samples: ClassVar[bool] = True

    def __init__(self, history: History, cell: CellRecord, processor: Processor, definitions: Definitions) -> None:
        self.cell_id, self.reasons, self.began_s = cell.cell_id, cell.reasons, time.monotonic()
        self._history, self._processor, self._definitions = history, processor, definitions
        self._began, self._reached = cell, cell.wanted
        self._staged = sqlite3.connect("", check_same_thread=False)
        self._staged.execute("PRAGMA journal_mode = OFF")
        for statement in list(missing_statements(self._staged)):
            self._staged.execute(statement)
        self._generation = Generation(cell.cell_id, None, Progress(), self._staged, SourceTable(history.connection))
        self._sequence: Sequence | None = None
        self._items: Iterator[Archived] = iter([Archived(cell.wanted_registration())])
        self._letters: list[Result] = []
        self.state: CellState | None = None
        """The cell's new state, once it is concluded. It stays None for a cell that is gone."""
        self.failure = ""
        """Why it cannot be finished."""

    @property
    def is_outdated(self) -> bool:
        """Whether the cell's past has changed again, or another process has rebuilt it."""
        return self._record() is None

    def step(self) -> bool:
        """Do a little more of the work. False once there is none left, for now."""
        if self._began.is_gone or self.failure:
            return False
        try:
            with _snapshot(self._history.connection):
                results = self._next_results()
        except ArchiveError as error:
            self.failure = str(error)
            return False
        if results is None:
            return False
        self._letters += [result for result in results if isinstance(result, DeadLetter)]
        write_results(self._staged, results)
        if results and isinstance(status := results[-1], CellStatus):
            thin_old_readings(self._staged, status, self._generation.progress, self._history.settings)
        return True

    def conclude(self, present: CellState | None) -> bool:
        """Catch up with what has come meanwhile, and make the new `state`. False if the work has to start again."""
        while not self.is_outdated and self.step():
            pass
        if self.is_outdated or (cell := self._history.records.find_cell(self.cell_id)) is None:
            return not self.is_outdated
        self.state = self._final_state(present)
        cycle = self._processor.status(self.state).cycle
        if not self.failure and (cycle or 0) < cell.fewest_cycles:
            self.failure = "the archive holds fewer cycles than the cell has. Some of its earliest files may be gone"
        if self.reads_samples and not self.failure:
            bind_to_rows(self._history.records, cell)
            renumber(self._history.records, cell, self._staged, cycle)
        return cell.wanted == self._reached

    def swap(self, old: CellState | None = None) -> list[Result] | None:
        """Put the concluded results in place of the old, whose alerts go on in `state` if their state is given.

        Gives the status and alerts that are to be stored and sent, or None if the old results stay.
        """
        records, connection, state = self._history.records, self._history.connection, self.state
        if state is None:
            delete_rows(connection, self.cell_id)
            records.delete_cell(self.cell_id)
            return []
        cell = records.cell(self.cell_id)
        records.to_announce[self.cell_id] = cell
        if self.failure:
            cell.refusal, cell.told = self.failure, ()
            return None

        results: list[Result] = [self._processor.status(state)]
        if old is not None:
            self.state, results = self._processor.take_over(state, old)
        if self.nobody_is_told():
            results = [result for result in results if not isinstance(result, Alert)]
        rules = self._processor.rules_for(state.cell)
        not_judged = [one.title for one in rules if one.kind in ("silent", "stray")]
        not_judged += [one.title for one in rules if one.watches_samples and not self.reads_samples]
        replace_alerts(connection, self._staged, self.cell_id, not_judged, self.nobody_is_told())
        in_use = [OWN_TREND, *{one.definition.id for one in self._definitions.published}]
        replace_results(connection, self._staged, self.cell_id, in_use, self.reads_samples)

        if cell.has_results and not cell.lacks_only_predictions:
            message = f"Its results were made again, because {' and '.join(cell.reasons)}"
            records.notice(self.cell_id, "rebuilt", message)
        cell.generation, cell.made, cell.told = time.time_ns() // 1000, cell.wanted, ()
        if self.reads_samples:
            cell.progress, cell.applied, cell.fewest_cycles = self._generation.progress, self._began.registration, 0
            cell.has_results = bool(cell.made.pieces or cell.made.measured)
            if latest := records.sources.by_id(cell.latest_source):
                cell.cycle_began_s = cell.cycle_began_s and latest.end_s
            write_notes(records, cell)
        return [*self._letters, *results]

    def nobody_is_told(self) -> bool:
        """As in a replay. Then the cell's alerts are results like any other, and no record."""
        query = "SELECT 1 FROM alerts WHERE cell_id = ? AND notify"
        was_told = self._history.connection.execute(query, (self.cell_id,)).fetchone()
        return not (was_told or (self.state and self.state.summary.notify))

    def close(self) -> None:
        self._staged.close()

    def _record(self) -> CellRecord | None:
        now, began = read_record(self._history.connection, self.cell_id), self._began
        is_same = now and (now.key, now.generation, now.is_gone) == (began.key, began.generation, began.is_gone)
        return now if now and is_same and now.can_be_rebuilt and now.wanted.extends(self._reached) else None

    def _next_results(self) -> list[Result] | None:
        if (item := next(self._items, None)) is None and (now := self._record()) is not None:
            self._sequence = Sequence(self._history.connection, self.cell_id, self._sequence, now.wanted.pieces)
            self._items, self._reached = iter(self._sequence), now.wanted
            item = next(self._items, None)
        return item and self._generation.process(item, self._processor, self._definitions, archived=True)

    def _final_state(self, present: CellState | None) -> CellState:
        return self._generation.state


@contextmanager
def _snapshot(connection: sqlite3.Connection) -> Iterator[None]:
    """What is read inside is of one moment, though other processes write."""
    if connection.in_transaction:
        yield
        return
    connection.execute("BEGIN")
    try:
        yield
    finally:
        connection.rollback()
