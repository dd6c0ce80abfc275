"""Whether new data only extends a cell's timeline, so that its processor can go on with it and no rebuild is needed."""

from collections.abc import Iterator
from typing import Final

import numpy as np

from btpf.events import CycleEvent, End, Samples
from connectors.archive.rows import Axis
from connectors.archive.runs import span_of
from connectors.archive.sequence import STEP_SAMPLES, Archived
from connectors.archive.sources import Source, row_table
from connectors.archive.timeline import Timeline
from stream_app.history.cell_record import CellRecord, Fingerprint
from stream_app.history.records import Records

OUT_OF_ORDER: Final = "a sweep, curve or capacity came out of order"
_FILLED: Final = "data came that had been counted as lost"
_FAR_FROM_SAMPLES_S: Final = 600.0
_FRESH_FOR_S: Final = 3600.0


def live_samples(
    records: Records,
    cell: CellRecord,
    before: Fingerprint | None,
    source: Source,
    item: Archived,
    had_until: int,
    fills_gap: bool,
    is_late: bool,
) -> Iterator[Archived]:
    """Give the rows to the processor, or else to the rules on voltage and temperature alone.

    `before` is the cell's fingerprint and `had_until` the source's end before these were archived. They are late if
    they fill a gap that has been given up on.
    """
    samples, before, timeline = item.event, before or cell.made, None
    assert isinstance(samples, Samples) and samples.index is not None
    if source.pending:
        yield item._replace(is_left_out=True)
        return
    if source.id == cell.latest_source and source.samples < cell.open_until and had_until and not source.missing:
        cell.want(pieces=(*cell.wanted.pieces[:-1], cell.wanted.pieces[-1]._replace(stop=source.end)))
    else:
        _note_interruption(records, cell, source, not had_until)
        timeline = records.review_timeline(cell)
    if fills_gap:
        cell.revise(_FILLED)
    if is_late and cell.can_be_rebuilt:
        return
    unused = 0 if timeline is None else _rows_not_for_now(cell, source, samples, timeline)
    if timeline is not None and not had_until and cell.can_be_rebuilt and _has_namesake(source, timeline):
        unused = samples.size
    if timeline is not None and unused and (fresh := _fresh_rows(samples.rows(0, unused), source, timeline)):
        yield item._replace(event=fresh, is_left_out=True)
    if unused == samples.size:
        return
    rest, was_last = samples.rows(unused) if unused else samples, before.pieces[-1].source if before.pieces else 0
    if not is_late and _gained_only(rest, source, had_until, before, cell.wanted):
        cell.note_processed(before)
    if was_last != source.id and (earlier := records.sources.by_id(was_last)):
        records.samples.finish(earlier)
        records.sources.mark(earlier)
    if (ahead_s := cell.measured_ahead_s) is not None and (source.end_s or 0.0) >= ahead_s:
        _samples_have_caught_up(cell, rest)
    joins = False
    if timeline is not None and was_last != source.id:
        joins = timeline.pieces[-1].joins or was_last in (one.id for one in _repeats(source, timeline))
    for row in range(0, rest.size, STEP_SAMPLES):
        rows = rest if rest.size <= STEP_SAMPLES else rest.rows(row, row + STEP_SAMPLES)
        yield Archived(rows, source.id, follows=item.follows or row > 0, joins=joins and not row)


def _note_interruption(records: Records, cell: CellRecord, source: Source, is_new: bool) -> None:
    """Note that a source grows although a later one has begun. That is how two channels under one id show."""
    if not is_new:
        later = filter(None, map(records.sources.by_id, {cell.latest_source, *source.passed} - {source.id}))
        source.passed = {one.id: span_of(one, Axis.TEST_TIME)[1] for one in later if source.id not in one.passed}
        source.interruptions += bool(source.passed)


def _repeats(source: Source, timeline: Timeline) -> list[Source]:
    """The other exports of the source's run."""
    return [one for one in timeline.runs[source.id].sources if one is not source] if source.id in timeline.runs else []


def _has_namesake(source: Source, timeline: Timeline) -> bool:
    """Whether a cell that this one was merged with has a source of the same name, whose rows these would seem to be."""
    return any(one.name == source.name and one is not source for run in timeline.runs.values() for one in run.sources)


