"""Legs: the charges and discharges of a test, each with the rests and pulses within it."""

import math
from typing import Final, NamedTuple

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from btpf.checkups.alike import same_rate
from btpf.checkups.loads import PASSED_AH, VOLTS, Load
from btpf.checkups.pulses import SHORT_S, is_rested
from btpf.packing import Floats
from btpf.segmentation.evidence import CURRENT_RISES
from btpf.segmentation.figures import tidy

SLOW_S: Final = 2.4 * 3600
"""A full discharge is slow if it takes this long, as one at C/3 still does in a cell at the end of its life."""
LEAST_CHECK_S: Final = 0.75 * 3600
"""A faster discharge than this is no slow cycle, however fast the ageing is."""

_MINOR_SHARE: Final = 0.05  # of the capacity: pulses that move less do not turn a leg
_MOST_MINOR_LOADS: Final = 40
_STEADY_SHARE: Final = 0.97
_MOST_STEADY_LOADS: Final = 3
_LEAST_RISES_OF_A_PROFILE: Final = 6
_MOST_UNCERTAIN: Final = 0.01
_LEAST_TITRATION_STEPS: Final = 5
_MOST_LOADS_FOR_A_TEST: Final = 5  # a drive cycle has far more short loads than this for each that follows a rest


class Shape(NamedTuple):
    """The voltage against the charge that has passed."""

    capacity_ah: Floats
    voltage_v: Floats


class Leg(Struct, frozen=True, kw_only=True):
    direction: int
    start_s: float
    end_s: float
    start_time_s: float
    end_time_s: float
    first_cycle: int
    last_cycle: int
    source: str
    start_v: float
    limit_v: float
    """The farthest voltage at which a load in its direction ended."""
    last_move_v: float
    start_net_ah: float
    end_net_ah: float
    """What had gone in, less what had come out, since the start of the test."""
    net_wh: float
    throughput_ah: float
    """At its start."""
    current_a: float
    """The size of the current of its largest load, before any CV hold."""
    steady_ah: float
    steady_s: float
    """The charge and the time of the long loads at that current."""
    long_loads: int
    short_loads: int
    rested_long: int
    rested_short: int
    """How many of each followed a rest that was long enough."""
    uncertain_ah: float
    cut_short: bool
    temperature_c: float
    """At its start."""
    shape: Shape | None = None
    is_named: bool = False
    """A rule says that it belongs to a check-up."""
    is_excluded: bool = False

    @classmethod
    def of(cls, load: Load, is_named: bool, is_excluded: bool) -> "Leg":
        step, log = load.step, load.log
        load_s, (held_s, held_ah), direction = step.load_s, step.hold, step.direction
        driven_ah, driven_s = step.passed_ah - held_ah, load_s - held_s
        if driven_s <= 0 or driven_ah < 0.01 * step.passed_ah:
            driven_ah, driven_s = step.passed_ah, load_s
        is_long, rested = load_s > SHORT_S, is_rested(load_s, load.rest_s)
        is_steady = is_long and step.evidence.get(CURRENT_RISES, 0.0) < _LEAST_RISES_OF_A_PROFILE
        start_net_ah = step.origin_ah[0] - step.origin_ah[1]
        return cls(
            direction=direction,
            start_s=log.start_s,
            end_s=step.end_s,
            start_time_s=log.start_time_s,
            end_time_s=step.end_time_s,
            first_cycle=load.cycle,
            last_cycle=load.cycle,
            source=load.source,
            start_v=step.opening.voltage_v,
            limit_v=step.limit_v,
            last_move_v=step.last_move_v,
            start_net_ah=start_net_ah,
            end_net_ah=start_net_ah + direction * (step.passed_ah - step.opposite_ah),
            net_wh=direction * (step.passed_wh - step.opposite_wh),
            throughput_ah=step.origin_ah[0] + step.origin_ah[1],
            current_a=tidy(driven_ah * 3600 / driven_s) if driven_s > 0 else step.peak_a,
            steady_ah=step.passed_ah if is_steady else 0.0,
            steady_s=driven_s if is_steady else 0.0,
            long_loads=int(is_long),
            short_loads=int(not is_long),
            rested_long=int(is_long and rested),
            rested_short=int(not is_long and rested and step.peak_a > 0 and not load.cut_short),
            uncertain_ah=math.inf if step.opening.gap else step.uncertain_ah,
            cut_short=load.cut_short,
            temperature_c=log.temperature_c if log.rows else step.temperature_c,
            is_named=is_named,
            is_excluded=is_excluded,
        )

    def with_shape(self, load: Load) -> "Leg":
        """The leg of this one load with its curve, if it is steady and slow enough to have one."""
        if self.steady_s < LEAST_CHECK_S:
            return self
        return replace(self, shape=_shape(load, self.current_a * self.steady_s / 3600))

    @property
    def capacity_ah(self) -> float:
        return abs(self.end_net_ah - self.start_net_ah)

    @property
    def energy_wh(self) -> float | None:
        return None if math.isnan(self.net_wh) else abs(self.net_wh)

    @property
    def is_steady(self) -> bool:
        """Whether nearly all of its charge passed at one current, with at most two interruptions."""
        return 0 < self.long_loads <= _MOST_STEADY_LOADS and self.steady_ah >= _STEADY_SHARE * self.capacity_ah > 0

    @property
    def is_sound(self) -> bool:
        """Whether the log gives its charge to 1 %, and the user has not excluded it."""
        return self.uncertain_ah <= _MOST_UNCERTAIN * self.capacity_ah and not self.is_excluded

    @property
    def is_profile(self) -> bool:
        """Whether its short loads are those of a drive cycle, and not of a pulse test."""
        return self.short_loads > _MOST_LOADS_FOR_A_TEST * (self.rested_short + 1)

    @property
    def tests(self) -> int:
        """How many pulses of a pulse test or steps of a titration it has."""
        titration = self.rested_long if self.rested_long >= _LEAST_TITRATION_STEPS else 0
        return 0 if self.is_profile or self.is_excluded else self.rested_short + titration

    def is_minor(self, capacity_ah: float) -> bool:
        """Whether it is only a few pulses so far, which may yet belong to the leg before or to the one after."""
        is_small = self.capacity_ah < _MINOR_SHARE * capacity_ah
        return not self.long_loads and is_small and self.short_loads <= _MOST_MINOR_LOADS

    def then(self, later: "Leg") -> "Leg":
        """This leg, gone on with a later one."""
        direction = later.direction if later.long_loads else 1 if later.end_net_ah > self.start_net_ah else -1
        direction = self.direction if self.long_loads else direction
        own = [leg for leg in (later, self) if leg.direction == direction] or [later]
        farthest = max(own, key=lambda leg: (bool(leg.long_loads) or direction < 0, direction * leg.limit_v))
        main = max(self, later, key=lambda leg: leg.steady_ah)
        alike = [leg for leg in (self, later) if same_rate(leg.current_a, main.current_a)]
        shape = main.shape
        if self.shape and later.shape and len(alike) == 2:
            shape = _joined(self.shape, later.shape, self.capacity_ah)
        return replace(
            self,
            direction=direction,
            end_s=later.end_s,
            end_time_s=later.end_time_s,
            last_cycle=later.last_cycle,
            start_v=self.start_v if self.direction == direction else later.start_v,
            limit_v=farthest.limit_v,
            last_move_v=farthest.last_move_v,
            end_net_ah=later.end_net_ah,
            net_wh=self.net_wh + later.net_wh,
            current_a=main.current_a,
            steady_ah=sum(leg.steady_ah for leg in alike),
            steady_s=sum(leg.steady_s for leg in alike),
            long_loads=self.long_loads + later.long_loads,
            short_loads=self.short_loads + later.short_loads,
            rested_long=self.rested_long + later.rested_long,
            rested_short=self.rested_short + later.rested_short,
            uncertain_ah=self.uncertain_ah + later.uncertain_ah,
            cut_short=later.cut_short,
            shape=shape if self.long_loads + later.long_loads <= _MOST_STEADY_LOADS else None,
            is_named=self.is_named or later.is_named,
            is_excluded=self.is_excluded or later.is_excluded,
        )


