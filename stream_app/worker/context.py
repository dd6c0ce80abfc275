"""What the partitions of a worker share."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Protocol

from btpf.definition import Definitions
from btpf.results import DeadLetter
from connectors.kafka.cluster import Cluster
from connectors.kafka.dead_letters import send_letter
from connectors.kafka.producer import Producer
from connectors.kafka.reading import Reader
from stream_app.processor import Processor
from stream_app.worker.metrics import Metrics

_log = logging.getLogger(__name__)


class PartitionTable(Protocol):
    """One partition of the state table."""

    def get(self, key: bytes) -> bytes | None: ...

    def items(self) -> Iterator[tuple[bytes, bytes]]: ...

    def write(self, values: Iterable[tuple[bytes, bytes | None]]) -> None:
        """Write the values in this order, and return once the broker has them."""


@dataclass(frozen=True)
class WorkerContext:
    """The clients, the processor and the checks that all partitions of a worker use."""

    cluster: Cluster
    partitions: int
    """The number that decides each cell's partition."""
    processor: Processor
    producer: Producer
    reader: Reader
    metrics: Metrics
    definitions_at: Callable[[float], Definitions]
    require_unfrozen: Callable[[], None]
    """Raises DeliveryError if the process has stood still for so long that its partitions may be another's."""

    def report_loss(self, reason: str, origin: str) -> None:
        """Tell people of messages that are gone, in the log, in the metrics and as a dead letter."""
        _log.error("%s", reason, extra={"origin": origin})
        self.metrics.losses.inc()
        letter = DeadLetter(reason=reason, payload=b"", origin=origin, time_s=time.time())
        send_letter(self.cluster, self.producer, letter)
        self.producer.flush()
