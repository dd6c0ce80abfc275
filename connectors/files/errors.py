"""What can be wrong with a file, and the limits past which one is refused."""

from typing import Final

from btpf.errors import RigwatchError

MAX_LINE_BYTES: Final = 2**20
MAX_COLUMNS: Final = 2_000
MAX_TITLE_LINES: Final = 20_000
MAX_EXPANDED_BYTES: Final = 2 * 2**30
MAX_EXPANSION_RATIO: Final = 200
MAX_SHEET_CELLS: Final = 60_000_000


class FileError(RigwatchError):
    """A file that cannot be read as it stands."""


class UnreadableError(FileError):
    """A file that is locked, cut short or damaged. One that is still being written may be whole later."""


class NoTableError(UnreadableError):
    """A file in which no table of samples or impedances was found."""


def quoted(text: str) -> str:
    """A piece of a file for a message: short, and with no control characters."""
    return repr(text if len(text) <= 80 else f"{text[:80]}…")
