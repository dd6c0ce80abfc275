"""The cycler's capacity counters: the one place that decides when to believe them.

A counter may reset by step, by cycle, by file or never. It is believed, even against the logged current, unless it
jumps by more than any current so far could pass, or stands still while the voltage shows that charge is passing.
"""

import math
from collections.abc import Mapping

import numpy as np
from msgspec import Struct
from msgspec.structs import astuple

from btpf.packing import Floats
from btpf.segmentation import thresholds as limit
from btpf.segmentation.table import CHARGE, CHARGED, DISCHARGED, MISSING, REST, TIME, VOLTAGE, Row


def counter_columns(counters_ah: Mapping[str, Floats]) -> dict[str, Floats]:
    """The two counter columns of `Samples`, from whichever counters a cycler writes.

    The keys are `charge_capacity` and `discharge_capacity`; or `capacity`, for one counter that rises in both
    directions; or `net_capacity`, for one that falls in a discharge.
    """
    if "net_capacity" in counters_ah:
        net_ah = counters_ah["net_capacity"]
        return {"charge_capacity_ah": net_ah, "discharge_capacity_ah": 0.0 - net_ah}
    if "capacity" in counters_ah:
        return dict.fromkeys(("charge_capacity_ah", "discharge_capacity_ah"), np.abs(counters_ah["capacity"]))
    names = ("charge_capacity", "discharge_capacity")
    return {f"{name}_ah": np.abs(counters_ah[name]) for name in names if name in counters_ah}


class Interval(Struct, gc=False):
    """The time between two rows, and what the current says of it."""

    before: Row
    row: Row
    direction: int
    """Of the logged current."""
    new_step: bool
    integral_ah: float
    """The size of the charge that the current passed."""
    expected_ah: float
    """The same, but with an estimate where the clock gives no interval."""
    most_ah: float


class Count(Struct, gc=False):
    """What passed in an interval."""

    direction: int
    """It differs from that of the logged current where the counter and the voltage both contradict that."""
    counted_as: int
    """CHARGE or DISCHARGE: what `passed_ah` is. In a rest it is the direction of the latest load."""
    passed_ah: float
    opposite_ah: float = 0.0
    by_counter: bool = True
    was_reset: bool = False
    integrated_ah: float = 0.0
    """The part of `passed_ah` that comes from the current although there is a counter."""
    uncertain_ah: float = 0.0


class Stall(Struct, frozen=True):
    """A run of rows under load in which the counter stands still."""

    start_s: float
    start_v: float
    rows: int = 0
    all_ah: float = 0.0
    owed_ah: float = 0.0
    """What the current passed in the rows in which the voltage agreed with it."""
    added_ah: float = 0.0
    """How much of that was counted."""


class Outlier(Struct, frozen=True):
    """A counter value that the next row may show to be a glitch."""

    before_ah: float
    integral_ah: float
    counted_ah: float
    refused: bool


