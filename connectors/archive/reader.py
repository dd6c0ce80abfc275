"""Reading a store's archive, also while another process writes it."""

import heapq
import math
import sqlite3
from collections.abc import Collection, Iterator
from itertools import chain
from typing import Final

import numpy as np
from msgspec.structs import replace

from btpf.cell import Curve, Moment
from btpf.events import End, Event, FinishedCurve, Registration, Samples, Sweep
from btpf.frames import unchecked_samples
from btpf.observer import Observer
from btpf.ordering import Admitted, Ordering
from btpf.packing import unpack
from btpf.segmentation.segmenter import StepSamples
from connectors.archive.bookmarks import Bookmark, bookmark_before
from connectors.archive.events import EventArchive
from connectors.archive.sequence import Archived, Sequence

_ROWS_AT_ONCE: Final = 4096


class ArchiveReader:
    """Cells have their present ids, and cycles the numbers that rigwatch gave them. None for `cycles` is all."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self.connection = connection

    def cell_ids(self) -> list[str]:
        return [cell_id for (cell_id,) in self.connection.execute("SELECT cell_id FROM statuses ORDER BY cell_id")]

    def is_whole(self, cell_id: str) -> bool:
        """Whether the archive holds all of the cell's data."""
        return bool(self.connection.execute("SELECT 1 FROM cells WHERE cell_id = ? AND whole", (cell_id,)).fetchone())

    def registration(self, cell_id: str) -> Registration:
        """All that holds for the cell, edits and excluded cycles included."""
        row = self.connection.execute("SELECT registration FROM cells WHERE cell_id = ?", (cell_id,)).fetchone()
        found = Registration.model_validate_json(row[0]) if row and row[0] else Registration(cell_id=cell_id)
        return found.model_copy(update={"cell_id": cell_id})

    def events(self, cell_id: str) -> Iterator[Event]:
        """The cell's registration and then its data, as a rebuild gives them to the processor."""
        yield self.registration(cell_id)
        yield from self.data(cell_id)

    def data(self, cell_id: str) -> Iterator[Event]:
        """The events of the cell's timeline, numbered so that no row seems to be missing where exports are joined."""
        ordering, names, starts = Ordering(), dict[str, str](), dict[str, int]()
        for item in Sequence(self.connection, cell_id):
            event = item.event
            if item.joins and event.index is not None:  # under the name of the export before it, it needs no `prepare`
                names[event.source] = name = ordering.samples_source or event.source
                starts[event.source] = event.index - ordering.positions.get(name, 0)
            if event.index is not None:  # a source may have begun in an earlier test, and then nothing is missing
                index = event.index - starts.setdefault(event.source, event.index if item.follows else 0)
                if (name := names.get(event.source, event.source)) != event.source or index != event.index:
                    event = event.model_copy(update={"source": name, "index": index})
                ordering.positions[name] = index + event.size
            if isinstance(event, Samples):
                ordering.samples_source = event.source
            yield event

    def raw_samples(self, cell_id: str) -> Iterator[Samples]:
        """The samples as they were sent, in order. Where two sources overlap, each row comes once."""
        ordering = Ordering()
        for item in Sequence(self.connection, cell_id).only_samples():
            item.prepare(ordering)
            ordering.positions[item.event.source] = item.event.index or 0  # there is nothing to wait for
            for outcome in ordering.admit(item.event):
                if isinstance(outcome, Admitted) and isinstance(outcome.event, Samples):
                    yield outcome.event

    def samples(self, cell_id: str, cycles: Collection[int] | None = None) -> Iterator[Samples]:
        """The samples of these cycles as they were used: glitches mended, and one test time that only advances."""
        for observer, item in self._observed(cell_id, cycles):
            if isinstance(item, StepSamples):
                segmenter = observer.segmenter
                columns = {
                    "test_time_s": item.time_s - segmenter.test_start_s(observer.cell),
                    "voltage_v": item.voltage_v,
                    "current_a": item.current_a,
                    "cycle": np.full(len(item.time_s), float(item.cycle)),
                    "temperature_c": item.temperature_c,
                } | ({"unix_time_s": item.time_s} if segmenter.has_clock(observer.cell) else {})
                yield unchecked_samples(cell_id, "", None, True, False, columns)

    def curves(self, cell_id: str, cycles: Collection[int] | None = None) -> Iterator[Curve]:
        """Those cut from samples and those sent as events, by cycle. The running cycle's are as they stand."""
        sent = self._sent_curves(cell_id, cycles, "true")
        return heapq.merge(self._cut_curves(cell_id, cycles), sent, key=lambda curve: curve.moment.cycle)

    def cycles_with_curves(self, cell_id: str) -> list[int]:
        """Those with a charge or a discharge."""
        query = """SELECT cycle FROM curve_events WHERE cell_id = :cell AND kind IN ('charge', 'discharge') UNION
            SELECT cycle FROM cycles WHERE cell_id = :cell AND start_s IS NOT NULL AND NOT excluded
            AND cycle > (SELECT min(cycle) FROM bookmarks WHERE cell_id = :cell) ORDER BY cycle"""
        return [cycle for (cycle,) in self.connection.execute(query, {"cell": cell_id})]

    def sweep_moments(self, cell_id: str) -> list[Moment]:
        query = "SELECT moment FROM curve_events WHERE cell_id = ? AND kind = 'eis' ORDER BY cycle, own_time_s"
        return [unpack(moment, Moment) for (moment,) in self.connection.execute(query, (cell_id,))]

    def sweeps(self, cell_id: str, cycles: Collection[int] | None = None) -> list[Curve]:
        """Every EIS sweep of these cycles; one cycle may have several."""
        return list(self._sent_curves(cell_id, cycles, "kind = 'eis'"))

    def _sent_curves(self, cell_id: str, cycles: Collection[int] | None, condition: str) -> Iterator[Curve]:
        events, wanted = EventArchive(self.connection), None if cycles is None else set(cycles)
        query = f"""SELECT cycle, event, moment FROM curve_events WHERE cell_id = ? AND {condition}
            AND cycle BETWEEN ? AND ? AND event IN (SELECT id FROM archive_events) ORDER BY cycle, own_time_s, event"""
        bounds = (0, math.inf) if wanted is None else (min(wanted, default=0), max(wanted, default=-1))
        for cycle, entry, packed in self.connection.execute(query, (cell_id, *bounds)).fetchall():
            if wanted is None or cycle in wanted:
                event, moment = events.read(entry, cell_id), unpack(packed, Moment)
                assert isinstance(event, Sweep | FinishedCurve)
                yield _curve_of(event, moment)

    def _cut_curves(self, cell_id: str, cycles: Collection[int] | None) -> Iterator[Curve]:
        latest: dict[str, Curve] = {}  # a curve comes again if its step resumes
        cycle = -1
        for _, item in self._observed(cell_id, cycles):
            if isinstance(item, Curve):
                if item.moment.cycle != cycle:
                    yield from latest.values()
                    latest, cycle = {}, item.moment.cycle
                latest[item.kind] = item
        yield from latest.values()

    def _observed(self, cell_id: str, cycles: Collection[int] | None) -> Iterator[tuple[Observer, Curve | StepSamples]]:
        """Each chosen cycle is read from the bookmark before it, up to where the next but one begins."""
        spans: list[tuple[Bookmark, set[int] | None]] = []
        for cycle in [0] if cycles is None else sorted(set(cycles)):
            if (bookmark := bookmark_before(self.connection, cell_id, cycle)) is None:
                return
            if not spans or spans[-1][0].number != bookmark.number:
                spans.append((bookmark, None if cycles is None else set()))
            if (chosen := spans[-1][1]) is not None:
                chosen.add(cycle)
        for bookmark, chosen in spans:
            for item in self._go_on_from(cell_id, bookmark, math.inf if chosen is None else max(chosen) + 1):
                if chosen is None or (item.moment.cycle if isinstance(item, Curve) else item.cycle) in chosen:
                    yield bookmark.observer, item

    def _go_on_from(self, cell_id: str, bookmark: Bookmark, last_cycle: float) -> Iterator[Curve | StepSamples]:
        observer, ordering = bookmark.observer, bookmark.ordering
        observer.cell = replace(observer.cell, cell_id=cell_id)
        items = Sequence(self.connection, cell_id).samples_from(bookmark.source, bookmark.position)
        for item in chain(items, [Archived(End(cell_id=cell_id))]):
            item.prepare(ordering)
            if item.follows and item.event.index is not None:
                ordering.positions[item.event.source] = item.event.index  # events that shape no curve were left out
            for event in _in_parts(item.event):
                for outcome in (*ordering.admit(event), *ordering.release()):
                    if isinstance(outcome, Admitted):
                        found = observer.observe(*outcome, bookmark.settings)
                        yield from (one for one in found if isinstance(one, Curve | StepSamples))
                if (observer.segmenter.cycle or 0) > last_cycle:
                    return


def _in_parts(event: Event) -> Iterator[Event]:
    if not isinstance(event, Samples) or event.size <= _ROWS_AT_ONCE:
        yield event
        return
    yield from (event.rows(row, row + _ROWS_AT_ONCE) for row in range(0, event.size, _ROWS_AT_ONCE))


def _curve_of(event: Sweep | FinishedCurve, moment: Moment) -> Curve:
    if isinstance(event, Sweep):
        return Curve("eis", moment, event.frequency_hz, event.z_real_ohm, event.z_imag_ohm, event.covariates)
    x, y = (event.time_s, event.voltage_v) if event.kind.endswith("rest") else (event.voltage_v, event.capacity_ah)
    assert x is not None and y is not None
    return Curve(event.kind, moment, x, y, covariates=event.covariates)
