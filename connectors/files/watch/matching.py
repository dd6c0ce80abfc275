"""Whether a file that has turned up holds data that is known: moved, renamed, exported again or corrected."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Final

from btpf.zones import are_zones_apart
from connectors.files.outline import Outline
from connectors.files.watch.records import FileRecord, Stamp

_TELLING_MARKS: Final = 8


def is_rewriting_of(new: Outline, old: Outline) -> bool:
    """Whether what a file holds now stands in place of what it held, and is neither a later part nor another test.

    In doubt it does not, since that loses nothing.
    """
    new_s, old_s = new.run.start_unix_time_s, old.run.start_unix_time_s
    if new.run.only_sweeps != old.run.only_sweeps:
        return False
    if new_s is not None and old_s is not None:
        if abs(new_s - old_s) <= 1:
            return True
        later_s = new.run.start_test_time_s - old.run.start_test_time_s
        if abs(later_s) > 1 and are_zones_apart(new_s - later_s - old_s):
            return False  # another piece of the run, read with another time zone
        if new_s < old_s:  # rows were put before the first, or the clock was corrected
            return new.end_unix_time_s >= old.end_unix_time_s or old.overlaps(new)
        return new.run.has_own_time and new.overlaps(old)
    if new.run.only_sweeps:  # all sweeps of a cell look alike
        return new.run.source == old.run.source
    agreement = new.agreement(old)
    has_other_length = new.run.source == old.run.source and new.read.rows != old.read.rows and new.ends_like(old)
    return has_other_length or (agreement.count(False) <= 1 and len(agreement) >= _TELLING_MARKS)


def name_after_move(record: FileRecord, name: str, folder: Path) -> str:
    """The path that names a file's cell once the file is found at `name`. A corrected name counts, putting away not."""
    before, now, named_as = PurePosixPath(record.name), PurePosixPath(name), PurePosixPath(record.named_as)
    if before.parent == now.parent:
        return named_as.with_name(now.name).as_posix() if before != now else record.named_as
    is_folder_renamed = len(before.parts) == len(now.parts) and not (folder / before.parent).exists()
    return name if is_folder_renamed and before == named_as else record.named_as


class GoneRecords:
    """The records whose files are not in the folder, or hold something else now."""

    def __init__(self) -> None:
        self._by_key: defaultdict[object, dict[int, FileRecord]] = defaultdict(dict)
        self._keys: dict[int, list[object]] = {}

    def add(self, record: FileRecord) -> None:
        base = record.name.rpartition("/")[2]
        keys: list[object] = [("name", record.name), ("base", base), record.stamp, record.outline.run.source]
        self._keys[record.number] = keys
        for key in keys:
            self._by_key[key][record.number] = record

    def remove(self, record: FileRecord) -> None:
        for key in self._keys.pop(record.number):
            del self._by_key[key][record.number]

    def _find(self, key: object) -> list[FileRecord]:
        return sorted(self._by_key.get(key, {}).values(), key=lambda record: -record.number)

    def had_name(self, name: str) -> list[FileRecord]:
        """The latest first."""
        return self._find(("name", name))

    def may_have_moved_to(self, name: str, stamp: Stamp) -> Iterator[FileRecord]:
        yield from self.had_name(name)[:1]
        yield from self._find(stamp)[:20]
        yield from self._find(("base", name.rpartition("/")[2]))[:20]

    def match(self, name: str, outline: Outline) -> FileRecord | None:
        namesakes = self.had_name(name)
        same_run = (*namesakes, *self._find(outline.run.source))
        found = next((record for record in same_run if record.outline.is_same_run(outline)), None)
        return found or next((record for record in namesakes if is_rewriting_of(outline, record.outline)), None)
