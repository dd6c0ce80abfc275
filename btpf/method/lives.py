"""The life that a cell's measured capacities show."""

from collections.abc import Iterable, Sequence
from typing import Final

import numpy as np
from numpy.typing import NDArray

from btpf.cell import Capacity, Moment
from btpf.method.fade import RUN_OF_CYCLES, SPARSE_CYCLES, SUDDEN_SHARE, Fade
from btpf.packing import Floats

NEARLY_THERE: Final = 0.015
"""A test that stops within this share of its age before the threshold has measured the life well enough."""


def life_from(aged: Sequence[tuple[float, Capacity]], threshold_ah: float, *, test_is_over: bool) -> float | None:
    """From (age, capacity) in order. None if the cell has not reached its end, or was never above the threshold."""
    fade, ended_at = Fade(), None
    for count, (age, capacity) in enumerate(aged, start=1):
        fade.add(age, capacity)
        if ended_at is None:
            ended_at = fade.ended_at(threshold_ah, test_is_over=test_is_over and count == len(aged))
        elif fade.has_recovered(threshold_ah):
            ended_at = None
    if ended_at is None and aged and test_is_over:
        ended_at = end_of_stopped_test(fade, threshold_ah)
    return ended_at if ended_at is not None and ended_at > aged[0][0] else None


def end_of_stopped_test(fade: Fade, threshold_ah: float) -> float | None:
    """Many tests stop at the threshold, a cycle or two before or after it."""
    if (ended_at := fade.ended_at(threshold_ah, test_is_over=True)) is not None:
        return ended_at
    trend = fade.trend(threshold_ah)
    if trend is None or trend.short_crossing > (1 + NEARLY_THERE) * trend.age:
        return None
    is_gradual = all(abs(ah / threshold_ah - 1) < SUDDEN_SHARE for _, ah in fade.recent[-1 if fade.sparse else -2 :])
    return trend.short_crossing if is_gradual else None


def end_of_fade(
    ages: Floats,
    numbers: Floats,
    sohs: Floats,
    is_check: NDArray[np.bool_],
    end_of_life: float,
    test_is_over: bool,
    of_checkups: bool = False,
) -> float | None:
    """`life_from` for a whole test in columns, with `numbers` those of the cycles. It looks only where it must."""

    def life_in(part: slice, is_over: bool) -> float | None:
        checkup = 1 if of_checkups else None
        rows = zip(*(column[part].tolist() for column in (ages, numbers, sohs, is_check)), strict=True)
        aged = [
            (age, Capacity(Moment(int(at), 0.0, rpt=0 if check else None, checkup=checkup), soh))
            for age, at, soh, check in rows
        ]
        return life_from(aged, end_of_life, test_is_over=is_over)

    if not len(sohs) or (alive := last_well_above(sohs, end_of_life) or 0) == len(sohs) - 1:
        return None
    start, spent = max(0, alive - RUN_OF_CYCLES), _ends_of_runs(sohs < end_of_life)
    is_dense = not is_check[start:].any() and np.diff(numbers[start:]).max(initial=0) < SPARSE_CYCLES
    if not (spent > alive).any():
        return life_in(slice(0 if test_is_over else start, None), test_is_over)
    if not is_dense:  # check-ups end a life, and take that back, in shorter runs
        return life_in(slice(start, None), test_is_over)
    under = int(spent[spent > alive][0])
    return life_in(slice(max(0, under - RUN_OF_CYCLES), under + 1), False)


def last_well_above(sohs: Floats, end_of_life: float) -> int | None:
    """Where the last run of capacities that are well above the limit ends. Nothing before it bears on the life."""
    if not len(sohs):
        return None
    ends = _ends_of_runs(sohs > (1 + SUDDEN_SHARE) * end_of_life)
    return int(ends[-1]) if len(ends) else None


def _ends_of_runs(holds: NDArray[np.bool_]) -> NDArray[np.intp]:
    return np.flatnonzero(np.convolve(holds.astype(int), np.ones(RUN_OF_CYCLES, int)) == RUN_OF_CYCLES)


def measured_life(
    capacities: Iterable[tuple[int, float, int | None]], threshold_ah: float, test_is_over: bool = False
) -> float | None:
    """The life in cycles, from (cycle, capacity, RPT or None) in order. None for a cell that has not reached it."""
    aged = [(float(cycle), Capacity(Moment(cycle, 0.0, rpt=rpt), ah)) for cycle, ah, rpt in capacities]
    return life_from(aged, threshold_ah, test_is_over=test_is_over)
