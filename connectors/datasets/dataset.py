"""A dataset, and the events that replay each of its cells."""

import hashlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Final

import numpy as np
from pydantic import ValidationError

from btpf.errors import explain, suggest
from btpf.events import End, Event, Registration, Remark, Sources
from connectors.datasets.covariates import withheld_cell_columns, withheld_cycle_columns
from connectors.datasets.errors import DatasetError
from connectors.datasets.layout import CLOCK_COLUMNS, find_file, find_tables
from connectors.datasets.measurements import DatasetMeasurement, measurements
from connectors.datasets.merging import merged
from connectors.datasets.raw_files import find_raw_files
from connectors.datasets.tables import DatasetRows, read_table
from connectors.files.cell_list import CELL_LIST_NAME, ListedCell, read_cell_list
from connectors.files.errors import printable
from connectors.files.settings import FileSettings
from connectors.files.whole_files import cells_in

_DEFAULT_FILES: Final = FileSettings()
_SELECTION_COLUMNS: Final = ("group", "censored")  # they steer the selection, and are no covariates even as numbers


@dataclass(frozen=True)
class DatasetCell:
    cell_id: str
    split: str
    life: float | None
    """The label as the cell list gives it. It is for training and scoring, and is in no event."""
    registration: Registration
    columns: Mapping[str, str]
    """Its whole row of the cell list, as text."""

    @property
    def censored(self) -> bool:
        """Whether it had not reached its end of life, so that the label is only a lower bound."""
        return self.columns.get("censored", "").strip().lower() in ("1", "1.0", "true", "yes")


