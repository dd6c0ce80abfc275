"""The changelogged Faust table that holds each cell's record, in RocksDB."""

import logging
import os
import time
from collections.abc import Iterable, Iterator, Sequence, Set
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, nullcontext
from typing import Final

import faust
from confluent_kafka import Message as Delivered
from faust.types import TP, TableT
from rocksdict import WriteBatch

from btpf.errors import DeliveryError
from btpf.packing import pack
from connectors.kafka.producer import ClaimExpiredError, Producer, SoleProducer
from connectors.kafka.reading import Reader, origin
from stream_app.worker import remedies
from stream_app.worker.context import WorkerContext
from stream_app.worker.record import CHECKPOINT_KEY, CLAIM_KEY, RECORD_VERSION, cell_of, delta_key, unpack_checkpoint

# Faust's defaults take gigabytes for each partition.
_ROCKSDB_OPTIONS: Final = {"write_buffer_size": 8 * 2**20, "max_write_buffer_number": 2, "block_cache_size": 2**20}
_OFFSET_KEY: Final = b"__faust\0offset__"
_CLAIMS_AT_ONCE: Final = 16

_log = logging.getLogger(__name__)


class TablePartition:
    """One partition of the state table, whose writes reach the changelog before the local copy.

    Faust's own `table[key] = value` changes the local copy at once, and only logs a changelog write that fails.
    """

    def __init__(self, table: TableT[bytes, bytes], number: int, worker: WorkerContext) -> None:
        self._table, self._number, self._cluster = table, number, worker.cluster
        self._producer = Producer(worker.cluster)
        self.last_offset = -1
        """The offset of the latest record that this worker wrote."""

    @property
    def offset_on_disk(self) -> int | None:
        return None if (offset := self.get(_OFFSET_KEY)) is None else int(offset)

    def get(self, key: bytes) -> bytes | None:
        value: bytes | None = remedies.local_copy(self._table, self._number).get(key)
        return value

    def items(self) -> Iterator[tuple[bytes, bytes]]:
        return (item for item in remedies.local_copy(self._table, self._number).items() if item[0] != _OFFSET_KEY)

    def write(self, values: Iterable[tuple[bytes, bytes | None]]) -> None:
        self.send(values := list(values))
        batch = WriteBatch(raw_mode=True)
        for key, value in (*values, (_OFFSET_KEY, b"%d" % self.last_offset)):
            batch.delete(key) if value is None else batch.put(key, value)
        remedies.local_copy(self._table, self._number).write(batch)

    def send(self, values: Iterable[tuple[bytes, bytes | None]]) -> None:
        """Write to the changelog, and not to the local copy."""
        values = list(values)
        try:
            self._send(values)
        except ClaimExpiredError:
            self._renew_claim()
            self._send(values)

    def claim(self, fenced: bool) -> bool:
        """Shut out the partition's earlier owners, and mark the end of what they wrote. Returns whether it could."""
        fenced = fenced and self._shut_out_others()
        self.mark_end()
        return fenced

    def mark_end(self) -> None:
        self.send([(CLAIM_KEY, pack((RECORD_VERSION, os.urandom(8))))])

    def clear_disk(self) -> None:
        copy, batch = remedies.local_copy(self._table, self._number), WriteBatch(raw_mode=True)
        for key in copy.keys():  # noqa: SIM118
            batch.delete(key)
        copy.write(batch)

    def _shut_out_others(self) -> bool:
        sole = SoleProducer(self._cluster, f"{self._cluster.worker_group}-{self._number}")
        if claimed := sole.claim(self._cluster.state):
            self._producer = sole
        return claimed

    def _renew_claim(self) -> None:
        """Claim an idle partition again. The broker's answer is the same if another worker has taken it since."""
        self._require_no_other_writer()
        if not self._shut_out_others():
            raise DeliveryError(f"{self._cluster} no longer gives this user transactions")
        self._require_no_other_writer()  # one may have come just before the claim
        _log.info("renewed the claim to an idle partition", extra={"partition": self._number})

    def _require_no_other_writer(self) -> None:
        """Raise if the changelog has another worker's mark after this worker's last record."""
        with (
            closing(Reader(self._cluster, self._cluster.worker_group, committed_only=False)) as reader,
            closing(reader.messages(self._cluster.state, self._number, self.last_offset + 1)) as later,
        ):
            if any(message.key() == CLAIM_KEY for message in later):
                raise DeliveryError(f"another worker has taken partition {self._number} of {self._cluster.state}")

    def _send(self, values: Sequence[tuple[bytes, bytes | None]]) -> None:
        producer, before, offsets = self._producer, self.last_offset, list[int]()

        def note(delivered: Delivered) -> None:
            offsets.append(delivered.offset() or 0)

        with producer.transaction() if isinstance(producer, SoleProducer) else nullcontext():
            for key, value in values:
                producer.send(self._cluster.state, self._number, value, key=key, on_delivery=note)
            # Without a transaction, a write that comes after the session is over could undo another worker's.
            producer.flush(None if isinstance(producer, SoleProducer) else self._cluster.settings.session_timeout_s)
            if min(offsets) <= before:
                raise DeliveryError(f"topic {self._cluster.state} has lost the end of partition {self._number}")
        self.last_offset = max(offsets)


