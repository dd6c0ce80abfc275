"""Tells ageing from the rest of a test. Ageing is what repeats, and what lies between may be a check-up.

Names here speak of a full cell. In an anode half cell the charge and the discharge change places.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Final, NamedTuple

from msgspec import Struct

from btpf.checkups.alike import same_rate, within
from btpf.checkups.legs import SLOW_S, Leg

SLOWER: Final = 1.4
"""A check-up's slow cycle has at most the ageing current over this."""
SAME_SIZE: Final = 1.3
ROUNDS_OF_AGEING: Final = 4
"""So many ageing cycles in a row end a check-up. Fewer may lie within one."""

_ROUNDS_OF_SLOW_AGEING: Final = 6  # formation and check-ups have up to five slow cycles
_MOST_ROUNDS_OF_A_RUNG: Final = 10  # of a rate test
_MOST_STREAKS: Final = 14  # with more changes than this, the changing is itself the ageing
_LEAST_RETURNS: Final = 3
_MOST_KINDS: Final = 8
_SAME_END_V: Final = 0.01
_SAME_TESTS: Final = 3
_SLOWER_CHARGE: Final = 2.5


class Kind(Struct, frozen=True):
    """What a round is like."""

    current_a: float | None
    """None if the discharge is not steady."""
    capacity_ah: float
    duration_s: float
    tests: int
    charge_a: float | None
    top_v: float | None
    cutoff_v: float

    def is_like(self, other: "Kind") -> bool:
        if self.current_a is None or other.current_a is None:
            same_current = self.current_a is other.current_a
        else:
            same_current = same_rate(self.current_a, other.current_a)
        same_tests = within(self.tests, other.tests, _SAME_TESTS)
        if not (same_current and same_tests):
            return False
        if within(self.capacity_ah, other.capacity_ah, SAME_SIZE):
            return True
        # A worn cell gives far more just after a check-up, between the same limits.
        limits_v = ((self.top_v, other.top_v), (self.cutoff_v, other.cutoff_v))
        return all(one is not None and two is not None and abs(one - two) <= _SAME_END_V for one, two in limits_v)


class Round(NamedTuple):
    """A discharge with the legs before it. A round with no discharge has no kind."""

    legs: tuple[Leg, ...]
    kind: Kind | None

    @property
    def is_named(self) -> bool:
        return any(leg.is_named for leg in self.legs)


def rounds_of(legs: tuple[Leg, ...], discharge: int, capacity_ah: float, known: Sequence[Kind]) -> list[Round]:
    """`discharge` is the direction in which the cell gives its capacity. A slow charge is a round by itself."""
    rounds, start = [], 0
    for stop, leg in enumerate(legs, 1):
        if leg.direction != discharge and _is_slow_charge(leg, known):
            rounds.append(Round(legs[start:stop], None))
            start = stop
        elif leg.direction == discharge and not leg.is_minor(capacity_ah):
            own, charge = legs[start:stop], legs[stop - 2] if stop > 1 else None
            kind = Kind(
                leg.current_a if leg.is_steady else None,
                leg.capacity_ah,
                leg.steady_s,
                sum(one.tests for one in own),
                charge.current_a if charge and len(own) > 1 else None,
                charge.limit_v if charge else None,
                leg.limit_v,
            )
            rounds.append(Round(own, kind))
            start = stop
    return [*rounds, Round(legs[start:], None)] if start < len(legs) else rounds


def _is_slow_charge(leg: Leg, known: Sequence[Kind]) -> bool:
    usual_a = min((kind.charge_a for kind in known if kind.charge_a), default=0.0)
    return leg.steady_s >= SLOW_S and leg.is_steady and _SLOWER_CHARGE * leg.current_a <= usual_a


