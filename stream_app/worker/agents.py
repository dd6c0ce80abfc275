"""The worker in its Faust app. Faust brings messages and recovers the table; the work itself is the assignment's.

Whatever goes wrong ends the app with nothing more saved or committed, exactly as a kill would.
"""

import asyncio
import logging
import threading
import time
from collections.abc import Callable, Mapping
from typing import Any, Final

import faust
from faust.types import TP, StreamT

from btpf.errors import DeliveryError, RigwatchError
from connectors.kafka.definitions import DefinitionLog
from connectors.observability.monitor import Monitor
from stream_app.worker import remedies
from stream_app.worker.assignment import Assignment, RestartError
from stream_app.worker.context import WorkerContext
from stream_app.worker.partition import Partition
from stream_app.worker.resuming import resume
from stream_app.worker.stalling import StallDetector
from stream_app.worker.table import StateTable

_TICK_S: Final = 0.1
_PAUSE_S: Final = 0.02
_LONGEST_READING_S: Final = 0.3
_CHECK_TOPICS_S: Final = 5.0
_SAVE_ON_STOP_S: Final = 3.5
_GROUP_WAITS_S: Final = 60.0  # for its members to join again
_SAVE_ON_REBALANCE_S: Final = _GROUP_WAITS_S / 2
_LEAVE_S: Final = 2.0

_log = logging.getLogger(__name__)


