"""Life from the measured capacity: when it ended, and until then where its fade is heading."""

import math
from collections.abc import Sequence
from itertools import combinations, pairwise
from statistics import median
from typing import Final, NamedTuple

from msgspec import Struct

from btpf.cell import Capacity, Moment
from btpf.method.schedule import DAY_S, WEEK_S, elapsed_s

SECONDS_IN: Final = {"life_hours": 3600.0, "life_days": DAY_S, "life_weeks": WEEK_S}
RUN_OF_CYCLES: Final = 5  # a skipped CV step dips for a cycle or a few; only a run this long is the end of life
RUN_OF_CHECKS: Final = 2
SPARSE_CYCLES: Final = 10
SUDDEN_SHARE: Final = 0.03
HISTORY_POINTS: Final = 48
LONG_TREND_SHARE: Final = 0.4
SHORT_TREND_SHARE: Final = 0.18
FEWEST_CYCLES: Final = 3
FEWEST_CHECKS: Final = 2
FARTHEST_CROSSING: Final = 100.0
"""A cell that does not fade counts as reaching the threshold at this many times its age."""
USUAL_END_OF_LIFE: Final = 0.8


def age_in(target: str, moment: Moment, started_s: float) -> float | None:
    """The cell's age in the unit of a life label; None for a unit that the data does not count, such as throughput."""
    if target == "life_cycles" and moment.checkup is not None:
        return None if moment.ageing_cycles is None else float(moment.ageing_cycles)
    if target == "life_cycles":
        # Data that counts only RPTs knows no cycles.
        return None if moment.cycle == moment.rpt else float(moment.cycle)
    if target == "life_rpts" and moment.checkup is not None:
        return float(moment.checkup)
    if target == "life_rpts":
        return None if moment.rpt is None else float(moment.rpt)
    age_s = elapsed_s(moment, started_s)
    return age_s / SECONDS_IN[target] if target in SECONDS_IN and age_s is not None else None


class Forecast(Struct, frozen=True):
    value: float
    lower: float
    upper: float
    in_range: bool = True


class Trend(NamedTuple):
    """Where a cell's fade is heading."""

    age: float
    long_crossing: float
    """The age at which a line through the last 40 % of the test meets the threshold."""
    short_crossing: float
    """The same for the last 18 %. It comes earlier once the cell has passed its knee."""
    used: float
    """The share of the way from the first capacity to the threshold that the cell has gone."""


class Fade(Struct):
    """One cell's capacities against its age, in bounded space."""

    history: list[tuple[float, float]] = []
    stride: int = 1
    count: int = 0
    recent: list[tuple[float, float]] = []
    """The latest few (age, capacity), none left out. `history` is thinned instead, to cover the whole test."""
    cycle: int | None = None
    sparse: bool = False
    """Whether the latest came from a check-up, and not from one of many cycles in a row."""
    first_ah: list[float] = []
    of_checkups: bool = False
    """One check-up under the threshold ends the life, until a later one above it takes that back."""

    def add(self, age: float, capacity: Capacity) -> None:
        moment, capacity_ah = capacity.moment, capacity.capacity_ah
        if self.recent and (age <= self.recent[-1][0] or (moment.cycle == self.cycle and not moment.checkup)):
            self.recent[-1] = (self.recent[-1][0], capacity_ah)
            if self.history[-1][0] == self.recent[-1][0]:
                self.history[-1] = self.recent[-1]
            if self.count == len(self.first_ah):
                self.first_ah[-1] = capacity_ah
            return
        is_check = moment.rpt is not None or moment.checkup is not None
        self.sparse = is_check or (self.cycle is not None and moment.cycle - self.cycle >= SPARSE_CYCLES)
        self.cycle, self.of_checkups = moment.cycle, moment.checkup is not None
        if self.count < RUN_OF_CYCLES:
            self.first_ah.append(capacity_ah)
        self.recent = [*self.recent[-RUN_OF_CYCLES:], (age, capacity_ah)]
        if self.count % self.stride == 0:
            self.history.append((age, capacity_ah))
            if len(self.history) > HISTORY_POINTS:
                self.history, self.stride = self.history[::2], 2 * self.stride
        self.count += 1

    def scale(self, factor: float) -> None:
        """Put the capacities so far on the footing of a new rate."""
        self.history = [(age, factor * ah) for age, ah in self.history]
        self.recent = [(age, factor * ah) for age, ah in self.recent]
        self.first_ah = [factor * ah for ah in self.first_ah]

    def ended_at(self, threshold_ah: float, *, test_is_over: bool = False) -> float | None:
        """The age at which capacity went under the threshold to stay.

        Many tests stop as soon as it does. A shorter run then counts too, unless it began with a sudden drop.
        """
        under = next((count for count, (_, ah) in enumerate(reversed(self.recent)) if ah >= threshold_ah), None)
        if under is None:
            return self.recent[0][0] if len(self.recent) >= self._run else None
        if not under:
            return None
        (earlier, over_ah), (age, under_ah) = self.recent[-under - 1], self.recent[-under]
        is_gradual = self.sparse or over_ah - under_ah < SUDDEN_SHARE * threshold_ah
        if under < self._run and not (self.of_checkups or (test_is_over and is_gradual)):
            return None
        return earlier + (age - earlier) * (over_ah - threshold_ah) / (over_ah - under_ah) if self.sparse else age

    def has_recovered(self, threshold_ah: float) -> bool:
        """Whether what looked like the end was a passing spell, such as a cold week."""
        under = [capacity_ah < threshold_ah for _, capacity_ah in self.recent]
        if self.of_checkups and not under[-1] and not any(map(all, pairwise(under))):
            return True
        return all(capacity_ah > (1 + SUDDEN_SHARE) * threshold_ah for _, capacity_ah in self.recent[-self._run :])

    @property
    def _run(self) -> int:
        return RUN_OF_CHECKS if self.sparse else RUN_OF_CYCLES

    def trend(self, threshold_ah: float) -> Trend | None:
        """None until there are enough capacities to draw a line through."""
        age, latest_ah = self.recent[-1]
        points = [point for point in self.history if point[0] < age] + self.recent[-1:]
        fewest = FEWEST_CHECKS if self.sparse else FEWEST_CYCLES
        if len(points) < fewest or age <= 0:
            return None
        long_slope = _slope(points[-max(FEWEST_CYCLES, round(LONG_TREND_SHARE * len(points))) :])
        short_slope = _slope(points[-max(fewest, round(SHORT_TREND_SHARE * len(points))) :])
        level_ah = latest_ah if self.sparse else median(ah + short_slope * (age - then) for then, ah in self.recent)
        first = self.first_ah or [self.history[0][1]]
        start_ah = first[0] if self.sparse else median(first)

        def crossing(slope: float) -> float:
            left = max(0.0, (threshold_ah - level_ah) / slope) if slope < 0 else math.inf
            return min(FARTHEST_CROSSING * age, age + left)

        used = (start_ah - level_ah) / (start_ah - threshold_ah) if start_ah > threshold_ah else 1.0
        return Trend(age, crossing(long_slope), crossing(short_slope), min(1.0, max(0.0, used)))


def _slope(points: Sequence[tuple[float, float]]) -> float:
    """The median of the slopes between all pairs of points (Theil and Sen), which a few dips do not move."""
    return median((later_ah - ah) / (later - age) for (age, ah), (later, later_ah) in combinations(points, 2))
