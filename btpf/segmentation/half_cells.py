"""Tells an anode half cell from the data. Against lithium or sodium, an anode is filled near zero volts."""

from btpf.segmentation import thresholds as limit
from btpf.segmentation.open_cycle import OpenCycle
from btpf.segmentation.step import Step
from btpf.segmentation.table import DISCHARGE


def looks_like_lithiation(step: Step, cycle: OpenCycle | None) -> bool:
    """A full cell that is drained to zero gives its charge at a far higher mean voltage."""
    if step.direction != DISCHARGE or step.end_v > limit.LITHIATED_END_V:
        return False
    charge, earlier = (cycle.charge, cycle.discharge) if cycle else (None, None)
    passed_ah = step.passed_ah + (earlier.capacity_ah if earlier else 0.0)
    passed_wh = step.passed_wh + (earlier.energy_wh if earlier else 0.0)
    highest_mean_v = limit.LITHIATED_MEAN_V
    if charge is not None and charge.net_ah > limit.PULSE_SHARE * passed_ah:
        highest_mean_v = min(highest_mean_v, limit.LITHIATED_SHARE_OF_TOP * charge.limit_v)
    return passed_ah > 0 and passed_wh < highest_mean_v * passed_ah