class Worker:
    """The running worker: takes messages from Faust, follows rebalances, and gives the assignment its turns."""

    def __init__(
        self,
        app: faust.App,
        table: StateTable,
        worker: WorkerContext,
        definitions: DefinitionLog,
        monitor: Monitor,
        has_same_partitions: Callable[[], bool],
        accept_lost_state: bool,
    ) -> None:
        self._app, self._table, self._worker = app, table, worker
        self._definitions, self._monitor = definitions, monitor
        self._has_same_partitions, self._accept_lost_state = has_same_partitions, accept_lost_state
        self._topic = worker.cluster.events
        self._prepared: Assignment | None = None
        self._assignment: Assignment | None = None
        self._generation: int | None = None
        self._revoked = False
        self._failure: BaseException | None = None
        self._topics_checked_s = self._taken_s = time.monotonic()
        self._stalls = StallDetector(_GROUP_WAITS_S + worker.cluster.settings.timeout_s)
        self._turn = asyncio.Lock()  # a save waits for its commits, and a rebalance must not come between
        events = app.topic(self._topic, key_type=bytes, value_type=bytes, acks=False, allow_empty=True)
        app.agent(events, name="process_events")(self._process_events)
        app.on_partitions_revoked.connect(self._on_revoked)
        app.on_partitions_assigned.connect(self._on_assigned)
        remedies.keep_queues_on_resume(app)
        remedies.fetch_nothing_while_paused(app)
        remedies.fetch_without_pauses(app)
        remedies.read_committed(app)
        remedies.after_recovery(app, self._prepare, self._on_recovered)
        self._fetched = remedies.FetchLog(app, self._topic)

    async def run(self, stop: threading.Event) -> None:
        starting, done = asyncio.ensure_future(self._app.start()), True
        try:
            while not stop.is_set():
                await self._read_messages(_TICK_S if done else _PAUSE_S)
                self._raise_if_failed(
                    remedies.crash_reason(self._app) or (starting.exception() if starting.done() else None)
                )
                done = await self._tick()
            await self._let_go(_SAVE_ON_STOP_S)
        except RestartError as error:
            self._failure, self._revoked = None, True
            _log.warning("saving before a fresh start: %s", error)
            await self._let_go(_SAVE_ON_REBALANCE_S)
            raise
        finally:
            self._assignment = None
            await asyncio.wait([asyncio.ensure_future(self._app.stop())], timeout=_LEAVE_S)

    async def _read_messages(self, at_least_s: float) -> None:
        """Let the agent run, and for longer while messages keep coming: any of them may hold an alarm."""
        until_s = time.monotonic() + _LONGEST_READING_S
        await asyncio.sleep(at_least_s)
        while self._taken_s > (now_s := time.monotonic()) - _PAUSE_S and now_s < until_s:
            await asyncio.sleep(_PAUSE_S)

    def _raise_if_failed(self, crash: BaseException | None = None) -> None:
        if self._failure is not None:
            raise self._failure
        if isinstance(crash, RigwatchError):
            raise crash
        if crash is not None:
            raise DeliveryError(f"Faust has stopped: {crash!r}")

    async def _process_events(self, stream: StreamT[Any]) -> None:
        async for event in stream.events():
            message = event.message
            while self._assignment is None and not self._revoked and self._generation != message.generation_id:
                await asyncio.sleep(0.01)  # Faust lets messages through a moment before recovery has ended
            if self._assignment is None or self._failure or self._generation != message.generation_id:
                continue  # its partition's next owner starts from the last checkpoint
            try:
                value, headers = message.value or b"", dict(message.headers or ())
                self._assignment.take(message.partition, message.offset, message.timestamp, value, headers)
                self._taken_s = time.monotonic()
            except RestartError as error:
                self._failure = error
            except Exception as error:
                self._assignment, self._failure = None, error

    async def _tick(self) -> bool:
        self._worker.require_unfrozen()
        self._worker.producer.check()
        self._definitions.keep_fresh()  # also finds out that the broker is gone, which is no silence of the cells
        if time.monotonic() - self._topics_checked_s > _CHECK_TOPICS_S:
            self._topics_checked_s = time.monotonic()
            if not self._has_same_partitions():
                raise RestartError(f"the partitions of topic {self._topic} have changed")
        async with self._turn:
            self._monitor.report("worker", "" if self._assignment else "joining the group and recovering state")
            if self._assignment is None or self._app.rebalancing:
                self._stalls.require_progress(remedies.recovery_progress(self._app), time.monotonic())
                return True
            self._stalls.require_progress(None, time.monotonic())
            ends = {number: self._app.consumer.highwater(TP(self._topic, number)) for number in self._table.partitions}
            return await self._assignment.tick(ends)

    async def _commit(self, offsets: Mapping[int, int]) -> bool:
        taken = await remedies.commit(self._app, {TP(self._topic, number): at for number, at in offsets.items()})
        self._raise_if_failed()  # the agent may have failed half way through a message meanwhile
        return taken

    async def _let_go(self, within_s: float) -> None:
        async with self._turn:
            assignment, self._assignment = self._assignment, None
            if assignment is not None:
                await assignment.finish(within_s)

    async def _on_revoked(self, *_: object, **__: object) -> None:
        self._revoked, self._prepared = True, None
        await self._let_go(_SAVE_ON_REBALANCE_S)

    async def _on_assigned(self, *_: object, **__: object) -> None:
        self._revoked = False

    async def _prepare(self) -> bool:
        """Take up the recovered partitions, and commit where each goes on."""
        generation, worker = self._app.consumer_generation_id, self._worker
        if self._revoked or self._generation == generation:
            return False
        numbers = {tp.partition for tp in self._app.consumer.assignment() if tp.topic == self._topic}
        if numbers != self._table.partitions.keys():
            raise DeliveryError(
                f"the partitions of {self._topic} and {worker.cluster.state} were dealt out differently"
            )
        partitions = [Partition(*item, worker, time.monotonic()) for item in self._table.partitions.items()]
        resume(worker, partitions, self._accept_lost_state)
        self._fetched.clear()
        patient = worker.cluster.patience()
        while not await self._commit({partition.number: partition.next_offset for partition in partitions}):
            await asyncio.sleep(_TICK_S)
            if self._revoked or generation != self._app.consumer_generation_id:
                return False
            if not patient():
                raise worker.cluster.failure("commit offsets")
        self._prepared = Assignment(partitions, worker, self._fetched, self._commit)
        return True

    def _on_recovered(self, generation: int) -> None:
        if self._prepared is not None and not self._revoked:
            self._assignment, self._prepared, self._generation = self._prepared, None, generation
            self._worker.metrics.partitions.set(partitions := len(self._table.partitions))
            _log.info("worker ready", extra={"partitions": partitions, "cells": self._assignment.cells})
