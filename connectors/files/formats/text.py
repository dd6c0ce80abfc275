"""Delimited text, read from any point at which an earlier read stopped.

Lines are looked at one by one until the table's layout is known. After that a run of lines goes to pyarrow, and comes
back to be looked at one by one only if it holds anything but regular rows. Both ways give the same values.
"""

import math
import re
from collections.abc import Iterator
from typing import Any, BinaryIO, Final

import numpy as np
import pyarrow as pa
from msgspec import Struct, field
from pyarrow import csv

from connectors.files.errors import MAX_TITLE_LINES, FileError, NoTableError, quoted
from connectors.files.formats.arrays import number_array, text_array
from connectors.files.formats.block import Block, Note, Piece
from connectors.files.formats.header import TEXT_ROLES, TIME_ROLES
from connectors.files.formats.lines import DELIMITERS, SPACES, Place, decode, last_line, read_lines, split
from connectors.files.formats.title import Table, Title, depth_of, is_mostly_numbers
from connectors.files.settings import TableSettings
from connectors.files.values.dates import find_dates
from connectors.files.values.numbers import MISSING, is_missing, is_numeric, is_total, parse_number, shown_decimal_mark

_MISSING_SPELLINGS: Final = sorted({"NaN", *MISSING, *map(str.upper, MISSING)})
_LINE: Final = re.compile(rb"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")
_TOLERATED_LINES: Final = 20
_TOLERATED_SHARE: Final = 0.05


class TextCursor(Struct):
    """All that is needed to go on reading."""

    place: Place = field(default_factory=Place)
    title: Title = field(default_factory=Title)
    table: Table | None = None
    in_table: bool = False
    decimal_mark: str = ""
    outer_values: dict[str, str] = {}
    """The cycle, step and state from the latest rows of outer levels."""
    line: int = 0
    rows: int = 0
    damaged_lines: int = 0


