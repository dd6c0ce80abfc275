"""Check-ups with no samples: a source sends a capacity, curves and a sweep under an RPT's number."""

import math

import numpy as np
from msgspec.structs import replace

from btpf.cell import Capacity, Curve, Moment
from btpf.checkups.capacity import Conditions
from btpf.checkups.history import Findings
from btpf.checkups.loads import MOST_ROWS
from btpf.checkups.measuring import BY_RULE
from btpf.results import Checkup, SlowCurve
from btpf.segmentation.table import DISCHARGE


def declared(earlier: Findings | None, item: Capacity | Curve, cell_id: str, first_time_s: float) -> Findings:
    """The findings of an RPT, with one more thing that belongs to it."""
    found = earlier or _begun(item.moment, cell_id, first_time_s)
    checkup = replace(found.checkup, end_time_s=max(found.checkup.time_s, item.moment.time_s))
    if isinstance(item, Capacity):
        checkup = replace(checkup, capacity_ah=item.capacity_ah)
        return replace(found, checkup=checkup, capacities=((Conditions(DISCHARGE), item.capacity_ah),))
    usable = np.isfinite(item.x + item.y).nonzero()[0]
    if item.kind not in ("charge", "discharge") or len(usable) < 2:
        return replace(found, checkup=checkup)
    usable = usable[np.argsort(np.abs(item.y[usable]), kind="stable")]
    usable = usable[::-1][:: math.ceil(len(usable) / MOST_ROWS)][::-1]
    curve = SlowCurve(
        cell_id=cell_id,
        time_s=checkup.time_s,
        checkup=0,
        direction="charge" if item.kind == "charge" else "discharge",
        cycle=item.moment.cycle,
        current_a=abs(item.covariates.get("mean_current_a", 0.0)),
        capacity_ah=np.abs(item.y[usable]).astype(np.float64).round(9),
        voltage_v=item.x[usable].astype(np.float64).round(6),
    )
    curves = (*(one for one in found.curves if one.direction != curve.direction), curve)
    return replace(found, checkup=checkup, curves=curves)


def _begun(moment: Moment, cell_id: str, first_time_s: float) -> Findings:
    age_s = moment.time_s - first_time_s if moment.test_time_s is None and moment.has_clock else moment.test_time_s
    checkup = Checkup(
        cell_id=cell_id,
        time_s=moment.time_s,
        checkup=0,
        start_s=moment.test_time_s,
        end_s=moment.test_time_s,
        day=None if age_s is None else round(age_s / 86400, 4),
        cycles_before=None if moment.cycle == moment.rpt else moment.cycle,
        first_cycle=moment.cycle,
        last_cycle=moment.cycle,
        found_by=BY_RULE,
    )
    return Findings(checkup, is_sure=True, rpt=moment.rpt)
