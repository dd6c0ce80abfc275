"""Starting a worker: its topics, its folder and its Faust app."""

import asyncio
import gc
import logging
import threading
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, ExitStack, closing, suppress
from pathlib import Path
from typing import Final

import faust
from faust.types.auth import CredentialsT
from mode import CrashingSupervisor

from btpf.errors import DeliveryError
from connectors.kafka.cluster import Cluster
from connectors.kafka.definitions import DefinitionLog
from connectors.kafka.producer import Producer
from connectors.kafka.reading import Reader
from connectors.kafka.topics import Topics, require_same_partitions
from connectors.kafka.wire import BATCH_BYTES
from connectors.observability.monitor import Monitor, StoppedError
from stream_app.processor import Processor
from stream_app.worker.agents import Worker
from stream_app.worker.context import WorkerContext
from stream_app.worker.folders import state_folder
from stream_app.worker.freezing import FreezeDetector
from stream_app.worker.metrics import Metrics
from stream_app.worker.table import StateTable

_CONNECT_S: Final = 2.0
_QUEUED_MESSAGES: Final = 32
_REPEAT_AFTER_S: Final = 30.0
_OBJECTS_BETWEEN_COLLECTIONS: Final = 50_000  # with Python's 700, a full worker is for ever looking for cycles

_log = logging.getLogger(__name__)
logging.getLogger("aiokafka.consumer.group_coordinator").setLevel(logging.ERROR)  # it warns of every rebalance


class _WithoutRepeats(logging.Filter):
    """Lets each line of a log through twice a minute. While a broker is away, aiokafka says so without end."""

    def __init__(self) -> None:
        super().__init__()
        self._said_s: dict[object, float] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        place = record.pathname, record.lineno
        if is_news := record.created - self._said_s.get(place, 0.0) > _REPEAT_AFTER_S:
            self._said_s[place] = record.created
        return is_news


def run_worker(
    cluster: Cluster,
    processor: Processor,
    state: Path | None,
    monitor: Monitor,
    stop: threading.Event,
    accept_lost_state: bool,
    supervised: Callable[[], AbstractContextManager[object]],
) -> None:
    """Run a worker until `stop` is set. After a DeliveryError the process must start afresh, since Faust cannot."""
    for name in ("aiokafka", "aiokafka.consumer.fetcher", "aiokafka.consumer.group_coordinator"):
        logging.getLogger(name).addFilter(_WithoutRepeats())
    with suppress(StoppedError), ExitStack() as stack:
        topics = Topics(cluster)
        found = monitor.persist("kafka", lambda: topics.create(_CONNECT_S), stop)
        with suppress(DeliveryError):  # not every user may read the topics' settings
            for fault in topics.faults():
                _log.warning("%s", fault)
        if lack := topics.lack_of_transactions():
            _log.warning("a frozen worker cannot be shut out, since %s", lack)
        reader, producer = stack.enter_context(closing(Reader(cluster, cluster.worker_group))), Producer(cluster)
        definitions = DefinitionLog(cluster, reader)
        definitions.note_first_start(producer, found[cluster.events])
        require_same_partitions(cluster, found, definitions.first_partitions)
        partitions = _even_out(cluster, topics, found)
        installation = f"{cluster.settings.topic_prefix}-{round(definitions.first_start_s * 1000)}"
        folder = stack.enter_context(state_folder(state, installation))
        stack.enter_context(supervised())
        worker = WorkerContext(
            cluster,
            definitions.first_partitions or partitions,
            processor,
            producer,
            reader,
            Metrics(monitor),
            definitions.at,
            FreezeDetector(cluster.settings.session_timeout_s).require_unfrozen,
        )

        def has_same_partitions() -> bool:
            return topics.partitions().get(cluster.events) == partitions

        async def work() -> None:
            app = build_app(cluster, folder)
            table = StateTable(app, worker, partitions, fenced=not lack)
            await Worker(app, table, worker, definitions, monitor, has_same_partitions, accept_lost_state).run(stop)

        gc.freeze()
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        # Not asyncio.run, which would wait for tasks that a crashed Faust leaves behind.
        asyncio.new_event_loop().run_until_complete(work())


def _even_out(cluster: Cluster, topics: Topics, found: Mapping[str, int]) -> int:
    """Give the topics of events and state as many partitions each, which Faust needs. Added ones hold no cells."""
    most = max(found[cluster.events], found[cluster.state])
    for name in (cluster.events, cluster.state):
        if found[name] < most:
            _log.warning("topic %s is given %d partitions, since the other of events and state has", name, most)
            topics.widen(name, most)
    return most


def build_app(cluster: Cluster, folder: Path) -> faust.App:
    session_s = cluster.settings.session_timeout_s
    return faust.App(
        cluster.worker_group,
        broker=[f"kafka://{server}" for server in cluster.servers],
        broker_credentials=_credentials(cluster),
        broker_client_id="rigwatch",
        broker_session_timeout=session_s,
        broker_heartbeat_interval=min(1.0, session_s / 3),
        broker_request_timeout=max(90.0, session_s),
        consumer_max_fetch_size=BATCH_BYTES,
        store="rocksdb://",
        datadir=folder,
        key_serializer="raw",
        value_serializer="raw",
        stream_buffer_maxsize=_QUEUED_MESSAGES,
        stream_recovery_delay=0,
        recovery_consistency_check=False,
        stream_wait_empty=False,
        table_standby_replicas=0,
        topic_allow_declare=False,
        topic_disable_leader=True,
        agent_supervisor=CrashingSupervisor,
        web_enabled=False,
    )


def _credentials(cluster: Cluster) -> CredentialsT | None:
    settings = cluster.settings
    if settings.username:
        return faust.SASLCredentials(
            username=settings.username,
            password=cluster.password,
            mechanism=settings.sasl_mechanism,
            ssl_context=cluster.tls_context,
        )
    return faust.SSLCredentials(cluster.tls_context) if cluster.tls_context else None
