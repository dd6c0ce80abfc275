"""All that the worker does behind Faust's and aiokafka's private names, which is why their versions are pinned."""

from collections.abc import Awaitable, Callable, Iterator, Mapping
from typing import Any, Final

from faust.types import TP

_FETCH_WAIT_MS: Final = 100


def keep_queues_on_resume(app: Any) -> None:
    """The first race. Recovery resumes the flow twice, and resuming empties queues that hold fetched messages."""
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
    """The second race. With every partition paused Faust fetches from all of them, and discards what it gets."""
    thread = app.consumer._thread
    fetch = thread._fetch_records

    async def fetch_active(consumer: Any, partitions: set[TP], **options: Any) -> Any:
        return await fetch(consumer, _NeverAll(partitions), **options)

    thread._fetch_records = fetch_active


def fetch_without_pauses(app: Any) -> None:
    """A full queue already holds up the fetcher. Faust would also pause for a second, and aiokafka for 1.5."""
    app.consumer.on_buffer_full = lambda partition: None
    thread = app.consumer._thread
    create = thread._create_consumer

    def create_prompt_consumer(loop: Any) -> Any:
        consumer = create(loop=loop)
        consumer._fetch_max_wait_ms = _FETCH_WAIT_MS
        return consumer

    thread._create_consumer = create_prompt_consumer


def after_recovery(app: Any, callback: Callable[[int], Awaitable[None]]) -> None:
    """Faust's own hooks also fire for a recovery that a new rebalance cut short, and do not say which it was."""
    recovery = app.tables.recovery
    complete = recovery.on_recovery_completed

    async def complete_and_call(generation: int = 0) -> None:
        await complete(generation)
        if generation == app.consumer_generation_id:
            await callback(generation)

    recovery.on_recovery_completed = complete_and_call


async def commit(app: Any, offsets: Mapping[TP, int]) -> bool:
    """Whether the group took them. Faust's acks would keep every message in memory until the next checkpoint."""
    return bool(await app.consumer._commit(offsets))


def committed_offset(app: Any, partition: TP) -> int:
    """As it was when recovery ended."""
    return int(app.consumer._committed_offset.get(partition) or 0)


def crash_reason(app: Any) -> BaseException | None:
    """A crash in the consumer's thread does not always reach the app."""
    services = app, app.consumer, app.consumer._thread, app._fetcher, app.tables, app.tables.recovery
    return next((service.crash_reason for service in services if service.crash_reason is not None), None)
