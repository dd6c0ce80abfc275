"""All the rows of one cell at once: renaming, putting aside, thinning, and replacing them by a new generation."""

import json
import sqlite3
import zlib
from collections.abc import Collection, Iterable, Sequence
from typing import Any, Final

from btpf.packing import pack, unpack
from btpf.results import Alert
from btpf.results.base import CellResult
from connectors.store.schema import TABLE_OF

RESULTS: Final = tuple(table for kind, table in TABLE_OF.items() if issubclass(kind, CellResult))
_FOUND_IN_ARCHIVE: Final = ("bookmarks", "curve_events", "observations")
CELL_TABLES: Final = (*RESULTS, *_FOUND_IN_ARCHIVE, "cell_states", "cell_state_changes")
_BY_DEFINITION: Final = ("predictions", "live_errors", "life_errors")
# These notices say what people did, and what became of the cell's sources. The processor does not make them.
_KEPT_NOTICE: Final = "kind IN ('note', 'action', 'new_test', 'two_sources', 'missing_part')"
_NOTICE_OF_A_DEFINITION: Final = "kind IN ('curve_set_aside', 'rebuilt', 'not_rebuilt')"
_SAME_ALERT: Final = "rule, state, time_s, cycle, message"
_ROWS_AT_ONCE: Final = 20_000


def rename_rows(connection: sqlite3.Connection, old: str, new: str) -> None:
    """Give the rows of `old` to `new`, in place of any that it has."""
    for table in CELL_TABLES:
        if table != "notices":
            connection.execute(f"DELETE FROM {table} WHERE cell_id = ?", (new,))
        connection.execute(f"UPDATE OR REPLACE {table} SET cell_id = ? WHERE cell_id = ?", (new, old))


def copy_record(connection: sqlite3.Connection, old: str, new: str) -> tuple[int, int]:
    """Give `new` the record of what people did about `old` and were sent of it. Gives the alerts' new numbers."""
    _copy(connection, connection, "notices", "kind IN ('action', 'new_test')", old, cell_id=new)
    alerts = connection.execute("SELECT number FROM alerts WHERE cell_id = ? AND notify", (old,)).fetchall()
    first = _lowest_alert(connection, new) - len(alerts)
    for number, (was,) in enumerate(sorted(alerts), first):
        _copy(connection, connection, "alerts", f"number = {was}", old, cell_id=new, number=number)
    return first, first + len(alerts) - 1


def delete_rows(connection: sqlite3.Connection, cell_id: str) -> None:
    for table in CELL_TABLES:
        connection.execute(f"DELETE FROM {table} WHERE cell_id = ?", (cell_id,))


def put_aside(connection: sqlite3.Connection, cell_id: str, key: str) -> None:
    """Take a cell's rows out of sight, and keep them under its permanent id. `bring_back` undoes it."""
    connection.execute("DELETE FROM removed_rows WHERE cell_id = ?", (key,))
    for table in (*CELL_TABLES, "cells"):
        rows = connection.execute(f"SELECT * FROM {table} WHERE cell_id = ?", (cell_id,))
        while table != "observations" and (some := rows.fetchmany(_ROWS_AT_ONCE)):
            body = zlib.compress(pack(([column[0] for column in rows.description], some)), 1)
            connection.execute("INSERT INTO removed_rows VALUES (?, ?, ?)", (key, table, body))
        connection.execute(f"DELETE FROM {table} WHERE cell_id = ?", (cell_id,))


def bring_back(connection: sqlite3.Connection, key: str, cell_id: str) -> bool:
    """Give the rows that were put aside under a permanent id to the cell of this name. False if there are none."""
    for table, body in connection.execute("SELECT of_table, body FROM removed_rows WHERE cell_id = ?", (key,)):
        insert_rows(connection, table, *unpack(zlib.decompress(body), Any), cell_id=cell_id)
    return connection.execute("DELETE FROM removed_rows WHERE cell_id = ?", (key,)).rowcount > 0


def labels_of_removed(connection: sqlite3.Connection) -> dict[str, dict[str, str]]:
    """The labels of the cells that have been put aside, by their permanent id."""
    found = {}
    for key, body in connection.execute("SELECT cell_id, body FROM removed_rows WHERE of_table = 'statuses'"):
        columns, (row,) = unpack(zlib.decompress(body), Any)
        found[key] = json.loads(dict(zip(columns, row, strict=True)).get("labels") or "{}")
    return found


