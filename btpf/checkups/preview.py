"""Reports a check-up whose last load has reached its limit, although no later sample has shown that load's end.

A preview gives rows of the tables alone, and never a SoH or an alert. It is taken back if the load goes on, so what
stands depends on the samples so far, and not on their batches.
"""

from collections.abc import Sequence
from typing import Final

from btpf.checkups.ageing import SLOWER
from btpf.checkups.capacity import is_a_setting
from btpf.checkups.finder import CheckupFinder, Found
from btpf.checkups.judging import Surroundings
from btpf.checkups.legs import SLOW_S
from btpf.checkups.loads import Load
from btpf.checkups.pulses import SHORT_S
from btpf.packing import clone
from btpf.results import Checkup, Pulse, SlowCurve
from btpf.segmentation.step import Step
from btpf.segmentation.table import DISCHARGE, REST

_AT_LIMIT_V: Final = 0.003
_LEAST_SPAN: Final = 0.1  # of the voltage


def is_at_limit(step: Step, voltage_v: float, source: str, finder: CheckupFinder) -> bool:
    """Whether the open step looks like the finished last load of a pulse train, or of a slow curve in its own file."""
    if step.direction == REST or abs(voltage_v - step.opening.voltage_v) < _LEAST_SPAN * abs(voltage_v):
        return False
    usual, lasted_s = finder.series.usual, step.end_s - step.opening.test_time_s
    is_slow = False
    if usual is not None and usual.cutoff_v is not None:
        is_own_file = source != finder.settled_source
        is_slow = (
            lasted_s >= SLOW_S and is_own_file and all(SLOWER * kind.duration_s < lasted_s for kind in finder.kinds)
        )
        is_there = step.direction == usual.direction and step.direction * (usual.cutoff_v - voltage_v) <= _AT_LIMIT_V
    else:
        is_there = step.direction == DISCHARGE and is_a_setting(voltage_v)
    ends_train = lasted_s > SHORT_S and any(pulse.checkup and pulse.soc is None for pulse in finder.keeper.pulses)
    return is_there and (ends_train or is_slow)


def preview(finder: CheckupFinder, loads: Sequence[Load], around: Surroundings) -> list[Found]:
    """The rows as they would be if the open load ended now. With no loads, as they are without it."""
    ahead = clone(finder)
    found = [one for load in loads for one in ahead.take_load(load, False, around)] or ahead.report_again(around)
    reported = finder.series.reported
    reported.checkups, reported.curves = ahead.series.reported.checkups, ahead.series.reported.curves
    finder.is_previewed = bool(loads)
    return [one for one in found if isinstance(one, Checkup | SlowCurve | Pulse)]
