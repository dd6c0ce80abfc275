"""The history of alerts."""

import sqlite3

from msgspec import Struct

from btpf.results import Alert
from connectors.store.queries.rows import select


class AlertFilter(Struct, frozen=True, kw_only=True):
    """An empty field lets everything through."""

    cell_id: str = ""
    severity: str = ""
    search: str = ""
    """Part of the cell's id, the rule's name or the message."""


class AlertHistory(Struct, frozen=True):
    alerts: list[Alert]
    total: int


def alert_history(connection: sqlite3.Connection, only: AlertFilter, limit: int, offset: int = 0) -> AlertHistory:
    """The newest first."""
    conditions = {
        "cell_id = ?": only.cell_id,
        "severity = ?": only.severity,
        "instr(lower(cell_id || ' ' || rule || ' ' || message), lower(?))": only.search,
    }
    chosen = {condition: value for condition, value in conditions.items() if value}
    source, parameters = f"FROM alerts WHERE {' AND '.join(chosen) or 1}", list(chosen.values())
    query = f"SELECT * {source} ORDER BY time_s DESC, cell_id DESC, number DESC LIMIT ? OFFSET ?"
    return AlertHistory(
        select(connection, Alert, query, [*parameters, limit, offset]),
        connection.execute(f"SELECT count(*) {source}", parameters).fetchone()[0],
    )


def times_fired(connection: sqlite3.Connection) -> list[tuple[str, int, int]]:
    """Each rule that has fired, with how often and for how many cells."""
    query = "SELECT rule, count(*), count(DISTINCT cell_id) FROM alerts WHERE state = 'firing' GROUP BY rule"
    return connection.execute(query).fetchall()
