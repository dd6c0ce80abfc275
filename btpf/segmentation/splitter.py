"""Cuts rows into steps, and sums up each step as its rows come."""

import math
from bisect import bisect_left
from collections.abc import Iterator
from typing import Final

import numpy as np
from msgspec import Struct

from btpf.packing import Floats
from btpf.segmentation import thresholds as limit
from btpf.segmentation.cleaning import CleanRows
from btpf.segmentation.evidence import added
from btpf.segmentation.flow import CHARGED_WH, DISCHARGED_AH, DISCHARGED_WH, INTEGRAL_AH, Flow
from btpf.segmentation.intervals import Opening
from btpf.segmentation.step import Response, Step
from btpf.segmentation.table import CHARGED, CURRENT, REST, TEMPERATURE, VOLTAGE
from btpf.segmentation.trace import Levels, Trace, rest_levels, voltage_levels

_STEP_LEVELS: Final = 2**32  # more than any voltage spans, so that each step's levels lie above the last step's


class StepSplitter(Struct):
    step: Step | None = None

    def feed(
        self, rows: CleanRows, flow: Flow, time_s: Floats, traced: bool
    ) -> Iterator[tuple[int, Step | None, Opening]]:
        """For each step that begins: its column in the rows' table, the step that it ends, and its first row."""
        parts: list[tuple[int, Opening | None]] = list(flow.openings)
        if not parts or parts[0][0] > 1:
            parts.insert(0, (1, None))
        batch = _FedRows(rows, flow, time_s, parts, self.step, traced)
        for index, (start, opening) in enumerate(parts):
            if opening is not None:
                ended, self.step = self.step, batch.begin(start, opening, self.step)
                yield start, ended, opening
            assert self.step is not None
            batch.extend(self.step, index)


