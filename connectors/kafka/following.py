"""Reading topics as a member of a consumer group."""

import logging
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Final

from confluent_kafka import KafkaException, Message

from connectors.kafka.cluster import Cluster
from connectors.kafka.reading import open_consumer

_GATHER_S: Final = 0.25
_BATCH_BYTES: Final = 4 * 2**20

_log = logging.getLogger(__name__)


def follow(
    cluster: Cluster,
    group: str,
    topics: Sequence[str],
    handle: Callable[[list[Message]], None],
    stop: threading.Event,
) -> None:
    """Hand over batches until `stop` is set. A batch counts as read only once `handle` has returned."""
    session_ms = round(cluster.settings.session_timeout_s * 1000)
    config = {"session.timeout.ms": session_ms, "heartbeat.interval.ms": min(1000, session_ms // 3)}
    with closing(open_consumer(cluster, group, config)) as consumer:
        consumer.subscribe(list(topics))
        while not stop.is_set():
            batch, size, until_s = [], 0, time.monotonic() + _GATHER_S
            while size < _BATCH_BYTES and (left_s := until_s - time.monotonic()) > 0:
                if (message := consumer.poll(left_s)) is None:
                    break
                if (error := message.error()) is not None:
                    _log.warning("%s", cluster.failure(f"read as {group}", error))
                else:
                    batch.append(message)
                    size += len(message)
            if not batch:
                continue
            handle(batch)
            try:
                consumer.commit(asynchronous=False)
            except KafkaException as exception:
                _log.info("%s will read its last batch again: %s", group, exception.args[0].str())
