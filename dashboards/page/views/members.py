"""What a comparison needs of each cell: a figure's course, its value at one point, and the cell's life.

Of a long test only some cycles are read, so that thousands of cells can be compared at once.
"""

from statistics import median
from typing import Final, NamedTuple

import numpy as np

from btpf.groups import Life
from btpf.method.fade import RUN_OF_CYCLES
from btpf.packing import Floats
from btpf.results import CellStatus
from connectors.campaign.fades import measured_fade
from connectors.campaign.lives import CellLife
from connectors.store.queries.figures import chosen_cycle_columns, cycle_columns, cycle_span, filled_fields
from dashboards.page.snapshot import Snapshot
from dashboards.page.views.figures import (
    AXIS_FIELDS,
    FIELDS_OF_AXIS,
    FIGURES,
    Axis,
    ResistanceMethod,
    axis_positions,
    comparable,
    fields_for,
    usual_method,
)

COURSE_POINTS: Final = 100
_LATEST_CYCLES: Final = 50
_READ_WHOLE_UP_TO: Final = 400
_REACH: Final = RUN_OF_CYCLES - 1
"""A level is the median of so many cycles on each side, so a dip that is too short to end a life does not move it."""
_DIP_SHARE: Final = 0.02
_LEAST_USABLE_SHARE: Final = 0.8


class Course(NamedTuple):
    x: Floats
    y: Floats


class Track(NamedTuple):
    """A figure of one cell along an axis, in comparable cycles."""

    course: Course
    """For drawing."""
    points: Course | None
    """All of them, unless the test is too long for that."""
    cycles: Floats | None = None
    """For a test that is too long, the cycle at each point of the course."""
    of_checkups: bool = False
    method: ResistanceMethod | None = None


class Contents(NamedTuple):
    figures: frozenset[str]
    axes: frozenset[Axis]
    counts_rpts: bool
    """The data has check-ups alone, so its cycle numbers are theirs."""


def contents_of(snapshot: Snapshot, status: CellStatus) -> Contents:
    """What the cell can be compared by, as its latest cycles show."""

    def read() -> Contents:
        columns = cycle_columns(snapshot.connection, status.cell_id, [*AXIS_FIELDS, "rpt"], _REACH)
        filled = filled_fields(snapshot.connection, status.cell_id, _LATEST_CYCLES)
        of_last_check = {"soh": status.soh_measured, "capacity_ah": status.capacity_ah}
        filled |= {name for name, value in of_last_check.items() if value is not None}
        return Contents(
            frozenset(filled & FIGURES.keys()),
            frozenset(axis_positions(columns, status.has_clock)),
            len(columns["cycle"]) > 0 and np.array_equal(columns["cycle"], columns["rpt"]),
        )

    return snapshot.caches.cells.get(("contents", status.cell_id), snapshot.version(status.cell_id), read)


def track_of(snapshot: Snapshot, status: CellStatus, figure: str, axis: Axis, places: int) -> Track | None:
    """The course of a long test is drawn through so many `places`."""

    def read() -> Track | None:
        if figure == "soh" and status.soh_checkup is not None:
            return _of_checkups(snapshot, status, axis)
        is_plain = figure != "resistance_ohm" and not status.checkups
        outline = _outline(snapshot, status, figure, axis, places) if is_plain else None
        return outline or _whole(snapshot, status, figure, axis)

    version = snapshot.version(status.cell_id), status.checkups, status.soh_checkup
    return snapshot.caches.cells.get(("track", status.cell_id, figure, axis, places), version, read)


def value_at(snapshot: Snapshot, status: CellStatus, track: Track, figure: str, axis: Axis, at: float) -> float | None:
    """The cell's value at a point that it has reached. A dip of a few cycles does not decide it, even at the end."""
    if not track.course.x[0] <= at <= track.course.x[-1]:
        return None
    if (points := track.points) is not None:
        plain = float(np.interp(at, *points))
        if track.of_checkups:
            return plain
        level = _level(points, at)
        return level if len(points.x) > COURSE_POINTS or abs(plain - level) > _DIP_SHARE * abs(level) else plain

    def read() -> float:
        assert track.cycles is not None
        after = min(int(track.course.x.searchsorted(at)), len(track.cycles) - 1)
        first, last = (at, at) if axis == "cycle" else (track.cycles[max(0, after - 1)], track.cycles[after])
        numbers = [
            track.cycles[0],
            *range(max(int(track.cycles[0]) + 1, int(first) - 3 * _REACH), int(last) + 3 * _REACH),
        ]
        _, near = _usable(
            chosen_cycle_columns(snapshot.connection, status.cell_id, _fields(figure, axis), numbers),
            status,
            figure,
            axis,
        )
        return _level(near, at)

    return snapshot.caches.cells.get(
        ("value", status.cell_id, figure, axis), (snapshot.version(status.cell_id), at), read
    )


def _level(points: Course, at: float) -> float:
    """The median of the points around, each moved to `at` along their trend. The first ones, of formation, stay."""
    place, count = int(points.x.searchsorted(at)), len(points.x)
    if place < _REACH or count <= 2 * _REACH:
        return float(np.interp(at, *points))
    start = min(place - _REACH, count - 2 * _REACH - 1)
    xs, ys = (values[start : start + 2 * _REACH + 1].tolist() for values in points)
    slopes = [(ys[n + 1] - ys[n]) / (xs[n + 1] - xs[n]) for n in range(2 * _REACH) if xs[n + 1] > xs[n]]
    slope = median(slopes) if slopes else 0.0
    return float(median(y + slope * (at - x) for x, y in zip(xs, ys, strict=True)))


