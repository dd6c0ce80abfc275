"""Whether two measurements were made in the same way, so that they may be compared."""

import math
from typing import Final

SAME_RATE: Final = 1.2
"""Two currents are the same rate if the larger is at most this many times the smaller."""
_SAME_TIME: Final = 1.5
_INSTANT_S: Final = 0.1  # times of reading well under this all show the same resistance
_SAME_TEMPERATURE_C: Final = 6.0


def within(one: float, other: float, factor: float) -> bool:
    """Whether neither of two sizes is more than `factor` times the other."""
    return one <= factor * other and other <= factor * one


def same_rate(one_a: float, other_a: float) -> bool:
    return within(one_a, other_a, SAME_RATE)


def same_temperature(one_c: float | None, other_c: float | None) -> bool:
    """A temperature that is not known is taken to be the same."""
    if one_c is None or other_c is None or math.isnan(one_c + other_c):
        return True
    return abs(one_c - other_c) <= _SAME_TEMPERATURE_C


def resistances_alike(one: tuple[float, float], other: tuple[float, float]) -> bool:
    """Whether two resistances were read alike. Each is given by its time after the step, and its current or C-rate."""
    return within(one[0] + _INSTANT_S, other[0] + _INSTANT_S, _SAME_TIME) and same_rate(one[1], other[1])
