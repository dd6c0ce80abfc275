"""The job that writes the workers' results to the store, applies edits and definitions there, and rebuilds cells."""

import time
from collections.abc import Sequence
from contextlib import closing
from typing import Final

from confluent_kafka import Message
from msgspec.structs import replace

from btpf.results import Alert, CellStatus, Cycle, DefinitionInfo, Result
from btpf.results.base import CellResult
from connectors.influx.writer import digest_without_sample
from connectors.kafka.definitions import DefinitionLog
from connectors.kafka.following import Follower, Place
from connectors.kafka.reading import Reader
from connectors.kafka.wire import home_partition
from connectors.mirror.handover import token_in
from connectors.store.cell_rows import forget_rebuilt_alerts
from connectors.store.results import write_latest_samples, write_results
from stream_app.history.generation import thin_old_readings
from stream_app.sink.jobs import JobContext, results_in
from stream_app.sink.mirror import Mirror, MirrorSettings, scopes_of
from stream_app.sink.rebuilding import RebuildJob
from stream_app.sink.routes import take_edit

_WAIT_S: Final = 0.25
_REBUILD_S: Final = 0.4
_UPKEEP_S: Final = 5.0
_STILL_ARRIVING_S: Final = 3.0
_SHARED: Final = "another sink with --store is running for this installation, and only one may: stop the other"


