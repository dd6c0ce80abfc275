"""Which files make up which cell, and in what order. `watch` and `replay` both decide it here, from the files alone.

Files are first grouped by their names. A group is then one cell, unless its files show that they are several.
"""

import math
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import Final, Literal, NamedTuple

from btpf.events import Registration
from btpf.zones import are_zones_apart
from connectors.files.errors import printable
from connectors.files.naming import Identity, Namer, as_name, beginnings, plain_name
from connectors.files.outline import Outline

_NEAR_START_S: Final = 60.0
_RECENT_PARTS: Final = 8


@dataclass(eq=False)
class DataFile:
    path: Path
    """Absolute. For a file that was moved, the path that names it."""
    outline: Outline
    identity: Identity
    number: int
    """Counts the files in the order in which they were found."""
    kept_cell_id: str = ""
    """The cell that it stays with, unless the user names another."""


class NamingRemark(NamedTuple):
    """Why a run is, or is not, of the cell that its name suggests."""

    kind: Literal["new_test", "overlap"]
    message: str


@dataclass(eq=False)
class Part:
    """One run of a cell. It has several files if it was copied or exported again, the one with most columns first."""

    files: list[DataFile]
    finding: NamingRemark | None = None

    @property
    def longest(self) -> DataFile:
        return max(self.files, key=lambda file: file.outline.read.rows)

    @property
    def outline(self) -> Outline:
        return self.longest.outline

    @property
    def path(self) -> Path:
        return self.files[0].path


@dataclass(eq=False)
class PlannedCell:
    registration: Registration
    parts: list[Part]
    """In the order of the test."""
    is_listed: bool

    @property
    def cell_id(self) -> str:
        return self.registration.cell_id


def _start_s(file: DataFile) -> float:
    return file.outline.run.start_unix_time_s or math.inf


def _are_nested(first: Path, second: Path) -> bool:
    return first.is_relative_to(second) or second.is_relative_to(first)


def _originals(files: Sequence[DataFile]) -> dict[DataFile, DataFile]:
    """For each file that is a second export or a copy, the file whose cell it joins."""
    # Channels that start together can have the same first row, so the names must be related too.
    clocked = [file for file in files if file.outline.run.start_unix_time_s]
    originals: dict[DataFile, DataFile] = {}
    by_file_name: dict[tuple[str, str], DataFile] = {}
    by_cell: dict[tuple[str, str], DataFile] = {}
    for file in clocked:
        first = by_file_name.setdefault((file.path.name, file.outline.run.source), file)
        if first is not file and not file.identity.is_stated:
            originals[file] = first
        else:
            by_cell.setdefault((file.identity.cell_id, file.outline.run.source), file)
    for file in clocked:
        if file not in originals and not file.identity.is_stated:
            for name in beginnings(file.identity.cell_id):
                if (first := by_cell.get((name, file.outline.run.source), file)) is not file:
                    originals[file] = first
                    break
    return originals


def _by_place(files: list[DataFile]) -> list[list[DataFile]]:
    """Files that share only their name stay apart, unless one's folder lies within the other's."""
    if len(files) == 1:
        return [files]
    folders = {file.path.parent for file in files}
    places: dict[Path, list[DataFile]] = {}
    for file in files:
        places.setdefault(next(it for it in reversed(file.path.parents) if it in folders), []).append(file)
    return sorted(places.values(), key=lambda own: min((_start_s(file), file.path) for file in own))


def group_by_name(files: Iterable[DataFile]) -> dict[str, list[DataFile]]:
    """The files that their names give to each cell."""
    found = sorted(files, key=lambda file: file.number)
    originals = _originals(found)
    names: dict[DataFile, str] = {}
    unnamed: dict[str, list[DataFile]] = {}
    for file in found:
        if file.identity.is_stated:
            names[file] = file.identity.cell_id
        elif file not in originals:
            unnamed.setdefault(file.identity.cell_id, []).append(file)
    taken = {*names.values(), *unnamed}
    for name, namesakes in unnamed.items():
        used = {file.kept_cell_id for file in namesakes}
        for place in _by_place(namesakes):
            own = next((file.kept_cell_id for file in place if file.kept_cell_id), "")
            if not own:
                own = name
                parents = list(place[0].path.parent.parts) if own in used else []
                while own in used or (own != name and own in taken):
                    own = as_name(f"{parents.pop()}/{own}") if parents else f"{own[1:]}_"
                used.add(own)
            names.update((file, file.kept_cell_id or own) for file in place)
    groups: dict[str, list[DataFile]] = {}
    for file in found:
        original = file
        while original not in names:
            original = originals[original]
        groups.setdefault(names[original], []).append(file)
    return groups


def _natural(text: str) -> list[str]:
    """An order with 9 before 10."""
    return [piece.zfill(20) if piece.isdigit() else piece for piece in re.split(r"(\d+)", text.lower())]


