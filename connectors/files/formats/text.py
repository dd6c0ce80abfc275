"""Delimited text, read from any point at which an earlier read stopped.

Lines are looked at one by one until the table's layout is known. After that a run of lines goes to pyarrow, and comes
back to be looked at one by one only if it holds anything but regular rows. Both ways give the same values.
"""

import math
import re
from collections.abc import Iterator
from typing import Any, BinaryIO, Final

import numpy as np
from msgspec import Struct, field
from msgspec.structs import replace

from connectors.files.audit.suspects import SUSPECTS
from connectors.files.errors import MAX_TITLE_LINES, FileError, NoTableError, quoted
from connectors.files.formats.arrays import number_array, text_array
from connectors.files.formats.block import Block, Note, Piece
from connectors.files.formats.header import TEXT_ROLES, TIME_ROLES
from connectors.files.formats.lines import SPACES, Place, decode, last_line, read_lines, split, unquoted
from connectors.files.formats.regular_rows import parse_regular_rows
from connectors.files.formats.row_shape import misfit, row_fields
from connectors.files.formats.title import Table, Title, depth_of, is_mostly_numbers
from connectors.files.formats.units import temperature
from connectors.files.settings import TableSettings
from connectors.files.values.dates import find_dates
from connectors.files.values.numbers import is_missing, is_numeric, is_total, parse_number, shown_decimal_mark

_LINE: Final = re.compile(rb"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")
_TOLERATED_LINES: Final = 20
_TOLERATED_SHARE: Final = 0.05
_QUIET_ROLES: Final = re.compile(r"temperature|record|specific|unread")  # words in these columns do not damage a row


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
    text_lines: int = 0
    """Lines of words among the rows. Unlike damaged lines, they hold no samples that could be lost."""
    first_problem: str = ""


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
        if not (columns := parse_regular_rows(table, cursor.decimal_mark, data)):
            return False
        line_count = len(next(iter(columns.values())))
        self._close_block()
        self.blocks.append(Block(table.header, columns, np.arange(line_count) + cursor.line + 1))
        cursor.line += line_count
        cursor.rows += line_count
        return True

    def _take_line(self, line: bytes) -> None:
        cursor, table, line = self._cursor, self._cursor.table, unquoted(line)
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
            skips = table.header.dialect.skips
            if not (text.lstrip('" ').startswith(("#", "~")) or (skips and re.match(skips, text))):
                self._leave_out(table, text, fields, line)
            return True
        elif re.search(r"\d", text) and not self._cursor.first_problem:
            self._cursor.first_problem = f"line {self._cursor.line}: {quoted(text)} {misfit(table, fields)}"
        return False

    def _leave_out(self, table: Table, text: str, fields: list[str], line: bytes) -> None:
        cursor = self._cursor
        if sum(len(re.findall(r"(?<![^\s,;|])[-+.]?\d", field)) for field in fields) >= 2:
            self._report(f"{quoted(text)} {misfit(table, fields)}, and is left out", line)
            return
        cursor.text_lines += 1
        if cursor.text_lines <= _TOLERATED_LINES:
            more = ", and so are further lines of text" if cursor.text_lines == _TOLERATED_LINES else ""
            remark = f"{quoted(text)} is not a row of the table, and is left out{more}"
            self.notes.append(Note(self._name, remark, "line", cursor.line, line))

    def _report(self, problem: str, line: bytes) -> None:
        cursor = self._cursor
        cursor.damaged_lines += 1
        cursor.first_problem = cursor.first_problem or f"line {cursor.line}: {problem}"
        if cursor.damaged_lines > _TOLERATED_LINES + _TOLERATED_SHARE * cursor.rows:
            raise FileError(f"{self._where}: {problem}. So many lines are like it that the file is refused")
        self.notes.append(Note(self._name, problem, "line", cursor.line, line))
        if cursor.damaged_lines == 1:
            self.notes.append(Note.doubt(self._name, "rows", f"the file has damaged lines, from line {cursor.line} on"))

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
        if not (fields := row_fields(table, text, ended=line.endswith((b"\n", b"\r")))):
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
            if column.unit_index:
                unit = "".join(fields[column.unit_index :][:1])
                with_unit = replace(table.header, columns=table.header.columns | {role: replace(column, unit=unit)})
                table.header = with_unit if unit and temperature(unit) else table.header.without([role])
            elif table.header.can_spare(role) and not (is_numeric(value) or is_missing(value)):
                table.header = table.header.without([role])
                problem = f"{quoted(column.label)} is {quoted(value)}, not a number, so the column is not read"
                if role not in SUSPECTS:
                    self.notes.append(Note(self._name, problem, "assumed", self._cursor.line))

    def _number(self, table: Table, role: str, text: str, line: bytes) -> float:
        mark = self._cursor.decimal_mark or "."
        number = parse_number(text, mark)
        is_spare = _QUIET_ROLES.search(role) or (role == "step_time" and table.header.has("test_time"))
        if number is None and role in table.header.columns and not is_spare:
            label = table.header.columns[role].label
            hint = " (see files.decimal_mark)" if is_numeric(text) else ""
            problem = f"{quoted(label)} is {quoted(text)}, not a number such as 1{mark}5{hint}, and is left empty"
            self._report(problem, line)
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
    if cursor.table and cursor.first_problem:
        return NoTableError(f"{name} has no rows that fit its header; {cursor.first_problem}")
    if cursor.table:
        return NoTableError(f"{name} has a header, but no rows under it")
    if cursor.title.other_kind:
        return NoTableError(f"{name} is {cursor.title.other_kind}")
    if not cursor.line:
        return NoTableError(f"{name} is empty, or its first line is not yet whole: there is no header")
    return NoTableError(
        cursor.title.nearest_miss[1]
        or f"{name} has no header with time, voltage and current, or with frequency and impedance; "
        "for a table of another layout, name its columns in files.columns"
        + ", or give its code page in files.encoding" * cursor.title.has_code_page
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
        title = cursor.title
        yield Piece(parser.blocks, parser.notes, tuple(title.dates), last_dates, title.test_name, title.active_mass_mg)
    if not cursor.rows and (finished or not cursor.table):
        raise no_table(name, cursor)
