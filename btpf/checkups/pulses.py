"""Reads a pulse from a load, and a check-up's resistance from its pulses.

A resistance is the change of voltage since the last sample at rest, over the change of current.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Final, NamedTuple

import numpy as np

from btpf.checkups.alike import within
from btpf.checkups.loads import AMPS, Load, LoadLog, Point
from btpf.checkups.settings import CheckupSettings
from btpf.results import Pulse
from btpf.segmentation.figures import tidy

SHORT_S: Final = 120.5
"""A load up to this long is a pulse whatever it moves. A longer one may be a step of a titration, or set the SoC."""
TURNED_NOTE: Final = "the voltage moved against the logged current, so the current's sign was turned round"

_MOST_SHARE_OF_CAPACITY: Final = 0.25  # a longer step is a pulse if it moves no more than this
_MOST_SHARE_OF_VOLTAGE: Final = 0.05  # or if it moves the voltage no more than this
_SAME_CURRENT: Final = 0.01
_STEADY_CURRENT: Final = 0.1
_LEAST_STEADY_SHARE: Final = 0.6
_WHOLE_SHARE: Final = 0.985  # a pulse of 10 s is often logged as 9.9 s
_NEAR_SHARE: Final = 0.5  # of the time of reading: a sample must lie this near to it
_LEAST_REST_S: Final = 15.0


def lasts_at_most(duration_s: float, limit_s: float) -> bool:
    """Whether a step keeps to a limit, given that a cycler may log a step of 30 s as 30.001 s."""
    return duration_s <= limit_s + min(0.01 * limit_s, 0.5)


def is_rested(duration_s: float, rest_s: float | None) -> bool:
    """Whether the rest before a step was long enough for the step to measure something."""
    return rest_s is not None and rest_s >= max(duration_s, _LEAST_REST_S)


def is_test(pulse: Pulse) -> bool:
    """Whether a pulse measures a resistance, and does not merely set the SoC."""
    return pulse.duration_s <= SHORT_S and is_rested(pulse.duration_s, pulse.rest_s)


def is_small(load: Load, range_ah: float) -> bool:
    """Whether a load's head is small enough for a pulse, in a test whose charge has spanned `range_ah`."""
    end, rest_v = load.log.head_end[-1], load.log.rest_v
    moves_little = abs(end.voltage_v - rest_v) <= _MOST_SHARE_OF_VOLTAGE * abs(rest_v)
    return end.elapsed_s <= SHORT_S or moves_little or moves_little_charge(end.current_a, end.elapsed_s, range_ah)


def moves_little_charge(current_a: float, duration_s: float, range_ah: float) -> bool:
    return abs(current_a) * duration_s / 3600 <= _MOST_SHARE_OF_CAPACITY * range_ah


def may_be_pulse(load: Load, settings: CheckupSettings) -> bool:
    """Whether the load began at rest, and its head ended within the data and in time."""
    log = load.log
    if load.rest_s is None or not log.head_rows or (load.cut_short and log.head_rows == log.rows):
        return False
    return lasts_at_most(log.head_end[-1].elapsed_s, settings.longest_pulse_s)


