"""Samples as alarms see them: every row as it was sent, also those that are of no use for a capacity."""

import math
from typing import Final, NamedTuple

import numpy as np
from msgspec import Struct

from btpf.events import LAST_TIME_S, Samples
from btpf.packing import Floats

OVERFLOW: Final = 1e6
"""Instruments report an open lead as 9.9e37 and the like."""
PROBE_RANGE_C: Final = (-150.0, 1500.0)
"""An unplugged probe reads absolute zero, or thousands of degrees."""
_LONGEST_STEP_S: Final = 1e6


class RawSamples(NamedTuple):
    """A value that is missing or impossible is NaN."""

    elapsed_s: Floats
    """A clock that only advances, whatever the samples' own clocks do."""
    voltage_v: Floats
    current_a: Floats
    temperature_c: Floats | None


class SampleClock(Struct):
    """Adds up the steps forward of the test time, or of the wall clock where the test time makes none."""

    elapsed_s: float = 0.0
    test_time_s: float = 0.0
    unix_time_s: float | None = None

    def read(self, samples: Samples) -> RawSamples:
        steps_s, self.test_time_s, always_advances = _steps_s(samples.test_time_s, self.test_time_s)
        if (unix_s := samples.unix_time_s) is not None and always_advances and abs(unix_s.item(-1)) < LAST_TIME_S:
            self.unix_time_s = unix_s.item(-1)
        elif unix_s is not None:
            wall_steps_s, last_s, _ = _steps_s(unix_s, self.unix_time_s or math.nan)
            steps_s = np.where(steps_s > 0, steps_s, wall_steps_s)
            self.unix_time_s = None if math.isnan(last_s) else last_s
        steps_s[0] += self.elapsed_s
        elapsed_s = steps_s.cumsum(out=steps_s)
        self.elapsed_s = float(elapsed_s[-1])
        temperature_c = samples.temperature_c
        return RawSamples(
            elapsed_s,
            _within(samples.voltage_v, -OVERFLOW, OVERFLOW),
            _within(samples.current_a, -OVERFLOW, OVERFLOW),
            None if temperature_c is None else _within(temperature_c, *PROBE_RANGE_C),
        )


def _within(values: Floats, low: float, high: float) -> Floats:
    return (
        values
        if low < values.min() and values.max() < high
        else np.where((low < values) & (values < high), values, np.nan)
    )


def _steps_s(times_s: Floats, last_s: float) -> tuple[Floats, float, bool]:
    """How far each time is past the known one before it, the last known time, and whether all surely advance."""
    steps_s = np.empty(len(times_s))
    steps_s[0] = times_s.item(0) - last_s
    with np.errstate(invalid="ignore", over="ignore"):
        np.subtract(times_s[1:], times_s[:-1], out=steps_s[1:])
    if steps_s.min() > 0 and steps_s.max() <= _LONGEST_STEP_S and times_s.item(-1) < LAST_TIME_S:
        return steps_s, times_s.item(-1), True
    times_s = np.concatenate(([last_s], _within(times_s, -LAST_TIME_S, LAST_TIME_S)))
    if (unknown := np.isnan(times_s)).any():
        times_s = times_s[np.maximum.accumulate(np.where(unknown, 0, np.arange(len(times_s))))]
    return np.minimum(np.fmax(times_s[1:] - times_s[:-1], 0.0), _LONGEST_STEP_S), float(times_s[-1]), False
