"""The cell list: a dataset's cells.csv, or the same table beside the files that `watch` follows."""

import logging
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Final

import numpy as np
from pydantic import ValidationError

from btpf.cell import TARGET_LIFE
from btpf.errors import explain
from btpf.events import Registration
from connectors.files.errors import FileError, printable, quoted
from connectors.files.formats.arrays import text_array
from connectors.files.small_table import Row, SmallTable, read_small_table
from connectors.files.values.clocks import WrittenClock, numbers_to_unix
from connectors.files.values.dates import DATE_ORDERS, DateOrder
from connectors.files.values.numbers import is_missing, is_numeric

logger = logging.getLogger(__name__)

CELL_LIST_NAME: Final = "cells.csv"
CELL_LIST_NAMES: Final = (CELL_LIST_NAME, "cells.xlsx")

_START: Final = "start_datetime"
_CAPACITY_SCALES: Final = {"nominal_capacity_ah": 1.0, "nominal_capacity_mah": 1e-3}
_KNOWN: Final = {"cell_id", "split", "rig", "channel", "chemistry", "files", _START, *_CAPACITY_SCALES}
_MASS_SCALES: Final = {"active_mass_mg": 1.0, "active_mass_g": 1e3}
_AREA_SCALES: Final = {"area_cm2": 1.0, "area_mm2": 1e-2}
_CELL_TYPES: Final = {
    "full": "full",
    **dict.fromkeys(("anode_half", "anode"), "anode_half"),
    **dict.fromkeys(("cathode_half", "cathode"), "cathode_half"),
}
_ANSWERS: Final = {
    **dict.fromkeys(("yes", "y", "true", "1"), True),
    **dict.fromkeys(("no", "n", "false", "0"), False),
}
_NEVER_LABELS: Final = {*_KNOWN, *_MASS_SCALES, *_AREA_SCALES, "formation_cycles", "continues", TARGET_LIFE}
_NEVER_COVARIATES: Final = {"owner", "project"}
_ALWAYS_LABELS: Final = {"batch", "lot", "group", "protocol", "owner", "project"}  # even if they hold numbers
_MOST_LABELS: Final = 16
_LONGEST_LABEL: Final = 100


@dataclass(frozen=True)
class ListedCell:
    registration: Registration
    """The list's other columns of numbers are its covariates, and those of text its labels. A life is neither."""
    split: str
    """In lower case; empty if none is given."""
    life_label: str | None
    """The name of the list's `life_<unit>` column."""
    life: float | None
    columns: dict[str, str]
    """The whole row, as text."""
    doubt: str = ""
    """Why the row may have been cut off while the list was saved. Whoever has an earlier list should keep to that."""

    @property
    def cell_id(self) -> str:
        return self.registration.cell_id


def cell_list_in(folder: Path) -> Path:
    """The folder's cell list: cells.csv, or cells.xlsx if there is only that. The file need not exist."""
    return next((path for name in CELL_LIST_NAMES if (path := folder / name).is_file()), folder / CELL_LIST_NAME)


def _covariate_columns(table: SmallTable) -> list[str]:
    columns = []
    for column in table.columns:
        if column in _KNOWN or column in _NEVER_COVARIATES or column.startswith("life_"):
            continue
        if column.startswith("nominal_cap"):
            raise FileError(f"{table.path}: {column} has no known unit; name it {' or '.join(_CAPACITY_SCALES)}")
        given = [row for row in table.rows if not is_missing(row.values[column])]
        words = [row for row in given if not is_numeric(row.values[column])]
        if column == TARGET_LIFE:
            for row in words:
                logger.warning("%s", table.error(row, column, "which is not used; write a number, such as 800"))
            columns.append(column)
        elif given and not words:
            columns.append(column)
        elif 2 * len(words) < len(given):
            logger.warning("%s", table.error(words[0], column, "which is not a number, so the column is no covariate"))
    return columns


def _label_columns(table: SmallTable, covariates: list[str]) -> list[str]:
    columns = [
        column
        for column in table.columns
        if column not in _NEVER_LABELS and not column.startswith("life_") and len(column) <= _LONGEST_LABEL
        if column in _ALWAYS_LABELS or column not in covariates
        if any(row.values[column] for row in table.rows)
    ]
    if left_out := columns[_MOST_LABELS:]:
        problem = f"only the first {_MOST_LABELS} columns of text become labels"
        logger.warning("%s: %s, so %s is left out", table.path, problem, quoted(", ".join(left_out)))
    return columns[:_MOST_LABELS]


def _label(text: str) -> str:
    """One short line."""
    text = printable(unicodedata.normalize("NFC", " ".join(text.split())))
    return text if len(text) <= _LONGEST_LABEL else f"{text[: _LONGEST_LABEL - 1]}…"


