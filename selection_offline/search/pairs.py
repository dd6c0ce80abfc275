"""Pearson's r between the label and the feature of every pair of grid points, for many weightings in one pass.

A weighting is a column that says how much each row counts: all ones, a fold's training rows, or a bootstrap.
Pairs come in the order of `numpy.triu_indices(points, 1)`.
"""

from typing import Final

import numpy as np

from btpf.method.features import SMALLEST_DIFFERENCE
from btpf.packing import Floats

BLOCK_VALUES: Final = 1 << 16  # half a megabyte, which stays in the processor's cache
ROWS_A_BLOCK: Final = 1024
NO_VARIANCE: Final = 1e-11


def pair_at(index: int, points: int) -> tuple[int, int]:
    first, second = np.triu_indices(points, 1)
    return int(first[index]), int(second[index])


def correlations(
    form: str, change: Floats, labels: Floats, weights: Floats | None = None, reference: Floats | None = None
) -> Floats:
    """r by pair and weighting; 0 where the feature or the label is constant.

    For a form with several inputs it is the multiple correlation of the best line on them.
    """
    weights = np.ones((len(labels), 1)) if weights is None else weights
    weights = weights / weights.sum(axis=0)
    centred = labels[:, None] - labels @ weights
    spread = np.sqrt((weights * centred**2).sum(axis=0))
    # With these, a weighted sum of any feature is its covariance with the standardised label.
    against = weights * centred / np.where(spread > NO_VARIANCE * np.abs(labels).max(), spread, np.inf)
    if form == "both":
        return _multiple(change, 1, weights, against)
    if form == "anchored":
        assert reference is not None
        return _multiple(np.hstack((change, reference)), 2, weights, against)
    return _simple(form, change, weights, against)


def _simple(form: str, change: Floats, weights: Floats, against: Floats) -> Floats:
    (rows, points), weightings = change.shape, weights.shape[1]
    pairs = points * (points - 1) // 2
    sums, squares = np.zeros((pairs, 2 * weightings)), np.zeros((pairs, weightings))
    for start in range(0, rows, ROWS_A_BLOCK):
        block = slice(start, start + ROWS_A_BLOCK)
        by_point = np.ascontiguousarray(change[block].T, dtype=np.float64)
        multipliers = np.hstack((weights[block], against[block]))
        buffer = np.empty((max(1, BLOCK_VALUES // by_point.shape[1]), by_point.shape[1]))
        done = 0
        for point in range(points - 1):
            for other in range(point + 1, points, len(buffer)):
                others = by_point[other : other + len(buffer)]
                feature = np.subtract(by_point[point], others, out=buffer[: len(others)])
                if form != "signed":
                    np.abs(feature, out=feature)
                if form == "log":
                    np.log(np.maximum(feature, SMALLEST_DIFFERENCE, out=feature), out=feature)
                sums[done : done + len(others)] += feature @ multipliers
                squares[done : done + len(others)] += np.square(feature, out=feature) @ weights[block]
                done += len(others)
    variance = squares - sums[:, :weightings] ** 2
    r: Floats = sums[:, weightings:] / np.sqrt(np.where(variance > NO_VARIANCE * squares, variance, np.inf))
    return r


def _multiple(columns: Floats, layers: int, weights: Floats, against: Floats) -> Floats:
    """The columns hold one or more layers of grid points, and a pair takes its two points from each."""
    points = columns.shape[1] // layers
    pairs = np.column_stack(np.triu_indices(points, 1))
    used = np.hstack([pairs + layer * points for layer in range(layers)])
    found = np.empty((len(pairs), weights.shape[1]))
    for number, weight in enumerate(weights.T):
        centred = columns - weight @ columns
        covariance = (centred.T * weight) @ centred
        variance = np.diag(covariance)
        scale = 1 / np.sqrt(np.where(variance > NO_VARIANCE**2 * (weight @ columns**2), variance, np.inf))
        among = (covariance * np.outer(scale, scale))[used[:, :, None], used[:, None, :]]
        with_label = (against[:, number] @ centred * scale)[used]
        slopes = np.linalg.solve(among + 1e-9 * np.eye(used.shape[1]), with_label[:, :, None])[:, :, 0]
        found[:, number] = np.sqrt((slopes * with_label).sum(axis=1).clip(0, 1))
    return found
