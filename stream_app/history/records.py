"""The tables of a store's history, and what follows from them for each cell: its timeline and its registration."""

import sqlite3
from collections.abc import Callable, Collection
from typing import Final

from msgspec import Struct

from btpf.edit_log import BoundEdit
from btpf.events import Registration
from btpf.packing import pack, unpack
from btpf.registration import combined, parse_registration, registration_text
from btpf.results import Notice, Result
from connectors.archive.events import EventArchive
from connectors.archive.marks import Runs
from connectors.archive.rows import RowFinder
from connectors.archive.samples import SampleArchive
from connectors.archive.sources import Source, SourceTable
from connectors.archive.timeline import Timeline, timeline_of
from connectors.store.identities import Identities
from stream_app.history.cell_record import CellRecord, read_record

# These only say where a cell is shown, or choose its settings and definitions, which are compared by themselves.
DESCRIPTIVE: Final = ("rig", "channel", "chemistry", "labels", "continues")
_FINDINGS: Final = ("two_sources", "missing_part")
_SAMPLES_THAT_PLACE_A_SOURCE: Final = 16


class SenderRecord(Struct):
    """One id that data is sent under. Registrations are JSON."""

    sent_id: str
    test: int = 1
    """The number of its latest test."""
    latest_source: int = 0
    inherited: str = ""
    """What the cell had before it had a history."""
    partial: str = ""
    complete: str = ""
    earlier: dict[int, str] = {}
    """`partial` as it stood for each earlier test."""
    before: tuple[int, int, str] = (0, 0, "")
    """The latest source and its samples when a registration last followed data, and `partial` as it was then."""

    def registration(self, test: int) -> Registration:
        registration = Registration(cell_id=self.sent_id)
        for text in (self.inherited, self.earlier.get(test, self.partial), self.complete):
            registration = combined(registration, parse_registration(text, self.sent_id) if text else None)
        return registration


