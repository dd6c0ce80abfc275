"""From what the cells should hold and what they were sent, to what must be moved, withdrawn or sent again.

Only the positions are changed here. They are saved before anything is sent, so that after a kill it is known which
sources the destination may have.
"""

import re
from collections import Counter
from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass
from typing import Final

from msgspec.structs import replace

from btpf.events import Sources, event_json
from connectors.files.errors import printable
from connectors.files.grouping import Part, PlannedCell
from connectors.files.watch.positions import Positions
from connectors.files.watch.records import Address, FileRecord, PartPosition
from connectors.files.watch.survey import WatchedFile
from connectors.files.whole_files import free_source

_REVISIONS: Final = 9
"""A run that is sent again takes the next of so many names, in a circle. Being few, all can be withdrawn blindly."""
_MOST_FORMER: Final = 20
_UNKNOWN: Final = b"?"  # equals no registration, so that the present one is sent


@dataclass
class _Wanted:
    """A part as it should be."""

    cell: PlannedCell
    part: Part
    records: list[FileRecord]
    context: str
    addresses: list[Address]
    """Where its rows are now, the one to keep first."""
    can_be_read: bool
    kept: Address | None = None


def _contexts(cell: PlannedCell) -> Iterator[str]:
    has_samples, sweep_rows = any(not part.outline.run.only_sweeps for part in cell.parts), 0
    for part in cell.parts:
        named, numbering = part.files[0].identity, ""
        if part.outline.run.only_sweeps:
            is_placed = has_samples or named.cycle is not None or named.rpt is not None
            numbering = f"{has_samples}" if is_placed else f"after {sweep_rows}"
            sweep_rows += part.outline.read.rows
        yield f"{named.cycle} {named.rpt} {numbering} {part.finding.message if part.finding else ''}"


def _moving(cell_id: str, targets: dict[str, Address]) -> Sources:
    """The event that gives each of these sources of a cell its new address."""
    moved = {source: target for source, (target, _) in targets.items()}
    renamed = {source: name for source, (_, name) in targets.items() if name != source}
    ((successor, _),) = Counter(moved.values()).most_common(1)
    return Sources(cell_id=cell_id, moved=moved, renamed=renamed or None, successor=successor)


def restart(record: FileRecord, positions: Positions) -> None:
    record.reading, record.is_unsent, record.is_steady = b"", True, False
    positions.touch_record(record)


