"""The sign of the current: positive charges, whatever the file's habit."""

import math
import re
from typing import Final

import numpy as np

from btpf.packing import Floats
from connectors.files.values.running_state import Flags, Running, zero_for_nan

_DIRECTIONS: Final = (
    (
        -1.0,
        re.compile(r"dchg|dchrg|dischar|entlad|d[eé]charg|放[电電]|\b(d|dch|dis|dsg|ela|(cc|cv|cccv|cp|cr|rate)d)\b"),
    ),
    (1.0, re.compile(r"chg|chrg|charg|充[电電]|\b(c|ch|cha|lad|laden|(cc|cv|cccv|cp|rate)c)\b")),
    (0.0, re.compile(r"rest|pau|ocv|idle|still|搁置|[静靜]置|\br\b")),
)
_NEW_LOAD_RATIO: Final = 2.5  # the last digit of a small current may flicker from 1 to 2
_LARGEST_JUMP_SHARE: Final = 0.5
_FALL_V: Final = 0.3
_CLEAR_JUMP_V: Final = 0.005


def direction_of_state(state: str) -> float:
    """1 for a charge, -1 for a discharge, 0 for a rest, and NaN for a state that says none of these."""
    words = state.lower().replace("_", " ")
    return next((direction for direction, pattern in _DIRECTIONS if pattern.search(words)), math.nan)


def direction_of_counters(running: Running, charge_ah: Floats, discharge_ah: Floats, passed_ah: Floats) -> Floats:
    """The direction in rows where just one counter rose, and by about the charge that the current passed."""

    def rose(name: str, counter_ah: Floats) -> Flags:
        rise_ah = counter_ah - running.before(name, counter_ah)
        rise_ah = np.where(rise_ah < 0, counter_ah, rise_ah)
        return (rise_ah > passed_ah / 3) & (rise_ah < passed_ah * 3)

    direction = rose("sign charge", np.abs(charge_ah)).astype(float) - rose("sign discharge", np.abs(discharge_ah))
    return np.where(direction == 0, np.nan, direction)


def direction_of_listed(running: Running, current_a: Floats, directions: tuple[int, ...]) -> Floats:
    """The direction that a list of the loads gives each row. A load begins where the current jumps up."""
    size_a = running.filled("listed current", np.abs(current_a), 0.0)
    begins = size_a > _NEW_LOAD_RATIO * running.before("listed current before", size_a, 0.0)
    begins &= running.before("listed begins", begins, 0.0) == 0  # it may take two rows to get there
    number = running.total("listed loads", begins).astype(int).clip(0, len(directions) + 1)
    return np.where(size_a > 0, np.array([np.nan, *directions, np.nan])[number], 0.0)


def follow_direction(running: Running, current_a: Floats, direction: Floats) -> Floats:
    """The current, turned round in the steps of a kind whose current has on the whole had the wrong sign.

    A signed file is left alone, even where a sample crosses zero against its step. A row with no direction of its own
    goes with the row before it, but has no say.
    """
    known_a = zero_for_nan(current_a)
    charge_is_wrong = running.total("charge vote", known_a * (direction == 1)) < 0
    discharge_is_wrong = running.total("discharge vote", known_a * (direction == -1)) > 0
    latest = running.filled("direction", direction)
    return np.where(
        ((latest == 1) & charge_is_wrong) | ((latest == -1) & discharge_is_wrong), 0.0 - current_a, current_a
    )


def voltage_trend(running: Running, current_a: Floats, voltage_v: Floats) -> Floats:
    """1 where the voltage has moved far the way that a steady current should move it, -1 far the other way, else 0."""
    rise_v = voltage_v - running.before("check voltage", voltage_v)
    size_a = np.abs(current_a)
    steady = np.abs(current_a - running.before("check current", current_a)) < 0.02 * size_a
    steady &= (size_a > 0.02 * running.peak("check peak", size_a)) & (np.abs(rise_v) < _FALL_V / 2)
    start_v = running.filled("check start", np.where(steady, np.nan, voltage_v))
    travel_v = (voltage_v - start_v) * np.sign(current_a)
    return np.where(steady & (np.abs(travel_v) > np.maximum(_FALL_V, 0.08 * np.abs(start_v))), np.sign(travel_v), 0.0)


def looks_reversed(running: Running, current_a: Floats, voltage_v: Floats, trend: Floats, counted: Flags) -> Flags:
    """Rows by which the voltage has shown that a positive current discharges. Only `counted` rows have a say.

    A cell's voltage jumps up when its current does. Each change is taken over two rows, since a logger may read the
    voltage one row late.
    """

    def change(name: str, values: Floats) -> Floats:
        return values - running.before(f"{name} two before", running.before(f"{name} one before", values))

    step_a, jump_v = change("sign current", current_a), change("sign voltage", voltage_v)
    is_step = counted & (np.abs(step_a) > 0.2 * running.peak("sign peak", np.abs(current_a)))
    # A far larger jump is a relay that connects the cell.
    is_step &= (np.abs(jump_v) > _CLEAR_JUMP_V) & (np.abs(jump_v) < _LARGEST_JUMP_SHARE * np.abs(voltage_v) + _FALL_V)
    votes = np.where(is_step, step_a * jump_v, 0.0)
    score, weight = running.total("sign score", votes), running.total("sign weight", np.abs(votes))
    by_jumps = (running.total("sign jumps", votes != 0) >= 3) & (score < -0.8 * weight)
    by_trend = (running.peak("sign against", counted & (trend < 0)) > 0) & (score <= 0)
    is_reversed: Flags = (by_jumps | by_trend) & (running.peak("sign with", counted & (trend > 0)) == 0)
    return is_reversed
