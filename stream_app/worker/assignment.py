"""The partitions that a worker holds between two rebalances: how far each has come, and how their time is shared."""

import math
import time
from collections import deque
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import closing
from typing import Final

from btpf.errors import DeliveryError
from stream_app.worker.context import WorkerContext
from stream_app.worker.partition import Partition, save_together
from stream_app.worker.remedies import FetchLog
from stream_app.worker.resuming import find_cuts, report_expired

# Of each tick: for cells with news, for saving, and for cells that merely have rows. Messages are read in between.
_NEWS_S: Final = 0.25
_NEWS_ALONE_S: Final = 6.0  # when many cells end a step together, saves and statuses wait for up to this long
_SAVING_S: Final = 0.1
_SAVING_BEHIND_S: Final = 0.03  # unread messages may hold an alarm
_SPARE_S: Final = 0.01
_FAR_BEHIND_MESSAGES: Final = 3  # for each partition
_MOST_CELLS_WITH_TIME_TO_SPARE: Final = 30_000
_SPARE_AFTER_S: Final = 1.0
_STATUSES_PER_S: Final = 1500
_STATUSES_BEHIND_PER_S: Final = 150
_STATUS_AGE_S: Final = 2.0
_ROUND_S: Final = 1.0
_SAVE_EVERY_S: Final = 5.0
_SAVE_FINISHED_S: Final = 0.3
_SAVE_BEHIND_S: Final = 30.0
_IDLE_S: Final = 5.0
_WARY_S: Final = 300.0
_LEAST_OUTAGE_S: Final = 1.0


class RestartError(DeliveryError):
    """The worker must start afresh, but what it has done is sound and should be saved first."""


