"""The bounded record of a step, from which its curve is made.

A trace keeps the first sample in each new level of a fixed lattice: of voltage under load, of log time in a rest.
Whether a sample is kept depends only on those just before it, so a rig that sends nothing but the samples around two
points gives the same curve there.
"""

from typing import Any, Final

import numpy as np
from msgspec import Struct

from btpf.packing import Floats
from btpf.segmentation.flow import REST

MAX_POINTS: Final = 512
_LEVEL_V: Final = 0.005
_LEVELS_PER_DOUBLING: Final = 24
_EVEN_UNTIL_S: Final = 10.0


class Trace(Struct, frozen=True):
    direction: int
    x: Floats
    y: Floats
    coarseness: int = 0
    """How many times the levels were doubled in width, for a voltage span too wide for MAX_POINTS."""

    @classmethod
    def empty(cls, direction: int) -> "Trace":
        return cls(direction, np.empty(0), np.empty(0))

    def extended(self, x: Floats, y: Floats) -> tuple["Trace", int | None]:
        """The trace with these samples added, and the place in them of the last that reached a new level."""
        known, coarseness = len(self.x), self.coarseness
        x, y = np.concatenate((self.x, x)), np.concatenate((self.y, y))
        levels = self._levels(x)
        while len(kept := _records(levels >> coarseness)) > MAX_POINTS:
            coarseness += 1
        last = int(kept[-1]) - known
        return Trace(self.direction, x[kept], y[kept], coarseness), last if last >= 0 else None

    def _levels(self, x: Floats) -> np.ndarray[Any, np.dtype[np.int64]]:
        levels: Floats
        if self.direction == REST:
            levels = np.log2(1 + np.maximum(x, 0) / _EVEN_UNTIL_S) * _LEVELS_PER_DOUBLING
        else:
            # Rounding puts a held voltage such as 4.2 V in the middle of a level, where noise cannot carry it over.
            levels = np.rint(x * (self.direction / _LEVEL_V))
        return levels.astype(np.int64)


def _records(levels: np.ndarray[Any, np.dtype[np.int64]]) -> np.ndarray[Any, np.dtype[np.intp]]:
    highest = np.maximum.accumulate(levels)
    return np.concatenate(([True], highest[1:] > highest[:-1])).nonzero()[0]
