"""A cell's check-ups in their order. The first may wait, since it looks like formation until it recurs."""

from collections.abc import Sequence
from typing import Final

from msgspec import Struct, field
from msgspec.structs import replace

from btpf.checkups.capacity import Conditions
from btpf.checkups.counting import Relabelled, Span, labelled
from btpf.checkups.history import Context, Findings, History
from btpf.checkups.impedance import SweepFigures
from btpf.checkups.measuring import Parts, sweep_fields
from btpf.checkups.reporting import Phase, Report, Reported
from btpf.results import Checkup, Cycle, SlowCurve

_MOST_SWEEPS: Final = 12


class FirstRun(Struct, frozen=True):
    """The slow or full cycles with which a test began."""

    findings: Findings
    cycles: tuple[Cycle, ...]
    counted: int
    """How many of them were counted as ageing."""
    is_listed: bool
    """It stands as a check-up even if it never recurs, as one in a file of its own does."""


class Series(Struct):
    history: History = History()
    """Of the check-ups that are over, without `first`."""
    first: FirstRun | None = None
    sweeps: tuple[SweepFigures, ...] = ()
    reported: Reported = field(default_factory=Reported)
    first_is_shown: bool = False
    """Its cycles were last reported as those of a check-up that has recurred."""

    @property
    def has_begun(self) -> bool:
        return self.history.latest is not None or self.first is not None

    @property
    def usual(self) -> Conditions | None:
        """How the latest check-up measured its capacity."""
        if self.first is not None and self.first.is_listed and self.first.findings.capacities:
            return self.first.findings.capacities[0][0]
        return self.history.usual

    def report(
        self, found: Findings | None, context: Context, is_over: bool, phase: Phase
    ) -> tuple[History, list[Report | Relabelled]]:
        """Say what has changed, given the check-up that is open or has just ended. Gives the history with it."""
        history, first = self.history, self.first
        shown: list[tuple[Checkup, Sequence[SlowCurve] | None]] = []
        recurs = first is not None and found is not None and first.findings.recurs_in(found)
        if first is not None and (recurs or first.is_listed):
            history = history.after(first.findings, context, True)
            assert history.latest is not None
            shown.append((history.latest, first.findings.curves))
        elif history.latest is not None:
            shown.append((history.latest, None))
        if found is not None:
            if first is not None and recurs and first.counted and found.checkup.cycles_before:
                before = max(found.checkup.cycles_before - first.counted, 0)
                found = replace(found, checkup=replace(found.checkup, cycles_before=before))
            history = history.after(found, context, is_over)
            assert history.latest is not None
            shown.append((history.latest, found.curves))
        reports: list[Report | Relabelled] = [*self.reported.update(shown, history, phase)]
        if first is not None and recurs != self.first_is_shown:
            span = Span(0.0, 0.0, 1 if recurs or first.is_listed else None, is_sure=recurs)
            counts = (0 if recurs else min(at, first.counted) for at in range(1, len(first.cycles) + 1))
            reports += [Relabelled(labelled(one, span, count)) for one, count in zip(first.cycles, counts, strict=True)]
            self.first_is_shown = recurs
        if found is not None and is_over:
            self.history, self.first = history, None
        return history, reports

    def add_sweep(self, sweep: SweepFigures, open_since_s: float | None, margin_s: float) -> None:
        """Keep a sweep for the open check-up, and give it to the one before if it is nearer than that one's own."""
        since_s = sweep.time_s if open_since_s is None else open_since_s
        earlier = [one for one in self.sweeps if one.time_s < since_s]
        later = [one for one in self.sweeps if one.time_s >= since_s]
        self.sweeps = (*earlier[-1:], *later[: _MOST_SWEEPS - 1], sweep)
        if self.first is not None:
            checkup = with_sweep(self.first.findings.checkup, [sweep], margin_s, self.first.findings.rpt)
            self.first = replace(self.first, findings=replace(self.first.findings, checkup=checkup))
        elif self.history.latest is not None and sweep.rpt is None:
            self.history = replace(self.history, latest=with_sweep(self.history.latest, [sweep], margin_s, None))


def with_sweep(checkup: Checkup, sweeps: Sequence[SweepFigures], margin_s: float, rpt: int | None) -> Checkup:
    """The check-up with the nearest sweep, which is the first of those within it. `rpt` is its number as an RPT."""

    def distance_s(time_s: float) -> float:
        return max(checkup.time_s - time_s, time_s - (checkup.end_time_s or checkup.time_s), 0.0)

    if rpt is not None and any(one.rpt is not None for one in sweeps):
        nearest = next((one for one in sweeps if one.rpt == rpt), None)
    else:
        near = (one for one in sweeps if distance_s(one.time_s) <= margin_s)
        nearest = min(near, key=lambda one: distance_s(one.time_s), default=None)
    if nearest is None:
        return checkup
    if checkup.sweep_time_s is not None and distance_s(checkup.sweep_time_s) <= distance_s(nearest.time_s):
        return checkup
    figures = dict.fromkeys(sweep_fields()) | Parts(sweep=nearest).figures()
    return replace(checkup, sweep_time_s=nearest.time_s, **figures)
