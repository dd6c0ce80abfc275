"""Ties a cell's cycles to rows of its sources, so that an edit stays with its data when cycles get other numbers."""

import math
import sqlite3
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from typing import Final, NamedTuple

import numpy as np

from btpf.edit_log import Mark
from btpf.events import Samples
from btpf.ordering import Admitted, Ordering
from btpf.packing import Floats
from btpf.segmentation.cleaning import Cleaner
from btpf.segmentation.table import TEMPERATURE
from connectors.archive.rows import Axis
from connectors.archive.runs import nearest
from connectors.archive.sequence import Sequence
from connectors.archive.sources import Source

_SAME_TIME_S: Final = 0.5
_UNJUDGED_ROWS: Final = 4  # the newest rows may yet turn out to be of the next cycle

Runs = tuple[tuple[int, int], ...]


class CycleSpan(NamedTuple):
    """A cycle on the cell's own test time."""

    start_s: float
    end_s: float
    cycle: int


def cycle_spans(results: sqlite3.Connection, cell_id: str, running: int | None) -> list[CycleSpan]:
    """In order. The `running` cycle may have no result yet, and then has no end."""
    query = "SELECT start_s, end_s, cycle FROM cycles WHERE cell_id = ? AND start_s <= end_s ORDER BY start_s"
    spans = list(map(CycleSpan._make, results.execute(query, (cell_id,))))
    if running is not None and (not spans or running > spans[-1].cycle):
        spans.append(CycleSpan(math.nextafter(spans[-1].end_s if spans else -math.inf, math.inf), math.inf, running))
    return spans


def mark_cycles(sequence: Sequence, spans: Iterable[CycleSpan]) -> dict[int, Mark]:
    """A row in the middle of each of these cycles, of those that the archive has rows of."""
    waiting, found = sorted(spans, reverse=True), dict[int, tuple[float, int, int]]()
    for sources, positions, times_s in _cleaned(sequence):
        for span in waiting[::-1]:
            if span.start_s > times_s[-1]:
                break
            low, high = np.searchsorted(times_s, span.start_s), np.searchsorted(times_s, span.end_s, "right")
            if low < high and math.isinf(span.end_s):
                row = max(low, high - _UNJUDGED_ROWS)
                found[span.cycle] = 0.0, int(sources[row]), int(positions[row])
            elif low < high:
                off_s = np.abs(times_s[low:high] - (span.start_s + span.end_s) / 2)
                row = low + off_s.argmin()
                here = float(off_s.min()), int(sources[row]), int(positions[row])
                found[span.cycle] = min(found.get(span.cycle, here), here)
        while waiting and waiting[-1].end_s < times_s[-1]:
            waiting.pop()
        if not waiting:
            break
    return {cycle: mark for cycle, (_, *place) in found.items() if (mark := mark_at(sequence, *place))}


def mark_at(sequence: Sequence, source_id: int, position: int) -> Mark | None:
    source = sequence.sources.get(source_id)
    row = source and nearest(source, Axis.POSITION, position, sequence.rows)
    return Mark(source_id, int(row.position), row.test_time_s) if row else None


def mark_present(sequence: Sequence) -> Mark | None:
    """A row of the running cycle."""
    last = sequence.pieces[-1] if sequence.pieces else None
    return last and mark_at(sequence, last.source, max(last.start, last.stop - 1 - _UNJUDGED_ROWS))


def cycles_of_marks(sequence: Sequence, marks: Collection[Mark], spans: list[CycleSpan]) -> dict[Mark, int]:
    """The cycle that each mark lies in now, of those whose rows the cell has."""
    heirs = {key: source for source in sequence.sources.values() for key in (*source.replaced, source.id)}
    wanted: defaultdict[int, list[tuple[int, Mark]]] = defaultdict(list)
    for mark in marks:
        source = heirs.get(mark.source)
        if source and (place := sequence.timeline.locate(source, _position(sequence, source, mark), sequence.rows)):
            wanted[place[0]].append((place[1], mark))
    found: dict[Mark, int] = {}
    starts_s, left = [span.start_s for span in spans], sum(map(len, wanted.values()))
    for sources, positions, times_s in _cleaned(sequence) if wanted and spans else ():
        for source_id in np.unique(sources).tolist():
            own = np.flatnonzero(sources == source_id)
            for position, mark in wanted[int(source_id)]:
                if mark not in found and position <= positions[own].max():
                    time_s = times_s[own[np.abs(positions[own] - position).argmin()]]
                    found[mark] = spans[max(bisect_right(starts_s, time_s) - 1, 0)].cycle
        if len(found) == left:
            break
    return found


def as_runs(cycles: Iterable[int]) -> Runs:
    runs: list[tuple[int, int]] = []
    for cycle in sorted(set(cycles)):
        runs[-1:] = [(runs[-1][0], cycle)] if runs and runs[-1][1] == cycle - 1 else [*runs[-1:], (cycle, cycle)]
    return tuple(runs)


def _position(sequence: Sequence, source: Source, mark: Mark) -> int:
    """In a later reading of a file, rows may have been taken out, or the time may have another unit."""
    if source.id == mark.source:
        return mark.position
    rows = (nearest(source, *place, sequence.rows) for place in zip(Axis, mark[1:], strict=False))
    same = (row for row in rows if row and abs(row.test_time_s - mark.test_time_s) <= _SAME_TIME_S)
    if row := next(same, None):
        return int(row.position)
    before, after = sequence.rows.around(source, Axis.TEST_TIME, mark.test_time_s)
    was_taken_out = before and after and mark.position / 2 <= after.position <= mark.position
    return int(after.position) if after and was_taken_out else mark.position


def _cleaned(sequence: Sequence) -> Iterator[tuple[Floats, Floats, Floats]]:
    """The source, the position and the cell's test time of the rows that the segmenter uses."""
    ordering, cleaner, ids = Ordering(), Cleaner(), list[int]()
    for item in sequence.only_samples():
        item.prepare(ordering)
        ordering.positions[item.event.source] = item.event.index or 0
        ids += [item.source] * (item.source not in ids[-1:])
        for outcome in ordering.admit(item.event):
            if isinstance(outcome, Admitted) and isinstance(samples := outcome.event, Samples):
                numbers = ((samples.index or 0) + np.arange(samples.size)) * 2.0**16 + len(ids) - 1
                if (rows := cleaner.feed(samples, 0, numbers)) is not None:
                    yield _places(rows.table[TEMPERATURE, 1:], rows.test_time_s[1:], ids)
    for rows in cleaner.finish():
        yield _places(rows.table[TEMPERATURE, 1:], rows.test_time_s[1:], ids)


def _places(numbers: Floats, times_s: Floats, ids: list[int]) -> tuple[Floats, Floats, Floats]:
    positions, pieces = np.divmod(numbers, 2.0**16)
    return np.array(ids, np.float64)[pieces.astype(int)], positions, times_s