def with_load(legs: tuple[Leg, ...], piece: Leg, capacity_ah: float) -> tuple[Leg, ...]:
    """The legs after one more load, in a cell that holds about `capacity_ah`."""
    if legs and legs[-1].is_minor(capacity_ah):
        legs, piece = legs[:-1], legs[-1].then(piece)
    if not legs or piece.is_minor(capacity_ah) or (last := legs[-1]).direction != piece.direction:
        return (*legs, piece)
    # Some rigs log only one direction. The next leg then starts where the last one did.
    went_back_v = piece.direction * (last.limit_v - piece.start_v)
    starts_again = piece.first_cycle != last.last_cycle and went_back_v > abs(last.limit_v - last.start_v) / 2
    return (*legs, piece) if starts_again else (*legs[:-1], last.then(piece))


def _shape(load: Load, driven_ah: float) -> Shape | None:
    table, step = load.log.table, load.step
    passed_ah = np.abs(table[:, PASSED_AH])
    if (count := int((passed_ah < driven_ah).sum())) < 2:
        return None
    passed_ah, voltage_v = passed_ah[:count], table[:count, VOLTS]
    return Shape(np.append(passed_ah, np.float32(driven_ah)), np.append(voltage_v, np.float32(step.limit_v)))


def _joined(one: Shape, other: Shape, offset_ah: float) -> Shape:
    capacity_ah = np.concatenate((one.capacity_ah[::2], other.capacity_ah[::-2][::-1] + np.float32(offset_ah)))
    return Shape(capacity_ah, np.concatenate((one.voltage_v[::2], other.voltage_v[::-2][::-1])))
