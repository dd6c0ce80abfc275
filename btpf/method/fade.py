"""Life from the measured capacity: when it ended, and until then where its fade is heading."""

import math
from collections.abc import Sequence
from statistics import median
from typing import Final

import numpy as np
from msgspec import Struct

from btpf.cell import Capacity, Moment
from btpf.method.schedule import DAY_S, WEEK_S, elapsed_s

SECONDS_IN: Final = {"life_hours": 3600.0, "life_days": DAY_S, "life_weeks": WEEK_S}
RUN_OF_CYCLES: Final = 5  # a skipped CV step dips for a cycle or a few; only a run this long is the end of life
RUN_OF_CHECKS: Final = 2
SPARSE_CYCLES: Final = 10
SUDDEN_SHARE: Final = 0.03
HISTORY_POINTS: Final = 48
TREND_SHARE: Final = 0.4
TREND_DOUBT: Final = 0.5
"""The standard error of an extrapolated log life, as a share of how far it is extrapolated."""
LEAST_DOUBT: Final = 0.02
Z_90: Final = 1.645


def age_in(target: str, moment: Moment, started_s: float) -> float | None:
    """The cell's age in the unit of a life label; None for a unit that the data does not count, such as throughput."""
    if target == "life_cycles":
        # Data that counts only RPTs knows no cycles.
        return None if moment.cycle == moment.rpt else float(moment.cycle)
    if target == "life_rpts":
        return None if moment.rpt is None else float(moment.rpt)
    age_s = elapsed_s(moment, started_s)
    return age_s / SECONDS_IN[target] if target in SECONDS_IN and age_s is not None else None


class Forecast(Struct, frozen=True):
    value: float
    lower: float
    upper: float
    in_range: bool = True


class Fade(Struct):
    """One cell's capacities against its age, in bounded space."""

    history: list[tuple[float, float]] = []
    stride: int = 1
    count: int = 0
    recent: list[tuple[float, float]] = []
    """The latest few, none left out."""
    cycle: int | None = None
    sparse: bool = False
    """Whether the latest came from a check-up, and not from one of many cycles in a row."""

    def add(self, age: float, capacity: Capacity) -> None:
        moment, capacity_ah = capacity.moment, capacity.capacity_ah
        if self.recent and (age <= self.recent[-1][0] or moment.cycle == self.cycle):
            self.recent[-1] = (self.recent[-1][0], capacity_ah)
            if self.history[-1][0] == self.recent[-1][0]:
                self.history[-1] = self.recent[-1]
            return
        self.sparse = moment.rpt is not None or (self.cycle is not None and moment.cycle - self.cycle >= SPARSE_CYCLES)
        self.cycle = moment.cycle
        self.recent = [*self.recent[-RUN_OF_CYCLES:], (age, capacity_ah)]
        if self.count % self.stride == 0:
            self.history.append((age, capacity_ah))
            if len(self.history) > HISTORY_POINTS:
                self.history, self.stride = self.history[::2], 2 * self.stride
        self.count += 1

    def ended_at(self, threshold_ah: float, *, test_is_over: bool = False) -> float | None:
        """The age at which capacity went under the threshold to stay.

        Many tests stop as soon as it does. Then a shorter run counts too, unless it began as a dip does.
        """
        under = next((count for count, (_, ah) in enumerate(reversed(self.recent)) if ah >= threshold_ah), None)
        if under is None:
            return self.recent[0][0] if len(self.recent) >= self._run else None
        if not under:
            return None
        (earlier, over_ah), (age, under_ah) = self.recent[-under - 1], self.recent[-under]
        is_gradual = self.sparse or over_ah - under_ah < SUDDEN_SHARE * threshold_ah
        if under < self._run and not (test_is_over and is_gradual):
            return None
        return earlier + (age - earlier) * (over_ah - threshold_ah) / (over_ah - under_ah) if self.sparse else age

    def has_recovered(self, threshold_ah: float) -> bool:
        """Whether what looked like the end was a passing spell, such as a cold week."""
        return all(capacity_ah > (1 + SUDDEN_SHARE) * threshold_ah for _, capacity_ah in self.recent[-self._run :])

    @property
    def _run(self) -> int:
        return RUN_OF_CHECKS if self.sparse else RUN_OF_CYCLES

    def forecast(self, threshold_ah: float, early: Forecast | None) -> Forecast | None:
        """The early prediction and the trend of the fade, each weighted by its precision in log life.

        A trend is worth little far from the threshold and ever more as it nears, so it takes over by itself.
        Until it has, an early prediction that was out of range keeps the forecast so.
        """
        age = self.recent[-1][0]
        if age <= 0:
            return None
        opinions, in_range = [], True
        if (crossing := self._crossing(threshold_ah)) is not None:
            opinions.append((math.log(crossing), LEAST_DOUBT + TREND_DOUBT * math.log(crossing / age)))
        if early is not None and early.value > 0:
            spread = max(LEAST_DOUBT, math.log(early.upper / early.value) / Z_90)
            expected = math.log(max(early.value, age * (1 + spread / 2)))
            for trend, error in opinions:  # an early prediction that the trend refutes was less sure than it said
                spread = math.sqrt(max(spread**2, ((expected - trend) / Z_90) ** 2 - error**2))
            in_range = early.in_range or any(error < spread for _, error in opinions)
            opinions.append((expected, spread))
        if not opinions:
            return None
        centre, spread = _pooled(opinions)
        value, factor = math.exp(centre), math.exp(Z_90 * spread)
        return Forecast(value, max(age, value / factor), value * factor, in_range)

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
