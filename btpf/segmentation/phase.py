"""The charge or the discharge of one cycle, which may be made of many steps."""

import math

from msgspec import Struct

from btpf.cell import Curve, CurveKind, Moment
from btpf.segmentation import thresholds as limit
from btpf.segmentation.evidence import CURRENT_RISES, IDLE_S, NO_VOLTAGE_AH, PAUSED_S, Evidence, added
from btpf.segmentation.intervals import Opening
from btpf.segmentation.step import Response, Step
from btpf.segmentation.table import CHARGE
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
    energy_wh: float = math.nan
    """NaN in a phase that was begun by a release that did not count energy. The fields below are then incomplete."""
    undone_wh: float = 0.0
    load_s: float = 0.0
    cv_s: float = 0.0
    cv_ah: float = 0.0
    integral_ah: float = 0.0
    """The net charge by the logged current."""
    uncertain_ah: float = 0.0
    last_ah: float = 0.0
    unseen_ah: float = 0.0
    """These two are of the step that reached `limit_v`."""
    lost_end_ah: float = 0.0
    """The most that can have passed unseen after the latest step, if the lead was lost or no rest followed."""
    paused_s: float = 0.0
    is_counted: bool = False
    response: Response | None = None
    evidence: Evidence = {}
    handed_over: bool = False
    """Its file ended, and the schedule went on at once in the next, as where each half cycle has a file."""

    @classmethod
    def begun_by(cls, step: Step) -> "Phase":
        return cls(step.opening, step.direction, energy_wh=0.0, is_counted=True)

    @property
    def name(self) -> str:
        return "charge" if self.direction == CHARGE else "discharge"

    @property
    def net_ah(self) -> float:
        return self.capacity_ah - self.undone_ah

    @property
    def is_fully_known(self) -> bool:
        return not math.isnan(self.energy_wh)

    @property
    def lacks_voltage(self) -> bool:
        return self.evidence.get(NO_VOLTAGE_AH, 0.0) > limit.MOST_SHARE_WITHOUT_VOLTAGE * self.capacity_ah

    @property
    def is_pulsed(self) -> bool:
        """Whether it is made of pulses or follows a drive cycle."""
        pulses = self.steps + self.evidence.get(CURRENT_RISES, 0.0)
        return pulses >= limit.LEAST_PULSES or self.undone_ah > limit.PULSED_BACK_SHARE * self.capacity_ah

    @property
    def current_a(self) -> float | None:
        """The mean size of the current before the CV hold."""
        if not self.is_fully_known or self.load_s <= 0:
            return None
        if self.cv_ah < limit.ALL_CV_SHARE * self.capacity_ah and self.cv_s < self.load_s:
            return (self.capacity_ah - self.cv_ah) * 3600 / (self.load_s - self.cv_s)
        return self.capacity_ah * 3600 / self.load_s

    @property
    def span_v(self) -> float:
        """How far the voltage went in the phase's direction."""
        return self.direction * (self.limit_v - self.opening.voltage_v)

    def is_begun_again_by(self, opening: Opening) -> bool:
        """Whether a step in the same direction begins where this phase did."""
        return self.direction * (opening.voltage_v - self.opening.voltage_v) < limit.SAME_START_SHARE * self.span_v

    def add(self, step: Step, following: Opening | None) -> None:
        if step.trace is not None and len(step.trace.x):
            trace = self.trace or Trace.empty(self.direction)
            self.trace = trace.extended(step.trace.x, step.trace.y + self.net_ah, all_new_levels=self.trace is None)
            self.held_s += step.end_s - step.moved_until_s
        limit_v = step.limit_v
        if not self.direction * limit_v < self.direction * self.limit_v:
            self.limit_v, self.last_move_v = limit_v, step.last_move_v if limit_v == step.end_v else 0.0
            self.last_ah, self.unseen_ah = step.last_ah, step.unseen_ah
        load_s, (cv_s, cv_ah) = step.load_s, step.hold
        paused_s = step.evidence.get(IDLE_S, 0.0) + step.evidence.get(PAUSED_S, 0.0)
        if self.steps:
            paused_s = step.end_time_s - self.end_time_s - load_s
        else:
            self.response = step.response
        self.paused_s = max(self.paused_s, paused_s)
        self.rest = None
        self.steps += 1
        self.capacity_ah += max(step.passed_ah, 0.0)
        self.undone_ah += step.opposite_ah
        self.energy_wh += step.passed_wh
        self.undone_wh += step.opposite_wh
        self.integral_ah += self.direction * step.integral_ah
        self.uncertain_ah += step.uncertain_ah + self.lost_end_ah
        ends_unseen = following is not None and (following.after_lost_lead or following.direction == -self.direction)
        self.lost_end_ah = step.unseen_ah if ends_unseen else 0.0
        self.is_counted &= step.is_counted
        self.evidence = added(self.evidence, step.evidence)
        self.duration_s += step.end_s - step.origin_s
        self.load_s += load_s
        self.cv_s += cv_s
        self.cv_ah += cv_ah
        self.end_s, self.end_time_s = step.end_s, step.end_time_s
        self.peak_a = max(self.peak_a, step.peak_a)
        self.temperature_c = hotter(self.temperature_c, step.temperature_c)
        self.has_gap |= step.opening.gap
        self.cut_short = following is None or following.resumed
        self.handed_over = following is not None and following.is_prompt and following.direction != self.direction

    def take_back(self, pulse: "Phase") -> None:
        """A phase in the other direction has turned out to be a pulse within this one."""
        self.undone_ah += pulse.capacity_ah
        self.undone_wh += pulse.energy_wh
        self.capacity_ah += pulse.undone_ah
        self.energy_wh += pulse.undone_wh
        self.integral_ah -= pulse.integral_ah
        self.uncertain_ah += pulse.uncertain_ah

    def curve(self, moment: Moment) -> list[Curve]:
        kind: CurveKind = "charge" if self.direction == CHARGE else "discharge"
        return [] if self.lacks_voltage else self._curves(kind, self.trace, moment)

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


def hotter(one_c: float, other_c: float) -> float:
    """NaN only if both are."""
    return other_c if other_c > one_c or math.isnan(one_c) else one_c
