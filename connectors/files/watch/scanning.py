"""Reads the files that have changed and brings their records up to date, before anything is decided or sent."""

import math
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Final

from msgspec.structs import replace

from connectors.files.errors import FileError, LockedError, PastChangedError
from connectors.files.outline import UNKNOWN_DIGEST, Outline, ReadProgress
from connectors.files.reader import ReaderState
from connectors.files.watch.age import is_old_after_growth, is_old_at_first_sight
from connectors.files.watch.matching import GoneRecords, name_after_move
from connectors.files.watch.positions import Positions
from connectors.files.watch.reading import FileReader, ReadChunk, checksum_of_ends, has_only_grown, reading_of
from connectors.files.watch.records import FileRecord
from connectors.files.watch.survey import WatchedFile, in_order_of_finding

_MOST_KEPT_ROWS: Final = 600_000


@dataclass
class Scan:
    """What one reading of a file found."""

    from_start: bool
    finished: bool
    chunks: list[ReadChunk] | None = field(default_factory=list)
    """None if they were too many to keep until they are sent."""
    outline: Outline | None = None
    """Of a reading from the start."""
    rows: int = 0
    """How many the file has."""
    agrees: bool = True
    """With the outline that was known."""
    error: FileError | None = None
    is_accepted: bool = False
    """The file's record has been brought up to it."""