def _is_in_another_zone(first: Part, second: Part) -> bool:
    """Whether they are of one run, and have been read with two time zones. A file that is gone keeps its dates."""
    later_s = first.outline.run.start_test_time_s - second.outline.run.start_test_time_s
    is_same_run = abs(later_s) > _NEAR_START_S or all(first.outline.agreement(second.outline))
    return is_same_run and are_zones_apart(_origin_s(first) - _origin_s(second))


def _origin_s(part: Part) -> float:
    """The wall clock at its test time zero."""
    return _start_s(part.files[0]) - part.outline.run.start_test_time_s


def _by_date(parts: list[Part]) -> list[Part]:
    """Dated parts, which are given in the order of their test time, in the order of their dates in one zone."""
    shifts_s: dict[Part, float] = {}
    for at, part in enumerate(parts):
        shifts_s[part] = 0.0
        for earlier in parts[max(at - _RECENT_PARTS, 0) : at]:
            apart_s = _origin_s(earlier) - _origin_s(part)
            if _is_in_another_zone(earlier, part) or abs(apart_s) <= _NEAR_START_S:
                shifts_s[part] = shifts_s[earlier] + apart_s * (abs(apart_s) > _NEAR_START_S)
    return sorted(parts, key=lambda part: _start_s(part.files[0]) + shifts_s[part])


def parts_in_order(files: Sequence[DataFile]) -> list[Part]:
    """By the wall clock, else by a test time that runs on, else by name."""
    alike: dict[str, list[Part]] = {}
    for file in sorted(files, key=lambda file: -file.outline.read.rows):
        candidates = alike.setdefault(file.outline.run.source, [])
        if same := next((part for part in candidates if part.outline.is_same_run(file.outline)), None):
            same.files.append(file)
        else:
            candidates.append(Part([file]))
    parts = [part for candidates in alike.values() for part in candidates]
    for part in parts:
        part.files.sort(key=lambda file: (-len(file.outline.columns), file.number))
    if len(parts) > 1:
        # Where some files lie in the folder and others below it, those below have been put away.
        top = min((part.path.parent for part in parts), key=lambda folder: len(folder.parts))
        by_name = all(part.path.is_relative_to(top) for part in parts)

        def place(part: Part) -> tuple[float, list[str], int, int]:
            run, first = part.outline.run, part.files[0]
            name = _natural(part.path.name if by_name else part.path.as_posix())
            test_time = 0 if run.only_sweeps else run.start_test_time_s // 600
            return test_time, name, -len(part.path.parts), first.number

        parts.sort(key=place)
        dated = iter(_by_date([part for part in parts if _start_s(part.files[0]) < math.inf]))
        parts = [next(dated) if _start_s(part.files[0]) < math.inf else part for part in parts]
    return parts


def may_repeat_rows(parts: Sequence[Part]) -> bool:
    """Whether a part begins in the middle of a test, so that another may have some of its rows too."""
    starts_s = [part.outline.run.start_test_time_s for part in parts if not part.outline.run.only_sweeps]
    return len(starts_s) > 1 and max(starts_s) > min(starts_s) + _NEAR_START_S


@dataclass(eq=False)
class _Test:
    """The runs of one physical cell, among those that share a name."""

    cell_id: str
    parts: list[Part] = field(default_factory=list)
    folders: dict[str, set[Path]] = field(default_factory=dict)
    """Where each file name has been used."""
    is_over: bool = False

    def add(self, part: Part) -> None:
        self.parts.append(part)
        self.folders.setdefault(part.path.name, set()).add(part.path.parent)

    def has_used(self, path: Path) -> bool:
        return any(_are_nested(folder, path.parent) for folder in self.folders.get(path.name, ()))

    def has_in_another_zone(self, part: Part) -> bool:
        return any(_is_in_another_zone(it, part) for it in self.parts[-_RECENT_PARTS:])

    def overlapped_by(self, part: Part) -> Part | None:
        # One file cannot record two cells at once, so what follows under the same path is a later export.
        recent = (earlier for earlier in self.parts[:-4:-1] if earlier.path != part.path)
        return next((earlier for earlier in recent if part.outline.overlaps(earlier.outline)), None)


