"""Which way the current flows in each row, and how much charge and energy have passed.

Rows in which the current and the counters agree are summed all at once. The others are decided one by one.
"""

from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np
from msgspec import Struct, field

from btpf.packing import Floats
from btpf.segmentation import thresholds as limit
from btpf.segmentation.cleaning import CleanRows
from btpf.segmentation.counters import Counters
from btpf.segmentation.evidence import LATE_IN_HOLE_S, MENDED, STALE, Mark
from btpf.segmentation.intervals import (
    Neighbourhood,
    Opening,
    decide,
    opening_of,
)
from btpf.segmentation.rest_level import ChargeSpan, rest_level_a
from btpf.segmentation.settings import SegmentationSettings
from btpf.segmentation.table import (
    CHARGE,
    CHARGED,
    CURRENT,
    CYCLE,
    DISCHARGE,
    DISCHARGED,
    MISSING,
    REST,
    STEP,
    TIME,
    UNIX,
    VOLTAGE,
    Directions,
    Flags,
)

__all__ = ["CHARGE", "DISCHARGE", "REST", "Flow", "FlowMeter"]


# The lines of `Flow.sums`.
CHARGED_AH, DISCHARGED_AH, INTEGRAL_AH, CHARGED_WH, DISCHARGED_WH = range(5)


class Flow(NamedTuple):
    """Each array has one value for each column of the rows' table, the row before them included."""

    direction: Directions
    size_a: Floats
    sums: Floats
    """Running sums since the start of the test. INTEGRAL_AH is that of the signed current alone."""
    openings: list[tuple[int, Opening]]
    """The columns at which steps begin."""
    marks: list[Mark]
    """In the order of their columns."""


