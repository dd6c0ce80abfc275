"""The incremental segmenter: samples -> clean rows -> steps -> cycles and curves."""

import math
from typing import Final, NamedTuple

import numpy as np
from msgspec import Struct, field

from btpf.audit.steps import StepAudit
from btpf.cell import Cell
from btpf.checkups.loads import Load, LoadRecorder, Relaxed
from btpf.events import Samples
from btpf.packing import Floats, clone
from btpf.results import Activity, Notice
from btpf.segmentation import thresholds as limit
from btpf.segmentation.cleaning import Cleaner, CleanRows
from btpf.segmentation.completeness import UsualCycle
from btpf.segmentation.cycles import Context, CycleTracker, Finding
from btpf.segmentation.direction import true_direction
from btpf.segmentation.evidence import added
from btpf.segmentation.flow import FlowMeter
from btpf.segmentation.intervals import Opening
from btpf.segmentation.settings import SegmentationSettings
from btpf.segmentation.splitter import StepSplitter
from btpf.segmentation.step import Step
from btpf.segmentation.table import CHARGE, CURRENT, DISCHARGE, REST, TEMPERATURE, TIME, UNIX, VOLTAGE

ACTIVITIES: Final[dict[int, Activity]] = {CHARGE: "charge", REST: "rest", DISCHARGE: "discharge"}


class StepSamples(NamedTuple):
    """Clean rows that all lie in one step."""

    cycle: int
    activity: Activity
    time_s: Floats
    voltage_v: Floats
    current_a: Floats
    temperature_c: Floats


class Newest(NamedTuple):
    time_s: float
    voltage_v: float
    current_a: float
    temperature_c: float | None


Segment = StepSamples | Finding | Load | Relaxed


