"""The embedded runtime: the processor around one SQLite store, for a lab with no servers."""

import logging
import math
import threading
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Final

import numpy as np

from btpf.definition import Definition
from btpf.errors import DeliveryError, RigwatchError
from btpf.events import Edit, End, Event
from btpf.frames import Frame, as_events, in_frames
from btpf.results import Alert, DeadLetter, Report
from connectors.archive.settings import ArchiveSettings
from connectors.store.facts import fact, note_failure, refuse_copy_of_kafka
from connectors.store.queries.cells import silences_over
from connectors.store.results import write_latest_samples
from connectors.store.writer import StoreWriter
from stream_app.gathering import Gatherer
from stream_app.history.gathered_cells import GatheredCells
from stream_app.history.journal import Journal
from stream_app.history.rebuild import Rebuild
from stream_app.history.rebuilder import Rebuilder
from stream_app.history.stored_cells import OwnSettings, StoredCells
from stream_app.processor import Processor
from stream_app.state import CellState
from stream_app.watchdog import Watchdog

# A transaction ends at whichever comes first. That bounds memory, and how long another writer waits.
_MOST_EVENTS: Final = 2_000
_MOST_SAMPLES: Final = 130_000
# Samples that end nothing and cross no limit wait, the longer the more cells there are.
_ROUTINE_CELLS_A_SECOND: Final = 4
_FEW_CELLS: Final = 7  # their samples do not wait at all
_LONGEST_WAIT_S: Final = 60.0
_ROUTINE_WORK_S: Final = 0.3
_URGENT_WORK_S: Final = 1.0  # if thousands of steps end at once, the first results are stored before the last are made
_TILE_AGE_S: Final = 2.0
_UPKEEP_S: Final = 60.0

_log = logging.getLogger(__name__)


