"""What to do with a campaign's tests: the chance of a target life, which can stop now, and when channels are free."""

import sqlite3
from collections import Counter
from collections.abc import Sequence
from datetime import UTC, datetime
from statistics import fmean
from typing import Final, Literal

from msgspec import Struct

from btpf.events import LAST_TIME_S
from btpf.labels import group_of
from btpf.method.campaign.ahead import chance_of_reaching
from btpf.method.fade import Forecast
from btpf.method.schedule import DAY_S
from btpf.results import CellStatus
from connectors.campaign.lives import CellLife, Span, stored_lives
from connectors.campaign.tables import rounded

SURE: Final = 0.95
"""A test can stop once its chance of the target is at least this, or at most one less this."""
SURE_IF_UNLIKE: Final = 0.995
"""The same for a cell that fades unlike those that were learnt from."""
SUREST: Final = 0.999
"""No forecast is taken to be surer than this."""

Verdict = Literal["reached", "missed", "will reach", "will miss", "open", ""]


class CellDecision(Struct, frozen=True, kw_only=True):
    cell_id: str
    group: str
    rig: str
    channel: str
    running: bool
    """Its test has not ended, so it holds a channel."""
    unit: str
    """Of the age, the lives and the target."""
    end_of_life: float
    age: float | None
    life: float | None
    life_lower: float | None
    life_upper: float | None
    target_life: float | None
    chance: float | None
    """Of living to the target."""
    verdict: str
    """One of `Verdict`. It is empty without a target."""
    can_stop: bool
    reason: str
    days_left: float | None
    """From its latest data to its expected end of life, at its present pace. Stopping it frees so many channel days."""
    days_left_lower: float | None
    days_left_upper: float | None
    free_on: str
    """The day, in UTC, on which its channel is expected to be free if it runs to its end. Empty with no clock."""
    life_note: str
    """Why it has no life, or why this one needs care."""


class GroupDecision(Struct, frozen=True, kw_only=True):
    group: str
    cells: int
    chance: float | None
    """That a cell of the group lives to its target: the mean over its cells, finished ones included."""
    reached: int
    missed: int
    will_reach: int
    will_miss: int
    open: int
    can_stop: int
    channel_days_freed: float


class Decisions(Struct, frozen=True, kw_only=True):
    cells: list[CellDecision]
    """Those that can stop come first, the greatest saving first. The rest follow as their channels come free."""
    groups: list[GroupDecision]
    running: int
    can_stop: int
    channel_days_freed: float
    channel_days_left: float
    """If every test that has a forecast in days runs to its end of life."""
    summary: str


def decide(cells: Sequence[tuple[CellStatus, CellLife]], target: float | None = None, unit: str = "") -> Decisions:
    """`target` takes the place of the cell list's `target_life`. It is in `unit`, or else in that of most cells."""
    units = Counter(life.unit for _, life in cells if life.age is not None)
    unit = unit or max(units, key=units.__getitem__, default="cycles")
    decided = [
        _decision(status, life, target or status.target_life, unit if target else life.unit) for status, life in cells
    ]
    decided.sort(key=_order)
    grouped: dict[str, list[CellDecision]] = {}
    for one in decided:
        grouped.setdefault(one.group, []).append(one)
    running, stops = sum(one.running for one in decided), [one for one in decided if one.can_stop]
    freed, left = (round(sum(one.days_left or 0.0 for one in among), 1) for among in (stops, decided))
    summary = f"{len(stops) or 'None'} of {running} running test{'s' * (running != 1)} can stop now"
    if freed:
        summary += f", which frees {freed:,.0f} of the {left:,.0f} channel days that are still to run"
    return Decisions(
        cells=decided,
        groups=[_group(name, grouped[name]) for name in sorted(grouped) if name],
        running=running,
        can_stop=len(stops),
        channel_days_freed=freed,
        channel_days_left=left,
        summary=summary if running else "No test is running",
    )


def decision_rows(connection: sqlite3.Connection) -> list[CellDecision]:
    """With the targets of the cell list."""
    return decide(stored_lives(connection)).cells


