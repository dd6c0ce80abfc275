"""Predictions for one cell, a curve or a capacity at a time. The stream and the selector both run this."""

from collections.abc import Sequence

from btpf.cell import Capacity, Cell, Curve, Moment, SohBasis
from btpf.curves.screening import UnusableCurveError, screen
from btpf.definition import Definition
from btpf.method.drawing import curve_view, draw
from btpf.method.estimate import Estimate, estimate
from btpf.method.life import early_life, end_test, follow_fade
from btpf.method.progress import Anchor, DefinitionProgress
from btpf.method.reasons import what_is_lacking, why_no_own_trend, why_not
from btpf.method.references import expanded
from btpf.method.schedule import Schedule, is_from_rpt
from btpf.method.state import MethodState
from btpf.method.tracking import Tracker
from btpf.results import LiveError, Notice, Prediction, Result

__all__ = ["MethodState", "Predictor", "uses"]


def uses(definition: Definition, curve: Curve) -> bool:
    sampling = definition.sampling
    return sampling is not None and curve.kind == sampling.type.kind and is_from_rpt(curve) == definition.schedule.rpts


class Predictor:
    def __init__(self, soh_basis: SohBasis = "nominal", keep_cycles: tuple[int, ...] = ()) -> None:
        self._soh_basis: SohBasis = soh_basis
        self._always_kept = (Schedule(), Schedule(rpts=True), *(Schedule(reference=cycle) for cycle in keep_cycles))

    def on_curve(self, state: MethodState, cell: Cell, curve: Curve, definitions: Sequence[Definition]) -> list[Result]:
        state.soh_basis = self._soh_basis
        state.note(curve.moment, definitions)
        users = [definition for definition in definitions if uses(definition, curve) and state.is_served_by(definition)]
        if any(definition.is_life for definition in users):
            state.note_pace(curve.moment)
        schedules = [*self._always_kept, *(definition.schedule for definition in users)]
        if not users and not state.references.wants(curve, schedules):
            return []
        try:
            curve = screen(curve, cell)
        except UnusableCurveError as error:
            for definition in users:
                state.progress[definition.id].trouble = _set_aside_text(curve, error)
            return [_set_aside(cell, curve, error)] if users else []
        kept = state.references.offer(curve, schedules)
        results: list[Result] = []
        for definition in users:
            progress = state.progress[definition.id]
            if kept or progress.anchor is None:
                reference = state.references.find(curve.kind, definition.schedule)
                if reference is None:
                    continue
                if kept and reference.moment == curve.moment:
                    progress.anchor, progress.trouble = Anchor.of(definition, curve), ""
                elif progress.anchor is None:
                    progress.anchor = Anchor.of(definition, expanded(reference))
            try:
                results += self._predict(state, cell, curve, definition)
            except UnusableCurveError as error:
                progress.trouble = _set_aside_text(curve, error)
                results.append(_set_aside(cell, curve, error))
        return results

    def on_capacity(
        self, state: MethodState, cell: Cell, capacity: Capacity, definitions: Sequence[Definition]
    ) -> list[Result]:
        """A capacity has been measured: a cycle's, or a check-up's if its moment has that number."""
        state.soh_basis, moment = self._soh_basis, capacity.moment
        is_checkup = moment.checkup is not None
        (state.add_checkup if is_checkup else state.add_capacity)(capacity, cell, definitions)
        is_for_own_life = is_checkup or state.checkups is None
        results: list[Result] = []
        for definition in filter(state.is_served_by, definitions):
            if definition.is_life and (is_for_own_life if definition.is_own_life else not is_checkup):
                results += follow_fade(state, cell, definition)
            elif not (definition.is_life or is_checkup):
                _tracker(state.progress[definition.id]).check(moment.cycle, capacity.capacity_ah, definition.tracking)
                results += _live_error(state, cell, definition)
        if is_for_own_life and state.needs_own_trend(definitions):
            results += _stored(follow_fade(state, cell, None), definitions)
        return results

    def on_end(self, state: MethodState, cell: Cell, definitions: Sequence[Definition]) -> list[Result]:
        """The cell's test has ended."""
        lives = [definition for definition in definitions if definition.is_life and state.is_served_by(definition)]
        results = [result for definition in lives for result in end_test(state, cell, definition)]
        return results + _stored(end_test(state, cell, None), definitions)

    def no_prediction(self, state: MethodState, cell: Cell, definitions: Sequence[Definition]) -> str:
        """Why the cell has no prediction, or lacks one of them; empty when all is well."""
        if not (serving := list(filter(state.is_served_by, definitions))):
            return why_no_own_trend(state, cell)
        reasons = ((definition, why_not(state, cell, definition)) for definition in serving)
        return "; ".join(f"{definition.recipe_name}: {reason}" for definition, reason in reasons if reason)

    def _predict(self, state: MethodState, cell: Cell, curve: Curve, definition: Definition) -> list[Result]:
        progress, moment = state.progress[definition.id], curve.moment
        anchor = progress.anchor
        stage = progress.due_stage(definition, moment, state.references.start(moment.time_s))
        if anchor is None or stage is None or moment.cycle <= anchor.drawing.cycle:
            return []
        if what_is_lacking(definition, anchor, cell):
            return []
        confirmed = 0.0
        if progress.tracker is not None:
            progress.tracker.move_to(moment.cycle, definition.tracking)
            confirmed = progress.tracker.confirmed_excess
        on_grid, moment = definition.curve.read(curve), progress.stamp(moment)
        values = on_grid[definition.pair]
        found = estimate(definition, stage, cell, curve, values, anchor.values, anchor.covariates, confirmed)
        progress.latest, progress.rung, progress.trouble = found, stage.at, ""
        view = curve_view(definition, cell.cell_id, moment.time_s, anchor.drawing, draw(definition, curve, on_grid))
        if definition.is_life:
            return [*early_life(state, cell, moment, definition, found), view]
        return [self._health(progress, cell, moment, definition, found), view, *_live_error(state, cell, definition)]

    def _health(
        self, progress: DefinitionProgress, cell: Cell, moment: Moment, definition: Definition, found: Estimate
    ) -> Prediction:
        pure, basis = found.forecast, self._soh_basis
        tracked = _tracker(progress).estimate(moment.cycle, pure, definition.tracking, found.excess)
        return Prediction(
            cell_id=cell.cell_id,
            time_s=moment.time_s,
            cycle=moment.cycle,
            definition=definition.id,
            target=definition.target,
            value=pure.value,
            lower=pure.lower,
            upper=pure.upper,
            in_range=pure.in_range,
            soh=cell.soh(pure.value, basis),
            soh_lower=cell.soh(pure.lower, basis),
            soh_upper=cell.soh(pure.upper, basis),
            feature=found.feature,
            tracked_ah=tracked.value if tracked else None,
            tracked_lower_ah=tracked.lower if tracked else None,
            tracked_upper_ah=tracked.upper if tracked else None,
            tracked_soh=cell.soh(tracked.value, basis) if tracked else None,
            tracked_soh_lower=cell.soh(tracked.lower, basis) if tracked else None,
            tracked_soh_upper=cell.soh(tracked.upper, basis) if tracked else None,
        )


