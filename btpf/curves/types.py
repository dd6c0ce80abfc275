"""The curves that a definition can be made on. A new one is a reader and a row of CURVE_TYPES."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Final

import numpy as np
from msgspec import Struct

from btpf.cell import Curve, CurveKind
from btpf.curves.drt import distribution
from btpf.curves.interpolation import interpolate
from btpf.curves.screening import new_highs
from btpf.packing import Floats

SAME_FREQUENCY_DECADES: Final = 0.005  # instruments round a frequency that they are asked for
DRT_MISSING_DECADES: Final = 0.35


@dataclass(frozen=True)
class Axis:
    name: str
    unit: str
    logarithmic: bool = False

    @property
    def label(self) -> str:
        return f"{self.name} / {self.unit}"


VOLTAGE: Final = Axis("Voltage", "V")
CAPACITY: Final = Axis("Capacity", "Ah")
REST_TIME: Final = Axis("Rest time", "s")
FREQUENCY: Final = Axis("Frequency", "Hz", logarithmic=True)
TIME_CONSTANT: Final = Axis("Time constant", "s", logarithmic=True)


class Sampling(Struct, frozen=True, dict=True):
    """A type of curve on a grid."""

    curve: str
    grid: tuple[float, ...]
    smoothing: float = 0.0
    """For a derivative, half the span that it is taken over; for the DRT, the weight of its penalty."""

    def __post_init__(self) -> None:
        if self.curve not in CURVE_TYPES:
            raise ValueError(f"unknown curve {self.curve!r}")
        if len(self.grid) < 2 or not (np.diff(self.grid) > 0).all():
            raise ValueError("a grid needs at least two points, in rising order")

    @property
    def type(self) -> "CurveType":
        return CURVE_TYPES[self.curve]

    @cached_property
    def points(self) -> Floats:
        return np.array(self.grid)

    def read(self, curve: Curve) -> Floats:
        """A screened curve at each point of the grid, with NaN where it was not measured."""
        return self.type.read(curve, self.points, self.smoothing)


@dataclass(frozen=True)
class CurveType:
    title: str
    kind: CurveKind
    x: Axis
    y: Axis
    read: Callable[[Curve, Floats, float], Floats]
    smoothings: tuple[float, ...] = (0.0,)
    """What the selector may choose from, the usual one first. On a capacity axis, as a share of the grid's span."""


def _capacity(curve: Curve, voltage_v: Floats, _smoothing: float) -> Floats:
    return interpolate(curve.x, curve.y, voltage_v, widest_gap=0.3, reach=0.002)


def _voltage(curve: Curve, capacity_ah: Floats, _smoothing: float) -> Floats:
    order = 1 if curve.kind == "charge" else -1
    passed_ah, voltage_v = curve.y[::order], curve.x[::order]
    rising = new_highs(passed_ah)
    if len(rising) < 2:
        return np.full_like(capacity_ah, np.nan)
    total_ah = float(passed_ah[rising[-1]])
    return interpolate(passed_ah[rising], voltage_v[rising], capacity_ah, widest_gap=0.35 * total_ah, reach=1e-9)


def _slope_of(read: Callable[[Curve, Floats, float], Floats]) -> Callable[[Curve, Floats, float], Floats]:
    def slope(curve: Curve, at: Floats, half_span: float) -> Floats:
        ends = read(curve, np.concatenate((at - half_span, at + half_span)), 0.0)
        return (ends[len(at) :] - ends[: len(at)]) / (2 * half_span)

    return slope


def _rest_voltage(curve: Curve, time_s: Floats, _smoothing: float) -> Floats:
    return interpolate(curve.x, curve.y, time_s, widest_gap=300 + time_s / 2, reach=1 + time_s / 200)


def _over_frequency(curve: Curve, values: Floats, frequency_hz: Floats) -> Floats:
    same = SAME_FREQUENCY_DECADES
    return interpolate(np.log10(curve.x), values, np.log10(frequency_hz), widest_gap=0.55, reach=same, snap=same)


def _real(curve: Curve, frequency_hz: Floats, _smoothing: float) -> Floats:
    return _over_frequency(curve, curve.y, frequency_hz)


def _imaginary(curve: Curve, frequency_hz: Floats, _smoothing: float) -> Floats:
    assert curve.y_imag is not None
    return _over_frequency(curve, curve.y_imag, frequency_hz)


def _drt(curve: Curve, tau_s: Floats, smoothing: float) -> Floats:
    """From the frequencies that the grid's time constants span, all of which must have been measured."""
    assert curve.y_imag is not None
    lowest, highest = -np.log10(2 * np.pi * tau_s[[-1, 0]])
    decades = np.log10(curve.x)
    used = (decades > lowest - SAME_FREQUENCY_DECADES) & (decades < highest + SAME_FREQUENCY_DECADES)
    if np.diff(np.concatenate(([lowest], decades[used], [highest]))).max() > DRT_MISSING_DECADES or not used.any():
        return np.full_like(tau_s, np.nan)
    return distribution(curve.x[used], curve.y[used], curve.y_imag[used], tau_s, smoothing)


def _capacity_curves(prefix: str, kind: CurveKind) -> dict[str, CurveType]:
    return {
        f"{prefix}qv": CurveType(f"{kind} Q(V)", kind, VOLTAGE, CAPACITY, _capacity),
        f"{prefix}dqdv": CurveType(
            f"{kind} dQ/dV", kind, VOLTAGE, Axis("dQ/dV", "Ah/V"), _slope_of(_capacity), (0.015, 0.03, 0.06)
        ),
        f"{prefix}dvdq": CurveType(
            f"{kind} dV/dQ", kind, CAPACITY, Axis("dV/dQ", "V/Ah"), _slope_of(_voltage), (0.02, 0.04, 0.08)
        ),
    }


CURVE_TYPES: Final[dict[str, CurveType]] = {
    **_capacity_curves("", "discharge"),
    **_capacity_curves("charge-", "charge"),
    "eis-real": CurveType("Re Z", "eis", FREQUENCY, Axis("Re Z", "Ω"), _real),
    "eis-imaginary": CurveType("Im Z", "eis", FREQUENCY, Axis("Im Z", "Ω"), _imaginary),
    "drt": CurveType("DRT", "eis", TIME_CONSTANT, Axis("γ", "Ω"), _drt, (1e-2, 1e-4, 1e-3, 1e-1, 1.0)),
    "charge-relaxation": CurveType("rest after charge", "charge_rest", REST_TIME, VOLTAGE, _rest_voltage),
    "discharge-relaxation": CurveType("rest after discharge", "discharge_rest", REST_TIME, VOLTAGE, _rest_voltage),
}
