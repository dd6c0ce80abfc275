"""Rules on what a channel reads now. They see every sample, not only those that are stored."""

import math
from typing import ClassVar, Final, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from btpf.packing import Floats
from stream_app.alerts.rule import BaseRule, Coverage, Memory, SampleChecks, SampleLimits
from stream_app.alerts.samples import RawSamples

_STEADY_ROWS: Final = 5
_SPARSE_PATIENCE_S: Final = 3600.0


def _no_temperature(coverage: Coverage) -> str:
    return "" if coverage.has_temperature else "the cell's data has no temperature"


def _outside(values: Floats, low: float, high: float, hysteresis: float) -> SampleChecks:
    rows = (~np.isnan(values)).nonzero()[0]
    beyond = np.maximum(low - values[rows], values[rows] - high)
    return SampleChecks(rows, values[rows], beyond > 0, beyond <= -hysteresis)


class VoltageRule(BaseRule):
    """The voltage is outside its window."""

    watches_samples: ClassVar[bool] = True
    kind: Literal["voltage"] = "voltage"
    below_v: float | None = None
    """The lower limit."""
    above_v: float | None = None
    """The upper limit."""
    hysteresis_v: float = Field(default=0.02, ge=0)
    """It resolves this far inside the window."""

    @model_validator(mode="after")
    def _check_window(self) -> Self:
        low, high = self._window()
        if low >= high or (self.below_v is None and self.above_v is None):
            raise ValueError("give below_v, above_v or both, with below_v the smaller")
        return self

    def _window(self) -> tuple[float, float]:
        return -math.inf if self.below_v is None else self.below_v, math.inf if self.above_v is None else self.above_v

    def check_samples(self, samples: RawSamples, memory: Memory) -> SampleChecks:
        return _outside(samples.voltage_v, *self._window(), self.hysteresis_v)

    def narrow(self, limits: SampleLimits, memory: Memory) -> SampleLimits:
        low, high = self._window()
        return limits._replace(lowest_v=max(limits.lowest_v, low), highest_v=min(limits.highest_v, high))

    def why_unchecked(self, coverage: Coverage, memory: Memory) -> str:
        return "" if coverage.has_samples else "the cell has sent no samples with a voltage"

    def describe(self, value: float, what: str) -> str:
        limits = " and ".join(f"{limit:g} V" for limit in self._window() if math.isfinite(limit))
        return f"Voltage is {value:.3f} V (limit {limits})"


class TemperatureRule(BaseRule):
    """The cell is too hot."""

    watches_samples: ClassVar[bool] = True
    kind: Literal["temperature"] = "temperature"
    above_c: float
    """The limit."""
    hysteresis_c: float = Field(default=5.0, ge=0)
    """It resolves this far under the limit."""

    def check_samples(self, samples: RawSamples, memory: Memory) -> SampleChecks | None:
        if samples.temperature_c is None:
            return None
        return _outside(samples.temperature_c, -math.inf, self.above_c, self.hysteresis_c)

    def narrow(self, limits: SampleLimits, memory: Memory) -> SampleLimits:
        return limits._replace(highest_c=min(limits.highest_c, self.above_c))

    def why_unchecked(self, coverage: Coverage, memory: Memory) -> str:
        return _no_temperature(coverage)

    def describe(self, value: float, what: str) -> str:
        return f"Temperature is {value:.1f} °C (limit {self.above_c:g} °C)"


class TemperatureRiseRule(BaseRule):
    """The temperature is rising fast. It resolves at half the limit."""

    watches_samples: ClassVar[bool] = True
    kind: Literal["temperature_rise"] = "temperature_rise"
    above_c_per_min: float = Field(gt=0)
    """The limit."""
    window_s: float = Field(default=30.0, gt=0)
    """The rate is taken, and checked, once in each such interval."""
    persistence: int = Field(default=2, ge=1)

    def check_samples(self, samples: RawSamples, memory: Memory) -> SampleChecks | None:
        # Memory holds the elapsed time and the temperature at which the latest window began.
        if samples.temperature_c is None or not len(known := (~np.isnan(samples.temperature_c)).nonzero()[0]):
            return None
        if not memory or memory[0] > samples.elapsed_s[known[0]]:  # the first release kept Unix time here
            memory[:] = float(samples.elapsed_s[known[0]]), float(samples.temperature_c[known[0]])
        windows = np.concatenate((memory[:1], samples.elapsed_s[known])) // self.window_s
        rows = known[windows[1:] > windows[:-1]]
        time_s = np.concatenate((memory[:1], samples.elapsed_s[rows]))
        temperature_c = np.concatenate((memory[1:], samples.temperature_c[rows]))
        memory[:] = float(time_s[-1]), float(temperature_c[-1])
        rates = 60 * np.diff(temperature_c) / np.maximum(np.diff(time_s), self.window_s / 2)
        return SampleChecks(rows, rates, rates > self.above_c_per_min, rates < self.above_c_per_min / 2)

    def narrow(self, limits: SampleLimits, memory: Memory) -> SampleLimits:
        least_rise_c = self.above_c_per_min * self.window_s / 2 / 60
        # The open window began before the samples that are to come, so they count from where it began too.
        highest_c = min(limits.highest_c, memory[1] + least_rise_c if memory else math.inf)
        return limits._replace(rise_c=min(limits.rise_c, least_rise_c), highest_c=highest_c)

    def why_unchecked(self, coverage: Coverage, memory: Memory) -> str:
        return _no_temperature(coverage)

    def describe(self, value: float, what: str) -> str:
        return f"Temperature is changing by {value:+.1f} °C a minute (limit {self.above_c_per_min:g})"