class FlowMeter(Struct):
    peak_a: float = 0.0
    direction: int = REST
    passed_ah: tuple[float, float, float] = (0.0, 0.0, 0.0)
    interval_s: float = 0.0
    passed_wh: tuple[float, float] = (0.0, 0.0)
    counters: Counters = field(default_factory=Counters)
    logged_direction: int | None = None
    """That of the logged current, if the evidence overruled it in the latest row."""
    usual_interval_s: float = 0.0
    span: ChargeSpan = field(default_factory=ChargeSpan)

    def feed(
        self, rows: CleanRows, settings: SegmentationSettings, nominal_ah: float | None, begins_step: bool = False
    ) -> Flow:
        """With `begins_step`, the first row begins a step whatever came before."""
        table = rows.table
        size_a, earlier_peak_a = np.abs(table[CURRENT]), self.peak_a
        peak_a: Floats | float = self.peak_a
        if rows.values.exceed(CURRENT, self.peak_a):
            peak_a = np.maximum(np.maximum.accumulate(size_a[1:]), self.peak_a)
            self.peak_a = float(peak_a[-1])
        gains, disagree = self._gains(rows, peak_a)
        integral_ah, given_a = gains[INTEGRAL_AH, 1:], settings.rest_current_a
        logged, is_steady = self._directions(rows, size_a, peak_a, integral_ah, given_a, nominal_ah)

        tests = [*_unusual(rows, size_a, peak_a, earlier_peak_a, settings), *([] if disagree is None else [disagree])]
        if not is_steady:
            tests.append(logged[1:] != logged[:-1])
        unusual = reduce(np.logical_or, tests).nonzero()[0].tolist() if tests else []
        if begins_step or rows.begins_test or self._needs_next_row:
            unusual.insert(0, 0)
        flow = Flow(logged.copy() if unusual else logged, size_a, gains, [], [])
        if unusual:
            self._decide(rows, flow, logged, peak_a, unusual, settings.max_gap_s, begins_step)
        if rows.marks:
            flow.marks[:] = sorted([*_significant(rows, peak_a), *flow.marks], key=lambda mark: mark.column)

        totals = np.add.accumulate(gains, 1, out=gains)[:, -1].tolist()
        self.passed_ah, self.passed_wh = (totals[0], totals[1], totals[2]), (totals[3], totals[4])
        self.interval_s = max(float(rows.moves[TIME, -1]), 0.0)
        self.direction = int(flow.direction[-1])
        return flow

    @property
    def _needs_next_row(self) -> bool:
        return self.logged_direction is not None or self.counters.needs_next_row

    def _directions(
        self,
        rows: CleanRows,
        size_a: Floats,
        peak_a: Floats | float,
        integral_ah: Floats,
        given_a: float | None,
        nominal_ah: float | None,
    ) -> tuple[Directions, bool]:
        """The direction of each logged current, and whether they are known to be all the same."""
        before = self.direction if self.logged_direction is None else self.logged_direction
        low_a, high_a = rows.values.low[CURRENT], rows.values.high[CURRENT]
        rest_a = rest_level_a(self.peak_a, nominal_ah) if given_a is None else given_a
        is_steady = (low_a > rest_a if before == CHARGE else high_a < -rest_a) if before else low_a == high_a == 0
        direction = np.empty(len(size_a), dtype=np.int8)
        small = None if is_steady else size_a[1:] <= (rest_level_a(peak_a, nominal_ah) if given_a is None else given_a)
        slow = self.span.slow_loads(rows, integral_ah, small, peak_a) if given_a is None and not nominal_ah else None
        if small is None:
            direction.fill(before)
            return direction, True

        current_a, small = rows.table[CURRENT], small if slow is None else small & ~slow
        is_load = ~small
        charges, discharges = (current_a[1:] > 0) & is_load, (current_a[1:] < 0) & is_load
        direction[0], direction[1:] = before, charges.view(np.int8) - discharges.view(np.int8)
        # The tail of a constant-voltage step fades under the threshold without ever stopping.
        fading = small & (current_a[1:] * current_a[:-1] > 0)
        if given_a is None and fading.any():
            is_held = np.abs(rows.moves[VOLTAGE]) < limit.RESPONSE_V
            least_share = np.where(is_held, 1 / limit.SURGE_RATIO, limit.FADING_SHARE)
            decided = np.arange(len(size_a))
            decided[1:][fading & (size_a[1:] > least_share * size_a[:-1])] = 0
            direction = direction[np.maximum.accumulate(decided)]
        return direction, False

    def _gains(self, rows: CleanRows, peak_a: Floats | float) -> tuple[Floats, Flags | None]:
        """What each row adds to the sums if it is a usual one, and the rows whose counters and current disagree."""
        current_a, voltage_v, interval_s = rows.table[CURRENT], rows.table[VOLTAGE], rows.moves[TIME]
        gains = np.empty((5, len(current_a)))
        gains[:, 0] = self.passed_ah + self.passed_wh
        integral_ah = np.multiply(current_a[1:] + current_a[:-1], interval_s / 7200, out=gains[INTEGRAL_AH, 1:])
        discharging, passed_ah, disagree = integral_ah < 0, np.abs(integral_ah), None
        if rows.changes.high[CHARGED] > -np.inf or rows.changes.high[DISCHARGED] > -np.inf:
            own_ah, other_ah = rows.moves[CHARGED].copy(), rows.moves[DISCHARGED].copy()
            np.copyto(own_ah, rows.moves[DISCHARGED], where=discharging)
            np.copyto(other_ah, rows.moves[CHARGED], where=discharging)
            noise_ah = interval_s * (peak_a * (limit.REST_SHARE_OF_PEAK / 3600))
            disagree = np.abs(own_ah - passed_ah) > passed_ah / 2 + noise_ah
            disagree |= (other_ah > noise_ah) & (other_ah != own_ah)
            np.maximum(own_ah, 0.0, out=passed_ah, where=own_ah == own_ah)
        np.multiply(passed_ah, discharging, out=gains[DISCHARGED_AH, 1:])
        np.subtract(passed_ah, gains[DISCHARGED_AH, 1:], out=gains[CHARGED_AH, 1:])
        np.multiply(gains[: DISCHARGED_AH + 1, 1:], (voltage_v[1:] + voltage_v[:-1]) / 2, out=gains[CHARGED_WH:, 1:])
        return gains, disagree

    def _decide(
        self,
        rows: CleanRows,
        flow: Flow,
        logged: Directions,
        peak_a: Floats | float,
        unusual: list[int],
        max_gap_s: float,
        begins_step: bool,
    ) -> None:
        """Correct the gains and directions of the unusual intervals, and of those after them that settle a doubt."""
        by_row, ahead, gains, interval_s = rows.table.T, rows.ahead.T, flow.sums.T, rows.moves[TIME]
        flow.direction[0] = self.direction
        done = 0
        for at in unusual:
            while at >= done:
                done = at + 1
                before, row = by_row[at : at + 2].tolist()
                next_time_s, _, next_a = ahead[done].tolist()
                earlier_s = max(interval_s.item(at - 1), 0.0) if at else self.interval_s
                self.usual_interval_s = earlier_s or self.usual_interval_s
                direction_before, direction = flow.direction.item(at), logged.item(done)
                logged_before, own_peak_a = logged.item(at), peak_a if isinstance(peak_a, float) else peak_a.item(at)
                if direction == direction_before and abs(row[CURRENT]) == own_peak_a:
                    # Beside the first real load, what seemed one may turn out to be the offset of the sensor.
                    is_outgrown = abs(before[CURRENT]) <= limit.REST_SHARE_OF_PEAK * own_peak_a
                    direction_before, logged_before = (REST, REST) if is_outgrown else (direction_before, logged_before)
                near = Neighbourhood(
                    before,
                    row,
                    logged_before,
                    direction,
                    direction_before,
                    earlier_s,
                    next_time_s - row[TIME],
                    next_a,
                    own_peak_a,
                    rows.begins_test and not at,
                )
                decision = decide(near, self.counters, self.usual_interval_s, max_gap_s)
                count = decision.count
                self.logged_direction = None if count.direction == direction else direction
                flow.direction[done] = count.direction
                turns = count.direction != direction_before
                charged_ah, discharged_ah = (count.passed_ah, count.opposite_ah)[:: count.counted_as]
                # Across a change of direction, each side's charge passed at that side's voltage.
                charge_v = discharge_v = (row[VOLTAGE] + before[VOLTAGE]) / 2
                if turns:
                    charge_v = (row if count.direction == CHARGE else before)[VOLTAGE]
                    discharge_v = (row if count.direction == DISCHARGE else before)[VOLTAGE]
                energies_wh = charged_ah * charge_v, discharged_ah * discharge_v
                gains[done] = charged_ah, discharged_ah, decision.integral_ah, *energies_wh
                if (
                    turns
                    or decision.gap
                    or decision.went_back
                    or abs(row[CYCLE] - before[CYCLE]) > 0
                    or (begins_step and not at)
                ):
                    flow.openings.append(
                        (done, opening_of(row, rows.test_time_s.item(done), decision, self.counters.tick_ah))
                    )
                if decision.marks:
                    flow.marks.extend(Mark(done, *mark) for mark in decision.marks)
                if done < len(interval_s) and self._needs_next_row:
                    at = done


