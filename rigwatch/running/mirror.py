"""Edits on their way to Kafka, and the cells that Kafka knows."""

import logging
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

from msgspec.structs import replace

from btpf.edit_log import EditLog, bound_by_names
from btpf.events import Edit
from btpf.results import CellStatus
from connectors.kafka.cluster import Cluster
from connectors.kafka.definitions import log_edits, read_log
from connectors.kafka.installation import home_partitions
from connectors.kafka.topics import Topics
from connectors.store import open_store
from connectors.store.facts import fact
from rigwatch.running.wiring import build_processor
from rigwatch.settings.tables import Settings
from stream_app.worker.saved import saved_states

_log = logging.getLogger(__name__)


def send_edits(settings: Settings, kafka: str, edits: Sequence[Edit], store: Path | None = None) -> None:
    """`store` is a sink's, which knows the installation's topic prefix."""
    client = settings.kafka_client
    if store is not None:
        with closing(open_store(store)) as connection:
            prefix = fact(connection, "kafka_topic_prefix")
        client = client.model_copy(update={"topic_prefix": prefix or client.topic_prefix})
    log_edits(cluster := Cluster(kafka, client), edits)
    warn_if_no_archive(cluster, "The edit is kept in Kafka, but it has no effect yet")


def warn_if_no_archive(cluster: Cluster, what_has_happened: str) -> None:
    if not Topics(cluster).members(cluster.store_group):
        _log.warning(
            "%s: past results cannot be redone while no `rigwatch sink --store FILE` is running. Start one. "
            "Its archive can only take in the events that Kafka still has, which are those of the last %g days",
            what_has_happened,
            cluster.settings.retention_days,
        )


def logged_edits(settings: Settings, kafka: str) -> EditLog:
    return bound_by_names(read_log(Cluster(kafka, settings.kafka_client)).edits)


def cell_statuses(settings: Settings, kafka: str) -> list[CellStatus]:
    """As the workers last saved them, under the names that the edits give."""
    cluster, processor = Cluster(kafka, settings.kafka_client), build_processor(settings)
    log = logged_edits(settings, kafka)
    found: dict[str, CellStatus] = {}
    for partition in range(home_partitions(cluster)):
        for sent_id, state in saved_states(cluster, partition):
            status = processor.status(state)
            # A worker keeps only the latest test of an id, so an earlier one is known by its name alone.
            is_later_test = state.cell.cell_id.startswith(f"{sent_id[:190]}-test")
            earlier = [CellStatus(cell_id=sent_id, time_s=0.0, activity="ended")] * is_later_test
            for one in (*earlier, status if is_later_test else replace(status, cell_id=sent_id)):
                name = log.name_of(one.cell_id)
                if name is not None and (name not in found or found[name].time_s < one.time_s):
                    found[name] = replace(one, cell_id=name)
    return [found[name] for name in sorted(found)]
