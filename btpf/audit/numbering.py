"""Checks a cycle against the cycler's own count."""

from typing import Final

from btpf.segmentation.completeness import Completeness, UsualCycle
from btpf.segmentation.evidence import Evidence
from btpf.segmentation.open_cycle import OpenCycle

_JUMP_SHARE: Final = 0.2  # of the capacity: more than a cell recovers or loses between two runs
_SAME_CURRENT_SHARE: Final = 0.2
_MOST_SKIPPED: Final = 2  # a cycler may give a rest, or a half cycle, a number of its own


def doubts_of_numbering(
    cycle: OpenCycle, last_number: int | None, usual: UsualCycle, verdict: Completeness
) -> Evidence:
    """`last_number` is the cycler's, for the cycle before."""
    number, discharge = cycle.cycler_cycle, cycle.discharge
    if number is None or last_number is None:
        return {}
    if number - last_number - 1 > _MOST_SKIPPED:
        return {"cycles_skipped": 1.0}
    if number < last_number and discharge and verdict.measures_capacity and usual.full_ah and usual.current_a:
        is_same_rate = abs((discharge.current_a or 0.0) / usual.current_a - 1) < _SAME_CURRENT_SHARE
        if is_same_rate and abs(discharge.net_ah / usual.full_ah - 1) > _JUMP_SHARE:
            return {"other_test": 1.0}
    return {}
