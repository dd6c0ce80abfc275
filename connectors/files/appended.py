"""The few lines that many growing files have gained, read together.

Reading one new row costs about as much as reading a thousand, so the rows of all files with the same layout go through
the parser and the interpreter as one block. A file with anything unusual in its new lines is left for `read_file`.
"""

import re
from collections.abc import Iterable, Sequence
from copy import copy
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path
from typing import Final

import numpy as np
import pyarrow as pa
from msgspec.structs import replace

from btpf.packing import Floats, pack
from connectors.files.errors import FileError
from connectors.files.formats.arrays import distinct, number_array, text_array, to_floats
from connectors.files.formats.block import Block
from connectors.files.formats.lines import SPACES, as_ascii_superset, end_of_last_line
from connectors.files.formats.regular_rows import parse_regular_rows
from connectors.files.formats.title import Table
from connectors.files.opening import open_shared
from connectors.files.reader import Chunk, ReaderState
from connectors.files.settings import TableSettings
from connectors.files.several_tests import name_of_test
from connectors.files.techniques import may_be_looped
from connectors.files.values.numbers import TOTAL_WORDS, parse_number
from connectors.files.values.rows import InterpretedRows, Interpreter
from connectors.files.values.running_state import RunningStates

MOST_BYTES: Final = 32 * 2**10
MOST_LINES: Final = 64

_TOTAL: Final = re.compile(rb'[\r\n]["\s]*' + TOTAL_WORDS.encode(), re.IGNORECASE)


class GrownFile:
    """A text file that has been read before. Keep it from poll to poll, since it remembers the file's layout."""

    __slots__ = ("_layout", "_layout_of", "path", "reading", "settings")

    def __init__(self, path: Path, reading: ReaderState, settings: TableSettings) -> None:
        self.path, self.reading, self.settings = path, reading, settings
        self._layout = b""
        self._layout_of: tuple[object, ...] = ()

    def layout(self) -> bytes:
        """The same for files whose rows are read in the same way; empty for one that must be read by itself."""
        cursor, conventions = self.reading.cursor, self.reading.conventions
        table = cursor.table
        if not (table and table.width and conventions and self.reading.run and cursor.in_table and cursor.decimal_mark):
            return b""
        parts = table, table.header, conventions, conventions.unsettled_date, conventions.cell, self.settings
        if parts != self._layout_of:  # parts that are the same objects are not compared further
            self._layout_of, self._layout = parts, b""
            is_plain = table.delimiter != SPACES and not table.header.impedance_roles and not may_be_looped(self.path)
            if table.header == conventions.header and is_plain:
                header = replace(table.header, started="yes" if table.header.started else "", unread_start="")
                alike = replace(table, header=header), replace(conventions, header=header), cursor.decimal_mark
                self._layout = pack(alike) + self.settings.model_dump_json(include={*_READING_SETTINGS}).encode()
        return b"" if cursor.place.mid_line else self._layout


_READING_SETTINGS: Final = tuple(TableSettings.model_fields)


@dataclass(frozen=True)
class AppendedBatch:
    """The new rows of several files, one file after another."""

    files: list[GrownFile]
    starts: list[int]
    """File i has the rows from starts[i] to starts[i + 1]."""
    columns: dict[str, Floats]

    def chunk(self, index: int) -> Chunk:
        start, stop, run = self.starts[index], self.starts[index + 1], self.files[index].reading.run
        assert run
        return Chunk(run, [InterpretedRows({name: values[start:stop] for name, values in self.columns.items()})], [])


@dataclass(slots=True)
class _NewLines:
    file: GrownFile
    data: bytes
    text: bytes
    count: int


def _new_lines(file: GrownFile) -> _NewLines | None:
    place = file.reading.cursor.place
    try:
        with open_shared(file.path) as opened:
            if not place.is_in(opened):
                return None
            data = opened.read(MOST_BYTES)
    except OSError:
        return None
    if len(data) == MOST_BYTES:
        return None
    data = data[: end_of_last_line(data, place.encoding)]
    text = as_ascii_superset(data, place.encoding)
    count = text.count(b"\n")
    return _NewLines(file, data, text, count) if count <= MOST_LINES and text[-1:] != b"\r" else None


