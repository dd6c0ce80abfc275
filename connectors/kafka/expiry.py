"""Notices results that Kafka deleted before the sink had read them. A consumer would pass over them in silence."""

import time
from collections.abc import Sequence

from confluent_kafka import Message

from btpf.results import DeadLetter
from connectors.kafka.reading import Reader, origin


class ExpiryCheck:
    def __init__(self, reader: Reader, topic: str) -> None:
        """`reader` is of the group that reads the topic."""
        self._reader, self._topic = reader, topic
        self._next: dict[int, int] = {}

    def letters(self, messages: Sequence[Message]) -> list[DeadLetter]:
        """One for each hole before these messages, which are not yet committed. After an error, ask again."""
        letters, following = [], dict(self._next)
        for message in messages:
            if message.topic() != self._topic:
                continue
            partition, offset = message.partition() or 0, message.offset() or 0
            if offset > (expected := following.get(partition, 0)):
                # Another sink, or this one before a restart, may have read what lies between.
                expected = max(expected, self._reader.committed(self._topic, [partition])[partition])
                if (lost := min(offset, self._reader.bounds(self._topic, partition)[0]) - expected) > 0:
                    letters.append(_letter(lost, origin(self._topic, partition, expected)))
            following[partition] = offset + 1
        self._next = following
        return letters


def _letter(lost: int, where: str) -> DeadLetter:
    reason = (
        f"{lost} messages of results ran out of retention before the sink read them, so InfluxDB lacks them: "
        "replay the cells' files under a new topic_prefix"
    )
    return DeadLetter(reason=reason, payload=b"", origin=where, time_s=time.time())
