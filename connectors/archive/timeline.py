"""A cell's timeline: which rows of its sources make up its history, and in what order.

It is a function of the sources alone, and so does not depend on which of them came first.
"""

import heapq
import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Final, NamedTuple

from btpf.zones import are_zones_apart
from connectors.archive.rows import Axis, RowFinder
from connectors.archive.runs import Piece, Run, nearest, pieces_of, runs_among, span_of
from connectors.archive.sources import Row, Source

_SAME_START_S: Final = 600.0
_HOUR_S: Final = 3600.0
_STOPPED_AFTER_S: Final = 600.0
_LONGEST_ABSENCE_S: Final = 90 * 86_400.0  # a longer leap of a file's clock is taken for a wrong date
_INTERRUPTIONS_OF_A_LIVE_SOURCE: Final = 3


class Finding(NamedTuple):
    """Something about a cell's sources that its engineers should know."""

    kind: str
    message: str
    unix_time_s: float | None


class Timeline(NamedTuple):
    pieces: tuple[Piece, ...]
    runs: dict[int, Run]
    """The run of each source whose rows are used, or are repeats of rows that are."""
    rivals: dict[int, int]
    """The sources that are left out, each with the one that sends other rows for the same time."""
    findings: tuple[Finding, ...]

    def locate(self, source: Source, position: int, rows: RowFinder) -> tuple[int, int] | None:
        """The source and position at which the timeline has this row, which may be those of another export."""
        if (run := self.runs.get(source.id)) is None:
            return None
        if any(piece.source == source.id and piece.start <= position < piece.stop for piece in self.pieces):
            return source.id, position
        row = nearest(source, Axis.POSITION, position, rows)
        places = (self._place_in(other, run.axis, row, rows) for other in run.sources) if row else ()
        return min(filter(None, places), default=(0.0, None))[1]

    def _place_in(self, source: Source, axis: Axis, row: Row, rows: RowFinder) -> tuple[float, tuple[int, int]] | None:
        if (same := nearest(source, axis, row[axis], rows)) is None:
            return None
        if not any(piece.source == source.id and piece.start <= same.position < piece.stop for piece in self.pieces):
            return None
        return abs(same[axis] - row[axis]), (source.id, int(same.position))


def timeline_of(sources: Iterable[Source], rows: RowFinder) -> Timeline:
    """Order the sources, drop what overlaps, leave out what contradicts, and say what is missing."""
    ordered = in_test_order(source for source in sources if not source.pending)
    by_id = {source.id: source for source in ordered}
    pieces: list[Piece] = []
    runs: dict[int, Run] = {}
    rivals: dict[int, int] = {}
    for run in runs_among(ordered, rows):
        own = pieces_of(run, rows)
        first, last = by_id[own[0].source], by_id[own[-1].source]
        latest = by_id[pieces[-1].source] if pieces else None
        dated = next((by_id[one.source] for one in reversed(pieces) if by_id[one.source].first_unix_s), None)
        if dated and _runs_on_in_another_zone(dated, first):
            pieces += own[0]._replace(joins=True), *own[1:]
        elif latest and (resumes := _position_after_absence(latest, pieces[-1], first, last, rows)):
            pieces[-1:] = pieces[-1]._replace(stop=resumes), *own, Piece(latest.id, resumes, pieces[-1].stop)
        elif latest and _runs_beside(latest, first, last, rows):
            rivals |= {source.id: latest.id for source in run.sources}
            continue
        else:
            pieces += own
        runs |= {source.id: run for source in run.sources}
    return Timeline(tuple(pieces), runs, rivals, tuple(_findings(pieces, rivals, by_id)))


