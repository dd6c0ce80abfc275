"""Whether a whole step was a rest or a load. A threshold on each row takes some noise for a load, and the reverse."""

import math

from btpf.segmentation import thresholds as limit
from btpf.segmentation.completeness import UsualCycle
from btpf.segmentation.intervals import Opening
from btpf.segmentation.step import Step
from btpf.segmentation.table import CHARGE, DISCHARGE, REST


def true_direction(step: Step, following: Opening | None, peak_a: float, usual: UsualCycle, tick_ah: float) -> int:
    """`peak_a` is that of the loads so far, and `tick_ah` the resolution of a coarse counter."""
    next_a = abs(following.current_a) if following is not None and following.direction != REST else 0.0
    if step.direction != REST:
        return REST if _is_noise(step, peak_a, next_a, usual) else step.direction
    # The samples of a pulsed load may all fall between its pulses. The counters still show it.
    duration_s, net_ah = step.end_s - step.origin_s, step.opposite_ah - step.passed_ah
    noise_ah = limit.NOISE_SHARE_OF_PEAK * peak_a * duration_s / 3600
    if step.has_counter and abs(net_ah) > noise_ah > 0 and abs(net_ah) > limit.LEAST_TICKS * tick_ah:
        return CHARGE if net_ah > 0 else DISCHARGE
    direction = CHARGE if step.integral_ah > 0 else DISCHARGE
    moved_v = direction * (step.end_v - step.opening.voltage_v)
    runs_on = following is not None and following.direction == direction and moved_v > limit.LOAD_MOVE_V
    if runs_on and abs(step.end_a - next_a) < limit.STEADY_SHARE * next_a:
        return direction
    crossed_window = moved_v > abs(usual.top_v - usual.cutoff_v) / 2
    is_large = abs(step.integral_ah) > limit.SLOW_CYCLE_SHARE * (usual.full_ah or math.inf)
    return direction if crossed_window and is_large else REST


def _is_noise(step: Step, peak_a: float, next_a: float, usual: UsualCycle) -> bool:
    if peak_a:
        is_small = step.peak_a < limit.NOISE_SHARE_OF_PEAK * peak_a and step.rows < limit.STEADY_ROWS
        return is_small and step.passed_ah < limit.PULSE_SHARE * (usual.full_ah or math.inf)
    if step.direction * (step.end_v - step.origin_v) >= limit.LOAD_MOVE_V:
        return False
    is_steady = abs(step.integral_ah) * 3600 > limit.STEADY_MEAN_SHARE * step.peak_a * (step.end_s - step.origin_s)
    return not (is_steady and step.rows >= limit.STEADY_ROWS) or step.peak_a < limit.NOISE_SHARE_OF_PEAK * next_a