class _FedRows:
    """Rows in parts that each lie in one step. What needs every row is worked out for all parts at once."""

    def __init__(
        self,
        rows: CleanRows,
        flow: Flow,
        time_s: Floats,
        parts: list[tuple[int, Opening | None]],
        running: Step | None,
        traced: bool,
    ) -> None:
        self._rows, self._flow, self._time_s, self._traced = rows, flow, time_s, traced
        self._by_row, self._sums = rows.table.T, flow.sums.T
        self._starts = starts = [*(start for start, _ in parts), len(time_s)]
        self._peaks_a = np.maximum.reduceat(flow.size_a, starts[:-1]).tolist()
        self._hottest_c = None
        if not math.isnan(rows.values.high[TEMPERATURE]):
            self._hottest_c = np.fmax.reduceat(rows.table[TEMPERATURE], starts[:-1]).tolist()
        self._marks = flow.marks[::-1]

        running = None if parts[0][1] is not None else running
        levels = self._levels(parts, running)
        levels[0] = -_STEP_LEVELS if running is None or running.level is None else running.level
        self._farthest = farthest = np.maximum.accumulate(levels)
        self._behind = farthest - levels
        self._records = (farthest[1:] > farthest[:-1]).nonzero()[0] + 1
        self._record_starts = self._records.searchsorted(starts).tolist() if len(parts) > 1 else [0, len(self._records)]
        self._dips: list[int] = (self._behind > 1).nonzero()[0].tolist()
        if traced and len(self._records):
            self._record_s, self._record_v = rows.test_time_s[self._records], rows.table[VOLTAGE][self._records]
            self._record_ah = flow.sums[: DISCHARGED_AH + 1].take(self._records, axis=1)

    def _levels(self, parts: list[tuple[int, Opening | None]], running: Step | None) -> Levels:
        rows = self._rows
        if running is not None and len(parts) == 1:
            if running.direction == REST:
                return rest_levels(rows.test_time_s - running.origin_s)
            return voltage_levels(rows.table[VOLTAGE], running.direction)
        lengths = [stop - start for start, stop in zip([0, *self._starts[1:-1]], self._starts[1:], strict=True)]
        levels = voltage_levels(rows.table[VOLTAGE], self._flow.direction)
        if self._traced:
            running_s = running.origin_s if running else 0.0
            origins_s = [self._origin_s(start, opening) if opening else running_s for start, opening in parts]
            resting = (self._flow.direction == REST).nonzero()[0]
            levels[resting] = rest_levels(rows.test_time_s[resting] - np.array(origins_s).repeat(lengths)[resting])
        levels += np.arange(0, len(parts) * _STEP_LEVELS, _STEP_LEVELS).repeat(lengths)
        return levels

    def _origin_s(self, start: int, opening: Opening) -> float:
        return opening.test_time_s if opening.resumed else float(self._rows.test_time_s.item(start - 1))

    def begin(self, start: int, opening: Opening, ended: Step | None) -> Step:
        origin, after = self._sums[start - 1 : start + 1].tolist()
        before, row = self._by_row[start - 1 : start + 1].tolist()
        if ended is not None and ended.direction not in (REST, opening.direction):
            # A counter may take in the end of a step only with the next row.
            counter = ended.counter
            moved_ah = abs(row[CHARGED + counter] - before[CHARGED + counter])
            runs_on = after[counter] - origin[counter] >= moved_ah / 2
            if not (runs_on and ended.is_counted):
                unseen_s = opening.test_time_s - ended.end_s - (opening.lead_s if opening.direction != REST else 0.0)
                ended.unseen_ah = ended.final_current_a * max(unseen_s, 0.0) / 3600
            origin[counter], origin[CHARGED_WH + counter] = after[counter], after[CHARGED_WH + counter]
            ended.passed_ah = after[counter] - ended.origin_ah[counter]
            ended.passed_wh = after[CHARGED_WH + counter] - ended.origin_wh[counter]
        return Step(
            opening,
            opening.direction,
            self._origin_s(start, opening),
            before[VOLTAGE],
            (origin[0], origin[1], origin[INTEGRAL_AH]),
            Trace.empty(opening.direction) if self._traced else None,
            origin_wh=(origin[CHARGED_WH], origin[DISCHARGED_WH]),
            origin_a=before[CURRENT],
            first_time_s=self._time_s.item(start),
        )

    def extend(self, step: Step, index: int) -> None:
        start, stop = self._starts[index : index + 2]
        last, counter = stop - 1, step.counter
        (before, row), (earlier, sums) = self._by_row[last - 1 : stop].tolist(), self._sums[last - 1 : stop].tolist()
        if step.direction != REST and step.rows < 2 and step.response is None:
            self._read_response(step, range(start, min(stop, start + 2 - step.rows)))
        step.rows += stop - start
        step.end_s, step.end_time_s = self._rows.test_time_s.item(last), self._time_s.item(last)
        step.end_v, step.end_a = row[VOLTAGE], abs(row[CURRENT])
        step.last_move_v = abs(row[VOLTAGE] - before[VOLTAGE]) if step.rows > 1 else 0.0
        step.last_ah = sums[counter] - earlier[counter]
        step.peak_a = max(step.peak_a, self._peaks_a[index])
        step.passed_ah = sums[counter] - step.origin_ah[counter]
        step.opposite_ah = sums[1 - counter] - step.origin_ah[1 - counter]
        step.integral_ah = sums[INTEGRAL_AH] - step.origin_ah[2]
        step.passed_wh = sums[CHARGED_WH + counter] - step.origin_wh[counter]
        step.opposite_wh = sums[DISCHARGED_WH - counter] - step.origin_wh[1 - counter]
        step.counter_moves = step.rows > 1 and row[CHARGED + counter] > before[CHARGED + counter]
        step.has_counter = not math.isnan(row[CHARGED + counter])
        if self._hottest_c is not None and not step.temperature_c >= (hottest_c := self._hottest_c[index]):
            step.temperature_c = step.temperature_c if math.isnan(hottest_c) else hottest_c
        while self._marks and self._marks[-1].column < stop:
            _, kind, amount = self._marks.pop()
            step.evidence = added(step.evidence, {kind: amount})

        records = range(*self._record_starts[index : index + 2])
        if step.direction != REST:
            self._follow_hold(step, records, start, stop, index)
        if len(records) and (step.trace is not None or step.direction != REST):
            self._add_records(step, records)
            step.level = self._farthest.item(last) - index * _STEP_LEVELS

    def _read_response(self, step: Step, columns: range) -> None:
        """From the first row, or from the second if the voltage had not yet moved in the first."""
        opening = step.opening
        for column in () if opening.resumed else columns:
            voltage_v, current_a = self._by_row[column, VOLTAGE : CURRENT + 1].tolist()
            moved_v, change_a = voltage_v - step.origin_v, current_a - step.origin_a
            if (
                step.direction * moved_v > limit.LEAST_RESPONSE_SHARE * abs(voltage_v)
                and step.direction * change_a > abs(current_a) / 2
            ):
                time_s = opening.lead_s + (self._rows.test_time_s.item(column) - opening.test_time_s)
                step.response = Response(moved_v / change_a, time_s, abs(change_a))
                return

    def _add_records(self, step: Step, records: range) -> None:
        rows, counter = self._rows, step.counter
        if step.direction != REST:
            last = self._records.item(records[-1])
            step.moved_until_s, step.farthest_v = rows.test_time_s.item(last), rows.table.item(VOLTAGE, last)
            step.farthest_ah = self._sums.item(last, counter) - step.origin_ah[counter]
            step.farthest_a = self._flow.size_a.item(last)
        if step.trace is None:
            return
        span = slice(records.start, records.stop)
        if step.direction == REST:
            x, y = self._record_s[span] - step.origin_s, self._record_v[span].copy()
        else:
            x, y = self._record_v[span].copy(), self._record_ah[counter, span] - step.origin_ah[counter]
        step.trace = step.trace.extended(x, y, all_new_levels=step.level is not None or not len(step.trace.x))

    def _follow_hold(self, step: Step, records: range, start: int, stop: int, index: int) -> None:
        """Find where a CV hold would begin: at the last row with the current that last moved the voltage."""
        size_a = self._flow.size_a
        moving = max(self._last_driven_record(step, records, index), self._last_dip(start, stop, index))
        if moving:
            step.driven_a = size_a.item(moving)
        column, least_a = stop - 1, limit.SAME_CURRENT_SHARE * step.driven_a
        if step.end_a < least_a:
            first = moving or start
            if not (strong := (size_a[first:stop] >= least_a).nonzero()[0]).size:
                return
            column = first + strong.item(-1)
        step.driven_until_s = self._rows.test_time_s.item(column)
        step.driven_ah = self._sums.item(column, step.counter) - step.origin_ah[step.counter]

    def _last_driven_record(self, step: Step, records: range, index: int) -> int:
        """A held voltage may creep over a level as the current falls. Such a record does not count. 0 if none does."""
        size_a, farthest = self._flow.size_a, self._farthest
        for at in reversed(records):
            column = self._records.item(at)
            earlier_a = size_a.item(self._records.item(at - 1)) if at > records.start else step.farthest_a
            level = farthest.item(column)
            crept = level - farthest.item(column - 1) <= _held_levels(level - index * _STEP_LEVELS)
            if not (crept and size_a.item(column) < limit.CV_END_SHARE * earlier_a):
                return int(column)
        return 0

    def _last_dip(self, start: int, stop: int, index: int) -> int:
        """The last row whose voltage lies well behind the farthest so far, as after a step down in current; or 0."""
        dips = self._dips
        for at in range(bisect_left(dips, stop) - 1, bisect_left(dips, start) - 1, -1) if dips else ():
            if self._behind.item(dips[at]) > _held_levels(self._farthest.item(dips[at]) - index * _STEP_LEVELS):
                return dips[at]
        return 0


def _held_levels(level: int) -> int:
    """By how many levels a held voltage may wander."""
    return 1 + abs(level) // limit.LEVELS_PER_HELD_LEVEL
