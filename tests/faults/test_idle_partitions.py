"""A broker forgets a transactional id that has been idle, by default after a week. This one does so in seconds."""

from contextlib import closing
from types import SimpleNamespace

import pytest

from btpf.errors import DeliveryError
from btpf.events import MeasuredCapacity
from connectors.kafka.reading import Reader
from connectors.kafka.topics import Topics
from stream_app.worker.table import TablePartition
from tests.servers.kafka import ApacheKafka, has_java
from tests.servers.stack import Stack, wait_until
from tests.support import unavailable


class Forgetful(ApacheKafka):
    def _settings(self):
        quickly = {
            "transactional.id.expiration.ms": 3000,
            "transaction.remove.expired.transaction.cleanup.interval.ms": 300,
        }
        return super()._settings() | quickly

    def wait_until_it_has_forgotten(self):
        """Wait until the latest record of every id in the broker's own log of transactions is a tombstone."""

        def has_forgotten():
            latest = {message.key(): message.value() for message in reader.messages("__transaction_state", 0)}
            return latest and not any(latest.values())

        with closing(Reader(Stack(self.address, None, "any", self.folder).cluster, "test")) as reader:
            wait_until(has_forgotten, "the transactional ids to expire")


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    if not has_java():
        unavailable("Apache Kafka needs Java and Maven")
    with Forgetful(tmp_path_factory.mktemp("kafka")).running() as broker:
        yield broker


@pytest.fixture
def stack(broker, topic_prefix, tmp_path):
    with closing(Stack(broker.address, None, topic_prefix, tmp_path, partitions=1, session_timeout_s=30)) as stack:
        yield stack


def test_a_worker_goes_on_after_its_partition_has_been_idle(broker, stack):
    worker = stack.start_worker()
    worker.wait_for("worker ready")
    for number in (1, 2):
        broker.wait_until_it_has_forgotten()
        stack.send([MeasuredCapacity(cell_id="c", cycle=number, capacity_ah=1.0, unix_time_s=1e9 + number)])
        stack.wait_for_workers(60)
    assert len(worker.entries("renewed the claim")) >= 2 and len(worker.entries("worker ready")) == 1
    assert not worker.entries("starting afresh")


def test_an_expired_claim_is_not_renewed_once_another_worker_has_the_partition(broker, stack):
    Topics(stack.cluster).create()
    old, new = (TablePartition(None, 0, SimpleNamespace(cluster=stack.cluster)) for _ in range(2))
    assert old.claim(fenced=True)
    broker.wait_until_it_has_forgotten()
    assert new.claim(fenced=True)
    with pytest.raises(DeliveryError, match="another worker has taken"):
        old.send([(b"cell", b"stale")])
    new.send([(b"cell", b"fresh")])
    with closing(Reader(stack.cluster, "test")) as reader:

        def values():
            return [one.value() for one in reader.messages(stack.cluster.state, 0) if one.key() == b"cell"]

        assert wait_until(values, "the commit to show") == [b"fresh"]
