"""The error of a set of predictions, pooled over its rows."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from btpf.packing import Floats

CROSS_VALIDATED = "train, cross-validated"


@dataclass(frozen=True)
class Score:
    count: int
    mae: float
    mape: float
    """As a fraction."""
    rmse: float
    r2: float | None
    """None where the observed values are all the same."""

    @classmethod
    def of(cls, predicted: Floats, observed: Floats) -> Self:
        errors = predicted - observed
        squared, variance = float((errors**2).mean()), float(observed.var())
        return cls(
            count=len(errors),
            mae=float(np.abs(errors).mean()),
            mape=float(np.abs(errors / observed).mean()),
            rmse=squared**0.5,
            r2=1 - squared / variance if observed.max() > observed.min() else None,
        )
