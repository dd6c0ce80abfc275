"""A cell's archived events in the order of the test, whatever order they arrived in.

Samples come as the cell's timeline has them. Another event keeps its place among those of its own source or file.
From any other source, it goes by its wall clock if it has one, and else after the samples that it arrived after.
"""

import heapq
import math
import sqlite3
from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Iterator
from typing import Final, NamedTuple

from btpf.events import Event, Samples
from btpf.ordering import Ordering
from connectors.archive.events import Entry, EventArchive
from connectors.archive.ranges import inside
from connectors.archive.rows import RowFinder
from connectors.archive.runs import Piece
from connectors.archive.samples import SampleArchive
from connectors.archive.sources import Source, SourceTable
from connectors.archive.timeline import timeline_of

STEP_SAMPLES: Final = 16_384
"""No event of a sequence holds more, which bounds the memory and the time of one step."""


class Archived(NamedTuple):
    """An event, and where the archive has it."""

    event: Event
    source: int = 0
    entry: int = 0
    """The id of an event that is not samples."""
    follows: bool = False
    """The position before it in its source was received, though perhaps not by this cell."""
    joins: bool = False
    """These samples go on from those of another export of the same run."""
    is_after_gap: bool = False
    """The archive has nothing just before it in its source, so there is nothing to wait for."""
    is_left_out: bool = False
    """These samples are only to be checked for alarms."""

    def prepare(self, ordering: Ordering) -> None:
        """Tell an ordering that nothing is missing before this event, where it could not know that."""
        if self.joins and isinstance(self.event, Samples):
            ordering.join(self.event)
        elif self.follows:
            ordering.resume(self.event)
        elif self.is_after_gap:
            ordering.lost_before = self.event.index or 0


