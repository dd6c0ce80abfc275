"""All that the worker does behind Faust's and aiokafka's private names, which is why their versions are pinned."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Iterator, Mapping, Set
from typing import Any, Final

from aiokafka import TopicPartition
from aiokafka.client import AIOKafkaClient
from aiokafka.conn import CloseReason
from aiokafka.consumer.subscription_state import TopicPartitionState as PartitionState
from aiokafka.errors import KafkaError
from faust.types import TP

_FETCH_WAIT_MS: Final = 100
_NO_PARTITIONS_S: Final = 0.05

_log = logging.getLogger(__name__)


def keep_queues_on_resume(app: Any) -> None:
    """Keep Faust from losing fetched messages: recovery resumes the flow twice, and resuming empties the queues."""
    flow, resume = app.flow_control, app.flow_control.resume

    def resume_if_suspended() -> None:
        if not flow.is_active():
            resume()

    flow.resume = resume_if_suspended


class _NeverAll:
    """A live view of a set of partitions. aiokafka takes an empty set to mean all of them."""

    def __init__(self, partitions: set[TP]) -> None:
        self._partitions = partitions

    def __contains__(self, partition: object) -> bool:
        return partition in self._partitions

    def __iter__(self) -> Iterator[TP]:
        return iter(self._partitions)


def fetch_nothing_while_paused(app: Any) -> None:
    """Keep Faust from losing messages while every partition is paused: it would fetch from all, and discard them."""
    thread = app.consumer._thread
    fetch = thread._fetch_records

    async def fetch_active(consumer: Any, partitions: set[TP], **options: Any) -> Any:
        return await fetch(consumer, _NeverAll(partitions), **options)

    thread._fetch_records = fetch_active


def fetch_without_pauses(app: Any) -> None:
    """Take out the pauses of Faust (1 s) and aiokafka (1.5 s). A full queue already holds up the fetcher."""
    app.consumer.on_buffer_full = lambda partition: None
    thread = app.consumer._thread
    create, next_records = thread._create_consumer, app.consumer._wait_next_records

    async def next_records_promptly(timeout: float) -> Any:
        if not app.consumer.flow_active:
            await app.consumer.wait(app.consumer.can_resume_flow)
        if app.consumer._get_active_partitions():
            return await next_records(timeout)
        app.consumer.not_waiting_next_records.set()
        await asyncio.sleep(_NO_PARTITIONS_S)
        return None, None

    def create_prompt_consumer(loop: Any) -> Any:
        consumer = create(loop=loop)
        consumer._fetch_max_wait_ms = _FETCH_WAIT_MS
        return consumer

    thread._create_consumer, app.consumer._wait_next_records = create_prompt_consumer, next_records_promptly


def read_committed(app: Any) -> None:
    """Make Faust skip the records of aborted transactions, which it does by itself only with `exactly_once`."""
    thread = app.consumer._thread
    create = thread._create_consumer

    def create_careful_consumer(loop: Any) -> Any:
        consumer = create(loop=loop)
        consumer._isolation_level = "read_committed"
        return consumer

    thread._create_consumer = create_careful_consumer


class FetchLog:
    """What the Kafka client under Faust has seen. It is written in the client's thread, and read in the worker's."""

    def __init__(self, app: Any, topic: str) -> None:
        self.upsets = 0
        """Counts broken connections, and offsets that the broker said it does not have."""
        self._holes: dict[tuple[int, int], int] = {}
        self._latest: dict[int, int] = {}
        thread = app.consumer._thread
        fetch, closed, reset = thread._fetch_records, AIOKafkaClient._on_connection_closed, PartitionState.await_reset

        async def fetch_and_note(*arguments: Any, **options: Any) -> Any:
            found = await fetch(*arguments, **options)
            for partition, records in found.items():
                for record in records if partition.topic == topic else ():
                    if record.offset > (before := self._latest.get(partition.partition, record.offset)) + 1:
                        self._holes[partition.partition, record.offset] = before + 1
                    self._latest[partition.partition] = record.offset
            return found

        def note_closed(client: Any, connection: Any, reason: Any) -> None:
            self.upsets += reason != CloseReason.IDLE_DROP
            closed(client, connection, reason)

        def note_reset(state: Any, strategy: Any) -> None:
            self.upsets += state.has_valid_position
            reset(state, strategy)

        thread._fetch_records = fetch_and_note
        AIOKafkaClient._on_connection_closed, PartitionState.await_reset = note_closed, note_reset

    def clear(self) -> None:
        """Forget the offsets that were seen, before the client seeks."""
        self._latest.clear()
        self._holes.clear()

    def explains(self, partition: int, start: int, stop: int) -> bool:
        """Whether the client itself found no message between these offsets, as where a transaction ends."""
        return self._holes.pop((partition, stop), stop) <= start


def before_recovery(app: Any, callback: Callable[[Set[TP]], Mapping[TP, tuple[int | None, int]]]) -> None:
    """Let the callback say how much of the changelog to recover: the last offset on disk, and the last to read.

    Faust would read up to the partition's end, and wait there for ever, since that is a transaction's marker.
    """
    recovery = app.tables.recovery
    build = recovery._build_highwaters

    async def ask_callback(consumer: Any, partitions: Set[TP], ends: Any, title: str) -> None:
        if title != "active":
            await build(consumer, partitions, ends, title)
            return
        ends.clear()
        for partition, (on_disk, last) in callback(partitions).items():
            recovery.active_offsets[partition], ends[partition] = on_disk, last

    recovery._build_highwaters = ask_callback


def after_recovery(app: Any, prepare: Callable[[], Awaitable[bool]], callback: Callable[[int], None]) -> None:
    """Call `prepare` when recovery has ended, and then the callback if the partitions are still this worker's.

    `prepare` says whether they are, and may commit offsets, from which Faust then reads. Faust's own hooks also fire
    for a recovery that a new rebalance cut short, and do not say which it was.
    """
    recovery = app.tables.recovery
    complete = recovery.on_recovery_completed

    async def complete_and_call(generation: int = 0) -> None:
        is_ready = generation == app.consumer_generation_id and await prepare()
        await complete(generation)
        if is_ready and generation == app.consumer_generation_id:
            callback(generation)

    recovery.on_recovery_completed = complete_and_call


def recovery_progress(app: Any) -> tuple[int, int]:
    """The group's generation, and a number that grows with each record that is recovered."""
    return app.consumer_generation_id, sum(offset or 0 for offset in app.tables.recovery.active_offsets.values())


async def commit(app: Any, offsets: Mapping[TP, int]) -> bool:
    """Commit offsets, and say whether the group took them. Faust would stop for good if it did not."""
    thread = app.consumer._thread

    async def try_to_commit() -> bool:
        try:
            await thread._ensure_consumer().commit({TopicPartition(*where): at for where, at in offsets.items()})
        except KafkaError as error:
            _log.info("the group did not take the offsets: %r", error)
            return False
        return True

    return not offsets or bool(await thread.call_thread(try_to_commit))


def local_copy(table: Any, partition: int) -> Any:
    """The RocksDB of one partition. Faust's own lookup would ask those of all partitions."""
    return table.data._db_for_partition(partition)


def crash_reason(app: Any) -> BaseException | None:
    """Why the app or one of its services has crashed, if one has. The consumer's crash may not reach the app."""
    services = app, app.consumer, app.consumer._thread, app._fetcher, app.tables, app.tables.recovery
    return next((service.crash_reason for service in services if service.crash_reason is not None), None)