class Scanner:
    def __init__(self, folder: Path, positions: Positions, reader: FileReader, old_s: float, once: bool) -> None:
        self._folder, self._positions, self._reader, self._old_s, self._once = folder, positions, reader, old_s, once
        self._gone = GoneRecords()
        present = {position.record for position in positions.files.values()}
        for record in positions.records.values():
            if record.number not in present:
                self._gone.add(record)
        self._next_number = max(positions.records, default=-1) + 1
        self._now_s, self._kept_rows = 0.0, 0
        self.has_regrouped = False
        """Records have come, gone, moved or been rewritten. Whoever acts on that sets it back."""

    def part_with(self, file: WatchedFile) -> None:
        """The file is gone, or no longer holds the data of its record."""
        if file.record:
            file.record.is_steady = False
            self._positions.touch_record(file.record)
            self._gone.add(file.record)
            file.record, file.position.record, self.has_regrouped = None, None, True
            self._positions.touch_file(file.name)

    def scan(self, files: list[WatchedFile], now_s: float) -> dict[WatchedFile, Scan]:
        """Sets `trouble` on each file that it tries, and leaves out those that must wait."""
        self._now_s, self._kept_rows = now_s, 0
        scans: dict[WatchedFile, Scan] = {}
        # The known files come first, since what they no longer hold may be found in the others.
        for file in [file for file in files if file.record]:
            self._attempt(file, scans, self._scan_known)
        unknown = [file for file in files if not file.record]
        for file in sorted(unknown, key=lambda it: (not self._gone.had_name(it.name), in_order_of_finding(it))):
            self._attempt(file, scans, lambda file: self._scan_unknown(file, scans.get(file)))
        return scans

    def _attempt(
        self, file: WatchedFile, scans: dict[WatchedFile, Scan], scan_of: Callable[[WatchedFile], Scan | None]
    ) -> None:
        try:
            scan = scan_of(file)
        except FileError as error:
            scan = Scan(from_start=False, finished=False, error=error)
        if scan:
            scans[file], file.trouble = scan, scan.error

    def _must_wait(self, file: WatchedFile) -> bool:
        return not self._once and self._now_s < file.not_before_s

    def _scan_known(self, file: WatchedFile) -> Scan | None:
        record = file.record
        assert record
        reading, clock_before_s = reading_of(record), record.outline.last_unix_time_s
        is_same_file = has_only_grown(file, record, reading)
        has_changed, has_same_settings = file.position.stamp != record.stamp, self._reader.has_same_settings(file)
        # A last line that was taken without its end may have gone on since.
        if reading and is_same_file and has_same_settings and not (has_changed and reading.cursor.place.mid_line):
            scan = self._read(file, reading, record.outline, replace(record.progress))
            if scan.agrees and not isinstance(scan.error, PastChangedError):
                record.is_unchecked |= has_changed
                record.is_cut_short &= scan.rows < record.outline.read.rows
                self._accept(file, record, scan, clock_before_s)
                return scan
        elif has_changed and self._must_wait(file):
            return None
        scan = self._read(file, None, record.outline, ReadProgress())
        if isinstance(scan.error, LockedError):
            raise scan.error
        if scan.outline and scan.agrees and not _has_lost_rows(scan.outline, record.outline):
            self._take_outline(record, scan.outline, agrees=True)
        elif not is_same_file or (scan.outline and record.is_cut_short and not scan.error):
            self.part_with(file)
            return scan
        elif scan.error and (not scan.outline or scan.rows < record.outline.read.rows):
            raise scan.error  # what was read with the earlier settings stays, until it can be replaced
        elif scan.outline:
            self._take_outline(record, scan.outline, agrees=False)
        else:
            return None
        self._accept(file, record, scan, clock_before_s)
        return scan

    def _scan_unknown(self, file: WatchedFile, scan: Scan | None) -> Scan | None:
        if not scan:
            for known in self._gone.may_have_moved_to(file.name, file.position.stamp):
                if known.ends and has_only_grown(file, known, reading_of(known)):
                    self._attach(file, known)
                    return self._scan_known(file)
            if self._must_wait(file):
                return None
            scan = self._read(file, None, None, ReadProgress())
        if not scan.outline or isinstance(scan.error, LockedError):
            return scan
        record = self._gone.match(file.name, scan.outline)
        is_shorter = record is not None and _ends_earlier(scan.outline, record.outline)
        if record and not (is_shorter and not self._agrees(file, scan, record.outline)):
            clock_before_s = record.outline.last_unix_time_s
            if record.outline.read.digest == UNKNOWN_DIGEST:
                # The first release kept only marks. It may have sent more rows than this file has, from another.
                record.is_rewritten = not all(record.outline.agreement(scan.outline))
                record.outline = scan.outline
                record.is_history = is_old_at_first_sight(record, file.position, self._now_s, self._old_s)
                record.stamp = file.position.stamp
            else:
                agrees = self._agrees(file, scan, record.outline) and not _has_lost_rows(scan.outline, record.outline)
                self._take_outline(record, scan.outline, agrees)
            self._attach(file, record)
        else:
            record = FileRecord(self._next_number, file.name, scan.outline, file.name, file.name)
            record.stamp, record.is_later_reading, clock_before_s = file.position.stamp, is_shorter, math.nan
            record.is_history = is_old_at_first_sight(record, file.position, self._now_s, self._old_s)
            self._positions.records[record.number], self._next_number = record, record.number + 1
            file.record, file.position.record, self.has_regrouped = record, record.number, True
        self._accept(file, record, scan, clock_before_s)
        return scan

    def _read(
        self, file: WatchedFile, reading: ReaderState | None, known: Outline | None, progress: ReadProgress
    ) -> Scan:
        scan, own = Scan(reading is None, self._now_s - file.position.changed_s >= self._old_s), ReadProgress()
        scan.rows = progress.rows
        try:
            with closing(self._reader.chunks(file, reading, scan.finished, self._now_s)) as chunks:
                for read in chunks:
                    if scan.from_start:
                        scan.outline = scan.outline or Outline(read.chunk.run)
                        scan.outline.follow(own, read.chunk)
                    scan.agrees = scan.agrees and (not known or known.follow(progress, read.chunk))
                    rows = sum(map(len, read.chunk.tables))
                    scan.rows += rows
                    if scan.chunks is not None and self._kept_rows + rows <= _MOST_KEPT_ROWS:
                        scan.chunks.append(read)
                        self._kept_rows += rows
                    else:
                        scan.chunks = None
        except FileError as error:
            scan.error = error
        return scan

    def _agrees(self, file: WatchedFile, scan: Scan, known: Outline) -> bool:
        if scan.chunks is None:
            again = self._read(file, None, known, ReadProgress())
            if isinstance(again.error, LockedError):
                raise again.error
            return again.agrees
        progress = ReadProgress()
        return all(known.follow(progress, read.chunk) for read in scan.chunks)

    def _take_outline(self, record: FileRecord, outline: Outline, agrees: bool) -> None:
        """A file that holds only the beginning of what it held takes nothing from the cell's history."""
        record.is_cut_short = agrees and outline.read.rows < record.outline.read.rows
        self.has_regrouped |= not agrees or outline.run != record.outline.run
        if agrees:
            record.outline.run = outline.run
        else:
            record.outline, record.is_rewritten = outline, True

    def _attach(self, file: WatchedFile, record: FileRecord) -> None:
        self._gone.remove(record)
        if (named_as := name_after_move(record, file.name, self._folder)) != record.named_as:
            record.named_as, record.kept_cell_id = named_as, ""
        record.name, self.has_regrouped = file.name, True
        file.record, file.position.record = record, record.number
        self._positions.touch_record(record)
        self._positions.touch_file(file.name)

    def _accept(self, file: WatchedFile, record: FileRecord, scan: Scan, clock_before_s: float) -> None:
        position = file.position
        record.is_history = is_old_after_growth(record, position, clock_before_s, self._now_s, self._old_s)
        record.stamp, record.changed_s, record.is_unsent = position.stamp, position.changed_s, True
        record.is_steady, scan.is_accepted = False, True
        if scan.from_start:
            record.reading, record.is_unchecked, record.settings = b"", False, self._reader.settings_for(file.path)[1]
            with suppress(LockedError):
                record.ends = checksum_of_ends(file.path)
        self._positions.touch_record(record)
        self._positions.touch_file(file.name)


def _ends_earlier(new: Outline, old: Outline) -> bool:
    """Whether it lacks the last samples, and is no correction of the others. It must then not replace them all."""
    if old.read.digest == UNKNOWN_DIGEST or new.run.only_sweeps or new.ends_like(old):
        return False
    begins_earlier = (new.run.start_unix_time_s or 0.0) < (old.run.start_unix_time_s or 0.0) - 1
    begins_earlier &= new.run.start_test_time_s < old.run.start_test_time_s
    return new.last_test_time_s < old.last_test_time_s and (begins_earlier or all(new.agreement(old)))


def _has_lost_rows(new: Outline, old: Outline) -> bool:
    """Whether rows were taken out after the last mark, which the marks cannot show."""
    return new.read.rows < old.read.rows and not new.run.only_sweeps and new.ends_like(old)
