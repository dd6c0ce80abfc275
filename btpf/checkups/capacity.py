"""Which of a check-up's legs measure the cell's capacity.

Names here speak of a full cell. In an anode half cell the charge and the discharge change places.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Final, NamedTuple

from msgspec import Struct

from btpf.checkups.alike import SAME_RATE, same_rate, same_temperature, within
from btpf.checkups.legs import SLOW_S, Leg

SAME_LIMIT_V: Final = 0.06

_LEAST_SHARE: Final = 0.7  # of what the cell is known to hold, for a discharge in a window that is new
_LEAST_SPAN: Final = 0.1  # of the voltage
_LEAST_SPAN_ALONE: Final = 0.17  # for a leg with no other to vouch for it
_SETTINGS_STEP_V: Final = 0.05  # people set limits to a multiple of this, and an aborted step ends anywhere


class Conditions(Struct, frozen=True):
    """How a capacity was measured. None stands for what is not known."""

    direction: int
    current_a: float | None = None
    top_v: float | None = None
    cutoff_v: float | None = None
    temperature_c: float | None = None

    def is_like(self, other: "Conditions") -> bool:
        limits = ((self.top_v, other.top_v), (self.cutoff_v, other.cutoff_v))
        return (
            self.direction == other.direction
            and (not self.current_a or not other.current_a or same_rate(self.current_a, other.current_a))
            and all(one is None or two is None or abs(one - two) <= 2 * SAME_LIMIT_V for one, two in limits)
            and same_temperature(self.temperature_c, other.temperature_c)
        )


class Full(NamedTuple):
    """A steady leg from one end of the voltage window to the other."""

    leg: Leg
    conditions: Conditions


def reaches(leg: Leg, limit_v: float | None) -> bool:
    """Whether a leg got to a limit or beyond. A sparse log stops short of it by a few of its own moves."""
    slack_v = min(max(SAME_LIMIT_V / 2, 2.5 * leg.last_move_v), 2 * SAME_LIMIT_V)
    return limit_v is not None and leg.direction * (limit_v - leg.limit_v) <= slack_v


def full_discharges(legs: Sequence[Leg], discharge: int, usual: Conditions | None, held_ah: float) -> list[Full]:
    """The last full discharge at each rate, the slowest first.

    `usual` is how the last check-up measured its capacity, and `held_ah` about what the cell holds.
    """
    pairs = [
        (charge, leg)
        for charge, leg in pairwise(legs)
        if leg.direction == discharge != charge.direction and leg.is_steady and leg.is_sound
    ]
    if usual is not None and usual.direction != discharge:
        usual = None
    held_ah = max([held_ah, *(leg.capacity_ah for _, leg in pairs)])
    plausible = [(charge, leg) for charge, leg in pairs if _looks_full(charge, leg, held_ah)]
    windows = [(usual.top_v, usual.cutoff_v)] if usual else []
    windows += [(charge.limit_v, leg.limit_v) for charge, leg in plausible]
    found = [
        Full(leg, _conditions(leg, charge.limit_v))
        for charge, leg in pairs
        if any(reaches(charge, top_v) and reaches(leg, cutoff_v) for top_v, cutoff_v in windows)
    ]
    at_each_rate = []
    while found:
        slowest_a = min(one.leg.current_a for one in found)
        equals = [one for one in found if one.leg.current_a <= SAME_RATE * slowest_a]
        found = [one for one in found if one.leg.current_a > SAME_RATE * slowest_a]
        deepest_v = discharge * max(discharge * one.leg.limit_v for one in equals)
        ranks = [
            (bool(usual and usual.is_like(one.conditions)), reaches(one.leg, deepest_v), one.leg.long_loads == 1, at)
            for at, one in enumerate(equals)
        ]
        at_each_rate.append(equals[max(ranks)[-1]])
    return at_each_rate


def lone_curve(legs: Sequence[Leg], usual: Conditions | None) -> Full | None:
    """The last slow leg across the window, in a check-up that has no leg the other way at its rate."""
    for leg in reversed(legs):
        if any(other.direction != leg.direction and same_rate(other.current_a, leg.current_a) for other in legs):
            continue
        is_wide = abs(leg.limit_v - leg.start_v) >= _LEAST_SPAN_ALONE * max(abs(leg.limit_v), abs(leg.start_v))
        is_finished = _ends_at_a_setting(leg) or reaches(leg, usual.cutoff_v if usual else None)
        if leg.is_steady and leg.is_sound and leg.steady_s >= SLOW_S and is_wide and is_finished:
            return Full(leg, _conditions(leg, None))
    return None


def full_charge(legs: Sequence[Leg], discharge: Full) -> Leg | None:
    """The slowest charge across the window of a full discharge, and the last of equals."""
    charges = [
        leg
        for before, leg in zip([None, *legs], legs, strict=False)
        if leg.direction != discharge.leg.direction and leg.is_steady and leg.is_sound and leg.shape
        if reaches(leg, discharge.conditions.top_v) and within(leg.capacity_ah, discharge.leg.capacity_ah, 1.1)
        if before is None or reaches(before, discharge.leg.limit_v)
    ]
    slowest_a = min((leg.current_a for leg in charges), default=0.0)
    return next((leg for leg in reversed(charges) if leg.current_a <= SAME_RATE * slowest_a), None)


def _looks_full(charge: Leg, leg: Leg, held_ah: float) -> bool:
    """For a discharge in a window that no earlier check-up vouches for."""
    returns_all = within(charge.capacity_ah, leg.capacity_ah, 1.1) and not leg.cut_short
    is_wide = abs(charge.limit_v - leg.limit_v) >= _LEAST_SPAN * max(abs(charge.limit_v), abs(leg.limit_v))
    return is_wide and leg.capacity_ah >= _LEAST_SHARE * held_ah and (returns_all or _ends_at_a_setting(leg))


def is_a_setting(voltage_v: float, slack_v: float = 0.0) -> bool:
    """Whether a voltage is one that somebody would set as a limit."""
    return abs(math.remainder(voltage_v, _SETTINGS_STEP_V)) <= max(0.002, slack_v)


def _ends_at_a_setting(leg: Leg) -> bool:
    """A step may overshoot its limit by its last move, or be logged for the last time that much before it."""
    return is_a_setting(leg.limit_v, leg.last_move_v)


def _conditions(leg: Leg, top_v: float | None) -> Conditions:
    temperature_c = None if math.isnan(leg.temperature_c) else leg.temperature_c
    return Conditions(leg.direction, leg.current_a, top_v, leg.limit_v, temperature_c)
