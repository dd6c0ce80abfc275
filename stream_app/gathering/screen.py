"""Checking a whole frame at once for what must not wait: a step that has ended, or a sample beyond a limit."""

from typing import Any, Final, TypeAlias

import numpy as np

from btpf.frames import Frame, Integers
from btpf.packing import Floats
from btpf.segmentation.rest_level import rest_level_a
from btpf.segmentation.thresholds import FADING_SHARE, HOTTEST_C, LARGEST_READING
from stream_app.alerts.rule import SampleLimits
from stream_app.state import CellState

Flags: TypeAlias = np.ndarray[Any, np.dtype[np.bool_]]

MOST_ROWS: Final = 1000
"""A cell is due once it has gathered this many rows."""

_LOOK_AHEAD_ROWS: Final = 1  # the segmenter takes a row in only when this many have followed it
_COLDEST_C: Final = -100.0
_CLOCKS_AGREE_S: Final = 60.0
_JUST_BEFORE_S: Final = 0.001

# What is kept of each cell. First its newest row, then where it stands, then what the processor last said of it.
_TIME, _VOLTAGE, _CURRENT, _UNIX, _CYCLE, _STEP, _TEMPERATURE, _DIRECTION, _USABLE = range(9)
_NEXT_INDEX, _HELD_ROWS, _COOLEST_C, _FIRST_DUE, _LAST_DUE, _HEARD_S, _SHOWN_S, _UNSHOWN = range(9, 17)
_LOWEST_V, _HIGHEST_V, _HIGHEST_C, _RISE_C, _EXPECTS_C, _PRESSING, _REST_A, _GAP_S, _LOADED, _CLOCK_S = range(17, 27)
_FIELDS: Final = _CLOCK_S + 1
_ROW_COLUMNS: Final = ("test_time_s", "voltage_v", "current_a", "unix_time_s", "cycle", "step_id", "temperature_c")


