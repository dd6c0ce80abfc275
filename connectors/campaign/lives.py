"""Whether a cell has finished, and how long it lived or is expected to. This is the one answer to that question."""

import math
import sqlite3
from typing import Final, Literal

import numpy as np
from msgspec import Struct

from btpf.groups import Life
from btpf.method.fade import SUDDEN_SHARE
from btpf.method.lives import last_well_above
from btpf.method.pace import RECENT_INTERVALS
from btpf.results import CellStatus, Prediction
from connectors.campaign.excerpt import deciding_cycles
from connectors.campaign.fades import TARGET_OF, LifeUnit, MeasuredFade, measured_fade
from connectors.campaign.limit import end_of_forecast, end_of_life_of
from connectors.store.queries.cells import statuses

__all__ = ["CellLife", "Span", "end_of_life_of", "life_from_fade", "life_of", "stored_lives"]

_FIRST_READ: Final = RECENT_INTERVALS + 1
_USUAL_UNITS: Final[tuple[LifeUnit, ...]] = ("cycles", "days")
_UNITS: Final[dict[str, tuple[LifeUnit, float]]] = {
    "life_cycles": ("cycles", 1),
    "life_rpts": ("RPTs", 1),
    "life_hours": ("days", 1 / 24),
    "life_days": ("days", 1),
    "life_weeks": ("days", 7),
}


class Span(Struct, frozen=True):
    """A life with its 90 % interval. All three are equal for one that was measured."""

    value: float
    lower: float
    upper: float


class CellLife(Struct, frozen=True, kw_only=True):
    cell_id: str
    end_of_life: float
    """The SoH at which this life ends, as a fraction."""
    finished: bool = False
    life_is: Literal["measured", "forecast", ""] = ""
    unit: LifeUnit = "cycles"
    """Cycles for a cell that counts them, or else days. Only data with neither has RPTs."""
    life: Span | None = None
    """In `unit`."""
    cycles: Span | None = None
    days: Span | None = None
    age: float | None = None
    """Of the latest measurement, in `unit`."""
    age_cycles: float | None = None
    age_days: float | None = None
    outlived: float | None = None
    """The latest age, in `unit`, at which the cell was measured above its limit."""
    note: str = ""
    """Why there is no life, or why this one needs care."""
    text: str = ""
    """The life with its unit and its limit, such as "812 cycles (700 to 950) to 80 %". Empty if there is none."""

    @property
    def known(self) -> Life | None:
        """What has been measured, for statistics: the life, or else the age that it will exceed."""
        if self.finished and self.life is not None:
            return Life(self.life.value, True)
        return None if self.outlived is None else Life(self.outlived, False)


def life_of(connection: sqlite3.Connection, status: CellStatus, end_of_life: float | None = None) -> CellLife:
    """The cell's life, to its own end of life unless another is asked for. A forecast counts only for its own limit."""
    limit = end_of_life or end_of_life_of(connection, status)
    return life_from_fade(connection, status, _deciding_fade(connection, status, limit), limit)


def stored_lives(connection: sqlite3.Connection) -> list[tuple[CellStatus, CellLife]]:
    """Each cell that the connection shows, with its life."""
    return [(status, life_of(connection, status)) for status in statuses(connection)]


def _deciding_fade(connection: sqlite3.Connection, status: CellStatus, limit: float) -> MeasuredFade:
    """As much of the fade as decides the life, so that a long test costs little more than a short one."""
    if status.life is not None and status.life.target != TARGET_OF["cycles"]:  # any age may have to be converted
        return measured_fade(connection, status)
    if (status.soh_measured or 0) > (1 + SUDDEN_SHARE) * limit:
        fade = measured_fade(connection, status, _FIRST_READ)
        if len(fade.soh) < _FIRST_READ or last_well_above(fade.soh, limit) == len(fade.soh) - 1:
            return fade
    return measured_fade(connection, status, only=deciding_cycles(connection, status, limit))


def life_from_fade(
    connection: sqlite3.Connection, status: CellStatus, fade: MeasuredFade, end_of_life: float | None = None
) -> CellLife:
    """The same, for a caller that has read the cell's fade already."""
    limit = end_of_life or end_of_life_of(connection, status)
    ended_at = fade.end(limit, status.activity == "ended")
    unit, bounds, note = fade.unit, None, ""
    if ended_at is not None:
        bounds = np.full(3, ended_at)
    elif len(fade.soh) and fade.soh.max() < limit:
        note = f"its first capacity is already under {_percent(limit)} (check its nominal capacity)"
    elif status.life is None:
        note = status.life_doubt or status.no_prediction or "it has no forecast yet"
    elif not (note := _why_not_shown(status.life, end_of_forecast(connection, status.life), limit)):
        unit, factor = _UNITS[status.life.target]
        bounds = factor * np.array([status.life.value, status.life.lower, status.life.upper])
        note = "" if status.life.in_range else "it fades unlike the cells that were learnt from, so trust this less"
        if fade.is_of_checkups and fade.cycles is not None and not status.life.of_checkups:
            note = "; ".join(filter(None, (note, "this forecast is of its ordinary cycles, and not of its check-ups")))

    spans = {
        wanted: Span(*found.tolist())
        for wanted in {unit, *_USUAL_UNITS}
        if bounds is not None and (found := fade.convert(bounds, unit, wanted)) is not None
    }
    shown = fade.unit if fade.unit in spans else unit
    life, ages = spans.get(shown), fade.ages_in(shown)
    above = np.flatnonzero(fade.soh >= limit)
    return CellLife(
        cell_id=status.cell_id,
        end_of_life=limit,
        finished=ended_at is not None,
        life_is="" if life is None else "forecast" if ended_at is None else "measured",
        unit=shown,
        life=life,
        cycles=spans.get("cycles"),
        days=spans.get("days"),
        age=float(ages[-1]) if ages is not None and len(ages) else None,
        age_cycles=float(fade.cycles[-1]) if fade.cycles is not None and len(fade.cycles) else None,
        age_days=None if fade.days is None else float(fade.days[-1]),
        outlived=float(ages[above[-1]]) if ages is not None and len(above) else None,
        note=note,
        text="" if life is None else _text(life, shown, limit),
    )


def _why_not_shown(life: Prediction, its_limit: float, limit: float) -> str:
    if life.doubt:
        return life.doubt
    if life.target not in _UNITS:
        return f"its forecast is in {life.target.removeprefix('life_').replace('_', ' ')}, not in cycles or days"
    if not math.isclose(its_limit, limit, abs_tol=1e-4):
        return f"its forecast is of the life to {_percent(its_limit)}, not to {_percent(limit)}"
    if life.lower == life.upper:
        return f"its measured SoH has not stayed under {_percent(limit)}"
    return ""


def _percent(share: float) -> str:
    return f"{100 * share:.4g} %"


def _text(life: Span, unit: LifeUnit, limit: float) -> str:
    value, lower, upper = (
        f"{one:,.0f}" if one >= 20 or unit == "cycles" else f"{one:.1f}" for one in (life.value, life.lower, life.upper)
    )
    return f"{value} {unit}{f' ({lower} to {upper})' if life.lower < life.upper else ''} to {_percent(limit)}"
