"""Whether a spell between two ageing phases is a check-up, and what it has measured."""

import math
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Final, Literal, NamedTuple, get_type_hints

import numpy as np

from btpf.checkups.ageing import SAME_SIZE, Kind, has_pulse_test, is_slower
from btpf.checkups.alike import same_rate
from btpf.checkups.capacity import SAME_LIMIT_V, Conditions, Full, full_charge, full_discharges, lone_curve
from btpf.checkups.impedance import SweepFigures
from btpf.checkups.legs import LEAST_CHECK_S, SLOW_S, Leg
from btpf.checkups.pulses import Resistance
from btpf.results import RateCapacity, SlowCurve
from btpf.results.checkup import Checkup, Figure
from btpf.segmentation.figures import tidy
from btpf.segmentation.table import CHARGE

BY_RULE, PULSES, SLOW_CYCLE, FULL_CYCLE, SLOW_CURVE = "rule", "pulses", "slow cycle", "full cycle", "slow curve"
"""The words of `Checkup.found_by`."""

_FORMATION_LOSS: Final = 1.08  # a first charge over its discharge


class Parts(NamedTuple):
    """What the figures of a check-up are worked out from. See `Figure`."""

    capacity: Leg | None = None
    resistance: Resistance | None = None
    sweep: SweepFigures | None = None

    def figures(self) -> dict[str, float]:
        values = ((name, figure.value(part)) for name, figure in _figures() if (part := getattr(self, figure.part)))
        return {name: tidy(value) for name, value in values if value is not None}


@cache
def _figures() -> tuple[tuple[str, Figure], ...]:
    hints = get_type_hints(Checkup, include_extras=True).items()
    return tuple((name, one) for name, hint in hints for one in getattr(hint, "__metadata__", ()))


def sweep_fields() -> list[str]:
    """The fields of a check-up that come from its sweep."""
    return [name for name, figure in _figures() if figure.part == "sweep"]


