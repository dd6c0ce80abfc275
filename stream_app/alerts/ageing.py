"""Rules on how a cell ages. Each is checked once a cycle."""

from typing import Literal

import numpy as np
from pydantic import Field

from btpf.results import Cycle, Prediction
from stream_app.alerts.rule import BaseRule, Check, Evidence, Health, Memory


class SohRule(BaseRule):
    """SoH is under a threshold: the measured SoH where there is one, else the estimated. An RPT counts at once."""

    kind: Literal["soh"] = "soh"
    below: float = Field(gt=0, le=1.5)
    """The threshold, as a fraction: 0.8 for 80 %."""
    hysteresis: float = Field(default=0.02, ge=0)
    """It resolves this far above the threshold."""
    persistence: int = Field(default=5, ge=1)

    def check(self, evidence: Evidence, memory: Memory) -> Check | None:
        if not isinstance(evidence, Health):
            return None
        soh, what = evidence.soh, "Measured" if evidence.measured else "Estimated"
        decisive = evidence.is_rpt and evidence.measured
        return Check(soh, soh < self.below, soh >= self.below + self.hysteresis, what, decisive=decisive)

    def describe(self, value: float, what: str) -> str:
        return f"{what} SoH is {100 * value:.1f} % (limit {100 * self.below:g} %)"


class LifeRule(BaseRule):
    """The predicted life is under the specification. It counts at once if the whole interval is."""

    kind: Literal["life"] = "life"
    below: float = Field(gt=0)
    """The specified life, in the unit of the target."""
    target: str = "life_cycles"
    """The life label that the specification is for."""
    hysteresis: float = Field(default=0.05, ge=0)
    """It resolves this fraction above the specification."""
    persistence: int = Field(default=2, ge=1)

    def check(self, evidence: Evidence, memory: Memory) -> Check | None:
        if not isinstance(evidence, Prediction) or evidence.target != self.target:
            return None
        life, decisive = evidence.value, evidence.in_range and evidence.upper < self.below
        clear = life >= self.below * (1 + self.hysteresis)
        return Check(life, life < self.below, clear, subject=evidence.definition, decisive=decisive)

    def describe(self, value: float, what: str) -> str:
        return f"Predicted life is {value:.0f} {self.target.removeprefix('life_')} (specification {self.below:g})"


class FadeRule(BaseRule):
    """Fade is speeding up: its rate over the latest values, against its average before them."""

    kind: Literal["fade"] = "fade"
    factor: float = Field(default=3.0, gt=1)
    """How many times faster. It resolves half way back."""
    window: int = Field(default=20, ge=4, le=100)
    """How many values of SoH the latest rate is taken from."""
    least_loss: float = Field(default=0.01, gt=0)
    """Losing less SoH than this over the window is never an alert."""
    persistence: int = Field(default=5, ge=1)

    def check(self, evidence: Evidence, memory: Memory) -> Check | None:
        if not isinstance(evidence, Health):
            return None
        # Memory holds (cycle, SoH) of the first window and of the latest.
        size = 2 * self.window
        if memory and memory[-2] == evidence.cycle:
            del memory[-2:]
        memory += [evidence.cycle, evidence.soh]
        del memory[size:-size]
        if len(memory) < 2 * size:
            return None
        first, latest = np.reshape(memory, (2, self.window, 2))
        one, other = np.triu_indices(self.window, 1)
        steps = latest[other] - latest[one]
        rate = -float(np.median(steps[:, 1] / steps[:, 0]))  # Theil-Sen: a dip of a few cycles does not move it
        span = latest[-1, 0] - latest[0, 0]
        (start, start_soh), (middle, middle_soh) = np.median(first, axis=0), np.median(latest, axis=0)
        earlier = (start_soh - (middle_soh + rate * (middle - latest[0, 0]))) / (latest[0, 0] - start)
        times = rate / max(float(earlier), self.least_loss / span / self.factor)
        return Check(float(times), bool(times > self.factor), bool(times < (1 + self.factor) / 2))

    def describe(self, value: float, what: str) -> str:
        return f"Fade is {value:.1f} times as fast as before (limit {self.factor:g})"


class EfficiencyRule(BaseRule):
    """Coulombic efficiency is low, as it is with plating or a soft short."""

    kind: Literal["coulombic_efficiency"] = "coulombic_efficiency"
    below: float = Field(default=0.98, gt=0, le=1.5)
    """The threshold, as a fraction."""
    hysteresis: float = Field(default=0.005, ge=0)
    """It resolves this far above the threshold."""

    def check(self, evidence: Evidence, memory: Memory) -> Check | None:
        if not isinstance(evidence, Cycle) or (efficiency := evidence.coulombic_efficiency) is None:
            return None
        return Check(efficiency, efficiency < self.below, efficiency >= self.below + self.hysteresis)

    def describe(self, value: float, what: str) -> str:
        return f"Coulombic efficiency is {100 * value:.2f} % (limit {100 * self.below:g} %)"
