"""What the worker is measured against. Each is a process of its own: rivals.py NAME [DEFINITION] --kafka HOST:PORT."""

import logging
import os
import sys
import time
from contextlib import closing
from pathlib import Path
from typing import Any

from btpf.definition import Definitions, Published
from btpf.events import Event
from connectors.definitions import load_definition
from connectors.kafka.cluster import Cluster
from connectors.kafka.reading import open_consumer
from connectors.kafka.settings import KafkaSettings
from connectors.kafka.wire import read_events
from connectors.observability.logs import start_logging
from rigwatch.allocator import reuse_freed_memory

PLAIN_MESSAGES = 30_000

_log = logging.getLogger("rigwatch.rival")


def plain_faust(cluster: Cluster) -> None:
    """Faust as its tutorial has it: a JSON sample in each message, and a sum for each cell in a table."""
    import faust

    app = faust.App(
        cluster.worker_group, broker=f"kafka://{cluster.servers[0]}", topic_partitions=12, web_enabled=False
    )
    charge = app.Table("charge", default=float)

    @app.agent(app.topic(cluster.events))
    async def integrate(stream: Any) -> None:
        began_s = 0.0
        async for number, sample in stream.enumerate():
            charge[sample["cell_id"]] += sample["current_a"]
            began_s = began_s or time.monotonic()
            if number == PLAIN_MESSAGES:
                _log.info("rate", extra={"samples_per_s": number / (time.monotonic() - began_s)})

    app.finalize()
    app.loop.run_until_complete(app.start())
    app.loop.run_forever()


def quix(cluster: Cluster, definition: str) -> None:
    """Our processor in Quix Streams, with its state in RocksDB and a changelog, and its results on our topic."""
    from quixstreams import Application

    from btpf.results import CellStatus, CurveView, pack_results
    from stream_app.processor import Processor
    from stream_app.state import pack_state, unpack_state

    processor, definitions = Processor(), Definitions([Published(load_definition(Path(definition)))])
    started = False

    def process(message: bytes, store: Any) -> bytes:
        nonlocal started
        if not started:
            started = True
            _log.info("worker ready")
        by_cell: dict[str, list[Event]] = {}
        for event in read_events(message):
            by_cell.setdefault(event.cell_id, []).append(event)
        history, snapshots = [], {}
        for cell_id, events in by_cell.items():
            state = unpack_state(saved) if (saved := store.get_bytes(cell_id)) else None
            for event in events:
                state, results = processor.process(state, event, definitions)
                history += (result for result in results if not isinstance(result, CellStatus | CurveView))
                snapshots |= {result.key: result for result in results if isinstance(result, CellStatus | CurveView)}
            store.set_bytes(cell_id, pack_state(state))
        return pack_results([*history, *snapshots.values()])

    app = Application(
        cluster.servers[0],
        consumer_group=cluster.worker_group,
        auto_offset_reset="earliest",
        commit_interval=1.0,
        producer_extra_config={"compression.type": "lz4", "message.max.bytes": 2**25},
        loglevel=None,
    )
    events = app.topic(cluster.events, value_deserializer="bytes")
    app.dataframe(events).apply(process, stateful=True).to_topic(app.topic(cluster.results, value_serializer="bytes"))
    app.run()


def bare(cluster: Cluster) -> None:
    """Only reads the messages and decodes them."""
    with closing(open_consumer(cluster, cluster.worker_group, {})) as consumer:
        consumer.subscribe([cluster.events])
        began_s = ended_s = None
        while (message := consumer.poll(60 if began_s is None else 3)) is not None:
            began_s = began_s or time.monotonic()
            read_events(message.value())
            ended_s = time.monotonic()
    _log.info("done", extra={"seconds": ended_s - began_s})


if __name__ == "__main__":
    name, *arguments, _, address = sys.argv[1:]
    start_logging(as_json=True, secrets=[])
    reuse_freed_memory()  # as the worker does
    prefix = os.environ["RIGWATCH_KAFKA_CLIENT__TOPIC_PREFIX"]
    {"faust": plain_faust, "quix": quix, "bare": bare}[name](
        Cluster(address, KafkaSettings(topic_prefix=prefix)), *arguments
    )
