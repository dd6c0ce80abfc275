"""`publish`, `worker` and `sink`: the Kafka runtime."""

import sys
from contextlib import closing
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from btpf.errors import DeliveryError, RigwatchError
from rigwatch.options import KafkaOption, StoreOption, say, settings_of

commands = typer.Typer()


class LogFormat(StrEnum):
    TEXT = "text"
    JSON = "json"


BrokerOption = Annotated[str, typer.Option(metavar="HOST:PORT", help="The Kafka bootstrap servers.")]
BucketOption = Annotated[str, typer.Option(metavar="NAME", help="The InfluxDB bucket, or in 1.x the database.")]
MetricsPortOption = Annotated[
    int | None, typer.Option(min=0, max=65535, metavar="PORT", help="Serve /health and /metrics on this port.")
]
MetricsHostOption = Annotated[
    str, typer.Option(metavar="ADDRESS", help="The address for those. Any but loopback needs RIGWATCH_WEB__TOKEN.")
]
LogFormatOption = Annotated[LogFormat, typer.Option(help="One line of text or of JSON for each entry.")]


@commands.command()
def publish(
    context: typer.Context,
    folders: Annotated[list[Path], typer.Argument(metavar="DIR", help="Definitions that `select` wrote.")],
    kafka: KafkaOption = None,
    store: StoreOption = None,
    rig: Annotated[str, typer.Option(metavar="NAME", help="Only for the cells of this rig.")] = "",
    chemistry: Annotated[str, typer.Option(metavar="NAME", help="Only for the cells of this chemistry.")] = "",
    withdraw: Annotated[bool, typer.Option("--withdraw", help="With --kafka: take it out of use instead.")] = False,
) -> None:
    """Make a definition live, with no restart. It replaces the one of the same recipe, rig and chemistry.

    Example: rigwatch publish definitions/eis-soh --kafka localhost:9092 --chemistry LCO
    """
    from btpf.definition import Published
    from connectors.definitions import load_definition
    from connectors.kafka import definitions
    from connectors.kafka.cluster import Cluster

    published = [Published(load_definition(folder), rig, chemistry) for folder in folders]
    if kafka is not None and store is None:
        (definitions.withdraw if withdraw else definitions.publish)(
            Cluster(kafka, settings_of(context).kafka_client), published
        )
    elif store is not None and kafka is None and not withdraw:
        from connectors.store.writer import StoreWriter

        with closing(StoreWriter(store)) as writer:
            for item in published:
                writer.publish(item)
    else:
        raise RigwatchError("give --kafka HOST:PORT" if withdraw else "give either --kafka HOST:PORT or --store FILE")
    for item in published:
        say(f"{item.definition.id} is {'withdrawn' if withdraw else 'live'} for {definitions.scope_of(item)}.")


@commands.command()
def worker(
    context: typer.Context,
    kafka: BrokerOption,
    state: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Keep a copy of the cells' state here, for a quicker restart.")
    ] = None,
    metrics_port: MetricsPortOption = None,
    metrics_host: MetricsHostOption = "127.0.0.1",
    log_format: LogFormatOption = LogFormat.TEXT,
) -> None:
    """Turn events into results, with Faust. Start more workers to scale. Makes its topics.

    Example: rigwatch worker --kafka localhost:9092 --state worker-state
    """
    from rigwatch.running.stopping import stop_on_signals

    if sys.platform == "win32":
        raise RigwatchError("the worker needs Faust, which does not run on Windows: run it on Linux, or use --store")
    with stop_on_signals() as stop:
        from connectors.kafka.cluster import Cluster
        from rigwatch.running.service import end_now, monitored, start_afresh
        from rigwatch.running.wiring import build_processor
        from stream_app.worker.agents import run_worker

        settings = settings_of(context)
        cluster = Cluster(kafka, settings.kafka_client)
        with monitored("worker", settings, stop, metrics_host, metrics_port, log_format) as monitor:
            try:
                run_worker(cluster, build_processor(settings), state, monitor, stop)
            except DeliveryError as error:
                start_afresh(error, stop)
            end_now()


@commands.command()
def sink(
    context: typer.Context,
    kafka: BrokerOption,
    influx: Annotated[str, typer.Option(metavar="URL", help="InfluxDB, such as http://localhost:8086.")],
    bucket: BucketOption = "rigwatch",
    state: Annotated[
        Path, typer.Option(metavar="DIR", help="Where notifications wait until they are delivered.")
    ] = Path("rigwatch-state"),
    metrics_port: MetricsPortOption = None,
    metrics_host: MetricsHostOption = "127.0.0.1",
    log_format: LogFormatOption = LogFormat.TEXT,
) -> None:
    """Write results to InfluxDB, and send the notifications of alerts.

    Example: rigwatch sink --kafka localhost:9092 --influx http://localhost:8086
    """
    from rigwatch.running.stopping import stop_on_signals

    with stop_on_signals() as stop:
        from connectors.influx.writer import InfluxWriter
        from connectors.kafka.cluster import Cluster
        from connectors.notifications.notifier import Notifier
        from rigwatch.running.service import end_now, monitored
        from stream_app.sink import Sink

        settings = settings_of(context)
        cluster = Cluster(kafka, settings.kafka_client)
        with monitored("sink", settings, stop, metrics_host, metrics_port, log_format) as monitor:
            with (
                closing(InfluxWriter(influx, bucket, settings.influx_client)) as writer,
                closing(
                    Notifier(settings.notifications, state / f"{settings.kafka_client.topic_prefix}-outbox.db")
                ) as notifier,
            ):
                Sink(cluster, writer, notifier, monitor, stop).run()
            end_now()
