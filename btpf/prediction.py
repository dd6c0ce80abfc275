"""Predictions for one cell, a curve or a capacity at a time. The stream and the selector both run this."""

import math
from collections.abc import Sequence

from msgspec import Struct, field
from msgspec.structs import replace

from btpf.cell import Capacity, Cell, Curve, Moment, SohBasis
from btpf.curves.screening import UnusableCurveError, screen
from btpf.definition import Definition
from btpf.method.drawing import curve_view, draw
from btpf.method.estimate import Estimate, estimate
from btpf.method.fade import SECONDS_IN, Fade, Forecast, age_in
from btpf.method.progress import Anchor, Progress
from btpf.method.references import References, expanded
from btpf.method.schedule import Schedule, is_from_rpt
from btpf.results import LiveError, Notice, Prediction, Result


class MethodState(Struct):
    """What the method remembers of a cell. Its size does not depend on the length of the test."""

    references: References = field(default_factory=References)
    progress: dict[str, Progress] = {}
    """By the definition's id."""
    fades: dict[str, Fade] = {}
    """By the name of the life label, whose unit the ages are in."""
    first: Moment | None = None
    latest: Moment | None = None
    capacity: Capacity | None = None

    def note(self, moment: Moment, definitions: Sequence[Definition]) -> float:
        """Move on to a new observation, and give the time at which the cell was first observed."""
        self.first, self.latest = self.first or moment, moment
        if list(self.progress) != (ids := [definition.id for definition in definitions]):
            self.progress = {name: self.progress.get(name) or Progress() for name in ids}
        return self.references.start(moment.time_s)


def uses(definition: Definition, curve: Curve) -> bool:
    return curve.kind == definition.sampling.type.kind and is_from_rpt(curve) == definition.schedule.rpts


class Predictor:
    def __init__(self, soh_basis: SohBasis = "nominal", keep_cycles: tuple[int, ...] = ()) -> None:
        self._soh_basis: SohBasis = soh_basis
        self._always_kept = (Schedule(), Schedule(rpts=True), *(Schedule(reference=cycle) for cycle in keep_cycles))

    def on_curve(self, state: MethodState, cell: Cell, curve: Curve, definitions: Sequence[Definition]) -> list[Result]:
        state.note(curve.moment, definitions)
        users = [definition for definition in definitions if uses(definition, curve)]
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
        started_s = state.note(capacity.moment, definitions)
        state.capacity = capacity
        for target in dict.fromkeys(["life_cycles", *(definition.target for definition in definitions)]):
            if (age := age_in(target, capacity.moment, started_s)) is not None:
                state.fades.setdefault(target, Fade()).add(age, capacity)
        results: list[Result] = []
        for definition in definitions:
            if definition.is_life:
                results += _follow_fade(state, cell, capacity.moment, definition)
            else:
                results += _live_error(state, cell, definition)
        return results

    def no_prediction(self, state: MethodState, cell: Cell, definitions: Sequence[Definition]) -> str:
        """Why the cell has no prediction, or lacks one of them; empty when all is well."""
        if not definitions:
            return "no definition is published for this cell"
        reasons = ((definition, _why_not(state, cell, definition)) for definition in definitions)
        return "; ".join(f"{definition.recipe_name}: {reason}" for definition, reason in reasons if reason)

    def _predict(self, state: MethodState, cell: Cell, curve: Curve, definition: Definition) -> list[Result]:
        progress, moment = state.progress[definition.id], curve.moment
        anchor = progress.anchor
        stage = progress.due_stage(definition, moment, state.references.start(moment.time_s))
        if anchor is None or stage is None or moment.cycle <= anchor.drawing.cycle or _lacks(definition, anchor, cell):
            return []
        on_grid, moment = definition.sampling.read(curve), progress.stamp(moment)
        found = estimate(definition, stage, cell, curve, on_grid[definition.pair], anchor.values, anchor.covariates)
        progress.latest, progress.rung, progress.trouble = found, stage.at, ""
        view = curve_view(definition, cell.cell_id, moment.time_s, anchor.drawing, draw(definition, curve, on_grid))
        if definition.is_life:
            return [_life(state, cell, moment, definition, found.forecast, found), view]
        return [self._health(cell, moment, definition, found), view, *_live_error(state, cell, definition)]

    def _health(self, cell: Cell, moment: Moment, definition: Definition, found: Estimate) -> Prediction:
        forecast = found.forecast
        return replace(
            _prediction(cell, moment, definition, forecast),
            soh=cell.soh(forecast.value, self._soh_basis),
            soh_lower=cell.soh(forecast.lower, self._soh_basis),
            soh_upper=cell.soh(forecast.upper, self._soh_basis),
            feature=found.feature,
        )