class EmbeddedRuntime:
    """A Destination. States, results and the archive are committed together, so a crash leaves them in step.

    Several processes may write one store. `definitions`, if there are any, apply to every cell and stay in the store.
    `on_alerts` gets alerts before their commit: after a crash it may get them again, but it never misses one.
    With `gather`, routine samples are only made safe at first, and `tend` processes them later.
    """

    def __init__(
        self,
        store: Path,
        processor: Processor,
        definitions: Sequence[Definition] = (),
        on_alerts: Callable[[Sequence[Alert]], None] | None = None,
        *,
        archive: ArchiveSettings | None = None,
        settings: OwnSettings | None = None,
        gather: bool = False,
    ) -> None:
        self.store, self._writer = store, StoreWriter(store)
        self._connection, self._run = self._writer.connection, uuid.uuid4().hex
        try:
            refuse_copy_of_kafka(self._connection)
            if definitions:
                self._writer.give(definitions)
        except RigwatchError:
            self._writer.close()
            raise
        self._on_alerts, self._gathers = on_alerts, gather
        self._lock = threading.RLock()
        self._cells = StoredCells(self._writer, processor, archive, settings)
        self._cells.on_state = self._heard
        self._gatherer = self._new_gatherer()
        self._journal = Journal(self._connection, self._run)
        self._rebuilder = Rebuilder(self._cells, self._look_for_news, self._swap)
        self._watchdog = Watchdog(processor)
        self._waiting: list[Event | Frame | DeadLetter | Report] = []
        self._waiting_samples = self._commits = 0
        self._watching = self._gives_receipts = self._is_recovered = False
        self.has_been_fed = gather or settings is None or bool(settings.feeder)
        """It is a source of data, and not only of edits and answers."""
        self.trouble = ""
        self._edits_version: str | None = None
        self._upkeep_s, self._aim_s = time.monotonic(), math.inf

    def send(self, events: Iterable[Event | Frame]) -> None:
        most_events = _MOST_EVENTS * (5 if self._gathers else 1)
        for event in events:
            self._waiting.append(event)
            self._waiting_samples += event.size
            if len(self._waiting) >= most_events or self._waiting_samples >= _MOST_SAMPLES:
                self.flush()

    def set_aside(self, letter: DeadLetter) -> None:
        self._waiting.append(letter)

    def report(self, report: Report) -> None:
        self._waiting.append(report)

    def flush(self) -> None:
        waiting, self._waiting, self._waiting_samples = self._waiting, [], 0
        if not waiting:
            return
        events = [item for item in waiting if not isinstance(item, DeadLetter | Report)]
        self.has_been_fed = self.has_been_fed or any(
            isinstance(item, Frame) or item.index is not None for item in events
        )
        with self._lock:
            with self._transaction():
                self._cells.results += [item for item in waiting if isinstance(item, DeadLetter | Report)]
                if not self._is_recovered:  # an end must come after the samples that another process still holds
                    self._recover({event.cell_id for event in events if isinstance(event, End)})
                if self._gathers:
                    self._gather(events)
                else:
                    for event in as_events(events):
                        self._cells.take(event)
                if self._gives_receipts:
                    self._count_commit()
            self._tidy()

    def identity(self) -> str:
        """Tells this store from any other, but not from its backups."""
        with self._lock:
            return fact(self._connection, "identity") or ""

    def receipt(self) -> bytes:
        """Stands for all that has been flushed."""
        with self._lock:
            if not self._gives_receipts:
                with self._transaction():
                    self._count_commit()
                self._gives_receipts = True
            (commits,) = self._connection.execute("SELECT commits FROM receipts WHERE run = ?", (self._run,)).fetchone()
            return f"{self._run} {commits}".encode()

    def holds(self, receipt: bytes) -> bool:
        """False for another store, and for a backup that is older than the receipt."""
        run, _, commits = receipt.decode(errors="replace").partition(" ")
        with self._lock:
            row = self._connection.execute("SELECT commits FROM receipts WHERE run = ?", (run,)).fetchone()
        return row is not None and commits.isdigit() and row[0] >= int(commits)

    def reconfigure(self, processor: Processor, settings: OwnSettings | None = None) -> None:
        """Use other settings from now on, and rebuild the cells whose results they change."""
        with self._lock:
            with self._transaction():
                self._gatherer.process_all()
            self._cells.configure(processor, settings)
            self._gatherer, self._watchdog, self._watching = self._new_gatherer(), Watchdog(processor), False

    def note_trouble(self, trouble: str) -> None:
        """Say what keeps `tend` or a rebuild from working, or with nothing, that they work."""
        self.trouble = trouble
        with self._lock, suppress(RigwatchError), self._writer.transaction(only_locks=True):
            note_failure(self._connection, "upkeep", trouble)

    def tend(self) -> None:
        """Do what time alone makes due. Call it every second, from any thread."""
        with self._lock:
            now_s = time.monotonic()
            wait_s = min(len(self._gatherer.held_cells()) / _ROUTINE_CELLS_A_SECOND, _LONGEST_WAIT_S)
            with self._transaction():
                self._gatherer.process_due(now_s + _URGENT_WORK_S)
                self._process_routine(now_s - wait_s)
                self._lift_silences()
                self._cells.save()
                write_latest_samples(self._connection, self._gatherer.statuses(before_s=now_s - _TILE_AGE_S))
                if now_s - self._upkeep_s >= _UPKEEP_S:
                    self._upkeep_s = now_s
                    self._cells.history.keep_within_limit()
                    self._cells.history.tell_what_cannot_be_redone(quiet_s=_UPKEEP_S)
            self._tidy()
            self.check_silence()

    def rebuild_for(self, seconds: float) -> bool:
        """Go on rebuilding the cells that are due, for about so long. True if there is more to do at once."""
        with self._lock:
            return self._rebuilder.work(time.monotonic() + seconds)

    @property
    def has_put_off_rebuilds(self) -> bool:
        return self._rebuilder.has_put_off

    def settle(self, every_cell: bool = True, until_s: float = math.inf) -> None:
        """Flush, and finish the rebuilds that are due: all, or those that this process has caused."""
        self.flush()
        with self._lock:
            with self._transaction():
                self._gatherer.process_all()
                self._journal.trim(math.inf)
            self._rebuilder.finish(None if every_cell else self._cells.records.changed, until_s)
            with self._transaction():
                self._cells.history.keep_within_limit()
                if every_cell or self._cells.records.changed:
                    self._cells.history.tell_what_cannot_be_redone()
            self._tidy()

    def check_silence(self) -> None:
        """Raise the alerts of silent channels. Call it every few seconds, from any thread."""
        with self._lock:
            overdue = self._watchdog.overdue(time.monotonic())
            if self._watching and not overdue:
                return
            with self._transaction():
                self._raise_silence(overdue)
            self._watching = True

    def close(self, patience_s: float = math.inf) -> None:
        """Rebuilds that take longer than `patience_s` are left for the next start."""
        try:
            self.settle(every_cell=self.has_been_fed and not self._gathers, until_s=time.monotonic() + patience_s)
        finally:
            self._rebuilder.close()
            self._writer.close()

    def _gather(self, events: list[Event | Frame]) -> None:
        gatherer, now_s, frames = self._gatherer, time.monotonic(), []
        for item in in_frames(events):
            if isinstance(item, Frame):
                frames.append(item)
                for samples in gatherer.gather(item, now_s):
                    gatherer.process(samples)
            elif isinstance(item, Edit):
                self._cells.take(item)
                self._follow_edits()
            else:
                gatherer.process(item)
        gatherer.process_due(now_s + _URGENT_WORK_S)
        if len(held := set(gatherer.held_cells())) <= _FEW_CELLS:
            gatherer.process_all()
        elif frames:
            masks = [np.fromiter(map(held.__contains__, frame.cell_ids), bool, len(frame)) for frame in frames]
            self._journal.add(
                [one if mask.all() else one.select(mask) for one, mask in zip(frames, masks, strict=True)], now_s
            )

    def _process_routine(self, before_s: float) -> None:
        """The aim moves on only once it is reached, so that the journal is trimmed however heavy the load."""
        self._aim_s = min(self._aim_s, before_s)
        self._gatherer.process_oldest(self._aim_s, until_s := time.monotonic() + _ROUTINE_WORK_S)
        if time.monotonic() < until_s:
            self._journal.trim(self._aim_s)
            self._aim_s = math.inf

    def _recover(self, sent_ids: set[str] | None) -> None:
        """Process the samples that a process has made safe and may not have lived to process."""
        for samples in self._journal.samples(sent_ids) if sent_ids is None or sent_ids else ():
            if self._cells.records.sources.named(samples.cell_id, samples.source):  # else it was withdrawn
                self._cells.take(samples, is_own=False)

    def _let_go(self, sent_ids: Iterable[str]) -> None:
        """Their cells are about to change, or have, so the gatherer must look at them afresh."""
        for sent_id in sent_ids:
            self._gatherer.process_held(sent_id)
            self._gatherer.forget(sent_id)

    def _follow_edits(self) -> None:
        if (version := fact(self._connection, "edits_version")) != self._edits_version:
            self._edits_version, self._watching = version, False
            self._let_go(self._cells.records.identities.edited_ids())

    def _look_for_news(self, _: object) -> bool:
        """Before a rebuild, since another process may have brought a definition or an edit."""
        with self._transaction():
            return True

    def _swap(self, rebuild: Rebuild) -> None:
        with closing(rebuild), self._transaction():
            self._let_go(self._cells.history.sent_ids(rebuild.cell_id))
            is_replaced = self._cells.swap(rebuild)
        if is_replaced and rebuild.state is not None:
            level = logging.WARNING if rebuild.reads_samples else logging.INFO
            _log.log(level, "%s was rebuilt, because %s", rebuild.cell_id, " and ".join(rebuild.reasons))

    def _heard(self, sent_id: str, state: CellState) -> None:
        self._watchdog.heard(state, self._gatherer.heard_s(sent_id) or time.monotonic())

    def _raise_silence(self, overdue: list[tuple[str, float]]) -> None:
        cells, stored_ago_s = self._cells, self._writer.live_cells()
        for cell_id, silent_for_s in overdue:
            sent_ids = cells.history.sent_ids(cell_id)
            has_held = any(map(self._gatherer.holds, sent_ids))
            self._let_go(sent_ids)
            if has_held:  # those rows have set its time anew
                continue
            if (state := cells.state_of(cell_id)) is None:
                self._watchdog.forget(cell_id)
            elif stored_ago_s.get(cell_id, 0.0) < silent_for_s - _TILE_AGE_S - 2:  # another process feeds this cell
                self._watchdog.forget(cell_id)
                self._watchdog.heard(state, time.monotonic() - stored_ago_s.get(cell_id, 0.0))
            else:
                cells.put(*cells.processor.silent(state, silent_for_s))
        for cell_id in () if self._watching else stored_ago_s:
            with suppress(RigwatchError):  # a damaged state is reported when its cell sends data
                if state := cells.peek(cell_id):
                    self._watchdog.heard(state, time.monotonic())

    def _lift_silences(self) -> None:
        cells, now_s = self._cells, time.time()
        for cell in filter(None, map(cells.records.find_cell, silences_over(self._connection, now_s))):
            self._let_go(cells.history.sent_ids(cell.cell_id))
            if (state := cells.state_of(cell.cell_id)) is not None:
                cells.put(*cells.processor_of(cell).lift_silences(state, now_s))

    def _count_commit(self) -> None:
        self._commits += 1
        self._connection.execute("INSERT OR REPLACE INTO receipts VALUES (?, ?)", (self._run, self._commits))

    def _tidy(self) -> None:
        if self._cells.history.needs_tidying:
            with suppress(DeliveryError), self._writer.transaction(only_locks=True):
                self._cells.history.tidy()

    def _new_gatherer(self) -> Gatherer:
        cells = GatheredCells(self._cells)
        return Gatherer(cells, cells, self._cells.definitions)

    def _pass_on_alerts(self) -> None:
        if self._on_alerts is not None:
            self._on_alerts([one for one in self._cells.news if isinstance(one, Alert)])

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        try:
            with self._cells.transaction(self._pass_on_alerts) as others_wrote:
                if others_wrote:
                    self._follow_edits()
                if self.has_been_fed and not self._is_recovered:
                    self._recover(None)
                    self._journal.clear()
                    self._is_recovered = True
                yield
        except BaseException:
            self._gatherer, self._is_recovered, self._watching = self._new_gatherer(), False, False
            raise
