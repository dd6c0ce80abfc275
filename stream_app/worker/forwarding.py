"""Passing an event on to the partition that has its cell's state. Clients differ in how they hash a key."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Final

from msgspec import DecodeError

from btpf.events import Event
from btpf.frames import Frame
from btpf.packing import pack, unpack
from connectors.kafka.wire import Batch
from stream_app.worker.context import WorkerContext
from stream_app.worker.record import Position

_FORWARDED_HEADER: Final = "rigwatch-forwarded-from"


def forward(
    worker: WorkerContext, strays: Iterable[tuple[int, Event | Frame]], partition: int, position: Position
) -> None:
    """Send on the events that came to the wrong partition. `strays` pairs each with its cell's partition."""
    batches: defaultdict[int, Batch] = defaultdict(Batch)
    messages = []
    for home, item in strays:
        messages += [(home, message) for message in batches[home].add(item)]
        worker.metrics.forwarded.inc(len(item) if isinstance(item, Frame) else 1)
    messages += [(home, message) for home, batch in batches.items() for message in batch.finish()]
    for part, (home, message) in enumerate(messages):
        header = pack((partition, position._replace(part=part)))
        worker.producer.send(worker.cluster.events, home, message, headers={_FORWARDED_HEADER: header})


def forwarded_from(headers: Mapping[str, bytes]) -> tuple[int, Position] | None:
    """The partition and place at which a client wrote the message, if a worker has passed it on."""
    if _FORWARDED_HEADER not in headers:
        return None
    try:
        found: tuple[int, Position] = unpack(headers[_FORWARDED_HEADER], tuple[int, Position])
    except (TypeError, DecodeError):
        return None
    return found
