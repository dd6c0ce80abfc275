"""One cell's values by cycle, thinned for drawing."""

import sqlite3
from collections.abc import Sequence
from itertools import groupby, pairwise
from typing import Final, Literal, NamedTuple

import numpy as np
from msgspec import Struct

from btpf.results import Cycle
from connectors.store.queries.rows import select

MAX_POINTS: Final = 800
OUTLINE_POINTS: Final = 100


class CycleRange(NamedTuple):
    """Both ends are included."""

    first: int = 0
    last: int = 2**62


ALL_CYCLES: Final = CycleRange()


class Point(Struct, frozen=True, omit_defaults=True):
    cycle: float
    value: float
    lower: float | None = None
    upper: float | None = None
    in_range: bool = True
    from_fade: bool = False
    doubted: bool = False


class Series(Struct, frozen=True):
    points: list[Point]
    total: int
    """How many points there were before thinning."""
    definition: str = ""
    target: str = ""
    latest: Point | None = None
    """The last point of all, whichever cycles were asked for."""
    in_use: bool = True
    """False for what a definition said before it was withdrawn."""


class CycleNote(Struct, frozen=True):
    """What was said of one cycle, or in the same words of several."""

    note: str
    cycles: int
    first: int
    last: int


def cycle_notes(connection: sqlite3.Connection, cell_id: str, limit: int) -> list[CycleNote]:
    """The latest first."""
    query = """
        SELECT note, count(*), min(cycle), max(cycle) FROM cycles WHERE cell_id = ? AND note != ''
        GROUP BY note ORDER BY 4 DESC LIMIT ?"""
    return [CycleNote(*row) for row in connection.execute(query, [cell_id, limit])]


def cycle_page(
    connection: sqlite3.Connection, cell_id: str, within: CycleRange, size: int, page: int, latest_first: bool
) -> tuple[list[Cycle], int]:
    """One page of the cell's cycles in a range, and how many that range has."""
    source, parameters = "FROM cycles WHERE cell_id = ? AND cycle BETWEEN ? AND ?", [cell_id, *within]
    query = f"SELECT * {source} ORDER BY cycle {'DESC' * latest_first} LIMIT ? OFFSET ?"
    total = connection.execute(f"SELECT count(*) {source}", parameters).fetchone()[0]
    return select(connection, Cycle, query, [*parameters, size, size * page]), total


def measured(
    connection: sqlite3.Connection,
    cell_id: str,
    column: Literal["soh", "capacity_ah", "coulombic_efficiency"],
    within: CycleRange = ALL_CYCLES,
) -> Series:
    query = f"SELECT cycle, {column} FROM cycles WHERE cell_id = ? AND {column} IS NOT NULL ORDER BY cycle"
    every = connection.execute(query, [cell_id]).fetchall()
    rows = [row for row in every if within.first <= row[0] <= within.last]
    points = [Point(*rows[index]) for index in extremes([row[1] for row in rows])]
    return Series(points, len(rows), latest=Point(*every[-1]) if every else None)


def predicted(
    connection: sqlite3.Connection,
    cell_id: str,
    quantity: Literal["soh", "tracked_soh", "capacity_ah", "life", "feature"],
    within: CycleRange = ALL_CYCLES,
) -> list[Series]:
    """One series for each definition that gives the quantity."""
    columns, condition = {
        "soh": ("soh, soh_lower, soh_upper", "soh IS NOT NULL"),
        "tracked_soh": ("tracked_soh, tracked_soh_lower, tracked_soh_upper", "tracked_soh IS NOT NULL"),
        "capacity_ah": ("value, lower, upper", "target = 'capacity_ah' AND value IS NOT NULL"),
        "life": ("value, lower, upper", "target != 'capacity_ah' AND value IS NOT NULL"),
        "feature": ("feature, NULL, NULL", "feature IS NOT NULL AND basis = 'two_points'"),
    }[quantity]
    query = f"""
        SELECT definition, in_range, basis, cycle, {columns}, doubt != '', target FROM predictions
        WHERE cell_id = ? AND {condition} ORDER BY definition, cycle"""
    series = []
    for definition, group in groupby(connection.execute(query, [cell_id]), key=lambda row: row[0]):
        every = list(group)
        rows = [row for row in every if within.first <= row[3] <= within.last]
        *points, latest = (
            Point(cycle, value, lower, upper, bool(in_range), basis == "fade", bool(doubted))
            for _, in_range, basis, cycle, value, lower, upper, doubted, _ in (
                *(rows[index] for index in extremes([row[4] for row in rows])),
                every[-1],
            )
        )
        series.append(Series(points, len(rows), definition, every[-1][-1], latest))
    return series


def latest_predictions(connection: sqlite3.Connection, cell_id: str) -> list[tuple[object, ...]]:
    """Enough of each definition's latest prediction to tell when it changes, found without reading the others."""
    query = """
        SELECT definition, cycle, value, lower FROM predictions WHERE cell_id = ? AND definition < ?
        ORDER BY definition DESC, cycle DESC LIMIT 1"""
    found: list[tuple[object, ...]] = []
    while row := connection.execute(query, [cell_id, found[-1][0] if found else chr(0x10FFFF)]).fetchone():
        found.append(row)
    return found


def soh_outline(connection: sqlite3.Connection, cell_id: str, last_cycle: int) -> list[Point]:
    """A cell's SoH in rough, for comparison: the measured one, or if it has none the estimated."""
    for table in ("cycles", "predictions"):
        query = f"""
            SELECT avg(cycle) AS cycle, avg(soh) AS value FROM {table}
            WHERE cell_id = ? AND soh IS NOT NULL GROUP BY {table}.cycle / ? ORDER BY 1"""
        if points := select(connection, Point, query, [cell_id, last_cycle // OUTLINE_POINTS + 1]):
            break
    return points


def extremes(values: Sequence[float]) -> Sequence[int]:
    """The positions of both ends, and of the least and greatest value in each stretch: a one-cycle dip survives."""
    if len(values) <= MAX_POINTS:
        return range(len(values))
    numbers = np.array(values)
    kept = {0, len(values) - 1}
    for start, stop in pairwise(np.linspace(0, len(values), MAX_POINTS // 2, dtype=int).tolist()):
        kept |= {start + int(numbers[start:stop].argmin()), start + int(numbers[start:stop].argmax())}
    return sorted(kept)
