"""Results as the rows of a store, and back."""

import sqlite3
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from hashlib import sha256
from typing import Any, Final

import msgspec
import numpy as np
from msgspec.structs import astuple

from btpf.results import CellStatus, Checkup, DeadLetter, Result, SlowCurve
from btpf.results.base import CellResult
from btpf.results.fields import fields_of
from connectors.store.schema import TABLE_OF

_JSON: Final = msgspec.json.Encoder(enc_hook=lambda numbers: numbers.tolist())
_WITHDRAWABLE: Final = (Checkup, SlowCurve)
# A status that an alert or an acknowledgement caused brings no data, and must not make the cell look alive.
_STORED_S: Final = "coalesce((SELECT stored_s FROM statuses WHERE (cell_id, time_s, cycle) IS (?, ?, ?)), ?)"


def write_results(connection: sqlite3.Connection, results: Iterable[Result]) -> None:
    latest: defaultdict[type[Result], dict[object, Result]] = defaultdict(dict)
    for result in results:
        latest[type(result)][result.key] = result
    for kind, by_key in latest.items():
        connection.executemany(_insert(kind), map(_row, by_key.values()))
        if kind in _WITHDRAWABLE:
            cell_ids = {(one.cell_id,) for one in by_key.values() if isinstance(one, _WITHDRAWABLE) and one.withdrawn}
            connection.executemany(f"DELETE FROM {TABLE_OF[kind]} WHERE cell_id = ? AND withdrawn", cell_ids)


def write_latest_samples(connection: sqlite3.Connection, statuses: Iterable[CellStatus]) -> None:
    """Bring the cells' tiles up to their latest sample, and leave the rest of each status as it is."""
    now_s = time.time()
    connection.executemany(
        "UPDATE statuses SET time_s = ?, voltage_v = ?, current_a = ?, temperature_c = ?, stored_s = ? "
        "WHERE cell_id = ? AND time_s != ?",
        ((s.time_s, s.voltage_v, s.current_a, s.temperature_c, now_s, s.cell_id, s.time_s) for s in statuses),
    )


def stored_results(connection: sqlite3.Connection, cell_id: str) -> Iterator[Result]:
    """All of a cell's results, one kind after another."""
    kind: Any
    for kind, table in TABLE_OF.items():
        if not issubclass(kind, CellResult):
            continue
        fields = fields_of(kind)
        query = f"SELECT {', '.join(field.name for field in fields)} FROM {table} WHERE cell_id = ?"
        for row in connection.execute(query, (cell_id,)):
            values = {}
            for field, value in zip(fields, row, strict=True):
                if value is None and field.form == "real" and not field.optional:
                    values[field.name] = float("nan")  # SQLite stores NaN as NULL
                elif value is not None:
                    values[field.name] = msgspec.json.decode(value) if field.form == "nested" else value
            yield msgspec.convert(values, kind, strict=False, dec_hook=lambda _, numbers: np.array(numbers, float))


@cache
def _insert(kind: type[Result]) -> str:
    columns = kind.__struct_fields__ + (("digest",) if kind is DeadLetter else ())
    places = ", ".join("?" * len(columns))
    if kind is CellStatus:
        columns, places = (*columns, "stored_s"), f"{places}, {_STORED_S}"
    return f"INSERT OR REPLACE INTO {TABLE_OF[kind]} ({', '.join(columns)}) VALUES ({places})"


@cache
def _nested_places(kind: type[Result]) -> tuple[int, ...]:
    return tuple(place for place, field in enumerate(fields_of(kind)) if field.form == "nested")


def _row(result: Result) -> Sequence[Any]:
    row = list(astuple(result))
    for place in _nested_places(type(result)):
        row[place] = None if row[place] is None else _JSON.encode(row[place]).decode()
    if isinstance(result, DeadLetter):
        row.append(sha256(repr(result.key).encode()).hexdigest())
    elif isinstance(result, CellStatus):
        row += result.cell_id, result.time_s, result.cycle, time.time()
    return row
