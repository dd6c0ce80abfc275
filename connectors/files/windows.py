"""Reading a file on Windows, which lets nobody replace it, or open it exclusively, while any handle to it is open.

So a handle is kept for as few calls as can be, and none is opened merely to learn a file's size.
"""

import ctypes
import io
import os
import stat
import sys
from ctypes import wintypes
from functools import cache
from typing import Any, Final, NamedTuple

assert sys.platform == "win32"

_GENERIC_READ: Final = 0x80000000
_SHARE_ALL: Final = 0x1 | 0x2 | 0x4  # reading, writing and deleting. Python's own `open` leaves out the last
_OPEN_EXISTING: Final = 3
_NO_HANDLE: Final = wintypes.HANDLE(-1).value
_END_OF_FILE: Final = 38
_FIXED_DRIVE: Final = 3
_UNIX_EPOCH_TICKS: Final = 116_444_736_000_000_000  # of 100 ns, since 1601


class FileStatus(NamedTuple):
    """The part of `os.stat` that tells whether a file has changed."""

    st_mode: int
    st_size: int
    st_mtime_ns: int


class _Attributes(ctypes.Structure):
    _fields_ = (
        ("flags", wintypes.DWORD),
        *((name, wintypes.FILETIME) for name in ("created", "accessed", "written")),
        *((name, wintypes.DWORD) for name in ("size_high", "size_low")),
    )


class _Information(ctypes.Structure):
    _fields_ = (
        ("flags", wintypes.DWORD),
        *((name, wintypes.FILETIME) for name in ("created", "accessed", "written")),
        *((name, wintypes.DWORD) for name in ("volume", "size_high", "size_low", "links", "index_high", "index_low")),
    )


class _Overlapped(ctypes.Structure):
    """Says where a read begins, which saves the call that would seek."""

    _fields_ = (("internal", ctypes.c_size_t * 2), ("offset", ctypes.c_uint64), ("event", wintypes.HANDLE))


@cache
def _kernel(drive: str) -> Any:
    """The calls for the files of one drive.

    A thread that lets other threads run during a call waits milliseconds for its next turn, with the handle open. So
    on a local disk it does not let them. On a share it must, since a call there can hang.
    """
    is_local = ctypes.WinDLL("kernel32").GetDriveTypeW(f"{drive}\\") == _FIXED_DRIVE
    kernel = (ctypes.PyDLL if is_local else ctypes.WinDLL)("kernel32", use_last_error=True)
    pointer, number = ctypes.c_void_p, wintypes.DWORD
    kernel.CreateFileW.argtypes = (wintypes.LPCWSTR, number, number, pointer, number, number, pointer)
    kernel.CreateFileW.restype = pointer
    kernel.ReadFile.argtypes = (pointer, pointer, number, pointer, pointer)
    kernel.GetFileInformationByHandle.argtypes = (pointer, pointer)
    kernel.CloseHandle.argtypes = (pointer,)
    kernel.GetFileAttributesExW.argtypes = (wintypes.LPCWSTR, ctypes.c_int, pointer)
    return kernel


def _kernel_for(path: str) -> Any:
    return _kernel(os.path.splitdrive(os.path.abspath(path))[0])  # noqa: PTH100


def status_of(path: str) -> FileStatus:
    """The file's kind, size and time, asked for by name. `os.stat` would open a handle."""
    found = _Attributes()
    if not _kernel_for(path).GetFileAttributesExW(path, 0, ctypes.byref(found)):
        raise _failure(path)
    if found.flags & stat.FILE_ATTRIBUTE_REPARSE_POINT:  # a link, whose own size says nothing
        target = os.stat(path)  # noqa: PTH116
        return FileStatus(target.st_mode, target.st_size, target.st_mtime_ns)
    return _status(found)


class SharedFile(io.RawIOBase):
    """A file that is open for reading, while others may still write, rename and delete it."""

    _handle: int | None = None

    def __init__(self, path: str) -> None:
        self._path, self._kernel, self._position = path, _kernel_for(path), 0
        handle = self._kernel.CreateFileW(path, _GENERIC_READ, _SHARE_ALL, None, _OPEN_EXISTING, 0, None)
        if handle == _NO_HANDLE:
            raise _failure(path)
        self._handle = handle

    def status(self) -> FileStatus:
        if not self._kernel.GetFileInformationByHandle(self._handle, ctypes.byref(found := _Information())):
            raise _failure(self._path)
        return _status(found)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        start = self.status().st_size if whence == os.SEEK_END else self._position if whence else 0
        self._position = max(0, start + offset)
        return self._position

    def readinto(self, buffer: Any) -> int:
        if not (size := min(len(buffer), 2**30)):
            return 0
        target, count = ctypes.byref(ctypes.c_char.from_buffer(buffer)), wintypes.DWORD()
        place = _Overlapped(offset=self._position)
        is_read = self._kernel.ReadFile(self._handle, target, size, ctypes.byref(count), ctypes.byref(place))
        if not is_read and ctypes.get_last_error() != _END_OF_FILE:
            raise _failure(self._path)
        self._position += count.value
        return count.value

    def readall(self) -> bytes:
        return self.read(max(0, self.status().st_size - self._position)) or b""

    def close(self) -> None:
        handle, self._handle = self._handle, None
        if handle is not None:
            self._kernel.CloseHandle(handle)
        super().close()


def _status(found: _Attributes | _Information) -> FileStatus:
    kind = stat.S_IFDIR if found.flags & stat.FILE_ATTRIBUTE_DIRECTORY else stat.S_IFREG
    ticks = found.written.dwHighDateTime << 32 | found.written.dwLowDateTime
    return FileStatus(kind, found.size_high << 32 | found.size_low, 100 * (ticks - _UNIX_EPOCH_TICKS))


def _failure(path: str) -> OSError:
    error = ctypes.WinError(ctypes.get_last_error())
    error.filename = path
    return error