def _outer_columns(table: Table, group: Sequence[_NewLines]) -> dict[str, pa.Array]:
    """The cycle, step and state that the rows take from the latest rows of outer levels."""
    columns, mark = {}, group[0].file.reading.cursor.decimal_mark
    for role in {role for level in table.levels.values() for role in level.columns} - table.header.columns.keys():
        texts = [it.file.reading.cursor.outer_values.get(role, "") for it in group for _ in range(it.count)]
        if role in table.text_roles:
            columns[role] = text_array(texts)
        else:
            columns[role] = number_array([np.nan if (it := parse_number(text, mark)) is None else it for text in texts])
    return columns


def _block(group: Sequence[_NewLines], rows: int) -> Block | None:
    cursor, text = group[0].file.reading.cursor, b"".join(lines.text for lines in group)
    table = cursor.table
    assert table
    indent = b"\n" + table.delimiter.encode() * table.depth
    if _TOTAL.search(b"\n" + text) or (table.depth and (b"\n" + text).count(indent) != rows):
        return None
    columns = parse_regular_rows(table, cursor.decimal_mark, text)
    if columns is None:
        return None
    block = Block(table.header, columns | _outer_columns(table, group), np.zeros(rows, dtype=int))
    if block.has("test"):
        own = [
            it.file.settings.test or "".join(it.file.reading.tests.names[:1]) for it in group for _ in range(it.count)
        ]
        if list(map(name_of_test, block.columns["test"].to_pylist())) != own:
            return None
    ends = table.header.dialect.end_states
    if ends and block.has("state") and any(it.strip().lower() in ends for it in distinct(block.columns["state"])[0]):
        return None
    return block


def _highest_records(group: Sequence[_NewLines], block: Block, starts: list[int]) -> list[float] | None:
    """Each file's highest record number after these rows; None if some row may belong earlier."""
    highest = [lines.file.reading.order.highest for lines in group]
    if not block.has("record"):
        return highest
    numbers = to_floats(block.columns["record"])
    previous = np.roll(numbers, 1)
    previous[starts[:-1]] = highest
    is_unusable = np.repeat([lines.file.reading.order.is_unusable for lines in group], np.diff(starts))
    return numbers[np.array(starts[1:]) - 1].tolist() if ((numbers >= previous) | is_unusable).all() else None


def _read_together(group: Sequence[_NewLines]) -> AppendedBatch | None:
    """None, with no state changed, if any file has something to report or to reconsider."""
    files, counts = [lines.file for lines in group], [lines.count for lines in group]
    starts, settings, conventions = [0, *accumulate(counts)], files[0].settings, copy(files[0].reading.conventions)
    assert conventions
    settings = settings.for_labels(conventions.header.labels)
    if not (block := _block(group, starts[-1])) or not (highest := _highest_records(group, block, starts)):
        return None
    start_s = None
    if conventions.header.started:
        starts_s = [own.start_s(settings.timezone) for file in files if (own := file.reading.conventions)]
        start_s = np.repeat(starts_s, counts)
    running = RunningStates([file.reading.carry for file in files], counts)
    try:
        rows = Interpreter("", block, conventions, running, settings, is_new=True, start_s=start_s).rows()
    except (FileError, ValueError, ArithmeticError, LookupError):
        return None
    if rows.notes or rows.active_mass_mg or conventions != files[0].reading.conventions:
        return None
    running.keep()
    for lines, number in zip(group, highest, strict=True):
        reading = lines.file.reading
        reading.order.highest = number
        reading.cursor.place.advance(lines.data)
        reading.cursor.line += lines.count
        reading.cursor.rows += lines.count
    return AppendedBatch(files, starts, rows.columns)


def read_appended(files: Iterable[GrownFile]) -> tuple[list[AppendedBatch], list[GrownFile]]:
    """The new rows of the files, as `read_file` would give them, and the files that are left for it to read.

    The state of a file in a batch has been moved past its rows. A file with no whole new line is in neither list.
    """
    groups: dict[bytes, list[_NewLines]] = {}
    batches, rest = [], []
    for file in files:
        if not (layout := file.layout()) or not (lines := _new_lines(file)):
            rest.append(file)
        elif lines.count:
            groups.setdefault(layout, []).append(lines)
    waiting = list(groups.values())
    while waiting:
        group = waiting.pop()
        if batch := _read_together(group):
            batches.append(batch)
        elif len(group) == 1:
            rest.append(group[0].file)
        else:
            waiting += [group[len(group) // 2 :], group[: len(group) // 2]]
    return batches, rest