class _Splitter:
    def __init__(self, name: str, namer: Namer, taken: Collection[str]) -> None:
        self._name, self._namer, self._taken = name, namer, taken
        self.tests: list[_Test] = []

    def take(self, part: Part) -> None:
        running = [test for test in self.tests if not test.is_over]
        free = [test for test in running if not test.overlapped_by(part)]
        if same := next((test for test in self.tests if test.has_in_another_zone(part)), None):
            test = same
        elif not running:
            test = self._begin(self._name)
        elif not free:
            test = self._beside(running[0], part)
        else:
            test = max(free, key=lambda it: (part.outline.runs_on_from(it.parts[-1].outline), it.has_used(part.path)))
            test = self._after(test, part)
        test.add(part)

    def _begin(self, cell_id: str) -> _Test:
        self.tests.append(_Test(cell_id))
        return self.tests[-1]

    def _free_name(self, *wishes: str) -> str:
        used = {test.cell_id for test in self.tests}
        numbered = (f"{self._name}-test{number}" for number in count(2))
        names = (as_name(name) for names in (wishes, numbered) for name in names)
        return next(name for name in names if name not in used and name not in self._taken)

    def _beside(self, test: _Test, part: Part) -> _Test:
        other, first = test.overlapped_by(part), test.parts[0]
        assert other
        stem = part.path.stem if part.path.name != other.path.name else plain_name(part.path)
        is_after_folder = not first.files[0].identity.is_stated and first.path.parent.name == self._name
        if is_after_folder and test.cell_id == self._name and not first.path.name.startswith(self._name):
            test.cell_id = self._free_name(first.path.stem)  # the folder holds several cells, and so names none
        cell_id = self._free_name(stem, f"{part.path.parent.name}/{stem}")
        part.finding = NamingRemark(
            "overlap",
            f"{printable(part.path.name)} was recorded at the same time as {printable(other.path.name)}, so they are "
            f"not one cell: it is the cell {cell_id}, and not {test.cell_id}. The cell list can give it another name",
        )
        return self._begin(cell_id)

    def _after(self, test: _Test, part: Part) -> _Test:
        if not part.outline.starts_again_after(test.parts[-1].outline):
            return test
        identity = part.files[0].identity
        if identity.cell_id != test.cell_id:
            identity = self._namer.identify(part.path, "", test.cell_id)
        continues, is_reused = identity.registration.continues, test.has_used(part.path) or identity.is_by_channel
        is_undated = not (part.outline.run.start_unix_time_s and test.parts[-1].outline.run.start_unix_time_s)
        if is_undated and not is_reused and part.path.name in test.folders and continues is None:
            return self._namesake(test, part)
        if not is_reused and continues is not False:
            return test
        reused = "file name" if test.has_used(part.path) else "channel" if identity.is_by_channel else "cell id"
        news = f"{printable(part.path.name)} holds a new test, under a {reused} that was used before"
        if continues or (continues is None and identity.is_claimed):
            part.finding = NamingRemark(
                "new_test", f"{news}. It continues the cell {test.cell_id}, as the cell list says"
            )
            return test
        test.is_over, cell_id = True, self._free_name()
        part.finding = NamingRemark(
            "new_test",
            f"{news}, so it is the new cell {cell_id}. If it is the cell {test.cell_id} going on, write yes in that "
            "cell's column `continues` in the cell list",
        )
        return self._begin(cell_id)

    def _namesake(self, test: _Test, part: Part) -> _Test:
        """With no dates, files of one name in folders side by side may have been recorded at the same time."""
        cell_id = self._free_name(f"{part.path.parent.name}/{self._name}")
        part.finding = NamingRemark(
            "overlap",
            f"{printable(part.path.parent.name)}/{printable(part.path.name)} has no dates, and begins anew beside a "
            f"file of the same name, so it is the cell {cell_id}. If it is the cell {test.cell_id} going on, write yes "
            "in that cell's column `continues` in the cell list",
        )
        return self._begin(cell_id)

    def home_of(self, sweeps: Part) -> _Test:
        """The test that was started last before these sweeps, but not one that merely ran beside another."""
        in_turn = [test for test in self.tests[1:] if (it := test.parts[0].finding) and it.kind == "new_test"]
        start_s = _start_s(sweeps.files[0])
        started = [test for test in in_turn if _start_s(test.parts[0].files[0]) <= start_s]
        return started[-1] if started else self.tests[0]


def one_cell(cell_id: str, parts: list[Part], namer: Namer) -> PlannedCell:
    """The latest file says where the cell is now. The cell list's active mass wins over a file's."""
    latest = parts[-1].files[0]
    identity = latest.identity if latest.identity.cell_id == cell_id else namer.identify(latest.path, "", cell_id)
    registration = identity.registration
    masses_mg = [mass_mg for part in parts if (mass_mg := part.outline.run.active_mass_mg)]
    if masses_mg and not registration.active_mass_mg:
        registration = registration.model_copy(update={"active_mass_mg": masses_mg[-1]})
    return PlannedCell(registration, parts, namer.is_listed(cell_id))


def split_into_cells(name: str, files: Sequence[DataFile], namer: Namer, taken: Collection[str]) -> list[PlannedCell]:
    """The cells among files of one name: runs that overlap in time, or new tests under a name that is used again."""
    parts = parts_in_order(files)
    splitter = _Splitter(name, namer, taken)
    for part in parts:
        if not part.outline.run.only_sweeps:
            splitter.take(part)
    if len(splitter.tests) < 2:
        return [one_cell(name, parts, namer)]
    homes = {part: test for test in splitter.tests for part in test.parts}
    homes |= {part: splitter.home_of(part) for part in parts if part not in homes}
    return [one_cell(test.cell_id, [part for part in parts if homes[part] is test], namer) for test in splitter.tests]