class Counters(Struct):
    load: int = CHARGE
    """The direction of the latest load."""
    have_moved: tuple[bool, bool] = (False, False)
    tick_ah: float = 0.0
    """The size of its moves, for a counter that is too coarse to move in every row."""
    stall: Stall | None = None
    outlier: Outlier | None = None
    excess_ah: float = 0.0
    """Charge that was counted too early. It is taken off the next rows, so that a total never falls."""

    @property
    def needs_next_row(self) -> bool:
        return self.stall is not None or self.outlier is not None or self.excess_ah > 0

    def skip(self, direction: int) -> Count:
        """An interval in which samples are missing. A counter is never subtracted across it."""
        self.load, self.stall, self.outlier, self.excess_ah = direction or self.load, None, None, 0.0
        return Count(direction, self.load, 0.0, by_counter=False)

    def count(self, interval: Interval) -> Count:
        before, row, direction, new_step, integral_ah, expected_ah, most_ah = astuple(interval)
        if direction == REST or direction != self.load:
            self.stall, self.excess_ah = None, 0.0
        load = self.load = direction or self.load
        own, other = (CHARGED, DISCHARGED) if load == CHARGE else (DISCHARGED, CHARGED)
        outlier, self.outlier = None if new_step else self.outlier, None
        if direction == REST:
            integral_ah = expected_ah = 0.0
        gain_ah, was_reset = _gain(before[own], row[own], expected_ah, new_step, most_ah)
        if math.isnan(gain_ah):
            self.stall, self.excess_ah = None, 0.0
            return Count(direction, load, integral_ah, by_counter=False)
        opposite_ah = 0.0
        if row[other] != row[own] and row[other] != before[other]:
            is_net = row[other] == -row[own]
            opposite_ah = -gain_ah if is_net else _gain(before[other], row[other], -expected_ah, new_step, most_ah)[0]
            opposite_ah = opposite_ah if opposite_ah > 0 and _is_possible(opposite_ah, most_ah) else 0.0
        if direction == REST:
            gain_ah = gain_ah if gain_ah > 0 and _is_possible(gain_ah, most_ah) else 0.0
            return Count(REST, load, gain_ah, opposite_ah, was_reset=was_reset)

        fell = gain_ah < 0 or (was_reset and not new_step)
        if outlier is not None and (outlier.refused or fell):
            both_ah = row[own] - outlier.before_ah
            error_ah = abs(both_ah - outlier.integral_ah - integral_ah)
            if both_ah >= 0 and error_ah < abs(row[own] - before[own] - integral_ah) / 2:  # it was a glitch
                self.stall, passed_ah = None, self._less_excess(both_ah - outlier.counted_ah)
                return Count(direction, load, passed_ah, integrated_ah=-outlier.counted_ah * outlier.refused)
        against = load * (row[VOLTAGE] - before[VOLTAGE]) < -limit.RESPONSE_V and not row[MISSING]
        if gain_ah <= 0 and opposite_ah > integral_ah / limit.SURGE_RATIO and (against or gain_ah == -opposite_ah):
            self.stall = None  # the other counter has moved, and the voltage with it
            return Count(-load if against else direction, load, 0.0, opposite_ah)
        if gain_ah == 0 and (new_step or against or not was_reset):
            if fell:
                self.outlier = Outlier(before[own], integral_ah, 0.0, refused=True)
            return self._stand_still(interval, opposite_ah, was_reset)
        stalled_ah = self.stall.all_ah if self.stall else 0.0
        if fell or not _is_possible(gain_ah, most_ah + 2 * stalled_ah):
            self.stall, self.outlier = None, Outlier(before[own], integral_ah, integral_ah, refused=True)
            # A counter that is a little too fast again and again may be right, and the current badly sampled.
            disputed = not fell and outlier is not None and outlier.refused and gain_ah < limit.SURGE_RATIO * most_ah
            return Count(direction, load, integral_ah, 0.0, False, fell, integral_ah, gain_ah if disputed else 0.0)
        if gain_ah > limit.FAST_GAIN_RATIO * integral_ah and not new_step and self.stall is None:
            self.outlier = Outlier(before[own], integral_ah, gain_ah, refused=False)
        return self._move(interval, gain_ah, opposite_ah, was_reset)

    def _stand_still(self, interval: Interval, opposite_ah: float, was_reset: bool) -> Count:
        load, integral_ah = self.load, interval.integral_ah
        stall = self.stall or Stall(interval.before[TIME], interval.before[VOLTAGE])
        rows, all_ah, owed_ah = stall.rows + 1, stall.all_ah + integral_ah, stall.owed_ah
        lasted_s = interval.row[TIME] - stall.start_s
        is_stall = all_ah > limit.TICKS_OF_A_STALL * self.tick_ah
        if any(self.have_moved) and load * (interval.row[VOLTAGE] - stall.start_v) < -limit.RESPONSE_V:
            self.stall = Stall(stall.start_s, stall.start_v, rows, all_ah, owed_ah, stall.added_ah)
            return Count(
                REST if is_stall and lasted_s > limit.DENSE_S else load, load, 0.0, opposite_ah, was_reset=was_reset
            )
        owed_ah += integral_ah
        # One row is no evidence against a counter that works: the clock may be coarser than the counter.
        has_moved = self.have_moved[load != CHARGE]
        added_ah = (
            owed_ah
            if is_stall and ((rows > 1 and lasted_s > limit.SLOWEST_UPDATE_S) or not has_moved)
            else stall.added_ah
        )
        self.stall = Stall(stall.start_s, stall.start_v, rows, all_ah, owed_ah, added_ah)
        passed_ah = added_ah - stall.added_ah
        return Count(load, load, passed_ah, opposite_ah, has_moved and not passed_ah, was_reset, passed_ah)

    def _move(self, interval: Interval, gain_ah: float, opposite_ah: float, was_reset: bool) -> Count:
        load, stall, self.stall = self.load, self.stall, None
        self.have_moved = (True, self.have_moved[1]) if load == CHARGE else (self.have_moved[0], True)
        correction_ah = 0.0
        if stall is not None:
            is_tick = _is_one_tick(gain_ah) and stall.owed_ah < limit.TICKS_OF_A_STALL * gain_ah
            is_brief = stall.rows == 1 or interval.before[TIME] - stall.start_s <= limit.SLOWEST_UPDATE_S
            caught_up = is_brief or is_tick or gain_ah - interval.integral_ah > stall.owed_ah / 2
            correction_ah = (0.0 if caught_up else stall.owed_ah) - stall.added_ah
            if is_tick and stall.rows > 1 and stall.owed_ah > limit.LEAST_TICK_SHARE * gain_ah:
                self.tick_ah = gain_ah
        passed_ah = self._less_excess(gain_ah + correction_ah)
        return Count(load, load, passed_ah, opposite_ah, True, was_reset, correction_ah)

    def _less_excess(self, passed_ah: float) -> float:
        passed_ah -= self.excess_ah
        self.excess_ah = max(-passed_ah, 0.0)
        return max(passed_ah, 0.0)


def _gain(before_ah: float, now_ah: float, expected_ah: float, new_step: bool, most_ah: float) -> tuple[float, bool]:
    """What a counter gained, and whether it was reset first. The reading that is closer to the current wins."""
    change_ah, error_ah = now_ah - before_ah, abs(now_ah - expected_ah)
    if new_step:
        may_be_reset = (
            0 <= now_ah < abs(before_ah) or 0 <= now_ah < change_ah or error_ah < expected_ah / limit.SURGE_RATIO
        )
    else:
        may_be_reset = 0 <= now_ah < abs(change_ah) and not 0 <= change_ah <= most_ah
    return (now_ah, True) if may_be_reset and error_ah < abs(change_ah - expected_ah) else (change_ah, False)


def _is_possible(gain_ah: float, most_ah: float) -> bool:
    return gain_ah <= most_ah or _is_one_tick(gain_ah)


def _is_one_tick(gain_ah: float) -> bool:
    """Whether it is one unit in a counter's last decimal place."""
    exponent = math.log10(gain_ah)
    return gain_ah < limit.COARSEST_TICK_AH and abs(exponent - round(exponent)) < limit.TICK_EXACTNESS
