"""The cells of one partition. They live in the state table, and only those in use are kept in memory."""

from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Final

from btpf.frames import as_events
from btpf.results import DeadLetter, Result, pack_results, unpack_results
from connectors.kafka.wire import read_entry
from connectors.mirror.handover import Route
from stream_app.state import CellState, pack_state, unpack_state
from stream_app.state_delta import Saved
from stream_app.worker.context import PartitionTable
from stream_app.worker.metrics import Metrics
from stream_app.worker.record import (
    CHECKPOINT_KEY,
    Checkpoint,
    Position,
    Record,
    cell_of,
    delta_key,
    pack_record,
    unpack_record,
)
from stream_app.worker.waiting import WaitingRoom

_MOST_UNPACKED: Final = 128


@dataclass(slots=True)
class LiveCell:
    """A cell whose record has been unpacked."""

    state: CellState | None = None
    seen: dict[int, Position] = field(default_factory=dict)
    unsent: list[Result] = field(default_factory=list)
    changed: bool = False
    """Whether it differs from its record in the table."""


class Cells:
    """A cache of one partition's cells over the state table, by the id under which their events are sent."""

    def __init__(self, table: PartitionTable, metrics: Metrics) -> None:
        self._table, self._metrics = table, metrics
        self._unpacked: OrderedDict[str, LiveCell] = OrderedDict()
        self._packed: dict[str, bytes] = {}  # changed cells that have not been used lately
        self._staged: dict[bytes, bytes] = {}
        self.routes: dict[str, Route] = {}
        self.filtered: set[str] = set()
        """The cells whose route leaves some events out."""
        self.waiting: dict[str, WaitingRoom] = {}
        self.count = 0

    @property
    def in_memory(self) -> int:
        return len(self._unpacked) + len(self._packed)

    @property
    def has_staged(self) -> bool:
        return bool(self._staged)

    def load(self, now_s: float) -> Iterator[tuple[str, Record]]:
        """Give each cell's record once, as a partition arrives, and take up its route and waiting events."""
        for key, base in self._table.items():
            if (cell_id := cell_of(key)) is None:
                continue
            record = unpack_record(cell_id, Saved(base, self._table.get(delta_key(cell_id))).value())
            self.count += 1
            if record.route is not None:
                self.set_route(cell_id, record.route)
            if record.waiting:
                items = (item for item in map(read_entry, record.waiting) if not isinstance(item, DeadLetter))
                self.waiting[cell_id] = WaitingRoom(now_s, as_events(items))
            yield cell_id, record

    def set_route(self, cell_id: str, route: Route) -> None:
        self.routes[cell_id] = route
        if route.cell_id is None or route.archived_sources:
            self.filtered.add(cell_id)
        else:
            self.filtered.discard(cell_id)

    def __getitem__(self, cell_id: str) -> LiveCell:
        """The cell, unpacked. Make any change, and mark it as changed, before asking for another cell."""
        if (cell := self._unpacked.get(cell_id)) is not None:
            self._unpacked.move_to_end(cell_id)
            return cell
        packed = self._packed.pop(cell_id, None)
        cell = self._unpacked[cell_id] = LiveCell(changed=packed is not None)
        if data := packed or self._saved(cell_id).value():
            record = unpack_record(cell_id, data)
            cell.state, cell.seen = unpack_state(record.state) if record.state else None, record.seen
            cell.unsent = unpack_results(record.unsent) if record.unsent else []
        if len(self._unpacked) > _MOST_UNPACKED:
            oldest_id, oldest = self._unpacked.popitem(last=False)
            if oldest.changed:
                self._packed[oldest_id] = self._pack(oldest_id, oldest)
        return cell

    def stage(self, cell_id: str) -> int:
        """Put the cell as it is now into the next `save`, and out of memory. Gives the bytes that this takes."""
        value, before = self._pack(cell_id, self[cell_id]), self._saved(cell_id)
        del self._unpacked[cell_id]
        self.count += not before.base
        saved = before.updated(value)
        key, data = (delta_key(cell_id), saved.delta) if saved.delta else (cell_id.encode(), saved.base)
        self._staged[key] = data
        self._metrics.note_saved(len(value), len(key) + len(data))
        return len(data)

    def save(self, checkpoint: Checkpoint) -> None:
        self._table.write([*self._staged.items(), (CHECKPOINT_KEY, pack_record(checkpoint))])
        self._staged.clear()

    def _saved(self, cell_id: str) -> Saved:
        base, delta = (self._staged.get(key) or self._table.get(key) for key in (cell_id.encode(), delta_key(cell_id)))
        return Saved(base or b"", delta)

    def _pack(self, cell_id: str, cell: LiveCell) -> bytes:
        state, room = cell.state, self.waiting.get(cell_id)
        record = Record(
            None if state is None else pack_state(state),
            cell.seen,
            room.entries() if room else [],
            pack_results(cell.unsent) if cell.unsent else None,
            self.routes.get(cell_id),
            state is not None and state.is_live,
        )
        return pack_record(record)
