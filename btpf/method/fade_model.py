"""Life from the fade of finished cells: find them at a like point of their fade, and see how long they went on.

A straight trend misses the knee, so it errs long. How much it errs is what the finished cells teach.
"""

import math
from functools import cached_property
from statistics import median
from typing import Final, NamedTuple

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from btpf.method.fade import Forecast, Trend
from btpf.packing import Floats

INPUTS: Final = 4
INPUT_WEIGHTS: Final = np.array([1.0, 0.5, 1.0, 3.0])
"""In the distance between two rows. The bend is noisy, and young and old cells fade in different ways."""
CLOSENESS: Final = 3.0
END_OFFSET: Final = 0.02  # keeps a logarithm finite at the end of life
NEIGHBOUR_SHARE: Final = 0.1
FEWEST_NEIGHBOURS: Final = 30
RIDGE: Final = 1.0
"""Holds the slopes of the local line back, the more so the fewer the neighbours are."""
LEAST_INPUT_SPREAD: Final = 0.1
LONGEST_STEP: Final = 2.0
"""How far from the neighbours their local line is followed, in standard deviations of the inputs."""
LEAST_SPREAD: Final = 0.05
SPREAD_BY_DISTANCE: Final = 0.15
WIDEST_FACTOR: Final = 5.0
"""No interval reaches beyond this many times the forecast."""
LEAST_SHARE_LOST_TO_COMPARE: Final = 0.03
LEAST_SHARE_LOST_TO_TELL: Final = 0.25
"""A cell's pace is compared once it has lost that share of its headroom, and its shape from this one on."""
LIKE_ROOT_OF_SHARE: Final = 0.06
"""Rows count as having lost as much if the root of their share is this near."""
USUAL_ROWS: Final = (0.02, 0.98)  # a noisy cell has rows at every share
AGE_MARGIN: Final = 0.05


def is_unlike(own: float, others: Floats, cells: int) -> bool:
    """Whether a logarithm, such as that of the age at some loss, lies outside those of the other cells.

    Few cells span little, so the margin is wider for them.
    """
    margin = AGE_MARGIN + 1 / cells
    return bool(len(others)) and not others.min() - margin <= own <= others.max() + margin


def to_remaining_scale(life_over_age: float) -> float:
    """The scale on which the errors of young and old cells are of like size."""
    return math.log(math.log(life_over_age) + END_OFFSET)


def _log_life_over_age(scaled: float) -> float:
    return max(0.0, math.exp(scaled) - END_OFFSET)


def inputs_of(trend: Trend) -> tuple[float, float, float, float]:
    """Where the trend leads, how much it bends, how far the cell has faded, and its age."""
    long, short = (to_remaining_scale(at / trend.age) for at in (trend.long_crossing, trend.short_crossing))
    return long, short - long, math.sqrt(trend.used), math.log(trend.age)


class Match(NamedTuple):
    """What the nearest rows say, on the remaining scale."""

    centre: float
    spread: float
    distance: float


