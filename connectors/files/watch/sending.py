"""Sends one cell what it lacks: its registration, the order of its sources, and the rows of its files."""

import math
from collections.abc import Iterable, Iterator
from contextlib import closing, nullcontext
from typing import Final

from pydantic import ValidationError

from btpf.errors import explain
from btpf.events import Event, Sources, event_json
from connectors.files.errors import FileError, LockedError, PastChangedError, printable
from connectors.files.feed import FeedContext, FeedPlace, FileFeed, Interleaver, Sent
from connectors.files.grouping import DataFile, Part, PlannedCell
from connectors.files.naming import says_more_than_its_id
from connectors.files.outline import ReadProgress
from connectors.files.settings import FileSettings
from connectors.files.watch.corrections import restart
from connectors.files.watch.delivery import Delivery
from connectors.files.watch.positions import Positions
from connectors.files.watch.reading import FileReader, ReadChunk, reading_of
from connectors.files.watch.records import CellPosition, FileRecord
from connectors.files.watch.reports import Reporter
from connectors.files.watch.scanning import Scan
from connectors.files.watch.survey import WatchedFile

_COPYING_S: Final = 3.0
_PERIODS_OF_A_POINT: Final = 5
_OVERLAP_SHOWS_S: Final = 3700.0


class _RowsDifferError(Exception):
    """The file has changed since it was scanned."""


