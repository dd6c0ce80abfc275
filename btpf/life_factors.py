"""Which test condition matters for life, and by how much. A running cell counts for as long as it has lasted."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Final, NamedTuple

import numpy as np
from msgspec import Struct

from btpf.groups import Life, LifeFit, chance_of_gain, fit_lives
from btpf.packing import Floats

BOLTZMANN_EV_K: Final = 8.617333e-5
ZERO_C_IN_K: Final = 273.15
FEWEST_SETTINGS: Final = 10
"""With so many different settings, the scatter between them is known, and not only that between replicates."""
_TEMPERATURE: Final = re.compile(r"(^|_)(temperature|temp|t)(_.*)?_(c|degc|k)$|(^|_)(temperature|temp)$")


class Effect(Struct, frozen=True, kw_only=True):
    """The straight line of the logarithm of life against one condition."""

    slope: float | None = None
    """None while the cells that have finished all have one value of the condition."""
    slope_lower: float | None = None
    slope_upper: float | None = None
    """Of the 90 % interval."""
    intercept: float | None = None
    """With the conditions that are held at their means."""
    p_value: float | None = None
    """That the condition has no effect."""
    held: tuple[str, ...] = ()
    """The other conditions that were fitted with it."""
    not_held: tuple[str, ...] = ()
    """Those that the finished cells cannot tell from the rest. The effect may be theirs."""


class Observed(NamedTuple):
    life: Life
    conditions: Mapping[str, float]


def effect_of(name: str, cells: Sequence[Observed]) -> Effect:
    """Of a condition that these cells all have. Every other that they all have is held, if that can be done."""
    from scipy.special import stdtrit

    lives, ended = [one.life for one in cells], np.array([one.life.ended for one in cells])
    shared = sorted(set.intersection(*(set(one.conditions) for one in cells)))
    columns = {other: np.array([one.conditions[other] for one in cells]) for other in shared}
    own, held, not_held = columns.pop(name), list[str](), list[str]()
    inputs = np.column_stack((np.ones(len(cells)), _standard(own)))
    if not np.ptp(own) or ended.sum() <= inputs.shape[1]:
        return Effect()
    for other, values in columns.items():
        if np.ptp(values):
            wider = np.column_stack((inputs, _standard(values)))
            can_hold = ended.sum() > wider.shape[1] and _rank(wider[ended]) > _rank(inputs[ended])
            inputs = wider if can_hold else inputs
            (held if can_hold else not_held).append(other)
    fit = fit_lives(inputs, lives)
    within = fit.worth - inputs.shape[1]
    inflation = _inflation(fit, np.column_stack((own, *columns.values())))
    gain = fit.log_likelihood - fit_lives(np.delete(inputs, 1, axis=1), lives).log_likelihood
    p_value = chance_of_gain(gain / inflation, 1, within, fit.worth)
    if not np.ptp(own[ended]):
        return Effect(p_value=p_value, held=tuple(held), not_held=tuple(not_held))
    # The likelihood's own variance is too small for few cells, as that of a mean is without Bessel's correction.
    variance = float(fit.variances[1]) * inflation * fit.worth / within
    slope, half_width = (float(one / own.std()) for one in (fit.slopes[1], stdtrit(within, 0.95) * math.sqrt(variance)))
    return Effect(
        slope=slope,
        slope_lower=slope - half_width,
        slope_upper=slope + half_width,
        intercept=fit.offset + float(fit.slopes[0]) - slope * float(own.mean()),
        p_value=p_value,
        held=tuple(held),
        not_held=tuple(not_held),
    )


def _standard(values: Floats) -> Floats:
    return np.asarray((values - values.mean()) / (values.std() or 1.0))


def _rank(inputs: Floats) -> int:
    return int(np.linalg.matrix_rank(inputs, tol=1e-6))


def _inflation(fit: LifeFit, settings: Floats) -> float:
    """Replicates miss the line together, so they count for less than as many separate cells would."""
    _, setting = np.unique(settings, axis=0, return_inverse=True)
    if (count := int(setting.max()) + 1) < FEWEST_SETTINGS or fit.variances[1] <= 0:
        return 1.0
    together = np.bincount(setting.ravel(), fit.influences[:, 1])
    return max(1.0, float(together @ together / fit.variances[1]) * count / (count - 1))


def kelvin_of(name: str, value: float) -> float | None:
    """None unless the name is that of a temperature, such as `temperature_c`. With no unit it is in °C."""
    if not _TEMPERATURE.search(name := name.casefold()):
        return None
    kelvin = value if name.endswith("_k") else value + ZERO_C_IN_K
    return kelvin if kelvin > 0 else None


def arrhenius_effect(name: str, cells: Sequence[Observed]) -> Effect | None:
    """Life against 1 / (k T), so that the slope is the activation energy in eV. None if `name` is no temperature."""
    kelvins = [kelvin_of(name, one.conditions[name]) for one in cells]
    if None in kelvins:
        return None
    inverse = [1 / (BOLTZMANN_EV_K * (kelvin or math.inf)) for kelvin in kelvins]
    return effect_of(
        name, [Observed(life, {**given, name: x}) for (life, given), x in zip(cells, inverse, strict=True)]
    )