def _rows_not_for_now(cell: CellRecord, source: Source, samples: Samples, timeline: Timeline) -> int:
    """How many of the first rows do not come after all that the processor has had."""
    if source.id in timeline.rivals:
        return samples.size
    if others := _repeats(source, timeline):
        axis = timeline.runs[source.id].axis
        reached, last = max(span_of(one, axis)[1] for one in others), timeline.pieces[-1]
        if last.source != source.id:
            return samples.size
        if last.joins and last.start > (samples.index or 0):
            return min(last.start - (samples.index or 0), samples.size)
        return 0 if last.joins else int(np.searchsorted(row_table(samples)[axis], reached, "right"))
    # With no rebuild to come, rows that belong earlier are better used late than never.
    return samples.size if cell.latest_source != source.id and cell.can_be_rebuilt else 0


def _fresh_rows(samples: Samples, source: Source, timeline: Timeline) -> Samples | None:
    """Without those that another export has long had."""
    if not (others := _repeats(source, timeline)):
        return samples
    reached_s = max(span_of(one, Axis.TEST_TIME)[1] for one in others)
    is_fresh = ~(samples.test_time_s < min(reached_s, span_of(source, Axis.TEST_TIME)[1]) - _FRESH_FOR_S)
    return samples.rows(int(is_fresh.argmax())) if is_fresh.any() else None


def _gained_only(samples: Samples, source: Source, had_until: int, before: Fingerprint, now: Fingerprint) -> bool:
    """Whether these rows are all that the timeline has gained. The source had samples up to `had_until` before."""
    last, count = now.pieces[-1], len(now.pieces)
    if last.source != source.id or now.pieces[:-1] != before.pieces[: count - 1] or now.measured != before.measured:
        return False
    if len(before.pieces) == count:
        return before.pieces[-1]._replace(stop=last.stop) == last and before.pieces[-1].stop == had_until
    return (
        len(before.pieces) == count - 1 and had_until <= last.start and (not had_until or samples.index == last.start)
    )


def live_event(
    records: Records,
    cell: CellRecord,
    source: Source,
    anchor: Source | None,
    item: Archived,
    fills_gap: bool,
    is_late: bool,
) -> Iterator[Archived]:
    """The same for an event that is not samples. `anchor` is the source whose samples it comes after."""
    event, before, latest = item.event, cell.wanted, records.sources.by_id(cell.latest_source)
    if source.missing or (isinstance(event, CycleEvent) and source.id not in before.measured):
        records.review_timeline(cell)
    if fills_gap:
        cell.revise(_FILLED)
    if anchor is not None and anchor.samples > 0 and (anchor is source or source.is_part):
        is_past = anchor is not latest
    elif isinstance(event, CycleEvent) and event.unix_time_s is not None:
        is_past = _is_out_of_order(cell, latest, source, event.type, event.unix_time_s)
    else:
        is_past = latest is None and isinstance(event, CycleEvent) and cell.wanted.measured[-1:] != (source.id,)
        is_past = is_past and source.rank is not None
    if is_past:
        cell.revise(OUT_OF_ORDER if isinstance(event, CycleEvent) else f"{source.title} belongs before later data")
    elif not is_late:
        cell.note_processed(before)
    if isinstance(event, End) and not is_past and cell.measured_ahead_s is not None and latest is not None:
        _samples_have_caught_up(cell, None)
    if not ((is_past or is_late) and cell.can_be_rebuilt):
        yield item


def _is_out_of_order(cell: CellRecord, latest: Source | None, source: Source, kind: str, time_s: float) -> bool:
    """A measurement may come late, as long as it is still counted to the same cycle."""
    last_s, last_source = cell.latest_measured.get(kind, (time_s, source.id))
    cell.latest_measured[kind] = max((last_s, last_source), (time_s, source.id))
    samples_s = latest.end_s if latest else None
    if samples_s is None or time_s > samples_s + _FAR_FROM_SAMPLES_S:
        cell.measured_ahead_s = min(time_s, cell.measured_ahead_s or time_s)
    if samples_s is not None and time_s < (cell.cycle_began_s or samples_s - _FAR_FROM_SAMPLES_S):
        return True
    return time_s < last_s and last_source != source.id


def _samples_have_caught_up(cell: CellRecord, samples: Samples | None) -> None:
    first_s = samples.unix_time_s[0] if samples is not None and samples.unix_time_s is not None else 0.0
    if first_s <= max(time_s for time_s, _ in cell.latest_measured.values()):
        cell.revise(OUT_OF_ORDER)
    cell.measured_ahead_s = None