def _order(one: CellDecision) -> tuple[bool, bool, bool, float]:
    days = one.days_left or 0.0
    return not one.running, not one.can_stop, one.days_left is None, -days if one.can_stop else days


def _decision(status: CellStatus, life: CellLife, target: float | None, unit: str) -> CellDecision:
    other = {"cycles": (life.age_cycles, life.cycles), "days": (life.age_days, life.days)}
    age, span = (life.age, life.life) if unit == life.unit else other.get(unit, (None, None))
    verdict, chance, reason = _judged(status, life, target, age, span, unit)
    running, left = status.activity != "ended", None
    if running and life.days is not None and life.age_days is not None:
        today = max(life.age_days, status.day or 0.0)
        left = [round(max(0.0, days - today), 1) for days in (life.days.value, life.days.lower, life.days.upper)]
    free_s = status.time_s + DAY_S * left[0] if left and status.has_clock else None
    return CellDecision(
        cell_id=status.cell_id,
        group=group_of(status),
        rig=status.rig,
        channel=status.channel,
        running=running,
        unit=unit,
        end_of_life=life.end_of_life,
        age=rounded(age),
        life=rounded(span.value) if span else None,
        life_lower=rounded(span.lower) if span else None,
        life_upper=rounded(span.upper) if span else None,
        target_life=target,
        chance=chance,
        verdict=verdict,
        can_stop=running and (life.finished or verdict not in ("open", "")),
        reason=reason,
        days_left=left[0] if left else None,
        days_left_lower=left[1] if left else None,
        days_left_upper=left[2] if left else None,
        free_on=f"{datetime.fromtimestamp(free_s, UTC):%Y-%m-%d}" if free_s and 0 < free_s < LAST_TIME_S else "",
        life_note=life.note,
    )


def _judged(
    status: CellStatus, life: CellLife, target: float | None, age: float | None, span: Span | None, unit: str
) -> tuple[Verdict, float | None, str]:
    """The verdict, the chance and the reason."""
    if life.finished and (target is None or span is None):
        return "", None, "it has reached its end of life"
    if target is None:
        return "", None, life.note
    if age is None:
        return "", None, life.note if life.age is None else f"its age is not counted in {unit}"
    if life.finished and span is not None:
        has_reached = span.value >= target
        return "reached" if has_reached else "missed", float(has_reached), "it has reached its end of life"
    is_above_limit = life.outlived == life.age
    if age >= target and (is_above_limit or (span is not None and span.lower >= target)):
        return "reached", 1.0, "it has outlived the target"
    if span is None or age >= target:
        return "open", None, life.note or "its latest capacity is under the limit, which may be a passing dip"
    chance = chance_of_reaching(target, age, Forecast(span.value, span.lower, span.upper))
    chance = round(min(SUREST, max(1 - SUREST, chance)), 3)
    sure = SURE if status.life is None or status.life.in_range else SURE_IF_UNLIKE
    if chance >= sure:
        return "will reach", chance, "it is all but sure to reach the target"
    if chance <= round(1 - sure, 3):
        return "will miss", chance, "it is all but sure to miss the target"
    return "open", chance, life.note


def _group(name: str, cells: Sequence[CellDecision]) -> GroupDecision:
    verdicts, chances = Counter(one.verdict for one in cells), [one.chance for one in cells if one.chance is not None]
    stops = [one for one in cells if one.can_stop]
    # The cells that have no chance yet are the long-lived, so a mean without them would be too low.
    is_known = bool(chances) and not any(one.verdict == "open" and one.chance is None for one in cells)
    return GroupDecision(
        group=name,
        cells=len(cells),
        chance=round(fmean(chances), 3) if is_known else None,
        reached=verdicts["reached"],
        missed=verdicts["missed"],
        will_reach=verdicts["will reach"],
        will_miss=verdicts["will miss"],
        open=verdicts["open"],
        can_stop=len(stops),
        channel_days_freed=round(sum(one.days_left or 0.0 for one in stops), 1),
    )
