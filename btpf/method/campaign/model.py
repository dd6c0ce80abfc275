"""A snapshot of a campaign, and the forecast that it gives for any cell of that kind."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from statistics import NormalDist
from typing import Final, NamedTuple

import numpy as np
from msgspec import Struct
from msgspec.structs import replace
from numpy.typing import NDArray

from btpf.method.campaign.candidates import (
    Others,
    Running,
    by_laws,
    end_by_law,
    from_scale,
    like_the_others,
    pooled,
    stretched,
)
from btpf.method.campaign.curves import LEAST_INPUT_SPREADS, Curves
from btpf.method.campaign.trace import Point
from btpf.method.fade import Forecast
from btpf.method.fade_model import LEAST_SHARE_LOST_TO_COMPARE, LEAST_SHARE_LOST_TO_TELL, is_unlike
from btpf.packing import Floats

SHORTENING: Final = 0.25
"""The life with the least relative error lies under the median, by this share of the variance."""
MOST_SHORTENING: Final = 0.15
PRIOR_DEGREES: Final = 8
WIDENING_WHILE_RUNNING: Final = 0.25
FARTHEST_UPPER: Final = 5.0
"""No interval reaches beyond this many times the forecast."""
FARTHEST_OWN_LINE: Final = 2.2
OWN_LINE_WEIGHT: Final = 0.2
OUT_OF_RANGE_WIDENING: Final = 0.3
REACH: Final = 1.5
"""A cell is out of range if its inputs lie farther from those of every finished cell, in spreads of theirs."""


class Reference(Struct, frozen=True, omit_defaults=True):
    """A cell of the campaign, as it stood."""

    place: int
    """Its place among the definition's `campaign_cells`."""
    ages: tuple[float, ...]
    sohs: tuple[float, ...]
    """Those of a finished cell end at its end of life."""
    life: float = 0.0
    variance: float = 0.0
    """Of the forecast in `life`. Zero for a life that was measured."""
    group: str = ""
    conditions: dict[str, float] = {}

    @property
    def finished(self) -> bool:
        return self.life > 0 and not self.variance


class CampaignForecast(NamedTuple):
    forecast: Forecast
    median: float
    variance: float
    covered: float
    """Of the other cells that have outlived this one's age, the share whose life is measured."""
    finished: int = 0


class Campaign(Struct, frozen=True, dict=True):
    end_of_life: float
    references: tuple[Reference, ...]
    validated_mae: float | None = None
    """Of the forecasts at earlier moments, for the cells that have finished since."""

    def __post_init__(self) -> None:
        for one in self.references:
            ages = np.array(one.ages)
            if len(ages) < 2 or len(ages) != len(one.sohs) or ages[0] < 0 or not (np.diff(ages) > 0).all():
                raise ValueError("a cell of the campaign needs two or more rising ages, each with its SoH")
        if not any(one.finished for one in self.references):
            raise ValueError("a campaign needs a finished cell")

    @cached_property
    def _conditions(self) -> dict[str, tuple[float, float]]:
        """The mean and spread of each condition in which the cells differ."""
        values: dict[str, list[float]] = {}
        for one in self.references:
            for name, value in one.conditions.items():
                values.setdefault(name, []).append(value)
        return {
            name: (float(np.mean(all_)), float(np.std(all_))) for name, all_ in sorted(values.items()) if np.ptp(all_)
        }

    @cached_property
    def _groups(self) -> dict[str, int]:
        return {name: at for at, name in enumerate(sorted({one.group for one in self.references} - {""}))}

    @cached_property
    def _others(self) -> Others:
        points = [(np.array(one.ages), np.array(one.sohs) - self.end_of_life) for one in self.references]
        return Others(
            points,
            Curves.of(points),
            lives=np.array([one.life for one in self.references]),
            variances=np.array([one.variance for one in self.references]),
            finished=np.array([one.finished for one in self.references]),
            groups=np.array([self._groups.get(one.group, -1) for one in self.references]),
            conditions=np.array([self._standard(one.conditions) for one in self.references]),
        )

    @cached_property
    def _places(self) -> NDArray[np.intp]:
        return np.array([one.place for one in self.references])

    def _standard(self, conditions: Mapping[str, float]) -> Floats:
        """A condition that is not given counts as the usual one."""
        return np.array([(conditions.get(name, mean) - mean) / sd for name, (mean, sd) in self._conditions.items()])

    def forecast(
        self, points: Sequence[Point], group: str, conditions: Mapping[str, float], place: int | None = None
    ) -> CampaignForecast | None:
        """For a cell with this trace. The reference at `place` is the cell itself, and is not used."""
        if len(points) < 2 or points[0][0] < 0:
            return None
        ages, sohs = np.array(points).T
        cell = Running(ages, sohs - self.end_of_life, self._groups.get(group, -1), self._standard(conditions))
        others = self._others
        # A running cell that is less faded was itself forecast from cells like this one, and knows no more.
        is_ahead = others.finished | (others.curves.latest <= cell.left)
        usable = (others.lives > 0) & is_ahead & (self._places != place)
        finished = np.flatnonzero(usable & others.finished)
        if cell.left <= 0:
            return _past_its_end(cell)
        if not len(finished):
            return None
        tried = like_the_others(cell, others, usable), stretched(cell, others.curves[finished])
        if not (of_others := [one for one in tried if one is not None]):
            return None
        candidates = [*of_others, *by_laws(cell, others, finished)]
        weights = np.array([one.variance + one.handicap for one in candidates]) ** -2.0  # a clear winner gets most
        # The errors of a law of the cell's own fade are not those of the others, and it needs no cell like this one.
        by_law = float(weights[len(of_others) :].sum() / weights.sum())
        mean, variance, _ = pooled(candidates, weights, independence=by_law)
        in_range = _is_in_range(cell, others.curves[finished], others.curves[np.flatnonzero(usable)])
        widening = WIDENING_WHILE_RUNNING * (1 - len(finished) / len(usable)) + OUT_OF_RANGE_WIDENING * (not in_range)
        half_width = _half_width(variance, len(finished)) * (1 + widening * (1 - by_law))
        shortened = mean - min(MOST_SHORTENING, SHORTENING * variance)
        value, lower, upper = (cell.age * from_scale(at) for at in (shortened, mean - half_width, mean + half_width))
        if self._is_untried(group, cell, finished):
            line = min(end_by_law(cell.ages, cell.headroom, 1.0) or math.inf, FARTHEST_OWN_LINE * value)
            value, upper = value * max(1.0, line / value) ** OWN_LINE_WEIGHT, max(upper, line)
        forecast = Forecast(value, min(value, lower), max(1.001 * value, min(upper, FARTHEST_UPPER * value)), in_range)
        outlived = usable & (others.lives > cell.age)
        covered = float(others.finished[outlived].mean()) if outlived.any() else 0.0
        return CampaignForecast(forecast, cell.age * from_scale(mean), variance, covered, len(finished))

    def _is_untried(self, group: str, cell: Running, finished: NDArray[np.intp]) -> bool:
        """Whether the cell's test differs in kind from that of every finished cell. It may then never have a knee."""
        return (
            bool(group)
            and not self._conditions
            and not (cell.group >= 0 and cell.group in self._others.groups[finished])
        )


