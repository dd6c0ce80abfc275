"""A cell's life as results: the early prediction, the forecast from its fade, the measured end and the live error."""

from typing import Final

from btpf.cell import Cell, Moment
from btpf.definition import Definition
from btpf.method.estimate import Estimate
from btpf.method.fade import SECONDS_IN, USUAL_END_OF_LIFE, Fade, Forecast, age_in
from btpf.method.lives import end_of_stopped_test
from btpf.method.past_forecasts import PERCENTS_OF_LIFE, PastForecasts
from btpf.method.pooling import life_forecast, own_trend, stands_alone
from btpf.method.state import MethodState
from btpf.results import Prediction, Result
from btpf.results.prediction import OWN_TREND, LifeError

DOUBT: Final = "its curves changed unlike those of any training cell, so the life that they give is not believed"


def is_doubted(definition: Definition, found: Estimate) -> bool:
    return found.excess > definition.range_margin


def threshold_ah(cell: Cell, definition: Definition | None) -> float | None:
    """The capacity at which life ends. None if it is not known, or if the cell began under it."""
    share = (definition.end_of_life or 0.0) if definition else USUAL_END_OF_LIFE
    capacity_ah = share * (cell.full_capacity_ah("nominal") or 0.0)
    return capacity_ah if 0 < capacity_ah < (cell.first_capacity_ah or 0.0) else None


def target_of(state: MethodState, definition: Definition | None) -> str:
    if definition is not None:
        return definition.target
    return "life_rpts" if "life_cycles" not in state.fades else "life_cycles"


def early_life(state: MethodState, cell: Cell, moment: Moment, definition: Definition, found: Estimate) -> Prediction:
    return _life(state, cell, moment, definition, found.forecast, found)


def follow_fade(state: MethodState, cell: Cell, moment: Moment, definition: Definition | None) -> list[Result]:
    """The measured end of life whenever it comes, and from the last target until then a forecast of it.

    With no definition, the forecast is the cell's own trend.
    """
    name = definition.id if definition else OWN_TREND
    progress, fade = state.progress[name], state.fades.get(target_of(state, definition))
    if fade is None or (end_ah := threshold_ah(cell, definition)) is None:
        return []
    if progress.life_has_ended and not fade.has_recovered(end_ah):
        return []
    if progress.life_has_ended:
        progress.life_has_ended = progress.follows_fade = False
        state.lives.pop(name, None)
    if (ended_at := fade.ended_at(end_ah)) is not None:
        return _measured_end(state, cell, moment, definition, ended_at)
    if definition and not progress.is_past_targets(definition, moment, state.references.start(moment.time_s)):
        return []
    forecast = _forecast(state, cell, definition, fade, end_ah)
    if forecast is None:
        if progress.follows_fade:  # the trend has flattened, so what it said no longer holds
            state.lives.pop(name, None)
        progress.follows_fade = False
        return []
    progress.follows_fade = True
    return [_life(state, cell, progress.stamp(moment), definition, forecast, None)]


def end_test(state: MethodState, cell: Cell, definition: Definition | None) -> list[Result]:
    """A test that was stopped at the threshold has measured the life, though no run of cycles under it followed."""
    progress = state.progress.get(definition.id if definition else OWN_TREND)
    fade, end_ah = state.fades.get(target_of(state, definition)), threshold_ah(cell, definition)
    if progress is None or progress.life_has_ended or fade is None or end_ah is None or state.capacity is None:
        return []
    ended_at = end_of_stopped_test(fade, end_ah)
    return [] if ended_at is None else _measured_end(state, cell, state.capacity.moment, definition, ended_at)


def _forecast(
    state: MethodState, cell: Cell, definition: Definition | None, fade: Fade, end_ah: float
) -> Forecast | None:
    if (age := fade.recent[-1][0]) <= 0:
        return None
    trend, early, learnt = fade.trend(end_ah), None, None
    if definition is not None:
        found = state.progress[definition.id].latest
        if found is not None and not is_doubted(definition, found):
            early = found.forecast
        if definition.fade is not None and trend is not None:
            place = definition.training_place(cell.cell_id, state.first_capacity)
            learnt = definition.fade.forecast(trend, () if place is None else (place,))
    return life_forecast(age, early, learnt, own_trend(trend) if learnt or stands_alone(trend) else None)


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
    name, target = definition.id if definition else OWN_TREND, target_of(state, definition)
    age = age_in(target, moment, state.references.start(moment.time_s))
    pace_s = state.paces[target].seconds if target in state.paces else SECONDS_IN.get(target)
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
        end_of_life=definition.end_of_life if definition else USUAL_END_OF_LIFE,
    )
    state.lives[name] = life
    is_forecast = not (life.doubt or progress.life_has_ended)
    if definition and age and is_forecast and definition.training_place(cell.cell_id, state.first_capacity) is None:
        progress.past = progress.past or PastForecasts()
        progress.past.add(age, forecast)
    return life