def _prediction(cell: Cell, moment: Moment, definition: Definition, forecast: Forecast) -> Prediction:
    return Prediction(
        cell_id=cell.cell_id,
        time_s=moment.time_s,
        cycle=moment.cycle,
        definition=definition.id,
        target=definition.target,
        value=forecast.value,
        lower=forecast.lower,
        upper=forecast.upper,
        in_range=forecast.in_range,
    )


def _live_error(state: MethodState, cell: Cell, definition: Definition) -> list[Result]:
    """The estimate beside the measurement of the same cycle or RPT, whichever came first."""
    progress, measured = state.progress[definition.id], state.capacity
    if (found := progress.latest) is None or progress.stamped is None or measured is None:
        return []
    if found.cycle != measured.moment.cycle and (found.rpt is None or found.rpt != measured.moment.rpt):
        return []
    error = LiveError(
        cell_id=cell.cell_id,
        time_s=progress.stamped.time_s,
        cycle=found.cycle,
        definition=definition.id,
        estimated_ah=found.forecast.value,
        measured_ah=measured.capacity_ah,
        inside_interval=found.forecast.lower <= measured.capacity_ah <= found.forecast.upper,
    )
    return [error]


def _follow_fade(state: MethodState, cell: Cell, moment: Moment, definition: Definition) -> list[Result]:
    """The measured end of life whenever it comes, and from the last rung until then a forecast of it."""
    progress, fade = state.progress[definition.id], state.fades.get(definition.target)
    threshold_ah = (definition.end_of_life or 0.0) * (cell.full_capacity_ah("nominal") or 0.0)
    if fade is None or not 0 < threshold_ah < (cell.first_capacity_ah or 0.0):
        return []
    if progress.life_has_ended and not fade.has_recovered(threshold_ah):
        return []
    ended_at, early = fade.ended_at(threshold_ah), progress.latest
    progress.life_has_ended, forecast = ended_at is not None, None
    if ended_at is not None:
        forecast = Forecast(ended_at, ended_at, ended_at)
    elif progress.is_past_ladder(definition, moment, state.references.start(moment.time_s)):
        forecast = fade.forecast(threshold_ah, early.forecast if early else None)
    if forecast is None:
        return []
    progress.follows_fade = True
    return [_life(state, cell, progress.stamp(moment), definition, forecast, None)]


def _life(
    state: MethodState, cell: Cell, moment: Moment, definition: Definition, forecast: Forecast, found: Estimate | None
) -> Prediction:
    first = state.first or moment
    age, first_age = (age_in(definition.target, when, state.references.start(first.time_s)) for when in (moment, first))
    end_time_s = None
    if age is not None and moment.has_clock:
        pace_s = SECONDS_IN.get(definition.target)
        if pace_s is None and first.has_clock and age > (first_age or 0):
            pace_s = (moment.time_s - first.time_s) / (age - (first_age or 0))
        end_time_s = None if pace_s is None else moment.time_s + (forecast.value - age) * pace_s
    return replace(
        _prediction(cell, moment, definition, forecast),
        basis="two_points" if found else "fade",
        feature=found.feature if found else None,
        remaining=None if age is None else max(0.0, forecast.value - age),
        end_time_s=end_time_s,
    )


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


def _lacks(definition: Definition, anchor: Anchor, cell: Cell) -> str:
    if math.isnan(anchor.values[0] + anchor.values[1]):
        return (
            f"the reference curve, of cycle {anchor.drawing.cycle}, does not cover the two points "
            f"({definition.points_text})"
        )
    if definition.scale == "relative" and not cell.first_capacity_ah:
        return "waiting for the cell's first measured capacity (a recipe with relative = false needs none)"
    return ""


def _why_not(state: MethodState, cell: Cell, definition: Definition) -> str:
    progress, schedule = state.progress.get(definition.id) or Progress(), definition.schedule
    if progress.follows_fade:
        return ""
    if progress.anchor is not None and (lack := _lacks(definition, progress.anchor, cell)):
        return lack
    if progress.latest is not None:
        return "" if definition.is_life else progress.trouble
    curve = f"{definition.sampling.type.title} curve{' of an RPT' if schedule.rpts else ''}"
    position = schedule.position(state.latest, state.references.started_s or 0.0) if state.latest else None

    def is_past(wanted: int) -> bool:
        return position is not None and position > schedule.last_stand_in(wanted)

    if state.references.find(definition.sampling.type.kind, schedule) is None:
        if schedule.reference is None:
            return progress.trouble or f"no reference yet: waiting for the first {curve}"
        if is_past(schedule.reference):
            return f"no reference: there is no good {curve} from {schedule.name(schedule.reference)}"
        return f"no reference yet: waiting for the {curve} of {schedule.name(schedule.reference)}"
    if not definition.is_life:
        return progress.trouble or f"waiting for the next {curve}"
    ahead = [stage.at for stage in definition.stages if stage.at is not None and not is_past(stage.at)]
    if ahead:
        return f"waiting for {schedule.name(ahead[0])}"
    return progress.trouble or "the last target has passed, so life waits for a measured fade"
