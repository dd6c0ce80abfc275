"""A cell's life as results: the early prediction, the forecast from its fade, the measured end and the live error."""

import math
from statistics import median
from typing import Final

from btpf.cell import Cell, Moment
from btpf.definition import Definition
from btpf.method.campaign.conditions import conditions_of, replicates_of
from btpf.method.estimate import Estimate
from btpf.method.fade import SECONDS_IN, USUAL_END_OF_LIFE, Forecast, age_in
from btpf.method.lives import end_of_stopped_test
from btpf.method.past_forecasts import PERCENTS_OF_LIFE, PastForecasts
from btpf.method.pooling import campaign_forecast, life_forecast, own_trend, stands_alone, widened
from btpf.method.progress import Held
from btpf.method.state import Course, MethodState
from btpf.results import Prediction, Result
from btpf.results.prediction import OWN_TREND, LifeError

DOUBT: Final = "its curves changed unlike those of any training cell, so the life that they give is not believed"
LEAST_LEFT: Final = 0.002
AGE_STEP: Final = 0.03
SOH_STEP: Final = 0.005
"""A campaign forecasts anew when the cell's age has grown by that share, or its SoH has moved by this much."""


def is_doubted(definition: Definition, found: Estimate) -> bool:
    return found.excess > definition.range_margin


def early_life(
    state: MethodState, cell: Cell, moment: Moment, definition: Definition, found: Estimate
) -> list[Prediction]:
    if not definition.fills_past and is_before_campaign(state, cell, moment, definition):
        return []
    return [_life(state, cell, moment, definition, found.forecast, found)]


def follow_fade(state: MethodState, cell: Cell, definition: Definition | None) -> list[Result]:
    """The measured end of life whenever it comes, and until then a forecast of it, as of the latest capacity.

    With no definition, the forecast is the cell's own trend.
    """
    name = definition.id if definition else OWN_TREND
    if (course := state.course(cell, definition)) is None or (end_ah := course.threshold_ah) is None:
        return []
    progress, fade, moment = state.progress[name], course.fade, course.latest.moment
    if progress.life_has_ended and not fade.has_recovered(end_ah):
        return []
    if progress.life_has_ended:
        progress.life_has_ended = progress.follows_fade = False
        progress.held = None
        state.lives.pop(name, None)
    if (ended_at := fade.ended_at(end_ah)) is not None:
        return _measured_end(state, cell, moment, definition, ended_at)
    if definition and _two_points_have_the_word(state, cell, moment, definition):
        return []
    if definition and definition.campaign:
        forecast, is_news = _held_forecast(state, cell, definition, course, end_ah)
        if not is_news:
            return []
    else:
        forecast = _forecast(state, cell, definition, course, end_ah)
    if forecast is None:
        if progress.follows_fade:  # the trend has flattened, so what it said no longer holds
            state.lives.pop(name, None)
        progress.follows_fade = False
        return []
    progress.follows_fade = True
    return [_life(state, cell, progress.stamp(moment), definition, forecast, None)]


def end_test(state: MethodState, cell: Cell, definition: Definition | None) -> list[Result]:
    """A test that was stopped at the threshold has measured the life, though no run of cycles under it followed."""
    progress, course = state.progress.get(definition.id if definition else OWN_TREND), state.course(cell, definition)
    if progress is None or progress.life_has_ended or course is None or course.threshold_ah is None:
        return []
    ended_at = end_of_stopped_test(course.fade, course.threshold_ah)
    return [] if ended_at is None else _measured_end(state, cell, course.latest.moment, definition, ended_at)


def is_before_campaign(state: MethodState, cell: Cell, moment: Moment, definition: Definition) -> bool:
    """Whether the definition's campaign was learnt when the cell was older than this."""
    place = definition.campaign_place(cell.cell_id, state.first_capacity)
    return place is not None and moment.cycle < definition.campaign_cells[place].last_cycle


def _two_points_have_the_word(state: MethodState, cell: Cell, moment: Moment, definition: Definition) -> bool:
    """Up to the last target they stand alone. A campaign joins them at once, unless they are in doubt."""
    progress = state.progress[definition.id]
    if progress.is_past_targets(definition, moment, state.references.start(moment.time_s)):
        return False
    if definition.campaign is None or is_before_campaign(state, cell, moment, definition):
        return True
    found = progress.latest
    return (
        found is not None
        and definition.id in state.lives
        and (found.cycle == moment.cycle or is_doubted(definition, found))
    )


def _held_forecast(
    state: MethodState, cell: Cell, definition: Definition, course: Course, end_ah: float
) -> tuple[Forecast | None, bool]:
    """A campaign's forecast, made anew only when the cell has moved on, and whether there is anything to say."""
    progress, soh = state.progress[definition.id], course.latest.capacity_ah / course.full_ah
    is_of_past = is_before_campaign(state, cell, course.latest.moment, definition)
    if is_of_past and not definition.fills_past:
        return None, False
    if not course.fade.sparse:
        soh = median(ah for _, ah in course.fade.recent) / course.full_ah
    held = progress.held
    if held is not None and held.is_of_past == is_of_past and not course.fade.sparse:
        step = min(AGE_STEP * held.age, (held.forecast.lower - held.age) / 4 if held.forecast else math.inf)
        if course.age < held.age + step and abs(soh - held.soh) < SOH_STEP:
            return held.forecast, not is_of_past
    forecast = _forecast(state, cell, definition, course, end_ah, with_campaign=not is_of_past)
    progress.held = Held(course.age, soh, forecast, is_of_past)
    return forecast, True