class StoreJob:
    def __init__(self, context: JobContext, settings: MirrorSettings, partitions: int) -> None:
        self._context, self._cluster, self._settings = context, context.cluster, settings
        self._partitions = partitions
        self._is_rebuilding = self._is_checked = False
        self._upkeep_s = 0.0
        self._edits_taken = 0
        self._edits_wait_for: tuple[int, dict[Place, int], dict[Place, int]] | None = None
        self._digests: dict[str, int] = {}
        self._edited: tuple[int, set[str]] = 0, set()

    def run(self) -> None:
        context, cluster, group = self._context, self._cluster, self._cluster.store_group
        with closing(Mirror(cluster, self._settings)) as self._mirror, closing(Reader(cluster, group)) as self._reader:
            self._log = context.persist("store", lambda: DefinitionLog(cluster, self._reader))
            self._rebuilds = RebuildJob(self._mirror, self._reader, self._partitions)

            def start() -> Follower:
                self._rebuilds.start_afresh()
                self._digests = {}
                topics = cluster.results, cluster.dead_letters
                return Follower(cluster, group, topics, lambda: self._mirror.tables.positions(group), True)

            context.follow("store", start, self._turn)

    def _turn(self, follower: Follower) -> None:
        batch, mirror = follower.next_batch(0.0 if self._is_rebuilding else _WAIT_S), self._mirror
        if batch.positions:
            with mirror.transaction():
                self._store(batch.messages)
                mirror.tables.save_positions(self._cluster.store_group, batch.positions)
                for loss in batch.losses:
                    self._make_up_for_lost_results(loss.place[1])
            follower.commit(batch.positions)
        places = follower.offsets
        has_all = all((self._cluster.results, partition) in places for partition in range(self._partitions))
        self._context.monitor.report("rebuilds", _SHARED if places and not has_all else "")
        self._is_rebuilding = False
        if has_all:
            self._log.keep_fresh()
            self._follow_definitions()
            self._follow_edits()
            self._keep_up()
            self._is_rebuilding = self._rebuilds.work(time.monotonic() + _REBUILD_S)

    def _store(self, messages: Sequence[Message]) -> None:
        waiting: list[Result] = []
        for message in messages:
            for result in results_in([message])[0]:
                if (token := token_in(result)) is not None:
                    assert isinstance(result, CellResult)
                    self._write(waiting)
                    self._rebuilds.on_receipt(result.cell_id, token, message.partition() or 0, message.offset() or 0)
                    waiting, self._digests = [], {}
                elif type(result) is not DefinitionInfo:
                    waiting.append(result)
        self._write(waiting)

    def _write(self, results: list[Result]) -> None:
        mirror, identities, ahead = self._mirror, self._mirror.records.identities, self._mirror.tables.cells_ahead()
        if self._edited[0] != len(identities.log.entries):
            self._edited = len(identities.log.entries), identities.edited_ids()
        if odd := self._edited[1] | ahead:
            kept = (self._as_of_now(one, ahead) if getattr(one, "cell_id", "") in odd else one for one in results)
            results = [result for result in kept if result is not None]
        statuses = {result.cell_id: result for result in results if type(result) is CellStatus}
        changed, same = list[Result](), list[CellStatus]()
        for cell_id, status in statuses.items():
            is_same = self._digests.get(cell_id) == (digest := digest_without_sample(status))
            (same if is_same else changed).append(status)
            self._digests[cell_id] = digest
        forget_rebuilt_alerts(mirror.connection, (result for result in results if type(result) is Alert))
        write_results(mirror.connection, [*(result for result in results if type(result) is not CellStatus), *changed])
        write_latest_samples(mirror.connection, same)
        for cell_id in {result.cell_id for result in results if type(result) is Cycle} & statuses.keys():
            if cell := mirror.records.find_cell(cell_id):
                thin_old_readings(mirror.connection, statuses[cell_id], cell.progress, self._settings.archive)

    def _as_of_now(self, result: Result, ahead: set[str]) -> Result | None:
        """A result that the worker gave before it heard of an edit. One that a rebuild makes again is dropped."""
        mirror = self._mirror
        if not isinstance(result, CellResult):
            return result
        if result.cell_id in ahead:
            return result if isinstance(result, Alert) else None
        records = mirror.records
        if (
            records.find_cell(result.cell_id)
            or self._is_of_a_new_sender(result.cell_id)
            or (name := records.identities.present_name(result.cell_id)) == result.cell_id
        ):
            return result
        cell = records.find_cell(name)
        if cell is None or (cell.can_be_rebuilt and not isinstance(result, Alert)):
            return None
        return replace(result, cell_id=cell.cell_id)

    def _is_of_a_new_sender(self, name: str) -> bool:
        """Whether only an id that the archive has yet to see can give results under this name."""
        mirror = self._mirror
        return mirror.tables.ids_leading_to(name) == [name] and not mirror.records.identities.of_sender(name)

    def _make_up_for_lost_results(self, partition: int) -> None:
        records = self._mirror.records
        for sent_id, cell_id in self._mirror.connection.execute(
            "SELECT DISTINCT sent_id, cell_id FROM archive_sources WHERE cell_id IS NOT NULL"
        ).fetchall():
            if home_partition(sent_id, self._partitions) == partition and records.cell(cell_id).can_be_rebuilt:
                records.cell(cell_id).revise("Kafka no longer had some of its results")

    def _follow_definitions(self) -> None:
        """Not before the workers do, or the events in between would get neither the old ones nor a rebuild."""
        mirror, live = self._mirror, self._log.latest
        if time.time() < self._log.latest_from_s:
            return
        if scopes_of(live) != scopes_of(stored := mirror.cells.definitions):
            mirror.store.replace(live.published, stored.published)
            self._is_checked = False
        if not self._is_checked:
            with mirror.transaction():
                mirror.tables.ask_for_check(mirror.tables.awaited_ids(0.0))
            self._is_checked = True

    def _follow_edits(self) -> None:
        """An edit waits until the store has all that its author could see."""
        mirror, cluster, edits = self._mirror, self._cluster, self._log.edits
        if self._edits_wait_for is None:
            if len(edits) == self._edits_taken:
                return
            self._edits_wait_for = len(edits), self._ends(cluster.events), self._ends(cluster.results)
        count, events, results = self._edits_wait_for
        if mirror.tables.has_passed(cluster.archive_group, events) and mirror.tables.has_passed(
            cluster.store_group, results
        ):
            with mirror.transaction():
                for edit in edits[self._edits_taken : count]:
                    if edit.edit_id not in mirror.records.identities.log.entries:
                        take_edit(mirror, edit)
            self._edits_taken, self._edits_wait_for, self._digests = count, None, {}

    def _ends(self, topic: str) -> dict[Place, int]:
        return {(topic, partition): self._reader.bounds(topic, partition)[1] for partition in range(self._partitions)}

    def _keep_up(self) -> None:
        if time.monotonic() >= self._upkeep_s:
            mirror, began_s = self._mirror, time.monotonic()
            with mirror.transaction():
                if self._log.first_partitions is not None:
                    mirror.tables.require_same("kafka_first_start_s", str(self._log.first_start_s))
                mirror.history.keep_within_limit()
                mirror.history.tell_what_cannot_be_redone(quiet_s=_STILL_ARRIVING_S)
            self._upkeep_s = time.monotonic() + max(_UPKEEP_S, 50 * (time.monotonic() - began_s))
