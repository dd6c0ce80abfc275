"""Follows the segmenter's steps, and keeps of each charge or discharge what pulses and check-ups need.

A load's rows are thinned by their number within the load, so the record is bounded and batching cannot change it.
"""

import math
from typing import Final, NamedTuple

import numpy as np
from msgspec import Struct

from btpf.checkups.settings import CheckupSettings
from btpf.packing import Floats
from btpf.segmentation.cleaning import CleanRows
from btpf.segmentation.flow import CHARGED_AH, DISCHARGED_AH, Flow
from btpf.segmentation.intervals import Opening
from btpf.segmentation.step import Step
from btpf.segmentation.table import CURRENT, REST, STEP, TEMPERATURE, TIME, VOLTAGE

MOST_ROWS: Final = 512
PULSE_TIMES_S: Final = (1.0, 10.0)
"""Every pulse is read at these times, and at the one in the settings."""
ELAPSED_S, VOLTS, AMPS, PASSED_AH = range(4)
"""The columns of `LoadLog.table`."""

_NO_ROWS: Final[Floats] = np.empty(0, np.float32)


class Point(NamedTuple):
    """One row of a load."""

    elapsed_s: float
    voltage_v: float
    current_a: float


class LoadLog(Struct):
    """The rows of a load. Its head is the part before the cycler's step id changes, which may be a pulse."""

    start_s: float
    start_time_s: float
    step_id: float
    rest_v: float = math.nan
    """The voltage of the row before it."""
    origin_ah: float = 0.0
    temperature_c: float = math.nan
    """At its first row."""
    clock_offset_s: float = 0.0
    """What has been added to the logged test time, which started again."""
    rows: int = 0
    stride: int = 1
    kept: Floats = _NO_ROWS
    """Every `stride`th row, one after another."""
    last_step_id: float = math.nan
    head_rows: int = 0
    head_end: tuple[Point, ...] = ()
    """The head's last two rows."""
    first_moved: Point | None = None
    """The first row whose voltage is not that of the rest. Some cyclers log a row before it has moved."""
    around: tuple[tuple[float, Point | None, Point], ...] = ()
    """Each time at which pulses are read, with the head's rows just before and after it."""

    @property
    def table(self) -> Floats:
        return self.kept.reshape(-1, 4)

    def add(self, rows: CleanRows, flow: Flow, start: int, stop: int, settings: CheckupSettings) -> None:
        table, sums = rows.table, flow.sums
        if not self.rows:
            self.rest_v, self.temperature_c = table.item(VOLTAGE, start - 1), table.item(TEMPERATURE, start)
            self.clock_offset_s = round(rows.test_time_s.item(start) - table.item(TIME, start), 3)
            self.origin_ah = sums.item(CHARGED_AH, start - 1) - sums.item(DISCHARGED_AH, start - 1)
        self.last_step_id = table.item(STEP, stop - 1)
        if self.head_rows == self.rows:
            self._extend_head(rows, start, stop, settings)
        before, self.rows = self.rows, self.rows + stop - start
        while self.rows > MOST_ROWS * self.stride:
            self.kept, self.stride = self.table[::2].flatten(), 2 * self.stride
        if (first := start + -before % self.stride) < stop:
            span = slice(first, stop, self.stride)
            new = np.empty((len(range(first, stop, self.stride)), 4), np.float32)
            new[:, ELAPSED_S] = rows.test_time_s[span] - self.start_s
            new[:, VOLTS : AMPS + 1] = table[VOLTAGE : CURRENT + 1, span].T
            new[:, PASSED_AH] = sums[CHARGED_AH, span] - sums[DISCHARGED_AH, span] - self.origin_ah
            self.kept = np.concatenate((self.kept, new.ravel()))

    def _extend_head(self, rows: CleanRows, start: int, stop: int, settings: CheckupSettings) -> None:
        table, time_s = rows.table, rows.test_time_s

        def point(column: int) -> Point:
            return Point(time_s.item(column) - self.start_s, table.item(VOLTAGE, column), table.item(CURRENT, column))

        if stop - start == 1:
            stop -= abs(self.last_step_id - self.step_id) > 0
        elif not math.isnan(self.step_id) and (differs := table[STEP, start:stop] != self.step_id).any():
            later = differs & ~np.isnan(table[STEP, start:stop])
            stop = start + first if later[first := int(later.argmax())] else stop
        if stop == start:
            return
        if self.first_moved is None:
            moved = (column for column in range(start, stop) if table.item(VOLTAGE, column) != self.rest_v)
            self.first_moved = next(map(point, moved), None)
        last = self.head_end[-1] if self.head_end else None
        self.head_rows += stop - start
        self.head_end = (*self.head_end, *map(point, range(max(start, stop - 2), stop)))[-2:]
        if last is not None and last.elapsed_s >= max(PULSE_TIMES_S[-1], settings.checkup_resistance_time_s):
            return
        for wanted_s in sorted({*PULSE_TIMES_S, settings.checkup_resistance_time_s}):
            if (last.elapsed_s if last else -1.0) < wanted_s <= self.head_end[-1].elapsed_s:
                near_s = time_s[start : start + 1 + time_s[start:stop].searchsorted(self.start_s + 2 * wanted_s)]
                after = start + int((near_s - self.start_s >= wanted_s).argmax())
                self.around += ((wanted_s, point(after - 1) if after > start else last, point(after)),)


class Load(NamedTuple):
    """A charge or discharge step that has ended."""

    step: Step
    log: LoadLog
    """It has no rows if the step was taken for a rest until it ended."""
    cycle: int
    rest_s: float | None
    """How long the cell had rested before it. None if it did not begin at rest."""
    cut_short: bool
    """It did not end by itself: the data stopped or broke off."""
    source: str


class Relaxed(NamedTuple):
    """The rest after a load has ended at this voltage."""

    voltage_v: float


class LoadRecorder(Struct):
    log: LoadLog | None = None
    source: str = ""
    """That of the samples being fed."""
    begun_in: str = ""
    resting_since_s: float | None = None
    is_loaded: bool = False
    first_time_s: float | None = None
    """That of the cell's first sample."""

    def begin(self, opening: Opening, time_s: float) -> None:
        """A step begins, at this time of a result."""
        lead_s = 0.0 if math.isnan(opening.lead_s) else opening.lead_s
        if self.first_time_s is None:
            self.first_time_s = time_s
        self.log = LoadLog(opening.test_time_s - lead_s, time_s - lead_s, opening.step_id)
        self.begun_in, self.is_loaded = self.source, opening.direction != REST

    def add(self, rows: CleanRows, flow: Flow, start: int, stop: int, settings: CheckupSettings) -> None:
        """These columns of the rows lie in the open step."""
        if self.is_loaded and self.log is not None and stop > start:
            self.log.add(rows, flow, start, stop, settings)

    def end(self, step: Step, following: Opening | None, cycle: int | None) -> list[Load | Relaxed]:
        """The open step has ended, and its direction is settled."""
        opening, since_s = step.opening, self.resting_since_s
        if step.direction == REST:
            self.resting_since_s = step.origin_s if since_s is None else since_s
            return [] if opening.resumed else [Relaxed(step.end_v)]
        log = self.log or LoadLog(step.end_s - step.load_s, step.end_time_s - step.load_s, opening.step_id)
        rest_s = None if since_s is None or opening.resumed else max(log.start_s - since_s, 0.0)
        self.resting_since_s, self.log = None, None
        return [Load(step, log, cycle or 0, rest_s, following is None or following.resumed, self.begun_in)]
