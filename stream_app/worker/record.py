"""What the state topic holds: a record of each cell, and for each partition how far its events have been read."""

from typing import Final, NamedTuple

from msgspec import Struct

from btpf.packing import pack, unpack_versioned
from connectors.kafka.wire import Entry
from connectors.mirror.handover import Route

RECORD_VERSION: Final = 2

# A record's base has the cell's id as its key. No id holds a control character, so all other keys have one.
CHECKPOINT_KEY: Final = b"\x00checkpoint"
CLAIM_KEY: Final = b"\x00claim"
_DELTA_SUFFIX: Final = b"\x00delta"


class Position(NamedTuple):
    """A message's place in the partition that its client wrote to."""

    offset: int
    part: int
    """Counts the messages that it became, if it had to be passed to another partition."""
    time_s: float

    def is_covered_by(self, seen: "Position") -> bool:
        """Whether this message is at or before `seen`. The time tells it from a new one after a cut in the log."""
        return self.time_s <= seen.time_s and (self.offset, self.part) <= (seen.offset, seen.part)


class Record(Struct, frozen=True):
    """What the state topic holds of one cell."""

    state: bytes | None
    """The processor's state of the cell, packed."""
    seen: dict[int, Position]
    """The last message that went into it, by partition. Most cells are ahead of their partition's checkpoint."""
    waiting: list[Entry]
    unsent: bytes | None
    """Results that reading the events again would not bring back. They are saved first, and sent after."""
    route: Route | None = None
    live: bool = True
    """False if no samples are expected, so that nobody need watch for silence."""


class Checkpoint(Struct, frozen=True):
    """How far a partition has come. It ends every save in the same log, so it is never ahead of the records."""

    number: int
    """Counts the partition's saves."""
    next_offset: int
    """Every event before this offset is in the saved records."""
    last: Position | None = None
    """The latest message that had been read, by which a cut in the log is found."""
    results_end: int = 0
    """How far the partition of results had been written."""


def delta_key(cell_id: str) -> bytes:
    return cell_id.encode() + _DELTA_SUFFIX


def cell_of(key: bytes) -> str | None:
    """The cell whose base has this key."""
    return None if b"\x00" in key else key.decode()


def pack_record(record: Record | Checkpoint) -> bytes:
    return pack((RECORD_VERSION, record))


def unpack_record(cell_id: str, data: bytes) -> Record:
    record: Record = unpack_versioned(data, Record, f"the saved state of cell {cell_id!r}", RECORD_VERSION)
    return record


def unpack_checkpoint(data: bytes | None) -> Checkpoint | None:
    return unpack_versioned(data, Checkpoint, "a worker's checkpoint", RECORD_VERSION) if data else None
