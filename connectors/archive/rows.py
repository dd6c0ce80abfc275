"""Finding single rows of a source by their time, so that two sources can be compared without reading them whole."""

import math
from bisect import bisect_left
from collections.abc import Iterator
from enum import IntEnum
from typing import Final

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from btpf.events import LAST_TIME_S
from btpf.packing import Floats
from connectors.archive.pieces import ArchiveError
from connectors.archive.samples import SampleArchive
from connectors.archive.sources import Leaps, Row, Source, row_table

_SHORTEST_LEAP_S: Final = 300.0
_MOST_LEAPS: Final = 32
_SHORTEST_WAY_BACK_S: Final = 1.0
_ROWS_OF_A_MEDIAN: Final = 5  # so that two wrong times in a row count for nothing
_MOST_LOOKED_UP: Final = 64


class Axis(IntEnum):
    """What rows can be lined up by. Each is the place of its field in Row."""

    POSITION = 0
    TEST_TIME = 1
    CLOCK = 2


class RowFinder:
    """Answers from the archive. They are noted in the source, and so are kept if that is saved."""

    def __init__(self, samples: SampleArchive) -> None:
        self._samples = samples
        self.noted: dict[int, Source] = {}
        """The sources in which an answer has been noted."""

    def around(self, source: Source, axis: Axis, value: float) -> tuple[Row | None, Row | None]:
        """The last row before this value, and the first at it or after it. None where the archive has none."""
        first = source.first_rows
        if first and value <= first[-1][axis]:
            at = sum(row[axis] < value for row in first)
            return first[at - 1] if at else None, first[at]
        if (key := f"{axis.value} {value!r}") in source.looked_up:
            return source.looked_up[key]
        spans = self._samples.spans(source)
        at = bisect_left(
            spans, True, key=lambda span: bool((self._table(source, span, axis)[axis, -1:] >= value).all())
        )
        tables = [self._table(source, span, axis) for span in spans[max(at - 1, 0) : at + 1]]
        table = np.concatenate(tables, axis=1) if tables else np.empty((len(Row._fields), 0))
        at = int(np.searchsorted(table[axis], value))
        before, after = (Row(*table[:, row].tolist()) if 0 <= row < table.shape[1] else None for row in (at - 1, at))
        if before is None and source.missing:  # the rows that were asked for have been dropped
            return None, None
        if after is not None:
            source.looked_up = dict([*source.looked_up.items(), (key, (before, after))][-_MOST_LOOKED_UP:])
            self.noted[source.id] = source
        return before, after

    def leaps(self, source: Source, axis: Axis) -> Leaps:
        """The largest leaps of one of the source's clocks, where rows may have been left out of it."""
        known = source.leaps.get(axis, Leaps())
        if axis is Axis.POSITION or known.scanned >= source.end:
            return known
        last_s, found, goes_back = known.last_s, list(known.found), known.goes_back
        for table in self._tables_from(source, known.scanned, axis):
            padded = np.pad(table[axis], _ROWS_OF_A_MEDIAN // 2, "edge")
            times_s = np.concatenate(([last_s], np.median(sliding_window_view(padded, _ROWS_OF_A_MEDIAN), axis=1)))
            steps_s, last_s = np.diff(times_s), float(times_s[-1])
            goes_back = goes_back or bool((steps_s < -_SHORTEST_WAY_BACK_S).any())
            rows = np.flatnonzero(steps_s > _SHORTEST_LEAP_S).tolist()
            found += [(int(table[0, row]), float(times_s[row]), float(times_s[row + 1])) for row in rows]
            found = sorted(found, key=lambda leap: (leap[1] - leap[2], leap[0]))[:_MOST_LEAPS]
        source.leaps = source.leaps | {axis.value: Leaps(source.end, last_s, tuple(sorted(found)), goes_back)}
        self.noted[source.id] = source
        return source.leaps[axis]

    def _tables_from(self, source: Source, position: int, axis: Axis) -> Iterator[Floats]:
        for start, stop in self._samples.spans(source):
            if stop > position and (table := self._table(source, (max(start, position), stop), axis)).size:
                position = stop
                yield table

    def _table(self, source: Source, span: tuple[int, int], axis: Axis) -> Floats:
        """The rows of a chunk that have a value on this axis."""
        try:
            runs = [row_table(run) for run in self._samples.read(source, "-", *span)]
        except ArchiveError:  # a rebuild reports it; new data must not wait for that
            runs = []
        table = np.concatenate(runs, axis=1) if runs else np.empty((len(Row._fields), 0))
        known: Floats = table[:, np.abs(table[axis]) <= (math.inf if axis is Axis.POSITION else LAST_TIME_S)]
        return known
