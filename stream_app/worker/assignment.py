"""The partitions that a worker holds between two rebalances: how far each has come, and whose checkpoint is next."""

import logging
import time
from collections import defaultdict, deque
from collections.abc import Awaitable, Callable, Iterable, Mapping
from contextlib import closing
from typing import Final

from btpf.errors import DeliveryError
from btpf.results import DeadLetter
from connectors.kafka.dead_letters import send_letter
from connectors.kafka.reading import Reader, origin
from connectors.kafka.wire import home_partition
from stream_app.worker.partition import Partition, Surroundings
from stream_app.worker.record import Record, unpack_record

_SAVES_PER_S: Final = 100
_LEAST_PAUSE_S: Final = 1.0
_IDLE_S: Final = 5.0
_SPARE_S: Final = 0.02  # of each tick, for cells with no news; a checkpoint takes those that it did not reach

_log = logging.getLogger(__name__)


class Assignment:
    def __init__(
        self,
        committed: Mapping[int, int],
        records: Iterable[tuple[str, bytes]],
        around: Surroundings,
        reader: Reader,
        commit: Callable[[Mapping[int, int]], Awaitable[bool]],
    ) -> None:
        """`committed` has the next offset of each partition, and `commit` says whether the group took new ones."""
        self._around, self._reader, self._commit = around, reader, commit
        self._committed, self._next = dict(committed), dict(committed)
        by_partition: defaultdict[int, dict[str, Record]] = defaultdict(dict)
        for cell_id, data in records:
            if (home := home_partition(cell_id, around.partitions)) in committed:
                by_partition[home][cell_id] = unpack_record(cell_id, data)
        now_s = time.monotonic()
        self._partitions = {
            number: Partition(number, by_partition.pop(number, {}), around, now_s) for number in committed
        }
        self._turns = deque(self._partitions.values())
        self._taken_s = self._next_checkpoint_s = self._goal_s = now_s
        self._goal: Mapping[int, int | None] = dict.fromkeys(committed)
        self._caught_up_s: float | None = None

    @property
    def cells(self) -> int:
        return sum(len(partition.cells) for partition in self._partitions.values())

    def take(self, number: int, offset: int, time_s: float, value: bytes, headers: Mapping[str, bytes]) -> None:
        if offset < self._next[number]:
            return
        if offset > self._next[number]:
            self._account_for_hole(number, self._next[number], offset)
        self._taken_s = time.monotonic()
        self._partitions[number].take(offset, time_s, value, headers, self._taken_s)
        self._next[number] = offset + 1

    async def tick(self, ends: Mapping[int, int | None]) -> None:
        """`ends` has the end of each partition, where the broker has told it."""
        now_s = time.monotonic()
        for partition in self._partitions.values():
            partition.tick(_SPARE_S / len(self._partitions), now_s)
        self._follow_progress(ends, now_s)
        if now_s >= self._next_checkpoint_s and (due := self._next_in_turn()):
            saved = await self._checkpoint(due, self._caught_up_s)
            # Writing state is the dearest part of the work, so the more there is of it the rarer it is done.
            longest_s = self._around.cluster.settings.checkpoint_interval_s * len(due) / len(self._partitions)
            self._next_checkpoint_s = now_s + min(max(saved / _SAVES_PER_S, _LEAST_PAUSE_S), longest_s)

    async def finish(self, within_s: float) -> None:
        """Save as many partitions as there is time for. The next owner of the others repeats their latest work."""
        until_s = time.monotonic() + within_s
        while time.monotonic() < until_s and (due := self._next_in_turn()):
            await self._checkpoint(due, None)
            for partition in due:
                self._turns.remove(partition)

    def _next_in_turn(self) -> list[Partition]:
        """The partitions with something to save, up to about a second's share of cells."""
        due: list[Partition] = []
        for _ in range(len(self._turns)):
            if sum(partition.changed_cells for partition in due) >= _SAVES_PER_S:
                break
            self._turns.rotate()
            partition = self._turns[0]
            moved = self._next[partition.number] > self._committed[partition.number]
            if moved or partition.needs_checkpoint(self._caught_up_s):
                due.append(partition)
        return due

    async def _checkpoint(self, partitions: list[Partition], caught_up_s: float | None) -> int:
        # Committing what is already committed proves that the partitions are still this worker's to write.
        if not partitions or not await self._commit({part.number: self._committed[part.number] for part in partitions}):
            return 0
        saved = sum(partition.checkpoint(caught_up_s, time.monotonic()) for partition in partitions)
        reached = {partition.number: self._next[partition.number] for partition in partitions}
        if await self._commit(reached):
            self._committed.update(reached)
        return saved

    def _follow_progress(self, ends: Mapping[int, int | None], now_s: float) -> None:
        """Silence is judged only up to a time whose messages have all been handled, so that a backlog is no alarm."""
        reached = all(end is not None and self._next[number] >= end for number, end in self._goal.items())
        idle = now_s - self._taken_s > _IDLE_S  # a partition can end in a transaction's marker, which never comes
        if reached or (idle and None not in self._goal.values()):
            self._caught_up_s = self._goal_s
        if reached or idle or None in self._goal.values():
            self._goal, self._goal_s = ends, now_s
        metrics = self._around.metrics
        metrics.lag.set(sum(max(0, (end or 0) - self._next[number]) for number, end in ends.items()))
        metrics.cells.set(self.cells)

    def _account_for_hole(self, number: int, expected: int, found: int) -> None:
        """The last guard against a skipped message. Only the markers of transactions leave a harmless hole."""
        cluster = self._around.cluster
        with closing(self._reader.messages(cluster.events, number, expected)) as messages:
            first = next(messages, None)
        if first is not None and (first.offset() or 0) < found:
            raise DeliveryError(f"the consumer skipped offsets {expected} to {found - 1} of partition {number}")
        if (oldest := self._reader.bounds(cluster.events, number)[0]) > expected:
            reason = f"{oldest - expected} messages ran out of retention before a worker read them: send the data again"
            _log.error("%s", reason, extra={"partition": number})
            where = origin(cluster.events, number, expected)
            send_letter(
                cluster, self._around.outlet, DeadLetter(reason=reason, payload=b"", origin=where, time_s=time.time())
            )
