"""Sources that are exports of one run, and the pieces of them that give each of its rows once."""

import math
from collections.abc import Iterator, Sequence
from typing import Final, NamedTuple

import numpy as np

from btpf.zones import FARTHEST_ZONE_S, are_zones_apart
from connectors.archive.rows import Axis, RowFinder
from connectors.archive.sources import Row, Source

_SAME_TIME_S: Final = 0.5  # exports differ in their digits
_SAME_VOLTAGE_V: Final = 1e-3
_SAME_CURRENT: Final = {"rel_tol": 0.01, "abs_tol": 1e-3}
_COMPARED_AT: Final = (0.0, 1 / 3, 2 / 3, 1.0)
_AXES: Final = (Axis.TEST_TIME, Axis.CLOCK, Axis.POSITION)


class Piece(NamedTuple):
    """The rows of a source from `start` up to `stop`."""

    source: int
    start: int
    stop: int
    joins: bool = False
    """It goes on with the test time of the piece before it, whatever their wall clocks say."""


class Run(NamedTuple):
    sources: list[Source]
    axis: Axis = Axis.TEST_TIME
    """On which their rows line up."""


def span_of(source: Source, axis: Axis) -> tuple[float, float]:
    """The source's first and last value, or NaN."""
    if axis is Axis.POSITION:
        return 0.0, source.end - 1.0
    if axis is Axis.TEST_TIME:
        return source.test_times_s or (math.nan, math.nan)
    return (source.first_unix_s[0], source.last_unix_s[-1]) if source.first_unix_s else (math.nan, math.nan)


def runs_among(sources: Sequence[Source], rows: RowFinder) -> list[Run]:
    """The sources in runs, each of which stands where its first source does."""
    runs = {source.id: Run([source]) for source in sources}
    for first, second in _pairs_that_may_overlap(sources) if len(sources) > 1 else ():
        ours, theirs = runs[first.id], runs[second.id]
        if ours is theirs:
            continue
        axes = (axis for axis in _AXES if all(len(run.sources) == 1 or run.axis is axis for run in (ours, theirs)))
        if (axis := next((one for one in axes if _repeat_each_other(first, second, one, rows)), None)) is not None:
            both = Run([*ours.sources, *theirs.sources], axis)
            runs |= {source.id: both for source in both.sources}
    return list({id(run): run for run in runs.values()}.values())


def _pairs_that_may_overlap(sources: Sequence[Source]) -> Iterator[tuple[Source, Source]]:
    times, clocks = (np.array([span_of(one, axis) for one in sources]) for axis in (Axis.TEST_TIME, Axis.CLOCK))
    for at, source in enumerate(sources):
        apart_s = np.maximum(clocks[:at, 0] - clocks[at, 1], clocks[at, 0] - clocks[:at, 1])
        shares_time = (times[:at, 0] <= times[at, 1]) & (times[at, 0] <= times[:at, 1]) | (
            times[:at, 0] == times[at, 0]
        )
        for earlier in np.flatnonzero((apart_s < 0) | (shares_time & ~(apart_s > FARTHEST_ZONE_S))).tolist():
            yield sources[earlier], source


def nearest(source: Source, axis: Axis, value: float, rows: RowFinder) -> Row | None:
    found = (row for row in rows.around(source, axis, value) if row is not None)
    return min(found, key=lambda row: abs(row[axis] - value), default=None)


def _repeat_each_other(first: Source, second: Source, axis: Axis, rows: RowFinder) -> bool:
    """Whether the two have equal rows where they overlap on this axis."""
    (start, end), (other_start, other_end) = span_of(first, axis), span_of(second, axis)
    low, high = max(start, other_start), min(end, other_end)
    if math.isnan(start + other_start) or not low < high:
        return False
    begin_alike = abs(span_of(first, Axis.TEST_TIME)[0] - span_of(second, Axis.TEST_TIME)[0]) <= _SAME_TIME_S
    if axis is Axis.POSITION and not begin_alike:
        return False
    # A script that starts its time again under a new source says by that that it is another run.
    is_restart = begin_alike and not (first.file_name or second.file_name)
    is_read_again = bool(first.file_name) and first.file_name == second.file_name  # perhaps with another unit
    verdicts: list[bool] = []
    least_equal = 1
    for share in _COMPARED_AT:
        ours = nearest(first, axis, low + share * (high - low), rows)
        theirs = ours and nearest(second, axis, ours[axis], rows)
        ours = theirs and nearest(first, axis, theirs[axis], rows)
        if ours and theirs and abs(ours[axis] - theirs[axis]) <= _SAME_TIME_S:
            is_same_current = is_read_again or math.isclose(ours.current_a, theirs.current_a, **_SAME_CURRENT)
            verdicts.append(is_same_current and _are_equal(ours, theirs, axis, is_restart))
        elif begin_alike and not verdicts and ours and theirs:
            return False
        elif ours and theirs and not is_read_again:
            least_equal = 2  # they were logged at other moments, and two cells can have one row alike
        if verdicts.count(False) > 1 or (begin_alike and verdicts[:1] == [False]):
            return False
    is_equal = verdicts.count(True) >= (len(_COMPARED_AT) - 1 if False in verdicts else least_equal)
    return is_equal and not any(rows.leaps(one, axis).goes_back for one in (first, second))


