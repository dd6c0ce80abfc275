"""One connection to the store that mirrors Kafka, with all that works on it."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from btpf.definition import Definitions
from btpf.errors import RigwatchError
from btpf.results import Notice
from connectors.archive.ranges import outside, with_range
from connectors.archive.settings import ArchiveSettings
from connectors.archive.sources import Source
from connectors.kafka.cluster import Cluster
from connectors.kafka.producer import Producer
from connectors.kafka.reading import Reader
from connectors.kafka.results import send_results
from connectors.mirror.tables import MirrorTables
from connectors.store.facts import set_fact
from connectors.store.results import write_results
from connectors.store.writer import StoreWriter
from stream_app.history.inheriting import inherit
from stream_app.history.stored_cells import StoredCells
from stream_app.processor import Processor
from stream_app.state import CellState
from stream_app.takeover import called
from stream_app.worker.saved import saved_states


@dataclass(frozen=True)
class MirrorSettings:
    path: Path
    archive: ArchiveSettings
    processor: Processor


def scopes_of(definitions: Definitions) -> set[tuple[str, str, str]]:
    return {(one.definition.id, one.rig, one.chemistry) for one in definitions.published}


def _file_of(path: Path) -> tuple[int, int] | None:
    try:
        found = path.stat()
    except FileNotFoundError:
        return None
    return found.st_dev, found.st_ino


class Mirror:
    """For one thread."""

    def __init__(self, cluster: Cluster, settings: MirrorSettings) -> None:
        self.cluster, self.processor = cluster, settings.processor
        self.store = StoreWriter(settings.path)
        self.connection = self.store.connection
        self.tables = MirrorTables(self.connection)
        self.cells = StoredCells(self.store, settings.processor, settings.archive, is_mirror=True)
        self.history, self.records = self.cells.history, self.cells.records
        self.producer = Producer(cluster)
        self._path, self._file = settings.path, _file_of(settings.path)

    def claim(self, reader: Reader, partitions: int) -> None:
        """A new store first learns of the cells whose earliest events Kafka no longer has."""
        cluster = self.cluster
        with self.transaction():
            if self.tables.claim(",".join(cluster.servers), cluster.settings.topic_prefix):
                set_fact(self.connection, "kafka_mirrored_since_s", str(time.time()))
                for partition in range(partitions):
                    if reader.bounds(cluster.events, partition)[0] > 0:
                        self.note_lost_events(partition)

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """The history's notices are stored with it, and then sent on for InfluxDB."""
        with self.cells.transaction(self._require_file):
            yield
        if notices := [one for one in self.cells.news if isinstance(one, Notice)]:
            send_results(self.cluster, self.producer, 0, notices)
            self.producer.flush()
        if self.history.needs_tidying:
            with self.store.transaction(only_locks=True):
                self.history.tidy()

    def _require_file(self) -> None:
        """What is written to a store that has been deleted is lost, and so would be the events that it came from."""
        if _file_of(self._path) != self._file:
            raise RigwatchError(f"the store {self._path} has been deleted or replaced meanwhile: start this again")

    def note_lost_events(self, partition: int) -> None:
        """Count all that the worker's cells have seen, and the archive has not, as missing until it comes.

        A rebuild without it would lose results.
        """
        for sent_id, state in saved_states(self.cluster, partition):
            if self.records.sources.sent_under(sent_id):
                self._note_missing(sent_id, state)
            elif self.history.cell_of(sent_id) == sent_id:
                inherit(self.records, sent_id, own := called(state, sent_id))
                self.cells.put(own, ())
                self.tables.note_older_results(state.cell.cell_id)
                if not self.connection.execute("SELECT 1 FROM statuses WHERE cell_id = ?", (sent_id,)).fetchone():
                    write_results(self.connection, [self.processor.status(own)])
                    self.connection.execute("UPDATE statuses SET stored_s = time_s WHERE cell_id = ?", (sent_id,))
            self.cells.save()

    def _note_missing(self, sent_id: str, state: CellState) -> None:
        records = self.records
        for name, position in state.ordering.positions.items():
            if (source := records.sources.named(sent_id, name)) is None:
                source = records.sources.add(Source(sent_id, name, cell_id=self.history.cell_of(sent_id)))
            for run in outside(source.taken, source.stop, position):
                source.taken, source.missing = with_range(source.taken, *run), with_range(source.missing, *run)
                records.sources.mark(source)
                if cell := records.find_cell(source.cell_id):
                    cell.lacks_data, cell.progress.observations = True, None

    def close(self) -> None:
        self.store.close()