class Screen:
    """Has a slot for each cell that gathers. A false alarm here costs a call, and a missed one only delays a result."""

    def __init__(self) -> None:
        self._table = np.zeros((0, _FIELDS))
        self._free: list[int] = []

    def open(self, state: CellState, next_index: int, limits: SampleLimits, time_s: float, now_s: float) -> int:
        """A slot for a cell whose latest sample has the result time `time_s`."""
        if not self._free:
            known = len(self._table)
            self._table = np.vstack((self._table, np.zeros((max(16, known // 4), _FIELDS))))
            self._free = list(range(len(self._table) - 1, known - 1, -1))
        line = self._table[slot := self._free.pop()]
        line[:_DIRECTION] = np.nan
        line[_DIRECTION:_HELD_ROWS] = state.observer.segmenter.meter.direction, 1, next_index
        line[_FIRST_DUE : _SHOWN_S + 1] = np.inf, 0, now_s, now_s
        self.reset(slot, state, limits, time_s)
        return slot

    def close(self, slot: int) -> None:
        self._table[slot, _UNSHOWN] = 0
        self._free.append(slot)

    def reset(self, slot: int, state: CellState, limits: SampleLimits, time_s: float) -> None:
        """The processor has had all of the cell's rows."""
        line, meter, test_time_s = self._table[slot], state.observer.segmenter.meter, state.ordering.last_test_time_s
        line[_HELD_ROWS], line[_COOLEST_C], line[_SHOWN_S], line[_UNSHOWN] = 0, np.inf, line[_HEARD_S], 0
        rest_a = rest_level_a(meter.peak_a, state.cell.nominal_capacity_ah or meter.span.capacity_ah)
        line[_LOWEST_V:] = (
            limits.lowest_v,
            limits.highest_v,
            limits.highest_c,
            limits.rise_c,
            limits.expects_temperature,
            limits.pressing,
            rest_a if limits.rest_current_a is None else limits.rest_current_a,
            limits.max_gap_s,
            meter.direction != 0,
            np.nan if test_time_s is None else time_s - test_time_s,
        )

    def next_index(self, slots: Integers) -> Floats:
        found: Floats = self._table[slots, _NEXT_INDEX]
        return found

    def heard_s(self, slot: int) -> float:
        return float(self._table[slot, _HEARD_S])

    def take(self, frame: Frame, slots: Integers, now_s: float) -> tuple[Flags, Flags, Flags]:
        """Rows that are in their turn.

        Gives for each cell whether these are the first that it holds, whether it is due, and whether it may alarm.
        """
        cells = self._table[slots].T.copy()
        one_each = frame.size == len(frame)
        own = cells if one_each else np.repeat(cells, frame.counts, axis=1)
        rows = _rows_of(frame, own[_REST_A])
        before = own[: len(rows)]
        if not one_each:
            before = np.roll(rows, 1, axis=1)
            before[:, frame.starts] = cells[: len(rows)]

        def each_cell(combine: np.ufunc, values: Any) -> Any:
            return values if one_each else combine.reduceat(values, frame.starts)

        urgent = each_cell(np.logical_or, _is_beyond_limits(rows, before, own)) | (cells[_PRESSING] > 0)
        cells[_COOLEST_C] = np.fmin(cells[_COOLEST_C], each_cell(np.fmin, rows[_TEMPERATURE]))
        urgent |= each_cell(np.fmax, rows[_TEMPERATURE]) >= cells[_COOLEST_C] + cells[_RISE_C]

        if (begins := _begins_step(rows, before, own)).any():
            seen_at = np.repeat(frame.index - frame.starts, frame.counts) + np.arange(frame.size) + 1 + _LOOK_AHEAD_ROWS
            first_due = each_cell(np.minimum, np.where(begins, seen_at, np.inf))
            cells[_FIRST_DUE] = np.minimum(cells[_FIRST_DUE], first_due)
            cells[_LAST_DUE] = np.maximum(cells[_LAST_DUE], each_cell(np.maximum, begins * seen_at))
        cells[_NEXT_INDEX] += frame.counts
        if (ended := cells[_FIRST_DUE] <= cells[_NEXT_INDEX]).any():
            following = np.where(cells[_LAST_DUE] > cells[_NEXT_INDEX], cells[_LAST_DUE], np.inf)
            cells[_FIRST_DUE, ended] = following[ended]

        first = cells[_HELD_ROWS] == 0
        cells[_HELD_ROWS] += frame.counts
        cells[: len(rows)] = rows if one_each else rows[:, frame.starts + frame.counts - 1]
        cells[_HEARD_S], cells[_UNSHOWN] = now_s, 1
        self._table[slots] = cells.T
        return first, urgent | ended | (cells[_HELD_ROWS] >= MOST_ROWS), urgent

    def newest_rows(self, most: int | None, before_s: float) -> list[tuple[int, float, float, float, float]]:
        """The slot, result time, voltage, current and temperature of cells with a new row, the stalest first."""
        table = self._table
        slots = ((table[:, _UNSHOWN] > 0) & (table[:, _SHOWN_S] <= before_s)).nonzero()[0]
        if most is not None and len(slots) > most:
            slots = slots[np.argpartition(table[slots, _SHOWN_S], most)[:most]]
        table[slots, _UNSHOWN], table[slots, _SHOWN_S] = 0, table[slots, _HEARD_S]
        cells = table[slots].T
        # Rounding must not put it after the status that the processor gives for the same row.
        counted_s = cells[_TIME] + cells[_CLOCK_S] - _JUST_BEFORE_S
        time_s = np.where(np.isnan(cells[_UNIX]), counted_s, cells[_UNIX])
        # A row that is in any way odd is for the processor to judge.
        plain = (cells[_USABLE] > 0) & (cells[_FIRST_DUE] == np.inf) & (np.abs(time_s - counted_s) < _CLOCKS_AGREE_S)
        columns = (slots, time_s, cells[_VOLTAGE], cells[_CURRENT], cells[_TEMPERATURE])
        return list(zip(*(column[plain].tolist() for column in columns), strict=True))


def _rows_of(frame: Frame, rest_a: Floats) -> Floats:
    rows = np.empty((_USABLE + 1, frame.size))
    for line, name in enumerate(_ROW_COLUMNS):
        rows[line] = frame.column(name)
    rows[np.isinf(rows)] = np.nan
    rows[_TEMPERATURE, (rows[_TEMPERATURE] < _COLDEST_C) | (rows[_TEMPERATURE] > HOTTEST_C)] = np.nan
    size_a = np.abs(rows[_CURRENT])
    rows[_DIRECTION] = np.where(size_a > rest_a, np.sign(rows[_CURRENT]), 0)
    rows[_USABLE] = (np.maximum(np.abs(rows[_VOLTAGE]), size_a) < LARGEST_READING) & ~np.isnan(rows[_TIME])
    return rows


def _is_beyond_limits(rows: Floats, before: Floats, own: Floats) -> Flags:
    voltage_v, temperature_c, usable = rows[_VOLTAGE], rows[_TEMPERATURE], rows[_USABLE]
    beyond: Flags = ((voltage_v < own[_LOWEST_V]) | (voltage_v > own[_HIGHEST_V])) & (abs(voltage_v) < LARGEST_READING)
    beyond |= (temperature_c > own[_HIGHEST_C]) | (np.isnan(temperature_c) & (own[_EXPECTS_C] > 0))
    beyond |= usable != before[_USABLE]
    return beyond


def _begins_step(rows: Floats, before: Floats, own: Floats) -> Flags:
    waited_s = rows[_TIME] - before[_TIME]
    begins: Flags = (rows[_DIRECTION] != before[_DIRECTION]) | (waited_s < 0) | (waited_s > own[_GAP_S])
    begins |= (np.abs(rows[_CYCLE : _STEP + 1] - before[_CYCLE : _STEP + 1]) > 0).any(axis=0)
    # The tail of a constant-voltage step fades under the threshold of a rest, and ends where it drops.
    drops = np.abs(rows[_CURRENT]) < FADING_SHARE * np.abs(before[_CURRENT])
    begins |= drops & (own[_LOADED] > 0) & (rows[_DIRECTION] == 0)
    return begins