class Corrector:
    def __init__(
        self, positions: Positions, can_be_read: Callable[[WatchedFile], bool], tell: Callable[[str], None]
    ) -> None:
        self._positions, self._can_be_read, self._tell = positions, can_be_read, tell
        self._present: dict[int, WatchedFile] = {}
        self._reserved: set[Address] | None = None
        self._has_changed = False

    def correct(self, cells: list[PlannedCell], present: dict[int, WatchedFile]) -> bool:
        """Give each part of these cells its source. Returns whether any source is new or has moved."""
        self._present, self._reserved, self._has_changed = present, None, False
        for cell in cells:
            for part in cell.parts:
                self._give_up_if_gone(self._records(part))
        wanted = [self._wanted(cell, *pair) for cell in cells for pair in zip(cell.parts, _contexts(cell), strict=True)]
        claims = Counter(address for want in wanted for address in want.addresses)
        old = {address: self._part_at(address) for address in claims}
        kept: set[Address] = set()
        for want in wanted:
            free = [address for address in want.addresses if address not in kept]
            if free and (not want.can_be_read or self._is_as_sent(want, free[0], claims)):
                want.kept = free[0]
                kept.add(free[0])
        for cell_id, source in old.keys() - kept:
            del self._positions.cell(cell_id).parts[source]
        self._move([want for want in wanted if want.kept and want.kept[0] != want.cell.cell_id])
        for cell_id in {cell_id for cell_id, _ in old}:
            self._doubt_if_empty(cell_id)
        for place, want in enumerate(wanted):
            replaced = {address: old[address] for address in want.addresses if address not in kept}
            if want.kept:
                self._keep(want, replaced)
            elif any(record.number in present for record in want.records):
                self._begin(want, replaced, self._is_late(wanted, place))
            else:
                self._assign(want, ("", ""))
        return self._has_changed

    def _doubt_if_empty(self, cell_id: str) -> None:
        """A cell that loses all its sources may vanish, with or without what the cell list said of it."""
        if not (cell := self._positions.cells[cell_id]).parts:
            cell.order, cell.registration = (), cell.registration and _UNKNOWN

    def _records(self, part: Part) -> list[FileRecord]:
        return [self._positions.records[file.number] for file in part.files]

    def _part_at(self, address: Address) -> PartPosition:
        return self._positions.cells[address[0]].parts[address[1]]

    def _exists(self, address: Address) -> bool:
        cell = self._positions.cells.get(address[0])
        return cell is not None and address[1] in cell.parts

    def _is_taken(self, address: Address) -> bool:
        if self._reserved is None:
            cells = self._positions.cells.values()
            self._reserved = {it for cell in cells for part in cell.parts.values() for it in part.replaces}
        return address in self._reserved or self._exists(address)

    def _give_up_if_gone(self, records: list[FileRecord]) -> None:
        """If a file goes while it is being sent again, what was sent of it before stays."""
        address = records[0].address
        if not self._exists(address) or any(record.number in self._present for record in records):
            return
        part = self._part_at(address)
        if part.is_replacement and any(record.is_unsent for record in records):
            del self._positions.cell(address[0]).parts[address[1]]
            self._queue(Sources(cell_id=address[0], withdrawn=(address[1],)))
            first, *others = part.replaces
            self._positions.cell(first[0]).parts[first[1]] = PartPosition(part.sent.afresh(), replaces=others)
            for record in records:
                (record.cell_id, record.source), record.is_rewritten = first, True
                self._positions.touch_record(record)

    def _wanted(self, cell: PlannedCell, part: Part, context: str) -> _Wanted:
        records = self._records(part)
        addresses = sorted(
            filter(self._exists, {record.address for record in records}),
            key=lambda address: (-self._part_at(address).sent.samples, address[0] != cell.cell_id, address),
        )
        whole = (record for record in records if record.outline.read.rows == part.outline.read.rows)
        can_be_read = any(self._can_be_read(file) for record in whole if (file := self._present.get(record.number)))
        return _Wanted(cell, part, records, context, addresses, can_be_read)

    def _is_as_sent(self, want: _Wanted, address: Address, claims: Counter[Address]) -> bool:
        part = self._part_at(address)
        if want.cell.cell_id != address[0] and (part.is_pending or part.is_backfill):
            return False
        is_rewritten = any(record.is_rewritten and record.source for record in want.records)
        return not is_rewritten and part.context in (None, want.context) and claims[address] == 1

    def _move(self, moving: list[_Wanted]) -> None:
        moves: dict[str, dict[str, Address]] = {}
        arriving: dict[Address, PartPosition] = {}
        for want in moving:
            assert want.kept
            (cell_id, source), target = want.kept, self._free_address(want.cell.cell_id, want.kept[1], arriving)
            arriving[target] = self._part_at(want.kept)
            moves.setdefault(cell_id, {})[source], want.kept = target, target
            for record in (record for record in want.records if record.address == (cell_id, source)):
                record.source = target[1]  # it has been sent, and need not be read again
        for cell_id, moved in moves.items():
            for source in moved:
                part = self._positions.cell(cell_id).parts.pop(source)
                part.former, part.file_name = [*part.former, (cell_id, source)][-_MOST_FORMER:], ""
            self._queue(_moving(cell_id, moved))
            self._doubt_if_empty(cell_id)
        for (cell_id, source), part in arriving.items():
            self._positions.cell(cell_id).parts[source] = part

    def _free_address(self, cell_id: str, source: str, others: Container[Address] = ()) -> Address:
        return cell_id, free_source(source, lambda name: self._is_taken((cell_id, name)) or (cell_id, name) in others)

    def _keep(self, want: _Wanted, replaced: dict[Address, PartPosition]) -> None:
        assert want.kept
        part = self._part_at(want.kept)
        if replaced or part.context is None:
            part.context = part.context or want.context
            self._replace(part, replaced)
            self._positions.touch_cell(want.kept[0])
        for record in want.records:
            if record.address != want.kept and record.source != want.kept[1]:
                restart(record, self._positions)
        self._assign(want, want.kept)

    def _is_late(self, wanted: list[_Wanted], place: int) -> bool:
        """Whether the cell has been sent samples that come after this part's."""
        want = wanted[place]
        later = wanted[place + 1 : place + len(want.cell.parts) - want.cell.parts.index(want.part)]
        return not want.part.outline.run.only_sweeps and any(
            other.kept and self._part_at(other.kept).sent.samples for other in later
        )

    def _begin(self, want: _Wanted, replaced: dict[Address, PartPosition], is_late: bool) -> None:
        cell_id, base = want.cell.cell_id, want.part.outline.run.source
        part = PartPosition(context=want.context, is_replacement=bool(replaced))
        revision = ""
        if want.addresses:
            before = want.addresses[0][1].partition("~")[2][:1]
            revision = f"~{int(before or 0) % _REVISIONS + 1}"
        if replaced:
            part.sent = next(iter(replaced.values())).sent.afresh()
        self._replace(part, replaced)
        _, source = self._free_address(cell_id, base + revision)
        part.is_pending = is_late or any(address[0] == cell_id for address in part.replaces)
        if not self._positions.folder.receipt and source == base:
            # The destination may know the folder from positions that were lost.
            part.replaces += [(cell_id, f"{base}~{number + 1}") for number in range(_REVISIONS)]
        self._positions.cell(cell_id).parts[source] = part
        if part.is_pending:
            cause = "is read again, since its rows or their meaning have changed" if replaced else "is an earlier part"
            self._tell(f"{printable(want.records[0].name)} {cause}; the cell {cell_id} will be rebuilt")
        for record in want.records:
            record.is_rewritten = False
            restart(record, self._positions)
        self._assign(want, (cell_id, source))

    def _replace(self, part: PartPosition, replaced: dict[Address, PartPosition]) -> None:
        for address, old in replaced.items():
            # The oldest first, since that is the one in use.
            inherited = [*old.replaces, address] if old.is_replacement else [address, *old.replaces]
            part.replaces = [*part.replaces, *inherited]
            part.former = [*part.former, *old.former, address][-_MOST_FORMER:]
            self._has_changed = True
        if self._reserved is not None:
            self._reserved.update(part.replaces)

    def _assign(self, want: _Wanted, address: Address) -> None:
        for record in want.records:
            if record.address != address:
                if address[0] and record.cell_id != address[0]:
                    instead = f", and no longer {record.cell_id}" if record.cell_id else ""
                    self._tell(f"{printable(record.name)}: cell {address[0]}{instead}")
                record.is_rewritten &= bool(record.source)
                (record.cell_id, record.source), self._has_changed = address, True
                self._positions.touch_record(record)

    def _queue(self, event: Sources) -> None:
        self._positions.folder.corrections.append(event_json(event))
        self._has_changed = True