class _Parser:
    """Turns one run of lines into blocks, and moves the cursor over them."""

    def __init__(self, name: str, cursor: TextCursor, settings: TableSettings) -> None:
        self._name, self._cursor, self._settings = name, cursor, settings
        self.blocks: list[Block] = []
        self.notes: list[Note] = []
        self._values: dict[str, list[Any]] = {}
        self._lines: list[int] = []

    @property
    def _where(self) -> str:
        return f"{self._name}, line {self._cursor.line}"

    def parse(self, data: bytes) -> None:
        if not self._take_regular(data):
            tried = self._regular_table() is not None
            for line in _LINE.finditer(data):
                if not tried and self._regular_table():
                    tried = True
                    if self._take_regular(data[line.start() :]):
                        break
                self._cursor.line += 1
                self._take_line(line[0])
        self._close_block()

    def _regular_table(self) -> Table | None:
        cursor, table = self._cursor, self._cursor.table
        known = table and table.width and cursor.in_table and cursor.decimal_mark and not cursor.place.mid_line
        return table if table and known and not table.levels and table.delimiter != SPACES else None

    def _take_regular(self, data: bytes) -> bool:
        cursor = self._cursor
        table = self._regular_table()
        if not table or any(is_total(decode(line, "")) for line in data[-4096:].splitlines()[-3:]):
            return False
        names = {role: str(column.index) for role, column in table.header.columns.items()}
        types = {name: pa.string() if role in table.text_roles else pa.float64() for role, name in names.items()}
        try:
            parsed = csv.read_csv(
                pa.BufferReader(data),
                csv.ReadOptions(
                    column_names=list(map(str, range(table.width))), use_threads=False, block_size=len(data) + 1
                ),
                csv.ParseOptions(delimiter=table.delimiter, quote_char=b'"' in data and '"'),
                csv.ConvertOptions(
                    column_types=types,
                    include_columns=list(types),
                    null_values=_MISSING_SPELLINGS,
                    decimal_point=cursor.decimal_mark,
                ),
            ).combine_chunks()
        except (pa.ArrowInvalid, pa.ArrowKeyError):
            return False
        line_count = int(np.count_nonzero(np.frombuffer(data, np.uint8) == data[-1]))
        if parsed.num_rows != line_count:  # blank lines, or an open quotation mark
            return False
        columns = {role: parsed[name].chunk(0) for role, name in names.items()}
        if all(columns[role].null_count for role in table.header.measured_roles):
            return False
        self._close_block()
        self.blocks.append(Block(table.header, columns, np.arange(line_count) + cursor.line + 1))
        cursor.line += line_count
        cursor.rows += line_count
        return True

    def _take_line(self, line: bytes) -> None:
        cursor, table = self._cursor, self._cursor.table
        text = decode(line, table.code_page if table else "")
        if not text.strip(' \t,;|"\0'):
            return
        if table and cursor.in_table and self._take_row(table, text, line):
            return
        if not self._take_header(line):
            if not table and (bare := cursor.title.find_bare_table(line, self._settings)):
                cursor.table, cursor.in_table = bare, True
                self._take_row(bare, text, line)
            elif not (table and cursor.in_table and self._take_stray_line(table, text, line)):
                cursor.title.take(line)
                if not cursor.rows and cursor.title.line_count > MAX_TITLE_LINES:
                    raise no_table(self._name, cursor)

    def _take_header(self, line: bytes) -> bool:
        cursor, old = self._cursor, self._cursor.table
        table = cursor.title.find_table(line, self._where, self._settings)
        # An instrument may add tables of another kind, such as the raw waves of its last frequency.
        if not table or (old and cursor.rows and old.header.impedance_roles and not table.header.impedance_roles):
            return False
        self._close_block()
        if old and old.levels and old.depth >= table.depth and not table.levels:
            table.depth, table.levels = old.depth, old.levels
        cursor.table, cursor.in_table = table, True
        return True

    def _take_stray_line(self, table: Table, text: str, line: bytes) -> bool:
        """Deal with a line in a table that is neither a row nor a header. False if it is part of a title."""
        fields = split(text, table.delimiter)
        ends = table.header.dialect.table_ends
        if ends and re.match(ends, text, re.IGNORECASE):
            self._cursor.in_table = False
        elif not table.width and (header := table.header.with_units(fields)):
            table.header = header
            return True
        elif table.width or is_mostly_numbers(fields):
            if not text.lstrip('" ').startswith(("#", "~")):
                self._report(f"{quoted(text)} is not a row of {table.header.width} columns, and is left out", line)
            return True
        return False

    def _report(self, problem: str, line: bytes) -> None:
        cursor = self._cursor
        cursor.damaged_lines += 1
        if cursor.damaged_lines > _TOLERATED_LINES + _TOLERATED_SHARE * cursor.rows:
            raise FileError(
                f"{self._where}: {problem}. So many lines are like it that the file is refused; "
                "check its separator and files.decimal_mark"
            )
        self.notes.append(Note(f"{self._where}: {problem}", line))

    def _fields(self, table: Table, text: str, ended: bool) -> list[str] | None:
        """The fields of a line that has the shape of a row."""
        header = table.header
        fields = split(text, table.delimiter)
        if not table.width and table.delimiter == SPACES and len(fields) >= 1:
            for delimiter in DELIMITERS:  # ZPlot and Autolab do not separate their labels as they do their rows
                if is_mostly_numbers(other := split(text, delimiter)) and len(other) >= header.width:
                    table.delimiter, fields = delimiter, other
                    break
        measured = [header.columns[role].index for role in header.measured_roles]
        given = len(fields) - depth_of(fields[::-1])
        width = table.width or header.width
        # More values than labels may be decimal commas among commas, unless a vendor writes its rows so.
        may_be_wider = not table.width and header.dialect.writes_si and (table.delimiter != "," or "." in text)
        cut_short = len(fields) < min(width, header.width) and (not ended or len(fields) <= max(measured) + 1)
        if cut_short or len(fields) <= max(measured) or (given > max(width, header.width) and not may_be_wider):
            return None
        if is_total(fields[0]):
            return None
        if any(is_numeric(fields[index]) for index in measured):
            return fields
        times = (fields[it.index] for role in TIME_ROLES if (it := header.columns.get(role)) and it.index < given)
        is_timed = any(re.search(r"\d", time) for time in times)
        return fields if is_timed and all(is_missing(fields[index]) for index in measured) else None

    def _take_outer_row(self, table: Table, fields: list[str]) -> None:
        if level := table.levels.get(depth_of(fields)):
            self._cursor.outer_values |= {
                role: fields[index] for role, index in level.columns.items() if index < len(fields)
            }
            # The first step of a cycle may share the cycle's line.
            if not depth_of(fields) and any(fields[level.width :]):
                self._take_outer_row(table, ["", *fields[level.width :]])

    def _take_row(self, table: Table, text: str, line: bytes) -> bool:
        cursor = self._cursor
        if table.levels and depth_of(outer := split(text, table.delimiter)) < table.depth:
            if is_numeric(outer[depth_of(outer)]):
                self._take_outer_row(table, outer)
            return True
        if not (fields := self._fields(table, text, ended=line.endswith((b"\n", b"\r")))):
            return False
        if not table.width:
            self._spare_columns_of_words(table, fields)
        texts = cursor.outer_values if table.levels else {}
        texts = {role: texts.get(role, "") for level in table.levels.values() for role in level.columns} | {
            role: fields[column.index] if column.index < len(fields) else ""
            for role, column in table.header.columns.items()
        }
        if not table.width:
            table.width = len(fields)
            table.text_roles = tuple(role for role, value in texts.items() if _is_text(role, value))
        if not cursor.decimal_mark:
            roles = (*table.header.measured_roles, *texts)
            numbers = [texts[role] for role in roles if role not in table.text_roles]
            marks = [mark for mark in ".," if any(mark in number for number in numbers if is_numeric(number))]
            cursor.decimal_mark = shown_decimal_mark(numbers + fields) or "".join(marks[:1])
        for role, value in texts.items():
            self._values.setdefault(role, []).append(
                value if role in table.text_roles else self._number(table, role, value, line)
            )
        self._lines.append(cursor.line)
        cursor.rows += 1
        return True

    def _spare_columns_of_words(self, table: Table, fields: list[str]) -> None:
        for role, column in table.header.columns.items():
            value = fields[column.index] if column.index < len(fields) else ""
            if table.header.can_spare(role) and not (is_numeric(value) or is_missing(value)):
                table.header = table.header.without([role])
                problem = f"{quoted(column.label)} is {quoted(value)}, not a number, so the column is not read"
                self.notes.append(Note(f"{self._where}: {problem}"))

    def _number(self, table: Table, role: str, text: str, line: bytes) -> float:
        mark = self._cursor.decimal_mark or "."
        number = parse_number(text, mark)
        if number is None and role in table.header.columns and not role.endswith("temperature"):
            label = table.header.columns[role].label
            self._report(f"{quoted(label)} is {quoted(text)}, not a number such as 1{mark}5, and is left empty", line)
        return math.nan if number is None else number

    def _close_block(self) -> None:
        if self._lines and (table := self._cursor.table):
            columns = {
                role: (text_array if role in table.text_roles else number_array)(values)
                for role, values in self._values.items()
            }
            self.blocks.append(Block(table.header, columns, np.array(self._lines)))
            self._values, self._lines = {}, []


