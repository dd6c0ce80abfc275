"""The job that takes events into the archive, and notices those that the worker has made the wrong thing of."""

import logging
import time
from collections.abc import Iterator
from contextlib import closing
from typing import Final

from confluent_kafka import Message

from btpf.cell import Cell
from btpf.definition import Definitions
from btpf.events import Edit, Event, Registration, Sources
from btpf.frames import Frame, in_frames
from btpf.registration import combined, registered, registration_text
from btpf.results import DeadLetter
from connectors.archive.sequence import Archived
from connectors.kafka.definitions import DefinitionLog
from connectors.kafka.following import Follower, Positions
from connectors.kafka.reading import Reader, time_of
from connectors.kafka.wire import Batch, by_partition, home_partition, read_message
from connectors.mirror.handover import is_handover
from connectors.store.facts import fact
from stream_app.history.intake import is_of_the_moment
from stream_app.sink.holding import HeldEvents
from stream_app.sink.jobs import JobContext
from stream_app.sink.mirror import Mirror, MirrorSettings, scopes_of
from stream_app.sink.routes import feeding_id, take_edit

# Samples that come in frames wait to be joined, the longer the more cells there are.
_CELLS_A_SECOND: Final = 50
_LONGEST_WAIT_S: Final = 300.0
_MOST_HELD_ROWS: Final = 6_000_000
_MOST_ROWS_OUTSIDE_FRAMES: Final = 200_000

_log = logging.getLogger(__name__)