class Assignment:
    """Shares the worker's time among its partitions, and checks that none of their messages is skipped or lost."""

    def __init__(
        self,
        partitions: Sequence[Partition],
        worker: WorkerContext,
        fetched: FetchLog,
        commit: Callable[[Mapping[int, int]], Awaitable[bool]],
    ) -> None:
        """Begin with these partitions. `commit` commits offsets, and says whether the group took them."""
        self._worker, self._fetched, self._commit = worker, fetched, commit
        self._partitions = {partition.number: partition for partition in partitions}
        self._turns = deque(partitions)
        self._committed = {partition.number: partition.saved_offset for partition in partitions}
        self._taken_s = self._round_s = self._goal_s = now_s = time.monotonic()
        self._saved_s = self._no_news_s = now_s
        self._goal: Mapping[int, int | None] = dict.fromkeys(self._partitions)
        self._caught_up_s: float | None = None
        self._upsets = fetched.upsets
        self._wary_until_s: dict[int, float] = {}
        self._looked_up_to: dict[int, int] = {}

    @property
    def cells(self) -> int:
        return sum(partition.cells.count for partition in self._turns)

    def take(self, number: int, offset: int, time_s: float, value: bytes, headers: Mapping[str, bytes]) -> None:
        """Give a message to its partition, unless it has had it. A hole in the offsets is looked into first."""
        partition = self._partitions[number]
        if offset < partition.next_offset:
            return
        self._taken_s = time.monotonic()
        is_wary, last = self._is_wary(number), partition.position or partition.last
        if is_wary and last and time_s - last.time_s >= _LEAST_OUTAGE_S:
            self._require_uncut(partition)
        if is_wary and self._taken_s > self._wary_until_s[number]:
            del self._wary_until_s[number]
        expected = partition.next_offset
        if offset > expected and (is_wary or not self._fetched.explains(number, expected, offset)):
            self._account_for_hole(number, expected, offset)
        with self._worker.metrics.timing("messages"):
            partition.take(offset, time_s, value, headers, self._taken_s)

    async def tick(self, ends: Mapping[int, int | None]) -> bool:
        """Do one slice of each kind of work, the most pressing first. Returns whether all that is due is done.

        `ends` has the end of each partition, where the broker has told it.
        """
        timing = self._worker.metrics.timing
        self._turns.rotate()
        with timing("news"):
            has_news = not self._process_news()
        now_s = time.monotonic()
        self._no_news_s = self._no_news_s if has_news else now_s
        if has_news and now_s - self._no_news_s < _NEWS_ALONE_S:
            return False
        gathering = sum(len(partition.processing.gatherer) for partition in self._turns)
        unread = (self._unread(ends) if now_s - self._taken_s < _IDLE_S else 0) / max(1, len(self._turns))
        is_far_behind = unread > _FAR_BEHIND_MESSAGES
        with timing("packing"):
            slice_s = _SPARE_S if has_news else _SAVING_BEHIND_S if is_far_behind else _SAVING_S
            early = unread <= 1 or now_s - self._saved_s > _SAVE_BEHIND_S
            done = all([one.stage_due(now_s, now_s + slice_s, early=early) for one in self._turns])  # noqa: C419
        with timing("rows"):
            self._use_spare_time(gathering <= _MOST_CELLS_WITH_TIME_TO_SPARE and not is_far_behind, now_s)
        if (elapsed_s := now_s - self._round_s) >= _ROUND_S:
            self._round_s = now_s
            with timing("statuses"):
                self._follow_progress(ends, now_s)
                per_s = _STATUSES_BEHIND_PER_S if is_far_behind else _STATUSES_PER_S
                self._show(per_s * min(elapsed_s, 2 * _ROUND_S) / max(1, gathering), now_s)
        changed = [one for one in self._turns if one.needs_saving or one.saved_offset != self._committed[one.number]]
        if changed and now_s - self._saved_s >= self._save_every_s(changed):
            with timing("saving"):
                await self._save(changed)
            self._saved_s = time.monotonic()
        return done and not has_news

    async def finish(self, within_s: float) -> None:
        """Save all that there is time for. The partitions' next owner repeats the rest."""
        until_s = time.monotonic() + within_s
        for partition in self._turns:
            done = False
            while not done and (now_s := time.monotonic()) < until_s:
                done = partition.stage_due(now_s, min(until_s, now_s + _ROUND_S), hurry=True)
                if not await self._save([partition] if partition.needs_saving else []):
                    return

    def _process_news(self) -> bool:
        """Process the cells that may raise an alarm, then those that have ended a step. True if that was all."""
        until_s = time.monotonic() + _NEWS_S
        for partition in self._turns:
            partition.process_urgent(until_s)
        return all([partition.process_due(until_s) for partition in self._turns])  # noqa: C419

    def _use_spare_time(self, for_rows: bool, now_s: float) -> None:
        """Start to watch more cells for silence. With time `for_rows`, process those that have waited longest."""
        until_s = time.monotonic() + _SPARE_S
        for partition in self._turns:
            partition.processing.watch_more(until_s)
            if for_rows:
                partition.processing.gatherer.process_oldest(now_s - _SPARE_AFTER_S, until_s)
                partition.send_results()

    def _save_every_s(self, changed: Sequence[Partition]) -> float:
        """How long to leave between saves. Each is a transaction, which costs the same for one cell as for many."""
        if all(partition.unsaved_cells for partition in changed):
            return min(_SAVE_EVERY_S, self._worker.cluster.settings.checkpoint_interval_s)
        return _SAVE_FINISHED_S

    def _unread(self, ends: Mapping[int, int | None]) -> int:
        return sum(max(0, (end or 0) - self._partitions[number].next_offset) for number, end in ends.items())

    async def _save(self, partitions: Sequence[Partition]) -> bool:
        """Save the partitions and commit their offsets. False if they are no longer this worker's.

        The offsets are only for those who watch the group's lag: a worker goes by its checkpoints.
        """
        if not partitions:
            return True
        # Committing what is already committed proves that the partitions are still this worker's to write.
        if not await self._commit({one.number: self._committed[one.number] for one in partitions}):
            return False
        save_together(self._worker, partitions)
        if taken := await self._commit(reached := {one.number: one.saved_offset for one in partitions}):
            self._committed.update(reached)
        return taken

    def _show(self, share: float, now_s: float) -> None:
        """Send a status with the newest row for this share of the cells, and raise the alerts of the wall clock."""
        for partition in self._turns:
            gatherer = partition.processing.gatherer
            partition.processing.results += gatherer.statuses(math.ceil(share * len(gatherer)), now_s - _STATUS_AGE_S)
            if self._caught_up_s is not None:
                partition.act_on_the_clock(self._caught_up_s, now_s)
            partition.send_results()

    def _follow_progress(self, ends: Mapping[int, int | None], now_s: float) -> None:
        """Update the metrics, and the time up to which all messages have been handled.

        Silence is judged only up to that time, so that a backlog is no alarm.
        """
        for partition in self._turns:
            if (end := ends[partition.number]) is not None and end != partition.next_offset:
                self._look_at_end(partition, end, now_s)
        reached = all(
            end is not None and self._partitions[number].next_offset >= end for number, end in self._goal.items()
        )
        idle = now_s - self._taken_s > _IDLE_S  # a partition can end in a transaction that is still open
        if reached or (idle and None not in self._goal.values()):
            self._caught_up_s = self._goal_s
        if reached or idle or None in self._goal.values():
            self._goal, self._goal_s = ends, now_s
        metrics = self._worker.metrics
        metrics.lag.set(self._unread(ends))
        metrics.cells.set(self.cells)
        metrics.cells_in_memory.set(sum(max(len(one.processing.gatherer), one.cells.in_memory) for one in self._turns))

    def _look_at_end(self, partition: Partition, end: int, now_s: float) -> None:
        """Skip a transaction's marker at the end of a partition, or check for a cut if the end has moved back."""
        number, reader, topic = partition.number, self._worker.reader, self._worker.cluster.events
        if end < partition.next_offset:
            self._require_uncut(partition)
        elif now_s - partition.heard_s > _IDLE_S and self._looked_up_to.get(number) != end:
            first, settled = reader.bounds(topic, number)
            self._looked_up_to[number] = settled
            if first <= partition.next_offset < settled and self._next_message(number, partition.next_offset) is None:
                self._require_uncut(partition)
                partition.next_offset = settled

    def _is_wary(self, number: int) -> bool:
        """Whether to check the partition for a cut log, as is done for a while after a broker was away."""
        if self._fetched.upsets != self._upsets:
            self._upsets = self._fetched.upsets
            self._wary_until_s = dict.fromkeys(self._partitions, time.monotonic() + _WARY_S)
        return number in self._wary_until_s

    def _require_uncut(self, partition: Partition) -> None:
        last = partition.position or partition.last
        if last and find_cuts(self._worker.reader, self._worker.cluster.events, {partition.number: last}):
            raise RestartError(f"the broker has lost the end of partition {partition.number} of its events")

    def _next_message(self, number: int, start: int) -> int | None:
        with closing(self._worker.reader.messages(self._worker.cluster.events, number, start)) as messages:
            return next((message.offset() for message in messages), None)

    def _account_for_hole(self, number: int, expected: int, found: int) -> None:
        """Raise if the consumer skipped a message, and report any that expired. A transaction's hole is harmless."""
        if (first := self._next_message(number, expected)) is not None and first < found:
            raise DeliveryError(f"the consumer skipped offsets {expected} to {found - 1} of partition {number}")
        if (oldest := min(found, self._worker.reader.bounds(self._worker.cluster.events, number)[0])) > expected:
            report_expired(self._worker, number, expected, oldest)
