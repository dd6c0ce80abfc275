"""Making the topics, and checking that they keep what they must."""

import time
from collections.abc import Mapping
from functools import partial
from typing import Final

from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import AdminClient, ConfigResource  # type: ignore[attr-defined]
from confluent_kafka.cimpl import NewTopic

from btpf.errors import RigwatchError
from connectors.kafka.cluster import Cluster

MAX_EVENT_BYTES: Final = 8 * 2**20
MAX_RECORD_BYTES: Final = 32 * 2**20  # a dead letter or a cell's state may hold whole events

# Which definitions apply to an event is decided by time stamps, so both must come from the broker's clock.
_BROKER_CLOCK: Final = {"message.timestamp.type": "LogAppendTime"}
_ROOMY: Final = {"max.message.bytes": str(MAX_RECORD_BYTES)}
_LATEST_FOREVER: Final = {"cleanup.policy": "compact"}
_FOREVER: Final = {"cleanup.policy": "delete", "retention.ms": "-1", "retention.bytes": "-1"}


def require_same_partitions(cluster: Cluster, found: Mapping[str, int], at_first: int | None) -> None:
    """A cell's partition follows from their number, so with another number its events would miss its state."""
    needed = at_first or found[cluster.events]
    for name in (cluster.events, cluster.state, cluster.results):
        if found[name] != needed:
            raise RigwatchError(
                f"topic {name} has {found[name]} partitions where the installation has {needed}, which cannot change: "
                "make the topic anew, or start again under another topic_prefix"
            )


class Topics:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        with cluster.trying_to("start a client"):
            self._admin = AdminClient(cluster.client_config())
        self._required: Mapping[str, Mapping[str, str]] = {
            cluster.events: {"cleanup.policy": "delete", **_BROKER_CLOCK},
            cluster.results: {"cleanup.policy": "delete", **_ROOMY},
            cluster.state: {**_LATEST_FOREVER, **_ROOMY},
            cluster.definitions: {**_FOREVER, **_BROKER_CLOCK, **_ROOMY},
            cluster.dead_letters: {**_LATEST_FOREVER, **_ROOMY},
        }

    @property
    def names(self) -> list[str]:
        return list(self._required)

    def members(self, group: str) -> int:
        """How many processes are in a consumer group."""
        describe = partial(self._admin.describe_consumer_groups, request_timeout=self._cluster.settings.timeout_s)
        return len(self._cluster.ask(f"describe group {group}", lambda: describe([group])[group].result()).members)

    def partitions(self, timeout_s: float | None = None) -> dict[str, int]:
        """The number of partitions in each of the installation's topics that exists."""
        patient = self._cluster.patience(timeout_s)
        while True:
            try:
                found = self._admin.list_topics(timeout=2).topics
                return {name: len(found[name].partitions) for name in self._required if name in found}
            except KafkaException as exception:
                self._admin.poll(0)
                if self._cluster.refused or not patient():
                    raise self._cluster.failure("connect", exception.args[0]) from None

    def create(self, timeout_s: float | None = None) -> dict[str, int]:
        """Make the topics that are missing, and give the number of partitions in each."""
        cluster = self._cluster
        found = self.partitions(timeout_s)
        for name in self._required:
            if name not in found:
                self._create(name, found.get(cluster.events, cluster.settings.partitions))
                found = self._wait_for(name)
        return found

    def faults(self) -> list[str]:
        """The settings of existing topics that would lose or misplace data, each with its remedy."""
        resources = [ConfigResource("topic", name) for name in self.partitions()]
        if not resources:
            return []
        with self._cluster.trying_to("read the topics' settings"):
            answers = self._admin.describe_configs(resources, request_timeout=self._cluster.settings.timeout_s)
            found = {resource.name: answer.result() for resource, answer in answers.items()}
        return [
            f"topic {name} has {setting}={value}: set it to {needed} with kafka-configs.sh"
            for name, entries in found.items()
            for setting, needed in self._required[name].items()
            if setting in entries and (value := entries[setting].value) != needed
            if not (needed == str(MAX_RECORD_BYTES) and int(value) > MAX_RECORD_BYTES)
        ]

    def _create(self, name: str, partitions: int) -> None:
        cluster, settings = self._cluster, self._cluster.settings
        retention = {"retention.ms": str(round(settings.retention_days * 86_400_000))}
        advised = {
            cluster.events: {**retention, "max.message.bytes": str(MAX_EVENT_BYTES)},
            cluster.results: retention,
            # Only closed segments are compacted, and a worker with an empty disk must read all that is not.
            cluster.state: {"segment.bytes": str(2 * MAX_RECORD_BYTES)},
        }
        topic = NewTopic(
            name,
            num_partitions=partitions if name in advised else 1,
            replication_factor=settings.replication_factor or -1,
            config={**advised.get(name, {}), **self._required[name]},
        )
        try:
            self._admin.create_topics([topic], request_timeout=settings.timeout_s)[name].result()
        except KafkaException as exception:
            if exception.args[0].code() != KafkaError.TOPIC_ALREADY_EXISTS:
                raise cluster.failure(f"create topic {name}", exception.args[0]) from None

    def _wait_for(self, name: str) -> dict[str, int]:
        patient = self._cluster.patience()
        while not (found := self.partitions()).get(name):
            if not patient():
                raise self._cluster.failure(f"find topic {name} after creating it")
            time.sleep(0.02)
        return found