def _forecast(
    state: MethodState,
    cell: Cell,
    definition: Definition | None,
    course: Course,
    end_ah: float,
    with_campaign: bool = False,
) -> Forecast | None:
    if course.age <= 0:
        return None
    trend, early, learnt, is_unlike = course.fade.trend(end_ah), None, None, False
    if definition is not None:
        found = state.progress[definition.id].latest
        if found is not None and not is_doubted(definition, found):
            early = found.forecast
        if definition.fade is not None and trend is not None:
            place = definition.training_place(cell.cell_id, state.first_capacity)
            learnt = definition.fade.forecast(trend, () if place is None else (place,))
            is_unlike = definition.version > 2 and definition.fade.is_unlike(trend)
        if with_campaign and definition.campaign and (trace := state.traces.get(course.target)):
            place = definition.campaign_place(cell.cell_id, state.first_capacity)
            said = definition.campaign.forecast(trace.points, replicates_of(cell), conditions_of(cell), place)
            if said is not None:
                pooled = campaign_forecast(course.age, said, early, None if is_unlike else learnt)
                return _outlived(pooled, course.age) if course.latest.capacity_ah >= end_ah else pooled
    forecast = life_forecast(course.age, early, learnt, own_trend(trend) if learnt or stands_alone(trend) else None)
    return widened(forecast, trend) if is_unlike and forecast and trend else forecast


def _outlived(forecast: Forecast, age: float) -> Forecast:
    """A cell that is above its limit has lived to this age, which its smoothed trace has not reached yet."""
    value = max(forecast.value, (1 + LEAST_LEFT) * age)
    return Forecast(value, max(forecast.lower, age), max(forecast.upper, (1 + LEAST_LEFT) * value), forecast.in_range)


def _measured_end(
    state: MethodState, cell: Cell, moment: Moment, definition: Definition | None, life: float
) -> list[Result]:
    progress = state.progress[definition.id if definition else OWN_TREND]
    progress.life_has_ended = progress.follows_fade = True
    results: list[Result] = [_life(state, cell, progress.stamp(moment), definition, Forecast(life, life, life), None)]
    if definition is None or progress.past is None or life <= 0:
        return results
    for percent in PERCENTS_OF_LIFE:
        if (said := progress.past.at(life * percent / 100)) is not None:
            results.append(
                LifeError(
                    cell_id=cell.cell_id,
                    time_s=moment.time_s,
                    definition=definition.id,
                    percent_of_life=percent,
                    target=definition.target,
                    estimated=said.value,
                    measured=life,
                    inside_interval=said.lower <= life <= said.upper,
                )
            )
    return results


def _life(
    state: MethodState,
    cell: Cell,
    moment: Moment,
    definition: Definition | None,
    forecast: Forecast,
    found: Estimate | None,
) -> Prediction:
    name, target = (definition.id, definition.target) if definition else (OWN_TREND, state.own_target)
    age = age_in(target, moment, state.references.start(moment.time_s))
    paces = state.checkups.paces if state.checkups and moment.checkup else state.paces
    pace_s = paces[target].seconds if target in paces else SECONDS_IN.get(target)
    end_time_s = None
    if age is not None and pace_s is not None and moment.has_clock:
        end_time_s = moment.time_s + (forecast.value - age) * pace_s
    progress = state.progress[name]
    life = Prediction(
        cell_id=cell.cell_id,
        time_s=moment.time_s,
        cycle=moment.cycle,
        definition=name,
        target=target,
        value=forecast.value,
        lower=forecast.lower,
        upper=forecast.upper,
        in_range=forecast.in_range,
        basis="two_points" if found else "fade",
        feature=found.feature if found else None,
        remaining=None if age is None else 0.0 if progress.life_has_ended else max(0.0, forecast.value - age),
        end_time_s=end_time_s,
        doubt=DOUBT if definition and found and is_doubted(definition, found) else "",
        end_of_life=_end_of_life(state, cell, definition),
        of_checkups=state.checkups is not None and (definition is None or definition.is_own_life),
    )
    state.lives[name], state.has_had_life = life, True
    is_forecast = not (life.doubt or progress.life_has_ended)
    if definition and age and is_forecast and _is_unseen(state, cell, moment, definition):
        progress.past = progress.past or PastForecasts()
        progress.past.add(age, forecast)
    return life


def _end_of_life(state: MethodState, cell: Cell, definition: Definition | None) -> float | None:
    """As a share of the SoH that the cell shows. What `select` made counts from the nominal capacity in any case."""
    if definition is None:
        return USUAL_END_OF_LIFE
    nominal_ah, shown_ah = cell.full_capacity_ah("nominal"), cell.full_capacity_ah(state.soh_basis)
    if definition.is_own_life or not (definition.end_of_life and nominal_ah and shown_ah) or nominal_ah == shown_ah:
        return definition.end_of_life
    return round(definition.end_of_life * nominal_ah / shown_ah, 4)


def _is_unseen(state: MethodState, cell: Cell, moment: Moment, definition: Definition) -> bool:
    """Whether the definition knew nothing of the cell's future, so that this forecast counts for its live error."""
    if definition.campaign_place(cell.cell_id, state.first_capacity) is not None:
        return not is_before_campaign(state, cell, moment, definition)
    return definition.training_place(cell.cell_id, state.first_capacity) is None
