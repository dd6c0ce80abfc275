"""Reading one watched file, so that nothing in it can stop the watching of the others."""

import time
import zlib
from collections.abc import Callable, Collection, Generator
from contextlib import closing, suppress
from functools import cache
from pathlib import Path
from typing import Final, NamedTuple

import msgspec

from btpf.errors import RigwatchError
from btpf.packing import pack, unpack
from connectors.files.errors import FileError, LockedError, printable
from connectors.files.formats.binary import HEAD_BYTES, is_binary
from connectors.files.opening import open_shared
from connectors.files.reader import READ_AS_LOOP, Chunk, ReaderState, looped_files, read_file
from connectors.files.settings import FileSettings, TableSettings
from connectors.files.watch.isolation import IsolatedReader
from connectors.files.watch.records import FileRecord
from connectors.files.watch.survey import WatchedFile

_END_BYTES: Final = 4096
_SHARE_OF_TIME: Final = 0.1
_CHEAP_BINARY_S: Final = 0.05
_CHEAP_TEXT_S: Final = 0.5  # few text files are read from their start at each change, so they may take longer

shared_isolated_reader: Final = cache(IsolatedReader)


class ReadChunk(NamedTuple):
    chunk: Chunk
    reading: bytes
    """The packed ReaderState after it. Empty for a file that is read whole each time."""
    assumed: tuple[str, ...]


def reading_of(record: FileRecord) -> ReaderState | None:
    """Where the reading of a text file can go on."""
    try:
        return unpack(record.reading, ReaderState) if record.reading else None
    except msgspec.DecodeError:  # it is read from its start, and the rows are compared with those that were sent
        return None


def checksum_of_ends(path: Path) -> int:
    try:
        with open_shared(path) as opened:
            head = opened.read(_END_BYTES)
            opened.seek(max(0, opened.seek(0, 2) - _END_BYTES))
            return zlib.crc32(head + opened.read(_END_BYTES))
    except OSError as error:
        raise LockedError.of(path, error) from None


def has_only_grown(file: WatchedFile, record: FileRecord, reading: ReaderState | None) -> bool:
    """Whether a file still holds the bytes of the record, as far as the first and the last of them show."""
    if not reading:
        return file.position.stamp == record.stamp and record.ends in (0, checksum_of_ends(file.path))
    try:
        with open_shared(file.path) as opened:
            return reading.cursor.place.is_in(opened)
    except OSError as error:
        raise LockedError.of(file.path, error) from None


def with_their_loops(due: list[WatchedFile], files: Collection[WatchedFile]) -> list[WatchedFile]:
    """These files, and those that are read together with one that is new or has changed."""
    paths: set[Path] = set()
    for file in due:
        record = file.record
        if not record or (record.stamp != file.position.stamp and any(READ_AS_LOOP in it for it in record.assumed)):
            with suppress(OSError):
                paths.update(it for it in looped_files(file.path) if it != file.path)
    others = [file for file in files if file.path in paths] if paths else []
    for file in others:
        if file.record:
            file.record.settings = 0
    return list(dict.fromkeys([*due, *others]))


class FileReader:
    def __init__(self, settings: FileSettings, keep_up: Callable[[], None], isolated: IsolatedReader) -> None:
        """`keep_up` is called often during a long reading, so that other files need not wait for it."""
        self._settings, self._keep_up, self._isolated = settings, keep_up, isolated
        self._common = self._with_checksum(settings)

    def settings_for(self, path: Path) -> tuple[TableSettings, int]:
        """The settings that hold for a file, and a checksum of them."""
        own = self._settings.for_file(path)
        return self._common if own is self._settings else self._with_checksum(own)

    def has_same_settings(self, file: WatchedFile) -> bool:
        return file.record is not None and file.record.settings == self.settings_for(file.path)[1]

    def is_as_scanned(self, file: WatchedFile) -> bool:
        """Whether reading the file now would give all the rows of its record."""
        record = file.record
        if not record or record.is_cut_short or isinstance(file.trouble, LockedError):
            return False
        return file.position.stamp == record.stamp and self.has_same_settings(file)

    @staticmethod
    def _with_checksum(settings: TableSettings) -> tuple[TableSettings, int]:
        values = settings.model_dump(include=set(TableSettings.model_fields), exclude_defaults=True)
        # Dates that name no zone are read in this computer's, which can be corrected too.
        zone = settings.timezone or (time.timezone, time.altzone)
        return settings, zlib.crc32(msgspec.json.encode([values, zone], order="sorted"))

    def chunks(
        self, file: WatchedFile, reading: ReaderState | None, finished: bool, now_s: float
    ) -> Generator[ReadChunk, None, None]:
        """From where `reading` stands, or from the start. Whatever goes wrong in the file is a FileError."""
        settings, _ = self.settings_for(file.path)
        if is_whole := not reading and self._is_binary(file.path):
            self._isolated.start(self._keep_up)
            chunks = self._binary_chunks(file.path, settings)
        else:
            chunks = self._text_chunks(file.path, reading or ReaderState(), settings, finished)
        started_s = time.monotonic()
        try:
            with closing(chunks):
                for chunk in chunks:
                    yield chunk
                    self._keep_up()
        finally:
            spent_s = time.monotonic() - started_s
            if not reading and spent_s > (_CHEAP_BINARY_S if is_whole else _CHEAP_TEXT_S):
                file.not_before_s = max(file.not_before_s, now_s) + spent_s / _SHARE_OF_TIME

    @staticmethod
    def _is_binary(path: Path) -> bool:
        try:
            with open_shared(path) as opened:
                return is_binary(opened.read(HEAD_BYTES))
        except OSError as error:
            raise LockedError.of(path, error) from None

    def _binary_chunks(self, path: Path, settings: TableSettings) -> Generator[ReadChunk, None, None]:
        with closing(self._isolated.read(path, settings, self._keep_up)) as answers:
            for chunk, assumed in answers:
                yield ReadChunk(chunk, b"", tuple(assumed))

    @staticmethod
    def _text_chunks(
        path: Path, reading: ReaderState, settings: TableSettings, finished: bool
    ) -> Generator[ReadChunk, None, None]:
        try:
            for chunk in read_file(path, reading, settings, finished):
                yield ReadChunk(chunk, pack(reading) if reading.cursor.place.offset else b"", tuple(reading.assumed))
        except FileError:
            raise
        except RigwatchError as error:
            raise FileError(str(error)) from None
        except Exception as error:
            problem = f"{printable(path)} holds something that the reader does not expect: {error!r:.200}"
            raise FileError(problem) from error