class Records:
    """What is read stays in memory only until `save` or `forget`."""

    def __init__(self, connection: sqlite3.Connection, write_results: Callable[[], None]) -> None:
        """`write_results` stores all that waits to be stored under a cell's name, before such rows are moved."""
        self.connection, self.write_results = connection, write_results
        self.sources, self.samples = SourceTable(connection), SampleArchive(connection)
        self.events, self.identities = EventArchive(connection), Identities(connection)
        self.said: list[Result] = []
        """Notices and dead letters that have yet to be stored."""
        self.to_announce: dict[str, CellRecord] = {}
        """The cells whose processor may not have their present registration."""
        self.unchecked: set[str] = set()
        """The cells whose settings and definitions have to be looked up."""
        self.changed: set[str] = set()
        """The cells that this process has made stale, or has changed while they were."""
        self._cells: dict[str, CellRecord] = {}
        self._as_read: dict[str, bytes] = {}
        self._senders: dict[str, tuple[SenderRecord, bytes]] = {}

    def find_cell(self, cell_id: str | None, or_gone: bool = False) -> CellRecord | None:
        if cell_id is not None and cell_id not in self._cells and (record := read_record(self.connection, cell_id)):
            self._cells[cell_id], self._as_read[cell_id] = record, pack(record)
        cell = self._cells.get(cell_id or "")
        return cell if cell is not None and (or_gone or not cell.is_gone) else None

    def cell(self, cell_id: str) -> CellRecord:
        """The record of a cell that there is, which is made if it has none."""
        if (cell := self.find_cell(cell_id)) is None:
            cell = self.put_cell(CellRecord(cell_id, self.identities.holder_of(cell_id) or ""))
            self.review_registration(cell)
        return cell

    def put_cell(self, cell: CellRecord) -> CellRecord:
        self._cells[cell.cell_id] = cell
        self.to_announce.pop(cell.cell_id, None)
        return cell

    def delete_cell(self, cell_id: str) -> None:
        for known in (self._cells, self._as_read, self.to_announce):
            known.pop(cell_id, None)
        self.connection.execute("DELETE FROM cells WHERE cell_id = ?", (cell_id,))

    def sender(self, sent_id: str) -> SenderRecord:
        if sent_id not in self._senders:
            row = self.connection.execute("SELECT body FROM senders WHERE sent_id = ?", (sent_id,)).fetchone()
            sender = unpack(row[0], SenderRecord) if row else SenderRecord(sent_id)
            self._senders[sent_id] = sender, pack(sender)
        return self._senders[sent_id][0]

    def delete_sender(self, sent_id: str) -> None:
        self._senders.pop(sent_id, None)
        self.connection.execute("DELETE FROM senders WHERE sent_id = ?", (sent_id,))

    def timeline(self, sources: Collection[Source]) -> Timeline:
        timeline = timeline_of(sources, rows := RowFinder(self.samples))
        for source in rows.noted.values():
            self.sources.mark(source)
        return timeline

    def review_timeline(self, cell: CellRecord) -> Timeline:
        """Work out the cell's timeline from its sources, and note it in its fingerprint."""
        sources = self.sources.of_cell(cell.cell_id)
        timeline, has_samples = self.timeline(sources), any(source.samples for source in sources)
        measuring = (one for one in sources if one.measurements and not one.pending and one.id not in timeline.rivals)
        in_order = sorted(measuring, key=lambda one: (0, 0, one.id) if has_samples else _place_in_list(one))
        cell.want(pieces=timeline.pieces, measured=tuple(source.id for source in in_order))
        cell.lacks_data = any(source.missing and not source.pending for source in sources)
        latest = self.sources.by_id(timeline.pieces[-1].source) if timeline.pieces else None
        cell.latest_source, cell.open_until = latest.id if latest else 0, 0
        if latest and timeline.pieces[-1].stop == latest.end and not timeline.rivals:
            is_placed = latest.samples >= _SAMPLES_THAT_PLACE_A_SOURCE or len(sources) == 1
            cell.open_until = 2 * latest.samples * is_placed
        if (messages := tuple(finding.message for finding in timeline.findings)) != cell.findings:
            cell.findings = messages
            self.take_back_notices(cell.cell_id, _FINDINGS)
            for finding in timeline.findings:
                self.notice(cell.cell_id, *finding)
        return timeline

    def review_registration(self, cell: CellRecord) -> None:
        """Work out what holds for the cell from the cell list and its edits, and note it in its fingerprint."""
        tests, base = self.identities.of_cell(cell.key), Registration(cell_id=cell.cell_id)
        for test in (test for test in tests if not test.part_of):
            base = combined(base, self.sender(test.sent_id).registration(test.number))
        whole = self.identities.log.registration([test.key for test in tests], base)
        edited = (run for entry in self.edits_on_cycles(cell, "exclude") for run in self.cycles_of(cell, entry))
        runs = tuple(sorted({*(base.excluded_cycles or ()), *edited})) or None
        was, cell.registration = (
            cell.registration,
            registration_text(whole.model_copy(update={"excluded_cycles": runs})),
        )
        cell.want(name=cell.cell_id, registration=_described_as(cell.registration, ""))
        if not cell.has_results and cell.registration != was:
            cell.want(figures=0)
        self.to_announce[cell.cell_id] = cell
        self.unchecked.add(cell.cell_id)

    def edits_on_cycles(self, cell: CellRecord, action: str) -> list[BoundEdit]:
        """The exclusions or notes in force that were made on this cell, or on data that it has now."""
        if not (log := self.identities.log).entries:
            return []
        return log.standing(action, *self._keys_and_sources(cell))

    def undone_edits_on_cycles(self, cell: CellRecord) -> list[BoundEdit]:
        """The exclusions and notes that would be this cell's if they were made again."""
        log = self.identities.log
        return log.undone_on_rows(*self._keys_and_sources(cell)) if log.undone else []

    def _keys_and_sources(self, cell: CellRecord) -> tuple[list[str], list[int]]:
        sources = [key for source in self.sources.of_cell(cell.cell_id) for key in (source.id, *source.replaced)]
        return [test.key for test in self.identities.of_cell(cell.key)], sources

    def cycles_of(self, cell: CellRecord, entry: BoundEdit) -> Runs:
        """Until a rebuild has found its marks, an edit's cycles have the numbers that were typed."""
        edit, binding = entry
        marked = cell.cycles_of_edits.get(edit.edit_id, edit.cycles) if binding.marks else ()
        is_own = binding.key == cell.key or (
            not cell.wanted.pieces and self.identities.log.root(binding.key) == cell.key
        )
        return (*marked, *(binding.numbers if is_own else ()))

    def announcements(self) -> list[Registration]:
        """What the processors must be told. A change that waits for a rebuild is held back, or results would mix."""
        told = []
        for cell in self.to_announce.values():
            text = cell.registration
            if cell.has_results and cell.can_be_rebuilt:
                text = _described_as(cell.applied, text)
            if text != cell.applied:
                cell.applied = text
                told.append(parse_registration(text, cell.cell_id))
        self.to_announce = {}
        return told

    def notice(self, cell_id: str, kind: str, message: str, time_s: float | None = None) -> None:
        """By default it stands at the cell's latest data."""
        row = self.connection.execute("SELECT time_s, cycle FROM statuses WHERE cell_id = ?", (cell_id,)).fetchone()
        latest_s, cycle = row or (0.0, 0)
        time_s = latest_s if time_s is None else time_s
        self.said.append(Notice(cell_id=cell_id, time_s=time_s, cycle=cycle or 0, kind=kind, message=message))

    def take_back_notices(self, cell_id: str, kinds: Collection[str]) -> None:
        self.said = [
            it for it in self.said if not (isinstance(it, Notice) and it.cell_id == cell_id and it.kind in kinds)
        ]
        self.connection.executemany("DELETE FROM notices WHERE cell_id = ? AND kind = ?", [(cell_id, k) for k in kinds])

    def save_cells(self) -> None:
        rows = []
        for name, cell in self._cells.items():
            if (body := pack(cell)) != self._as_read.get(name):
                stale = "; ".join(cell.reasons)
                rows.append((name, cell.generation, stale, cell.can_be_rebuilt, cell.registration, body))
                self._as_read[name] = body
                self.changed.update([name] * bool(stale))
        self.connection.executemany("INSERT OR REPLACE INTO cells VALUES (?, ?, ?, ?, ?, ?)", rows)

    def save(self) -> None:
        self.samples.save()
        self.sources.save()
        self.save_cells()
        changed = [(key, body) for key, (sender, was) in self._senders.items() if (body := pack(sender)) != was]
        self.connection.executemany("INSERT OR REPLACE INTO senders VALUES (?, ?)", changed)
        self._cells, self._as_read, self._senders = {}, {}, {}
        self.identities.forget()

    def forget(self, rolled_back: bool = True) -> None:
        self.samples.forget()
        self.sources.forget()
        self.identities.forget(rolled_back)
        self.said, self.to_announce, self.unchecked = [], {}, set()
        self._cells, self._as_read, self._senders = {}, {}, {}


def _place_in_list(source: Source) -> tuple[int, int, int]:
    return source.rank is None, source.rank or 0, source.id


def _described_as(registration: str, description: str) -> str:
    """One registration, with the values that only describe a cell taken from another."""
    if registration == description:
        return registration
    other = parse_registration(description, "-")
    descriptive = {name: getattr(other, name) for name in DESCRIPTIVE}
    return registration_text(parse_registration(registration, "-").model_copy(update=descriptive))
