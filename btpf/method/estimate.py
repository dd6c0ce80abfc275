"""One definition applied to one curve."""

from collections.abc import Mapping, Sequence

import numpy as np
from msgspec import Struct

from btpf.cell import Cell, Curve
from btpf.curves.screening import UnusableCurveError
from btpf.definition import Definition
from btpf.method.fade import Forecast
from btpf.method.features import model_inputs, watched_values
from btpf.method.model import Stage, from_scale
from btpf.packing import Floats


class Estimate(Struct, frozen=True):
    cycle: int
    rpt: int | None
    forecast: Forecast
    feature: float


def covariate_values(
    names: Sequence[str], changes: Sequence[str], cell: Cell, curve: Curve, at_reference: Mapping[str, float]
) -> list[float]:
    """The curve's own value of each covariate, or else the cell's. Raises UnusableCurveError."""
    now = {**cell.covariates, **curve.covariates}
    try:
        return [now[name] for name in names] + [now[name] - at_reference[name] for name in changes]
    except KeyError as error:
        raise UnusableCurveError(f"the covariate {error.args[0]!r} is not given") from None


def estimate(
    definition: Definition,
    stage: Stage,
    cell: Cell,
    curve: Curve,
    values: Floats,
    reference: Floats,
    reference_covariates: Mapping[str, float],
) -> Estimate:
    """From the values of a curve and of its reference at the two points. Raises UnusableCurveError."""
    if np.isnan(values).any():
        raise UnusableCurveError(f"it does not cover the two points ({definition.points_text})")
    covariates = covariate_values(
        definition.covariates, definition.covariate_changes, cell, curve, reference_covariates
    )
    change = (values - reference)[None]
    inputs = model_inputs(definition.form, change, reference[None], np.array([covariates]))
    excess = stage.excess(watched_values(change, inputs)[0].tolist())
    centre = stage.model.predict(inputs)[0]
    # Training says nothing of errors outside its range, except that they are no smaller.
    half_width = stage.half_width * (1 + excess)
    bounds = np.array((centre, centre - half_width, centre + half_width))
    value, lower, upper = from_scale(definition.scale, bounds, cell.first_capacity_ah or 0.0).tolist()
    return Estimate(
        curve.moment.cycle,
        curve.moment.rpt,
        Forecast(value, max(0.0, lower), upper, in_range=excess == 0),
        feature=abs(float(change[0, 0] - change[0, 1])),
    )
