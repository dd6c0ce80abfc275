"""From samples as sent to rows that can be trusted: complete, in order, without glitches, and on one clock.

Each row is judged between its two neighbours, so the newest sample waits for the next. Running sums are strictly
sequential, which makes every value the same to the last bit however the samples were batched.
"""

import math
from typing import Final, NamedTuple

import numpy as np
from msgspec import Struct, field

from btpf.events import LAST_TIME_S, SAMPLE_COLUMNS, Samples
from btpf.packing import Floats
from btpf.segmentation import thresholds as limit
from btpf.segmentation.evidence import MENDED, Mark
from btpf.segmentation.glitches import find_repairs
from btpf.segmentation.reordering import Reordering
from btpf.segmentation.responses import Responses
from btpf.segmentation.table import (
    CHARGED,
    CURRENT,
    CYCLE,
    DISCHARGED,
    LINES,
    MISSING,
    TEMPERATURE,
    TIME,
    UNIX,
    VOLTAGE,
    Bounds,
    Flags,
)

__all__ = ["TIME", "CleanRows", "Cleaner"]

_LIMITS: Final = np.full((LINES, 1), limit.LARGEST_READING)
_LIMITS[[TIME, UNIX, CYCLE, CHARGED, DISCHARGED]] = LAST_TIME_S
_LIMITS[TEMPERATURE] = limit.HOTTEST_C
_LIMITS[MISSING] = np.inf
_LIMIT_LIST: Final[list[float]] = _LIMITS[:, 0].tolist()


class CleanRows(NamedTuple):
    """Cleaned samples. Column 0 of `table` is the row before these, or a copy of the first if there is none."""

    table: Floats
    test_time_s: Floats
    """The cell's own test time, which runs on where a file's starts again. One value for each column."""
    moves: Floats
    """Each column of the table less the one before it."""
    values: Bounds
    changes: Bounds
    """No value of `table` lies outside `values`, and none of `moves` outside `changes`."""
    ahead: Floats
    """For each column, the time, voltage and current of the next sample as it was sent. NaN if there is none."""
    marks: list[Mark]
    begins_test: bool


