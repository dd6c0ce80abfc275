"""What follows from a forecast of life: the fade curve that leads there, and the chance of reaching a target."""

import math
from statistics import NormalDist
from typing import Final, NamedTuple

import numpy as np

from btpf.method.campaign.candidates import AGE_SHARE
from btpf.method.campaign.trace import WINDOW
from btpf.method.fade import Forecast
from btpf.method.pooling import Z_90
from btpf.packing import Floats

RECENT_SHARE: Final = 0.15
"""The present slope is that of this share of the test."""
LEAST_SLOPE: Final = 0.1
MOST_SLOPE: Final = 4.0
"""As multiples of the mean slope from now to the end of life."""
KNEE_POWER: Final = 2.0
SLOPE_DOUBT: Final = 1.4
LEAST_NOISE: Final = 0.001
DEEPEST: Final = 0.1
"""The curves stop this far under the end of life. Nothing was learnt of what comes after it."""


class FadeAhead(NamedTuple):
    soh: Floats
    lower: Floats
    upper: Floats


def fade_ahead(ages: Floats, sohs: Floats, is_check: bool, life: Forecast, end_of_life: float, at: Floats) -> FadeAhead:
    """The SoH at later ages, from two or more measurements.

    It leaves the last of them at the present slope, and meets the end of life at the forecast. The edges of the band
    meet it at the ends of the forecast's interval.
    """
    level, slope, noise = _present(ages, sohs, is_check)

    def curve(end: float, start: float, steepness: float) -> Floats:
        span, headroom = max(end - ages[-1], 1e-6), max(start - end_of_life, 1e-6)
        first = min(MOST_SLOPE, max(LEAST_SLOPE, steepness * slope * span / headroom))
        gone = (at - ages[-1]) / span
        # A fade that must speed up does so as a knee does, and one that must slow down as a root does.
        lost = first * gone + (1 - first) * gone**KNEE_POWER if first < 1 else _root(gone, first)
        return np.asarray(np.maximum(end_of_life + headroom * (1 - lost), end_of_life - DEEPEST))

    middle = curve(life.value, level, 1.0)
    lower, upper = curve(life.lower, level - noise, SLOPE_DOUBT), curve(life.upper, level + noise, 1 / SLOPE_DOUBT)
    return FadeAhead(middle, np.minimum(lower, middle), np.maximum(upper, middle))


def _root(gone: Floats, first: float) -> Floats:
    """The curve of a square root that starts at the slope `first` and has gone 1 at 1."""
    return np.asarray(2 * first * gone / (1 + np.sqrt(1 + 4 * first * (first - 1) * gone)))


def _present(ages: Floats, sohs: Floats, is_check: bool) -> tuple[float, float, float]:
    """The SoH now, its fall for each unit of age, and the half-width of its scatter."""
    count = max(2 if is_check else WINDOW, int((ages >= (1 - RECENT_SHARE) * ages[-1]).sum()))
    x, y = ages[-count:], sohs[-count:]
    half = len(x) // 2
    apart = x[half : 2 * half] - x[:half]
    slope = float(np.median((y[:half] - y[half : 2 * half]) / np.maximum(apart, 1e-9)))
    levels = (y - slope * (x[-1] - x))[-1 if is_check else -WINDOW :]
    noise = float(np.quantile(np.abs(np.diff(y) + slope * np.diff(x)), 0.9))
    return float(np.median(levels)), slope, max(LEAST_NOISE, noise)


def chance_of_reaching(target: float, age: float, life: Forecast) -> float:
    """The chance that a cell of this age lives to the target.

    What is left is taken as log-normal, with a spread on each side that matches the forecast's interval there.
    """
    if target <= age:
        return 1.0
    wanted, middle, lower, upper = (
        math.log(max(one, age) - AGE_SHARE * age + 1e-9) for one in (target, life.value, life.lower, life.upper)
    )
    spread = (upper - middle if wanted > middle else middle - lower) / Z_90
    return NormalDist().cdf((middle - wanted) / max(spread, 1e-6))
