"""One poll: survey the folder, scan what has changed, decide what each cell should hold, and send what it lacks."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Final

from connectors.delivery.destination import Destination
from connectors.files.grouping import PlannedCell
from connectors.files.settings import FileSettings
from connectors.files.watch.appending import Appender
from connectors.files.watch.checking import Checker
from connectors.files.watch.corrections import Corrector
from connectors.files.watch.delivery import Delivery
from connectors.files.watch.isolation import IsolatedReader
from connectors.files.watch.planning import Planner
from connectors.files.watch.positions import Positions
from connectors.files.watch.reading import FileReader, with_their_loops
from connectors.files.watch.reports import Reporter
from connectors.files.watch.scanning import Scanner
from connectors.files.watch.sending import CellSender
from connectors.files.watch.survey import Survey, WatchedFile, stamp_of

_KEEPING_UP_S: Final = 1.0


@dataclass(frozen=True)
class WatchOptions:
    once: bool
    tell: Callable[[str], None]
    on_progress: Callable[[], None]
    """Called often during long work. It may raise, to end the poll."""
    isolated: IsolatedReader
    own_paths: Sequence[Path]


class FolderFollower:
    """All that is held in memory about a folder. It is made anew when the positions revert or the settings change."""

    def __init__(
        self,
        folder: Path,
        settings: FileSettings,
        positions: Positions,
        destination: Destination,
        options: WatchOptions,
    ) -> None:
        self._folder, self._settings, self._positions, self._options = folder, settings, positions, options
        self._survey = Survey(folder, settings, positions, options.own_paths)
        self._planner = Planner(folder, settings, positions, options.once)
        self._reader = FileReader(settings, self._keep_up, options.isolated)
        self._appender = Appender(positions, self._reader, settings.old_s)
        self.delivery = Delivery(destination, positions, self._appender.save_all)
        self._scanner = Scanner(folder, positions, self._reader, settings.old_s, options.once)
        self._checker = Checker(positions, self._keep_up, options.once)
        self._corrector = Corrector(positions, self._reader.is_as_scanned, options.tell)
        self._reporter = Reporter(folder, settings, positions, self.delivery, options.once)
        self._present: dict[int, WatchedFile] = {}
        self._must_regroup = True
        self._now_s = self._started_s = self._kept_up_s = 0.0
        self._checker.note(self._survey.files.values(), -math.inf)
        self._take_up_settings()

    @property
    def problems(self) -> list[str]:
        return [*self._survey.problems, *filter(None, [self._planner.problem])]

    def _take_up_settings(self) -> None:
        """The settings may have changed since a file was read, refused or left waiting."""
        for file in self._survey.files.values():
            record = file.record
            if not record or file.position.problem or record.is_unsent or not self._reader.has_same_settings(file):
                file.position.due_s = 0.0
                self._appender.release(file)

    def _warn_of_files_that_cannot_be_read_again(self) -> None:
        for record in self._positions.records.values():
            if record.number not in self._present and record.settings and record.cell_id:
                checksum = self._reader.settings_for(self._folder / record.name)[1]
                if checksum not in (record.settings, record.warned_settings):
                    record.warned_settings = checksum
                    self._positions.touch_record(record)
                    self._reporter.warn_of_stale(record)

    def poll(self, now_s: float, patient: bool) -> None:
        self._now_s = self._reporter.now_s = now_s
        self._started_s = self._kept_up_s = time.monotonic()
        self.delivery.send_corrections()
        due, gone = self._survey.look(now_s)
        for file in gone:
            self._reporter.report_gone(file)
            self._appender.release(file)
            self._scanner.part_with(file)
        if not self._survey.files and not self._planner.finds_list():
            return  # a share that is not connected can look like an empty folder
        self._must_regroup |= self._planner.reload_cell_list(now_s, patient)
        self._take(with_their_loops(self._append(due, now_s), self._survey.files.values()))
        if edited := self._checker.edited_files(now_s, self._appender.save):
            self._take(edited)
        self._reporter.report_rows()

    def _append(self, files: list[WatchedFile], now_s: float) -> list[WatchedFile]:
        self._checker.note(files, now_s)
        self._reporter.note_growth(file for file in files if file.record and file.position.stamp != file.record.stamp)
        return self._appender.send(files, self.delivery, now_s)

    def _keep_up(self) -> None:
        """Between the chunks of a long file, send what has been appended to the others."""
        self._options.on_progress()
        if (started_s := time.monotonic()) - self._kept_up_s < _KEEPING_UP_S:
            return
        if not self._options.once:
            now_s = self._now_s + started_s - self._started_s
            steady = (file for file in self._survey.files.values() if file.record and file.record.is_steady)
            grown = [it for it in steady if (stamp := stamp_of(it.path)) and self._survey.take_stamp(it, stamp, now_s)]
            self._append(grown, now_s)
        self.delivery.checkpoint()
        ended_s = time.monotonic()
        self._kept_up_s = ended_s + max(0.0, ended_s - started_s - _KEEPING_UP_S)  # the long file gets half the time

    def _take(self, files: list[WatchedFile]) -> None:
        for file in files:
            self._appender.release(file)
        scans = self._scanner.scan(files, self._now_s)
        names: set[str] = set()
        if self._must_regroup or self._scanner.has_regrouped:
            self._present = {file.record.number: file for file in self._survey.files.values() if file.record}
            names = self._planner.regroup(self._present)
            if self._must_regroup:
                self._warn_of_files_that_cannot_be_read_again()
            self._must_regroup = self._scanner.has_regrouped = False
        groups = self._planner.cells_of(names | self._planner.groups_of(scans))
        cells = [(cell, group) for group in groups for cell in group]
        involved = dict.fromkeys([*scans, *(file for cell, _ in cells for file in self._files_of(cell))])
        misnamed = (file for file in self._present.values() if file.naming_problem) if names or scans else ()
        tried = {*scans, *misnamed}
        for file in involved:
            self._appender.release(file)
        if self._corrector.correct([cell for cell, _ in cells], self._present):
            self.delivery.checkpoint(at_once=True)
            self.delivery.send_corrections()
        for file in involved:
            if file.record and (file.record.is_unsent or (file.position.problem and not file.trouble)):
                tried.add(file)
        sender = CellSender(
            self._settings,
            self._positions,
            self._reader,
            self.delivery,
            self._reporter,
            self._present,
            scans,
            self._now_s,
            self._options.once,
        )
        for cell, group in sorted(cells, key=lambda pair: self._urgency(pair[0])):
            sender.send(cell, group)
            self._keep_up()
        for file in sorted(tried, key=lambda file: file.name):
            self._reporter.conclude(file)
        self._reporter.report({*involved, *tried})

    def _files_of(self, cell: PlannedCell) -> list[WatchedFile]:
        return [file for part in cell.parts for named in part.files if (file := self._present.get(named.number))]

    def _urgency(self, cell: PlannedCell) -> tuple[bool, int]:
        """Running tests come first, and among them those with little to send."""
        records = [file.record for file in self._files_of(cell) if file.record]
        unsent = (it.outline.read.rows - (it.progress.rows if it.reading else 0) for it in records if it.is_unsent)
        return all(record.is_history for record in records), sum(unsent) // 10_000
