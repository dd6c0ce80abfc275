"""Cycles: a charge and the discharge after it; in an anode half cell, a discharge and the charge after it.

A cycle is reported as soon as its discharge looks finished, and again if the discharge resumes. It is closed, and
learnt from, only once the next has begun. Names here speak of a full cell.
"""

import math
from typing import Final, NamedTuple

from msgspec import Struct, field
from msgspec.structs import replace

from btpf.audit.cycles import CycleAudit
from btpf.cell import Capacity, Cell, Curve, Moment
from btpf.results import Cycle, Notice
from btpf.segmentation import thresholds as limit
from btpf.segmentation.completeness import Completeness, UsualCycle
from btpf.segmentation.evidence import LATE_IN_HOLE_S, UNCERTAIN_AH, added
from btpf.segmentation.figures import Currents, currents_of, figures_of, tidy
from btpf.segmentation.half_cells import looks_like_lithiation
from btpf.segmentation.intervals import Opening
from btpf.segmentation.open_cycle import OpenCycle
from btpf.segmentation.phase import Phase, hotter
from btpf.segmentation.settings import SegmentationSettings
from btpf.segmentation.step import Step
from btpf.segmentation.table import CHARGE, DISCHARGE, REST

_WIDER_WINDOW: Final = (
    "this cycle spans a wider voltage window than all before it, so those were partial and their SoH does not hold; "
    "its capacity now counts as the cell's first"
)

Finding = Cycle | Curve | Capacity | Notice | Currents


class Context(NamedTuple):
    cell: Cell
    has_clock: bool
    settings: SegmentationSettings