def _fields(figure: str, axis: Axis) -> list[str]:
    return [*FIELDS_OF_AXIS[axis], *fields_for(figure)]


def _usable(columns: dict[str, Floats], status: CellStatus, figure: str, axis: Axis) -> tuple[Floats, Course]:
    """The numbers of the comparable cycles, and their points."""
    x = axis_positions(columns, status.has_clock).get(axis, np.full(len(columns["cycle"]), np.nan))
    used = np.isfinite(x + columns[figure]) & comparable(columns, figure)
    if status.soh_checkup is not None and status.ageing_cycles:  # check-ups run at another rate than these
        used &= np.isnan(columns["checkup"])
        x = np.nan_to_num(columns["ageing_cycles"]) if axis == "cycle" else x
    return columns["cycle"][used], Course(np.maximum.accumulate(x[used]), FIGURES[figure].scale * columns[figure][used])


def _whole(snapshot: Snapshot, status: CellStatus, figure: str, axis: Axis) -> Track | None:
    more = ["checkup", "ageing_cycles"] if status.checkups else []
    columns = cycle_columns(snapshot.connection, status.cell_id, [*_fields(figure, axis), *more, "rpt"])
    cycles, points = _usable(columns, status, figure, axis)
    if not len(cycles):
        return None
    is_sparse = len(cycles) > 1 and cycles[-1] - cycles[0] >= RUN_OF_CYCLES * (len(cycles) - 1)
    of_checkups = bool(is_sparse or status.ageing_cycles == 0 < status.checkups or np.isfinite(columns["rpt"]).all())
    method = usual_method(columns) if figure == "resistance_ohm" else None
    if len(cycles) <= COURSE_POINTS:
        return Track(points, points, None, of_checkups, method)
    places = np.linspace(0, len(cycles) - 1, COURSE_POINTS).round().astype(int)
    around = np.clip(places[:, None] + np.arange(-_REACH, _REACH + 1), 0, len(cycles) - 1)
    levels = np.sort(points.y[around])[:, _REACH]
    levels[-1] = _level(points, points.x[-1])
    return Track(Course(points.x[places], levels), points, None, of_checkups, method)


def _outline(snapshot: Snapshot, status: CellStatus, figure: str, axis: Axis, places: int) -> Track | None:
    """From three cycles at each place, and the last few. None for a short test, or a figure that many cycles lack."""
    first, last = cycle_span(snapshot.connection, status.cell_id)
    if last - first < _READ_WHOLE_UP_TO:
        return None
    step = (last - first - 3 * _REACH) / places
    starts = [first + 1 + int(place * step) for place in range(1, places)]
    numbers = [first, *(start + n for start in starts for n in range(3)), *range(last - 3 * _REACH + 1, last + 1)]
    columns = chosen_cycle_columns(snapshot.connection, status.cell_id, _fields(figure, axis), numbers)
    cycles, points = _usable(columns, status, figure, axis)
    if len(cycles) < _LEAST_USABLE_SHARE * len(numbers) or cycles[0] != first or cycles[-1] <= last - _REACH:
        return None
    middles = np.searchsorted(cycles, starts) + 1
    levels = np.sort(points.y[middles[:, None] + np.arange(-1, 2)])[:, 1]
    kept = np.concatenate(([0], middles, [-1]))
    y = np.concatenate((points.y[:1], levels, [_level(points, points.x[-1])]))
    return Track(Course(points.x[kept], y), None, cycles[kept])


def _of_checkups(snapshot: Snapshot, status: CellStatus, axis: Axis) -> Track | None:
    fade = measured_fade(snapshot.connection, status)
    x = {"cycle": fade.cycles, "time": fade.days}.get(axis)
    x = _at_cycles(snapshot, status, fade.numbers, axis) if axis == "throughput" else x
    if x is None or not len(x):
        return None
    points = Course(x, FIGURES["soh"].scale * fade.soh)
    return Track(points, points, of_checkups=True)


def _at_cycles(snapshot: Snapshot, status: CellStatus, numbers: Floats, axis: Axis) -> Floats | None:
    columns = cycle_columns(snapshot.connection, status.cell_id, FIELDS_OF_AXIS[axis])
    if (x := axis_positions(columns, status.has_clock).get(axis)) is None or not (known := np.isfinite(x)).any():
        return None
    return np.interp(numbers, columns["cycle"][known], x[known])


def life_along(snapshot: Snapshot, status: CellStatus, life: CellLife, axis: Axis) -> Life | None:
    """What has been measured of the cell's life, in the unit of the axis."""
    if (known := life.known) is None or (life.unit, axis) in (("cycles", "cycle"), ("RPTs", "cycle"), ("days", "time")):
        return known
    if axis == "time" and known.ended and life.days is not None:
        return Life(life.days.value, True)
    if axis == "time" and life.outlived == life.age and life.age_days is not None:
        return Life(life.age_days, False)

    def read() -> Life | None:
        if axis == "cycle" and status.checkups:
            return None  # a cell on the shelf has no life in cycles
        fade = measured_fade(snapshot.connection, status)
        x = fade.days if axis == "time" else _at_cycles(snapshot, status, fade.numbers, axis)
        return None if x is None else Life(float(np.interp(known.value, fade.ages, x)), known.ended)

    return snapshot.caches.cells.get(("along", status.cell_id, axis), (snapshot.version(status.cell_id), known), read)


def forecast_along(life: CellLife, axis: Axis) -> float | None:
    """The cell's forecast life, if it can be put in the unit of the axis."""
    span = {"cycle": life.life if life.unit == "RPTs" else life.cycles, "time": life.days}.get(axis)
    return span.value if span is not None and life.life_is == "forecast" else None
