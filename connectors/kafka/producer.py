"""Writing to Kafka, in order and with a definite answer."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, Final, NoReturn

from confluent_kafka import KafkaError, KafkaException, Message
from confluent_kafka import Producer as KafkaProducer

from btpf.errors import DeliveryError
from connectors.kafka.cluster import Cluster

_MOST_BYTES: Final = 32 * 2**20  # what a topic takes is for the broker to say
_QUEUE_BYTES: Final = 2 * _MOST_BYTES
_TRANSACTION_MS: Final = 300_000
_PURGED: Final = {KafkaError._PURGE_QUEUE, KafkaError._PURGE_INFLIGHT}
_NO_TRANSACTIONS: Final = {
    KafkaError.TRANSACTIONAL_ID_AUTHORIZATION_FAILED,
    KafkaError._UNSUPPORTED_FEATURE,
    KafkaError.UNSUPPORTED_VERSION,
}


class ClaimExpiredError(DeliveryError):
    """The broker has forgotten a transactional id, as it does with one that has not been used for a week."""


class Producer:
    """Sends messages. A partition always gets a first part of what was sent: no message overtakes a lost one.

    After a DeliveryError all that was waiting has been dropped, and the producer can be used again.
    """

    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._producer: KafkaProducer | None = None
        self._error: KafkaError | None = None
        self.ends: dict[tuple[str, int], int] = {}
        """For each topic and partition, the offset after the last message that the broker has acknowledged."""

    def send(
        self,
        topic: str,
        partition: int,
        value: bytes | None,
        key: bytes | None = None,
        headers: dict[str, str | bytes | None] | None = None,
        on_delivery: Callable[[Message], None] | None = None,
    ) -> None:
        def report(error: KafkaError | None, message: Message) -> None:
            if error is not None:
                self._error = self._error or error
                return
            self.ends[topic, partition] = (message.offset() or 0) + 1
            if on_delivery is not None:
                on_delivery(message)

        producer = self._producer or self._connect()
        patient = self._cluster.patience()
        while True:
            self.check()
            try:
                return producer.produce(topic, value, key, partition, on_delivery=report, headers=headers or {})
            except KafkaException as exception:
                self._give_up(exception.args[0])
            except BufferError:
                if not patient():
                    self._give_up()
                producer.poll(0.1)

    def check(self) -> None:
        """Raise if a message is known to have failed."""
        if self._producer is not None:
            try:
                self._producer.poll(0)
            except KafkaException as exception:
                self._give_up(exception.args[0])
        if self._error is not None:
            self._give_up(self._error)

    def flush(self, timeout_s: float | None = None) -> None:
        """Return once the broker has everything."""
        patient = self._cluster.patience(timeout_s)
        try:
            while self._producer is not None and self._producer.flush(0.2) and self._error is None:
                if not patient():
                    self._give_up()
        except KafkaException as exception:
            self._give_up(exception.args[0])
        self.check()

    def _config(self) -> dict[str, Any]:
        return {
            **self._cluster.client_config(),
            "enable.idempotence": True,
            "enable.gapless.guarantee": True,
            # A message that timed out alone would leave a hole. They are given up together instead.
            "message.timeout.ms": 0,
            "message.max.bytes": _MOST_BYTES,
            "queue.buffering.max.kbytes": _QUEUE_BYTES // 1024,
            "compression.type": "lz4",
        }

    def _connect(self) -> KafkaProducer:
        with self._cluster.trying_to("start a client"):
            self._producer = KafkaProducer(self._config())
        return self._producer

    def _give_up(self, error: KafkaError | None = None) -> NoReturn:
        producer, self._producer = self._producer, None
        if producer is not None:
            producer.purge(blocking=False)
            with suppress(KafkaException):
                producer.flush(0.2)  # takes the reports of the purged messages, which would keep them in memory
        self._error = None
        if error is not None and error.code() == KafkaError.INVALID_PRODUCER_ID_MAPPING:
            raise ClaimExpiredError(f"{self._cluster} no longer knows this producer's transactional id") from None
        raise self._cluster.failure("deliver", error) from None


class SoleProducer(Producer):
    """Writes in transactions. Once another has claimed the same name, the broker refuses whatever this one sends."""

    def __init__(self, cluster: Cluster, name: str) -> None:
        super().__init__(cluster)
        self._name = name

    def claim(self, topic: str) -> bool:
        """Shut out the name's earlier producers. False if the broker gives this user no transactions."""
        producer, timeout_s = super()._connect(), self._cluster.settings.timeout_s
        try:
            producer.list_topics(topic, timeout_s)  # else the client looks for its broker and topic once a second
            producer.init_transactions(timeout_s)
        except KafkaException as exception:
            if exception.args[0].code() in _NO_TRANSACTIONS:
                return False
            raise self._cluster.failure("begin transactions", exception.args[0]) from None
        return True

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """What is sent within is kept whole or not at all. After a DeliveryError the producer is of no more use."""
        producer = self._producer or self._connect()
        try:
            producer.begin_transaction()
            yield
            self.flush()
            producer.commit_transaction(self._cluster.settings.timeout_s)
        except KafkaException as exception:
            self._give_up(exception.args[0])

    def _config(self) -> dict[str, Any]:
        own = {"transactional.id": self._name, "transaction.timeout.ms": _TRANSACTION_MS, "retry.backoff.ms": 20}
        return {**super()._config(), **own, "message.timeout.ms": _TRANSACTION_MS, "enable.gapless.guarantee": False}

    def _connect(self) -> KafkaProducer:
        raise DeliveryError(f"{self._cluster}: the claim to {self._name} was lost")

    def _give_up(self, error: KafkaError | None = None) -> NoReturn:
        if self._producer is not None and error is not None and error.code() in _PURGED:
            try:  # the messages were dropped because the transaction had failed, and any call on it says why
                self._producer.begin_transaction()
            except KafkaException as exception:
                error = exception.args[0]
        super()._give_up(error)
