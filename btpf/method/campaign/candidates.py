"""The ways to forecast a running cell from the others. Each gives its variance from the campaign's own past.

All work on one scale, log(life / age - 0.9), on which the errors of young and old cells are of like size.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Final, NamedTuple

import numpy as np
from numpy.typing import NDArray

from btpf.method.campaign.curves import LEAST_INPUT_SPREADS, LINE_INPUT, Curves
from btpf.method.campaign.regression import regress
from btpf.packing import Floats

AGE_SHARE: Final = 0.9
LONGEST_LIFE: Final = 200.0
"""In ages of the cell."""
MOST_REFERENCES: Final = 50
"""Only the nearest take part, so that a forecast costs the same in a campaign of any size."""
FINISHED_NEARNESS: Final = 0.3
REPLICATE_NEARNESS: Final = 0.1
FEWEST_AT_SAME_SOH: Final = 2
FEWEST_AT_SAME_AGE: Final = 5
LEAST_SHARE_LOST: Final = 0.03
NEARLY_AS_OLD: Final = 0.85
LATE_START: Final = 0.7
"""A cell that is younger than this share of the longest measured life must have started after the others."""
SOH_DOUBT: Final = 0.01
"""Cells differ by about this much SoH from the start, so a smaller loss says little of where a cell stands."""
LINE_SLOPE: Final = 0.5
"""At one age, a cell whose straight line leaves more has more left. The prior says so, in logarithms."""
LEAST_SPREAD: Final = 0.07
NO_SAME_SOH_SPREAD: Final = 0.3
LEAST_LOSS_TO_STRETCH: Final = 0.005
STRETCH_SPREAD: Final = 0.35
FITTED_FROM: Final = 0.25
"""A law is fitted from this share of the cell's age on. The first days often follow another."""
MOST_HINDCASTS: Final = 12
FEWEST_TO_HINDCAST: Final = 3
HINDCAST_SHARE: Final = 0.5
"""A law is tried on a finished cell from where that had lost this share of its headroom."""
LAW_SPREAD: Final = 0.05
ONE_HINDCAST_VARIANCE: Final = 0.01
NO_FIT_ERROR: Final = 3.0
POWERS: Final = (0.5, 1.0)
"""The laws: the square root of age, and a straight line."""


class Candidate(NamedTuple):
    mean: float
    variance: float
    handicap: float = 0.0
    """Counts as more variance where the candidates are weighed, and does not widen the interval."""


@dataclass(frozen=True)
class Running:
    """The cell to forecast."""

    ages: Floats
    headroom: Floats
    group: int
    conditions: Floats
    """In units of their spread in the campaign."""

    @cached_property
    def curve(self) -> Curves:
        return Curves.of([(self.ages, self.headroom)])

    @cached_property
    def inputs(self) -> Floats:
        return self.curve.inputs(self.curve.spans)

    @property
    def age(self) -> float:
        return float(self.ages[-1])

    @property
    def left(self) -> float:
        return float(self.headroom[-1])

    @cached_property
    def lost(self) -> float:
        return max(float(self.curve.top[0]) - self.left, 1e-4)


@dataclass(frozen=True)
class Others:
    """The cells that it is forecast from. The life of one that still runs is itself a forecast."""

    points: list[tuple[Floats, Floats]]
    curves: Curves
    lives: Floats
    variances: Floats
    finished: NDArray[np.bool_]
    groups: NDArray[np.intp]
    conditions: Floats


def to_scale(life_over_age: Floats | float) -> Floats:
    return np.asarray(np.log(np.clip(life_over_age, 1, LONGEST_LIFE) - AGE_SHARE))


def from_scale(value: float) -> float:
    """Life over age."""
    return max(1.0, AGE_SHARE + math.exp(min(value, math.log(LONGEST_LIFE))))


def like_the_others(cell: Running, others: Others, usable: NDArray[np.bool_]) -> Candidate | None:
    """What was left to the other cells when they had this SoH, and when they had this age."""
    curves = others.curves
    ages_at_soh = curves.age_at(cell.left)
    at_soh = usable & (curves.latest <= cell.left) & (curves.top > cell.left) & (ages_at_soh > 0)
    at_age = usable & (others.lives > cell.age) & (curves.spans >= NEARLY_AS_OLD * cell.age)
    if cell.age > LATE_START * others.lives[usable & others.finished].max():
        at_age &= ~others.finished  # those that have finished since it had this age are the short-lived
    by_soh = at_soh.sum() >= FEWEST_AT_SAME_SOH and cell.lost >= LEAST_SHARE_LOST * (cell.lost + cell.left)
    by_age = at_age.sum() >= FEWEST_AT_SAME_AGE
    if not (by_soh or by_age):
        has_faded = cell.lost >= LEAST_SHARE_LOST * (cell.lost + cell.left)
        by_soh = at_soh.any() and (has_faded or not at_age.any())
        by_age = at_age.any() and not by_soh
    found, doubts = [], []
    if by_soh:
        found.append(_regressed(cell, others, at_soh, ages_at_soh, 0.0))
        doubts.append(SOH_DOUBT / cell.lost)
    if by_age:
        found.append(_regressed(cell, others, at_age, np.minimum(curves.spans, cell.age), LINE_SLOPE))
        losses = (curves.top - curves.at(np.full((len(usable), 1), cell.age))[:, 0])[at_age]
        doubts.append(float(np.abs(np.log(np.maximum(losses, 1e-4) / cell.lost)).min()))
    if not found:
        return None
    mean, variance, _ = pooled(found, 1 / (np.array([one.variance for one in found]) + np.square(doubts)))
    return Candidate(mean, variance + LEAST_SPREAD**2 + (0 if by_soh else NO_SAME_SOH_SPREAD**2))