class CycleTracker(Struct):
    habit: UsualCycle
    open: OpenCycle | None = None
    last_number: int | None = None
    rpts: int = 0
    last_direction: int = REST
    reported_at: dict[str, tuple[int, float]] = {}
    """The cycle and time of the latest report of each kind. A second report keeps the time of the first."""
    first_direction: int = CHARGE
    """That of a cycle's first phase: DISCHARGE in an anode half cell."""
    throughput_ah: float | None = None
    """Of the cycles that are closed."""
    audit: CycleAudit = field(default_factory=CycleAudit)
    broke_off: bool = False
    """The log has broken off since the last load."""

    def feed(self, step: Step, following: Opening | None, context: Context) -> list[Finding]:
        """Take a step that has ended. `following` is the first row of the next, if there is one yet."""
        if self.throughput_ah is None:  # the running sums also cover what an earlier release has cut
            phases = (self.open.charge, self.open.discharge, self.open.next_charge) if self.open else ()
            open_ah = sum(phase.capacity_ah + phase.undone_ah for phase in phases if phase is not None)
            self.throughput_ah = max(step.origin_ah[0] + step.origin_ah[1] - open_ah, 0.0)
        found = self._follow_cell_type(step, context) if step.direction != REST else []
        if LATE_IN_HOLE_S in step.evidence:
            self._doubt_discharge(step)
        found += self._close_if_begun_again(step, context) or self._close_if_renumbered(step, context)
        cycle = self.open = self.open or OpenCycle(step.opening.test_time_s)
        cycle.has_gap |= step.opening.gap
        if step.direction == REST:
            found += self._add_rest(cycle, step, context)
        elif step.direction == self.first_direction:
            found += self._add_charge(cycle, step, following, context)
        else:
            found += self._add_discharge(cycle, step, following, context)
        self.last_direction = step.direction
        if following is not None and following.direction == -self.first_direction:
            found += self._report_charge(following, step, context)
        return found

    def forget_offsets(self) -> None:
        """The first real load has come. Far smaller ones that left the voltage alone were the offset of the sensor."""
        if (
            self.last_number is None
            and (cycle := self.open)
            and all(it.span_v < limit.OFFSET_MOVE_V for it in cycle.phases)
        ):
            cycle.charge = cycle.discharge = cycle.next_charge = None
            cycle.turned = False

    def number_for(self, opening: Opening) -> int:
        """The cycle that a step which begins now will most likely belong to."""
        cycle, is_anode = self.open, self.first_direction == DISCHARGE
        if cycle is None or cycle.discharge is None or not cycle.turned:
            begun = is_anode and cycle is not None and cycle.charge is not None
            return self._number(cycle.cycler_cycle if cycle and begun else opening.cycler_cycle)
        number = self._number(cycle.cycler_cycle)
        renumbered = opening.cycler_cycle != cycle.discharge.opening.cycler_cycle
        moved_on = opening.direction == self.first_direction or renumbered
        return max(number + 1, opening.cycler_cycle or 0) if moved_on else number

    def close(self, context: Context) -> list[Finding]:
        """End the open cycle. A charge that has already begun passes to the next."""
        cycle, self.open = self.open, None
        if cycle is None or not cycle.phases:
            return []
        verdict = self._verdict(cycle, context)
        found = self._report(cycle, verdict, context)
        assert cycle.reported is not None
        self.last_number = cycle.reported.cycle
        self.audit.learn(cycle, verdict)
        self.rpts += cycle.reported.rpt is not None
        self.throughput_ah = (self.throughput_ah or 0.0) + cycle.throughput_ah
        if cycle.discharge is not None and not context.cell.excludes(self.last_number):
            self.habit.learn(cycle.charge, cycle.discharge, verdict)
        if cycle.next_charge is not None:
            start_s, has_gap = cycle.next_charge.opening.test_time_s, cycle.next_charge.has_gap
            self.open = OpenCycle(start_s, verdict.complete, cycle.next_charge, has_gap=has_gap)
        return found

    def _follow_cell_type(self, step: Step, context: Context) -> list[Finding]:
        """Turn the order of the phases round if the user says so, or if the first cycle shows an anode half cell."""
        cycle, given = self.open, context.cell.cell_type
        if given is not None:
            direction = DISCHARGE if given == "anode_half" else CHARGE
        elif self.last_number is None and self.first_direction == CHARGE and looks_like_lithiation(step, cycle):
            direction = DISCHARGE
        else:
            return []
        if direction == self.first_direction:
            return []
        self.first_direction, self.habit = direction, UsualCycle()
        if cycle is None:
            return []
        found: list[Finding] = []
        if cycle.charge is not None and (cycle.turned or cycle.charge.net_ah > limit.PULSE_SHARE * step.passed_ah):
            self.open = OpenCycle(cycle.start_s, discharge=cycle.charge, turned=True, has_gap=cycle.has_gap)
            found = self.close(context)
            cycle = OpenCycle(((cycle.discharge or step).opening.test_time_s), discharge=cycle.discharge)
        cycle.charge, cycle.discharge, cycle.next_charge = cycle.discharge, cycle.next_charge, None
        cycle.turned, cycle.reported, self.open = False, None, cycle
        return found

    def _doubt_discharge(self, step: Step) -> None:
        """Rows came too late. Unless a counter and a known cut-off vouch for their discharge, it is uncertain."""
        cycle, hole_s = self.open, step.evidence[LATE_IN_HOLE_S]
        is_discharge = step.direction == -self.first_direction
        discharge = cycle.discharge if cycle else None
        if hole_s < (cycle.start_s if cycle else step.origin_s) or not (discharge or is_discharge):
            return
        if self.habit.full_ah is not None and (discharge or step).is_counted:
            return
        if is_discharge:
            step.evidence = added(step.evidence, {UNCERTAIN_AH: math.inf})
        elif discharge is not None and hole_s <= discharge.end_s:
            discharge.uncertain_ah = math.inf

    def _close_if_begun_again(self, step: Step, context: Context) -> list[Finding]:
        """Some logs hold only charges or only discharges. After a break, the next starts where the last one did."""
        cycle, opening = self.open, step.opening
        latest = (cycle.discharge or cycle.charge) if cycle and cycle.next_charge is None else None
        self.broke_off = opening.resumed or (self.broke_off and self.last_direction == REST)
        if cycle is None or latest is None or latest.direction != step.direction:
            return []
        numbers = opening.cycler_cycle, latest.opening.cycler_cycle
        is_renumbered = cycle.turned and None not in numbers and numbers[0] != numbers[1]
        has_broken_off = self.broke_off and latest.span_v > limit.WENT_BACK_SHARE * abs(latest.limit_v)
        if not ((is_renumbered or has_broken_off) and latest.is_begun_again_by(opening)):
            if opening.went_back:
                step.evidence = added(step.evidence, {UNCERTAIN_AH: math.inf})
            return []
        step.opening = replace(opening, gap=False)  # the gap lies between two cycles
        if cycle.turned:
            cycle.vouched, latest.cut_short = True, False
        found = self.close(context)
        self.open = OpenCycle(opening.test_time_s, vouched=cycle.turned)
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
        if step.direction == self.first_direction:
            found = self.close(context)
            if self.open is None and cycle.reported is not None:
                self.open = OpenCycle(step.opening.test_time_s, cycle.reported.complete)
            return found
        if cycle.discharge is None or not cycle.turned:
            return []
        found = self.close(context)
        self.open = self.open or OpenCycle(step.opening.test_time_s)
        return found

    def _add_charge(self, cycle: OpenCycle, step: Step, following: Opening | None, context: Context) -> list[Finding]:
        if cycle.turned:
            cycle.next_charge = cycle.next_charge or Phase.begun_by(step)
            cycle.next_charge.add(step, following)
            return self.close(context) if self._is_more_than_a_pulse(cycle.next_charge, cycle) else []
        if cycle.absorbs(step, cycle.discharge, cycle.charge):
            return []
        cycle.charge = cycle.charge or Phase.begun_by(step)
        if cycle.discharge is not None:
            cycle.take_pulse(cycle.discharge, cycle.charge)
            cycle.discharge = None
        cycle.charge.add(step, following)
        return []

    def _add_discharge(
        self, cycle: OpenCycle, step: Step, following: Opening | None, context: Context
    ) -> list[Finding]:
        if cycle.absorbs(step, cycle.next_charge, cycle.discharge):
            return []
        discharge = cycle.discharge = cycle.discharge or Phase.begun_by(step)
        if cycle.next_charge is not None:
            cycle.take_pulse(cycle.next_charge, discharge)
            cycle.next_charge = None
        discharge.add(step, following)
        cycle.turned = cycle.turned or self._is_more_than_a_pulse(discharge, cycle)
        if not cycle.turned or discharge.steps < self.habit.discharge_steps:
            return []
        if (
            self.habit.full_ah is None
            and cycle.charge
            and discharge.net_ah < limit.LIKELY_RETURN_SHARE * cycle.charge.net_ah
        ):
            return []
        verdict = self._verdict(cycle, context)
        return self._report(cycle, verdict, context) if verdict.complete else []

    def _add_rest(self, cycle: OpenCycle, step: Step, context: Context) -> list[Finding]:
        cycle.temperature_c = hotter(cycle.temperature_c, step.temperature_c)
        cycle.evidence = added(cycle.evidence, step.evidence)
        after_discharge = self.last_direction == -self.first_direction
        rested = cycle.discharge if after_discharge else cycle.next_charge or cycle.charge
        if rested is None or self.last_direction == REST or step.opening.resumed:
            return []
        rested.rest = step.trace
        if cycle.began_charged and cycle.reported is not None and cycle.reported.end_s == rested.end_s:
            moment = self._moment("discharge_rest", cycle.reported.cycle, cycle.reported.rpt, step, context)
            return [*rested.rest_curve(moment)]
        return []

    def _is_more_than_a_pulse(self, phase: Phase, cycle: OpenCycle) -> bool:
        return phase.net_ah >= limit.PULSE_SHARE * max(
            self.habit.full_ah or 0.0, *(other.net_ah for other in cycle.phases)
        )

    def _verdict(self, cycle: OpenCycle, context: Context) -> Completeness:
        first, second = ("charge", "discharge")[:: self.first_direction]
        if cycle.discharge is None or not cycle.turned:
            return Completeness(False, False, f"no {second} followed the {first}, or only a pulse")
        if not cycle.began_charged and cycle.discharge.opening.test_time_s == cycle.start_s:
            return Completeness(False, False, f"no {first} or rest was seen before the {second}")
        verdict = self.habit.judge(cycle.charge, cycle.discharge, context.cell.nominal_capacity_ah)
        if verdict.complete and not cycle.began_charged:
            return Completeness(
                True, False, f"no {first} was seen before the {second}, so the cell may not have been full"
            )
        return verdict

    def _report_charge(self, discharge: Opening, step: Step, context: Context) -> list[Finding]:
        """A charge and its rest are over when a discharge begins."""
        cycle = self.open
        if cycle is None or cycle.charge is None or cycle.turned or cycle.charge.steps == cycle.charge_steps_reported:
            return []
        if cycle.charge.cut_short or not self._is_more_than_a_pulse(cycle.charge, cycle):
            return []
        cycle.charge_steps_reported = cycle.charge.steps
        number = self._number((discharge if self.first_direction == CHARGE else cycle.charge.opening).cycler_cycle)
        moment = self._moment("charge", number, self._rpt(cycle, number, discharge, context), step, context)
        return [*(cycle.charge.curve(moment) if cycle.after_complete else []), *cycle.charge.rest_curve(moment)]

    def _report(self, cycle: OpenCycle, verdict: Completeness, context: Context) -> list[Finding]:
        cycle.doubts = self.audit.check(cycle, self.habit, verdict)
        outline, earlier_outline = cycle.outline(verdict), cycle.reported_as
        cycle.reported_as = outline
        if cycle.reported is not None and outline == earlier_outline:
            return []
        discharge, latest, cell_id = cycle.discharge, cycle.phases[-1], context.cell.cell_id
        cycler_cycle = cycle.cycler_cycle
        number = self._number(cycler_cycle)
        is_whole = verdict.complete and cycle.began_charged
        rpt = self._rpt(cycle, number, discharge.opening, context) if discharge and is_whole else None
        moment = self._moment("cycle", number, rpt, latest, context)
        counts = verdict.measures_capacity and (rpt is not None or not context.settings.has_rpt_rule)
        figures, notes = figures_of(cycle, verdict, is_first=self.last_number is None)
        if verdict.measures_capacity and not counts:
            notes.insert(0, "not an RPT, so it does not count for SoH")
        result = Cycle(
            cell_id=cell_id,
            time_s=moment.time_s,
            cycle=number,
            complete=verdict.complete,
            start_s=cycle.start_s,
            end_s=latest.end_s,
            capacity_ah=tidy(latest.net_ah) if counts else None,
            rpt=rpt,
            cycler_cycle=cycler_cycle,
            has_gap=cycle.has_gap,
            note="; ".join(notes),
            throughput_ah=tidy((self.throughput_ah or 0.0) + cycle.throughput_ah),
            **figures,
        )
        earlier, cycle.reported = cycle.reported, result
        if earlier == result:
            return []
        found: list[Finding] = [
            *self.audit.notices(result, earlier),
            currents_of(cycle, self.first_direction == DISCHARGE),
            result,
        ]
        is_new = earlier is None or (earlier.end_s, earlier.rpt) != (result.end_s, result.rpt)
        if is_new and is_whole:
            found[:0] = [*latest.curve(moment), *latest.rest_curve(moment)]
        if is_new and counts and verdict.widens and not self.rpts and not context.cell.excludes(number):
            notice = Notice(
                cell_id=cell_id, time_s=moment.time_s, cycle=number, kind="wider_window", message=_WIDER_WINDOW
            )
            found.insert(0, notice)
        return [*found, Capacity(moment, result.capacity_ah)] if is_new and result.capacity_ah else found

    def _number(self, cycler_cycle: int | None) -> int:
        """The cycler's number, unless its counter is missing, stuck or was reset: then one more than the last."""
        if self.last_number is None:
            return 1 if cycler_cycle is None else cycler_cycle
        return max(self.last_number + 1, cycler_cycle or 0)

    def _rpt(self, cycle: OpenCycle, number: int, discharge: Opening, context: Context) -> int | None:
        if self.first_direction == DISCHARGE and cycle.charge is not None:
            discharge = cycle.charge.opening
        charged_ah = cycle.charge.net_ah if cycle.charge else 0.0
        capacity_ah = context.cell.nominal_capacity_ah or self.habit.full_ah or charged_ah
        c_rate = abs(discharge.current_a) / capacity_ah if capacity_ah > 0 else None
        return self.rpts if cycle.declared_rpt or context.settings.is_rpt(number, discharge.step_id, c_rate) else None

    def _moment(self, kind: str, number: int, rpt: int | None, end: Step | Phase, context: Context) -> Moment:
        if kind not in self.reported_at or self.reported_at[kind][0] != number:
            self.reported_at[kind] = (number, end.end_time_s)
        return Moment(number, self.reported_at[kind][1], context.has_clock, rpt, end.end_s)
