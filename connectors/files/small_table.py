"""Small tables that people type or save from a spreadsheet, such as cells.csv."""

import csv
import io
import logging
import math
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Final

from btpf.errors import suggest
from connectors.files.errors import FileError, quoted
from connectors.files.opening import read_shared
from connectors.files.values.numbers import is_ambiguous, is_total, parse_number, shown_decimal_mark
from connectors.text.decoding import read_text

logger = logging.getLogger(__name__)

_WORKBOOKS: Final = (".xlsx", ".xlsm", ".xls", ".ods")


@dataclass(frozen=True)
class Row:
    line: int
    values: dict[str, str]
    """By the column's name in lower case with underscores: "Nominal capacity (Ah)" is nominal_capacity_ah."""


@dataclass(frozen=True)
class SmallTable:
    path: Path
    columns: tuple[str, ...]
    rows: tuple[Row, ...]
    decimal_mark: str
    """Empty where no number shows it."""
    unfinished_line: int | None = None
    """The last row's line, if no line end follows it. The file may then have been cut off while it was saved."""

    def error(self, row: Row, column: str, problem: str) -> FileError:
        return FileError(f"{self.path}, line {row.line}: {column} is {quoted(row.values[column])}, {problem}")

    def number(self, row: Row, column: str) -> float | None:
        """The number in a column, or None if it is empty or there is no such column."""
        text = row.values.get(column, "")
        if not self.decimal_mark and is_ambiguous(text):
            raise self.error(row, column, "whose mark may set off decimals or thousands; write it as 1234 or 1.2340")
        value = parse_number(text, self.decimal_mark or ".")
        if value is None or math.isinf(value):
            example = f"1{self.decimal_mark or '.'}5"
            raise self.error(row, column, f"which is not a number; write one such as {example}, or leave it empty")
        return None if math.isnan(value) else value


def _column_name(label: str) -> str:
    return re.sub(r"[\W_]+", "_", label.casefold()).strip("_")


def _records(path: Path, text: str, delimiter: str) -> list[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        return [(reader.line_num, [field.strip().strip("\u200b") for field in fields]) for fields in reader]
    except csv.Error as error:
        raise FileError(f"{path}, line {reader.line_num}: {error}; is a quotation mark left open?") from None


def _cell_text(value: object) -> str:
    """A spreadsheet's value as it would be typed. No number is left with a mark that could set off thousands."""
    if isinstance(value, float):
        text = f"{value:.15g}"
        return f"{text}0" if is_ambiguous(text) else text
    return str(value)


def _sheet_as_text(path: Path, key_column: str) -> str:
    """The first sheet of a workbook that has the key column, or else its first sheet, with tabs between the values."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(read_shared(path)))
        sheets = [book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in book.sheet_names]
    except OSError as error:
        raise FileError(f"cannot read {path}: {error.strerror}") from None
    except CalamineError as error:
        raise FileError(f"{path} cannot be read as a workbook ({error}); is it still being saved?") from None
    named = (rows for rows in sheets if any(key_column == _column_name(str(one)) for row in rows[:100] for one in row))
    text = io.StringIO()
    rows = next(named, sheets[0] if sheets else [])
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(map(_cell_text, row) for row in rows)
    return text.getvalue()


def read_small_table(path: Path, key_column: str) -> SmallTable:
    """The table whose header has `key_column`, whatever its encoding, separator, title and blank rows."""
    text = _sheet_as_text(path, key_column) if path.suffix.lower() in _WORKBOOKS else read_text(path)
    headers = [
        (records[position:], delimiter)
        for delimiter in ",;\t|"
        for records in [_records(path, text, delimiter)]
        for position, (_, fields) in enumerate(records[:100])
        if key_column in map(_column_name, fields)
    ]
    if not headers:
        first = re.split(r"[,;\t|]", text.strip().partition("\n")[0])
        hint = f" ({suggest(key_column, first)})" if any(first) else ""
        raise FileError(f"{path} has no column named {key_column}{hint}; put the names in a row above the values")
    ((header_line, labels), *body), delimiter = max(headers, key=lambda found: len(found[0][0][1]))
    names = [_column_name(label) for label in labels]
    if repeated := [name for name, count in Counter(filter(None, names)).items() if count > 1]:
        raise FileError(f"{path}, line {header_line}: two columns are named {repeated[0]}; rename one")

    rows = []
    for line, fields in body:
        if not any(fields) or fields == labels or (fields[0].startswith(("#", "```")) and not any(fields[1:])):
            continue
        if is_total(fields[0]):
            logger.warning("%s, line %d: the row %s is left out", path, line, quoted(fields[0]))
            continue
        if any(fields[len(names) :]):
            raise FileError(
                f"{path}, line {line}: {len(fields)} values under {len(names)} names; "
                f"put quotation marks around a value that holds {delimiter!r}"
            )
        padded = fields + [""] * len(names)
        rows.append(Row(line, {name: value for name, value in zip(names, padded, strict=False) if name}))

    values = [value for row in rows for name, value in row.values.items() if name != key_column]
    usual = "." if delimiter != ";" and not any(is_ambiguous(value) and "," in value for value in values) else ""
    unfinished = rows[-1].line if rows and rows[-1].line > text.count("\n") else None
    return SmallTable(path, tuple(filter(None, names)), tuple(rows), shown_decimal_mark(values) or usual, unfinished)
