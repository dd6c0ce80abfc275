"""Takes each event into the archive, once, and says what of it the cell's processor may see at once."""

from collections.abc import Callable, Iterator
from typing import Final

from btpf.events import AlertAction, CycleEvent, End, Event, GroupComparison, Registration, Remark, Samples, event_json
from btpf.ordering import Admitted, Ordering, Refused
from btpf.registration import combined, parse_registration, registration_text
from btpf.results import DeadLetter
from connectors.archive.ranges import inside, outside, with_range, without_range
from connectors.archive.sequence import Archived
from connectors.archive.sources import UNNUMBERED, Source
from stream_app.history.corrections import review
from stream_app.history.identity import latest_test, regroup
from stream_app.history.live import live_event, live_samples
from stream_app.history.records import Records
from stream_app.history.restarts import name_after_restarts

_START_HAS_MOVED_S: Final = 3600.0


def is_of_the_moment(event: Event) -> bool:
    """Whether it comes from somebody who looks at the cells, and so must not be acted on again in a rebuild."""
    return isinstance(event, AlertAction | GroupComparison) or (isinstance(event, Remark) and event.kind == "action")


class Intake:
    def __init__(self, records: Records, keeps_data: bool, is_awaited: Callable[[Event], bool]) -> None:
        """`is_awaited` says whether the cell's processor still waits for an event that others have overtaken."""
        self._records, self._keeps_data, self._is_awaited = records, keeps_data, is_awaited

    def take(self, event: Event) -> Iterator[Archived]:
        records = self._records
        belongs_to_moment = is_of_the_moment(event)
        if event.index is None and isinstance(event, Registration):
            yield from self._register(event)
        elif event.index is None and belongs_to_moment:
            yield from self._for_the_moment(event)
        else:
            suffix = UNNUMBERED if event.index is None else ""
            source = self._source(event.cell_id, event.source + suffix)
            if suffix:
                yield from self._take_unnumbered(source, event)
                return
            renamed = name_after_restarts(records.sources, source, event)
            source = source if renamed is event else self._source(event.cell_id, renamed.source)
            if isinstance(renamed, Samples):
                yield from self._take_samples(source, renamed)
            elif belongs_to_moment or isinstance(renamed, Registration):
                yield from self._take_in_place(source, renamed)
            else:
                yield from self._take_other(source, renamed)

    def _source(self, sent_id: str, name: str) -> Source:
        records = self._records
        if (source := records.sources.named(sent_id, name)) is not None:
            return source
        source = Source(sent_id, name, test=records.sender(sent_id).test)
        if (whole := self._whole_of(sent_id, name)) is not None:
            source.test, source.file_name, source.rank = whole.test, whole.file_name, whole.rank
            source.is_part, source.pending = True, whole.pending
        latest_test(records, sent_id)
        source.cell_id = records.identities.cell_of(sent_id, source.test)
        return records.sources.add(source)

    def _whole_of(self, sent_id: str, name: str) -> Source | None:
        return self._records.sources.named(sent_id, name.rpartition("/")[0]) if "/" in name else None

    def _for_the_moment(self, event: Event) -> Iterator[Archived]:
        """It names its cell as that is called now."""
        identities = self._records.identities
        key = identities.holder_of(event.cell_id) or latest_test(self._records, event.cell_id).key
        if (name := identities.placed(key)[1]) is not None:
            self._records.cell(name)
            yield Archived(event.model_copy(update={"cell_id": name, "index": None}))

    def _register(self, event: Registration) -> Iterator[Archived]:
        records = self._records
        sender = records.sender(event.cell_id)
        if event.complete:
            sender.complete, sender.inherited = registration_text(event), ""
        else:
            latest = records.sources.by_id(sender.latest_source)
            if latest and sender.before[:2] != (latest.id, latest.samples):
                sender.before = latest.id, latest.samples, sender.partial
            sender.partial = registration_text(combined(parse_registration(sender.partial, event.cell_id), event))
        for number in range(1, latest_test(records, event.cell_id).number + 1):
            if number <= sender.test and (name := records.identities.cell_of(event.cell_id, number)) is not None:
                review(records, records.cell(name))
        if event.index is None and (name := records.identities.cell_of(event.cell_id)) is not None:
            yield Archived(Registration(cell_id=name))  # so that a cell is shown before it has data

    def _take_in_place(self, source: Source, event: Event) -> Iterator[Archived]:
        """The archive keeps only its position, since a rebuild must not act on it again."""
        assert event.index is not None
        if outside(source.taken, event.index, event.index + 1):
            yield from self._register(event) if isinstance(event, Registration) else self._for_the_moment(event)
        yield from self._take_other(source, Registration(cell_id=event.cell_id, source=event.source, index=event.index))

    def _take_unnumbered(self, first: Source, event: Event) -> Iterator[Archived]:
        event = event.model_copy(update={"source": first.name})
        event = name_after_restarts(self._records.sources, first, event)
        source = first if event.source == first.name else self._source(event.cell_id, event.source)
        source.repeats = source.repeats or Ordering()
        self._records.sources.mark(source)
        for outcome in source.repeats.admit(event):
            if isinstance(outcome, Refused):
                sent = outcome.event.model_copy(update={"source": first.name.removesuffix(UNNUMBERED)})
                letter = DeadLetter(reason=outcome.reason, payload=event_json(sent), cell_id=event.cell_id)
                self._records.said.append(letter)
            elif isinstance(outcome, Admitted) and isinstance(outcome.event, Samples):
                yield from self._take_samples(source, outcome.event.model_copy(update={"index": source.stop}))
            elif isinstance(outcome, Admitted):
                yield from self._take_other(source, outcome.event)

    def _take_samples(self, source: Source, samples: Samples) -> Iterator[Archived]:
        assert samples.index is not None
        records, first, stop = self._records, samples.index, samples.index + samples.size
        for start, end in inside(source.missing, first, stop) if self._keeps_data else ():
            source.missing = without_range(source.missing, start, end)
            self._archive(source, samples.rows(start - first, end - first))
            self._note_refilled(source)
        for start, end in outside(source.taken, first, stop):
            part = samples if end - start == samples.size else samples.rows(start - first, end - first)
            item = Archived(part, source.id, follows=_follows(source, start))
            fills_gap, had_until = start < source.stop, source.end
            before = {cell.key: cell.wanted for cell in filter(None, [records.find_cell(source.cell_id)])}
            source.taken = with_range(source.taken, start, end)
            source.missing = source.missing if self._keeps_data else with_range(source.missing, start, end)
            self._archive(source, part)
            if source.cell_id is not None:
                cell = records.cell(source.cell_id)
                item = item._replace(event=part.model_copy(update={"cell_id": cell.cell_id}))
                is_late = fills_gap and not self._is_awaited(item.event)
                yield from live_samples(
                    records, cell, before.get(cell.key), source, item, had_until, fills_gap, is_late
                )

    def _archive(self, source: Source, samples: Samples) -> None:
        records, start, start_s, is_new = self._records, samples.index or 0, source.start_s, not source.samples
        is_first = is_new or start <= source.taken[0][0]
        source.note(samples, is_first, is_last=start + samples.size >= source.stop)
        records.sources.mark(source)
        if self._keeps_data and not source.is_purged:
            records.samples.add(source, samples)
        if is_new:
            records.events.claim(source.id)
            source.follows_removal = records.identities.cell_of(source.sent_id) is None
        if not source.pending and (is_new or abs((source.start_s or 0) - (start_s or 0)) > _START_HAS_MOVED_S):
            regroup(records, [source.sent_id], newcomer=source if is_new else None)

    def _take_other(self, source: Source, event: Event) -> Iterator[Archived]:
        records, position = self._records, event.index
        refills = position is not None and bool(inside(source.missing, position, position + 1))
        is_repeat = position is not None and not outside(source.taken, position, position + 1)
        if is_repeat and not (refills and self._keeps_data):
            return
        if not source.has_data and not source.pending:
            latest_test(records, source.sent_id)
            records.sources.move(source, source.sent_id, records.identities.cell_of(source.sent_id, source.test))
        home, anchor = self._place_of(source, event)
        anchor_position = (
            position or 0 if anchor is source and position is not None else anchor.reached if anchor else 0
        )
        entry = 0
        if self._keeps_data and not home.is_purged:
            entry = records.events.add(event, source.id, home.id, anchor.id if anchor else None, anchor_position)
        source.measurements += isinstance(event, CycleEvent)
        if source.measurements and not (source.homes or source.pending):
            tests = records.identities.of_sender(source.sent_id)
            source.homes = tuple(test.key for test in tests if test.number == source.test and not test.part_of)
        records.sources.mark(source)
        if isinstance(event, End) and event.of == "test" and anchor is not None and anchor_position >= anchor.stop - 1:
            anchor.ended = True
            records.samples.finish(anchor)
            records.sources.mark(anchor)
        fills_gap, follows = position is not None and position < source.stop, _follows(source, position or 0)
        if position is not None:
            source.taken = with_range(source.taken, position, position + 1)
            if refills:
                source.missing = without_range(source.missing, position, position + 1)
                self._note_refilled(source)
                return
        if not self._keeps_data and (position is not None or isinstance(event, CycleEvent)):
            source.missing = with_range(source.missing, position or 0, (position or 0) + 1)
        if home.cell_id is not None and not home.pending:
            item = Archived(event.model_copy(update={"cell_id": home.cell_id}), source.id, entry, follows)
            is_late = fills_gap and not self._is_awaited(item.event)
            yield from live_event(records, records.cell(home.cell_id), source, anchor, item, fills_gap, is_late)

    def _place_of(self, source: Source, event: Event) -> tuple[Source, Source | None]:
        """The source whose cell an event belongs to, and the source whose samples it comes after."""
        records = self._records
        if source.samples and event.index is not None:
            return source, source
        if source.is_part and (whole := self._whole_of(source.sent_id, source.name)) is not None:
            return source, whole
        anchor = records.sources.by_id(records.sender(source.sent_id).latest_source)
        name = anchor.cell_id if anchor else source.cell_id
        if name is not None and (cell := records.find_cell(name)) is not None:
            anchor = records.sources.by_id(cell.latest_source) or anchor
        return anchor if anchor and not source.file_name else source, anchor

    def _note_refilled(self, source: Source) -> None:
        if source.cell_id is not None:
            cell = self._records.cell(source.cell_id)
            cell.revise("the archive has got data that it lacked")
            if not source.missing:
                self._records.review_timeline(cell)


def _follows(source: Source, position: int) -> bool:
    return bool(inside(source.taken, position - 1, position))
