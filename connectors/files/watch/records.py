"""What `watch` remembers of each file and each cell."""

from msgspec import Struct, field

from connectors.files.feed import FeedPlace, Sent
from connectors.files.outline import Outline, ReadProgress

Stamp = tuple[int, int]
"""A file's size, and the time of its last change in ns."""
Address = tuple[str, str]
"""A cell's id and the name of one of its sources."""


class FileRecord(Struct):
    """The data of one file. It outlasts the file, since the rows stay in the cell's history."""

    number: int
    """Counts the files in the order in which they were found."""
    name: str
    """The path within the folder at which it is, or was last seen."""
    outline: Outline
    first_name: str
    named_as: str
    """The path that names its cell. It follows a corrected name, but not a move into another folder."""
    cell_id: str = ""
    source: str = ""
    kept_cell_id: str = ""
    """The cell that the first release named after it."""
    is_history: bool = False
    """Its data was old when it came."""
    is_rewritten: bool = False
    """Its rows differ from those that were sent."""
    is_cut_short: bool = False
    """The file holds only the beginning of what it held."""
    is_later_reading: bool = False
    """Its file held more rows of the run before, with other values or columns. Another record keeps those."""
    is_unsent: bool = True
    """It may hold rows that have not been sent."""
    is_steady: bool = False
    """Rows that are appended can be sent at once, since they change nothing about which cell it belongs to."""
    is_unchecked: bool = False
    """It has changed since the bytes that were read were last compared with it."""
    stamp: Stamp = (0, 0)
    """The file's, when it was last read. So are the time of its change and what follows."""
    changed_s: float = 0.0
    settings: int = 0
    """A checksum of the settings that held for it. With 0 it is read again from its start."""
    warned_settings: int = 0
    """The settings of which the user has been told that they cannot be applied, since the file is gone."""
    ends: int = 0
    """A checksum of its first and last bytes."""
    assumed: tuple[str, ...] = ()
    reading: bytes = b""
    """A packed ReaderState. If it is empty, the next reading begins at the start."""
    progress: ReadProgress = field(default_factory=ReadProgress)
    place: FeedPlace = field(default_factory=FeedPlace)

    @property
    def address(self) -> Address:
        return self.cell_id, self.source


class FilePosition(Struct):
    """A file that is in the folder."""

    stamp: Stamp
    changed_s: float
    due_s: float = 0.0
    """When to read it again even if it does not change."""
    record: int | None = None
    """The number of its record, once it has shown rows."""
    problem: str = ""
    """Why it cannot be read."""
    is_refused: bool = False
    """The problem is not expected to pass, and has been made a dead letter."""
    reported: int = 0
    """A checksum of the last FileReport."""


class PartPosition(Struct):
    """One source of a cell."""

    sent: Sent = field(default_factory=Sent)
    context: str | None = None
    """What its events depend on besides its files. None until it is known."""
    file_name: str = ""
    """As the destination was told it."""
    is_pending: bool = False
    """The destination keeps it without using it, until all of it has come."""
    is_backfill: bool = False
    """The first release sent it, and the archive has yet to get it."""
    is_replacement: bool = False
    """It is to take the place of the first of `replaces`, and has not all been sent."""
    replaces: list[Address] = []
    """Sources to withdraw once all of this one has been sent."""
    former: list[Address] = []
    """Where its rows have been before. A destination that is restored from a backup may have them there again."""


class CellPosition(Struct):
    parts: dict[str, PartPosition] = {}
    """By source."""
    order: tuple[str, ...] = ()
    """As the destination was told it."""
    registration: bytes = b""
    """The one last sent."""


class FolderPosition(Struct):
    identity: str = ""
    """Of the store or Kafka installation to which the positions belong."""
    receipt: bytes = b""
    """The destination's, for all that the positions count as delivered."""
    earlier_paths: list[bytes] = []
    """Where the folder was before it was moved."""
    kept_in: bytes = b""
    """The path of the file of positions, by which a restored copy is known."""
    list_was_whole: bool = False
    """The last cell list ended with a line break."""
    corrections: list[bytes] = []
    """Events that are to be sent before anything else, as JSON."""
