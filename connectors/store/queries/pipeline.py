"""Data that went missing or was set aside."""

import sqlite3
from typing import Final

from msgspec import Struct

from btpf.audit.findings import DOUBTED
from btpf.results import Notice
from connectors.store.queries.rows import select

_EXCERPT_BYTES: Final = 240


class Notices(Struct, frozen=True):
    latest: list[Notice]
    total_by_kind: dict[str, int]


class DeadLetterExcerpt(Struct, frozen=True):
    time_s: float
    cell_id: str
    origin: str
    reason: str
    excerpt: str
    size_bytes: int


class DeadLetters(Struct, frozen=True):
    latest: list[DeadLetterExcerpt]
    total: int


def notices(connection: sqlite3.Connection, limit: int, cell_id: str | None = None) -> Notices:
    """Those about the data. What people wrote and did is left out."""
    source, parameters = "FROM notices WHERE kind NOT IN ('note', 'action')", []
    if cell_id is not None:
        source, parameters = f"{source} AND cell_id = ?", [cell_id]
    return Notices(
        select(connection, Notice, f"SELECT * {source} ORDER BY time_s DESC LIMIT ?", [*parameters, limit]),
        dict(connection.execute(f"SELECT kind, count(*) {source} GROUP BY kind", parameters)),
    )


class Doubt(Struct, frozen=True):
    """What the audit has found in a cell's cycles."""

    message: str
    cycles: list[int]


def doubts(connection: sqlite3.Connection, cell_id: str) -> list[Doubt]:
    query = "SELECT message, cycle FROM notices WHERE cell_id = ? AND kind GLOB 'audit_*' ORDER BY cycle"
    found: dict[str, list[int]] = {}
    for message, cycle in connection.execute(query, [cell_id]):
        found.setdefault(message.removeprefix(DOUBTED), []).append(cycle)
    return [Doubt(message, cycles) for message, cycles in found.items()]


def notices_by_kind(connection: sqlite3.Connection) -> dict[str, int]:
    return dict(connection.execute("SELECT kind, count(*) FROM notices GROUP BY kind"))


def notices_of_kind(connection: sqlite3.Connection, cell_id: str, kind: str) -> list[Notice]:
    query = "SELECT * FROM notices WHERE cell_id = ? AND kind = ? ORDER BY time_s"
    return select(connection, Notice, query, [cell_id, kind])


def dead_letters(connection: sqlite3.Connection, limit: int) -> DeadLetters:
    query = """
        SELECT time_s, cell_id, origin, reason, substr(payload, 1, ?), length(payload)
        FROM dead_letters ORDER BY id DESC LIMIT ?"""
    latest = [
        DeadLetterExcerpt(time_s, cell_id, origin, reason, (start or b"").decode(errors="replace"), size_bytes)
        for time_s, cell_id, origin, reason, start, size_bytes in connection.execute(query, [_EXCERPT_BYTES, limit])
    ]
    return DeadLetters(latest, connection.execute("SELECT count(*) FROM dead_letters").fetchone()[0])
