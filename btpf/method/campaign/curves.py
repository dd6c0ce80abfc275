"""Fade curves as a table, a row for each cell, and what is read from them.

The curves are of headroom: SoH less the end of life, so that a life ends at zero.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Final, Self

import numpy as np
from numpy.typing import NDArray

from btpf.packing import Floats

GRID_POINTS: Final = 96
SHARES_OF_AGE: Final = np.array([0.0, 0.25, 0.5, 0.75, 0.9, 1.0])
FARTHEST_LINE: Final = 20.0
"""A straight line counts as leaving at most this many times the cell's age."""
LINE_OFFSET: Final = 0.1
LINE_INPUT: Final = 5
"""The place among the inputs of the straight line through the later half of the test."""
LEAST_INPUT_SPREADS: Final = np.array([0.01] * 5 + [0.2] * 4)
"""Cells that are much alike must not make every small difference look large."""
FARTHEST_EXTENSION: Final = 10
"""A curve is followed beyond its end by at most this many steps of the grid."""


@dataclass(frozen=True)
class Curves:
    headroom: Floats
    """At evenly spaced ages, from zero to the row's span."""
    spans: Floats

    @classmethod
    def of(cls, curves: Sequence[tuple[Floats, Floats]]) -> Self:
        """From each cell's ages and headrooms, of which there are two or more."""
        shares = np.linspace(0, 1, GRID_POINTS)
        rows = [pchip(x, y, np.maximum(shares * x[-1], x[0])) for x, y in curves]
        return cls(np.array(rows).reshape(-1, GRID_POINTS), np.array([x[-1] for x, _ in curves]))

    def __getitem__(self, rows: NDArray[np.intp]) -> "Curves":
        return Curves(self.headroom[rows], self.spans[rows])

    @cached_property
    def ceiling(self) -> Floats:
        """The most headroom that each cell has from each age on. It never rises, so it can be read backwards."""
        return np.maximum.accumulate(self.headroom[:, ::-1], axis=1)[:, ::-1]

    @property
    def top(self) -> Floats:
        return self.ceiling[:, 0]

    @property
    def latest(self) -> Floats:
        return self.headroom[:, -1]

    def at(self, ages: Floats) -> Floats:
        """The headroom of each cell at the ages in its row of `ages`."""
        places = np.clip(ages / self.spans[:, None], 0, 1) * (GRID_POINTS - 1)
        before, rows = np.minimum(places.astype(int), GRID_POINTS - 2), np.arange(len(self.spans))[:, None]
        low, high = self.headroom[rows, before], self.headroom[rows, before + 1]
        found: Floats = low + (places - before) * (high - low)
        return found

    def age_at(self, headroom: Floats | float) -> Floats:
        """When each cell went under a headroom to stay."""
        rows, wanted = np.arange(len(self.spans)), np.broadcast_to(headroom, self.spans.shape)
        after = np.clip((self.ceiling > wanted[:, None]).sum(axis=1), 1, GRID_POINTS - 1)
        over, under = self.ceiling[rows, after - 1], self.ceiling[rows, after]
        steps = np.clip((over - wanted) / np.maximum(over - under, 1e-12), 0, FARTHEST_EXTENSION)
        ages: Floats = self.spans * (after - 1 + steps) / (GRID_POINTS - 1)
        return ages

    def inputs(self, ages: Floats) -> Floats:
        """What each cell's fade looked like at an age. The age itself is left out: it would teach that lives are short.

        They are the first and the latest headroom, three drops, what three straight lines leave, and the bend.
        """
        seen = self.at(ages[:, None] * SHARES_OF_AGE)
        latest = seen[:, -1:]
        slopes = (seen[:, 2:5] - latest) / (1 - SHARES_OF_AGE[2:5])
        lines = np.log(np.minimum(np.maximum(latest, 0) / np.maximum(slopes, 1e-9), FARTHEST_LINE) + LINE_OFFSET)
        drops = seen[:, :3] - seen[:, [1, 2, 5]]
        return np.column_stack((seen[:, 0], latest, drops, lines, lines[:, -1] - lines[:, 0]))


def pchip(x: Floats, y: Floats, at: Floats) -> Floats:
    """Fritsch and Carlson's cubic through the points, which never overshoots them.

    It equals SciPy's, whose import would hold up the stream for half a second.
    """
    widths = np.diff(x)
    chords = np.diff(y) / widths
    slopes = np.full(len(x), chords[0])
    if len(x) > 2:
        before, after = 2 * widths[1:] + widths[:-1], widths[1:] + 2 * widths[:-1]
        products, sums = chords[:-1] * chords[1:], before * chords[1:] + after * chords[:-1]
        slopes[1:-1] = np.divide((before + after) * products, sums, out=np.zeros(len(sums)), where=products > 0)
        for end, inner in ((0, 1), (-1, -2)):
            slope = chords[end] + widths[end] * (chords[end] - chords[inner]) / (widths[end] + widths[inner])
            slopes[end] = sorted((0.0, slope, 3 * chords[end]))[1]
    piece = np.clip(x.searchsorted(at, "right") - 1, 0, len(widths) - 1)
    along, chord, start, stop = at - x[piece], chords[piece], slopes[piece], slopes[piece + 1]
    share = along / widths[piece]
    found: Floats = y[piece] + along * (
        start + share * (3 * chord - 2 * start - stop + share * (start + stop - 2 * chord))
    )
    return found