class StateTable:
    """The state table. It claims each partition and checks its local copy, before Faust recovers it."""

    def __init__(self, app: faust.App, worker: WorkerContext, partitions: int, fenced: bool) -> None:
        self._worker, self._fenced = worker, fenced
        self._topic = worker.cluster.state
        changelog = app.topic(self._topic, key_type=bytes, value_type=bytes, acks=False, allow_empty=True)
        self._table = app.Table(
            "cells",
            key_type=bytes,
            value_type=bytes,
            partitions=partitions,
            changelog_topic=changelog,
            options=dict(_ROCKSDB_OPTIONS),
        )
        self.partitions: dict[int, TablePartition] = {}
        remedies.before_recovery(app, self._claim)

    def _claim(self, assigned: Set[TP]) -> dict[TP, tuple[int | None, int]]:
        worker = self._worker
        self.partitions = {tp.partition: TablePartition(self._table, tp.partition, worker) for tp in sorted(assigned)}
        worker.require_unfrozen()
        with ThreadPoolExecutor(_CLAIMS_AT_ONCE) as pool:
            fenced = list(pool.map(lambda one: one.claim(self._fenced), self.partitions.values()))
        if self._fenced and not all(fenced):
            self._fenced = False
            _log.warning(
                "a frozen worker cannot be shut out: grant this user the transactional ids that start with the topic "
                "prefix"
            )
        on_disk = {n: at for n, one in self.partitions.items() if (at := one.offset_on_disk) is not None}
        within = {number: at for number, at in on_disk.items() if at < self.partitions[number].last_offset}
        found = worker.reader.first_messages(self._topic, within)
        for number, offset in on_disk.items():
            message, partition = found.get(number), self.partitions[number]
            if message is None or message.offset() != offset or message.value() != partition.get(message.key() or b""):
                self._settle_difference(number, partition)
        return {TP(self._topic, n): (one.offset_on_disk, one.last_offset) for n, one in self.partitions.items()}

    def _settle_difference(self, number: int, partition: TablePartition) -> None:
        """Settle a local copy that differs from the changelog: the one that is further on holds."""
        own, theirs = unpack_checkpoint(partition.get(CHECKPOINT_KEY)), self._saves_in_changelog(number, partition)
        if own.number > (theirs or 0) if own else theirs is None and any(cell_of(key) for key, _ in partition.items()):
            partition.send(_whole(partition))
            partition.mark_end()
            reason = (
                f"topic {self._topic} had lost some or all of its cells. The worker has put them back from its own "
                "copy, so nothing needs to be done"
            )
            self._worker.report_loss(reason, origin(self._topic, number))
        partition.clear_disk()

    def _saves_in_changelog(self, number: int, partition: TablePartition) -> int | None:
        """The number of the changelog's last checkpoint: 0 if it has only cells, and None if it has nothing."""
        patient, span = self._worker.cluster.patience(), 16
        while True:
            start, saves, reached = max(0, partition.last_offset - span), None, False
            for message in self._worker.reader.messages(self._topic, number, start):
                reached = (message.offset() or 0) >= partition.last_offset
                if message.key() == CHECKPOINT_KEY and (checkpoint := unpack_checkpoint(message.value())):
                    saves = checkpoint.number
                elif cell_of(message.key() or b""):
                    saves = saves or 0
            if reached and (saves or not start):
                return saves
            if reached:
                span *= 16
            elif not patient():  # a transaction shows a moment after it has been committed
                raise self._worker.cluster.failure(f"read topic {self._topic}")
            time.sleep(0.02)


def _whole(partition: TablePartition) -> Iterator[tuple[bytes, bytes | None]]:
    """All that the copy on disk holds, with the checkpoint last."""
    for key, base in partition.items():
        if (cell_id := cell_of(key)) is not None:
            yield key, base
            yield delta_key(cell_id), partition.get(delta_key(cell_id))
    if checkpoint := partition.get(CHECKPOINT_KEY):
        yield CHECKPOINT_KEY, checkpoint
