"""Opening a cycler's file without getting in the cycler's way."""

import io
import os
import sys
from pathlib import Path
from typing import Any, BinaryIO, Protocol, cast

from connectors.files.errors import LockedError, printable

if sys.platform == "win32":
    from connectors.files.windows import SharedFile as _SharedFile
    from connectors.files.windows import status_of as _status_of
else:
    _status_of = os.stat

    class _SharedFile(io.FileIO):
        def status(self) -> os.stat_result:
            return os.fstat(self.fileno())


class FileStatus(Protocol):
    """The part of `os.stat` that every system gives without opening the file."""

    @property
    def st_mode(self) -> int: ...

    @property
    def st_size(self) -> int: ...

    @property
    def st_mtime_ns(self) -> int: ...


def status_of(path: Path | str) -> FileStatus:
    """A file's kind, size and time. On Windows `os.stat` opens the file, and its owner cannot replace it meanwhile."""
    return _status_of(os.fspath(path))


def open_shared(path: Path) -> BinaryIO:
    """The file, unbuffered, while others may still write, rename and delete it. Close it before anything can wait."""
    return cast(BinaryIO, _SharedFile(os.fspath(path)))


def read_shared(path: Path) -> bytes:
    with open_shared(path) as file:
        return file.read()


class _Reopened(io.RawIOBase):
    def __init__(self, path: Path, may_grow: bool) -> None:
        self._path, self._may_grow, self._position = path, may_grow, 0
        self._stamp: tuple[int, int] | None = None

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        start = status_of(self._path).st_size if whence == os.SEEK_END else self._position if whence else 0
        self._position = max(0, start + offset)
        return self._position

    def read(self, size: int | None = -1) -> bytes:
        with _SharedFile(os.fspath(self._path)) as file:
            status = file.status()
            stamp = status.st_size, status.st_mtime_ns
            if not self._may_grow and stamp != (self._stamp or stamp):
                raise LockedError(f"{printable(self._path)} changed while it was being read")
            self._stamp = stamp
            file.seek(self._position)
            # A damaged file may declare any length, and memory is set aside for all that is asked for.
            left = max(0, status.st_size - self._position)
            data = file.read(left if size is None or size < 0 else min(size, left))
        self._position += len(data)
        return data

    def readinto(self, buffer: Any) -> int:
        data = self.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)


def reopened(path: Path, *, may_grow: bool) -> BinaryIO:
    """The file as an object that opens it for each read and closes it at once, so it may be kept for any time."""
    return cast(BinaryIO, _Reopened(path, may_grow))