def read_pulse(load: Load, cell_id: str, settings: CheckupSettings) -> Pulse | None:
    """The pulse that a load's head is, without its SoC. None if its current was not constant."""
    log, step = load.log, load.step
    currents_a = log.table[: -(-log.head_rows // log.stride), AMPS]
    current_a = float(f"{np.median(currents_a):.7g}")
    slack_a = _STEADY_CURRENT * abs(current_a)
    last = next((row for row in reversed(log.head_end) if abs(row.current_a - current_a) <= slack_a), None)
    if last is None or (np.abs(currents_a - current_a) <= slack_a).mean() < _LEAST_STEADY_SHARE:
        return None
    rest_a = step.origin_a if abs(step.origin_a) < slack_a else 0.0

    def resistance_ohm(row: Point) -> float:
        # A row's current differs from the pulse's while it still rises.
        own_a = current_a if abs(row.current_a - current_a) <= _SAME_CURRENT * abs(current_a) else row.current_a
        return (row.voltage_v - log.rest_v) / (own_a - rest_a) if own_a != rest_a else math.nan

    first = log.first_moved or last
    first_ohm, end_ohm = resistance_ohm(first), resistance_ohm(last)
    sign = -1.0 if first_ohm < 0 and end_ohm < 0 else 1.0

    def resistance_at(time_s: float) -> float | None:
        row = _row_at(log, time_s)
        if row is None or abs(row.current_a - current_a) > slack_a:
            return None
        return tidy(ohm) if (ohm := sign * resistance_ohm(row)) > 0 else None

    return Pulse(
        cell_id=cell_id,
        time_s=log.start_time_s,
        start_s=round(log.start_s, 6),
        duration_s=round(log.head_end[-1].elapsed_s, 6),
        current_a=sign * current_a,
        resistance_first_ohm=sign * first_ohm,
        resistance_end_ohm=sign * end_ohm,
        first_time_s=round(first.elapsed_s, 6),
        rest_voltage_v=log.rest_v,
        end_voltage_v=last.voltage_v,
        net_charge_ah=round(sign * log.origin_ah, 12) + 0.0,
        temperature_c=None if math.isnan(step.temperature_c) else step.temperature_c,
        cycler_cycle=step.opening.cycler_cycle,
        note="" if sign > 0 else TURNED_NOTE,
        resistance_1s_ohm=resistance_at(1.0),
        resistance_10s_ohm=resistance_at(10.0),
        resistance_ohm=resistance_at(settings.checkup_resistance_time_s),
        resistance_time_s=settings.checkup_resistance_time_s,
        rest_s=round(load.rest_s or 0.0, 3),
        cycle=load.cycle,
    )


def _row_at(log: LoadLog, time_s: float) -> Point | None:
    """The row that the cycler would have logged at a time. None if the pulse was shorter, or no sample is near."""
    before, after = next((rows for at_s, *rows in log.around if at_s == time_s), (None, None))
    if after is None:
        return end if (end := log.head_end[-1]).elapsed_s >= _WHOLE_SHARE * time_s else None
    if before is None or before.voltage_v == log.rest_v:
        return after if after.elapsed_s <= 1.1 * time_s else None
    if min(time_s - before.elapsed_s, after.elapsed_s - time_s) > _NEAR_SHARE * time_s:
        return None
    share = (time_s - before.elapsed_s) / (after.elapsed_s - before.elapsed_s)
    return Point(*(low + share * (high - low) for low, high in zip(before, after, strict=True)))


class Resistance(NamedTuple):
    """A check-up's resistance, and how it was read."""

    ohm: float
    time_s: float
    soc: float
    current_a: float
    temperature_c: float | None


def resistance_of(
    pulses: Sequence[Pulse], usual_a: float | None, settings: CheckupSettings
) -> tuple[Resistance | None, str]:
    """The resistance at the set time and SoC, or why there is none.

    Of several currents it takes `usual_a`, as in the earlier check-ups, or else the lowest. Of a train that was
    repeated it takes the last.
    """
    time_s, soc = settings.checkup_resistance_time_s, settings.checkup_resistance_soc
    tests = [one for one in pulses if is_test(one)]
    if not (discharges := [one for one in tests if one.current_a < 0]):
        return None, "no resistance, because it has no discharge pulse" if tests else ""
    found = []
    while discharges:
        current_a = min(-one.current_a for one in discharges)
        train = [one for one in discharges if -one.current_a <= 1.1 * current_a]
        discharges = [one for one in discharges if -one.current_a > 1.1 * current_a]
        found += _at_soc([one for one in train if one.soc is not None], settings)
    if found:
        return next((one for one in found if usual_a and within(one.current_a, usual_a, 1.1)), found[0]), ""
    if all(one.soc is None for one in tests):
        return None, "no resistance, because the pulses' SoC is not known: that needs a full charge and a capacity"
    return None, f"no resistance, because no discharge pulse near {100 * soc:g} % SoC has a value at {time_s:g} s"


def _at_soc(train: Sequence[Pulse], settings: CheckupSettings) -> list[Resistance]:
    """Between two pulses in a row, or at one that is near enough. Never beyond them."""
    time_s, soc = settings.checkup_resistance_time_s, settings.checkup_resistance_soc
    for one, other in reversed(list(pairwise(train))):
        assert one.soc is not None and other.soc is not None
        lie_around = (one.soc - soc) * (other.soc - soc) <= 0 < abs(one.soc - other.soc)
        if lie_around and one.resistance_ohm and other.resistance_ohm and abs(one.soc - other.soc) <= 0.7:
            share = (soc - one.soc) / (other.soc - one.soc)
            ohm = one.resistance_ohm + share * (other.resistance_ohm - one.resistance_ohm)
            return [Resistance(tidy(ohm), time_s, soc, -one.current_a, one.temperature_c)]
    near = [
        Resistance(one.resistance_ohm, time_s, one.soc, -one.current_a, one.temperature_c)
        for one in reversed(train)
        if one.resistance_ohm and one.soc is not None and abs(one.soc - soc) <= settings.checkup_soc_tolerance
    ]
    return sorted(near, key=lambda one: round(abs(one.soc - soc), 2))[:1]
