"""Makes InfluxDB follow the store: a cell whose past has changed is deleted there, and copied from the store."""

import logging
import time
from collections.abc import Mapping
from itertools import islice
from pathlib import Path
from typing import Final

from msgspec.structs import replace

from btpf.errors import DeliveryError
from connectors.influx.reading import HISTORY_KINDS
from connectors.influx.writer import InfluxWriter
from connectors.kafka.following import MessageBatch, Place
from connectors.mirror.tables import AT_ONCE, MirrorTables, Replaced
from connectors.store.edits import present_name
from connectors.store.facts import fact, set_fact
from connectors.store.results import stored_results, write_results
from connectors.store.schema import TABLE_OF
from connectors.store.writer import StoreWriter
from stream_app.sink.jobs import JobContext

_PART: Final = "rebuilt cells"
_RESULTS_AT_ONCE: Final = 10_000
_CELLS_AT_ONCE: Final = 200
_WORK_S: Final = 1.0
_WAIT_FOR_THE_STORE_S: Final = 5.0
_RETRY_S: Final = 5.0
_RESTART_CHECK_S: Final = 5.0

_log = logging.getLogger(__name__)


class Copier:
    """It works between the batches of the InfluxDB job, so no result is written while a cell is being replaced."""

    def __init__(self, context: JobContext, writer: InfluxWriter, store: Path) -> None:
        self._context, self._writer = context, writer
        self._store = StoreWriter(store)
        self._connection = self._store.connection
        self._tables = MirrorTables(self._connection)
        self._not_before_s = self._restart_check_s = 0.0
        self._read_until: dict[Place, int] = {}

    def note_read(self, batch: MessageBatch) -> None:
        """Call it before a batch is written. Results that are read a second time may be those of a replaced cell."""
        if batch.reassigned:
            self._read_until = {}
        for message in batch.messages:
            place, offset = (message.topic() or "", message.partition() or 0), message.offset() or 0
            if place[0] == self._context.cluster.results and offset <= self._read_until.get(place, offset):
                with self._store.transaction():
                    self._tables.copy_again(place[1], offset)
            self._read_until[place] = offset

    def copy_what_is_due(self, offsets: Mapping[Place, int]) -> None:
        """`offsets` say how far InfluxDB has been written. A failure here does not hold up the new results."""
        if not offsets or time.monotonic() < self._not_before_s:
            return
        try:
            self._notice_a_restart()
            self._copy({place: at for place, at in offsets.items() if place[0] == self._context.cluster.results})
        except DeliveryError as error:
            trouble = f"InfluxDB may still hold the old results of cells that were rebuilt: {error}"
            if self._context.monitor.troubles().get(_PART) != trouble:
                _log.warning("%s", trouble)
            self._context.monitor.report(_PART, trouble)
            self._not_before_s = time.monotonic() + _RETRY_S
        else:
            self._context.monitor.report(_PART)

    def _notice_a_restart(self) -> None:
        if time.monotonic() >= self._restart_check_s:
            if (mark := self._writer.restart_mark()) and mark != fact(self._connection, "influxdb_started"):
                with self._store.transaction():
                    self._tables.copy_again()
                    set_fact(self._connection, "influxdb_started", mark)
            self._restart_check_s = time.monotonic() + _RESTART_CHECK_S

    def _copy(self, offsets: Mapping[Place, int]) -> None:
        topic, until_s = self._context.cluster.results, time.monotonic() + _WORK_S
        due: dict[str, list[Replaced]] = {}
        for one in self._tables.to_copy(_CELLS_AT_ONCE):
            if one.partition == AT_ONCE or offsets.get((topic, one.partition), 0) > one.offset:
                due.setdefault(one.cell_id, []).append(one)
        if not (due or self._tables.with_older_results()) or not self._store_reaches(offsets):
            return
        while older := self._tables.with_older_results():  # first, since a deletion would lose them for good
            self._read_older_results(older)
            if time.monotonic() >= until_s:
                return
        for cell_id, entries in due.items():
            self._writer.delete_cell(cell_id)
            results = stored_results(self._connection, cell_id)
            while some := list(islice(results, _RESULTS_AT_ONCE)):
                for letter in self._writer.write(some):
                    _log.warning("%s", letter.reason, extra={"cell_id": cell_id})
            with self._store.transaction():
                self._tables.note_copied(entries)
            _log.info("copied a cell to InfluxDB", extra={"cell_id": cell_id})
            if time.monotonic() >= until_s:
                return

    def _store_reaches(self, offsets: Mapping[Place, int]) -> bool:
        """Whatever InfluxDB has and the store still lacks would be lost."""
        until_s = time.monotonic() + _WAIT_FOR_THE_STORE_S
        while not self._tables.has_passed(self._context.cluster.store_group, offsets):
            if self._context.stop.wait(0.05) or time.monotonic() >= until_s:
                self._not_before_s = time.monotonic() + _RETRY_S
                return False
        return True

    def _read_older_results(self, cell_id: str) -> None:
        """Only what is older than all that the store has, so nothing comes twice."""
        name, read = present_name(self._connection, cell_id), 0
        for kind in HISTORY_KINDS if name is not None else ():
            key = f"kafka_older_results {TABLE_OF[kind]} {cell_id}"  # which outlasts a kill half way through
            query = f"SELECT min(time_s) FROM {TABLE_OF[kind]} WHERE cell_id = ?"
            if (limit := fact(self._connection, key)) is None:
                limit = str(self._connection.execute(query, (name,)).fetchone()[0] or "")
            for some in self._writer.past_results(kind, cell_id, float(limit) if limit else None):
                with self._store.transaction():
                    set_fact(self._connection, key, limit)
                    write_results(self._connection, [replace(result, cell_id=name) for result in some])
                read += len(some)
        with self._store.transaction():
            self._connection.execute("DELETE FROM facts WHERE key LIKE 'kafka_older_results %'")
            self._tables.note_older_results_read(cell_id)
        _log.info("read %d earlier results from InfluxDB into the store", read, extra={"cell_id": cell_id})
