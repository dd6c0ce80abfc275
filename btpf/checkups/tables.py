"""Tables that are worked out from results: capacity against rate, and the derivatives of slow curves."""

from collections.abc import Iterable, Iterator
from itertools import takewhile
from statistics import median
from typing import Final

import numpy as np
from msgspec import Struct

from btpf.checkups.alike import same_rate
from btpf.packing import Floats
from btpf.results import Checkup, Cycle, SlowCurve
from btpf.segmentation.figures import tidy

_MOST_CYCLES_OF_A_RATE: Final = 5
_POINTS: Final = 301
_SMOOTHED_POINTS: Final = 11  # 3 % of the capacity


class RateRow(Struct, frozen=True):
    """What a cell gives at one rate: the median of its first cycles there, up to five in a row."""

    cell_id: str
    c_rate: float
    capacity_ah: float
    share: float
    """Of the capacity at the slowest rate."""
    current_a: float
    energy_wh: float | None
    specific_capacity_mah_g: float | None
    first_cycle: int
    cycles: int
    recovery: float | None
    """The capacity when the test next returned to this rate, over `capacity_ah`."""


class CheckupRateRow(Struct, frozen=True):
    cell_id: str
    checkup: int
    c_rate: float | None
    capacity_ah: float
    energy_wh: float | None
    share: float
    """Of the check-up's capacity at its slowest rate."""
    current_a: float
    day: float | None
    cycles_before: int | None


class DifferentialRow(Struct, frozen=True):
    """One point of a slow curve. Both derivatives are positive in a charge and negative in a discharge."""

    cell_id: str
    checkup: int
    direction: str
    capacity_ah: float
    voltage_v: float
    dq_dv_ah_per_v: float | None
    """Blank where the voltage does not move."""
    dv_dq_v_per_ah: float


def rates_of(cycles: Iterable[Cycle], nominal_ah: float | None) -> list[RateRow]:
    """For one cell's cycles in order, the slowest rate first. A discharge of pulses is no rate."""
    measured = [(current_a, cycle) for cycle in cycles if (current_a := _current_a(cycle))]
    firsts: list[int] = []
    for at, (current_a, _) in enumerate(measured):
        if not any(same_rate(current_a, measured[first][0]) for first in firsts):
            firsts.append(at)
    rows: list[RateRow] = []
    for first in sorted(firsts, key=lambda at: measured[at][0]):
        run = _run_from(measured, first)
        again = (at for at in range(first + len(run), len(measured)) if same_rate(measured[at][0], run[0][0]))
        later = _run_from(measured, back) if (back := next(again, None)) else []
        own = [cycle for _, cycle in run[:_MOST_CYCLES_OF_A_RATE]]
        current_a = median(current_a for current_a, _ in run[:_MOST_CYCLES_OF_A_RATE])
        capacity_ah = _median(cycle.capacity_ah for cycle in own) or 0.0
        slowest_ah = rows[0].capacity_ah if rows else capacity_ah
        later_ah = _median(cycle.capacity_ah for _, cycle in later[:_MOST_CYCLES_OF_A_RATE])
        rows.append(
            RateRow(
                own[0].cell_id,
                round(current_a / (nominal_ah or slowest_ah), 6),
                capacity_ah,
                round(capacity_ah / slowest_ah, 6),
                tidy(current_a),
                _median(one.charge_energy_wh if _is_anode(one) else one.discharge_energy_wh for one in own),
                _median(cycle.specific_capacity_mah_g for cycle in own),
                own[0].cycle,
                len(own),
                later_ah and round(later_ah / capacity_ah, 6),
            )
        )
    return rows


def _run_from(measured: list[tuple[float, Cycle]], first: int) -> list[tuple[float, Cycle]]:
    return list(takewhile(lambda one: same_rate(one[0], measured[first][0]), measured[first:]))


def _median(values: Iterable[float | None]) -> float | None:
    return tidy(median(known)) if (known := [value for value in values if value]) else None


def _is_anode(cycle: Cycle) -> bool:
    capacity_ah = cycle.capacity_ah or 0.0
    return abs((cycle.charge_capacity_ah or 0.0) - capacity_ah) < abs(
        (cycle.discharge_capacity_ah or 0.0) - capacity_ah
    )


def _current_a(cycle: Cycle) -> float | None:
    """The mean current with which the cycle measured a capacity."""
    if not cycle.capacity_ah or "comes from pulses" in cycle.note:
        return None
    time_s = cycle.charge_time_s if _is_anode(cycle) else cycle.discharge_time_s
    return cycle.capacity_ah * 3600 / time_s if time_s else None


def rates_of_checkup(checkup: Checkup) -> Iterator[CheckupRateRow]:
    for rate in checkup.rates:
        yield CheckupRateRow(
            checkup.cell_id,
            checkup.checkup,
            rate.c_rate,
            rate.capacity_ah,
            rate.energy_wh,
            round(rate.capacity_ah / checkup.rates[0].capacity_ah, 6),
            rate.current_a,
            checkup.day,
            checkup.cycles_before,
        )


def smoothed(curve: SlowCurve) -> tuple[Floats, Floats, Floats]:
    """The charge in even steps, the voltage there, and its slope by a Savitzky-Golay filter."""
    from scipy.signal import savgol_filter  # slow to import

    capacity_ah = np.linspace(curve.capacity_ah[0], curve.capacity_ah[-1], _POINTS)
    voltage_v = np.interp(capacity_ah, curve.capacity_ah, curve.voltage_v)
    step_ah = float(capacity_ah[1] - capacity_ah[0]) or 1.0
    return capacity_ah, voltage_v, savgol_filter(voltage_v, _SMOOTHED_POINTS, 2, deriv=1, delta=step_ah)


def differentials_of(curve: SlowCurve) -> Iterator[DifferentialRow]:
    sign = 1 if curve.direction == "charge" else -1
    for capacity_ah, voltage_v, slope in zip(*(column.tolist() for column in smoothed(curve)), strict=True):
        dq_dv = float(f"{1 / slope:.6g}") if sign * slope > 0 else None
        point = float(f"{capacity_ah:.7g}"), round(voltage_v, 6), dq_dv, float(f"{slope:.6g}")
        yield DifferentialRow(curve.cell_id, curve.checkup, curve.direction, *point)
