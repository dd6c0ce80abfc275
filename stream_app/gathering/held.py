"""The rows that cells have gathered."""

from collections.abc import Iterator, Sequence
from operator import attrgetter
from typing import Final, NamedTuple

import numpy as np

from btpf.definition import Definitions
from btpf.events import Samples
from btpf.frames import Frame, columns_of, unchecked_samples
from btpf.packing import Floats
from btpf.results import CellStatus

_MOST_STACKED_FRAMES: Final = 24


class Layout(NamedTuple):
    """What rows must share to be joined."""

    columns: tuple[str, ...]
    replayed: bool
    notify: bool


class HeldRows:
    """Rows of one source that follow each other."""

    __slots__ = (
        "cell_id", "earlier", "index", "layout", "long_events", "place", "slot", "source", "stack", "status", "values",
    )  # fmt: skip

    def __init__(self, cell_id: str, source: str, layout: Layout, index: int, slot: int, status: CellStatus) -> None:
        self.cell_id, self.source, self.layout, self.slot = cell_id, source, layout, slot
        self.index = index
        """The position of the first row."""
        self.status = status
        """The latest status that the processor gave for the cell."""
        self.values = bytearray()
        self.stack: FrameStack | None = None
        self.place = 0
        """Its newest rows may still be in a stack, at this place of each frame."""
        self.long_events: dict[int, int] | None = None
        """How many rows came together, by the position of the first. The others came alone."""
        self.earlier: tuple[tuple[int, Definitions], ...] = ()
        """Definitions that have been replaced, each with the number of rows up to which they apply."""

    def __len__(self) -> int:
        """How many rows it holds. This fetches those that are still in a stack."""
        if self.stack is not None:
            self.values += self.stack.take(self.place)
        return len(self.values) // (8 * len(self.layout.columns))

    def samples(self) -> Samples:
        (names, replayed, notify), rows = self.layout, len(self)
        table = np.frombuffer(self.values, count=rows * len(names)).reshape(rows, -1).T.copy()
        columns = dict(zip(names, table, strict=True))
        return unchecked_samples(self.cell_id, self.source, self.index, replayed, notify, columns)

    def runs(self, definitions: Definitions) -> Iterator[tuple[Samples, Definitions]]:
        """The rows in as few events as can be, each with the definitions that were in use when it came."""
        whole, start = self.samples(), 0
        for stop, applying in (*self.earlier, (whole.size, definitions)):
            if stop > start:
                yield whole if stop - start == whole.size else whole.rows(start, stop), applying
            start = stop

    def as_sent(self, run: Samples) -> Iterator[Samples]:
        """One of the `runs`, as the events that it was joined from."""
        start, sizes = 0, self.long_events or {}
        while start < run.size:
            size = sizes.get((run.index or 0) + start, 1)
            yield run.rows(start, start + size)
            start += size

    def clear(self) -> None:
        self.index += len(self)
        self.values, self.long_events, self.earlier = bytearray(), None, ()


class FrameStack:
    """Frames with one row for each of the same cells. Handing out many rows to a cell costs as little as one."""

    def __init__(self, cells: Sequence[HeldRows]) -> None:
        self._cells, self._frames = cells, list[Floats]()
        self._taken: dict[int, int] = {}  # how many rows the cell at each place has fetched by itself
        # Stacks that began together must not all be handed out in the same second.
        self._most = 1 + cells[0].slot % _MOST_STACKED_FRAMES

    def add(self, frame: Frame) -> None:
        if not self._frames:
            for place, held in enumerate(self._cells):
                if held.stack is not None:
                    held.stack.hand_out()
                held.stack, held.place = self, place
        self._frames.append(frame.values)
        if len(self._frames) >= self._most:
            self.hand_out()
            self._most = _MOST_STACKED_FRAMES

    def take(self, place: int) -> bytes:
        """The rows that one cell has not had yet."""
        taken, self._taken[place] = self._taken.get(place, 0), len(self._frames)
        return b"".join(values[place].tobytes() for values in self._frames[taken:])

    def hand_out(self) -> None:
        row_bytes = 8 * self._frames[0].shape[1]
        by_cell = np.stack(self._frames, axis=1).reshape(len(self._cells), -1)
        rows = np.ascontiguousarray(by_cell).view(f"V{row_bytes * len(self._frames)}").ravel().tolist()
        for place, taken in self._taken.items():
            rows[place] = rows[place][taken * row_bytes :]
        for held, own in zip(self._cells, rows, strict=True):
            held.values += own
            held.stack = None
        self._frames, self._taken = [], {}


def append_rows(frame: Frame, cells: Sequence[HeldRows]) -> None:
    """Give each cell its rows of the frame."""
    data, row_bytes, start = frame.values.tobytes(), 8 * len(frame.columns), 0
    for held, index, count in zip(cells, frame.index.tolist(), frame.counts.tolist(), strict=True):
        if held.stack is not None:
            held.stack.hand_out()
        held.values += data[start : (start := start + count * row_bytes)]
        if count > 1:
            held.long_events = held.long_events or {}
            held.long_events[index] = count


def continues(earlier: Samples, later: Samples) -> bool:
    """Whether two numbered events of a cell can be joined."""
    return (earlier.index or 0) + earlier.size == later.index and all(
        of(earlier) == of(later) for of in (attrgetter("source", "replayed", "notify"), columns_of)
    )


def joined(events: Sequence[Samples]) -> Samples:
    if len(events) == 1:
        return events[0]
    columns = {name: np.concatenate([getattr(event, name) for event in events]) for name in columns_of(events[0])}
    return events[0].model_copy(update=columns)
