"""What the state table holds for one cell."""

from typing import Final, NamedTuple

from msgspec import Struct

from btpf.packing import pack, unpack_versioned
from connectors.kafka.wire import Entry

RECORD_VERSION: Final = 1


class Position(NamedTuple):
    """A message's place in the partition that its client wrote to."""

    offset: int
    part: int
    """Counts the messages that it became, if it had to be passed to another partition."""
    time_s: float

    def is_covered_by(self, seen: "Position") -> bool:
        """The time tells a repeat from a new message on a topic that was made anew, and counts from 0 again."""
        return self[:2] <= seen[:2] and self.time_s <= seen.time_s


class Record(Struct, frozen=True):
    state: bytes | None
    """The processor's own."""
    seen: dict[int, Position]
    """The last message that went into it, by partition. After a crash, state is ahead of the committed offsets."""
    waiting: list[Entry]
    unsent: bytes | None
    """Results that the wall clock caused. Reading the events again would not bring them back, so they are saved."""


def pack_record(record: Record) -> bytes:
    return pack((RECORD_VERSION, record))


def unpack_record(cell_id: str, data: bytes) -> Record:
    record: Record = unpack_versioned(data, Record, f"the saved state of cell {cell_id!r}", RECORD_VERSION)
    return record
