"""Cycles: a charge and the discharge after it.

A cycle is reported as soon as its discharge looks finished, and again if the discharge resumes. It is closed, and
learnt from, only once the next has begun.
"""

from typing import Final, NamedTuple

from msgspec import Struct

from btpf.cell import Capacity, Curve, Moment
from btpf.results import Cycle, Notice
from btpf.segmentation.completeness import Habit, Verdict
from btpf.segmentation.flow import CHARGE, DISCHARGE, REST
from btpf.segmentation.phase import Phase
from btpf.segmentation.settings import SegmentationSettings
from btpf.segmentation.steps import Opening, Step

_PULSE_SHARE: Final = 0.05  # less than this share of the capacity, the other way, is a pulse and turns no cycle
_LIKELY_RETURN: Final = 0.7  # a first discharge that gives back this much of its charge is likely to be over

_WIDER_WINDOW: Final = (
    "this cycle spans a wider voltage window than all before it, so those were partial and their SoH does not hold; "
    "its capacity now counts as the cell's first"
)

Finding = Cycle | Curve | Capacity | Notice


class Context(NamedTuple):
    cell_id: str
    nominal_ah: float | None
    has_clock: bool
    settings: SegmentationSettings


class OpenCycle(Struct):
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

    @property
    def began_charged(self) -> bool:
        return self.charge is not None or self.vouched