class Sequence:
    """What the archive holds of a cell at this moment. With `after`, only what has come since that sequence."""

    def __init__(
        self,
        connection: sqlite3.Connection,
        cell_id: str,
        after: "Sequence | None" = None,
        pieces: Iterable[Piece] | None = None,
    ) -> None:
        """`pieces` stand in for those of the cell's present timeline."""
        self._cell_id, self._table = cell_id, SourceTable(connection)
        self._samples: SampleArchive = after._samples if after is not None else SampleArchive(connection)
        self._events, self.rows = EventArchive(connection), RowFinder(self._samples)
        self.sources = {source.id: source for source in self._table.of_cell(cell_id) if not source.pending}
        self.timeline = timeline_of(self.sources.values(), self.rows)
        self.pieces = self.timeline.pieces if pieces is None else tuple(pieces)
        self._starts: dict[int, int] = {} if after is None else {one.source: one.stop for one in after.pieces}
        since: int = 0 if after is None else after._last_entry
        self._entries = self._events.entries(self.sources.keys() - self.timeline.rivals.keys(), since)
        self._last_entry: int = self._entries[-1].id if self._entries else since
        self._senders = {key: self._table.by_id(key) for key in {entry.source for entry in self._entries}}

    def __iter__(self) -> Iterator[Archived]:
        return self._named_apart(self._in_order(self.pieces, self._entries))

    def only_samples(self) -> Iterator[Archived]:
        return self._named_apart(self._in_order(self.pieces, []))

    def samples_from(self, source_id: int, position: int) -> Iterator[Archived]:
        """From this place on, the samples and the ends among them, which is all that shapes a cycle's curves."""
        places = (at for at, one in enumerate(self.pieces) if one.source == source_id and position < one.stop)
        later = self.pieces[next(places, len(self.pieces)) :]
        self._starts = {source_id: position}
        first = {piece.source: position if piece.source == source_id else piece.start - 1 for piece in later[::-1]}
        ends = (self._on_the_timeline(one) for one in self._entries if one.type == "end" and one.anchor is not None)
        due = [entry for entry in ends if entry.anchor_position > first.get(entry.anchor or 0, math.inf)]
        return self._named_apart(self._in_order(later, due))

    def _named_apart(self, items: Iterator[Archived]) -> Iterator[Archived]:
        """The sources of merged cells may have one name. Only those of the id that feeds the cell now keep it."""
        latest = self.sources.get(self.pieces[-1].source) if self.pieces else None
        counts = Counter(source.name for source in self.sources.values())
        shared = (one for one in self.sources.values() if counts[one.name] > 1)
        names = {one.id: f"{one.name}@{one.id}" for one in shared if not (latest and latest.sent_id == one.sent_id)}
        for item in items:
            name = names.get(item.source)
            yield item._replace(event=item.event.model_copy(update={"source": name})) if name else item

    def _in_order(self, pieces: tuple[Piece, ...], entries: list[Entry]) -> Iterator[Archived]:
        if not pieces:
            yield from map(self._load, self._without_samples(entries))
            return
        sampled = {key: source for key in {piece.source for piece in pieces} if (source := self._table.by_id(key))}
        has_clock = all(source.first_unix_s for source in sampled.values())
        anchored: defaultdict[int | None, list[Entry]] = defaultdict(list)
        timed, last = list[Entry](), list[Entry]()
        for entry in entries:
            sender = self._senders[entry.source]
            is_own = entry.source == entry.anchor or (sender and sender.is_part)
            entry = self._on_the_timeline(entry)
            if entry.time_s is not None and has_clock and not (is_own and entry.anchor in sampled):
                timed.append(entry)
            else:
                (anchored[entry.anchor] if entry.anchor is None or entry.anchor in sampled else last).append(entry)
        waiting = deque(_merged(timed, {entry.id: entry.time_s or 0.0 for entry in timed}))
        yield from map(self._load, anchored[None])
        # An event that takes a position of a source comes after those that arrived when it had come that far.
        due = {
            key: deque(sorted(anchored[key], key=lambda entry: (entry.anchor_position, entry.source == key, entry.id)))
            for key in sampled
        }
        final = {piece.source: piece for piece in pieces}
        for piece in (piece for piece in pieces if piece.source in sampled):
            for item in self._of_piece(piece, sampled[piece.source], due[piece.source], piece is final[piece.source]):
                yield from self._after_waiting(item, waiting)
        yield from map(self._load, heapq.merge(waiting, last))

    def _on_the_timeline(self, entry: Entry) -> Entry:
        """An event that came after a row which is a repeat stands after the same row of the export that is used."""
        run = self.timeline.runs.get(entry.anchor or 0)
        if run is None or len(run.sources) == 1:
            return entry
        anchor = self.sources[entry.anchor or 0]
        row = max(min(entry.anchor_position, anchor.end) - 1, 0)
        source, position = self.timeline.locate(anchor, row, self.rows) or (anchor.id, row)
        if source == anchor.id:
            return entry
        own_position = None if entry.source == anchor.id else entry.position
        return entry._replace(anchor=source, anchor_position=position + 1, position=own_position)

    def _of_piece(self, piece: Piece, source: Source, due: deque[Entry], is_final: bool) -> Iterator[Archived | Entry]:
        position = max(piece.start, self._starts.get(source.id, 0))
        joins = piece.joins and position == piece.start
        while position < piece.stop and (rest := inside(source.taken, position, piece.stop)):
            start, position = rest[0][0], min(rest[0][0] + STEP_SAMPLES, piece.stop)
            for samples in self._samples.read(source, self._cell_id, start, position):
                first = samples.index or 0
                while due and (rows := due[0].anchor_position - first) < samples.size:
                    if rows > 0:
                        yield _of_samples(samples.rows(0, rows), source, joins)
                        samples, first, joins = samples.rows(rows), first + rows, False
                    yield due.popleft()
                yield _of_samples(samples, source, joins)
                joins = False
        while due and (is_final or due[0].anchor_position <= piece.stop):
            yield due.popleft()

    def _after_waiting(self, item: Archived | Entry, waiting: deque[Entry]) -> Iterator[Archived]:
        """The item, with the timed events that belong before it or among its rows."""
        if isinstance(item, Entry):
            place = item.anchor, item.anchor_position
            while waiting and waiting[0].id < item.id and (waiting[0].anchor, waiting[0].anchor_position) == place:
                yield self._load(waiting.popleft())
            yield self._load(item)
            return
        samples = item.event
        assert isinstance(samples, Samples)
        while waiting and samples.unix_time_s is not None:
            later = samples.unix_time_s > (waiting[0].time_s or 0.0)
            later[:-1] &= later[1:]  # one wrong date does not count
            if not later.any():
                break
            if rows := int(later.argmax()):
                yield item._replace(event=samples.rows(0, rows))
                samples, item = samples.rows(rows), item._replace(follows=True, joins=False, is_after_gap=False)
            yield self._load(waiting.popleft())
        yield item._replace(event=samples)

    def _without_samples(self, entries: list[Entry]) -> Iterable[Entry]:
        """By the wall clock if every measurement has one, else in the sender's order of files, else as they arrived."""
        measured = [entry for entry in entries if entry.type in ("sweep", "curve", "capacity")]
        ranks = {key: sender.rank for key, sender in self._senders.items() if sender and sender.rank is not None}
        keys: dict[int, float] = {}
        if all(entry.time_s is not None for entry in measured):
            latest_s = -math.inf
            for entry in entries:
                latest_s = max(latest_s, entry.time_s or -math.inf)
                keys[entry.id] = latest_s if entry.time_s is None else entry.time_s
        else:
            keys = {entry.id: ranks.get(entry.source, math.inf) for entry in entries}
        return _merged(entries, keys)

    def _load(self, entry: Entry) -> Archived:
        sender, position = self._senders[entry.source], entry.position or 0
        follows = sender is not None and bool(inside(sender.taken, position - 1, position))
        event = self._events.read(entry.id, self._cell_id)
        if event.index != entry.position:
            event = event.model_copy(update={"index": entry.position})
        if sender is not None and event.index is not None and event.source != sender.name:
            event = event.model_copy(update={"source": sender.name})
        return Archived(event, entry.source, entry.id, follows, is_after_gap=not follows and position > 0)


def _of_samples(samples: Samples, source: Source, joins: bool) -> Archived:
    position = samples.index or 0
    follows = bool(inside(source.taken, position - 1, position))
    return Archived(samples, source.id, follows=follows, joins=joins, is_after_gap=not follows and position > 0)


def _merged(entries: Iterable[Entry], keys: dict[int, float]) -> Iterable[Entry]:
    """By their keys and then by arrival, except that each source keeps its own order."""
    by_source: defaultdict[int, list[Entry]] = defaultdict(list)
    for entry in entries:
        by_source[entry.source].append(entry)
    for own in by_source.values():
        numbered = iter(sorted((one for one in own if one.position is not None), key=lambda one: one.position or 0))
        own[:] = [entry if entry.position is None else next(numbered) for entry in own]
    return heapq.merge(*by_source.values(), key=lambda entry: (keys[entry.id], entry.id))