def _are_equal(ours: Row, theirs: Row, axis: Axis, is_restart: bool) -> bool:
    apart_s = abs(ours.unix_time_s - theirs.unix_time_s)
    if math.isnan(apart_s):
        clocks_agree = not is_restart
    else:  # one of them may have been read with another time zone
        clocks_agree = apart_s <= 60 or (are_zones_apart(apart_s) and not is_restart)
    times_agree = axis is Axis.CLOCK or not abs(ours.test_time_s - theirs.test_time_s) > _SAME_TIME_S
    return clocks_agree and times_agree and not abs(ours.voltage_v - theirs.voltage_v) > _SAME_VOLTAGE_V


def _later_readings(source: Source, run: Run) -> list[Source]:
    """The run's sources that were read from the same file after this one."""
    return [one for one in run.sources if one.id > source.id and one.file_name == source.file_name != ""]


def _by_preference(run: Run) -> list[Source]:
    """The export with the most columns first, and then the one that begins earliest. A file's latest reading wins."""

    def rank(one: Source) -> tuple[int, int, float, str, str]:
        return len(_later_readings(one, run)), -len(one.columns), span_of(one, run.axis)[0], one.file_name, one.name

    return sorted(run.sources, key=rank)


def pieces_of(run: Run, rows: RowFinder) -> list[Piece]:
    """Each stretch of the run comes from the best export that has it."""
    if len(run.sources) == 1:
        return [Piece(run.sources[0].id, 0, run.sources[0].end)]
    covered: list[tuple[float, float]] = []
    found: list[tuple[float, Piece]] = []
    for source in _by_preference(run):
        stretches = list(_stretches(source, run.axis, rows))
        # Rows that were taken out of a file do not come back from its earlier reading.
        closed = sorted([*covered, *(span_of(one, run.axis) for one in _later_readings(source, run))])
        for start, stop, low, high in stretches:
            for after, before in _free(closed, low, high):
                first = start if after < low else max(start, _cut(source, run.axis, after, rows, is_past=True))
                end = stop if before > high else min(stop, _cut(source, run.axis, before, rows, is_past=False))
                found += [(max(after, low), Piece(source.id, first, end))] * (first < end)
        covered = sorted([*covered, *((low, high) for _, _, low, high in stretches)])
    pieces: list[Piece] = []
    for _, piece in sorted(found):
        if pieces and (pieces[-1].source, pieces[-1].stop) == piece[:2]:
            pieces[-1] = pieces[-1]._replace(stop=piece.stop)
        else:
            pieces.append(piece._replace(joins=bool(pieces)))
    return pieces


def _stretches(source: Source, axis: Axis, rows: RowFinder) -> Iterator[tuple[int, int, float, float]]:
    """The start, stop, first value and last value of each part of the source between its leaps."""
    start, (low, last) = 0, span_of(source, axis)
    for position, before_s, after_s in rows.leaps(source, axis).found:
        yield start, position, low, before_s
        start, low = position, after_s
    yield start, source.end, low, last


def _free(covered: list[tuple[float, float]], low: float, high: float) -> Iterator[tuple[float, float]]:
    """The open intervals between the covered ones that reach into `low` to `high`."""
    after = -math.inf
    for start, end in (*covered, (math.inf, math.inf)):
        if after < start and after < high and low < start:
            yield after, start
        after = max(after, end)


def _cut(source: Source, axis: Axis, value: float, rows: RowFinder, is_past: bool) -> int:
    """The position of the source's first row at this value of another export, or of its first row past it."""
    if axis is Axis.POSITION:
        return int(value) + is_past
    if (same := nearest(source, axis, value, rows)) and abs(same[axis] - value) <= _SAME_TIME_S:
        value = same[axis]
    before, after = rows.around(source, axis, math.nextafter(value, math.inf) if is_past else value)
    return int(after.position) if after else source.end if before else 0