def _regressed(cell: Running, others: Others, taken: NDArray[np.bool_], ages: Floats, slope: float) -> Candidate:
    rows = np.flatnonzero(taken)
    inputs = others.curves[rows].inputs(ages[rows])
    if len(rows) > MOST_REFERENCES:
        both, own = np.hstack((inputs, others.conditions[rows])), np.append(cell.inputs, cell.conditions)
        distances = (((both - own) / np.maximum(both.std(axis=0), 1e-9)) ** 2).mean(axis=1)
        distances *= np.where(others.finished[rows], FINISHED_NEARNESS, 1)
        distances *= np.where((others.groups[rows] == cell.group) & (cell.group >= 0), REPLICATE_NEARNESS, 1)
        nearest = np.argsort(distances, kind="stable")[:MOST_REFERENCES]
        rows, inputs = rows[nearest], inputs[nearest]
    lives, then = others.lives[rows], ages[rows]
    # A forecast's variance is of what its cell has left now, which is only a part of what it had left then.
    parts = np.maximum(lives - AGE_SHARE * others.curves.spans[rows], 0) / (np.maximum(lives, then) - AGE_SHARE * then)
    block = np.vstack((inputs, cell.inputs))
    mean, variance = regress(
        (
            block / np.maximum(block.std(axis=0), LEAST_INPUT_SPREADS),
            np.vstack((others.conditions[rows], cell.conditions)),
        ),
        np.append(others.groups[rows], cell.group),
        to_scale(lives / then) - slope * inputs[:, LINE_INPUT],
        others.variances[rows] * parts**2,
        others.finished[rows],
    )
    return Candidate(mean + slope * float(cell.inputs[0, LINE_INPUT]), variance)


def stretched(cell: Running, finished: Curves) -> Candidate | None:
    """A cell that took twice as long as the finished ones to lose what it has lost will live twice as long.

    It is trusted as far as the same rule held for the first half of that loss. It serves where conditions differ in
    steps, and only the harshest group has finished.
    """
    top = float(cell.curve.top[0])
    now, halfway, end = (finished.age_at(finished.top - loss) for loss in (cell.lost, cell.lost / 2, top))
    own_halfway = float(cell.curve.age_at(top - cell.lost / 2)[0])
    if cell.lost < LEAST_LOSS_TO_STRETCH or not len(now) or min(own_halfway, halfway.min()) <= 0:
        return None
    values = to_scale(end / now)
    missed = math.log(cell.age / own_halfway / float(np.median(now / halfway)))
    slowing = max(0.0, math.log(cell.age / own_halfway / 2))  # a fade that slows may yet meet a knee at any SoH
    ahead = STRETCH_SPREAD**2 * cell.left / top
    variance = float(values.var()) + missed**2 + slowing**2 + ahead
    return Candidate(float(np.median(values)), variance, STRETCH_SPREAD**2 - ahead)


def by_laws(cell: Running, others: Others, finished: NDArray[np.intp]) -> Iterator[Candidate]:
    """The cell's own fade as a power of its age, trusted as far as that would have foretold the finished cells'
    lives, and the cell's own present SoH."""
    rows = finished[:: 1 + len(finished) // MOST_HINDCASTS]
    curves = others.curves[rows]
    like_ages = curves.age_at(curves.top * (1 - HINDCAST_SHARE))
    pasts = []
    for row, age in zip(rows.tolist(), like_ages.tolist(), strict=True):
        ages, headroom = others.points[row]
        if (count := max(2, int(ages.searchsorted(age, "right")))) < len(ages):
            pasts.append((ages[:count], headroom[:count], others.lives[row]))
    if pasts and (count := int(cell.ages.searchsorted(cell.age / 2, "right"))) >= FEWEST_TO_HINDCAST:
        pasts.append((cell.ages[:count], cell.headroom[:count] - cell.left, cell.age))
    truths = to_scale(np.array([life / ages[-1] for ages, _, life in pasts]))
    for power in POWERS if pasts else ():
        if (own := end_by_law(cell.ages, cell.headroom, power)) is None:
            continue
        said = np.array([(end_by_law(ages, headroom, power) or math.nan) / ages[-1] for ages, headroom, _ in pasts])
        errors = np.nan_to_num(to_scale(said) - truths, nan=NO_FIT_ERROR)
        variance = float(errors @ errors + ONE_HINDCAST_VARIANCE) / len(errors) + LAW_SPREAD**2
        yield Candidate(float(to_scale(own / cell.age)), variance)


def end_by_law(ages: Floats, headroom: Floats, power: float) -> float | None:
    """Where the fade ends if it goes on as a power of age. None if it does not fall."""
    start = min(len(ages) - 2, int(ages.searchsorted(FITTED_FROM * ages[-1])))
    powers = ages[start:] ** power
    centred = powers - powers.sum() / len(powers)
    slope = -float(centred @ headroom[start:] / (centred @ centred))
    return float(powers[-1] + max(0.0, headroom[-1]) / slope) ** (1 / power) if slope > 1e-12 else None


def pooled(candidates: Sequence[Candidate], weights: Floats, independence: float = 0.0) -> Candidate:
    """Pooling narrows the variance only as far as the errors are independent. Their disagreement widens it."""
    (means, variances, _), shares = np.array(candidates).T, weights / weights.sum()
    mean = float(shares @ means)
    variance = float(shares @ variances) ** (1 - independence) * float((1 / variances).sum()) ** -independence
    return Candidate(mean, variance + float(shares @ (means - mean) ** 2))
