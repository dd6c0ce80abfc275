"""The cycle that is being cut."""

import math
from functools import reduce

from msgspec import Struct

from btpf.results import Cycle
from btpf.segmentation import thresholds as limit
from btpf.segmentation.completeness import Completeness
from btpf.segmentation.evidence import Evidence, added
from btpf.segmentation.phase import Phase, hotter
from btpf.segmentation.step import Step
from btpf.segmentation.table import DISCHARGE


class OpenCycle(Struct):
    """`charge` is its first phase and `discharge` its second. In an anode half cell their currents are the reverse."""

    start_s: float
    after_complete: bool = False
    """The cycle before ended empty, so this charge is a whole one."""
    charge: Phase | None = None
    discharge: Phase | None = None
    next_charge: Phase | None = None
    """A charge after the discharge: a pulse, or the start of the next cycle."""
    turned: bool = False
    """The discharge is more than a pulse."""
    has_gap: bool = False
    vouched: bool = False
    """The cell is known to have been charged, although no charge was logged."""
    declared_rpt: bool = False
    charge_steps_reported: int = 0
    reported: Cycle | None = None
    temperature_c: float = math.nan
    """The highest outside its charge and its discharge."""
    evidence: Evidence = {}
    """Of its rests."""
    reported_as: tuple[int | float, ...] = ()
    """Its `outline` when it was reported."""
    doubts: list[str] = []
    """The kinds of doubt that the audit has of it as a whole, as it stands now."""

    @property
    def began_charged(self) -> bool:
        return self.charge is not None or self.vouched

    @property
    def phases(self) -> list[Phase]:
        if self.charge is None:
            return [] if self.discharge is None else [self.discharge]
        return [self.charge] if self.discharge is None else [self.charge, self.discharge]

    @property
    def cycler_cycle(self) -> int | None:
        """The cycler's number for the phase with a negative current, or failing that for the other."""
        return min(self.phases, key=lambda phase: phase.direction != DISCHARGE).opening.cycler_cycle

    @property
    def throughput_ah(self) -> float:
        return sum(phase.capacity_ah + phase.undone_ah for phase in self.phases)

    @property
    def all_evidence(self) -> Evidence:
        return reduce(added, (phase.evidence for phase in self.phases), self.evidence)

    def outline(self, verdict: Completeness) -> tuple[float, ...]:
        """A few numbers of which one changes whenever the cycle's result may."""
        latest = self.phases[-1]
        is_hotter = self.temperature_c > latest.temperature_c or math.isnan(latest.temperature_c)
        hottest_c = self.temperature_c if is_hotter and not math.isnan(self.temperature_c) else 0.0
        flags = verdict.complete, verdict.measures_capacity, self.has_gap, self.vouched, self.declared_rpt
        return latest.end_s, latest.steps, latest.uncertain_ah, hottest_c, sum(self.evidence.values()), *map(int, flags)

    def absorbs(self, step: Step, begun: Phase | None, earlier: Phase | None) -> bool:
        """Take a step as a pulse within a phase that has only just begun, if it undoes only part of that.

        So a drive cycle becomes a discharge by its net charge, although each of its pulses is small. A step that takes
        the voltage further than the earlier phase did belongs to that.
        """
        if begun is None or earlier is None or step.passed_ah >= limit.UNDONE_SHARE * begun.net_ah:
            return False
        if step.direction * (step.limit_v - earlier.limit_v) > 0:
            return False
        pulse = Phase.begun_by(step)
        pulse.add(step, None)
        self.take_pulse(pulse, begun)
        return True

    def take_pulse(self, pulse: Phase, within: Phase) -> None:
        within.take_back(pulse)
        self.temperature_c = hotter(self.temperature_c, pulse.temperature_c)
        self.evidence = added(self.evidence, pulse.evidence)