def replace_results(
    connection: sqlite3.Connection, staged: sqlite3.Connection, cell_id: str, in_use: Collection[str], whole: bool
) -> None:
    """Put a rebuilt cell's rows in place of the old ones: all but its alerts, or only those that definitions give.

    The predictions of definitions that are not `in_use` stay, as the record of what was said.
    """
    for table in (*RESULTS, *_FOUND_IN_ARCHIVE) if whole else (*_BY_DEFINITION, "curve_views", "notices"):
        if table in ("statuses", "alerts"):
            continue
        condition, values = "true", [cell_id]
        if table == "notices":
            condition = f"NOT {_KEPT_NOTICE}" if whole else _NOTICE_OF_A_DEFINITION
        gone = f"definition IN ({', '.join('?' * len(in_use))})" if table in _BY_DEFINITION else condition
        values += in_use if table in _BY_DEFINITION else ()
        connection.execute(f"DELETE FROM {table} WHERE cell_id = ? AND {gone}", values)
        _copy(staged, connection, table, "true" if whole else condition, cell_id)


def replace_alerts(
    connection: sqlite3.Connection, staged: sqlite3.Connection, cell_id: str, kept_rules: Collection[str], unsent: bool
) -> None:
    """Make a cell's alerts those of its rebuilt history, but for the rules that a rebuild does not judge.

    An alert that people were sent stays, and is marked if the history no longer gives it. One that is new gets a
    number below all others, so that the cell's own count goes on undisturbed. If all are `unsent`, none stays.
    """
    if unsent:
        others = f"rule NOT IN ({', '.join('?' * len(kept_rules))})"
        connection.execute(f"DELETE FROM alerts WHERE cell_id = ? AND {others}", (cell_id, *kept_rules))
    fresh = {row[1:]: row[0] for row in staged.execute(f"SELECT number, {_SAME_ALERT} FROM alerts ORDER BY number")}
    query = f"SELECT number, notify, {_SAME_ALERT} FROM alerts WHERE cell_id = ? ORDER BY notify DESC, record_only"
    for number, was_sent, *same in connection.execute(query, (cell_id,)).fetchall():
        is_given, own = fresh.pop(tuple(same), None) is not None, "WHERE cell_id = ? AND number = ?"
        if is_given or (was_sent and same[0] not in kept_rules):
            connection.execute(f"UPDATE alerts SET record_only = {int(not is_given)} {own}", (cell_id, number))
        elif same[0] not in kept_rules:
            connection.execute(f"DELETE FROM alerts {own}", (cell_id, number))
    is_empty = not connection.execute("SELECT 1 FROM alerts WHERE cell_id = ?", (cell_id,)).fetchone()
    for number, was in enumerate(fresh.values(), _lowest_alert(connection, cell_id) - len(fresh)):
        _copy(staged, connection, "alerts", f"number = {was}", cell_id, number=was if is_empty else number, notify=0)


def forget_rebuilt_alerts(connection: sqlite3.Connection, alerts: Iterable[Alert]) -> None:
    """Delete what a rebuild has stored of these alerts, which a worker that was behind it gives only now."""
    statement = f"DELETE FROM alerts WHERE cell_id = ? AND number < 0 AND ({_SAME_ALERT}) = (?, ?, ?, ?, ?)"
    connection.executemany(statement, [(a.cell_id, a.rule, a.state, a.time_s, a.cycle, a.message) for a in alerts])


def thin_readings(connection: sqlite3.Connection, cell_id: str, start_s: float, stop_s: float, every_s: float) -> None:
    """In each interval, keep the readings with the lowest and the highest voltage, and the highest temperature."""
    span = "FROM readings WHERE cell_id = :cell AND time_s >= :start AND time_s < :stop"
    kept = " UNION ".join(
        f"SELECT time_s FROM (SELECT time_s, {extreme} AS extreme {span} GROUP BY CAST(time_s / :every AS INTEGER)) "
        "WHERE extreme IS NOT NULL"
        for extreme in ("min(voltage_v)", "max(voltage_v)", "max(temperature_c)")
    )
    values = {"cell": cell_id, "start": start_s, "stop": stop_s, "every": every_s}
    connection.execute(f"DELETE {span} AND time_s NOT IN ({kept})", values)


def insert_rows(
    connection: sqlite3.Connection, table: str, columns: Sequence[str], rows: Iterable[Any], **changes: object
) -> None:
    """`changes` give some columns one value in all rows."""
    if changes:
        rows = ([changes.get(column, value) for column, value in zip(columns, row, strict=True)] for row in rows)
    places = ", ".join("?" * len(columns))
    connection.executemany(f"INSERT OR REPLACE INTO {table} ({', '.join(columns)}) VALUES ({places})", rows)


def _copy(
    source: sqlite3.Connection, target: sqlite3.Connection, table: str, condition: str, of_cell: str, **changes: object
) -> None:
    rows = source.execute(f"SELECT * FROM {table} WHERE cell_id = ? AND {condition}", (of_cell,))
    columns = [column[0] for column in rows.description]
    insert_rows(target, table, columns, rows.fetchall() if source is target else rows, **changes)


def _lowest_alert(connection: sqlite3.Connection, cell_id: str) -> int:
    query = "SELECT min(0, coalesce(min(number), 0)) FROM alerts WHERE cell_id = ?"
    return int(connection.execute(query, (cell_id,)).fetchone()[0])
