"""What the processor observed of a cell, in a form to store. A new definition needs nothing else of its past."""

from collections.abc import Iterable, Iterator
from functools import cache
from typing import Any, NamedTuple, get_args

from msgspec import Raw

from btpf.cell import Cell
from btpf.observer import Observation
from btpf.packing import pack, unpack


class Observed(NamedTuple):
    cell: Cell
    """As it stood at that moment."""
    item: Observation | None
    """None for the end of the test."""


@cache
def _kinds() -> dict[str, type]:
    return {kind.__name__: kind for kind in get_args(Observation)}


def pack_observed(observed: Iterable[Observed]) -> bytes:
    entries: list[tuple[str, Any]] = []
    last_cell = None
    for cell, item in observed:
        if cell != last_cell:
            entries.append(("Cell", last_cell := cell))
        entries.append(("" if item is None else type(item).__name__, item))
    return pack(entries)


def unpack_observed(data: bytes) -> Iterator[Observed]:
    cell = Cell("")
    for name, body in unpack(data, list[tuple[str, Raw]]):
        if name == "Cell":
            cell = unpack(body, Cell)
        else:
            yield Observed(cell, unpack(body, _kinds()[name]) if name else None)
