"""A campaign as tables, for `export` and the workbook: each function gives the columns and the rows."""

import sqlite3
from collections.abc import Sequence
from typing import Final, NamedTuple

from btpf.results import CellStatus
from connectors.campaign.fades import measured_fade
from connectors.campaign.lives import Span, life_from_fade

Value = str | float | bool | None

SUMMARY_COLUMNS: Final = (
    *("cell_id", "group", "cycles", "days", "capacity_ah", "soh", "first_efficiency", "end_of_life", "life_is"),
    *("life_cycles", "life_cycles_lower", "life_cycles_upper", "life_days", "life_days_lower", "life_days_upper"),
    *("life_note", "first_capacity_ah", "retention", "first_specific_capacity_mah_g", "specific_capacity_mah_g"),
)


class Table(NamedTuple):
    columns: tuple[str, ...]
    rows: list[list[Value]]


def summary_table(connection: sqlite3.Connection, statuses: Sequence[CellStatus]) -> Table:
    """One row for each cell: how far it has come, and its life."""
    return Table(SUMMARY_COLUMNS, [_summary_row(connection, status) for status in statuses])


def _summary_row(connection: sqlite3.Connection, status: CellStatus) -> list[Value]:
    def first(column: str, condition: str, order: str = "") -> float | None:
        query = f"SELECT {column} FROM cycles WHERE cell_id = ? AND {condition} ORDER BY cycle {order} LIMIT 1"
        row = connection.execute(query, (status.cell_id,)).fetchone()
        return None if row is None else row[0]

    fade = measured_fade(connection, status)
    life, has_fade = life_from_fade(connection, status, fade), bool(len(fade.soh))
    counted = "soh > 0 AND NOT formation"
    return [
        status.cell_id,
        status.labels.get("group", ""),
        None if life.age_cycles is None else int(life.age_cycles),
        rounded(life.age_days),
        status.capacity_ah,
        status.soh,
        first("coulombic_efficiency", "charge_capacity_ah > 0 AND discharge_capacity_ah > 0"),
        life.end_of_life,
        life.life_is,
        *_bounds(life.cycles),
        *_bounds(life.days),
        life.note,
        first("capacity_ah", counted),
        rounded(fade.soh[-1] / fade.soh[0]) if has_fade else None,
        first("specific_capacity_mah_g", "specific_capacity_mah_g > 0 AND complete AND NOT excluded"),
        first("specific_capacity_mah_g", counted, "DESC"),
    ]


def rounded(value: float | None) -> float | None:
    """To six significant digits."""
    return None if value is None else float(f"{value:.6g}")


def _bounds(span: Span | None) -> list[Value]:
    return [None] * 3 if span is None else [rounded(span.value), rounded(span.lower), rounded(span.upper)]
