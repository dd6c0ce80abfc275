"""The cell loop of both runtimes: each event goes into a store's history, and then through its cell's processor."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from hashlib import sha256
from pathlib import Path
from typing import Final, NamedTuple

from msgspec.structs import replace

from btpf.definition import Definitions
from btpf.errors import NewerFormatError, RigwatchError
from btpf.events import CycleEvent, Edit, Event, Registration, Samples, Sources
from btpf.registration import registered
from btpf.results import Alert, CellStatus, DeadLetter, Notice, Result
from connectors.archive.bookmarks import write_bookmark
from connectors.archive.sequence import Archived
from connectors.archive.settings import ArchiveSettings
from connectors.store.connection import StoreError
from connectors.store.facts import fact, set_fact
from connectors.store.results import write_results
from connectors.store.writer import StoreWriter
from stream_app.history.cell_record import CellRecord
from stream_app.history.generation import Generation, thin_old_readings
from stream_app.history.history import History
from stream_app.history.inheriting import inherit
from stream_app.history.rebuild import Rebuild
from stream_app.history.records import Records
from stream_app.history.reprediction import Reprediction
from stream_app.processor import Processor
from stream_app.state import CellState, pack_state, unpack_state
from stream_app.state_delta import Saved

MOST_MIRRORED_CELLS: Final = 5000
"""A sink's store cuts samples into cycles a second time. Any further cell's curves are read from its test's start."""
_NO_DEFINITIONS: Final = Definitions()


class OwnSettings(NamedTuple):
    """The settings of this process, in a form that a store can keep for its cells.

    A command that is run without the lab's settings file then still rebuilds a cell with the right ones.
    """

    text: str
    build: Callable[[str], Processor]
    """Makes a processor from such a text."""
    are_given: bool = True
    """False if they are only the defaults, for want of a settings file."""
    feeder: str = ""
    """Names what this process sends, such as a folder. They hold for all its cells, also those with no new data."""
    earlier_feeders: tuple[str, ...] = ()
    """What that was called before, as a folder that has been moved."""

    def has_replaced(self, feeder: str) -> bool:
        """Whether that is this very `watch`, or one whose folder is gone and so may have been moved."""
        return feeder == self.feeder or (
            feeder.startswith("watch ") and not Path(feeder.removeprefix("watch ")).exists()
        )


