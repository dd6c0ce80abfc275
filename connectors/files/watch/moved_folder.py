"""Recognises a watched folder that has been moved or restored elsewhere, so that its positions go on."""

import os
from collections.abc import Iterable
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Final

from connectors.files.errors import LockedError
from connectors.files.opening import open_shared
from connectors.files.watch.reading import checksum_of_ends, reading_of
from connectors.files.watch.records import FileRecord

_MOST_COMPARED: Final = 50


def holds_files_of(folder: Path, records: Iterable[FileRecord]) -> bool:
    """Whether most of these files that a folder has by name hold what they held. Names alone do not show it."""
    namesakes = (record for record in records if os.path.lexists(folder / record.name))
    verdicts = [_holds(folder / record.name, record) for record in islice(namesakes, _MOST_COMPARED)]
    return 2 * sum(verdicts) > len(verdicts)


def _holds(path: Path, record: FileRecord) -> bool:
    with suppress(OSError, LockedError):
        if record.ends == checksum_of_ends(path):
            return True
        if (reading := reading_of(record)) and reading.cursor.place.offset:
            with open_shared(path) as opened:
                return reading.cursor.place.is_in(opened)
    return False
