"""One look over the folder: which files are new, changed or gone."""

import os
import stat
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from btpf.errors import RigwatchError
from connectors.files.errors import LockedError, printable
from connectors.files.naming import by_stem, may_be_data
from connectors.files.opening import status_of
from connectors.files.settings import FileSettings
from connectors.files.watch.positions import Positions
from connectors.files.watch.records import FilePosition, FileRecord, Stamp


@dataclass(eq=False, slots=True)
class WatchedFile:
    """A file that is in the folder now."""

    name: str
    """Its path within the folder."""
    path: Path
    position: FilePosition
    record: FileRecord | None = None
    trouble: RigwatchError | None = None
    """Of the latest attempt to read it."""
    naming_problem: str = ""
    not_before_s: float = 0.0
    """A file that is costly to read from its start waits until then before that is done again."""
    told: set[str] = field(default_factory=set)


class Changes(NamedTuple):
    due: list[WatchedFile]
    """New or changed, or waiting for this moment."""
    gone: list[WatchedFile]


def stamp_of(path: Path | str) -> Stamp | None:
    try:
        status = status_of(path)
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns


class Survey:
    def __init__(self, folder: Path, settings: FileSettings, positions: Positions, own: Iterable[Path] = ()) -> None:
        """`own` are files and folders that rigwatch writes, which may lie within the watched folder."""
        self._folder, self._settings, self._positions = folder, settings, positions
        skipped = (positions.path, *own, *([settings.cell_list] if settings.cell_list else []))
        root = folder.resolve()
        inside = (path for path in map(Path.resolve, skipped) if path.is_relative_to(root))
        self._skipped = {path.relative_to(root).as_posix() for path in inside}
        self.files = {
            name: WatchedFile(name, folder / name, position, positions.records.get(position.record))  # type: ignore[arg-type]
            for name, position in positions.files.items()
        }
        self.problems: list[str] = []
        """The folders that could not be read at the last look."""
        self._wanted: dict[str, bool] = {}

    def look(self, now_s: float) -> Changes:
        """Raises LockedError if the folder itself cannot be read."""
        due: list[WatchedFile] = []
        seen: set[str] = set()
        unread: list[str] = []
        wanted, self._wanted, self.problems = self._wanted, {}, []
        waiting = [""]
        while waiting:
            prefix = waiting.pop()
            folder = os.path.join(self._folder, prefix)  # noqa: PTH118
            try:
                entries = os.listdir(folder)  # noqa: PTH208
            except OSError as error:
                if not prefix:
                    raise self._away(error) from None
                if not isinstance(error, FileNotFoundError):
                    unread.append(prefix)
                    self._note_unread(prefix, error)
                continue
            for entry in entries:
                name = prefix + entry
                if (is_wanted := wanted.get(name)) is None:
                    is_wanted = may_be_data(entry, self._settings) and name not in self._skipped
                self._wanted[name] = is_wanted
                if not is_wanted:
                    continue
                try:  # a listing on Windows has the size of an open file as it was when it was opened
                    status = status_of(folder + entry)
                except FileNotFoundError:
                    continue
                except OSError as error:
                    unread.append(name)
                    self._note_unread(name, error)
                    continue
                if stat.S_ISREG(status.st_mode):
                    seen.add(name)
                    stamp = status.st_size, status.st_mtime_ns
                    file = self.files.get(name) or self._add(name, stamp, now_s)
                    if self.take_stamp(file, stamp, now_s) or file.position.due_s <= now_s:
                        due.append(file)
                elif stat.S_ISDIR(status.st_mode) and not os.path.islink(folder + entry):  # noqa: PTH114
                    waiting.append(f"{name}/")
        missing = self.files.keys() - seen if len(seen) != len(self.files) else ()
        return Changes(due, [self._drop(name) for name in missing if not name.startswith(tuple(unread))])

    def take_stamp(self, file: WatchedFile, stamp: Stamp, now_s: float) -> bool:
        """Whether the file has changed."""
        position = file.position
        if stamp == position.stamp:
            return False
        position.stamp, position.changed_s, position.due_s = stamp, now_s, 0.0
        self._positions.touch_file(file.name)
        return True

    def _add(self, name: str, stamp: Stamp, now_s: float) -> WatchedFile:
        position = self._positions.files[name] = FilePosition(stamp, changed_s=min(now_s, stamp[1] / 1e9))
        self._positions.touch_file(name)
        file = self.files[name] = WatchedFile(name, self._folder / name, position)
        return file

    def _drop(self, name: str) -> WatchedFile:
        del self._positions.files[name]
        self._positions.touch_file(name)
        return self.files.pop(name)

    def _away(self, error: OSError) -> LockedError:
        if isinstance(error, FileNotFoundError):
            return LockedError(f"the folder {printable(self._folder)} is not there; is its drive or share connected?")
        return LockedError(
            f"cannot read the folder {printable(self._folder)}: {error.strerror}. Allow this user to read it"
        )

    def _note_unread(self, name: str, error: OSError) -> None:
        self.problems.append(
            f"cannot read {'the folder ' * name.endswith('/')}{printable(self._folder / name)}: {error.strerror}. "
            "Allow this user to read it, or name it in files.ignore"
        )


def in_order_of_finding(file: WatchedFile) -> tuple[list[str], tuple[str, str]]:
    """The order in which `data_files` gives them, so that `watch` and `replay` name cells alike."""
    *folders, name = file.name.split("/")
    return folders, by_stem(name)