class ArchiveJob:
    """Several may work on one store. Each has its share of the partitions."""

    def __init__(self, context: JobContext, settings: MirrorSettings, partitions: int) -> None:
        self._context, self._cluster, self._settings = context, context.cluster, settings
        self._partitions = partitions
        self._held: dict[int, HeldEvents] = {}
        self._positions: Positions = {}
        self._routed: dict[str, str | None] = {}
        self._archived = context.monitor.counter("archived_samples", "Samples and other events taken into the archive")

    def run(self) -> None:
        cluster, group = self._cluster, self._cluster.archive_group
        with closing(Mirror(cluster, self._settings)) as self._mirror, closing(Reader(cluster, group)) as reader:
            self._log = self._context.persist("archive", lambda: DefinitionLog(cluster, reader))
            tables = self._mirror.tables
            self._context.follow(
                "archive",
                lambda: Follower(cluster, group, [cluster.events], lambda: tables.positions(group), True),
                self._turn,
            )

    def _turn(self, follower: Follower) -> None:
        batch = follower.next_batch()
        if batch.reassigned:
            self._held, self._positions = {}, {}
        for loss in batch.losses:
            _log.warning("%d messages of %s were gone before the archive had read them", loss.messages, loss.place)
            with self._mirror.transaction():
                self._mirror.note_lost_events(loss.place[1])
        for message in batch.messages:
            for item in self._own_events(message):
                if (partition := message.partition() or 0) not in self._held:
                    self._held[partition] = HeldEvents(time.monotonic(), time_of(message))
                self._held[partition].add(item)
        self._positions |= batch.positions
        for place in [place for place in self._positions if self._is_due(place[1])]:
            done = {place: self._positions.pop(place)}
            self._archive(self._held.pop(place[1], None), done)
            follower.commit(done)

    def _own_events(self, message: Message) -> Iterator[Event | Frame]:
        """The worker passes on those that are in another cell's partition, and sets aside what cannot be read."""
        if is_handover(dict(message.headers() or ())):
            return
        for item in in_frames(one for one in read_message(message.value() or b"") if not isinstance(one, DeadLetter)):
            for home, part in by_partition(item, self._partitions):
                if home == message.partition():
                    yield part

    def _is_due(self, partition: int) -> bool:
        if (held := self._held.get(partition)) is None or held.rows_outside_frames >= _MOST_ROWS_OUTSIDE_FRAMES:
            return True
        everything = self._held.values()
        if sum(one.rows for one in everything) >= _MOST_HELD_ROWS and held.rows == max(one.rows for one in everything):
            return True
        wait_s = min(sum(one.framed_cells for one in everything) / _CELLS_A_SECOND, _LONGEST_WAIT_S)
        return time.monotonic() - held.since_s >= wait_s

    def _archive(self, held: HeldEvents | None, positions: Positions) -> None:
        mirror = self._mirror
        events = list(held.events()) if held else []
        self._log.keep_fresh()
        with mirror.transaction():
            if held is not None:
                self._routed = mirror.tables.routed_cells()
                fed = {item.event.cell_id for event in events for item in self._take(event)}
                self._compare_with_then(fed, held.first_time_s, mirror.cells.definitions)
                mirror.producer.flush()
            mirror.tables.save_positions(self._cluster.archive_group, positions)
        self._archived.inc(held.rows if held else 0)

    def _take(self, event: Event) -> list[Archived]:
        mirror, sent_id = self._mirror, event.cell_id
        if isinstance(event, Edit):
            take_edit(mirror, event)
            return []
        if isinstance(event, Sources):
            mirror.tables.ask_for_check([sent_id, *event.moved.values(), *filter(None, [event.successor])])
        records, leads_to = mirror.records, self._routed.get(sent_id, sent_id)
        was_given_up = (
            leads_to is not None
            and records.find_cell(leads_to) is None
            and records.identities.present_name(leads_to) != leads_to
        )
        items = self._take_registration(event) if isinstance(event, Registration) else mirror.cells.take(event)
        if was_given_up and (cell := records.find_cell(leads_to)):
            # While a worker still used the name for the other cell, this one's results were taken for late ones.
            cell.revise("its name was another cell's before")
        for item in (item for item in items if item.joins or item.is_left_out):
            if item.joins or mirror.tables.route(sent_id).uses(event.source):
                mirror.records.cell(item.event.cell_id).revise("its files overlap")
            mirror.tables.ask_for_check([sent_id])
        items = [item for item in items if not item.is_left_out]
        if leads_to is None and items:
            self._make_up_for(event, items[-1].event)
        if not items or any(item.event.cell_id != leads_to for item in items):
            mirror.tables.ask_for_check([sent_id])
        return items

    def _take_registration(self, event: Registration) -> list[Archived]:
        """The worker puts it on top of what it has, though an edit or the cell list may take precedence."""
        mirror, sent_id = self._mirror, event.cell_id
        before = mirror.records.find_cell(mirror.history.cell_of(sent_id))
        as_sent = event if event.complete or before is None else combined(before.wanted_registration(), event)
        items = mirror.cells.take(event)
        cell = mirror.records.find_cell(mirror.history.cell_of(sent_id))
        if cell and (mirror.tables.is_pinned(sent_id) or (items and registration_text(as_sent) != cell.registration)):
            mirror.tables.pin(feeder := feeding_id(mirror, cell.cell_id) or sent_id)
            mirror.tables.ask_for_check([feeder])
        return items

    def _make_up_for(self, sent: Event, taken: Event) -> None:
        """The worker has passed over this event, since its cell's state is kept under another id."""
        mirror, cell_id = self._mirror, taken.cell_id
        if not is_of_the_moment(sent):
            if not isinstance(sent, Registration | Sources):
                mirror.records.cell(cell_id).revise(f"data came under the id {sent.cell_id}")
            return
        for sent_id in mirror.tables.ids_leading_to(cell_id):
            batch = Batch()
            for message in (*batch.add(taken.model_copy(update={"cell_id": sent_id})), *batch.finish()):
                mirror.producer.send(self._cluster.events, home_partition(sent_id, self._partitions), message)

    def _compare_with_then(self, cell_ids: set[str], time_s: float, definitions: Definitions) -> None:
        """The worker may have processed these events long ago, with other definitions or an earlier release."""
        mirror, then = self._mirror, self._log.at(time_s)
        since_s = float(fact(mirror.connection, "kafka_mirrored_since_s") or 0)
        is_of_first_release = self._log.is_of_first_release and time_s < since_s
        if not is_of_first_release and scopes_of(then) == scopes_of(definitions):
            return
        for record in filter(None, map(mirror.records.find_cell, cell_ids)):
            cell = registered(Cell(record.cell_id), record.wanted_registration())
            if is_of_first_release and record.has_results:
                record.revise("this release of rigwatch has new figures")
            elif record.has_results and _ids(then, cell) != _ids(definitions, cell):
                record.revise("its definitions have changed")


def _ids(definitions: Definitions, cell: Cell) -> set[str]:
    return {one.id for one in definitions.for_cell(cell)}
