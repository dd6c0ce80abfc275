"""Degradation modes: how much lithium, and how much of each electrode's material, a cell has lost.

A slow curve is fitted with V(q) = U_pos(p0 + q / C_pos) - U_neg(n0 + q / C_neg), where q is the charge above the empty
cell, and with a constant overvoltage. The losses of material are those of C_pos and C_neg since the first check-up.
The lithium is n0 * C_neg + (1 - p0) * C_pos.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any, Final, NamedTuple

import numpy as np
from msgspec import Struct

from btpf.checkups.alike import same_rate
from btpf.errors import RigwatchError
from btpf.packing import Floats
from btpf.results import SlowCurve

MOST_UNCERTAINTY: Final = 0.05
"""A mode that is less certain than this is left blank."""
MOST_MISFIT_V: Final = 0.03
"""A fit that leaves more than this does not describe the cell."""

_ELECTRODE_POINTS: Final = 600
_CURVE_POINTS: Final = 300
_STARTS: Final = ((0.05, 0.95, 0.02, 0.9), (0.15, 0.95, 0.02, 0.75), (0.25, 0.9, 0.05, 0.6), (0.02, 0.8, 0.1, 0.95))
_MOST_OVERVOLTAGE_V: Final = 0.15
_LEAST_MISFIT_V: Final = 0.001  # no electrode's curve is known better than this
_PLAUSIBLE_SHARE: Final = 0.5  # a change that moves the model by this share of the misfit cannot be ruled out
_SLOPE_STEP: Final = 0.005  # wide enough that the noise of an electrode's curve is no feature
_NAMES: Final = ("lithium", "positive electrode", "negative electrode")


class Electrode(Struct, frozen=True):
    """An electrode's voltage against lithium. Its SoC rises as the full cell charges."""

    soc: tuple[float, ...]
    voltage_v: tuple[float, ...]

    @classmethod
    def of(cls, soc: Floats, voltage_v: Floats, is_positive: bool, name: str) -> "Electrode":
        """From measured points in any order, averaged to a few hundred. `name` is what an error calls them."""
        usable = np.isfinite(soc + voltage_v)
        order = np.argsort(soc[usable], kind="stable")
        soc, voltage_v = soc[usable][order], voltage_v[usable][order]
        if len(np.unique(soc)) < 10:
            raise RigwatchError(f"{name} has {len(np.unique(soc))} usable points, and an electrode's curve needs 10")
        if soc[0] < -0.1 or soc[-1] > 1.1 or soc[-1] - soc[0] < 0.5:
            raise RigwatchError(f"{name}: soc runs from {soc[0]:g} to {soc[-1]:g}; give it as a share, from 0 to 1")
        if np.abs(voltage_v).max() > 6:
            raise RigwatchError(f"{name}: voltage_v reaches {np.abs(voltage_v).max():g}; give it in volts")
        if (voltage_v[-1] > voltage_v[0]) != is_positive:
            side, trend = ("positive", "rise") if is_positive else ("negative", "fall")
            raise RigwatchError(
                f"{name}: the {side} electrode's voltage must {trend} with soc, which rises as the full cell charges. "
                "Check that the two files are not swapped, or give 1 - soc"
            )
        # Equal steps along the curve keep its steep ends.
        trend_v = (np.maximum if is_positive else np.minimum).accumulate(voltage_v)
        along = soc - soc[0] + np.abs(trend_v - trend_v[0]) / max(abs(trend_v[-1] - trend_v[0]), 1e-9)
        _, bins, counts = np.unique(
            (along * _ELECTRODE_POINTS / 2).astype(int), return_inverse=True, return_counts=True
        )
        soc, voltage_v = (np.bincount(bins, values) / counts for values in (soc, voltage_v))
        return cls(tuple(soc.round(7).tolist()), tuple(voltage_v.round(6).tolist()))


class Electrodes(Struct, frozen=True):
    positive: Electrode
    negative: Electrode


class Fit(NamedTuple):
    amounts_ah: Floats
    """The lithium, and the capacities of the positive and the negative electrode."""
    uncertainties: Floats
    """Of each, as a share."""
    rmse_v: float
    capacity_ah: Floats
    """Above the empty cell. The other arrays give a voltage at each of these."""
    measured_v: Floats
    positive_v: Floats
    negative_v: Floats
    fitted_v: Floats


class ModesRow(Struct, frozen=True):
    """The losses that one slow curve shows, as shares of the first check-up's amounts."""

    cell_id: str
    lli: float | None
    lam_positive: float | None
    lam_negative: float | None
    rmse_v: float
    checkup: int
    direction: str
    lli_uncertainty: float
    lam_positive_uncertainty: float
    lam_negative_uncertainty: float
    lithium_ah: float
    positive_ah: float
    negative_ah: float
    reference_checkup: int
    note: str