class CycleTracker(Struct):
    habit: Habit
    open: OpenCycle | None = None
    last_number: int | None = None
    rpts: int = 0
    last_direction: int = REST
    reported_at: dict[str, tuple[int, float]] = {}
    """The cycle and time of the latest report of each kind. A second report keeps the time of the first."""

    def feed(self, step: Step, following: Opening | None, context: Context) -> list[Finding]:
        """Take a step that has ended. `following` is the first row of the next, if there is one yet."""
        found = self._close_if_renumbered(step, context)
        cycle = self.open = self.open or OpenCycle(step.opening.test_time_s)
        cycle.has_gap |= step.opening.gap
        if step.direction == CHARGE:
            found += self._add_charge(cycle, step, following, context)
        elif step.direction == DISCHARGE:
            found += self._add_discharge(cycle, step, following, context)
        elif self.last_direction != REST and not step.opening.resumed:
            found += self._add_rest(cycle, step, context)
        self.last_direction = step.direction
        if following is not None and following.direction == DISCHARGE:
            found += self._report_charge(following, step, context)
        return found

    def number_for(self, opening: Opening) -> int:
        """The cycle that a step which begins now will most likely belong to."""
        cycle = self.open
        if cycle is None or cycle.discharge is None or not cycle.turned:
            return self._number(opening.cycler_cycle)
        number = self._number(cycle.discharge.opening.cycler_cycle)
        moved_on = opening.direction == CHARGE or opening.cycler_cycle != cycle.discharge.opening.cycler_cycle
        return max(number + 1, opening.cycler_cycle or 0) if moved_on else number

    def close(self, context: Context) -> list[Finding]:
        """End the open cycle. A charge that has already begun passes to the next."""
        cycle, self.open = self.open, None
        if cycle is None or (cycle.charge is None and cycle.discharge is None):
            return []
        verdict = self._verdict(cycle, context)
        found = self._report(cycle, verdict, context)
        assert cycle.reported is not None
        self.last_number = cycle.reported.cycle
        self.rpts += cycle.reported.rpt is not None
        if cycle.discharge is not None:
            self.habit.learn(cycle.charge, cycle.discharge, verdict)
        if cycle.next_charge is not None:
            start_s, has_gap = cycle.next_charge.opening.test_time_s, cycle.next_charge.has_gap
            self.open = OpenCycle(start_s, verdict.complete, cycle.next_charge, has_gap=has_gap)
        return found

    def _close_if_renumbered(self, step: Step, context: Context) -> list[Finding]:
        """Follow the cycler's own count, except that a discharge always stays with the charge before it."""
        cycle = self.open
        latest = (cycle.discharge or cycle.charge) if cycle else None
        if cycle is None or latest is None or step.direction == REST:
            return []
        if None in (step.opening.cycler_cycle, latest.opening.cycler_cycle):
            return []
        if step.opening.cycler_cycle == latest.opening.cycler_cycle:
            return []
        if step.direction == CHARGE:
            found = self.close(context)
            if self.open is None and cycle.reported is not None:
                self.open = OpenCycle(step.opening.test_time_s, cycle.reported.complete)
            return found
        if cycle.discharge is None or not cycle.turned:
            return []
        # Some rigs log only discharges. The next one then starts where this one did.
        span_v = latest.opening.voltage_v - latest.limit_v
        recharged = cycle.next_charge is None and abs(step.opening.voltage_v - latest.opening.voltage_v) < span_v / 5
        if recharged:
            cycle.vouched, latest.cut_short = True, False
        found = self.close(context)
        self.open = self.open or OpenCycle(step.opening.test_time_s, vouched=recharged)
        return found

    def _add_charge(self, cycle: OpenCycle, step: Step, following: Opening | None, context: Context) -> list[Finding]:
        if cycle.turned:
            cycle.next_charge = cycle.next_charge or Phase(step.opening, CHARGE)
            cycle.next_charge.add(step, following)
            return self.close(context) if self._is_more_than_a_pulse(cycle.next_charge, cycle) else []
        cycle.charge = cycle.charge or Phase(step.opening, CHARGE)
        if cycle.discharge is not None:
            cycle.charge.undone_ah += cycle.discharge.capacity_ah
            cycle.discharge = None
        cycle.charge.add(step, following)
        return []

    def _add_discharge(
        self, cycle: OpenCycle, step: Step, following: Opening | None, context: Context
    ) -> list[Finding]:
        discharge = cycle.discharge = cycle.discharge or Phase(step.opening, DISCHARGE)
        if cycle.next_charge is not None:
            discharge.undone_ah += cycle.next_charge.capacity_ah
            cycle.next_charge = None
        discharge.add(step, following)
        cycle.turned = cycle.turned or self._is_more_than_a_pulse(discharge, cycle)
        verdict = self._verdict(cycle, context)
        if self.habit.full_ah is None and cycle.charge and discharge.net_ah < _LIKELY_RETURN * cycle.charge.net_ah:
            return []
        looks_finished = cycle.turned and verdict.complete and discharge.steps >= self.habit.discharge_steps
        return self._report(cycle, verdict, context) if looks_finished else []

    def _add_rest(self, cycle: OpenCycle, step: Step, context: Context) -> list[Finding]:
        rested = cycle.discharge if self.last_direction == DISCHARGE else cycle.next_charge or cycle.charge
        if rested is None:
            return []
        rested.rest = step.trace
        if cycle.began_charged and cycle.reported is not None and cycle.reported.end_s == rested.end_s:
            moment = self._moment("discharge_rest", cycle.reported.cycle, cycle.reported.rpt, step, context)
            return [*rested.rest_curve(moment)]
        return []

    def _is_more_than_a_pulse(self, phase: Phase, cycle: OpenCycle) -> bool:
        sizes = [other.net_ah for other in (cycle.charge, cycle.discharge) if other is not None]
        return phase.net_ah >= _PULSE_SHARE * max(self.habit.full_ah or 0.0, *sizes)

    def _verdict(self, cycle: OpenCycle, context: Context) -> Verdict:
        if cycle.discharge is None or not cycle.turned:
            return Verdict(False, False, "no discharge followed the charge, or only a pulse")
        if not cycle.began_charged and cycle.discharge.opening.test_time_s == cycle.start_s:
            return Verdict(False, False, "no charge or rest was seen before the discharge")
        verdict = self.habit.judge(cycle.charge, cycle.discharge, context.nominal_ah)
        if verdict.complete and not cycle.began_charged:
            return Verdict(True, False, "no charge was seen before the discharge, so the cell may not have been full")
        return verdict

    def _report_charge(self, discharge: Opening, step: Step, context: Context) -> list[Finding]:
        """A charge and its rest are over when a discharge begins."""
        cycle = self.open
        if cycle is None or cycle.charge is None or cycle.turned or cycle.charge.steps == cycle.charge_steps_reported:
            return []
        if cycle.charge.cut_short or not self._is_more_than_a_pulse(cycle.charge, cycle):
            return []
        cycle.charge_steps_reported = cycle.charge.steps
        number = self._number(discharge.cycler_cycle)
        moment = self._moment("charge", number, self._rpt(cycle, number, discharge, context), step, context)
        return [*(cycle.charge.curve(moment) if cycle.after_complete else []), *cycle.charge.rest_curve(moment)]

    def _report(self, cycle: OpenCycle, verdict: Verdict, context: Context) -> list[Finding]:
        charge, discharge = cycle.charge, cycle.discharge
        latest = discharge or charge
        assert latest is not None
        number = self._number(latest.opening.cycler_cycle)
        is_whole = verdict.complete and cycle.began_charged
        rpt = self._rpt(cycle, number, discharge.opening, context) if discharge and is_whole else None
        moment = self._moment("cycle", number, rpt, latest, context)
        counts = verdict.measures_capacity and (rpt is not None or not context.settings.has_rpt_rule)
        charged_ah = (charge.capacity_ah if charge else 0.0) + (discharge.undone_ah if discharge else 0.0)
        discharged_ah = (discharge.capacity_ah if discharge else 0.0) + (charge.undone_ah if charge else 0.0)
        comparable = verdict.complete and cycle.after_complete and not cycle.has_gap and charged_ah > 0
        result = Cycle(
            cell_id=context.cell_id,
            time_s=moment.time_s,
            cycle=number,
            complete=verdict.complete,
            start_s=cycle.start_s,
            end_s=latest.end_s,
            charge_capacity_ah=_tidy(charged_ah),
            discharge_capacity_ah=_tidy(discharged_ah),
            capacity_ah=_tidy(latest.net_ah) if counts else None,
            coulombic_efficiency=discharged_ah / charged_ah if comparable else None,
            rpt=rpt,
            cycler_cycle=latest.opening.cycler_cycle,
            has_gap=cycle.has_gap,
            note=verdict.note,
        )
        earlier, cycle.reported = cycle.reported, result
        if earlier is not None and (earlier.end_s, earlier.rpt) == (result.end_s, result.rpt):
            return [] if earlier == result else [result]
        found: list[Finding] = [*latest.curve(moment), *latest.rest_curve(moment)] if is_whole else []
        if counts and verdict.widens and not self.rpts:
            notice = Notice(
                cell_id=context.cell_id, time_s=moment.time_s, cycle=number, kind="wider_window", message=_WIDER_WINDOW
            )
            found.insert(0, notice)
        return [*found, result, *([Capacity(moment, result.capacity_ah)] if result.capacity_ah else [])]

    def _number(self, cycler_cycle: int | None) -> int:
        """The cycler's number, unless its counter is missing, stuck or was reset: then one more than the last."""
        if self.last_number is None:
            return 1 if cycler_cycle is None else cycler_cycle
        return max(self.last_number + 1, cycler_cycle or 0)

    def _rpt(self, cycle: OpenCycle, number: int, discharge: Opening, context: Context) -> int | None:
        capacity_ah = context.nominal_ah or self.habit.full_ah or (cycle.charge.net_ah if cycle.charge else 0.0)
        c_rate = abs(discharge.current_a) / capacity_ah if capacity_ah > 0 else None
        return self.rpts if cycle.declared_rpt or context.settings.is_rpt(number, discharge.step_id, c_rate) else None

    def _moment(self, kind: str, number: int, rpt: int | None, end: Step | Phase, context: Context) -> Moment:
        if kind not in self.reported_at or self.reported_at[kind][0] != number:
            self.reported_at[kind] = (number, end.end_time_s)
        return Moment(number, self.reported_at[kind][1], context.has_clock, rpt, end.end_s)


def _tidy(capacity_ah: float) -> float:
    """Without the last digits, which a difference of two running sums leaves as noise."""
    return float(f"{capacity_ah:.10g}")
