"""Workbooks. Their sheets are written out as text, so that one reader knows about titles, units and levels."""

import io
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import date, datetime, time, timedelta
from fnmatch import fnmatch
from typing import BinaryIO, Final

from python_calamine import CalamineSheet, CalamineWorkbook

from connectors.files.errors import (
    MAX_COLUMNS,
    MAX_EXPANDED_BYTES,
    MAX_EXPANSION_RATIO,
    MAX_SHEET_CELLS,
    FileError,
    NoTableError,
    quoted,
)
from connectors.files.formats.block import Block, Piece
from connectors.files.formats.header import TIME_ROLES
from connectors.files.formats.text import TextCursor, read_text_table
from connectors.files.settings import TableSettings

_SMALL_BYTES: Final = 50 * 2**20
_TITLE_ROWS: Final = 200
_FULL_SHEET_ROWS: Final = 60_000  # exporters start a new sheet near Excel's old limit of 65,536 rows
_DAY_ZERO: Final = datetime(1899, 12, 31)


def refuse_expansion(archive: zipfile.ZipFile, name: str) -> None:
    """Refuse an archive that would fill the memory, before it is unpacked."""
    packed = sum(member.compress_size for member in archive.infolist())
    expanded = sum(member.file_size for member in archive.infolist())
    if expanded > min(MAX_EXPANDED_BYTES, max(_SMALL_BYTES, MAX_EXPANSION_RATIO * packed)):
        raise FileError(
            f"{name} would expand to {expanded // 2**20} MiB, and the limit is {MAX_EXPANDED_BYTES // 2**20} MiB or "
            f"{MAX_EXPANSION_RATIO} times its size; export it as CSV"
        )


def refuse_vast_sheets(archive: zipfile.ZipFile, name: str) -> None:
    """A sheet is held as a full grid, so one cell far from the others is enough to fill the memory."""
    for member in archive.namelist():
        if not fnmatch(member, "xl/worksheets/*.xml"):
            continue
        rows, columns, text = 0, 26, b""
        with archive.open(member) as sheet:
            while more := sheet.read(2**22):
                text = text[-32:] + more
                rows = max([rows, *map(int, re.findall(rb'<(?:\w+:)?row r="(\d{1,12})"', text))])
                for letters in set(re.findall(rb' r="([A-Z]{2,7})\d', text)):
                    number = sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters)))
                    columns = max(columns, number)
        if columns > MAX_COLUMNS or rows * columns > MAX_SHEET_CELLS:
            raise FileError(
                f"{name} has a sheet of {rows} rows by {columns} columns, and the limits are {MAX_COLUMNS} columns "
                f"and {MAX_SHEET_CELLS} cells; delete stray cells, or export it as CSV"
            )


def _text(value: object) -> str:
    if isinstance(value, float):
        return repr(value)
    if isinstance(value, date) and not isinstance(value, datetime):
        value = datetime.combine(value, time())
    if isinstance(value, datetime) and value.year == 1900:  # a duration of more than a day, in a time's format
        value -= _DAY_ZERO
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return re.sub(r"[\t\r\n]", " ", str(value)).replace('"', "''")


def _as_text(sheet: CalamineSheet, most_rows: int | None = None) -> BinaryIO:
    text = io.BytesIO()
    for row in sheet.to_python(skip_empty_area=False, nrows=most_rows):
        text.write("\t".join(map(_text, row)).encode() + b"\n")
    return text


@dataclass(frozen=True)
class _Candidate:
    name: str
    rows: int
    start: Block


def _continues(earlier: _Candidate, last: Block, later: _Candidate) -> bool:
    if earlier.rows >= _FULL_SHEET_ROWS or last.header.impedance_roles:
        channels = [re.match(r"channel[_ ]?([\d-]+)", sheet.name.lower()) for sheet in (earlier, later)]
        return len({channel and channel[1] for channel in channels}) == 1
    role = next(role for role in ("clock", *TIME_ROLES) if role in last.columns)
    ends, begins = last.columns[role][-1].as_py(), later.start.columns[role][0].as_py()
    return type(ends) is type(begins) and ends is not None and bool(begins >= ends)


def read_workbook(file: BinaryIO, name: str, settings: TableSettings) -> Iterator[Piece]:
    """The longest table in the workbook, through all the sheets that it runs over."""
    workbook = CalamineWorkbook.from_filelike(file)
    candidates: list[_Candidate] = []
    sheets: dict[str, CalamineSheet] = {}
    test_name, problem = "", f"{name} has no sheet with time, voltage and current, or with frequency and impedance"
    for sheet_name in workbook.sheet_names:
        if not fnmatch(sheet_name.lower(), settings.sheet.lower() or "*"):
            continue
        sheet, cursor = workbook.get_sheet_by_name(sheet_name), TextCursor()
        try:
            pieces = list(
                read_text_table(_as_text(sheet, _TITLE_ROWS), f"{name} [{sheet_name}]", cursor, settings, True)
            )
            candidates.append(_Candidate(sheet_name, sheet.height, pieces[0].blocks[0]))
            sheets[sheet_name] = sheet
        except NoTableError:
            problem = cursor.title.nearest_miss[1] or problem
        test_name = test_name or cursor.title.test_name
    if not candidates:
        raise NoTableError(problem)

    header = max(candidates, key=lambda candidate: candidate.rows).start.header
    previous: tuple[_Candidate, Block] | None = None
    for candidate in candidates:
        if candidate.start.header != header:
            continue
        if previous and not _continues(*previous, candidate):
            raise FileError(
                f"{name}: the sheets {quoted(previous[0].name)} and {quoted(candidate.name)} hold different tests; "
                "choose one with files.sheet"
            )
        text = _as_text(sheets.pop(candidate.name))
        for piece in read_text_table(text, f"{name} [{candidate.name}]", TextCursor(), settings, True):
            previous = (candidate, piece.blocks[-1]) if piece.blocks else previous
            yield replace(piece, test_name=test_name)
