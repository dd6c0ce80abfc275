"""One life forecast from all that is known: the early two-point prediction, finished cells, and the own trend."""

import math
from typing import Final

from btpf.method.campaign.model import CampaignForecast
from btpf.method.fade import Forecast, Trend
from btpf.method.fade_model import WIDEST_FACTOR

Z_90: Final = 1.645
LEAST_SPREAD: Final = 0.005
LEAST_USED: Final = 0.5
LEAST_USED_BEFORE_A_KNEE: Final = 0.7
KNEE_SPEED: Final = 1.5
FARTHEST_OWN_CROSSING: Final = 2.0
OWN_TREND_INTERVAL: Final = (0.35, 1.6)
"""The life that is left, as multiples of what a straight trend leaves. It is mostly less, because fade speeds up."""
OWN_TREND_SLACK: Final = 0.02
FEW_FINISHED: Final = 3
LEAST_TWO_POINT_SHARE: Final = 0.1


def own_trend(trend: Trend | None) -> Forecast | None:
    """A straight trend is several times too long on a young cell. It is used only from half way to the threshold."""
    if trend is None or trend.used < LEAST_USED:
        return None
    crossing, later = sorted((trend.long_crossing, trend.short_crossing))
    if later > FARTHEST_OWN_CROSSING * trend.age:
        return None
    least, most = (trend.age + factor * (crossing - trend.age) for factor in OWN_TREND_INTERVAL)
    return Forecast(crossing, least, max(most, later) + OWN_TREND_SLACK * trend.age)


def stands_alone(trend: Trend | None) -> bool:
    """Many cells fade fast at first and then level off. So with no finished cell beside it, a trend counts only once
    the fade is clearly faster than it has been on average, or most of the way is gone."""
    if trend is None:
        return False
    left = max(trend.long_crossing, trend.short_crossing) - trend.age
    return trend.used >= LEAST_USED_BEFORE_A_KNEE or (1 - trend.used) * trend.age >= KNEE_SPEED * trend.used * left


def life_forecast(age: float, early: Forecast | None, learnt: Forecast | None, own: Forecast | None) -> Forecast | None:
    """`learnt` is from the fade of finished cells. The own trend counts only where that is missing or out of range."""
    fade = learnt if own is None or (learnt and learnt.in_range) else own if learnt is None else _pooled(learnt, own)
    if early is None or early.value <= 0:
        return fade
    # The cell is known to have lived this long.
    value = max(early.value, age * (1 + _spread(early) / 2))
    early = Forecast(value, max(age, early.lower), value * early.upper / early.value, early.in_range)
    return early if fade is None else _pooled(early, fade)


def widened(forecast: Forecast, trend: Trend) -> Forecast:
    """For a cell unlike those that were learnt from: out of range, twice as wide, and as far as its own trend leads."""
    value, own = forecast.value, min(trend.short_crossing, WIDEST_FACTOR * forecast.value)
    lower = min(forecast.lower**2 / value, (trend.age + own) / 2)
    upper = max(min(forecast.upper**2 / value, WIDEST_FACTOR * value), forecast.upper, own)
    return Forecast(value, min(forecast.lower, max(trend.age, lower)), upper, in_range=False)


def campaign_forecast(age: float, said: CampaignForecast, early: Forecast | None, learnt: Forecast | None) -> Forecast:
    """The campaign's forecast, with the fade of finished cells and the two points as far as those can know better.

    Both have learnt mostly from finished cells, which are the short-lived ones while others of that age still run. So
    they count by the share of this cell's elders that have finished. Neither narrows the campaign's interval.
    """
    own = said.forecast
    if early is not None and early.value > age:
        weight = _spread(own) ** 2 / (_spread(own) ** 2 + _spread(early) ** 2)
        own = _moved(own, early, weight * max(said.covered, LEAST_TWO_POINT_SHARE))
    # The campaign has one value from each finished cell and the fade has many, which tells where they are few.
    share = (1 + (FEW_FINISHED / max(FEW_FINISHED, said.finished)) ** 2) / 2
    return _moved(own, learnt, share * said.covered) if learnt is not None and learnt.in_range else own


def _moved(own: Forecast, other: Forecast, weight: float) -> Forecast:
    factor = (other.value / own.value) ** weight
    lower, upper = own.lower ** (1 - weight) * other.lower**weight, own.upper ** (1 - weight) * other.upper**weight
    value = own.value * factor
    return Forecast(value, min(value, own.lower, max(lower, own.lower * factor)), max(own.upper, upper), own.in_range)


def _spread(forecast: Forecast) -> float:
    """The standard error of the logarithm of life."""
    return max(LEAST_SPREAD, math.log(forecast.upper / max(forecast.lower, forecast.value / 100)) / (2 * Z_90))


def _pooled(earlier: Forecast, later: Forecast) -> Forecast:
    """Each is weighted by its precision. Their errors are not independent, so pooling does not narrow the interval.

    The earlier one loses weight when the two disagree by more than their intervals allow.
    """
    later_variance = _spread(later) ** 2
    earlier_variance = max(
        max(_spread(earlier), math.log(earlier.upper / earlier.value) / Z_90) ** 2,
        (math.log(earlier.value / later.value) / Z_90) ** 2 - later_variance,
    )
    weight = later_variance / (earlier_variance + later_variance)
    return Forecast(
        earlier.value**weight * later.value ** (1 - weight),
        earlier.lower**weight * later.lower ** (1 - weight),
        earlier.upper**weight * later.upper ** (1 - weight),
        earlier.in_range if weight > 0.5 else later.in_range,
    )
