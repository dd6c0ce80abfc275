"""Comparing groups of cells: their spread, their lives, and whether they differ by more than their cells do."""

import math
from collections.abc import Callable, Mapping, Sequence
from statistics import fmean, median, stdev
from typing import Final, NamedTuple, TypeVar

import numpy as np
from msgspec import Struct

from btpf.packing import Floats

SIGNIFICANCE: Final = 0.05
"""A difference is beyond the noise if chance alone would give one as large less often than this."""
LEAST_OTHERS: Final = 4
_MAD_TO_SD: Final = 1.4826
_LEAST_LOG_SPREAD: Final = 1e-3  # lives are whole cycles, so a few cells can tie exactly

_Member = TypeVar("_Member")


class Spread(Struct, frozen=True):
    count: int
    mean: float
    sd: float | None
    """None for a single cell."""


class Life(NamedTuple):
    value: float
    ended: bool
    """If not, the value is the cell's age, which its life will exceed."""


class MedianLife(NamedTuple):
    value: float
    reached: bool
    """If not, fewer than half have ended, and the value is a lower bound."""


class LifeFit(NamedTuple):
    log_likelihood: float
    offset: float
    """The logarithm of life is this, plus the inputs times `slopes`."""
    slopes: Floats
    variances: Floats
    influences: Floats
    """How far each cell moves each slope."""
    worth: float
    """How many finished cells the lives are worth. A running cell counts more the nearer it is to its expected end."""


class Differences(Struct, frozen=True):
    """P-values. One is None, or left out, where there are too few cells to tell."""

    overall: float | None
    """That all groups are alike."""
    from_reference: dict[str, float]
    """That a group is like the reference group, corrected for the number of groups by Holm's method."""


def summarise(values: Sequence[float]) -> Spread:
    return Spread(len(values), fmean(values), stdev(values) if len(values) > 1 else None)


def robust_spread(values: Sequence[float]) -> tuple[float, float]:
    """The median, and a standard deviation from the median absolute deviation. One stray cell moves neither."""
    centre = median(values)
    return centre, _MAD_TO_SD * median(abs(value - centre) for value in values)


def deviation(value: float, others: Sequence[float], least_spread: float = 0.0) -> float | None:
    """How many standard deviations a cell lies above the others of its group. None if they are too few or all equal."""
    if len(others) < LEAST_OTHERS:
        return None
    centre, spread = robust_spread(others)
    return (value - centre) / max(spread, least_spread) if spread or least_spread else None


def median_life(lives: Sequence[Life]) -> MedianLife:
    """Kaplan and Meier's estimate, in which a running cell counts for as long as it has lasted."""
    ordered = sorted(lives, key=lambda life: (life.value, not life.ended))
    surviving = 1.0
    for place, life in enumerate(ordered):
        if not life.ended:
            continue
        surviving *= 1 - 1 / (len(ordered) - place)
        if math.isclose(surviving, 0.5):  # the median lies between this end and the next
            following = next((later for later in ordered[place + 1 :] if later.ended), ordered[-1])
            return MedianLife((life.value + following.value) / 2, following.ended)
        if surviving < 0.5:
            return MedianLife(life.value, True)
    return MedianLife(median(life.value for life in lives), False)


def compare_values(groups: Mapping[str, Sequence[float]], reference: str) -> Differences:
    """Whether the groups' means differ. Their spreads need not be equal."""
    return _differences(groups, reference, _means_alike)


def compare_lives(groups: Mapping[str, Sequence[Life]], reference: str) -> Differences:
    """Whether the groups' lives differ. Running cells count as lower bounds."""
    return _differences(groups, reference, _lives_alike)


def _differences(
    groups: Mapping[str, Sequence[_Member]],
    reference: str,
    test: Callable[[Sequence[Sequence[_Member]]], float | None],
) -> Differences:
    base = groups.get(reference, ())
    tested = {name: test([base, members]) for name, members in groups.items() if name != reference}
    raw = sorted((p_value, name) for name, p_value in tested.items() if p_value is not None)
    corrected, floor = {}, 0.0
    for rank, (p_value, name) in enumerate(raw):
        corrected[name] = floor = min(1.0, max(floor, (len(raw) - rank) * p_value))
    return Differences(test(list(groups.values())), corrected)


