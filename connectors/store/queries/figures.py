"""One cell's figures for each cycle, as columns."""

import sqlite3
from collections.abc import Sequence
from itertools import chain
from typing import Final

import msgspec
import numpy as np

from btpf.packing import Floats
from btpf.results import Cycle
from btpf.results.fields import fields_of

NUMBER_FIELDS: Final = tuple(field.name for field in fields_of(Cycle) if field.form in ("real", "integer", "flag"))


def cycle_columns(
    connection: sqlite3.Connection, cell_id: str, names: Sequence[str], latest: int | None = None
) -> dict[str, Floats]:
    """These of NUMBER_FIELDS in the order of the cycles, with NaN for a blank: of all cycles, or of the `latest`."""
    source = "FROM cycles WHERE cell_id = ? ORDER BY cycle DESC LIMIT ?"
    return {name: column[::-1] for name, column in _columns(connection, names, source, [cell_id, latest or -1]).items()}


def chosen_cycle_columns(
    connection: sqlite3.Connection, cell_id: str, names: Sequence[str], cycles: Sequence[float]
) -> dict[str, Floats]:
    """The same of these cycles alone, which must be given in rising order. It reads no other row."""
    source = "FROM json_each(?) CROSS JOIN cycles ON cell_id = ? AND cycle = json_each.value"
    return _columns(connection, names, source, [msgspec.json.encode(list(map(int, cycles))).decode(), cell_id])


def _columns(
    connection: sqlite3.Connection, names: Sequence[str], source: str, parameters: Sequence[object]
) -> dict[str, Floats]:
    names = list(dict.fromkeys(names))
    if unknown := set(names).difference(NUMBER_FIELDS):
        raise ValueError(f"a cycle has no number {unknown.pop()!r}")
    values = chain.from_iterable(connection.execute(f"SELECT {', '.join(names)} {source}", parameters))
    return dict(zip(names, np.array(list(values), dtype=np.float64).reshape(-1, len(names)).T, strict=True))


def cycle_span(connection: sqlite3.Connection, cell_id: str) -> tuple[int, int]:
    """The numbers of the cell's first and latest cycle, or two zeros."""
    ends = ", ".join(f"(SELECT coalesce({end}(cycle), 0) FROM cycles WHERE cell_id = :cell)" for end in ("min", "max"))
    span: tuple[int, int] = connection.execute(f"SELECT {ends}", {"cell": cell_id}).fetchone()
    return span


def filled_fields(connection: sqlite3.Connection, cell_id: str, latest: int | None = None) -> set[str]:
    """The number fields that have a value in at least one of the cell's cycles, or of its `latest`."""
    counts = ", ".join(f"count({name})" for name in NUMBER_FIELDS)
    query = f"SELECT {counts} FROM (SELECT * FROM cycles WHERE cell_id = ? ORDER BY cycle DESC LIMIT ?)"
    row = connection.execute(query, [cell_id, latest or -1]).fetchone()
    return {name for name, count in zip(NUMBER_FIELDS, row, strict=True) if count}


def latest_cycle(connection: sqlite3.Connection, cell_id: str) -> tuple[object, ...] | None:
    """Enough of the cell's latest cycle to tell when it changes."""
    query = (
        "SELECT cycle, complete, soh, discharge_capacity_ah FROM cycles WHERE cell_id = ? ORDER BY cycle DESC LIMIT 1"
    )
    row: tuple[object, ...] | None = connection.execute(query, [cell_id]).fetchone()
    return row
