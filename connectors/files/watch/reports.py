"""Tells people what became of each file: in the log, as dead letters, and as a FileReport."""

import logging
import math
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Final

from msgspec.structs import replace

from btpf.audit.findings import DOUBTED
from btpf.packing import pack
from btpf.results import DeadLetter, FileReport
from connectors.files.errors import LockedError, UnreadableError, printable
from connectors.files.formats.block import Note
from connectors.files.settings import FileSettings
from connectors.files.watch.delivery import Delivery
from connectors.files.watch.positions import Positions
from connectors.files.watch.records import FileRecord
from connectors.files.watch.survey import WatchedFile

logger = logging.getLogger(__name__)

_ROW_COUNTS_APART_S: Final = 60.0
_MOST_TOLD: Final = 1000


class Reporter:
    def __init__(
        self, folder: Path, settings: FileSettings, positions: Positions, delivery: Delivery, once: bool
    ) -> None:
        self._folder, self._settings, self._positions = printable(folder.resolve()), settings, positions
        self._delivery, self._once = delivery, once
        self._grown: set[WatchedFile] = set()
        self._counted_s = -math.inf
        self.now_s = 0.0

    def pass_on(self, file: WatchedFile, notes: Iterable[Note]) -> None:
        for note in notes:
            self._warn(file, note.message)
            if note.left_out:
                self._set_aside(file, note.message, note.left_out)

    def conclude(self, file: WatchedFile) -> None:
        """After an attempt to read a file: say what is wrong with it, and decide when to try again."""
        position, settings, error = file.position, self._settings, file.trouble
        unchanged_s, problem = self.now_s - position.changed_s, str(error or file.naming_problem)
        at_last_s = math.inf if unchanged_s >= settings.old_s else position.changed_s + settings.old_s
        was_refused, position.is_refused = position.is_refused and problem == position.problem, False
        if isinstance(error, LockedError):
            self._warn(file, f"{problem}; it will be tried again")
            position.due_s = 0.0
        elif isinstance(error, UnreadableError) and unchanged_s < settings.quiet_s:  # it may be half written
            if self._once:
                self._warn(file, problem)
            position.due_s = position.changed_s + settings.quiet_s
        elif problem:
            self._warn(file, problem)
            if not was_refused:
                self._set_aside(file, problem, b"")
            position.is_refused, position.due_s = True, at_last_s
        elif not file.record:
            problem, position.due_s = f"{printable(file.path)} has too few rows yet to show what it holds", at_last_s
            if self._once:
                self._warn(file, problem)
        position.problem = problem
        self._positions.touch_file(file.name)

    def note_growth(self, files: Iterable[WatchedFile]) -> None:
        self._grown.update(files)

    def report(self, files: Iterable[WatchedFile]) -> None:
        """Report these files if anything but their number of rows has changed. That is reported now and then."""
        for file in files:
            report = self._report_of(file)
            if (checksum := zlib.crc32(pack(replace(report, time_s=0.0, rows=0)))) != file.position.reported:
                file.position.reported = checksum
                self._positions.touch_file(file.name)
                self._delivery.report(report)
                self._grown.discard(file)

    def report_rows(self) -> None:
        if self._grown and self.now_s - self._counted_s >= _ROW_COUNTS_APART_S:
            grown, self._grown, self._counted_s = self._grown, set(), self.now_s
            for file in grown:
                self._delivery.report(self._report_of(file))

    def report_gone(self, file: WatchedFile) -> None:
        self._grown.discard(file)
        self._delivery.report(replace(self._report_of(file), state="gone", problem=""))

    def warn_of_stale(self, record: FileRecord) -> None:
        logger.warning(
            "%s is no longer in the folder, so its rows in the cell %s stay as the earlier settings read them. "
            "Put it back to have it read again",
            printable(record.name),
            record.cell_id,
        )

    def _report_of(self, file: WatchedFile) -> FileReport:
        position, record = file.position, file.record
        report = FileReport(
            folder=self._folder,
            name=printable(file.name),
            time_s=self.now_s,
            state="refused" if position.is_refused else "waiting",
            problem=printable(position.problem),
        )
        if not record:
            return report
        is_finished = record.is_history or self.now_s - position.changed_s >= self._settings.old_s
        findings = tuple(it.removeprefix(DOUBTED) for it in record.assumed if it.startswith(DOUBTED))
        return replace(
            report,
            state=report.state if position.problem else "finished" if is_finished else "reading",
            cell_id=record.cell_id,
            format=record.outline.run.format_name,
            rows=record.outline.read.rows,
            assumed=tuple(it for it in record.assumed if not it.startswith(DOUBTED)),
            findings=findings,
            start_unix_time_s=record.outline.run.start_unix_time_s,
        )

    def _warn(self, file: WatchedFile, message: str) -> None:
        if message not in file.told and len(file.told) < _MOST_TOLD:
            logger.warning("%s", message)
            file.told.add(message)

    def _set_aside(self, file: WatchedFile, reason: str, payload: bytes) -> None:
        origin, cell_id = printable(file.path), file.record.cell_id if file.record else ""
        letter = DeadLetter(reason=reason, payload=payload, cell_id=cell_id, origin=origin, time_s=self.now_s)
        self._delivery.set_aside(letter)
