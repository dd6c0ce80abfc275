"""One cell's smoothed SoH against its age. The stream and `learn` both build it, a measurement at a time."""

from typing import Final

from msgspec import Struct

MOST_POINTS: Final = 64
MEDIAN_OF: Final = 5  # takes out spikes, and dips of a cycle or two
MEAN_OF: Final = 6
WINDOW: Final = MEDIAN_OF + MEAN_OF - 1

Point = tuple[float, float]
"""An age, and the SoH then."""


class Trace(Struct):
    """Its size does not depend on the length of the test. Check-ups are kept as measured, and cycles are smoothed."""

    recent: list[Point] = []
    """The latest measurements. The very latest may still be replaced, so it is not yet in `history`."""
    history: list[Point] = []
    stride: int = 1
    count: int = 0
    is_check: bool = False
    """Whether the latest is a check-up, and not one of many cycles in a row."""

    def add(self, age: float, soh: float, is_check: bool) -> None:
        if self.recent and age <= self.recent[-1][0]:
            self.recent[-1] = (self.recent[-1][0], soh)
            return
        if self.recent:
            if self.count % self.stride == 0 and _follows(point := self._latest(), self.history):
                self.history.append(point)
                if len(self.history) > MOST_POINTS:
                    self.history, self.stride = self.history[::2], 2 * self.stride
            self.count += 1
        self.recent, self.is_check = [*self.recent[1 - WINDOW :], (age, soh)], is_check

    @property
    def points(self) -> list[Point]:
        if not self.recent:
            return []
        return [*self.history, latest] if _follows(latest := self._latest(), self.history) else list(self.history)

    def _latest(self) -> Point:
        """A mean of running medians, placed at the middle of the ages that it covers so that it does not lag."""
        if self.is_check:
            return self.recent[-1]
        width = min(MEDIAN_OF, len(self.recent) - (len(self.recent) + 1) % 2)
        sohs, starts = [soh for _, soh in self.recent], range(len(self.recent) - width + 1)
        age = sum(self.recent[start + width // 2][0] for start in starts)
        return age / len(starts), sum(sorted(sohs[at : at + width])[width // 2] for at in starts) / len(starts)


def _follows(point: Point, history: list[Point]) -> bool:
    return not history or point[0] > history[-1][0]