class Cleaner(Struct):
    raw_tail: Floats | None = None
    """The last sample that was cleaned and the one that waits, as sent."""
    last_row: Floats | None = None
    clock_offset_s: float = 0.0
    missing: float = 0.0
    order: Reordering = field(default_factory=Reordering)
    rows_without_voltage: int = 0
    waiting_marks: tuple[tuple[str, float], ...] = ()
    last_row_is_raw: bool = False
    responses: Responses = field(default_factory=Responses)

    @property
    def newest(self) -> Floats | None:
        """The latest sample with a usable time, voltage and current, as sent."""
        if self.order.newest is not None:
            return self.order.newest
        return None if self.raw_tail is None else self.raw_tail.reshape(LINES, -1)[:, -1]

    @property
    def waiting(self) -> Floats:
        """The rows that have been taken in and are not yet cleaned, as a table."""
        tail = np.empty((LINES, 0)) if self.raw_tail is None else self.raw_tail.reshape(LINES, -1)[:, 1:]
        held = self.order.held
        return tail if held is None else np.concatenate((tail, held.reshape(-1, LINES).T), axis=1)

    def feed(self, samples: Samples, missing: int, row_numbers: Floats | None = None) -> CleanRows | None:
        """`missing` samples of the source were lost just before these.

        `row_numbers` take the place of the temperature, for a caller that must find each row again.
        """
        self.missing += missing
        known = 1 if self.raw_tail is None else len(self.raw_tail) // LINES
        table = np.empty((LINES, known + samples.size))
        new = table[:, known:]
        for line, name in enumerate(SAMPLE_COLUMNS):
            new[line] = np.nan if (column := getattr(samples, name)) is None else column
        new[MISSING] = 0.0
        table[:, :known] = 0.0 if self.raw_tail is None else self.raw_tail.reshape(LINES, -1)
        values = Bounds.of(table)
        if spoilt := _is_beyond_limits(values):
            new[np.abs(new) > _LIMITS] = np.nan
        if values.low[VOLTAGE] <= 0 <= values.high[VOLTAGE] and (lost := self._lost_leads(new[VOLTAGE])).any():
            new[VOLTAGE, lost], spoilt = np.nan, True
        if row_numbers is not None:
            new[TEMPERATURE] = row_numbers
        if spoilt := spoilt or self.rows_without_voltage > 0 or math.isnan(new[: CURRENT + 1].sum()):
            table = np.concatenate((table[:, :known], self._complete_rows(new)), axis=1)
            if table.shape[1] == known:
                return None
        if spoilt := spoilt or self.missing > 0 or self.raw_tail is None:
            table[MISSING, known], self.missing = self.missing or table[MISSING, known], 0.0
            if self.raw_tail is None:
                table[:, 0] = table[:, 1]
        return self._in_order(table, known, Bounds.of(table) if spoilt else values, samples.source)

    def finish(self) -> list[CleanRows]:
        """Release the samples that wait. The last of them is not judged."""
        if self.raw_tail is None:
            return []
        found = []
        if self.order.held is not None:
            tail = self.raw_tail.reshape(LINES, -1)
            if rows := self._clean_sorted(tail, *self.order.release(tail)):
                found.append(rows)
        if len(self.raw_tail) > LINES:
            table = self.raw_tail.reshape(LINES, -1).copy()
            self.raw_tail = table[:, 1].copy()
            marks, self.waiting_marks = [Mark(1, *mark) for mark in self.waiting_marks], ()
            ahead = np.full((CURRENT + 1, 2), np.nan)
            found.append(self._onto_clock(table, None, ahead, marks))
            self.last_row_is_raw = True
        return found

    def _lost_leads(self, voltage_v: Floats) -> Flags:
        """Rows that read exactly 0 V, where the last other reading was far from it."""
        read_v = np.concatenate(([0.0 if (newest := self.newest) is None else newest[VOLTAGE]], voltage_v))
        latest = np.maximum.accumulate(np.where(np.abs(read_v) > 0, np.arange(len(read_v)), 0))
        lost: Flags = (voltage_v == 0) & (np.abs(read_v[latest[1:]]) > limit.LEAST_FALL_TO_ZERO_V)
        return lost

    def _complete_rows(self, rows: Floats) -> Floats:
        """The rows that have a time, a voltage and a current. Each tells of a lost voltage lead just before it."""
        timed_current = ~np.isnan(rows[TIME] + rows[CURRENT])
        complete = timed_current & ~np.isnan(rows[VOLTAGE])
        lost = np.cumsum(timed_current & ~complete) + self.rows_without_voltage
        kept, lost_before = rows[:, complete], np.diff(lost[complete], prepend=0)
        kept[MISSING] = np.where(lost_before >= limit.LOST_LEAD_ROWS, -lost_before, 0.0)
        self.rows_without_voltage = int(lost[-1] - lost_before.sum())
        return kept

    def _in_order(self, table: Floats, known: int, values: Bounds, source: str) -> CleanRows | None:
        moves = table[:, 1:] - table[:, :-1]
        changes, order = values.of_moves(moves), self.order
        shortest_s, longest_s = changes.low[TIME], changes.high[TIME]
        if known < 2 or not order.passes_unchanged(source, shortest_s, longest_s):
            tail = table[:, :known]
            return self._clean_sorted(tail, *order.feed(table[:, known:], tail, source))
        if longest_s > min(order.longest_s, limit.SAME_PACE_RATIO * shortest_s):
            order.learn(table[TIME])
        return self._clean(table, moves, values, changes, [])

    def _clean_sorted(self, tail: Floats, rows: Floats, marks: list[Mark]) -> CleanRows | None:
        if not rows.shape[1]:
            return None
        table = np.concatenate((tail, rows), axis=1)
        moves = table[:, 1:] - table[:, :-1]
        marks = [mark._replace(column=mark.column + tail.shape[1]) for mark in marks]
        values = Bounds.of(table)
        return self._clean(table, moves, values, values.of_moves(moves), marks)

    def _clean(
        self, table: Floats, moves: Floats, values: Bounds, changes: Bounds, marks: list[Mark]
    ) -> CleanRows | None:
        """The table's first column was cleaned before, and its last must wait."""
        self.raw_tail, waiting = table[:, -2:].flatten(), table.shape[1] - 1
        if marks or self.waiting_marks:
            marks = [*(Mark(1, *mark) for mark in self.waiting_marks), *marks]
            self.waiting_marks = tuple((kind, amount) for column, kind, amount in marks if column == waiting)
            marks = [mark for mark in marks if mark.column < waiting]
        if waiting == 1:
            return None
        repairs, repair_marks = find_repairs(table, moves, values, changes)
        early = self.responses.early_voltages(table, moves, values)
        repairs += [(VOLTAGE, column, table.item(VOLTAGE, column - 1)) for column in early]
        ahead = table[: CURRENT + 1, 1:].copy() if repairs else table[: CURRENT + 1, 1:]
        for line, column, value in repairs:
            table[line, column] = value
        if bursts := self.responses.bursts(table, moves, values):
            ahead = ahead.copy()
            for column, current_a in bursts:
                table[CURRENT, column] = current_a
                repairs.append((CURRENT, column, current_a))
        self.responses.move_on(moves)
        repair_marks += [Mark(column, MENDED, math.inf) for column in (*early, *dict(bursts))]
        for line in {line for line, _, _ in repairs}:
            np.subtract(table[line, 1:], table[line, :-1], out=moves[line])
            changes.low[line], changes.high[line] = np.fmin.reduce(moves[line]), np.fmax.reduce(moves[line])
        known = (moves[:, :-1], values, changes) if self.last_row_is_raw else None
        self.last_row_is_raw = all(column != waiting - 1 for _, column, _ in repairs)
        return self._onto_clock(table[:, :-1], known, ahead, marks + repair_marks)

    def _onto_clock(
        self, table: Floats, known: tuple[Floats, Bounds, Bounds] | None, ahead: Floats, marks: list[Mark]
    ) -> CleanRows:
        begins_test = self.last_row is None
        if known is None:
            table[:, 0] = _row_before(table[:, 1]) if self.last_row is None else self.last_row
            moves: Floats = table[:, 1:] - table[:, :-1]
            values = Bounds.of(table)
            known = moves, values, values.of_moves(moves)
        moves, values, changes = known
        self.last_row = table[:, -1].copy()
        offset_s: Floats | float = self.clock_offset_s
        if changes.low[TIME] < 0:
            skipped_s = np.where(moves[TIME] < 0, np.fmax(moves[UNIX], 0.0) - moves[TIME], 0.0)
            offset_s = np.cumsum(np.concatenate(([self.clock_offset_s], skipped_s)))
            self.clock_offset_s = float(offset_s[-1])
        return CleanRows(table, table[TIME] + offset_s, moves, values, changes, ahead, marks, begins_test)


def _is_beyond_limits(values: Bounds) -> bool:
    for low, high, most in zip(values.low, values.high, _LIMIT_LIST, strict=True):  # noqa: SIM110
        if high > most or low < -most:
            return True
    return False


def _row_before(first: Floats) -> Floats:
    """A counter that has barely left zero was started with the step, so what it shows is part of the test."""
    before = first.copy()
    counters = before[CHARGED : DISCHARGED + 1]
    counters[np.abs(counters) <= abs(first[CURRENT]) * limit.NEW_RUN_S / 3600] = 0.0
    return before
