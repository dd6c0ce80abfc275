"""The figures and the note of a cycle, from its two phases."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from btpf.audit.findings import doubts_in
from btpf.segmentation import evidence
from btpf.segmentation import thresholds as limit
from btpf.segmentation.completeness import Completeness
from btpf.segmentation.open_cycle import OpenCycle
from btpf.segmentation.phase import Phase, hotter
from btpf.segmentation.table import CHARGE, DISCHARGE


class Currents(NamedTuple):
    """The mean currents of the cycle that is reported next. Its C-rates and its basis of SoH follow from them."""

    charge_a: float | None
    discharge_a: float | None
    is_anode: bool
    is_pulsed: bool


class _Side(NamedTuple):
    """All that passed in one direction."""

    phase: Phase | None
    capacity_ah: float
    energy_wh: float | None


def tidy(value: float) -> float:
    """Without the last digits, which a difference of two running sums leaves as noise."""
    return float(f"{value:.10g}")


def currents_of(cycle: OpenCycle, is_anode: bool) -> Currents:
    first_a, second_a = (phase.current_a if phase else None for phase in (cycle.charge, cycle.discharge))
    is_pulsed = cycle.discharge is not None and cycle.discharge.is_pulsed
    return Currents(second_a, first_a, True, is_pulsed) if is_anode else Currents(first_a, second_a, False, is_pulsed)


def figures_of(cycle: OpenCycle, verdict: Completeness, is_first: bool) -> tuple[dict[str, Any], list[str]]:
    """Fields of `Cycle`, and sentences for its note."""
    figures: dict[str, Any] = {}
    notes = [verdict.note] if verdict.note else []
    sides = {direction: _side(cycle, direction) for direction in (CHARGE, DISCHARGE)}
    for name, (phase, capacity_ah, energy_wh) in (("charge", sides[CHARGE]), ("discharge", sides[DISCHARGE])):
        figures[f"{name}_capacity_ah"] = tidy(capacity_ah)
        if energy_wh is not None:
            figures[f"{name}_energy_wh"] = tidy(energy_wh)
            if phase is not None and capacity_ah > 0:
                figures[f"mean_{name}_voltage_v"] = round(energy_wh / capacity_ah, 7)
        if phase is not None and phase.is_fully_known:
            figures[f"{name}_time_s"] = round(phase.load_s, 3)

    charge, discharge, phases = cycle.charge, cycle.discharge, cycle.phases
    if charge is not None and charge.is_fully_known and not charge.lacks_voltage:
        figures["cv_time_s"], figures["cv_capacity_ah"] = round(charge.cv_s, 3), tidy(charge.cv_ah)
    if charge is not None and discharge is not None and verdict.complete:
        put_in, given_back = sides[charge.direction], sides[discharge.direction]
        if reason := _why_no_efficiency(cycle, charge, discharge, is_first):
            notes.append(f"no efficiency, because {reason}")
        else:
            figures["coulombic_efficiency"] = given_back.capacity_ah / put_in.capacity_ah
            if put_in.energy_wh and given_back.energy_wh:
                figures["energy_efficiency"] = tidy(given_back.energy_wh / put_in.energy_wh)
    elif discharge is not None and cycle.vouched and verdict.complete:
        notes.append(f"no efficiency, because only the {discharge.name} was logged")
    if (loaded := sides[DISCHARGE].phase) is not None and loaded.is_fully_known:
        if loaded.response is not None and loaded.response.time_s <= limit.LATEST_RESISTANCE_S:
            figures["resistance_ohm"] = tidy(loaded.response.resistance_ohm)
            figures["resistance_time_s"] = round(loaded.response.time_s, 3)
            figures["resistance_current_a"] = tidy(loaded.response.current_a)
        else:
            notes.append("no resistance, because the log does not show the voltage drop at the start of the discharge")
    if discharge is not None and discharge.paused_s >= limit.LONG_PAUSE_S:
        figures["paused_s"] = round(discharge.paused_s, 3)
        notes.append(f"the {discharge.name} was paused for {discharge.paused_s / 86400:.1f} days")
    if all(phase.is_fully_known for phase in phases):
        hottest_c = hotter(hotter(cycle.temperature_c, phases[0].temperature_c), phases[-1].temperature_c)
        figures["max_temperature_c"] = None if math.isnan(hottest_c) else hottest_c
    else:
        notes.append("some figures are blank, because an earlier release of rigwatch began this cycle")
    if discharge is not None and verdict.measures_capacity and discharge.is_pulsed:
        notes.append(f"the capacity comes from pulses or a drive cycle, and not from a steady {discharge.name}")
    return figures, [*notes, *_what_was_done(cycle)]


def _side(cycle: OpenCycle, direction: int) -> _Side:
    own, capacity_ah, energy_wh = None, 0.0, 0.0
    for phase in cycle.phases:
        if phase.direction == direction:
            own = phase
            capacity_ah += phase.capacity_ah
            energy_wh += math.nan if phase.lacks_voltage else phase.energy_wh
        elif phase.undone_ah:
            capacity_ah += phase.undone_ah
            # A phase of an earlier release has no energy, but its pulses matter only if they are large.
            if phase.is_fully_known and not math.isnan(phase.undone_wh):
                energy_wh += phase.undone_wh
            elif phase.undone_ah > limit.WORTH_A_NOTE_SHARE * phase.capacity_ah:
                energy_wh = math.nan
    return _Side(own, capacity_ah, None if math.isnan(energy_wh) else energy_wh)


def _why_no_efficiency(cycle: OpenCycle, charge: Phase, discharge: Phase, is_first: bool) -> str:
    if cycle.has_gap:
        return "part of the cycle is missing"
    if charge.capacity_ah <= 0:
        return f"the {charge.name} moved no charge"
    if is_first and discharge.net_ah > limit.MOST_FIRST_EFFICIENCY * charge.net_ah:
        return f"the {charge.name} that was logged is not a whole one"
    if not (is_first or cycle.after_complete):
        return "the cycle before did not finish"
    for phase in (charge, discharge):
        if phase.uncertain_ah + phase.lost_end_ah > 2 * limit.MOST_UNCERTAIN_SHARE * phase.capacity_ah:
            return f"the log does not show the current of the {phase.name} well enough"
    return ""


def _what_was_done(cycle: OpenCycle) -> Iterator[str]:
    seen = cycle.all_evidence
    for phase in cycle.phases:
        if phase.evidence.get(evidence.INTEGRATED_AH, 0.0) > limit.WORTH_A_NOTE_SHARE * phase.capacity_ah:
            yield f"the capacity counter stood still or jumped in the {phase.name}, so the current was used there"
        elif (
            phase.is_counted
            and abs(phase.integral_ah - phase.net_ah) > limit.COUNTER_TOLERANCE_SHARE * phase.capacity_ah
        ):
            yield (
                f"the cycler's counter was used for the {phase.name}, "
                f"where the logged current alone gives {phase.integral_ah:.4g} Ah"
            )
        if phase.lacks_voltage:
            yield f"the voltage is missing for part of the {phase.name}, so it has no energy and no curve"
    if seen.get(evidence.FALSE_LOAD_ROWS, 0.0) > 1:
        yield "a current was logged while the counter and the voltage show a rest, and was ignored"
    if evidence.STALE in seen:
        yield "a step's first sample showed the current of an earlier step, and was corrected"
    if count := int(seen.get(evidence.MENDED, 0.0)):
        yield f"{count} single wrong value{' was' if count == 1 else 's were'} corrected"
    if evidence.REORDERED in seen:
        yield "rows were out of order, and were put back by their test time"
    yield from (doubt.note for doubt in doubts_in({*seen, *cycle.doubts}))
