"""The ohmic and the polarisation resistance of an EIS sweep, read from its Nyquist plot with no circuit fitted."""

from typing import Final

import numpy as np
from msgspec import Struct

from btpf.cell import Curve
from btpf.segmentation.figures import tidy

_LEAST_POINTS: Final = 5
_LEAST_DIP: Final = 0.03  # of the arc's height: a shallower valley is noise


class SweepFigures(Struct, frozen=True):
    time_s: float
    rpt: int | None
    ohmic_ohm: float
    """The real part where the sweep turns from inductive to capacitive, or else at its highest frequency."""
    polarisation_ohm: float | None
    """From there to the last valley, where diffusion begins. None if the sweep closes no arc."""


def figures_of_sweep(sweep: Curve) -> SweepFigures | None:
    """None for a sweep with too few usable points."""
    assert sweep.y_imag is not None
    usable = np.isfinite(sweep.x + sweep.y + sweep.y_imag).nonzero()[0]
    falling = usable[np.argsort(-sweep.x[usable], kind="stable")]
    real, height = sweep.y[falling], -sweep.y_imag[falling]
    if len(real) < _LEAST_POINTS or not (height > 0).any():
        return None
    first = int((height > 0).argmax())
    ohmic_ohm = float(np.interp(0, height[first - 1 : first + 1], real[first - 1 : first + 1]) if first else real[0])
    real, height = real[first:], height[first:]
    peaks = np.maximum.accumulate(height)
    is_lowest_from_here = height <= np.minimum.accumulate(height[::-1])[::-1]
    valleys = (is_lowest_from_here & (peaks - height > _LEAST_DIP * peaks)).nonzero()[0]
    polarisation_ohm = None
    if len(valleys):
        # A valley's far side is also lower than the peak before it, so take the bottom of the last run.
        bottom = int(valleys[np.flatnonzero(np.diff(valleys, prepend=-2) > 1)[-1]])
        is_closed = bottom < len(height) - 1 or height[bottom] < peaks[bottom] / 4
        polarisation_ohm = tidy(float(real[bottom]) - ohmic_ohm) if is_closed else None
    return SweepFigures(sweep.moment.time_s, sweep.moment.rpt, tidy(ohmic_ohm), polarisation_ohm)
