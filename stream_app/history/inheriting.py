"""Giving a history to a cell that has only a state, as the cells of the first release have."""

import re
import time
from typing import Final

from btpf.events import End
from btpf.ordering import MOST_SOURCES, Ordering
from btpf.registration import registration_of, registration_text
from connectors.archive.ranges import Ranges, without_range
from connectors.archive.sources import UNNUMBERED, Source
from stream_app.history.cell_record import CellRecord, Progress
from stream_app.history.cycle_edits import give_fingerprint
from stream_app.history.identity import latest_test
from stream_app.history.records import Records
from stream_app.state import CellState
from stream_app.status import present_of

_END_OF_FILE: Final = re.compile(r".*/end\d+")


def inherit(records: Records, cell_id: str, state: CellState) -> None:
    """The state says how far each source had come. All of that is missing from the archive until it is sent again."""
    if records.find_cell(cell_id, or_gone=True) is not None:
        return
    ordering, now, key = state.ordering, present_of(state), latest_test(records, cell_id).key
    sender = records.sender(cell_id)
    sender.inherited = text = registration_text(registration_of(state.cell))
    cell = records.put_cell(CellRecord(cell_id, applied=text))
    cell.has_results = ordering.samples_source is not None or state.observer.latest is not None
    cell.progress = Progress(thinned_until_s=min(now.time_s, time.time()))  # its readings are all that is left of it
    cell.fewest_cycles = now.cycle - 1 if len(ordering.positions) >= MOST_SOURCES else 0

    sources = {
        name: Source(cell_id, name, cell_id=cell_id, taken=(taken := _taken(ordering, name)), missing=taken)
        for name in ordering.positions
        if not _END_OF_FILE.fullmatch(name)
    }
    if ordering.digests or ordering.samples_source not in (None, *sources):
        name = ordering.samples_source or ""
        repeats = Ordering(digests=ordering.digests, samples_source=name + UNNUMBERED)
        repeats.last_test_time_s, repeats.last_unix_time_s = ordering.last_test_time_s, ordering.last_unix_time_s
        unnumbered = Source(cell_id, name + UNNUMBERED, cell_id=cell_id, taken=((0, 1),), missing=((0, 1),))
        unnumbered.repeats = repeats
        sources[unnumbered.name if name in sources else name] = unnumbered
    for source in sources.values():
        source.homes = (key,)
        source.is_part = "/" in source.name and source.name.rpartition("/")[0] in sources
        records.sources.add(source)

    if (latest := sources.get(ordering.samples_source or "")) is not None and ordering.samples_source is not None:
        latest.samples, latest.reached, latest.end, latest.ended = 1, latest.stop, latest.stop, state.summary.ended
        latest.last_unix_s = () if ordering.last_unix_time_s is None else (ordering.last_unix_time_s,)
        latest.test_times_s = None if ordering.last_test_time_s is None else (0.0, ordering.last_test_time_s)
        sender.latest_source = latest.id
        if latest.ended:
            records.events.add(End(cell_id=cell_id), latest.id, latest.id, latest.id, latest.stop)
    give_fingerprint(records, cell, key, figures=1)


def _taken(ordering: Ordering, name: str) -> Ranges:
    if name.endswith("/eis"):  # a sweep was sent again each time it grew, so a new reading gives fewer events
        return ((0, 1),)
    taken: Ranges = ((0, ordering.positions[name]),)
    for source, start, stop in ordering.gaps:
        taken = without_range(taken, start, stop) if source == name else taken
    return taken