class Segmenter(Struct):
    traced: bool = True
    """Whether curves and rows are wanted, and not cycles alone."""
    cleaner: Cleaner = field(default_factory=Cleaner)
    meter: FlowMeter = field(default_factory=FlowMeter)
    splitter: StepSplitter = field(default_factory=StepSplitter)
    tracker: CycleTracker = field(default_factory=lambda: CycleTracker(UsualCycle()))
    cycle: int | None = None
    wall_offset_s: float | None = None
    """Unix time less test time, as last seen."""
    working_peak_a: float = 0.0
    """The peak current of the steps that were taken for real."""
    audit: StepAudit = field(default_factory=StepAudit)
    loads: LoadRecorder = field(default_factory=LoadRecorder)

    @property
    def activity(self) -> Activity:
        return ACTIVITIES[self.meter.direction]

    def newest(self, cell: Cell) -> Newest | None:
        """The latest sample as it was sent, which no result has taken in yet."""
        if (sample := self.cleaner.newest) is None:
            return None
        row = sample.tolist()
        time_s = row[TIME] + self.cleaner.clock_offset_s + self.test_start_s(cell)
        temperature_c = None if math.isnan(row[TEMPERATURE]) else row[TEMPERATURE]
        return Newest(time_s if math.isnan(row[UNIX]) else row[UNIX], row[VOLTAGE], row[CURRENT], temperature_c)

    def has_clock(self, cell: Cell) -> bool:
        return self.wall_offset_s is not None or cell.start_unix_time_s is not None

    def feed(self, samples: Samples, missing: int, cell: Cell, settings: SegmentationSettings) -> list[Segment]:
        """The samples' rows and what they finish, in the order of the test."""
        self.loads.source = samples.source
        return self._cut(self.cleaner.feed(samples, missing), cell, settings)

    def end_cycle(self, is_rpt: bool, cell: Cell, settings: SegmentationSettings) -> list[Segment]:
        """The rig says that the cycle is over, which also vouches for its charge and for the end of its last step."""
        found = self._finish(cell, settings)
        step, self.splitter.step = self.splitter.step, None
        context = self._context(cell, settings)
        if step is not None:
            found += self._take(step, None, context)
        if (cycle := self.tracker.open) is not None:
            cycle.vouched, cycle.declared_rpt = True, is_rpt
            if cycle.discharge is not None:
                cycle.discharge.cut_short = False
        return found + self.tracker.close(context)

    def end_test(self, cell: Cell, settings: SegmentationSettings) -> list[Segment]:
        """Report what is open as it stands, but keep it open: if the test resumes, these results are replaced."""
        ending = clone(self)
        found = ending._finish(cell, settings)
        context = ending._context(cell, settings)
        if ending.splitter.step is not None:
            found += ending._take(ending.splitter.step, None, context)
        while ending.tracker.open is not None:
            found += ending.tracker.close(context)
        self.tracker.reported_at = ending.tracker.reported_at
        return [item for item in found if not isinstance(item, StepSamples)]

    def _finish(self, cell: Cell, settings: SegmentationSettings) -> list[Segment]:
        return [item for rows in self.cleaner.finish() for item in self._cut(rows, cell, settings)]

    def _cut(self, rows: CleanRows | None, cell: Cell, settings: SegmentationSettings) -> list[Segment]:
        if rows is None:
            return []
        flow = self.meter.feed(rows, settings, cell.nominal_capacity_ah, begins_step=self.splitter.step is None)
        time_s = self._result_times(rows, cell)
        context = self._context(cell, settings)
        found: list[Segment] = []

        def add_samples(start: int, stop: int) -> None:
            self.loads.add(rows, flow, start, stop, settings)
            if stop > start and self.traced and self.cycle is not None:
                table, span = rows.table, slice(start, stop)
                activity = ACTIVITIES[flow.direction.item(start)]
                readings = table[VOLTAGE, span], table[CURRENT, span], table[TEMPERATURE, span]
                found.append(StepSamples(self.cycle, activity, time_s[start:stop], *readings))

        done = 1
        for column, ended, opening in self.splitter.feed(rows, flow, time_s, self.traced):
            add_samples(done, column)
            done = column
            if ended is not None:
                found += self._take(ended, opening, context)
            self.cycle = self.tracker.number_for(opening)
            self.loads.begin(opening, time_s.item(column))
            if opening.gap:
                silence_s = float(rows.test_time_s[column] - rows.test_time_s[column - 1])
                found.append(_gap_notice(cell, float(time_s[column]), self.cycle, opening.missing, silence_s))
        add_samples(done, len(time_s))
        return found

    def _take(self, step: Step, following: Opening | None, context: Context) -> list[Segment]:
        tick_ah = self.meter.counters.tick_ah if following is None else following.tick_ah
        if context.settings.rest_current_a is None:
            direction = true_direction(step, following, self.working_peak_a, self.tracker.habit, tick_ah)
            if direction != step.direction:
                step.reinterpret(direction)
        if step.direction != REST:
            if self.working_peak_a < limit.NOISE_SHARE_OF_PEAK * step.peak_a:
                self.tracker.forget_offsets()
            self.working_peak_a = max(self.working_peak_a, step.peak_a)
        step.evidence = added(step.evidence, self.audit.check(step, tick_ah))
        return [*self.loads.end(step, following, self.cycle), *self.tracker.feed(step, following, context)]

    def _result_times(self, rows: CleanRows, cell: Cell) -> Floats:
        """Unix time where the rows have it; in between, the test time counted on from the last that did."""
        unix: Floats = rows.table[UNIX]
        if not math.isnan(rows.values.high[UNIX]) and not math.isnan(unix.sum()):
            self.wall_offset_s = unix.item(-1) - rows.test_time_s.item(-1)
            return unix
        if math.isnan(rows.values.high[UNIX]) or not (known := ~np.isnan(unix)).any():
            return rows.test_time_s + self.test_start_s(cell)
        offsets = unix - rows.test_time_s
        offsets[0] = self.test_start_s(cell)
        offsets = offsets[np.maximum.accumulate(np.where(known, np.arange(len(unix)), 0))]
        self.wall_offset_s = float(offsets[-1])
        return np.where(known, unix, rows.test_time_s + offsets)

    def test_start_s(self, cell: Cell) -> float:
        return (cell.start_unix_time_s or 0.0) if self.wall_offset_s is None else self.wall_offset_s

    def _context(self, cell: Cell, settings: SegmentationSettings) -> Context:
        return Context(cell, self.has_clock(cell), settings)


def _gap_notice(cell: Cell, time_s: float, cycle: int, missing: int, silence_s: float) -> Notice:
    what = f"{missing} samples are missing" if missing else "the log falls silent under load"
    message = f"{what}, over {silence_s:.0f} s of the test"
    return Notice(cell_id=cell.cell_id, time_s=time_s, cycle=cycle, kind="gap", message=message, missing=missing)