def _details(table: SmallTable, row: Row) -> dict[str, Any]:
    """What is said of the cell's make and test. A value that cannot be used is named, and stops nothing."""
    details: dict[str, Any] = {}

    def is_given(column: str) -> bool:
        return not is_missing(row.values.get(column, ""))

    def number(column: str) -> float:
        return (table.number(row, column) or 0.0) if is_numeric(row.values[column]) else -1.0

    def leave_out(column: str, wanted: str) -> None:
        logger.warning("%s", table.error(row, column, f"which is not used; write {wanted}"))

    for name, scales in (("active_mass_mg", _MASS_SCALES), ("area_cm2", _AREA_SCALES)):
        for column in filter(is_given, scales):
            if (value := number(column)) > 0:
                details.setdefault(name, value * scales[column])
            else:
                leave_out(column, "a number above zero")
    if is_given("formation_cycles"):
        if (count := number("formation_cycles")).is_integer() and 0 <= count < 1e6:
            details["formation_cycles"] = int(count)
        else:
            leave_out("formation_cycles", "a whole number, such as 3")
    choices: tuple[tuple[str, Mapping[str, object], str], ...] = (
        ("cell_type", _CELL_TYPES, "full, anode_half or cathode_half"),
        ("continues", _ANSWERS, "yes or no"),
    )
    for column, meanings, wanted in choices:
        if is_given(column):
            word = re.sub(r"[\W_]+", "_", row.values[column].lower()).removesuffix("_cell")
            if word in meanings:
                details[column] = meanings[word]
            else:
                leave_out(column, wanted)
    return details


def _start_times_s(table: SmallTable, date_order: DateOrder | None, timezone: str) -> list[float | None]:
    texts = [row.values.get(_START, "") for row in table.rows]
    given = np.array([not is_missing(text) for text in texts], dtype=bool)
    numbers = [(table.number(row, _START) if is_numeric(row.values.get(_START, "")) else None) for row in table.rows]
    counted_s = numbers_to_unix(np.array(numbers, dtype=float), timezone)
    clock = WrittenClock(text_array(texts))
    readings = [np.fmax(clock.unix_time_s(order, timezone), counted_s) for order in DATE_ORDERS]
    if date_order or any(re.match(r"\d\d?\.\d\d?\.", text) for text in texts):
        readings = [readings[DATE_ORDERS.index(date_order or "day_first")]]
    whole = [reading for reading in readings if not np.isnan(reading[given]).any()]
    if not whole:
        row = table.rows[max(int(np.argmax(np.isnan(reading) & given)) for reading in readings)]
        raise table.error(row, _START, "which is not a date like the others; write it as 2024-01-31 13:45:00")
    if (differs := (whole[0] != whole[-1]) & given).any():
        row = table.rows[int(np.argmax(differs))]
        raise table.error(row, _START, "whose day or month may come first; write 2024-01-31, or set files.date_order")
    return [None if np.isnan(start_s) else float(start_s) for start_s in whole[0]]


def _registration(
    table: SmallTable, row: Row, covariates: list[str], labels: list[str], start_s: float | None
) -> Registration:
    if not row.values["cell_id"]:
        raise FileError(f"{table.path}, line {row.line}: the row has no cell_id; give it one, or delete it")
    capacities_ah = (
        value * scale for column, scale in _CAPACITY_SCALES.items() if (value := table.number(row, column)) is not None
    )
    numeric = [name for name in covariates if name != TARGET_LIFE or is_numeric(row.values[name])]
    try:
        return Registration(
            cell_id=row.values["cell_id"],
            rig=row.values.get("rig") or None,
            channel=row.values.get("channel") or None,
            chemistry=row.values.get("chemistry") or None,
            nominal_capacity_ah=next(capacities_ah, None),
            start_unix_time_s=start_s,
            covariates={name: value for name in numeric if (value := table.number(row, name)) is not None},
            labels={name: _label(row.values[name]) for name in labels if row.values[name]},
            **_details(table, row),
        )
    except ValidationError as error:
        raise FileError(f"{table.path}, line {row.line}: {explain(error)}") from None


def _cut_off_doubt(table: SmallTable, row: Row) -> str:
    column = next(name for name in reversed(table.columns) if row.values[name])
    return (
        f"{table.path}, line {row.line}: the list stops after {column} {quoted(row.values[column])} with no line end, "
        "so it may have been cut off while it was saved; if the row is whole, add a line break after it"
    )


def read_cell_list(path: Path, date_order: str = "auto", timezone: str = "") -> list[ListedCell]:
    """The cells of a list, in its order. The other arguments are the `[files]` settings of the same names."""
    table = read_small_table(path, "cell_id")
    life_label = next((column for column in table.columns if column.startswith("life_")), None)
    covariates = _covariate_columns(table)
    labels = _label_columns(table, covariates)
    order = next((order for order in DATE_ORDERS if order == date_order), None)
    cells: dict[str, ListedCell] = {}
    for row, start_s in zip(table.rows, _start_times_s(table, order, timezone), strict=True):
        registration = _registration(table, row, covariates, labels, start_s)
        if registration.cell_id in cells:
            raise FileError(f"{path}, line {row.line}: {quoted(registration.cell_id)} is listed twice; keep one row")
        life = table.number(row, life_label) if life_label else None
        if life_label and life is not None and life <= 0:
            raise table.error(row, life_label, "and a life must be above zero; leave it empty if it is not known")
        split = unicodedata.normalize("NFKC", row.values.get("split", "")).lower()
        doubt = _cut_off_doubt(table, row) if row.line == table.unfinished_line else ""
        if doubt:
            logger.warning("%s", doubt)
        cells[registration.cell_id] = ListedCell(registration, split, life_label, life, row.values, doubt)
    return list(cells.values())