class StoredCells:
    """States are read when they are needed and let go at each `save`, so other processes may write in between."""

    def __init__(
        self,
        writer: StoreWriter,
        processor: Processor,
        archive: ArchiveSettings | None,
        settings: OwnSettings | None = None,
        is_mirror: bool = False,
    ) -> None:
        """In the mirror of a Kafka installation the workers' results count, and this loop only finds the curves."""
        self._writer, self._connection, self._is_mirror = writer, writer.connection, is_mirror
        self.records = Records(writer.connection, self._write_results)
        self.history = History(self.records, archive or ArchiveSettings(), self._is_awaited)
        self.definitions = Definitions()
        self.results: list[Result] = []
        self.news: list[Alert | Notice] = []
        """The alerts of this transaction, and the notices that the history has given."""
        self.on_state: Callable[[str, CellState], None] = lambda sent_id, state: None
        self._loaded: dict[str, tuple[Saved, CellState | None]] = {}
        self._changed: dict[str, CellState] = {}
        self._processors: dict[str, Processor] = {}
        self._definitions_version: str | None = ""
        self._states_kept: int | None = None
        self.configure(processor, settings)

    def configure(self, processor: Processor, settings: OwnSettings | None) -> None:
        self.processor, self._settings = processor, settings
        self._key = sha256(settings.text.encode()).hexdigest()[:16] if settings else ""
        self._is_checked = False
        self._claimed: set[str] = set()

    @contextmanager
    def transaction(self, before_commit: Callable[[], None] = lambda: None) -> Iterator[bool]:
        """Gives whether another process has written. Nothing stays in memory that a rollback would make untrue."""
        try:
            with self._writer.transaction() as others_wrote:
                self.news = []
                self._begin(others_wrote)
                yield others_wrote
                self.save()
                before_commit()
        except BaseException:
            self.records.forget()
            self.results, self.news, self._loaded, self._changed = [], [], {}, {}
            self._is_checked, self._definitions_version, self._claimed = False, "", set()
            raise

    def _begin(self, others_wrote: bool) -> None:
        """Notice what the store has gained from other processes, or from an earlier release."""
        self.records.forget(rolled_back=False)
        self._loaded, self._states_kept = {}, None
        if self._is_checked and not others_wrote:
            return
        if not self._is_checked:
            query = "SELECT cell_id FROM cell_states EXCEPT SELECT cell_id FROM cells"
            for (cell_id,) in self._connection.execute(query).fetchall():
                if (state := self._read_state(cell_id)[1]) is not None:
                    inherit(self.records, cell_id, state)
            if self._settings is not None:
                set_fact(self._connection, f"settings {self._key}", self._settings.text)
        version = fact(self._connection, "definitions_version")
        is_news = version != self._definitions_version
        if is_news:
            self.definitions, self._definitions_version = self._writer.published(), version
        if is_news or not self._is_checked:
            feeder = self._settings.feeder if self._settings else ""
            earlier = self._settings.earlier_feeders if self._settings else ()
            for name in earlier:
                self._connection.execute("DELETE FROM files WHERE 'watch ' || folder = ?", (name,))
                self._connection.execute("DELETE FROM heartbeats WHERE process = ?", (name,))
            for cell in filter(None, map(self.records.find_cell, self.history.cell_ids())):
                cell.feeder = feeder if cell.feeder in earlier else cell.feeder
                if not self._is_checked and (self._settings is None or (feeder and cell.feeder == feeder)):
                    cell.settings = self._key
                self.history.check(cell, self.processor_of(cell), self.definitions)
            self._is_checked = True
            self.announce()
            self.save()

    def processor_of(self, cell: CellRecord) -> Processor:
        if self._settings is None or cell.settings in ("", self._key):
            return self.processor
        if cell.settings not in self._processors:
            text = fact(self._connection, f"settings {cell.settings}")
            self._processors[cell.settings] = self._settings.build(text) if text else self.processor
        return self._processors[cell.settings]

    def take(self, event: Event, is_own: bool = True) -> list[Archived]:
        """Gives what was passed on. An event that is not `is_own` is another process's, and claims no cell."""
        if isinstance(event, Edit):
            self.save()
        for move in self._sent_before(event) if isinstance(event, Sources) else ():
            self.take(move)
        items = self.history.take(event)
        if isinstance(event, Edit):
            if event.action == "rebuild" and self._settings and self._settings.are_given:
                self._claim(event.cell_id, feeds=False)
        elif is_own and (event.index is not None or isinstance(event, Samples | CycleEvent)):
            self._claim(self.history.cell_of(event.cell_id), feeds=True)
        for item in items:
            self._process(item, event.cell_id)
        return items

    def announce(self) -> None:
        """Give each cell's processor what has changed of its registration."""
        for registration in self.records.announcements():
            self._process(Archived(registration), "")

    def state_of(self, cell_id: str) -> CellState | None:
        if cell_id not in self._loaded:
            self._loaded[cell_id] = self._read_state(cell_id)
        return self._changed.get(cell_id) or self._loaded[cell_id][1]

    def peek(self, cell_id: str) -> CellState | None:
        """The same, without keeping it in memory."""
        return self._changed.get(cell_id) or self._read_state(cell_id)[1]

    def put(self, state: CellState, results: Sequence[Result]) -> None:
        """Keep a cell's new state and results for the next `save`."""
        if self._is_mirror and self.state_of(state.cell.cell_id) is None and not self._has_room():
            self.records.cell(state.cell.cell_id).progress.observations = None
        else:
            self._changed[state.cell.cell_id] = state
        self.results += results

    def start_rebuild(self, cell: CellRecord) -> Rebuild:
        has_state = self._connection.execute("SELECT 1 FROM cell_states WHERE cell_id = ?", (cell.cell_id,)).fetchone()
        has_observations = has_state and cell.progress.observations is not None and not cell.is_gone
        kind = Reprediction if has_observations and cell.lacks_only_predictions else Rebuild
        return kind(self.history, cell, self.processor_of(cell), self.definitions)

    def conclude(self, rebuild: Rebuild) -> bool:
        """Let a rebuild catch up with all that has been taken in. False if it has to start again."""
        self.save()
        try:
            present = self.state_of(rebuild.cell_id)
        except StoreError:
            if not rebuild.reads_samples:
                raise
            present, self._loaded[rebuild.cell_id] = None, (Saved(b""), None)  # a rebuild is the remedy for that
        return rebuild.conclude(present)

    def swap(self, rebuild: Rebuild) -> bool:
        """Conclude a rebuild, and put it in the cell's place. False if the old results stay."""
        if not self.conclude(rebuild):
            return False
        cell_id = rebuild.cell_id
        stored_s = self._connection.execute("SELECT stored_s FROM statuses WHERE cell_id = ?", (cell_id,)).fetchone()
        results = rebuild.swap(None if self._is_mirror else self.state_of(cell_id) or Generation.empty_state(cell_id))
        if results is not None and rebuild.state is not None:
            self.put(rebuild.state, [one for one in results if not (self._is_mirror and type(one) is DeadLetter)])
            self.on_state("", rebuild.state)
        self.announce()
        self.save()
        if stored_s:  # a rebuild brings no data, and must not make the cell look alive
            self._connection.execute("UPDATE statuses SET stored_s = ? WHERE cell_id = ?", (*stored_s, cell_id))
        return results is not None

    def save(self) -> None:
        records = self.records
        for cell in filter(None, map(records.find_cell, records.unchecked.copy())):
            self.history.check(cell, self.processor_of(cell), self.definitions)
        records.unchecked.clear()
        self._write_results()
        said = [one for one in self.history.save() if not self._is_mirror or isinstance(one, Notice)]
        write_results(self._connection, said)
        self.news += [one for one in said if isinstance(one, Notice)]

    def _write_results(self) -> None:
        for cell_id, state in self._changed.items():
            self._write_state(cell_id, state)
        results, self.results, self._loaded, self._changed = self.results, [], {}, {}
        self.news += [result for result in results if type(result) is Alert]
        write_results(self._connection, map(_dated, results))
        for status in {result.cell_id: result for result in results if type(result) is CellStatus}.values():
            if (cell := self.records.find_cell(status.cell_id)) is not None:
                thin_old_readings(self._connection, status, cell.progress, self.history.settings)

    def _sent_before(self, event: Sources) -> Iterator[Sources]:
        """A `watch` that has lost its positions does not know that it gave a file to another cell before."""
        is_watch = self._settings is not None and self._settings.feeder.startswith("watch ")
        for name, file_name in event.names.items() if is_watch else ():
            for twin in self.records.sources.called(name):
                cell = self.records.find_cell(twin.cell_id)
                is_same_file = twin.file_name == file_name and twin.sent_id != event.cell_id and twin.has_data
                if is_same_file and cell and self._settings and self._settings.has_replaced(cell.feeder):
                    yield Sources(cell_id=twin.sent_id, moved={name: event.cell_id})

    def _claim(self, cell_id: str | None, feeds: bool) -> None:
        """From now on the cell has this process's settings. Once is enough, or two processes would take turns."""
        if cell_id is None or cell_id in self._claimed or (cell := self.records.find_cell(cell_id)) is None:
            return
        self._claimed.add(cell_id)
        own = self._settings
        if own is None or own.are_given or own.feeder or not cell.feeder:
            cell.settings, cell.feeder = self._key, (own.feeder if own and feeds else "") or cell.feeder
            self.records.unchecked.add(cell_id)

    def _process(self, item: Archived, sent_id: str) -> None:
        event, cell = item.event, self.records.cell(item.event.cell_id)
        state, processor = self.state_of(cell.cell_id), self.processor_of(cell)
        if self._is_mirror and state is None and (cell.progress.bookmarks or not self._has_room()):
            self._note_start(cell, item)
            return
        generation = Generation(cell.cell_id, state, cell.progress, self._connection, self.records.sources)
        # A generation that lacks the start of the source is about to be replaced.
        lacks_start = item.follows and not item.joins and event.source not in generation.state.ordering.positions
        if item.is_left_out or (lacks_start and cell.reasons and cell.can_be_rebuilt):
            if isinstance(event, Samples) and not self._is_mirror:
                self.put(*processor.guard(generation.state, event))
            if not isinstance(event, Registration):
                return
        cycle, definitions = generation.state.observer.segmenter.cycle, self.definitions
        definitions = _NO_DEFINITIONS if self._is_mirror else definitions
        results = generation.process(item, processor, definitions, self.history.settings.enabled)
        self._changed[cell.cell_id] = generation.state
        self.results += () if self._is_mirror else results
        self.on_state(sent_id, generation.state)
        if isinstance(event, Samples) and generation.state.observer.segmenter.cycle != cycle:
            self.history.note_new_cycle(event)

    def _has_room(self) -> bool:
        if self._states_kept is None:
            self._states_kept = self._connection.execute("SELECT count(*) FROM cell_states").fetchone()[0]
        self._states_kept += 1
        return self._states_kept <= MOST_MIRRORED_CELLS

    def _note_start(self, cell: CellRecord, item: Archived) -> None:
        """For a cell whose state is not kept: one bookmark, at its first samples."""
        cell.progress.observations = None
        if isinstance(item.event, Samples) and not (cell.progress.bookmarks or item.is_left_out):
            empty = Generation.empty_state(cell.cell_id)
            empty.observer.cell = registered(empty.cell, cell.wanted_registration())
            settings, cell.progress.bookmarks = self.processor.segmentation_for(empty.cell), 1
            write_bookmark(self._connection, 0, item, empty.observer, empty.ordering, settings)

    def _is_awaited(self, event: Event) -> bool:
        state = self.state_of(event.cell_id)
        return state is not None and (event.index or 0) >= state.ordering.positions.get(event.source, 0)

    def _read_state(self, cell_id: str) -> tuple[Saved, CellState | None]:
        query = "SELECT state, delta FROM cell_states LEFT JOIN cell_state_changes USING (cell_id) WHERE cell_id = ?"
        if (row := self._connection.execute(query, (cell_id,)).fetchone()) is None:
            return Saved(b""), None
        try:
            state = unpack_state((saved := Saved(*row)).value())
        except NewerFormatError:
            raise
        except RigwatchError as error:
            raise StoreError(
                f"the store is damaged at the cell {cell_id!r} ({error}). `rigwatch cells rebuild` makes it again"
            ) from None
        if state.cell.cell_id != cell_id:  # it was renamed
            state.observer.cell = replace(state.cell, cell_id=cell_id)
        return saved, state

    def _write_state(self, cell_id: str, state: CellState) -> None:
        saved = (self._loaded.get(cell_id) or self._read_state(cell_id))[0].updated(pack_state(state))
        if saved.delta is None:
            self._writer.write({cell_id: saved.base}, ())
        else:
            self._connection.execute("INSERT OR REPLACE INTO cell_state_changes VALUES (?, ?)", (cell_id, saved.delta))


def _dated(result: Result) -> Result:
    return replace(result, time_s=time.time()) if isinstance(result, DeadLetter) and not result.time_s else result
