"""The charge or the discharge of one cycle, which may be made of many steps."""

import math

from msgspec import Struct

from btpf.cell import Curve, CurveKind, Moment
from btpf.segmentation.flow import CHARGE
from btpf.segmentation.steps import Opening, Step
from btpf.segmentation.trace import Trace


class Phase(Struct):
    opening: Opening
    direction: int
    trace: Trace | None = None
    rest: Trace | None = None
    """The rest that followed the latest step."""
    steps: int = 0
    capacity_ah: float = 0.0
    undone_ah: float = 0.0
    """What pulses the other way took back in between."""
    duration_s: float = 0.0
    held_s: float = 0.0
    end_s: float = 0.0
    end_time_s: float = 0.0
    limit_v: float = math.nan
    """The farthest voltage at which a step ended."""
    last_move_v: float = 0.0
    peak_a: float = 0.0
    temperature_c: float = math.nan
    has_gap: bool = False
    cut_short: bool = False
    """The latest step did not end by itself: the data stopped or broke off."""

    @property
    def net_ah(self) -> float:
        return self.capacity_ah - self.undone_ah

    def add(self, step: Step, following: Opening | None) -> None:
        if step.trace is not None and len(step.trace.x):
            trace = self.trace or Trace.empty(self.direction)
            self.trace, _ = trace.extended(step.trace.x, step.trace.y + self.net_ah)
            self.held_s += step.end_s - step.moved_until_s
        if not self.direction * step.end_v < self.direction * self.limit_v:
            self.limit_v, self.last_move_v = step.end_v, step.last_move_v
        self.rest = None
        self.steps += 1
        self.capacity_ah += step.capacity_ah
        self.duration_s += step.end_s - step.origin_s
        self.end_s, self.end_time_s = step.end_s, step.end_time_s
        self.peak_a = max(self.peak_a, step.peak_a)
        if step.temperature_c > self.temperature_c or math.isnan(self.temperature_c):
            self.temperature_c = step.temperature_c
        self.has_gap |= step.opening.gap
        self.cut_short = following is None or following.resumed

    def curve(self, moment: Moment) -> list[Curve]:
        return self._curves("charge" if self.direction == CHARGE else "discharge", self.trace, moment)

    def rest_curve(self, moment: Moment) -> list[Curve]:
        return self._curves("charge_rest" if self.direction == CHARGE else "discharge_rest", self.rest, moment)

    def _curves(self, kind: CurveKind, trace: Trace | None, moment: Moment) -> list[Curve]:
        if trace is None or len(trace.x) < 2 or self.has_gap or self.duration_s <= 0:
            return []
        covariates = {
            "mean_current_a": self.capacity_ah * 3600 / self.duration_s,
            "duration_s": self.duration_s,
            "cv_time_s": self.held_s,
        }
        if not math.isnan(self.temperature_c):
            covariates["temperature_c"] = self.temperature_c
        return [Curve(kind, moment, trace.x, trace.y, covariates=covariates)]
