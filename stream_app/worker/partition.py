"""One partition of the events topic in a worker: its messages, and the order in which their work is made safe."""

import logging
import math
import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import takewhile
from typing import Final

import numpy as np
from msgspec.structs import replace

from btpf.errors import NewerFormatError, RigwatchError
from btpf.events import End, Event
from btpf.frames import SHORT_ROWS, Frame, in_frames
from btpf.results import DeadLetter
from connectors.kafka.reading import origin
from connectors.kafka.results import send_results
from connectors.kafka.wire import by_partition, home_partition, read_message
from connectors.mirror.handover import is_handover, unpack_handover
from stream_app.worker.cells import Cells
from stream_app.worker.context import PartitionTable, WorkerContext
from stream_app.worker.forwarding import forward, forwarded_from
from stream_app.worker.processing import Processing
from stream_app.worker.record import CHECKPOINT_KEY, Checkpoint, Position, unpack_checkpoint
from stream_app.worker.schedule import SaveSchedule

_WRITES_AT_ONCE: Final = 16

_log = logging.getLogger(__name__)


class Partition:
    """Takes the messages of one partition, sends their results, and then saves the cells with a checkpoint.

    Times called `..._s` are monotonic.
    """

    def __init__(self, number: int, table: PartitionTable, worker: WorkerContext, now_s: float) -> None:
        self.number, self._worker = number, worker
        self.cells = Cells(table, worker.metrics)
        self.processing = Processing(self.cells, worker.processor, worker.definitions_at(time.time()), now_s)
        self._schedule = SaveSchedule(worker.cluster.settings.checkpoint_interval_s, now_s)
        self.checkpoint = unpack_checkpoint(table.get(CHECKPOINT_KEY))
        """The checkpoint that was last saved. None for a new partition, and for state that the first release saved."""
        self.next_offset = self.checkpoint.next_offset if self.checkpoint else 0
        self.position: Position | None = None
        """The position of the latest message that was taken."""
        self._ahead: dict[str, Position] = {}  # cells that were saved with messages that are yet to be read again
        self._with_unsent: list[str] = []
        self._cells_of_message: set[str] = set()  # that have had an event of the present, forwarded message
        for cell_id, record in self.cells.load(now_s):
            if (seen := record.seen.get(number)) is not None and seen.offset >= self.next_offset:
                self._ahead[cell_id] = seen
            if record.live:
                self.processing.watch_later(cell_id)
            if record.unsent:
                self._with_unsent.append(cell_id)
        self.last = self.checkpoint.last if self.checkpoint else max(self._ahead.values(), default=None)
        """The position of the latest message whose work has been done, now or before."""
        self._ahead_until_s = max((seen.time_s for seen in self._ahead.values()), default=0.0)

    @property
    def saved_offset(self) -> int:
        return self.checkpoint.next_offset if self.checkpoint else 0

    @property
    def heard_s(self) -> float:
        return self._schedule.heard_s

    @property
    def unsaved_cells(self) -> int:
        return len(self._schedule)

    @property
    def needs_saving(self) -> bool:
        return self.cells.has_staged or self._schedule.first_offset(self.next_offset) > self.saved_offset

    def begin(self, offset: int, last: Position | None) -> None:
        """Go on from this offset."""
        self.next_offset, self.last = offset, last
        if self._with_unsent or self.checkpoint != self._next_checkpoint(step=0):
            self.save()

    def take(self, offset: int, time_s: float, value: bytes, headers: Mapping[str, bytes], now_s: float) -> None:
        """Take in one message. Nothing of it is safe before its cells have been saved."""
        worker, position, forwarded = self._worker, Position(offset, 0, time_s), forwarded_from(headers)
        self.processing.now_s, self.next_offset = now_s, offset
        self.processing.use(worker.definitions_at(forwarded[1].time_s if forwarded else time_s))
        self._cells_of_message.clear()
        self._schedule.heard(len(value), now_s)
        if time_s > self._ahead_until_s:
            self._ahead = {}
        is_new = self.last is None or not position.is_covered_by(self.last)
        self.position, self.last = position, position if is_new else self.last
        items = self._take_over(value, position) if is_handover(headers) else read_message(value)
        strays: list[tuple[int, Event | Frame]] = []
        for item in in_frames(item for item in items if not isinstance(item, DeadLetter)):
            cell_ids = item.cell_ids if isinstance(item, Frame) else (item.cell_id,)
            worker.metrics.events.inc(len(cell_ids))
            fresh = self._schedule.saved_among(cell_ids)
            at_home = all(home_partition(cell_id, worker.partitions) == self.number for cell_id in fresh)
            for home, part in [(self.number, item)] if at_home else by_partition(item, worker.partitions):
                if home != self.number:
                    strays.append((home, part))
                else:
                    self._take_own(part, position, forwarded, fresh if part is item else None)
        if is_new:  # else they have been delivered before
            where = origin(worker.cluster.events, self.number, offset)
            self.processing.results += [replace(one, origin=where) for one in items if isinstance(one, DeadLetter)]
        forward(worker, strays, self.number, position)
        self.next_offset = offset + 1
        worker.metrics.messages.inc()

    def process_urgent(self, until_s: float) -> None:
        self._hasten_due()
        self.processing.gatherer.process_urgent(until_s)
        self.send_results()

    def process_due(self, until_s: float = math.inf) -> bool:
        """Send the results of the cells with news. Returns whether there was time for all."""
        self._hasten_due()
        done = self.processing.gatherer.process_due(until_s)
        self.send_results()
        return done

    def send_results(self) -> None:
        worker, results = self._worker, self.processing.results
        if results:
            self.processing.results = []
            stamped = [self._stamped(result) if type(result) is DeadLetter else result for result in results]
            worker.require_unfrozen()
            send_results(worker.cluster, worker.producer, self.number, stamped)
            worker.metrics.results.inc(len(results))

    def stage_due(self, now_s: float, until_s: float = math.inf, hurry: bool = False, early: bool = True) -> bool:
        """Put the cells whose time has come into the next `save`. Returns whether there was time for all."""
        self._schedule.advance(now_s)
        while (cell_id := self._schedule.due(hurry, early)) is not None:
            if time.monotonic() >= until_s:
                return False
            self._stage(cell_id)
        return True

    def act_on_the_clock(self, caught_up_s: float, now_s: float) -> None:
        """Raise silences, and give up waiting for missing events. Their results go out with the next `save`."""
        # What is missing may lie in a partition whose worker has died, until another takes that over.
        patience_s = 2 * self._worker.cluster.settings.session_timeout_s
        self.processing.now_s = now_s
        for cell_id in self.processing.out_of_time(caught_up_s, patience_s):
            self.processing.act_on_the_clock(cell_id)
            self._with_unsent.append(cell_id)
            self._stage(cell_id)
        if self._with_unsent:
            self.save()

    def save(self) -> None:
        save_together(self._worker, [self])

    def write(self) -> None:
        """Write the staged cells and a checkpoint. Call it only once all results have been delivered."""
        self.cells.save(checkpoint := self._next_checkpoint())
        self.checkpoint = checkpoint

    def send_unsent(self) -> None:
        """Send the results that had to be saved first. Call it only after that save."""
        for cell_id in self._with_unsent:
            cell = self.cells[cell_id]
            self.processing.results += cell.unsent
            cell.unsent, cell.changed = [], True
            self._schedule.add([cell_id], self.next_offset, self.processing.now_s)  # to be saved again without them
            self._schedule.hasten(cell_id)
        self._with_unsent.clear()
        self.send_results()

    def _hasten_due(self) -> None:
        for cell_id in self.processing.gatherer.due_cells():
            self._schedule.hasten(cell_id)  # saving costs little while a cell is unpacked and holds no rows

    def _next_checkpoint(self, step: int = 1) -> Checkpoint:
        worker, before = self._worker, self.checkpoint or Checkpoint(0, 0)
        results_end = worker.producer.ends.get((worker.cluster.results, self.number), before.results_end)
        return Checkpoint(before.number + step, self._schedule.first_offset(self.next_offset), self.last, results_end)

    def _take_own(
        self, item: Event | Frame, position: Position, forwarded: tuple[int, Position] | None, fresh: list[str] | None
    ) -> None:
        """Take in an event or frame of this partition. `fresh` are its cells with nothing unsaved, if known."""
        if not isinstance(item, Frame):
            is_used = self.processing.is_for_the_processor(item)
            if not (is_used and self._wants(item.cell_id, position, forwarded)):
                return
        elif self._ahead or forwarded or (self.cells.filtered and not self.cells.filtered.isdisjoint(item.cell_ids)):
            wanted = np.array([self._wants(one, position, forwarded) for one in item.cell_ids])
            if not wanted.all():
                item, fresh = item.select(wanted), None
        if fresh is None:
            fresh = list(item.cell_ids) if isinstance(item, Frame) else [item.cell_id]
        self._schedule.add(fresh, position.offset, self.processing.now_s)
        for event in self.processing.take(item):
            if event.size > SHORT_ROWS or isinstance(event, End):
                self._schedule.hasten(event.cell_id)

    def _wants(self, cell_id: str, position: Position, forwarded: tuple[int, Position] | None) -> bool:
        """Whether the cell has not had this message yet, and is fed under this id."""
        if (seen := self._ahead.get(cell_id)) is not None and position.is_covered_by(seen):
            return False
        if (route := self.cells.routes.get(cell_id)) is not None and route.cell_id is None:
            return False
        if forwarded is not None:  # a worker that goes over its partition again passes the same events on again
            cell, (partition, first_position) = self.cells[cell_id], forwarded
            if (seen := cell.seen.get(partition)) is not None and first_position.is_covered_by(seen):
                return cell_id in self._cells_of_message
            cell.seen[partition], cell.changed = first_position, True
            self._cells_of_message.add(cell_id)
        return True

    def _take_over(self, value: bytes, position: Position) -> list[Event | Frame | DeadLetter]:
        """Replace a cell by the rebuilt one in a handover, and save it. Gives a dead letter if that is unreadable."""
        try:
            handover = unpack_handover(value)
        except NewerFormatError:
            raise
        except RigwatchError as error:
            return [DeadLetter(reason=str(error), payload=value)]
        cell_id = handover.sent_id
        if (seen := self._ahead.get(cell_id)) is None or not position.is_covered_by(seen):
            self.processing.take_over(handover, self._events_of(cell_id, handover.next_offset, position.offset))
            self._with_unsent.append(cell_id)
            self._stage(cell_id)
            self.save()
        return []

    def _events_of(self, cell_id: str, start: int, stop: int) -> Iterator[Event]:
        """Read again what came for one cell between two offsets."""
        if start >= stop:
            return
        with closing(self._worker.reader.messages(self._worker.cluster.events, self.number, start)) as messages:
            for message in takewhile(lambda message: (message.offset() or 0) < stop, messages):
                for item in () if is_handover(dict(message.headers() or ())) else read_message(message.value() or b""):
                    if isinstance(item, Frame):
                        yield from [item.samples(item.cell_ids.index(cell_id))] if cell_id in item.cell_ids else ()
                    elif not isinstance(item, DeadLetter) and item.cell_id == cell_id:
                        yield item

    def _stage(self, cell_id: str) -> None:
        self.processing.gatherer.process_held(cell_id)
        cell = self.cells[cell_id]
        seen = cell.seen.get(self.number)
        if self.position is not None and not (seen is not None and self.position.is_covered_by(seen)):
            cell.seen[self.number] = self.position
        if cell.state is None or not cell.state.is_live:
            self.processing.gatherer.forget(cell_id)
        self._schedule.note_saved(cell_id, self.cells.stage(cell_id))

    def _stamped(self, letter: DeadLetter) -> DeadLetter:
        where = letter.origin or origin(self._worker.cluster.events, self.number)
        _log.warning("set aside: %s", letter.reason, extra={"cell_id": letter.cell_id, "origin": where})
        self._worker.metrics.dead_letters.inc()
        return replace(letter, origin=where, time_s=time.time())


def save_together(worker: WorkerContext, partitions: Sequence[Partition]) -> None:
    """Deliver all results, then save the partitions side by side, since a transaction is mostly waiting."""
    for partition in partitions:
        partition.send_results()
    worker.producer.flush()
    worker.require_unfrozen()
    with ThreadPoolExecutor(_WRITES_AT_ONCE) as pool:
        list(pool.map(Partition.write, partitions))
    for partition in partitions:
        partition.send_unsent()