def send_all_again(positions: Positions) -> None:
    """For a destination that has lost some of what it was sent. It skips what it still has."""
    present = {position.record for position in positions.files.values()}
    readable = {record.address for record in positions.records.values() if record.number in present}
    for cell_id, cell in positions.cells.items():
        for source, part in cell.parts.items():
            elsewhere = [address for address in dict.fromkeys(part.former) if address != (cell_id, source)]
            if (cell_id, source) in readable:
                part.sent = replace(part.sent.afresh(), extra_sweeps=part.sent.extra_sweeps)
                part.replaces, part.file_name = list(dict.fromkeys([*part.replaces, *elsewhere])), ""
                part.is_pending |= any(address[0] == cell_id for address in elsewhere)
                cell.order, cell.registration = (), _UNKNOWN
            else:
                for before, name in elsewhere:
                    if re.fullmatch(rf"{re.escape(name)}(\+\d+)*", source):
                        positions.folder.corrections.append(event_json(_moving(before, {name: (cell_id, source)})))
        positions.touch_cell(cell_id)
    for record in positions.records.values():
        if record.number in present:
            restart(record, positions)
    for name, position in positions.files.items():
        position.due_s, position.reported, position.is_refused = 0.0, 0, False
        positions.touch_file(name)
    positions.folder.receipt = b""
