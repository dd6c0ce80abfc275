"""Keeps the grouping of a folder's files into cells up to date, as files, the cell list and the settings change."""

from collections import ChainMap
from collections.abc import Iterable
from itertools import pairwise
from pathlib import Path
from typing import Any, Final

from btpf.errors import RigwatchError
from btpf.events import Registration, event_json
from btpf.packing import pack, unpack
from connectors.files.cell_list import cell_list_in
from connectors.files.errors import FileError
from connectors.files.grouping import DataFile, Part, PlannedCell, group_by_name, split_into_cells
from connectors.files.naming import Identity, Namer
from connectors.files.settings import FileSettings
from connectors.files.watch.positions import Positions
from connectors.files.watch.records import FileRecord
from connectors.files.watch.survey import WatchedFile, stamp_of

_SAVING_S: Final = 5.0  # a spreadsheet deletes its file, and then puts the new one in its place
_RETRY_S: Final = 30.0


class _CutOffError(RigwatchError):
    """A cell list that stops in mid-row, and lacks what it had."""


class Planner:
    def __init__(self, folder: Path, settings: FileSettings, positions: Positions, once: bool) -> None:
        self._folder, self._settings, self._positions = folder.absolute(), settings, positions
        self._list_stamp = self._seen_stamp = stamp_of(self._list_path)
        self._list_missing_since_s: float | None = None
        self._retry_s = 0.0
        self.problem = ""
        """What is wrong with the cell list."""
        try:
            self._namer = self._read_list()
        except RigwatchError as error:
            if (once and not isinstance(error, _CutOffError)) or not positions.cell_list:
                raise
            saved = unpack(positions.cell_list, list[tuple[bytes, str]])
            self._namer = Namer(settings, [], [(Registration.model_validate_json(it), files) for it, files in saved])
            self._keep_list(error)
        self._identities: dict[tuple[str, str, float | None], Identity | FileError] = {}
        self._files: dict[int, tuple[object, DataFile]] = {}
        self._groups: dict[str, list[DataFile]] = {}
        self._signatures: dict[str, list[tuple[DataFile, bool]]] = {}
        self._group_of_file: dict[int, str] = {}
        self._group_of_cell: dict[str, str] = {}
        """Of the cells that are not named like their group."""

    @property
    def _list_path(self) -> Path:
        return self._settings.cell_list or cell_list_in(self._folder)

    def finds_list(self) -> bool:
        return stamp_of(self._list_path) is not None

    def _read_list(self) -> Namer:
        namer = Namer(self._settings, [self._folder])
        rows, folder = [(event_json(cell), files) for cell, files in namer.listed], self._positions.folder
        before = (
            unpack(self._positions.cell_list, list[tuple[bytes, str]]) if namer.doubt and folder.list_was_whole else []
        )
        if before and before != rows[: len(before)]:
            raise _CutOffError(namer.doubt)
        self._positions.set_cell_list(pack(rows))
        folder.list_was_whole = not namer.doubt
        self.problem = ""
        return namer

    def _keep_list(self, error: RigwatchError) -> None:
        self.problem = f"the cell list stays as it was: {error}"

    def reload_cell_list(self, now_s: float, patient: bool) -> bool:
        """Whether it has changed. If `patient`, a list counts once it is the same at two looks."""
        stamp, seen = stamp_of(self._list_path), self._seen_stamp
        self._seen_stamp = stamp
        self._list_missing_since_s = None if stamp else self._list_missing_since_s or now_s
        # A list that was locked, as by a spreadsheet, can become readable without changing.
        if stamp == self._list_stamp and not (self.problem and now_s >= self._retry_s):
            return False
        if patient and (stamp != seen or now_s - (self._list_missing_since_s or 0.0) < _SAVING_S):
            return False
        self._list_stamp, self._retry_s = stamp, now_s + _RETRY_S
        try:
            self._namer = self._read_list()
        except RigwatchError as error:
            self._keep_list(error)
            return False
        self._identities, self._files = {}, {}
        return True

    def regroup(self, present: dict[int, WatchedFile]) -> set[str]:
        """Give every record its group anew. Returns the groups that have changed."""
        records = self._positions.records.values()
        names = _naming_paths(records)
        settled = (self._identify(names[record.number], record) for record in records if record.name == record.named_as)
        native = {identity.cell_id for identity in settled if isinstance(identity, Identity)}
        files = (
            self._data_file(record, names[record.number], native, present.get(record.number)) for record in records
        )
        groups = group_by_name(filter(None, files))
        signatures = {name: [(file, file.number in present) for file in own] for name, own in groups.items()}
        changed = {name for name, signature in signatures.items() if signature != self._signatures.get(name)}
        if groups.keys() != self._groups.keys():  # the name of a cell that was split off may be taken now
            changed |= groups.keys() & self._group_of_cell.values()
        self._groups, self._signatures = groups, signatures
        self._group_of_file = {file.number: name for name, own in groups.items() for file in own}
        self._group_of_cell = {cell_id: name for cell_id, name in self._group_of_cell.items() if name in groups}
        return changed

    def groups_of(self, files: Iterable[WatchedFile]) -> set[str]:
        numbers = (file.record.number for file in files if file.record)
        return {self._group_of_file[number] for number in numbers if number in self._group_of_file}

    def cells_of(self, groups: set[str]) -> list[list[PlannedCell]]:
        """The cells of each of these groups."""
        self._group_of_cell = {cell_id: name for cell_id, name in self._group_of_cell.items() if name not in groups}
        taken: ChainMap[str, Any] = ChainMap(self._groups, self._group_of_cell)
        planned = []
        for name in sorted(groups, key=lambda name: self._groups[name][0].number):
            planned.append(split_into_cells(name, self._groups[name], self._namer, taken))
            for cell in planned[-1]:
                cell.parts = [export for part in cell.parts for export in self._exports_of(part)]
            self._group_of_cell.update((cell.cell_id, name) for cell in planned[-1] if cell.cell_id != name)
        return planned

    def _exports_of(self, part: Part) -> list[Part]:
        """Exports of a run that differ in their columns are sent apart. The timeline then takes the best of each."""
        if len(part.files) == 1 or part.outline.run.only_sweeps:
            return [part]
        exports: list[list[DataFile]] = []
        for file in sorted(part.files, key=lambda file: file.number):
            columns, is_apart = file.outline.columns, self._positions.records[file.number].is_later_reading
            alike = (
                it for it in reversed(exports) if not it[0].outline.columns or columns in ((), it[0].outline.columns)
            )
            if is_apart or (same := next(alike, None)) is None:
                exports.append([file])
            else:
                same.append(file)
        parts = [Part(files, None if number else part.finding) for number, files in enumerate(exports)]
        return sorted(parts, key=lambda it: it.outline.read.rows)

    def _identify(self, name: str, record: FileRecord) -> Identity | FileError:
        run = record.outline.run
        if (key := (name, run.test_name, run.start_unix_time_s)) not in self._identities:
            try:
                self._identities[key] = self._namer.identify(self._folder / name, key[1], None, key[2])
            except FileError as error:
                self._identities[key] = error
        return self._identities[key]

    def _data_file(self, record: FileRecord, name: str, native: set[str], file: WatchedFile | None) -> DataFile | None:
        """`native` are the cells of files that have not been moved. A file that is moved among those joins them."""
        identity = self._identify(name, record)
        if record.name != record.named_as and isinstance(here := self._identify(record.name, record), Identity):
            is_other = isinstance(identity, FileError) or here.cell_id != identity.cell_id
            if is_other and (here.is_stated or here.cell_id in native):
                name, identity = record.name, here
        if file:
            file.naming_problem = str(identity) if isinstance(identity, FileError) else ""
        if isinstance(identity, FileError):
            if not record.cell_id:
                return None
            identity = self._namer.identify(self._folder / name, "", record.cell_id)
        elif identity.is_stated and record.kept_cell_id:
            record.kept_cell_id = ""
            self._positions.touch_record(record)
        key = name, record.name, identity, record.kept_cell_id, record.outline.run
        known_key, known = self._files.get(record.number, (None, None))
        if known is None or known.outline is not record.outline or key != known_key:
            known = DataFile(self._folder / name, record.outline, identity, record.number, record.kept_cell_id)
            self._files[record.number] = key, known
        return known


def _naming_paths(records: Iterable[FileRecord]) -> dict[int, str]:
    """A file that was renamed to make room for its own continuation, as a log is, keeps its first name."""
    names: dict[int, str] = {}
    in_turn: dict[str, list[FileRecord]] = {}
    for record in sorted(records, key=lambda record: record.number):
        names[record.number] = record.named_as
        in_turn.setdefault(record.first_name, []).append(record)
    for name, namesakes in in_turn.items():
        for earlier, later in reversed(list(pairwise(namesakes))):
            is_other = later.outline.starts_again_after(earlier.outline) or later.outline.overlaps(earlier.outline)
            if names[later.number] == name and not is_other:
                names[earlier.number] = name
    return names