def _means_alike(groups: Sequence[Sequence[float]]) -> float | None:
    """Brown and Forsythe's test with Mehrotra's degrees of freedom. For two groups it is Welch's t-test."""
    spreads = [summarise(values) for values in groups if len(values) > 1]
    if len(spreads) < 2:
        return None
    counts, means, sds = np.array([(one.count, one.mean, one.sd) for one in spreads], dtype=np.float64).T
    if sds.max() <= 1e-12 * np.abs(means).max():
        return None  # with no spread at all, nothing is known of the noise
    shares, variances = counts / counts.sum(), (sds / sds.max()) ** 2
    noise = (1 - shares) * variances
    ratio = counts @ ((means - shares @ means) / sds.max()) ** 2 / noise.sum()
    between = noise.sum() ** 2 / ((1 - 2 * shares) @ variances**2 + (shares @ variances) ** 2)
    return _f_tail(ratio, between, noise.sum() ** 2 / (noise**2 / (counts - 1)).sum())


def _lives_alike(groups: Sequence[Sequence[Life]]) -> float | None:
    """The likelihood ratio of log-normal lives with one spread, read as an F ratio so that it holds for few cells.

    When every cell has ended, this is the analysis of variance of log life. A rank test could never tell three cells
    from three others.
    """
    groups = [kept for lives in groups if (kept := [life for life in lives if life.value > 0])]
    with_ends = [lives for lives in groups if any(life.ended for life in lives)]
    within = sum(life.ended for lives in with_ends for life in lives) - len(with_ends)
    # A group whose cells are all younger than the first end says nothing yet.
    first_end = min((life.value for lives in with_ends for life in lives if life.ended), default=math.inf)
    groups = [lives for lives in groups if max(life.value for life in lives) >= first_end]
    if len(groups) < 2 or within < 1:
        return None
    # A group with no end fits perfectly with an endless life, so it adds nothing to the first term.
    gain = _log_likelihood(with_ends) - _log_likelihood([[life for lives in groups for life in lives]])
    between = len(groups) - 1
    return chance_of_gain(gain, between, within, within + len(groups))


def chance_of_gain(gain: float, between: int, within: float, ended: float) -> float:
    """The p-value of a gain in the log-likelihood of lives, read as an F ratio so that it holds for few cells."""
    return _f_tail(math.expm1(min(700.0, 2 * max(0.0, gain) / ended)) * within / between, between, within)


def _log_likelihood(groups: Sequence[Sequence[Life]]) -> float:
    membership = np.repeat(np.eye(len(groups)), [len(lives) for lives in groups], axis=0)
    return fit_lives(membership, [life for lives in groups for life in lives]).log_likelihood


def fit_lives(inputs: Floats, lives: Sequence[Life]) -> LifeFit:
    """Log-normal lives whose mean is linear in the inputs, by maximum likelihood. Running cells are lower bounds.

    It takes Newton's steps in Olsen's parameters: each slope over the spread, and 1 over the spread.
    """
    from scipy.special import log_ndtr

    logs, ended = np.log([life.value for life in lives]), np.array([life.ended for life in lives])
    design = np.column_stack((-inputs, logs - logs.mean()))

    def value_at(parameters: Floats) -> float:
        if not 0 < parameters[-1] <= 1 / _LEAST_LOG_SPREAD:
            return -math.inf
        z = design @ parameters
        return float(np.where(ended, math.log(parameters[-1]) - z**2 / 2, log_ndtr(-z)).sum())

    parameters = np.append(np.zeros(inputs.shape[1]), 1.0)
    best = value_at(parameters)
    for _ in range(100):
        z = design @ parameters
        hazard = np.exp(-(z**2) / 2 - log_ndtr(-z)) / math.sqrt(2 * math.pi)
        scores = -design * np.where(ended, z, hazard)[:, None]
        scores[:, -1] += ended / parameters[-1]
        slope = scores.sum(axis=0)
        worth = np.where(ended, 1.0, hazard * (hazard - z))
        curvature = design.T @ (design * worth[:, None])
        curvature[-1, -1] += ended.sum() / parameters[-1] ** 2
        step = np.linalg.lstsq(curvature, slope)[0]
        tries = (parameters + step / 2**halvings for halvings in range(20))
        if slope @ step < 1e-9 or (better := next((one for one in tries if value_at(one) > best), None)) is None:
            break
        parameters, best = better, value_at(better)
    slopes = parameters[:-1] / parameters[-1]
    to_slopes = np.column_stack((np.eye(len(slopes)), -slopes)) / parameters[-1]
    inverse = np.linalg.pinv(curvature)
    variances = np.diag(to_slopes @ inverse @ to_slopes.T)
    return LifeFit(best, float(logs.mean()), slopes, variances, scores @ inverse @ to_slopes.T, float(worth.sum()))


def _f_tail(ratio: float, between: float, within: float) -> float:
    from scipy.special import fdtrc  # slow to import, and the stream needs only `deviation`

    return float(fdtrc(between, within, ratio))
