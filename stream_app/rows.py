"""What the processor makes of single rows: the alerts that they raise, the readings, and the latest values."""

import math
from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np

from btpf.events import (
    LAST_TIME_S,
    Event,
    Samples,
)
from btpf.results import (
    Notice,
    Reading,
    Result,
)
from btpf.segmentation.cleaning import TIME
from btpf.segmentation.segmenter import StepSamples
from stream_app.alerts.channel import SensorRule
from stream_app.alerts.rule import BaseRule
from stream_app.alerts.samples import OVERFLOW, PROBE_RANGE_C
from stream_app.alerts.state import SampleChange
from stream_app.settings import ProcessingSettings
from stream_app.state import CellState
from stream_app.status import present_of


def cut_at_alerts(
    state: CellState, event: Event, rules: Sequence[BaseRule]
) -> Iterator[tuple[Event, list[SampleChange]]]:
    """The event in parts, each ending with a row at which alerts change.

    An alert then has the same cycle and the same place among the others, however the samples were batched.
    """
    if not isinstance(event, Samples) or not (changes := state.alerts.changes_in(event, rules)):
        yield event, []
        return
    start = 0
    for row, at_row in groupby(changes, key=lambda change: change.row):
        yield event.rows(start, row + 1), list(at_row)
        start = row + 1
    if start < event.size:
        yield event.rows(start), []


def sample_alert(state: CellState, samples: Samples, change: SampleChange) -> Iterator[Result]:
    now, row, rule = present_of(state), change.row, change.rule
    if samples.unix_time_s is not None and 0 <= samples.unix_time_s[row] <= LAST_TIME_S:
        now = now._replace(time_s=float(samples.unix_time_s[row]), has_clock=True)
    elif (newest := state.observer.segmenter.cleaner.newest) is not None:  # it is behind if this row has no voltage
        ahead_s = float(samples.test_time_s[row] - newest[TIME])
        now = now._replace(time_s=now.time_s + ahead_s) if 0 < ahead_s < LAST_TIME_S else now
    yield (alert := state.alerts.change(change, now))
    if isinstance(rule, SensorRule) and alert.state == "firing":
        kind = "probe" if rule.of == "temperature" else "lead"
        yield Notice(cell_id=alert.cell_id, time_s=alert.time_s, cycle=alert.cycle, kind=kind, message=alert.message)


def note_last_row(state: CellState, samples: Samples) -> None:
    summary, low_c, high_c = state.summary, *PROBE_RANGE_C
    summary.lacks_voltage = not (abs(samples.voltage_v[-1]) < OVERFLOW and abs(samples.current_a[-1]) < OVERFLOW)
    summary.temperature_c = None
    if (column := samples.temperature_c) is not None:
        summary.temperature_c = float(column[-1]) if low_c < column[-1] < high_c else None
        summary.has_temperature = summary.has_temperature or bool(((low_c < column) & (column < high_c)).any())


def readings_of(state: CellState, samples: StepSamples, settings: ProcessingSettings) -> list[Reading]:
    """The first sample in each interval."""
    summary = state.summary
    interval_s = settings.replay_reading_interval_s if summary.replayed else settings.reading_interval_s
    intervals = np.empty(len(samples.time_s) + 1)
    intervals[0] = summary.reading_interval
    np.floor(np.divide(samples.time_s, interval_s, out=intervals[1:]), out=intervals[1:])
    summary.reading_interval = intervals.item(-1)
    if not len(first := (intervals[1:] != intervals[:-1]).nonzero()[0]):
        return []
    columns = (samples.time_s, samples.voltage_v, samples.current_a, samples.temperature_c)
    return [
        Reading(
            cell_id=state.cell.cell_id,
            time_s=time_s,
            cycle=samples.cycle,
            activity=samples.activity,
            voltage_v=voltage_v,
            current_a=current_a,
            temperature_c=None if math.isnan(temperature_c) else temperature_c,
        )
        for time_s, voltage_v, current_a, temperature_c in zip(*(c[first].tolist() for c in columns), strict=True)
    ]
