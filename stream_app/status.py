"""A cell as it stands, from its state."""

from collections.abc import Sequence
from typing import Final

from btpf.cell import TARGET_LIFE
from btpf.results import Activity, CellStatus
from btpf.segmentation.segmenter import Segmenter
from stream_app.alerts.rule import BaseRule, Coverage
from stream_app.alerts.state import Occasion
from stream_app.state import CellState

_CLEAR_SHARE_OF_PEAK: Final = 0.1


def present_of(state: CellState) -> Occasion:
    """The cell's latest cycle and time."""
    segmenter, latest = state.observer.segmenter, state.observer.latest
    newest = segmenter.newest(state.cell)
    cycle = max(segmenter.cycle or 0, latest.cycle if latest else 0)
    time_s = max(newest.time_s if newest else 0.0, latest.time_s if latest else 0.0)
    has_clock = segmenter.has_clock(state.cell) if newest else latest is not None and latest.has_clock
    return Occasion(state.cell, cycle, time_s, state.summary.notify, has_clock)


def _activity(segmenter: Segmenter, current_a: float) -> Activity:
    """The segmenter is a sample behind, so a current that leaves no doubt goes first."""
    if abs(current_a) > _CLEAR_SHARE_OF_PEAK * segmenter.meter.peak_a > 0:
        return "charge" if current_a > 0 else "discharge"
    return segmenter.activity if current_a else "rest"


def status_of(state: CellState, rules: Sequence[BaseRule], has_rpt_rule: bool) -> CellStatus:
    cell, summary, segmenter = state.cell, state.summary, state.observer.segmenter
    now, newest, health = present_of(state), segmenter.newest(cell), summary.health
    measured, checkups, first_time_s = summary.measurement, summary.checkups, segmenter.loads.first_time_s
    reading = None if summary.lacks_voltage else newest
    life = state.method.life_or(summary.life)
    coverage = Coverage(
        has_samples=newest is not None,
        has_temperature=summary.has_temperature or bool(newest and newest.temperature_c is not None),
        cycles_without_soh=summary.cycles_without.get("soh", 0),
        cycles_without_efficiency=summary.cycles_without.get("coulombic_efficiency", 0),
        cycles_without_resistance=summary.cycles_without.get("resistance_ohm", 0),
        has_soh=health is not None,
        measures_only_in_rpts=has_rpt_rule or summary.checkup is not None,
        life_target=life.target if life else "",
        labels={"rig": cell.rig, "chemistry": cell.chemistry, **cell.labels},
    )
    has_data = newest is not None or state.observer.latest is not None or summary.lacks_voltage
    return CellStatus(
        cell_id=cell.cell_id,
        time_s=now.time_s,
        has_clock=now.has_clock,
        rig=cell.rig,
        channel=cell.channel,
        chemistry=cell.chemistry,
        nominal_capacity_ah=cell.nominal_capacity_ah,
        activity="ended" if summary.ended else _activity(segmenter, reading.current_a) if reading else "unknown",
        replayed=summary.replayed,
        cycle=now.cycle if state.observer.latest or segmenter.cycle is not None else None,
        voltage_v=reading.voltage_v if reading else None,
        current_a=reading.current_a if reading else None,
        temperature_c=reading.temperature_c if reading else summary.temperature_c,
        soh=summary.soh,
        soh_measured=measured.soh if measured else None,
        soh_estimated=summary.estimated.soh if summary.estimated else None,
        life=life,
        in_range=summary.in_range,
        no_prediction=summary.no_prediction,
        gaps=summary.gaps,
        firing=state.beside.shown_with(state.alerts, now) if state.beside else state.alerts.shown(now),
        labels=cell.labels,
        capacity_ah=summary.checkup.capacity_ah if summary.checkup else summary.capacity_ah,
        soh_source=""
        if not health
        else "measured"
        if health.measured
        else "tracked"
        if summary.is_tracked
        else "estimated",
        soh_cycle=health.cycle if health else None,
        soh_time_s=health.time_s if health else None,
        life_doubt=state.method.doubt,
        unchecked=state.alerts.unchecked(rules, coverage) if has_data else (),
        silences=state.alerts.silences_in_force(now),
        covariates={name: value for name, value in cell.covariates.items() if name != TARGET_LIFE},
        target_life=cell.covariates.get(TARGET_LIFE),
        active_mass_mg=cell.active_mass_mg,
        area_cm2=cell.area_cm2,
        cell_type=cell.cell_type or "",
        formation_cycles=cell.formation_cycles,
        checkups=checkups.latest.checkup if checkups.latest else 0,
        soh_checkup=checkups.basis.checkup if checkups.basis else None,
        ageing_cycles=state.observer.checkups.ageing_cycles,
        day=round((newest.time_s - first_time_s) / 86400, 4) if newest and first_time_s is not None else None,
        phase=checkups.phase,
        checkup_due_s=checkups.due_s,
        cycle_soh=summary.cycle_soh if summary.checkup and checkups.has_aged else None,
    )