class CellSender:
    """For one poll."""

    def __init__(
        self,
        settings: FileSettings,
        positions: Positions,
        reader: FileReader,
        delivery: Delivery,
        reporter: Reporter,
        present: dict[int, WatchedFile],
        scans: dict[WatchedFile, Scan],
        now_s: float,
        once: bool,
    ) -> None:
        self._settings, self._positions, self._reader = settings, positions, reader
        self._delivery, self._reporter, self._present, self._scans = delivery, reporter, present, scans
        self._now_s, self._once = now_s, once

    def send(self, cell: PlannedCell, group: list[PlannedCell]) -> None:
        """`group` are all the cells whose files share its name."""
        firsts = ((self._positions.records[part.files[0].number], part) for part in cell.parts)
        parts = {record.source: part for record, part in firsts if record.cell_id == cell.cell_id}
        if not parts:
            return
        known = self._positions.cell(cell.cell_id)
        self._register(cell, known, parts)
        self._announce(cell.cell_id, known, parts)
        sampled = [source for source, part in parts.items() if not part.outline.run.only_sweeps]
        apart = self._events(cell.cell_id, known, parts, [source for source in parts if source not in sampled])
        with self._delivery.holding_events() if sampled and len(sampled) < len(parts) else nullcontext():
            interleaver = Interleaver(apart if sampled else ())
            self._delivery.send(
                interleaver.among(self._events(cell.cell_id, known, parts, sampled) if sampled else apart)
            )
            self._delivery.send(interleaver.waiting)
        self._conclude(cell.cell_id, known, parts)
        for source, part in parts.items():
            for file in part.files:
                record = self._positions.records[file.number]
                is_newest = source in sampled[-1:] and file is part.longest and not known.parts[source].is_pending
                is_steady = is_newest and self._is_sent(record, known) and _stands_clear(part, group)
                if is_steady != record.is_steady:
                    record.is_steady = is_steady
                    self._positions.touch_record(record)
        self._positions.touch_cell(cell.cell_id)

    def _is_sent(self, record: FileRecord, known: CellPosition) -> bool:
        file = self._present.get(record.number)
        is_read = bool(file and not file.trouble and record.reading) and not record.is_unsent
        sent = known.parts[record.source].sent
        return is_read and record.progress.rows == record.outline.read.rows == record.place.samples == sent.samples

    def _register(self, cell: PlannedCell, known: CellPosition, parts: dict[str, Part]) -> None:
        registration = event_json(cell.registration) if says_more_than_its_id(cell.registration) else b""
        if registration != known.registration:
            latest = self._positions.records[[*parts.values()][-1].files[0].number]
            known.registration = registration
            self._delivery.send(
                [cell.registration.model_copy(update={"complete": True, "replayed": latest.is_history})]
            )

    def _announce(self, cell_id: str, known: CellPosition, parts: dict[str, Part]) -> None:
        names, pending = {}, []
        for source, part in parts.items():
            name, position = printable(self._positions.records[part.files[0].number].name)[-2000:], known.parts[source]
            if name != position.file_name:
                pending += [source] * (position.is_pending and not position.file_name)
                names[source] = position.file_name = name
        is_waiting = any(position.is_pending for position in known.parts.values())
        order = () if is_waiting or tuple(parts) == known.order else tuple(parts)
        if names or order:
            known.order = order or known.order
            self._delivery.send([Sources(cell_id=cell_id, order=order, names=names, pending=tuple(pending))])

    def _conclude(self, cell_id: str, known: CellPosition, parts: dict[str, Part]) -> None:
        """Put the sources that have been sent in full in the place of those that they replace."""
        if any(known.parts[source].is_replacement for source in parts):
            self._delivery.checkpoint(at_once=True)  # after a kill it must be known that the old may be gone
        withdrawn: dict[str, list[str]] = {}
        is_released = False
        for source, part in parts.items():
            position, records = known.parts[source], (self._positions.records[file.number] for file in part.files)
            if not any(record.is_unsent and record.number in self._present for record in records):
                for other_id, other_source in position.replaces:
                    withdrawn.setdefault(other_id, []).append(other_source)
                is_released |= position.is_pending
                position.is_pending = position.is_replacement = False
                position.is_backfill &= not position.sent.samples and not position.sent.last_sweep[0]
                position.replaces = []
        if is_released or cell_id in withdrawn:
            waiting = (known.parts[source] for source in parts if known.parts[source].is_pending)
            in_use = [source for part in waiting for other_id, source in part.replaces[:1] if other_id == cell_id]
            known.order = (*(source for source in parts if not known.parts[source].is_pending), *in_use)
            own = tuple(withdrawn.pop(cell_id, ()))
            self._delivery.send([Sources(cell_id=cell_id, order=known.order, withdrawn=own)])
        self._delivery.send(
            Sources(cell_id=other_id, withdrawn=tuple(sources), successor=cell_id)
            for other_id, sources in withdrawn.items()
        )

    def _events(self, cell_id: str, known: CellPosition, parts: dict[str, Part], sources: list[str]) -> Iterator[Event]:
        has_samples = any(
            not part.outline.run.only_sweeps or known.parts[it].sent.samples for it, part in parts.items()
        )
        # The sweeps of a file that is gone cannot be numbered again, so no other may take their numbers.
        gone = (it for it, part in parts.items() if not any(file.number in self._present for file in part.files))
        sweep_cycle = max((known.parts[source].sent.last_sweep_cycle for source in gone), default=-1)
        for source in sources:
            part, sent = parts[source], known.parts[source].sent
            has_successor = source != sources[-1] and not part.outline.run.only_sweeps
            for named in part.files:
                if (file := self._present.get(named.number)) and file.record:
                    context = FeedContext(
                        cell_id, source, has_samples, sweep_cycle, part.finding, file.record.is_history
                    )
                    yield from self._file_events(file, named, context, has_successor)
            has_samples, sweep_cycle = has_samples or sent.samples > 0, max(sweep_cycle, sent.last_sweep_cycle)

    def _file_events(
        self, file: WatchedFile, named: DataFile, context: FeedContext, has_successor: bool
    ) -> Iterator[Event]:
        record, position, settings = file.record, file.position, self._settings
        assert record
        scan = self._scans.pop(file, None)
        unchanged_s = self._now_s - position.changed_s
        # A file with a successor is over, unless it is still being copied into the folder.
        finishing_s = min(_COPYING_S, settings.quiet_s) if has_successor else settings.old_s
        finished = unchanged_s >= finishing_s or (has_successor and self._once)
        if not (scan and scan.is_accepted):
            is_wanted = record.is_unsent or (finished and position.due_s < math.inf)
            if not is_wanted or not self._reader.is_as_scanned(file):
                return
            scan = None
        try:
            chunks = scan.chunks if scan and scan.from_start == (not record.reading) else None
            if chunks is not None:
                yield from self._chunk_events(file, named, context, chunks)
            if chunks is None or (scan and finished and not scan.finished and not scan.error and record.reading):
                with closing(self._reader.chunks(file, reading_of(record), finished, self._now_s)) as read:
                    yield from self._chunk_events(file, named, context, read)
        except (_RowsDifferError, PastChangedError):
            restart(record, self._positions)
            position.due_s = 0.0
            return
        except FileError as error:
            file.trouble = error
        finally:
            self._positions.touch_file(file.name)
            self._positions.touch_record(record)
        if isinstance(file.trouble, LockedError):
            return
        record.is_unsent = False
        position.due_s = math.inf if finished or not record.reading else position.changed_s + finishing_s
        if points := record.place.sweep.points:
            # The slowest points of a sweep take minutes each.
            patience_s = max(settings.quiet_s, min(_PERIODS_OF_A_POINT / points[-1][0], settings.old_s))
            usual, sent = record.place.sweep.usual_points, self._sent(context)
            if not usual and record.place.sweep.number > sent.last_sweep[0]:
                # Nothing tells how long a file's first sweep is. It is replaced if it grows.
                patience_s = settings.quiet_s / 2
            is_known = record.place.sweep.number <= sent.known_sweeps
            if unchanged_s >= patience_s or len(points) == usual or is_known or (self._once and len(points) > usual):
                yield from FileFeed(named, context, sent, record.place).open_sweep()
            if unchanged_s < patience_s:
                position.due_s = position.changed_s + patience_s

    def _sent(self, context: FeedContext) -> Sent:
        return self._positions.cell(context.cell_id).parts[context.source].sent

    def _chunk_events(
        self, file: WatchedFile, named: DataFile, context: FeedContext, chunks: Iterable[ReadChunk]
    ) -> Iterator[Event]:
        record, last = file.record, None
        assert record
        if not record.reading:
            record.progress, record.place = ReadProgress(), FeedPlace()
        for last in chunks:
            if not record.outline.follow(record.progress, last.chunk):
                raise _RowsDifferError
            self._reporter.pass_on(file, last.chunk.notes)
            try:
                yield from FileFeed(named, context, self._sent(context), record.place).events(last.chunk)
            except ValidationError as error:
                record.reading = b""
                raise FileError(f"{printable(file.path)} holds values that cannot be right: {explain(error)}") from None
            record.reading, record.assumed = last.reading, last.assumed
            self._positions.touch_record(record)
        if last:
            yield from FileFeed(named, context, self._sent(context), record.place).end(last.chunk)


def _stands_clear(part: Part, group: list[PlannedCell]) -> bool:
    """Whether more rows cannot change which of the group's runs overlap in time."""
    outline = part.outline
    others = [it.outline for cell in group for it in cell.parts if it is not part and not it.outline.run.only_sweeps]
    if (start_s := outline.run.start_unix_time_s) is None:
        return True
    meetings_s = (max(start_s, it.run.start_unix_time_s or 0.0) for it in others if it.end_unix_time_s > start_s)
    return all(outline.end_unix_time_s - meeting_s > _OVERLAP_SHOWS_S for meeting_s in meetings_s)