def _stored(of_own_trend: list[Result], definitions: Sequence[Definition]) -> list[Result]:
    """Beside definitions that `select` made, and those of SoH, the own trend goes to the cell's status alone.

    Programs that read their predictions expect one row for each cycle.
    """
    return of_own_trend if all(definition.is_own_life for definition in definitions) else []


def _tracker(progress: DefinitionProgress) -> Tracker:
    progress.tracker = progress.tracker or Tracker()
    return progress.tracker


def _live_error(state: MethodState, cell: Cell, definition: Definition) -> list[Result]:
    """The estimate beside the measurement of the same cycle or RPT, whichever came first.

    A cell that the definition was trained on gives none, since it would make the error look too small.
    """
    progress, measured = state.progress[definition.id], state.capacity
    if (found := progress.latest) is None or progress.stamped is None or measured is None:
        return []
    if found.cycle != measured.moment.cycle and (found.rpt is None or found.rpt != measured.moment.rpt):
        return []
    if definition.training_place(cell.cell_id, state.first_capacity) is not None:
        return []
    tracked = _tracker(progress).tracked
    error = LiveError(
        cell_id=cell.cell_id,
        time_s=progress.stamped.time_s,
        cycle=found.cycle,
        definition=definition.id,
        estimated_ah=found.forecast.value,
        measured_ah=measured.capacity_ah,
        inside_interval=found.forecast.lower <= measured.capacity_ah <= found.forecast.upper,
        tracked_ah=tracked.value if tracked else None,
        tracked_inside_interval=tracked.lower <= measured.capacity_ah <= tracked.upper if tracked else None,
    )
    return [error]


def _set_aside_text(curve: Curve, error: UnusableCurveError) -> str:
    name = "spectrum" if curve.kind == "eis" else f"{curve.kind.replace('_', ' ')} curve"
    return f"the {name} of cycle {curve.moment.cycle} was set aside: {error}"


def _set_aside(cell: Cell, curve: Curve, error: UnusableCurveError) -> Notice:
    return Notice(
        cell_id=cell.cell_id,
        time_s=curve.moment.time_s,
        cycle=curve.moment.cycle,
        kind="curve_set_aside",
        message=_set_aside_text(curve, error),
    )
