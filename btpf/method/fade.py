"""Life from the measured capacity: when it ended, and until then where its fade is heading."""

import math
from collections.abc import Sequence
from statistics import median
from typing import Final

import numpy as np
from msgspec import Struct

from btpf.cell import Moment
from btpf.method.schedule import DAY_S, WEEK_S, elapsed_s

SECONDS_IN: Final = {"life_hours": 3600.0, "life_days": DAY_S, "life_weeks": WEEK_S}
RUN_OF_CYCLES: Final = 5  # a skipped CV step dips for a cycle or a few; only a run this long is the end of life
RUN_OF_RPTS: Final = 2
HISTORY_POINTS: Final = 48
TREND_SHARE: Final = 0.4
TREND_DOUBT: Final = 0.5
"""The standard error of an extrapolated log life, as a share of how far it is extrapolated."""
Z_90: Final = 1.645


def age_in(target: str, moment: Moment, started_s: float) -> float | None:
    """The cell's age in the unit of a life label; None for a unit that the data does not count, such as throughput."""
    if target == "life_cycles":
        return moment.cycle
    if target == "life_rpts":
        return moment.rpt
    age_s = elapsed_s(moment, started_s)
    return age_s / SECONDS_IN[target] if target in SECONDS_IN and age_s is not None else None


class Forecast(Struct, frozen=True):
    value: float
    lower: float
    upper: float


class Fade(Struct):
    """One cell's capacities against its age, in bounded space."""

    history: list[tuple[float, float]] = []
    stride: int = 1
    count: int = 0
    recent: list[tuple[float, float]] = []
    """The latest few, none left out."""

    def add(self, age: float, capacity_ah: float) -> None:
        if self.recent and age <= self.recent[-1][0]:
            self.recent[-1] = (self.recent[-1][0], capacity_ah)
            if self.history[-1][0] == self.recent[-1][0]:
                self.history[-1] = self.recent[-1]
            return
        self.recent = [*self.recent[-RUN_OF_CYCLES:], (age, capacity_ah)]
        if self.count % self.stride == 0:
            self.history.append((age, capacity_ah))
            if len(self.history) > HISTORY_POINTS:
                self.history, self.stride = self.history[::2], 2 * self.stride
        self.count += 1

    def ended_at(self, threshold_ah: float, run: int) -> float | None:
        """The age at which the latest `run` capacities began, if all are under the threshold."""
        if len(self.recent) < run or any(capacity_ah >= threshold_ah for _, capacity_ah in self.recent[-run:]):
            return None
        age, under_ah = self.recent[-run]
        if run == RUN_OF_RPTS and len(self.recent) > run:  # RPTs are far apart: the crossing lies between two
            earlier, over_ah = self.recent[-run - 1]
            if over_ah >= threshold_ah:
                return earlier + (age - earlier) * (over_ah - threshold_ah) / (over_ah - under_ah)
        return age

    def forecast(self, threshold_ah: float, early: Forecast | None) -> Forecast | None:
        """The early prediction and the trend of the fade, each weighted by its precision in log life.

        A trend is worth little far from the threshold and ever more as it nears, so it takes over by itself.
        """
        age = self.recent[-1][0]
        if age <= 0:
            return None
        opinions = []
        if (crossing := self._crossing(threshold_ah)) is not None:
            opinions.append((math.log(crossing), 0.02 + TREND_DOUBT * math.log(crossing / age)))
        if early is not None:
            spread = max(0.02, math.log(early.upper / early.value) / Z_90)
            opinions.append((math.log(max(early.value, age * (1 + spread / 2))), spread))
        if not opinions:
            return None
        centre, spread = _pooled(opinions)
        value = math.exp(centre)
        return Forecast(value, max(age, value * math.exp(-Z_90 * spread)), value * math.exp(Z_90 * spread))

    def _crossing(self, threshold_ah: float) -> float | None:
        """Where the recent fade meets the threshold. The slope is Theil and Sen's, which dips do not move."""
        age = self.recent[-1][0]
        points = [point for point in self.history if point[0] < age] + self.recent[-1:]
        if len(points) < 3:
            return None
        ages, capacities_ah = np.array(points[-max(3, round(TREND_SHARE * len(points))) :]).T
        spans = ages[:, None] - ages
        slope = median(((capacities_ah[:, None] - capacities_ah)[spans > 0] / spans[spans > 0]).tolist())
        if slope >= 0:
            return None
        level_ah = median(capacity_ah + slope * (age - then) for then, capacity_ah in self.recent)
        return float(min(100 * age, age + max(0.0, (threshold_ah - level_ah) / slope)))


def _pooled(opinions: Sequence[tuple[float, float]]) -> tuple[float, float]:
    """The weighted mean of (value, standard error) pairs, and an error that grows with their disagreement."""
    precision = sum(error**-2 for _, error in opinions)
    centre = sum(value * error**-2 for value, error in opinions) / precision
    disagreement = sum((value - centre) ** 2 * error**-2 for value, error in opinions)
    return centre, math.sqrt((1 + disagreement) / precision)


def run_for(moment: Moment) -> int:
    """How many capacities in a row must be under the threshold for life to have ended."""
    return RUN_OF_CYCLES if moment.rpt is None else RUN_OF_RPTS
