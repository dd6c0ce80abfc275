"""The tables of a store: one for each kind of result, with a column for each field, and those of its history."""

import sqlite3
from collections.abc import Iterator
from typing import Final, NamedTuple

import msgspec

from btpf import results
from btpf.results.fields import Form, ResultField, fields_of
from connectors.store.history_tables import HISTORY_OBJECTS

APPLICATION_ID: Final = 0x52494757  # "RIGW": tells a store from any other SQLite file


class ResultTable(NamedTuple):
    name: str
    constraints: str
    """What follows the fields' columns in the table's declaration."""
    options: str = ""


_SMALL_ROWS: Final = "WITHOUT ROWID"
_NOW_S: Final = "(julianday('now') - 2440587.5) * 86400.0"

RESULT_TABLES: Final[dict[type[msgspec.Struct], ResultTable]] = {
    results.Reading: ResultTable("readings", "PRIMARY KEY (cell_id, time_s)", _SMALL_ROWS),
    results.Cycle: ResultTable("cycles", "PRIMARY KEY (cell_id, cycle)", _SMALL_ROWS),
    results.Prediction: ResultTable("predictions", "PRIMARY KEY (cell_id, definition, cycle)", _SMALL_ROWS),
    results.LiveError: ResultTable("live_errors", "PRIMARY KEY (cell_id, definition, cycle)", _SMALL_ROWS),
    results.LifeError: ResultTable("life_errors", "PRIMARY KEY (cell_id, definition, percent_of_life)", _SMALL_ROWS),
    results.CurveView: ResultTable("curve_views", "PRIMARY KEY (cell_id, definition)"),
    results.Alert: ResultTable("alerts", "PRIMARY KEY (cell_id, number)", _SMALL_ROWS),
    results.Notice: ResultTable("notices", "PRIMARY KEY (cell_id, time_s, kind, message)", _SMALL_ROWS),
    results.CellStatus: ResultTable("statuses", f"stored_s REAL DEFAULT ({_NOW_S}), PRIMARY KEY (cell_id)"),
    results.DefinitionInfo: ResultTable("definitions", "PRIMARY KEY (definition, rig, chemistry)"),
    results.DeadLetter: ResultTable("dead_letters", "id INTEGER PRIMARY KEY, digest TEXT UNIQUE"),
    results.FileReport: ResultTable("files", "PRIMARY KEY (folder, name)"),
    results.Heartbeat: ResultTable("heartbeats", "PRIMARY KEY (process, host)"),
    results.Checkup: ResultTable("checkups", "PRIMARY KEY (cell_id, checkup)"),
    results.Pulse: ResultTable("pulses", "PRIMARY KEY (cell_id, start_s)", _SMALL_ROWS),
    results.SlowCurve: ResultTable("slow_curves", "PRIMARY KEY (cell_id, checkup, direction)"),
}
TABLE_OF: Final[dict[type, str]] = {kind: table.name for kind, table in RESULT_TABLES.items()}

# Nested values are JSON text.
_SQL_TYPES: Final[dict[Form, str]] = {
    "flag": "INTEGER",
    "integer": "INTEGER",
    "real": "REAL",
    "text": "TEXT",
    "bytes": "BLOB",
    "nested": "TEXT",
}


def missing_statements(connection: sqlite3.Connection) -> Iterator[str]:
    """What gives a store, empty or of an earlier version, every table and column of this one."""
    present = {name for (name,) in connection.execute("SELECT name FROM sqlite_master")}
    for kind, table in RESULT_TABLES.items():
        if table.name not in present:
            columns = ", ".join(map(_column, fields_of(kind)))
            yield f"CREATE TABLE {table.name} ({columns}, {table.constraints}) {table.options}"
            continue
        known = {row[1] for row in connection.execute(f"PRAGMA table_info({table.name})")}
        for field in fields_of(kind):
            if field.name not in known:
                yield f"ALTER TABLE {table.name} ADD COLUMN {_column(field)}"
    yield from (statement for name, statement in HISTORY_OBJECTS.items() if name not in present)


def _column(field: ResultField) -> str:
    declared, default = f"{field.name} {_SQL_TYPES[field.form]}", field.default
    if default is None:
        return declared
    if field.form in ("text", "nested"):
        text = default if field.form == "text" else msgspec.json.encode(default).decode()
        default = "'" + text.replace("'", "''") + "'"
    return f"{declared} DEFAULT {default}"