def _is_text(role: str, first_value: str) -> bool:
    if role in TIME_ROLES and not is_numeric(first_value):
        return role == "clock" or not is_missing(first_value)
    return role in TEXT_ROLES


def no_table(name: str, cursor: TextCursor) -> NoTableError:
    if cursor.table:
        return NoTableError(f"{name} has a header but no rows that fit it; check its separator and decimal mark")
    return NoTableError(
        cursor.title.nearest_miss[1]
        or f"{name} has no header with time, voltage and current, or with frequency and impedance; "
        "for a table of another layout, name its columns in files.columns"
    )


def read_text_table(
    file: BinaryIO, name: str, cursor: TextCursor, settings: TableSettings, finished: bool
) -> Iterator[Piece]:
    """The rows from the cursor on. The cursor stands at the end of each piece when that is handed over."""
    if settings.decimal_mark != "auto":
        cursor.decimal_mark = settings.decimal_mark
    for data in read_lines(file, name, cursor.place, finished):
        at_start = not cursor.rows
        parser = _Parser(name, cursor, settings)
        parser.parse(data)
        last_dates = find_dates(last_line(file, cursor.place.encoding)) if at_start else []
        yield Piece(parser.blocks, parser.notes, tuple(cursor.title.dates), last_dates, cursor.title.test_name)
    if not cursor.rows and (finished or not cursor.table):
        raise no_table(name, cursor)
