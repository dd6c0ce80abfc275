"""Checks each finished step against what a cell and a cycler must do, whatever the segmenter took it for.

It looks only at the step's sums and its first and last rows, so it costs nothing for each row.
"""

import math
from collections.abc import Iterator
from typing import Final

from msgspec import Struct

from btpf.audit.findings import CONTRADICTED, ROUNDING_A
from btpf.segmentation.evidence import CURRENT_RISES, IDLE_S, PAUSED_S, Evidence
from btpf.segmentation.step import Step
from btpf.segmentation.table import REST

_ENOUGH_ROWS: Final = 10  # fewer show too little to contradict anything
_LOST_SHARE: Final = 0.01  # of the cell's largest step: the accuracy that a capacity is held to
_OFFSET_SHARE: Final = 0.05  # the same where no counter tells a load from the sensor's offset, which adds up too
_LARGE_SHARE: Final = 0.2  # of the same: so much charge must move any cell's voltage
_COUNTER_SHARE: Final = 0.05  # a current that is rounded to two digits is wrong by less
_CHANGING_COUNTER_SHARE: Final = 0.25  # a sparse log of a CV hold is integrated better than this
_MOST_STAGES: Final = 3  # a current that rises more often is pulsed
_STEADY_SHARE: Final = 0.9  # of the peak current
_WRONG_WAY_V: Final = 0.1  # more than a cell recovers under load
_LEAST_MOVE_V: Final = 0.002
_CLEAR_JUMP_V: Final = 0.01
_AT_ONCE_S: Final = 2.0
_SURGE: Final = 10.0  # times the largest current before: the voltage cannot ignore that
_CLOCK_SHARE: Final = 0.1
_CLOCK_SLACK_S: Final = 120.0  # a clock may show whole minutes
_LOWEST_CELL_V: Final = -1.0  # the leads are swapped
_LEAST_CELL_V: Final = 0.005  # volts were read as millivolts


class StepAudit(Struct):
    largest_ah: float = 0.0
    """The most charge that one load has moved. It is the scale of the cell."""
    peak_a: float = 0.0
    clock_differed: bool = False
    """In the latest long step. Once is a pause or a clock that was set, and twice in a row is a fault."""
    jump_at_rest_v: float = 0.0
    """How far the voltage moved in the last row of the latest step, if that was an otherwise steady rest."""

    def check(self, step: Step, tick_ah: float) -> Evidence:
        """The doubts that the step raises, as evidence. `tick_ah` is the resolution of a coarse counter."""
        found: dict[str, float] = {}
        own = self._of_rest(step, tick_ah) if step.direction == REST else self._of_load(step, tick_ah)
        for kind, contradicts in (*own, *self._of_clock(step)):
            found |= {kind: 1.0, CONTRADICTED: 1.0} if contradicts else {kind: 1.0}
        if step.direction != REST:
            self.largest_ah, self.peak_a = max(self.largest_ah, step.passed_ah), max(self.peak_a, step.peak_a)
        moved_v = abs(step.end_v - step.opening.voltage_v)
        is_jump = step.direction == REST and step.rows > 3 and step.last_move_v > _STEADY_SHARE * moved_v
        self.jump_at_rest_v = step.last_move_v if is_jump else 0.0
        return found

    def _of_rest(self, step: Step, tick_ah: float) -> Iterator[tuple[str, bool]]:
        share = _LOST_SHARE if step.has_counter else _OFFSET_SHARE
        if max(step.passed_ah, step.opposite_ah) - tick_ah > share * self.largest_ah > 0:
            yield "charge_in_rest", False

    def _of_load(self, step: Step, tick_ah: float) -> Iterator[tuple[str, bool]]:
        first_v, has_rows = step.opening.voltage_v, step.rows >= _ENOUGH_ROWS
        is_large = has_rows and step.passed_ah > _LARGE_SHARE * self.largest_ah
        is_steady = step.end_a > _STEADY_SHARE * step.peak_a and CURRENT_RISES not in step.evidence
        start_v = first_v if step.opening.resumed else step.origin_v
        moves_v = [step.direction * (step.end_v - it) for it in (first_v, start_v)]
        if has_rows and step.end_s == step.opening.test_time_s:
            yield "time_stands", not step.is_counted
        if is_large and is_steady and moves_v[0] < -_WRONG_WAY_V:
            yield "wrong_way", True
        is_flat = step.end_v == first_v == step.farthest_v  # as in a CV hold, which at least moves it at its start
        is_frozen = (
            is_large
            and is_flat
            and (
                is_steady
                or (step.origin_s < step.opening.test_time_s and start_v == first_v and not step.opening.resumed)
            )
        )
        if is_frozen or (step.peak_a > _SURGE * self.peak_a > 0 and is_large and max(moves_v) < _LEAST_MOVE_V):
            yield "no_response", True
        if is_large and (
            max(step.end_v, first_v) < _LOWEST_CELL_V or max(abs(step.end_v), abs(start_v)) < _LEAST_CELL_V
        ):
            yield "no_cell_voltage", False
        if is_large and step.has_counter and IDLE_S not in step.evidence and _counter_differs(step, is_steady, tick_ah):
            yield "counter_differs", False
        response = step.response if step.response and step.response.time_s < _AT_ONCE_S else None
        if response and self.jump_at_rest_v > max(
            _SURGE / 2 * response.resistance_ohm * response.current_a, _CLEAR_JUMP_V
        ):
            yield "moves_at_rest", False

    def _of_clock(self, step: Step) -> Iterator[tuple[str, bool]]:
        tested_s, wall_s = step.end_s - step.opening.test_time_s, step.end_time_s - step.first_time_s
        if math.isnan(wall_s) or PAUSED_S in step.evidence or max(tested_s, wall_s) * _CLOCK_SHARE < _CLOCK_SLACK_S:
            return
        differs = abs(wall_s - tested_s) > _CLOCK_SHARE * max(wall_s, tested_s)
        if differs and self.clock_differed:
            yield "clock_differs", step.direction != REST and not step.is_counted
        self.clock_differed = differs


def _counter_differs(step: Step, is_steady: bool, tick_ah: float) -> bool:
    if step.counter_moves and not step.is_counted:
        return True
    if step.evidence.get(CURRENT_RISES, 0.0) > _MOST_STAGES:  # the samples of a pulsed load say little of its mean
        return False
    share = _COUNTER_SHARE if is_steady else _CHANGING_COUNTER_SHARE
    slack_ah = share * step.passed_ah + step.last_ah + tick_ah + ROUNDING_A * step.load_s / 3600
    return abs(step.passed_ah - step.opposite_ah - step.direction * step.integral_ah) > slack_ah