class SensorRule(BaseRule):
    """Samples come, but a sensor in them has stopped reading: a lead has come off, or a probe."""

    watches_samples: ClassVar[bool] = True
    kind: Literal["sensor"] = "sensor"
    of: Literal["voltage", "temperature"] = "voltage"
    """"voltage" covers the current too. A cell that never had a temperature does not miss it."""
    after_s: float = Field(default=60.0, ge=0)
    """How long it may give no value. A sensor that is logged in only some of the rows gets an hour."""

    def check_samples(self, samples: RawSamples, memory: Memory) -> SampleChecks | None:
        # Memory holds when the sensor last read, in how many rows in a row, and whether the latest row was one.
        if self.of == "voltage":
            known = ~np.isnan(samples.voltage_v + samples.current_a)
            memory[:] = memory or (float(samples.elapsed_s[0]), _STEADY_ROWS, 0.0)
        elif samples.temperature_c is not None:
            known = ~np.isnan(samples.temperature_c)
        elif memory:
            known = np.zeros(len(samples.elapsed_s), dtype=bool)
        else:
            return None
        last_s, run, continues = memory or (math.inf, 0.0, 0.0)
        if known.all():
            memory[:] = float(samples.elapsed_s[-1]), min(run * continues + len(known), _STEADY_ROWS), 1.0
            known = known[: self.persistence]  # enough to resolve it
            return SampleChecks(np.arange(len(known)), np.zeros(len(known)), ~known, known)
        places = np.arange(len(known))
        runs = places - np.maximum.accumulate(np.where(known, -1 - run * continues, places))
        latest = np.maximum.accumulate(np.where(known, places, -1))
        since_s, runs = np.where(latest < 0, last_s, samples.elapsed_s[latest]), np.where(latest < 0, run, runs[latest])
        if memory or known.any():
            memory[:] = float(since_s[-1]), min(float(runs[-1]), _STEADY_ROWS), float(known[-1])
        missing_s = samples.elapsed_s - since_s
        patience_s = np.where(runs < _STEADY_ROWS, max(self.after_s, _SPARSE_PATIENCE_S), self.after_s)
        rows = (known | (missing_s >= patience_s)).nonzero()[0]
        return SampleChecks(rows, missing_s[rows], ~known[rows], known[rows])

    def narrow(self, limits: SampleLimits, memory: Memory) -> SampleLimits:
        if not memory:
            return limits
        has_just_stopped = not memory[2] and memory[1] >= _STEADY_ROWS
        expected = limits.expects_temperature or self.of == "temperature"
        return limits._replace(expects_temperature=expected, pressing=limits.pressing or has_just_stopped)

    def describe(self, value: float, what: str) -> str:
        sensor = "The voltage or current" if self.of == "voltage" else "The temperature probe"
        return f"{sensor} has given no value for {_duration(value)}" if value else f"{sensor} is reading again"


class SilentRule(BaseRule):
    """A live channel has sent no samples for a time. Not one whose test has ended, and not in a replay."""

    kind: Literal["silent"] = "silent"
    after_s: float = Field(default=3600.0, gt=0)
    """How long. Set it above the longest time between two samples, or two exports."""

    def describe(self, value: float, what: str) -> str:
        return f"No data for {_duration(value)}"


def _duration(seconds: float) -> str:
    return f"{seconds / 60:.0f} min" if seconds >= 120 else f"{seconds:.3g} s"
