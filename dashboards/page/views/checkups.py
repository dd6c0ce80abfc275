"""A cell's check-ups: their table, their slow curves, the degradation modes, and capacity against rate."""

from typing import Final

import numpy as np
from msgspec import Struct

from btpf.checkups.alike import same_rate
from btpf.checkups.modes import Fit, ModesRow, modes_of
from btpf.checkups.pulses import is_test
from btpf.checkups.tables import RateRow, smoothed
from btpf.packing import Floats
from btpf.results import Checkup, Pulse, SlowCurve
from connectors.store import studies
from dashboards.page.snapshot import Snapshot

_MOST_CURVES: Final = 12
_MOST_FITS: Final = 40
_MOST_PULSES: Final = 5000
_LEAST_RATES: Final = 3


class DrawnCurve(Struct, frozen=True):
    checkup: int
    direction: str
    capacity_ah: Floats
    voltage_v: Floats
    dv_dq: Floats


class DrawnFit(Struct, frozen=True):
    modes: ModesRow
    capacity_ah: Floats
    measured_v: Floats
    fitted_v: Floats
    positive_v: Floats
    negative_v: Floats


class PulsePoint(Struct, frozen=True):
    checkup: int
    soc: float
    current_a: float
    resistance_ohm: float
    time_s: float | None
    """How long after its start that was read."""


class CheckupsView(Struct, frozen=True):
    checkups: list[Checkup]
    pulses: list[PulsePoint]
    """The discharge pulses that have a SoC and a resistance."""
    curves: list[DrawnCurve]
    fits: list[DrawnFit] | None
    """None if the cell's electrodes are not known."""
    rates: list[RateRow]
    """Empty unless the cell has run a rate test."""
    ageing_c_rate: float | None
    """That of the latest ageing cycle."""


def checkups_view(snapshot: Snapshot, cell_id: str) -> CheckupsView:
    connection, status = snapshot.connection, snapshot.status(cell_id)
    checkups = studies.checkups_of(connection, cell_id)
    electrodes = studies.electrodes_for(connection, status.chemistry if status else "") if checkups else None

    def gather() -> CheckupsView:
        curves = _alike(studies.slow_curves_of(connection, cell_id))
        rates = studies.rates_of_cell(connection, cell_id, status.nominal_capacity_ah if status else None)
        fits = None
        if electrodes is not None:
            fits = [_drawn(row, fit) for row, fit in modes_of(_spread(curves, _MOST_FITS), electrodes)]
        drawn = [DrawnCurve(one.checkup, one.direction, *smoothed(one)) for one in _spread(curves, _MOST_CURVES)]
        rate_test = rates if len(rates) >= _LEAST_RATES and _is_ladder(rates) else []
        return CheckupsView(
            checkups,
            _points(studies.pulses_of_checkups(connection, cell_id, _MOST_PULSES)),
            drawn,
            fits,
            rate_test,
            studies.ageing_c_rate(connection, cell_id),
        )

    return snapshot.caches.answers.get(("checkups", cell_id), (snapshot.version(cell_id), checkups, electrodes), gather)


def _alike(curves: list[SlowCurve]) -> list[SlowCurve]:
    """Those of the commonest direction and rate, so that they differ only in age. Of equals, the discharges."""

    def likes(curve: SlowCurve) -> list[SlowCurve]:
        return [one for one in curves if one.direction == curve.direction and same_rate(one.current_a, curve.current_a)]

    return max(map(likes, reversed(curves[-8:])), key=len, default=[])


def _spread(curves: list[SlowCurve], most: int) -> list[SlowCurve]:
    return [curves[at] for at in np.linspace(0, len(curves) - 1, min(most, len(curves))).round().astype(int)]


def _drawn(row: ModesRow, fit: Fit) -> DrawnFit:
    lines = fit.capacity_ah, fit.measured_v, fit.fitted_v, fit.positive_v, fit.negative_v
    return DrawnFit(row, *(line.astype(np.float32) for line in lines))


def _is_ladder(rates: list[RateRow]) -> bool:
    """Whether the rates were run close together, so that the cell hardly aged between them."""
    firsts = [rate.first_cycle for rate in rates]
    return max(firsts) - min(firsts) <= 12 * len(rates)


def _points(pulses: list[Pulse]) -> list[PulsePoint]:
    return [
        PulsePoint(one.checkup, one.soc, -one.current_a, one.resistance_ohm, one.resistance_time_s)
        for one in pulses
        if one.checkup and one.soc is not None and one.resistance_ohm and one.current_a < 0 and is_test(one)
    ]