def _unusual(
    rows: CleanRows, size_a: Floats, peak_a: Floats | float, least_peak_a: float, settings: SegmentationSettings
) -> Iterator[Flags]:
    """Tests that pick out the intervals to be decided one by one."""
    moves, changes = rows.moves, rows.changes
    if changes.exceed(STEP, 0.0):
        yield np.abs(moves[STEP]) * size_a[1:] > 0
    for line, size in ((CYCLE, 0.0), (UNIX, limit.LEAST_PAUSE_S)):
        if changes.exceed(line, size):
            yield np.abs(moves[line]) > size
    if changes.low[TIME] < 0 or changes.high[TIME] > settings.max_gap_s:
        yield (moves[TIME] < 0) | (moves[TIME] > settings.max_gap_s)
    if rows.values.exceed(MISSING, 0.0):
        yield rows.table[MISSING, 1:] != 0
    if changes.exceed(CURRENT, limit.NOISE_SHARE_OF_PEAK * least_peak_a):
        yield size_a[1:] - size_a[:-1] > limit.RISE_SHARE * size_a[:-1] + limit.NOISE_SHARE_OF_PEAK * peak_a


def _significant(rows: CleanRows, peak_a: Floats | float) -> Iterator[Mark]:
    """The cleaner's marks, without those that only mended noise in a rest."""
    for column, kind, amount in rows.marks:
        if kind == LATE_IN_HOLE_S:
            yield Mark(column, kind, amount + rows.test_time_s.item(column) - rows.table.item(TIME, column))
        elif kind not in (MENDED, STALE):
            yield Mark(column, kind, amount)
        elif (
            amount
            > limit.NOTED_SPIKE_SHARE_OF_PEAK * (peak_a if isinstance(peak_a, float) else peak_a.item(column - 1))
            > 0
        ):
            yield Mark(column, kind)
