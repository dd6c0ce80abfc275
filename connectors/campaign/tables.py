"""A campaign's cells as tables, for `export` and the workbook. Each is of the cells that the connection shows."""

import sqlite3
from collections.abc import Iterator

from msgspec import Struct

from btpf.labels import group_of
from btpf.results import CellStatus
from connectors.campaign.ahead import fade_ahead_of
from connectors.campaign.fades import measured_fade
from connectors.campaign.lives import CellLife, Span, life_from_fade
from connectors.store.queries.cells import statuses


class SummaryRow(Struct, frozen=True):
    """A cell: how far it has come, and its life. The life's interval is the 90 % one."""

    cell_id: str
    group: str
    cycles: int | None
    days: float | None
    capacity_ah: float | None
    soh: float | None
    first_efficiency: float | None
    end_of_life: float
    life_is: str
    life_cycles: float | None
    life_cycles_lower: float | None
    life_cycles_upper: float | None
    life_days: float | None
    life_days_lower: float | None
    life_days_upper: float | None
    life_note: str
    first_capacity_ah: float | None
    retention: float | None
    specific_capacity_mah_g: float | None
    """Of the first cycle after formation."""
    latest_specific_capacity_mah_g: float | None
    resistance_ohm: float | None
    resistance_growth: float | None


class ForecastRow(Struct, frozen=True):
    """A point of the fade that lies ahead of a cell, with its 90 % band."""

    cell_id: str
    cycle: int | None
    day: float | None
    soh: float
    soh_lower: float
    soh_upper: float


def summary_rows(connection: sqlite3.Connection) -> Iterator[SummaryRow]:
    for status in statuses(connection):
        fade = measured_fade(connection, status)
        retention = float(fade.soh[-1] / fade.soh[0]) if len(fade.soh) else None
        yield _summary_row(connection, status, life_from_fade(connection, status, fade), retention, fade.is_of_checkups)


def _summary_row(
    connection: sqlite3.Connection, status: CellStatus, life: CellLife, retention: float | None, has_checkups: bool
) -> SummaryRow:
    def first(column: str, condition: str, order: str = "cycle", table: str = "cycles") -> float | None:
        query = f"SELECT {column} FROM {table} WHERE cell_id = ? AND {condition} ORDER BY {order} LIMIT 1"
        row = connection.execute(query, (status.cell_id,)).fetchone()
        return None if row is None else row[0]

    counted = "soh > 0 AND NOT formation"
    first_ah = first("capacity_ah", "soh > 0", "checkup", "checkups") if has_checkups else first("capacity_ah", counted)
    cycles = status.ageing_cycles if has_checkups else life.age_cycles
    return SummaryRow(
        status.cell_id,
        group_of(status),
        None if cycles is None else int(cycles),
        rounded(life.age_days if status.day is None else status.day),
        status.capacity_ah,
        status.soh,
        first("coulombic_efficiency", "charge_capacity_ah > 0 AND discharge_capacity_ah > 0"),
        life.end_of_life,
        life.life_is,
        *_bounds(life.cycles),
        *_bounds(life.days),
        life.note,
        first_ah,
        rounded(retention),
        first("specific_capacity_mah_g", counted),
        first("specific_capacity_mah_g", counted, "cycle DESC"),
        *(
            first(name, "resistance_ohm > 0", "checkup DESC", "checkups")
            for name in ("resistance_ohm", "resistance_growth")
        ),
    )


def forecast_rows(connection: sqlite3.Connection) -> Iterator[ForecastRow]:
    """For each cell that has a forecast: from its latest measurement to its expected end of life."""
    for status in statuses(connection):
        if (ahead := fade_ahead_of(connection, status)) is None:
            continue
        for at in range(ahead.expected_end + 1):
            yield ForecastRow(
                status.cell_id,
                None if ahead.cycles is None else round(ahead.cycles[at]),
                None if ahead.days is None else rounded(ahead.days[at]),
                *(round(column[at], 5) for column in (ahead.soh, ahead.lower, ahead.upper)),
            )


def rounded(value: float | None) -> float | None:
    """To six significant digits."""
    return None if value is None else float(f"{value:.6g}")


def _bounds(span: Span | None) -> tuple[float | None, float | None, float | None]:
    return (None, None, None) if span is None else (rounded(span.value), rounded(span.lower), rounded(span.upper))
