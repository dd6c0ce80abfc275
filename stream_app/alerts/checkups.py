"""Rules of an ageing study: the resistance at check-ups, a check-up that does not come, and a soft short."""

from collections.abc import Sequence
from statistics import median
from typing import ClassVar, Final, Literal

from pydantic import Field

from btpf.checkups.reporting import CheckupStanding
from btpf.results import Cycle
from stream_app.alerts.channel import SilentRule
from stream_app.alerts.rule import BaseRule, Check, CheckupResistance, Evidence, Memory, SinceCheckup

_DAY_S: Final = 86_400.0
_LEAST_SILENCE_S: Final = 3600.0


class CheckupResistanceRule(BaseRule):
    """A check-up's resistance has grown, against the first that was read at the same current and temperature."""

    kind: Literal["checkup_resistance"] = "checkup_resistance"
    growth: float = Field(default=0.5, gt=0)
    """By how much, as a fraction: 0.5 for 50 %. It resolves at four fifths of this."""
    persistence: int = Field(default=1, ge=1)

    def check(self, evidence: Evidence, memory: Memory) -> Check | None:
        if not isinstance(evidence, CheckupResistance):
            return None
        return Check(evidence.growth, evidence.growth > self.growth, evidence.growth < 0.8 * self.growth)

    def describe(self, value: float, what: str) -> str:
        return (
            f"Resistance has changed by {100 * value:+.0f} % since the first check-up (limit {100 * self.growth:g} %)"
        )


class CheckupOverdueRule(BaseRule):
    """The next check-up has not come. With no limit given, the cell's own last intervals say when it is due."""

    kind: Literal["checkup_overdue"] = "checkup_overdue"
    after_days: float | None = Field(default=None, gt=0)
    """This long after the start of the last one."""
    after_cycles: int | None = Field(default=None, gt=0)
    """Or after this many ageing cycles."""
    factor: float = Field(default=2.5, gt=1)
    """With neither, after this many times the longest of the last four intervals, in days and in cycles."""
    persistence: int = Field(default=1, ge=1)

    def check(self, evidence: Evidence, memory: Memory) -> Check | None:
        if not isinstance(evidence, SinceCheckup):
            return None
        if self.after_days or self.after_cycles:
            limits = ((evidence.days, self.after_days), (evidence.cycles, self.after_cycles))
            holds = any(limit is not None and value > limit for value, limit in limits)
        else:
            limits = ((evidence.days, evidence.usual_days), (evidence.cycles, evidence.usual_cycles))
            holds = all(usual is not None and value > self.factor * usual for value, usual in limits)
        what = f"{evidence.cycles} ageing cycles" if evidence.cycles else ""
        return Check(evidence.days, holds, not holds, what)

    def describe(self, value: float, what: str) -> str:
        return f"The last check-up began {value:.0f} days and {what} ago" if what else "A check-up has come"

    def limit_s(self, standing: CheckupStanding) -> float | None:
        """How long after the start of its last check-up a cell in storage is overdue."""
        if self.after_days:
            return self.after_days * _DAY_S
        return self.factor * standing.longest_interval[0] if standing.longest_interval else None


class _OverdueInStorage(SilentRule):
    """A cell in storage sends nothing, so only the wall clock can show that its check-up is overdue."""

    limit_days: float

    def describe(self, value: float, what: str) -> str:
        return f"No check-up for {self.limit_days:.3g} days"


def rules_in_storage(rules: Sequence[BaseRule], standing: CheckupStanding, time_s: float) -> list[BaseRule]:
    """The rules on silence for a cell in storage, whose latest sample has this time."""
    since_s = time_s - standing.latest.time_s if standing.latest else 0.0
    return [
        _OverdueInStorage(
            name=rule.title,
            severity=rule.severity,
            after_s=max(limit_s - since_s, min(limit_s, _LEAST_SILENCE_S)),
            limit_days=limit_s / _DAY_S,
        )
        for rule in rules
        if isinstance(rule, CheckupOverdueRule) and (limit_s := rule.limit_s(standing))
    ]


class SoftShortRule(BaseRule):
    """The coulombic efficiency of the ageing cycles stays under the cell's own usual one, as with a soft short."""

    kind: Literal["soft_short"] = "soft_short"
    drop: float = Field(default=0.02, gt=0, lt=1)
    """By how much, as a fraction. It resolves at half of this."""
    least_usual: float = Field(default=0.95, ge=0, le=1)
    """The usual one is the median of the first ten cycles, but at least this, for a short that was always there."""
    persistence: int = Field(default=8, ge=1)

    _FIRST_CYCLES: ClassVar[int] = 10

    def check(self, evidence: Evidence, memory: Memory) -> Check | None:
        # Memory holds the last cycle, the efficiency that a recovery has reached (or -1), and the first efficiencies.
        if not isinstance(evidence, Cycle) or evidence.formation:
            return None
        memory[:2] = memory[:2] or (-1.0, -1.0)
        if evidence.checkup is not None:
            memory[1] = 0.0
        if evidence.checkup is not None or (efficiency := evidence.coulombic_efficiency) is None:
            return None
        if memory[0] != evidence.cycle:
            # A slow discharge empties a worn cell so far that it takes many cycles to fill again.
            memory[:2] = evidence.cycle, efficiency if 0 <= memory[1] < efficiency else -1.0
            memory[2:] = [*memory[2:], efficiency][: self._FIRST_CYCLES]
        if memory[1] >= 0:
            return None
        usual = min(max(median(memory[2:]), self.least_usual), 1.0)
        what = f"usually {100 * usual:.1f} %, limit {100 * (usual - self.drop):.1f} %"
        return Check(efficiency, efficiency < usual - self.drop, efficiency >= usual - self.drop / 2, what)

    def describe(self, value: float, what: str) -> str:
        return f"Coulombic efficiency stays at {100 * value:.1f} % ({what})"