class FadeModel(Struct, frozen=True, dict=True):
    rows: tuple[tuple[int, float, float, float, float], ...]
    """A training cell at one of its ages: its place in `lives`, then `inputs_of` its trend."""
    lives: tuple[float | None, ...]
    """Of each training cell. For one that still ran it is a forecast, and for one with no rows None."""
    usual_life_scale: float | None = None
    """Where cells live much alike, their usual life says more than a young cell's trend. It has half the weight when
    the logarithm of life over age is this much, and more before. None gives it no weight."""
    width: float = 1.0
    """The half-width of the 90 % interval, in units of a match's spread."""
    reach: float = 1.0
    """A cell that is farther than this from its neighbours is out of range."""
    validated_mae: float = 0.0

    def __post_init__(self) -> None:
        cells = {row[0] for row in self.rows}
        if len(cells) < 2 or not all(0 <= cell < len(self.lives) and (self.lives[cell] or 0) > 0 for cell in cells):
            raise ValueError("the fade needs two or more cells, each with a life")

    @cached_property
    def _table(self) -> tuple[NDArray[np.intp], Floats, Floats, Floats, Floats]:
        rows = np.array(self.rows)
        cells, inputs = rows[:, 0].astype(np.intp), rows[:, 1:]
        log_lives = np.log([life or 1.0 for life in self.lives])
        remaining = np.log(np.maximum(log_lives[cells] - inputs[:, -1], 0.0) + END_OFFSET)
        units = np.maximum(inputs.std(axis=0), LEAST_INPUT_SPREAD)
        return cells, np.ascontiguousarray((inputs / units).T), remaining, units, inputs[:, -1]

    @cached_property
    def youngest_age(self) -> float:
        return math.exp(float(self._table[4].min()) - 1e-3)

    def match(self, trend: Trend, left_out: tuple[int, ...] = ()) -> Match:
        """A line through the nearest rows, read at the cell's own inputs. Cells in `left_out` are not used."""
        cells, inputs, remaining, units, _ = self._table
        offsets = inputs - (np.array(inputs_of(trend)) / units)[:, None]
        distances, usable = INPUT_WEIGHTS @ (offsets * offsets), len(cells)
        if left_out:
            unwanted = cells == left_out[0] if len(left_out) == 1 else np.isin(cells, left_out)
            distances[unwanted], usable = np.inf, usable - int(unwanted.sum())
        count = min(usable, max(FEWEST_NEIGHBOURS, round(NEIGHBOUR_SHARE * usable)))
        nearest = np.sort(np.argpartition(distances, count - 1)[:count])
        near, values = offsets[:, nearest], remaining[nearest]
        middle = near.sum(axis=1) / count
        near -= middle[:, None]
        slopes = np.linalg.solve(near @ near.T + RIDGE * np.eye(INPUTS), near @ values)
        adjusted = values - slopes @ near
        # Near rows count more. So do short lives, since the median that is weighted so has the least relative error.
        closeness = CLOSENESS * distances[nearest] / max(float(distances[nearest].max()), 1e-12)
        order = np.argsort(adjusted, kind="stable")
        weights = np.exp(-closeness - np.exp(adjusted))[order].cumsum()
        usual = float(adjusted[order[weights.searchsorted(weights[-1] / 2)]])
        distance = math.sqrt(middle @ middle)
        centre = usual - float(slopes @ middle) * LONGEST_STEP / max(LONGEST_STEP, distance)
        variance = float((adjusted - usual) @ (adjusted - usual)) / count
        spread = math.sqrt(variance + LEAST_SPREAD**2 + (SPREAD_BY_DISTANCE * distance) ** 2)
        return Match(min(centre, float(adjusted[order[-1]]) + 1), spread, distance)

    def with_usual_life(self, match: Match, age: float, left_out: tuple[int, ...] = ()) -> Match:
        """The match, moved towards the usual life of the cells that outlived this age."""
        if self.usual_life_scale is None:
            return match
        longer = [life for cell, life in enumerate(self.lives) if life and life > age and cell not in left_out]
        if not longer:
            return match
        own = _log_life_over_age(match.centre)
        weight = own**2 / (own**2 + self.usual_life_scale**2)
        centre = math.log((1 - weight) * own + weight * math.log(median(longer) / age) + END_OFFSET)
        return Match(centre, match.spread * (1 - weight / 2), match.distance)

    def forecast(self, trend: Trend, left_out: tuple[int, ...] = ()) -> Forecast | None:
        """None for a cell that is younger than any of the rows."""
        if trend.age < self.youngest_age:
            return None
        return self.forecast_from(self.match(trend, left_out), trend.age, left_out)

    def is_unlike(self, trend: Trend) -> bool:
        """Whether the cell has come this far much sooner or later than the training cells, or at another slope."""
        _, inputs, _, units, _ = self._table
        own, rows = inputs_of(trend), inputs * units[:, None]
        alike = np.abs(rows[2] - own[2]) <= LIKE_ROOT_OF_SHARE
        if trend.used < LEAST_SHARE_LOST_TO_COMPARE or not alike.any():
            return False
        compared = (0, 3) if trend.used >= LEAST_SHARE_LOST_TO_TELL else (3,)
        return any(is_unlike(own[at], np.quantile(rows[at, alike], USUAL_ROWS), len(self.lives)) for at in compared)

    def forecast_from(self, match: Match, age: float, left_out: tuple[int, ...] = ()) -> Forecast:
        centre, spread, _ = self.with_usual_life(match, age, left_out)
        half_width = self.width * spread
        left, least, most = (_log_life_over_age(min(centre + by, 5.0)) for by in (0, -half_width, half_width))
        most = min(most, left + math.log(WIDEST_FACTOR))
        value, lower, upper = (age * math.exp(logarithm) for logarithm in (left, least, most))
        return Forecast(value, lower, upper, in_range=match.distance <= self.reach)