def in_test_order(sources: Iterable[Source]) -> list[Source]:
    """The sources that have samples: as their sender listed them, else by the wall clock, else as they came.

    Those of merged cells go by the wall clock too. With no dates, each cell's stay together, by their test time.
    """
    by_sender: dict[str, list[Source]] = {}
    for source in sorted((source for source in sources if source.samples), key=lambda source: source.id):
        by_sender.setdefault(source.sent_id, []).append(source)
    lists = sorted(
        map(_as_sent, by_sender.values()), key=lambda own: (_start_s(own[0]) // _SAME_START_S, own[0].sent_id)
    )
    dates = {source_id: date for own in lists for source_id, date in _dates_to_merge_by(own)}
    dated = [own for own in lists if own[0].id in dates]
    merged = [list(heapq.merge(*dated, key=lambda source: dates[source.id]))] + [[]] * (len(dated) - 1)
    return [source for own in lists for source in (merged.pop(0) if own[0].id in dates else own)]


def _dates_to_merge_by(sources: list[Source]) -> Iterator[tuple[int, tuple[float, str]]]:
    """Give each source of one sender a date, if any has one. One without stays beside its dated neighbour."""
    if neighbour := next((source for source in sources if source.first_unix_s), None):
        for source in sources:
            neighbour = source if source.first_unix_s else neighbour
            yield source.id, _date(neighbour)


def _as_sent(sources: list[Source]) -> list[Source]:
    """One that the sender no longer lists was there before those that it does, or else has come after them."""
    first_listed = next((source.id for source in sources if source.rank is not None), 0)
    ordered = sorted(
        sources, key=lambda one: math.copysign(math.inf, one.id - first_listed) if one.rank is None else one.rank
    )
    if all(source.rank is not None for source in sources):
        return ordered
    dated = iter(sorted((source for source in ordered if source.first_unix_s), key=_date))
    return [next(dated) if source.first_unix_s else source for source in ordered]


def _date(source: Source) -> tuple[float, str]:
    return source.start_s or 0.0, source.name


def _start_s(source: Source) -> float:
    return source.test_times_s[0] if source.test_times_s else 0.0


def _runs_on_in_another_zone(earlier: Source, later: Source) -> bool:
    """As when the time zone is corrected after the earlier file is gone. Their dates then only seem to overlap."""
    by_test_time_s, by_clock_s = (
        span_of(later, axis)[0] - span_of(earlier, axis)[1] for axis in (Axis.TEST_TIME, Axis.CLOCK)
    )
    return by_clock_s < 0 <= by_test_time_s and are_zones_apart(by_clock_s - by_test_time_s)


def _position_after_absence(source: Source, piece: Piece, first: Source, last: Source, rows: RowFinder) -> int | None:
    """Where the source goes on, if the run from `first` to `last` took place while it paused, as on another cycler."""
    if not (source.end_s and first.start_s and last.end_s and last.end_s <= source.last_unix_s[-1]):
        return None
    before, after = rows.around(source, Axis.CLOCK, first.start_s)
    if not (before and after and 0 <= after.unix_time_s - last.end_s <= _LONGEST_ABSENCE_S):
        return None
    is_pause = after.unix_time_s - before.unix_time_s > _STOPPED_AFTER_S
    return int(after.position) if is_pause and piece.start < after.position < piece.stop else None


def _runs_beside(source: Source, first: Source, last: Source, rows: RowFinder) -> bool:
    """Whether the run from `first` to `last` has nothing but other rows for the time of this source."""
    is_live = last.id in source.passed and not source.ended
    if source.end_s and first.start_s and last.end_s:
        if first.start_s >= source.end_s - 1 or last.end_s > source.end_s + _STOPPED_AFTER_S * is_live:
            return False
        row = nearest(source, Axis.CLOCK, first.start_s, rows)
        return row is None or abs(row.unix_time_s - first.start_s) <= _HOUR_S
    if not is_live or (source.file_name and last.file_name) or source.interruptions < _INTERRUPTIONS_OF_A_LIVE_SOURCE:
        return False
    return span_of(last, Axis.TEST_TIME)[1] <= source.passed[last.id] + _HOUR_S


def _findings(pieces: Sequence[Piece], rivals: dict[int, int], sources: dict[int, Source]) -> Iterator[Finding]:
    for second, first in ((sources[key], sources[other]) for key, other in rivals.items()):
        message = (
            f"{first.title} and {second.title} both send data for the same time, and it differs. Only the first "
            "is used while it goes on. If they are two cells, give each its own id"
        )
        yield Finding("two_sources", message, second.start_s)
    for before, after in pairwise(pieces):
        earlier, later = sources[before.source], sources[after.source]
        if before.stop == earlier.end and not after.start and (lack := _lack(earlier, later)):
            message = f"{lack} between {earlier.title} and {later.title}. If a file holds them, add it"
            yield Finding("missing_part", message, later.start_s)


def _lack(earlier: Source, later: Source) -> str:
    """What the cycler has counted between two sources whose test time runs on."""
    absent_s = span_of(later, Axis.TEST_TIME)[0] - span_of(earlier, Axis.TEST_TIME)[1]
    if absent_s > 0 and earlier.cycles and later.cycles and later.cycles[0] > earlier.cycles[1] + 1:
        first, last = earlier.cycles[1] + 1, later.cycles[0] - 1
        return f"The rows of the cycler's cycle{f's {first:g} to' * (first < last)} {last:g} are missing"
    is_file = earlier.file_name and later.file_name
    return f"The rows of {absent_s / _HOUR_S:.1f} h of the test are missing" if is_file and absent_s > _HOUR_S else ""