def with_forecasts(end_of_life: float, references: Sequence[Reference]) -> tuple[Campaign, dict[int, Forecast]]:
    """The campaign with a life for each running cell, and by place the forecast that it got.

    The most faded cell goes first, and each then serves the later ones. Without that, only the early failures would
    teach, and every forecast would be too short.
    """
    campaign, done, forecasts = Campaign(end_of_life, tuple(references)), list(references), {}
    for row in sorted((row for row, one in enumerate(done) if not one.life), key=lambda row: done[row].sohs[-1]):
        one = done[row]
        if found := campaign.forecast(list(zip(one.ages, one.sohs, strict=True)), one.group, one.conditions, one.place):
            done[row] = replace(one, life=float(f"{found.median:.6g}"), variance=float(f"{found.variance:.3g}"))
            campaign._others.lives[row], campaign._others.variances[row] = done[row].life, done[row].variance
            forecasts[one.place] = found.forecast
    return Campaign(end_of_life, tuple(done)), forecasts


def _half_width(variance: float, finished: int) -> float:
    """Of the 90 % interval. Student's quantile comes from Fisher's series, which is close from eight degrees on."""
    z, degrees = NormalDist().inv_cdf(0.95), finished + PRIOR_DEGREES
    quantile = z + (z**3 + z) / (4 * degrees) + (5 * z**5 + 16 * z**3 + 3 * z) / (96 * degrees**2)
    return quantile * math.sqrt(variance)


def _past_its_end(cell: Running) -> CampaignForecast:
    """The cell is under its limit, though not yet for long enough to count as finished."""
    crossing = min(cell.age, float(cell.curve.age_at(0.0)[0])) or cell.age
    return CampaignForecast(Forecast(crossing, 0.99 * crossing, 1.02 * cell.age), crossing, 1e-3, 0.0)


def _is_in_range(cell: Running, finished: Curves, known: Curves) -> bool:
    """Whether other cells lost as much at a like age, and a finished one faded in a like way up to this SoH.

    A cell that has hardly faded cannot tell.
    """
    share_lost = cell.lost / (cell.lost + cell.left)
    ages = known.age_at(known.top - cell.lost)
    if share_lost >= LEAST_SHARE_LOST_TO_COMPARE and is_unlike(
        math.log(cell.age), np.log(np.maximum(ages, 1e-9)), len(ages)
    ):
        return False
    if share_lost < LEAST_SHARE_LOST_TO_TELL:
        return True
    inputs = finished.inputs(np.maximum(finished.age_at(cell.left), 1e-9))
    offsets = (inputs - cell.inputs) / np.maximum(inputs.std(axis=0), LEAST_INPUT_SPREADS)
    return bool(np.sqrt((offsets**2).mean(axis=1)).min() <= REACH * (1 + 2 / len(inputs)))  # few cells span little
