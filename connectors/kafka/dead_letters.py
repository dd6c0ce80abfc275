"""The dead-letter topic. It is compacted by letter, so one that is set aside twice is kept once."""

from contextlib import closing
from hashlib import sha256
from typing import Final

from msgspec.structs import replace

from btpf.packing import pack
from btpf.results import DeadLetter, pack_results, unpack_results
from connectors.kafka.cluster import Cluster
from connectors.kafka.outlet import Outlet
from connectors.kafka.reading import Reader
from connectors.kafka.topics import MAX_RECORD_BYTES

_MAX_PAYLOAD_BYTES: Final = MAX_RECORD_BYTES - 2**20


def letter_id(letter: DeadLetter) -> str:
    return sha256(pack(letter.key)).hexdigest()[:16]


def send_letter(cluster: Cluster, outlet: Outlet, letter: DeadLetter) -> None:
    if len(letter.payload) > _MAX_PAYLOAD_BYTES:
        reason = f"{letter.reason} (only {_MAX_PAYLOAD_BYTES} of its {len(letter.payload)} bytes are kept)"
        letter = replace(letter, reason=reason, payload=letter.payload[:_MAX_PAYLOAD_BYTES])
    outlet.send(cluster.dead_letters, 0, pack_results([letter]), key=letter_id(letter).encode())


def remove_letter(cluster: Cluster, outlet: Outlet, letter: DeadLetter) -> None:
    outlet.send(cluster.dead_letters, 0, None, key=letter_id(letter).encode())


def read_letters(cluster: Cluster) -> list[DeadLetter]:
    """The letters that have not been removed, oldest first."""
    latest: dict[bytes | None, bytes | None] = {}
    with closing(Reader(cluster, cluster.sink_group)) as reader:
        for message in reader.messages(cluster.dead_letters, 0):
            latest[message.key()] = message.value()
    results = (result for value in latest.values() if value for result in unpack_results(value))
    return [result for result in results if isinstance(result, DeadLetter)]
