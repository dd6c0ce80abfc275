"""What every alert rule is. A rule only says whether its condition holds; `state` decides when that makes an alert."""

import math
from typing import Any, ClassVar, NamedTuple

import numpy as np
from pydantic import Field

from btpf.events import Name
from btpf.packing import Floats
from btpf.results import Cycle, LiveError, Prediction, Severity
from btpf.scope import ScopedTable
from stream_app.alerts.samples import RawSamples


class Health(NamedTuple):
    """The SoH of a cycle: measured where there is a measurement, else estimated."""

    cycle: int
    time_s: float
    soh: float
    measured: bool
    is_rpt: bool


class GroupStanding(NamedTuple):
    """A cell's SoH beside that of the others in its group, at the same cycle."""

    cycle: int
    time_s: float
    label: str
    group: str
    soh: float
    group_soh: float
    spread: float
    others: int


class CheckupResistance(NamedTuple):
    """The growth of the resistance that a check-up has measured."""

    cycle: int
    time_s: float
    growth: float


class SinceCheckup(NamedTuple):
    """How long ago the cell's last check-up began, beside the longest of the last intervals."""

    cycle: int
    time_s: float
    days: float
    cycles: int
    usual_days: float | None
    usual_cycles: int | None


class Coverage(NamedTuple):
    """What a cell's data has offered the rules so far."""

    has_samples: bool
    has_temperature: bool
    cycles_without_soh: int
    cycles_without_efficiency: int
    cycles_without_resistance: int
    has_soh: bool
    measures_only_in_rpts: bool
    life_target: str
    labels: dict[str, str]


class SampleLimits(NamedTuple):
    """While samples stay within these, no rule can fire on them, so a runtime may let them gather."""

    lowest_v: float = -math.inf
    highest_v: float = math.inf
    highest_c: float = math.inf
    rise_c: float = math.inf
    """Over the lowest temperature since the processor last saw the cell."""
    expects_temperature: bool = False
    pressing: bool = False
    """A rule has begun to hold, so every sample counts."""
    rest_current_a: float | None = None
    """As in the cell's segmentation settings, by which a runtime can tell that a step has ended."""
    max_gap_s: float = math.inf


Evidence = Health | Cycle | Prediction | LiveError | GroupStanding | CheckupResistance | SinceCheckup
Memory = list[float]
"""What a rule keeps of a cell between checks. The rule changes it in place, and keeps it short."""


class Check(NamedTuple):
    value: float
    holds: bool
    clear: bool
    """Back on the good side by the hysteresis or more."""
    what: str = ""
    """Words for the value, where the rule's own do not say enough."""
    subject: str = ""
    """The definition that was checked, for rules that follow each apart."""
    decisive: bool = False
    """Good enough to count without persistence."""


class SampleChecks(NamedTuple):
    rows: np.ndarray[Any, Any]
    """The rows that were checked; the other arrays have one value for each."""
    values: Floats
    holds: np.ndarray[Any, Any]
    clear: np.ndarray[Any, Any]


class BaseRule(ScopedTable):
    watches_samples: ClassVar[bool] = False

    kind: str
    name: Name = ""
    """By default the kind. Of the rules with one name that match a cell, the most narrowly scoped applies."""
    severity: Severity = "warning"
    """"info", "warning" or "critical"."""
    enabled: bool = True
    """False switches the name off for the cells in scope."""
    persistence: int = Field(default=3, ge=1)
    """How many checks in a row it takes to fire, and to resolve."""

    @property
    def title(self) -> str:
        return self.name or self.kind

    def check(self, evidence: Evidence, memory: Memory) -> Check | None:
        """None if the evidence says nothing to this rule."""
        return None

    def check_samples(self, samples: RawSamples, memory: Memory) -> SampleChecks | None:
        return None

    def narrow(self, limits: SampleLimits, memory: Memory) -> SampleLimits:
        """The limits, made as tight as this rule needs them."""
        return limits

    def why_unchecked(self, coverage: Coverage, memory: Memory) -> str:
        """Why the rule cannot do its work for this cell, or nothing if it can."""
        return ""

    def describe(self, value: float, what: str) -> str:
        """The value beside its limit, in words that are true both when the rule fires and when it resolves."""
        raise NotImplementedError
