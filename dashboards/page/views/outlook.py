"""The outlook view: which tests can stop, when channels are free, and which condition matters.

It also has the part of the cell view that looks ahead.
"""

from typing import Final

from msgspec import Struct
from msgspec.structs import replace

from connectors.campaign.ahead import Ahead, fade_ahead_of
from connectors.campaign.conditions import LifeByConditions, TwoFactors, life_by_conditions, two_factors
from connectors.campaign.decisions import SURE, CellDecision, Decisions, decide
from dashboards.page.snapshot import Snapshot

PAGE_SIZE: Final = 20


class OutlookView(Struct, frozen=True, kw_only=True):
    decisions: Decisions
    """With one page of the running cells."""
    page_size: int = PAGE_SIZE
    sure: float = SURE
    has_targets: bool
    target_units: list[str]
    target_unit: str
    days_left: list[tuple[float, float, float, bool]]
    """For each running cell with a forecast in days: those with their interval, and whether it can stop."""
    conditions: LifeByConditions
    factor: str
    table: TwoFactors | None


class AheadView(Struct, frozen=True):
    ahead: Ahead
    decision: CellDecision


def outlook_view(
    snapshot: Snapshot, target: float | None, unit: str, factor: str, across: str, page: int
) -> OutlookView:
    """A unit or a condition that the cells lack gives way to the usual one, so that a link holds for any selection."""
    cells = [(status, snapshot.life(status)) for status in snapshot.cells]
    has_ages = {"cycles": any(life.age_cycles for _, life in cells), "days": any(life.age_days for _, life in cells)}
    units = [name for name, has in has_ages.items() if has]
    unit = unit if unit in units else ""
    decisions = decide(cells, target, unit)
    version = [(life, status.covariates, status.chemistry) for status, life in cells]
    conditions = snapshot.caches.answers.get(("conditions", unit), version, lambda: life_by_conditions(cells, unit))
    names = [one.name for one in conditions.factors]
    factor = factor if factor in names else next(iter(names), "")
    others = [name for name in names if name != factor]
    running = [one for one in decisions.cells if one.running]
    return OutlookView(
        decisions=replace(decisions, cells=running[page * PAGE_SIZE : (page + 1) * PAGE_SIZE]),
        has_targets=any(one.target_life for one in decisions.cells),
        target_units=units,
        target_unit=unit or (decisions.cells[0].unit if target and decisions.cells else conditions.unit),
        days_left=[
            (one.days_left, one.days_left_lower or 0.0, one.days_left_upper or 0.0, one.can_stop)
            for one in running
            if one.days_left is not None
        ],
        conditions=conditions,
        factor=factor,
        table=two_factors(conditions, factor, across if across in others else next(iter(others), ""))
        if factor
        else None,
    )


def ahead_view(snapshot: Snapshot, cell_id: str) -> AheadView | None:
    if (status := snapshot.status(cell_id)) is None:
        return None
    life = snapshot.life(status)
    version = snapshot.version(cell_id), life
    ahead = snapshot.caches.answers.get(("ahead", cell_id), version, lambda: fade_ahead_of(snapshot.connection, status))
    return AheadView(ahead, decide([(status, life)]).cells[0]) if ahead else None
