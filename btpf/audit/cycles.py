"""Checks a cycle against the cycler's own count, and its discharge against its charge."""

from typing import Final

from msgspec import Struct

from btpf.audit.findings import doubts_noted
from btpf.results import Cycle, Notice
from btpf.segmentation import evidence
from btpf.segmentation.completeness import Completeness, UsualCycle
from btpf.segmentation.open_cycle import OpenCycle
from btpf.segmentation.phase import Phase

_JUMP_SHARE: Final = 0.2  # of the capacity: more than a cell recovers or loses between two runs
_SAME_CURRENT_SHARE: Final = 0.2
_MOST_SKIPPED: Final = 2  # a cycler may give a rest, or a half cycle, a number of its own
_BALANCE_SHARE: Final = 0.008  # a cell's efficiency changes by less from one cycle to the next
_USUAL_LOSS_SHARE: Final = 0.05
_UNSEEN_SHARE: Final = 0.002  # of the capacity: a log that leaves less open is as good as whole
_DAMAGE: Final = (
    evidence.IDLE_S,
    evidence.LATE,
    evidence.NO_VOLTAGE_AH,
    evidence.REORDERED,
)


class CycleAudit(Struct):
    last_number: int | None = None
    """The cycler's, for the last cycle that was closed."""
    has_restarted: bool = False
    """Since the last cycle that measured the capacity."""
    efficiency: float = 1.0
    """Of the last such cycle whose log was whole."""
    last_doubts: tuple[str, ...] = ()
    """Those of the last cycle that was closed."""

    def check(self, cycle: OpenCycle, usual: UsualCycle, verdict: Completeness) -> list[str]:
        """The kinds of doubt that a cycle raises as it stands."""
        charge, discharge = cycle.charge, cycle.discharge
        found = ["cycles_skipped"] if self._numbers_moved(cycle) - 1 > _MOST_SKIPPED else []
        if not (discharge and verdict.measures_capacity and usual.full_ah and usual.current_a):
            return found
        gain, speeding = discharge.net_ah / usual.full_ah - 1, (discharge.current_a or 0.0) / usual.current_a - 1
        rate_explains = abs(speeding) > _SAME_CURRENT_SHARE and gain * speeding < 0
        if abs(gain) > _JUMP_SHARE and not (rate_explains or verdict.widens) and self._follows_restart(cycle):
            found.append("other_test")
        excess_ah = abs(discharge.net_ah - self.efficiency * charge.net_ah) if charge else 0.0
        if excess_ah > _BALANCE_SHARE * discharge.net_ah and _is_damaged(cycle, discharge):
            found.append("unbalanced")
        return found

    def learn(self, cycle: OpenCycle, verdict: Completeness) -> None:
        """From a cycle that is closed."""
        charge, discharge = cycle.charge, cycle.discharge
        self.has_restarted = not verdict.measures_capacity and self._follows_restart(cycle)
        self.last_number = cycle.cycler_cycle
        self.last_doubts = tuple(
            doubt.sentence for doubt in doubts_noted(cycle.reported.note if cycle.reported else "")
        )
        if charge and discharge and verdict.measures_capacity and not _is_damaged(cycle, discharge):
            is_usual = not charge.evidence and abs(discharge.net_ah - charge.net_ah) < _USUAL_LOSS_SHARE * charge.net_ah
            self.efficiency = discharge.net_ah / charge.net_ah if is_usual else self.efficiency

    def notices(self, result: Cycle, earlier: Cycle | None) -> list[Notice]:
        """One for each doubt that neither an `earlier` report of this cycle nor the cycle before it had."""
        told, cell_id = doubts_noted(earlier.note) if earlier else [], result.cell_id
        return [
            Notice(cell_id=cell_id, time_s=result.time_s, cycle=result.cycle, kind=f"audit_{it.check}", message=it.note)
            for it in doubts_noted(result.note)
            if it not in told and it.sentence not in self.last_doubts
        ]

    def _numbers_moved(self, cycle: OpenCycle) -> int:
        number = cycle.cycler_cycle
        return 0 if number is None or self.last_number is None else number - self.last_number

    def _follows_restart(self, cycle: OpenCycle) -> bool:
        return self.has_restarted or self._numbers_moved(cycle) < 0 or evidence.RESTARTED in cycle.all_evidence


def _is_damaged(cycle: OpenCycle, discharge: Phase) -> bool:
    """Whether the log leaves room for a wrong capacity."""
    unseen_ah = discharge.unseen_ah if discharge.is_counted else 0.0
    open_ah = discharge.uncertain_ah + unseen_ah + abs(discharge.evidence.get(evidence.INTEGRATED_AH, 0.0))
    return open_ah > _UNSEEN_SHARE * discharge.net_ah or not cycle.all_evidence.keys().isdisjoint(_DAMAGE)