def modes_of(curves: Sequence[SlowCurve], electrodes: Electrodes) -> Iterator[tuple[ModesRow, Fit]]:
    """For one cell's curves in the order of their check-ups. Each is compared with the first good one of its like."""
    references: list[tuple[SlowCurve, Fit]] = []
    for curve in curves:
        fit = fit_curve(curve, electrodes)
        alike = (pair for pair in references if pair[0].direction == curve.direction)
        first, reference = next((pair for pair in alike if same_rate(pair[0].current_a, curve.current_a)), (curve, fit))
        is_good = fit.rmse_v <= MOST_MISFIT_V
        if first is curve and is_good:
            references.append((curve, fit))
        losses = 1 - fit.amounts_ah / reference.amounts_ah
        doubts = np.minimum(np.maximum(fit.uncertainties, reference.uncertainties), 1.0)
        unknown = [name for name, doubt in zip(_NAMES, doubts, strict=True) if doubt > MOST_UNCERTAINTY]
        note = f"the curve does not determine the {' or the '.join(unknown)}" if unknown else ""
        if not is_good:
            note = f"the fit leaves {1000 * fit.rmse_v:.0f} mV: check the electrodes, or use a slower curve"
        lli, positive, negative = (
            round(loss, 5) + 0.0 if is_good and doubt <= MOST_UNCERTAINTY else None
            for loss, doubt in zip(losses.tolist(), doubts, strict=True)
        )
        sizes: list[Any] = [*doubts.round(4).tolist(), *(float(f"{amount:.6g}") for amount in fit.amounts_ah)]
        fields: list[Any] = [round(fit.rmse_v, 6), curve.checkup, curve.direction, *sizes, first.checkup, note]
        yield ModesRow(curve.cell_id, lli, positive, negative, *fields), fit


def fit_curve(curve: SlowCurve, electrodes: Electrodes) -> Fit:
    passed_ah, voltage_v = np.asarray(curve.capacity_ah, float), np.asarray(curve.voltage_v, float)
    if curve.direction == "discharge":
        passed_ah, voltage_v = passed_ah[-1] - passed_ah[::-1], voltage_v[::-1]
    grid_ah = np.linspace(passed_ah[0], passed_ah[-1], _CURVE_POINTS)
    measured_v = np.interp(grid_ah, passed_ah, voltage_v)
    return _fit(measured_v.tobytes(), float(passed_ah[-1] - passed_ah[0]), curve.direction == "charge", electrodes)


@lru_cache(maxsize=1024)
def _fit(voltages: bytes, capacity_ah: float, is_charge: bool, electrodes: Electrodes) -> Fit:
    """The parameters are each electrode's SoC in the empty and in the full cell, and the overvoltage."""
    from scipy.optimize import least_squares  # slow to import

    measured_v, share = np.frombuffer(voltages), np.linspace(0, 1, _CURVE_POINTS)
    curves = [(np.array(one.soc), np.array(one.voltage_v)) for one in (electrodes.positive, electrodes.negative)]
    sign = 1.0 if is_charge else -1.0

    def electrode_v(side: int, at: Floats, shift: float = 0.0) -> Floats:
        return np.asarray(np.interp(at[2 * side] + (at[2 * side + 1] - at[2 * side]) * share + shift, *curves[side]))

    def misfit_v(at: Floats) -> Floats:
        return np.asarray(electrode_v(0, at) - electrode_v(1, at) + sign * at[4] - measured_v)

    def slopes(at: Floats, step: float = _SLOPE_STEP / 5) -> Floats:
        positive, negative = (
            (electrode_v(side, at, step) - electrode_v(side, at, -step)) / (2 * step) for side in (0, 1)
        )
        by_end = (positive * (1 - share), positive * share, -negative * (1 - share), -negative * share)
        return np.column_stack((*by_end, np.full(len(share), sign)))

    def amounts_ah(at: Floats) -> Floats:
        positive_ah, negative_ah = capacity_ah / np.maximum(at[1:4:2] - at[0:4:2], 1e-3)
        return np.array([at[2] * negative_ah + (1 - at[0]) * positive_ah, positive_ah, negative_ah])

    low = np.array([*np.repeat([soc[0] for soc, _ in curves], 2), 0.0])
    high = np.array([*np.repeat([soc[-1] for soc, _ in curves], 2), _MOST_OVERVOLTAGE_V])
    starts = [low + (high - low) * np.array([*start, 0.02]) for start in _STARTS]
    for start in starts[::2]:  # a flat positive electrode gives no slope that would lead to its steep end
        top_v = measured_v[-1] + np.interp(start[3], *curves[1])
        top = np.interp(top_v, np.maximum.accumulate(curves[0][1]), curves[0][0])
        starts.append(np.array([min(start[0], top), top, *start[2:]]))
    fits = [least_squares(misfit_v, start, slopes, (low, high), max_nfev=60).x for start in starts]
    errors_v = [float(np.sqrt(np.mean(misfit_v(at) ** 2))) for at in fits]
    best, rmse_v = fits[int(np.argmin(errors_v))], min(errors_v)
    amounts = amounts_ah(best)

    room_v = _PLAUSIBLE_SHARE * max(rmse_v, _LEAST_MISFIT_V)
    by_parameter = slopes(best, _SLOPE_STEP)
    spread = np.linalg.inv(by_parameter.T @ by_parameter / len(share) + 1e-12 * np.eye(len(best)))
    gradients = np.array([(amounts_ah(best + 1e-6 * unit) / amounts - 1) / 1e-6 for unit in np.eye(len(best))])
    uncertainties = room_v * np.sqrt(np.abs(np.einsum("ia,ij,ja->a", gradients, spread, gradients)))
    for at, error_v in zip(fits, errors_v, strict=True):
        if error_v**2 <= rmse_v**2 + room_v**2:  # another start has ended as well, somewhere else
            uncertainties = np.maximum(uncertainties, np.abs(amounts_ah(at) / amounts - 1))
    positive_v, negative_v = electrode_v(0, best), electrode_v(1, best)
    fitted_v = measured_v + misfit_v(best)
    return Fit(amounts, uncertainties, rmse_v, share * capacity_ah, measured_v, positive_v, negative_v, fitted_v)
