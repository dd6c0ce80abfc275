"""A spline of degree one. A value rests on its two neighbours alone, which is why two points are enough online."""

import numpy as np

from btpf.packing import Floats


def interpolate(
    x: Floats, y: Floats, at: Floats, *, widest_gap: float | Floats, reach: float | Floats, snap: float = 0.0
) -> Floats:
    """y at each of `at`, for a strictly rising x, and NaN where the curve was not measured.

    A point within `snap` of a measured one takes its value. So does one within `reach` that lies beyond the curve's
    ends, or in a gap wider than `widest_gap`.
    """
    right = np.searchsorted(x[1:-1], at) + 1
    left = right - 1
    past_left, before_right = at - x[left], x[right] - at
    inside = np.minimum(past_left, before_right)
    between = (inside > snap) & (past_left + before_right <= widest_gap)
    nearest = np.where(np.abs(inside) <= reach, y[left + (before_right < past_left)], np.nan)
    return np.where(between, np.interp(at, x, y), nearest)
