"""The rows that one cell has gathered."""

from collections.abc import Iterator, Sequence
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from btpf.definition import Definitions
from btpf.events import Samples
from btpf.frames import columns_of, unchecked_samples
from btpf.results import CellStatus


class Layout(NamedTuple):
    """What rows must share to be joined."""

    columns: tuple[str, ...]
    replayed: bool
    notify: bool


class HeldRows:
    """Rows of one source that follow each other."""

    __slots__ = ("cell_id", "earlier", "index", "layout", "long_events", "slot", "source", "status", "values")

    def __init__(self, cell_id: str, source: str, layout: Layout, index: int, slot: int, status: CellStatus) -> None:
        self.cell_id, self.source, self.layout, self.slot = cell_id, source, layout, slot
        self.index = index
        """The position of the first row."""
        self.status = status
        """The latest status that the processor gave for the cell."""
        self.values = bytearray()
        self.long_events: dict[int, int] | None = None
        """How many rows came together, by the position of the first. The others came alone."""
        self.earlier: tuple[tuple[int, Definitions], ...] = ()
        """Definitions that have been replaced, each with the number of rows up to which they apply."""

    def __len__(self) -> int:
        return len(self.values) // (8 * len(self.layout.columns))

    def samples(self) -> Samples:
        names, replayed, notify = self.layout
        table = np.frombuffer(self.values).reshape(-1, len(names)).T.copy()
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