class Dataset:
    """Opened with `open_dataset`. Cells that the cell list does not name are no part of it."""

    def __init__(self, cell_list: Path, files: FileSettings) -> None:
        folder = cell_list.parent
        listed = read_cell_list(cell_list, files.date_order, files.timezone)
        if not listed:
            raise DatasetError(f"{cell_list} lists no cell")
        withheld = withheld_cell_columns(
            [cell.registration.covariates for cell in listed], [cell.life for cell in listed]
        )
        self._cells = {cell.registration.cell_id: _dataset_cell(cell, withheld) for cell in listed}
        self._files = files
        paths = find_tables(folder)
        self._tables = {name: read_table(name, path) for name, path in paths.items()}
        tabled = set[str]().union(*self._tables.values())
        self._raw, self._left_out = find_raw_files(cell_list, self._cells, paths.values(), tabled, files)
        self._digests: dict[str, str] = {}

        cycles = [rows for cell_id, rows in self._tables.get("cycles", {}).items() if cell_id in self._cells]
        columns = {name for rows in cycles for name in rows.values}
        others = columns.difference(CLOCK_COLUMNS, ["capacity_ah"])
        withheld_by_cycle = withheld_cycle_columns(others, cycles)
        self._cycle_covariates = tuple(sorted(others - withheld_by_cycle))

        self.name = folder.resolve().name
        self.cells = tuple(self._cells.values())
        self.life_label = next((cell.life_label for cell in listed if cell.life_label), None)
        self.notes = tuple(self._review(folder, withheld | withheld_by_cycle))
        """What was left out and why, in sentences for the user."""
        if cycles and "capacity_ah" not in columns and not self._raw:
            self.notes += (f"{paths['cycles'].name} has no column capacity_ah, so it gives no measured capacity",)

    def _review(self, folder: Path, withheld: set[str]) -> Iterator[str]:
        with_data = set(self._raw).union(*self._tables.values())
        if with_data.isdisjoint(self._cells):
            found = f"its tables are of {_some(with_data)}" if with_data else "it has no long table and no raw file"
            raise DatasetError(
                f"{folder} has no data for its cells ({_some(self._cells)}): {found}. Add files named <cell_id>.*, "
                "folders <cell_id>/, or the tables curves, spectra or relaxation as .parquet or .csv"
            )
        if without := self._cells.keys() - with_data:
            yield f"no data for these cells of {CELL_LIST_NAME}: {_some(without)}"
        if unlisted := with_data.difference(self._cells):
            yield f"left out, since {CELL_LIST_NAME} does not list them: {_some(unlisted)}"
        if names := [printable(path.relative_to(folder)) for path in self._left_out]:
            yield f"files that are not read as a cell's (the column `files` can give them one): {_some(names)}"
        if withheld:
            yield f"not used as covariates, since they would give a label away: {', '.join(sorted(withheld))}"

    def events(self, cell_id: str) -> Iterator[Event]:
        """The cell's registration, what was measured of it in the order of the test, and the end of the test.

        A censored cell's test has no end: it is still running.
        """
        if cell_id not in self._cells:
            raise DatasetError(f"{self.name} has no cell {cell_id!r}: {suggest(cell_id, self._cells)}")
        measured = self._measurements(cell_id)
        source = f"dataset:{self._digest(cell_id, measured)[:16]}"
        registration = self._cells[cell_id].registration
        yield registration.model_copy(update={"source": source, "index": 0})
        numbered = (event.model_copy(update={"source": source, "index": at}) for at, event in enumerate(measured, 1))
        yield from merged(self._raw_events(registration), numbered)
        if not self._cells[cell_id].censored:
            yield End(cell_id=cell_id, source=source, index=len(measured) + 1)

    def fingerprint(self) -> str:
        """A hash of the data, splits and lives. Text labels, row order and the folder's name do not change it."""
        cells = sorted(
            (
                cell.cell_id,
                cell.split,
                cell.life,
                [cell.columns.get(name, "") for name in _SELECTION_COLUMNS],
                self._digests.get(cell.cell_id) or self._digest(cell.cell_id, self._measurements(cell.cell_id)),
            )
            for cell in self.cells
        )
        return hashlib.sha256(repr((self.life_label, cells)).encode()).hexdigest()

    def _measurements(self, cell_id: str) -> list[DatasetMeasurement]:
        tables: dict[str, DatasetRows] = {
            name: cells[cell_id] for name, cells in self._tables.items() if cell_id in cells
        }
        try:
            return measurements(cell_id, tables, self._cycle_covariates)
        except ValidationError as error:
            raise DatasetError(f"{self.name}, cell {cell_id!r}: a {error.title} is refused: {explain(error)}") from None

    def _raw_events(self, listed: Registration) -> Iterator[Event]:
        if listed.cell_id not in self._raw:
            return
        stated = listed.model_dump(exclude_defaults=True, exclude={"covariates"})
        cells = cells_in(self._raw[listed.cell_id], self._files, listed.cell_id)
        for event in (event for cell in cells for event in cell.events(for_runtime=True)):
            if isinstance(event, End | Remark):
                continue
            if isinstance(event, Sources):  # rules on check-ups go by the files' names
                event = Sources(cell_id=event.cell_id, names=event.names)
            if isinstance(event, Registration):
                # The cell list overrules a file's header, and only its covariates have been checked for labels.
                event = event.model_copy(update={**stated, "covariates": listed.covariates})
            yield event

    def _digest(self, cell_id: str, measured: Sequence[DatasetMeasurement]) -> str:
        if cell_id not in self._digests:
            digest = hashlib.sha256()
            for event in (self._cells[cell_id].registration, *measured):
                for value in (value for name, value in vars(event).items() if name != "labels"):
                    digest.update(value.tobytes() if isinstance(value, np.ndarray) else repr(value).encode())
            for path in self._raw.get(cell_id, ()):
                for file_digest in sorted(_file_digest(file) for file in (path, *path.rglob("*")) if file.is_file()):
                    digest.update(file_digest)
            self._digests[cell_id] = digest.hexdigest()
        return self._digests[cell_id]


def _file_digest(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").digest()
    except OSError as error:
        raise DatasetError(f"{path} cannot be read: {error.strerror}") from None


def _dataset_cell(listed: ListedCell, withheld: set[str]) -> DatasetCell:
    withheld = withheld.union(_SELECTION_COLUMNS)
    covariates = {name: value for name, value in sorted(listed.registration.covariates.items()) if name not in withheld}
    registration = listed.registration.model_copy(update={"covariates": covariates})
    return DatasetCell(registration.cell_id, listed.split, listed.life, registration, listed.columns)


def _some(cell_ids: Collection[str]) -> str:
    shown = ", ".join(map(repr, sorted(cell_ids)[:3]))
    return f"{shown} and {len(cell_ids) - 3} more" if len(cell_ids) > 3 else shown


def is_dataset(path: Path) -> bool:
    return path.is_dir() and find_file(path, CELL_LIST_NAME) is not None


def open_dataset(path: Path, files: FileSettings = _DEFAULT_FILES) -> Dataset:
    """The dataset in a folder. Its tables are read now, and its raw files when their cell's events are asked for."""
    if not path.is_dir():
        raise DatasetError(f"{path} is not a folder: a dataset is a folder with {CELL_LIST_NAME} in it")
    if (cell_list := find_file(path, CELL_LIST_NAME)) is None:
        raise DatasetError(f"{path} has no {CELL_LIST_NAME}: a dataset lists its cells there, in a column cell_id")
    return Dataset(cell_list, files)