class Spell(NamedTuple):
    """Legs that are not ageing, and the full ones among them."""

    legs: tuple[Leg, ...]
    fulls: list[Full]
    """The slowest first."""
    is_lone: bool
    """Its one full leg has none the other way."""

    @classmethod
    def of(
        cls, legs: tuple[Leg, ...], discharge: int, usual: Conditions | None, held_ah: float, is_over: bool
    ) -> "Spell":
        fulls = full_discharges(legs, discharge, usual, held_ah)
        is_expected = is_over if usual is None else usual.top_v is None
        lone = lone_curve(legs, usual) if is_expected and not fulls else None
        return cls(legs, [lone] if lone else fulls, lone is not None)

    def signs(self, kinds: Sequence[Kind], usual: Sequence[Conditions], by_rule: bool) -> list[str]:
        """What makes it a check-up; nothing if it is none. `usual` is how earlier ones measured a capacity."""
        if any(leg.is_named for leg in self.legs):
            return [BY_RULE]
        if by_rule:
            return []
        signs = [SLOW_CURVE] if self.is_lone else [*self._signs_of_cycles(kinds, usual)][:1]
        return signs + [PULSES] * has_pulse_test(self.legs, kinds)

    def _signs_of_cycles(self, kinds: Sequence[Kind], usual: Sequence[Conditions]) -> Iterator[str]:
        for leg, conditions in self.fulls:
            is_slow = leg.steady_s >= SLOW_S
            if (is_slower(leg.current_a, kinds) and leg.steady_s >= LEAST_CHECK_S) or (is_slow and not kinds):
                yield SLOW_CYCLE
            elif (kinds and all(_is_fuller(leg, conditions, kind) for kind in kinds)) or (
                any(map(conditions.is_like, usual))
                and not any(kind.current_a and same_rate(kind.current_a, leg.current_a) for kind in kinds)
            ):
                yield SLOW_CYCLE if is_slow else FULL_CYCLE

    def has_slow_leg(self, kinds: Sequence[Kind], discharge: int) -> bool:
        """Whether it is formation or an aborted check-up rather than ageing, if it is no check-up."""
        own = (leg for leg in self.legs if leg.direction == discharge and leg.is_steady)
        is_known = any(kind.current_a for kind in kinds)
        return any(is_slower(leg.current_a, kinds) if is_known else leg.steady_s >= SLOW_S for leg in own)

    def looks_like_formation(self, discharge: int) -> bool:
        """Whether its first cycle lost as much charge as only a new cell does."""
        legs = [leg for leg in self.legs if leg.long_loads]
        if len(legs) < 2 or legs[0].direction == discharge or not any(legs[1] is one.leg for one in self.fulls):
            return len(legs) > 3 and bool(self.fulls) and _loses_charge(legs, discharge)
        return _loses_charge(legs, discharge)

    @property
    def capacity(self) -> Full | None:
        """A lone discharge gives none, since the cell may not have been full."""
        if not self.fulls or (self.is_lone and self.fulls[0].leg.direction != CHARGE):
            return None
        return self.fulls[0]

    @property
    def rates(self) -> tuple[RateCapacity, ...]:
        legs = [one.leg for one in self.fulls] if self.capacity else []
        return tuple(
            RateCapacity(leg.current_a, tidy(leg.capacity_ah), leg.energy_wh and tidy(leg.energy_wh)) for leg in legs
        )

    @property
    def temperature_c(self) -> float | None:
        temperature_c = (self.fulls[0].leg if self.fulls else self.legs[0]).temperature_c
        return None if math.isnan(temperature_c) else temperature_c

    def curves(self, cell_id: str) -> tuple[SlowCurve, ...]:
        """They are numbered when their check-up is."""
        if not self.fulls:
            return ()
        legs = self.fulls[0].leg, None if self.is_lone else full_charge(self.legs, self.fulls[0])
        return tuple(
            SlowCurve(
                cell_id=cell_id,
                time_s=self.legs[0].start_time_s,
                checkup=0,
                direction=_word(leg),
                cycle=leg.last_cycle,
                current_a=leg.current_a,
                capacity_ah=_tidied(leg.shape.capacity_ah),
                voltage_v=_tidied(leg.shape.voltage_v),
            )
            for leg in legs
            if leg is not None and leg.shape is not None
        )

    @property
    def note(self) -> str:
        if not self.fulls:
            return "no capacity, because it has no steady discharge from full to empty"
        if not self.is_lone:
            return ""
        if self.capacity is None:
            return "no capacity, because no charge was seen before its discharge"
        return "the capacity is that of a charge, because it has no discharge"


def _loses_charge(legs: Sequence[Leg], discharge: int) -> bool:
    """Of a whole first cycle: one that was aborted stops short of where the later ones do."""
    charge, leg = legs[:2]
    is_whole = leg.direction == discharge and all(
        abs(other.limit_v - leg.limit_v) <= SAME_LIMIT_V for other in legs[3:4] if other.direction == discharge
    )
    return is_whole and charge.capacity_ah > _FORMATION_LOSS * leg.capacity_ah


def _is_fuller(leg: Leg, conditions: Conditions, kind: Kind) -> bool:
    """Whether a steady full discharge stands out from ageing that is partial, or follows a drive cycle."""
    if kind.current_a is None:
        return True
    is_deeper = leg.direction * (leg.limit_v - kind.cutoff_v) > SAME_LIMIT_V
    is_higher = bool(kind.top_v and conditions.top_v and leg.direction * (kind.top_v - conditions.top_v) > SAME_LIMIT_V)
    return (is_deeper or is_higher) and leg.capacity_ah > SAME_SIZE * kind.capacity_ah


def _word(leg: Leg) -> Literal["charge", "discharge"]:
    return "charge" if leg.direction == CHARGE else "discharge"


def _tidied(values: np.ndarray[tuple[int], np.dtype[np.floating]]) -> np.ndarray[tuple[int], np.dtype[np.floating]]:
    """To six digits of the largest, so that the stored text is short."""
    digits = 6 - math.floor(math.log10(float(np.abs(values).max()) or 1.0))
    return values.astype(np.float64).round(digits)
