"""Cells as they stand."""

import sqlite3
from typing import NamedTuple

from btpf.results import CellStatus, CurveView
from connectors.store.queries.rows import select


class GenerationInfo(NamedTuple):
    number: int
    """Changes whenever the cell's past results are replaced."""
    stale: str
    """Why a rebuild is due, if one is."""
    whole: bool
    """The archive holds all of the cell's data, so it can be rebuilt."""


def generations(connection: sqlite3.Connection) -> dict[str, GenerationInfo]:
    rows = connection.execute("SELECT cell_id, generation, stale, whole FROM cells")
    return {cell_id: GenerationInfo(number, stale or "", bool(whole)) for cell_id, number, stale, whole in rows}


def statuses(connection: sqlite3.Connection, cell_id: str | None = None) -> list[CellStatus]:
    if cell_id is not None:
        return select(connection, CellStatus, "SELECT * FROM statuses WHERE cell_id = ?", [cell_id])
    return select(connection, CellStatus, "SELECT * FROM statuses ORDER BY cell_id")


def stored_times_s(connection: sqlite3.Connection) -> dict[str, float]:
    """The wall clock when each cell's latest data was written."""
    return dict(connection.execute("SELECT cell_id, stored_s FROM statuses"))


def silences_over(connection: sqlite3.Connection, unix_time_s: float) -> list[str]:
    """The cells that still have a silence which has run out by this time."""
    query = """
        SELECT DISTINCT cell_id FROM statuses, json_each(silences) AS silence
        WHERE silences != '[]' AND json_extract(silence.value, '$.until_unix_time_s') <= ?"""
    return [cell_id for (cell_id,) in connection.execute(query, [unix_time_s])]


def curve_views(connection: sqlite3.Connection, cell_id: str) -> list[CurveView]:
    return select(connection, CurveView, "SELECT * FROM curve_views WHERE cell_id = ? ORDER BY definition", [cell_id])
