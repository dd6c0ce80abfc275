"""A cell's measured SoH against its age, read from the store."""

import sqlite3
from dataclasses import dataclass
from itertools import chain
from typing import Final, Literal

import numpy as np
from numpy.typing import NDArray

from btpf.method.fade import SPARSE_CYCLES
from btpf.method.lives import end_of_fade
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
    """The number of each one's cycle, or of its RPT in data that counts no cycles. A check-up has its first."""
    is_check: NDArray[np.bool_]
    """Whether each is of a check-up, and not one of many cycles in a row."""
    cycles: Floats | None
    """The age in ageing cycles. None for a shelf cell, and for data that counts no cycles."""
    days: Floats | None
    """None for data that tells no time."""
    times_s: Floats
    """Unix time, if the cell has a clock."""
    is_of_checkups: bool = False

    @property
    def unit(self) -> LifeUnit:
        return "cycles" if self.cycles is not None else "days" if self.days is not None else "RPTs"

    @property
    def ages(self) -> Floats:
        """In `unit`."""
        return next(ages for ages in (self.cycles, self.days, self.numbers) if ages is not None)

    def ages_in(self, unit: LifeUnit) -> Floats | None:
        return {"cycles": self.cycles, "days": self.days, "RPTs": self.numbers if self.unit != "cycles" else None}[unit]

    def end(self, end_of_life: float, test_is_over: bool) -> float | None:
        """The age, in `unit`, at which the SoH went under the limit to stay. None if it has not."""
        return end_of_fade(
            self.ages, self.numbers, self.soh, self.is_check, end_of_life, test_is_over, self.is_of_checkups
        )

    @property
    def is_sparse(self) -> bool:
        """Whether the latest measurement is a check, and not one of many cycles in a row."""
        return bool(self.is_check[-1:].any() or np.diff(self.numbers[-2:]).sum() >= SPARSE_CYCLES)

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


def measured_fade(
    connection: sqlite3.Connection, status: CellStatus, latest: int | None = None, only: list[int] | None = None
) -> MeasuredFade:
    """Of the cell's check-ups if its SoH rests on them, and else of its cycles: all, the `latest` or `only` some."""
    if status.soh_checkup is not None:
        return _of_checkups(connection, status.cell_id)
    chosen = "" if only is None else "AND cycle IN (SELECT value FROM json_each(:only))"
    counted = f"FROM cycles WHERE cell_id = :cell AND soh > 0 AND NOT formation {chosen} ORDER BY cycle"
    values = {"cell": status.cell_id, "only": str(only), "latest": latest or -1}
    query = f"SELECT cycle, soh, rpt, time_s, end_s {counted} DESC LIMIT :latest"
    cycle, soh, rpt, time_s, end_s = _columns(connection.execute(query, values), 5)[:, ::-1]
    days = None
    if len(cycle) and np.isfinite(end_s).all():
        days = np.maximum.accumulate(end_s) / DAY_S
    elif len(cycle) and status.has_clock:
        (first_s,) = connection.execute(f"SELECT time_s {counted} LIMIT 1", values).fetchone()
        days = np.maximum.accumulate(time_s - first_s) / DAY_S
    counts_cycles = not len(cycle) or not np.array_equal(cycle, rpt)
    return MeasuredFade(soh, cycle, np.isfinite(rpt), cycle if counts_cycles else None, days, time_s)


def _of_checkups(connection: sqlite3.Connection, cell_id: str) -> MeasuredFade:
    query = """
        SELECT coalesce(first_cycle, 0), soh, cycles_before, day, time_s FROM checkups
        WHERE cell_id = ? AND soh > 0 ORDER BY checkup"""
    cycle, soh, cycles, days, time_s = _columns(connection.execute(query, (cell_id,)), 5)
    is_cycled = bool(np.isfinite(cycles).all() and cycles.any())
    known_days = days if len(days) and np.isfinite(days).all() else None
    return MeasuredFade(soh, cycle, soh > 0, cycles if is_cycled else None, known_days, time_s, is_of_checkups=True)


def _columns(rows: sqlite3.Cursor, count: int) -> Floats:
    """With NaN for a blank."""
    return np.array(list(chain.from_iterable(rows)), dtype=np.float64).reshape(-1, count).T
