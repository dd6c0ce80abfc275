"""A cell's measured SoH against its age, read from the store."""

import sqlite3
from dataclasses import dataclass
from typing import Final, Literal

import numpy as np
from numpy.typing import NDArray

from btpf.method.pace import RECENT_INTERVALS
from btpf.method.schedule import DAY_S
from btpf.packing import Floats
from btpf.results import CellStatus

LifeUnit = Literal["cycles", "days", "RPTs"]
TARGET_OF: Final[dict[LifeUnit, str]] = {"cycles": "life_cycles", "days": "life_days", "RPTs": "life_rpts"}


@dataclass(frozen=True)
class MeasuredFade:
    """The measurements that a cell's life rests on, in order. Formation and excluded cycles are left out."""

    soh: Floats
    numbers: Floats
    """The number of each one's cycle, or of its RPT in data that counts no cycles."""
    is_check: NDArray[np.bool_]
    """Whether each is of a check-up, and not one of many cycles in a row."""
    cycles: Floats | None
    """The age in ageing cycles. None for a shelf cell, and for data that counts no cycles."""
    days: Floats | None
    """None for data that tells no time."""

    @property
    def unit(self) -> LifeUnit:
        return "cycles" if self.cycles is not None else "days" if self.days is not None else "RPTs"

    @property
    def ages(self) -> Floats:
        """In `unit`."""
        return next(ages for ages in (self.cycles, self.days, self.numbers) if ages is not None)

    def ages_in(self, unit: LifeUnit) -> Floats | None:
        return {"cycles": self.cycles, "days": self.days, "RPTs": self.numbers if self.unit != "cycles" else None}[unit]

    def convert(self, ages: Floats, unit: LifeUnit, wanted: LifeUnit) -> Floats | None:
        """Ages in another unit: as they were for the past, and at the cell's present pace for the future.

        The pace is a median, so that a pause delays what follows by its own length and no more.
        """
        own, other = self.ages_in(unit), self.ages_in(wanted)
        if unit == wanted:
            return ages
        if own is None or other is None or not (moved := np.diff(own) > 0).any():
            return None
        paces = np.sort((np.diff(other)[moved] / np.diff(own)[moved])[-RECENT_INTERVALS:])
        converted: Floats = np.interp(ages, own, other) + paces[(len(paces) - 1) // 2] * np.maximum(ages - own[-1], 0)
        return converted


def measured_fade(connection: sqlite3.Connection, status: CellStatus) -> MeasuredFade:
    query = """
        SELECT cycle, soh, rpt, time_s, end_s FROM cycles
        WHERE cell_id = ? AND soh > 0 AND NOT formation ORDER BY cycle"""
    rows = np.array(connection.execute(query, (status.cell_id,)).fetchall(), dtype=np.float64).reshape(-1, 5)
    cycle, soh, rpt, time_s, end_s = rows.T
    counts_cycles = not len(cycle) or not np.array_equal(cycle, rpt)
    days = _days(cycle, time_s, end_s, status.has_clock)
    return MeasuredFade(soh, cycle, np.isfinite(rpt), cycle if counts_cycles else None, days)


def _days(cycle: Floats, time_s: Floats, end_s: Floats, has_clock: bool) -> Floats | None:
    if not len(cycle):
        return None
    if np.isfinite(end_s).all():
        return np.maximum.accumulate(end_s) / DAY_S
    return np.maximum.accumulate(time_s - time_s[0]) / DAY_S if has_clock else None