def ageing_kinds(rounds: Sequence[Round], known: tuple[Kind, ...]) -> tuple[Kind, ...]:
    """What the cell's ageing cycles are like, once these rounds have been seen."""
    kinds = [one.kind for one in rounds if one.kind and not one.is_named]
    if len(kinds) < ROUNDS_OF_AGEING:
        return known
    changes = [at for at, (one, other) in enumerate(pairwise(kinds), 1) if not one.is_like(other)]
    *earlier, streak = (stop - start for start, stop in pairwise([0, *changes, len(kinds)]))
    latest = kinds[-1]
    if any(latest.is_like(kind) for kind in known):
        return known
    is_slow = latest.duration_s >= SLOW_S or is_slower(latest.current_a, known)
    longest_rung = min(max(earlier, default=0), _MOST_ROUNDS_OF_A_RUNG)
    if streak >= max(_ROUNDS_OF_SLOW_AGEING if is_slow else ROUNDS_OF_AGEING, longest_rung + 1):
        return (latest,)
    is_back = sum(map(latest.is_like, kinds)) >= streak + ROUNDS_OF_AGEING
    if not known and is_back and streak >= ROUNDS_OF_AGEING and is_slower(kinds[-streak - 1].current_a, [latest]):
        return (latest,)  # a second short spell, after slower cycles
    if len(earlier) < _MOST_STREAKS:
        return known
    returning: list[Kind] = []
    for kind in reversed(kinds):
        if sum(map(kind.is_like, kinds)) >= _LEAST_RETURNS and not any(map(kind.is_like, returning)):
            returning.append(kind)
    return tuple((returning or kinds[::-1])[:_MOST_KINDS])


def followed(known: tuple[Kind, ...], rounds: Sequence[Round]) -> tuple[Kind, ...]:
    """The kinds, brought up to these rounds of ageing, since a cell's cycles shrink as it ages."""
    for latest in (one.kind for one in rounds if one.kind):
        known = tuple(latest if latest.is_like(kind) else kind for kind in known)
    return known


def is_slower(current_a: float | None, kinds: Sequence[Kind]) -> bool:
    """Whether a current is well under that of all the steady ageing cycles."""
    steady_a = [kind.current_a for kind in kinds if kind.current_a]
    return bool(current_a and steady_a and SLOWER * current_a <= min(steady_a))


def has_pulse_test(legs: Sequence[Leg], kinds: Sequence[Kind], least: int = 2) -> bool:
    """Whether these legs have far more pulses than an ageing cycle."""
    tests = sum(leg.tests for leg in legs)
    return tests >= least and all(tests > _SAME_TESTS * kind.tests for kind in kinds)


def ageing_flags(rounds: Sequence[Round], kinds: tuple[Kind, ...], by_rule: bool, has_rpts: bool) -> list[bool]:
    """For each round, whether it is ageing.

    With `by_rule`, all are but those that a rule names. Where a rule names RPTs, pulse tests are left out too.
    """
    flags = []
    for one in rounds:
        if one.is_named or by_rule:
            flags.append(not one.is_named)
        elif has_rpts and one.kind is not None:
            flags.append(not has_pulse_test(one.legs, kinds, least=1))
        elif one.kind is None:
            is_usual = not has_pulse_test(one.legs, kinds, least=1) and not _is_slow_charge(one.legs[-1], kinds)
            flags.append((has_rpts or bool(kinds)) and is_usual)
        else:
            flags.append(any(map(one.kind.is_like, kinds)))
            kinds = followed(kinds, [one]) if flags[-1] else kinds
    return flags


def first_spell(
    rounds: Sequence[Round], flags: Sequence[bool], least_ageing: int, is_each_apart: bool
) -> tuple[int, int, bool]:
    """Where the first spell of other rounds than ageing starts and stops, and whether ageing has ended it.

    With `is_each_apart`, one round of ageing between two that are named is enough to end it.
    """
    start = stop = next((at for at, is_ageing in enumerate(flags) if not is_ageing), len(flags))
    for at in range(start, len(flags)):
        if rounds[at].is_named and stop < at and any(one.is_named for one in rounds[start:stop]) and is_each_apart:
            return start, stop, True
        if not flags[at]:
            stop = at + 1
        elif rounds[at].kind and at + 1 - stop >= least_ageing:
            return start, stop, True
    return start, stop, False
