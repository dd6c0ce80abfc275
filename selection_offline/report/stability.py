"""Whether other training cells would have led to another pair, and whether that would matter."""

from collections import Counter
from dataclasses import dataclass
from typing import Final

import numpy as np

from selection_offline.search.candidates import Pairing, best_pairs
from selection_offline.search.fitting import SEED

RESAMPLES: Final = 200
MOST_WORK: Final = 2e10  # pairs times rows times resamples; a larger search gets fewer resamples
NEAR_SHARE: Final = 0.1


@dataclass(frozen=True)
class Stability:
    resamples: int
    pairs: Counter[tuple[int, int]]
    same: float
    near: float
    """The share of resamples whose points both lie within a tenth of the grid of the chosen ones."""
    median_r: float
    """The median |r| that the resamples' pairs reach on all training cells."""


def stability_of(pairing: Pairing) -> Stability:
    """The pair search again, on the training cells drawn with replacement."""
    table, points = pairing.gridded.table, len(pairing.gridded.sampling.grid)
    resamples = int(np.clip(MOST_WORK / (len(pairing.r) * max(len(table), 1000)), 20, RESAMPLES))
    cells = table.cell_count
    draws = np.random.default_rng(SEED).multinomial(cells, np.full(cells, 1 / cells), size=resamples)
    r, pairs = best_pairs(pairing.gridded, pairing.form, pairing.scale, draws.T[table.cell].astype(float))
    distance = np.abs(np.array(pairs) - pairing.pair).max(axis=1)
    return Stability(
        resamples=resamples,
        pairs=Counter(pairs),
        same=float((distance == 0).mean()),
        near=float((distance <= max(1, NEAR_SHARE * points)).mean()),
        median_r=float(np.median(np.abs(pairing.r[np.abs(r).argmax(axis=0)]))),
    )
