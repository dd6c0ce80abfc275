"""Workbooks. Their sheets are written out as text, so that one reader knows about titles, units and levels."""

import io
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import date, datetime, time, timedelta
from fnmatch import fnmatch
from itertools import islice
from typing import BinaryIO, Final

import numpy as np
from msgspec import structs
from python_calamine import CalamineSheet, CalamineWorkbook, PasswordError

from btpf.packing import Floats
from connectors.files.errors import FileError, NoTableError, quoted
from connectors.files.formats.arrays import number_array, to_floats
from connectors.files.formats.block import Block, Note, Piece
from connectors.files.formats.dialects import BY_NAME
from connectors.files.formats.header import TIME_ROLES, Column, Header, read_header
from connectors.files.formats.roles import PROBE_ROLES
from connectors.files.formats.text import TextCursor, read_text_table
from connectors.files.settings import TableSettings

_TITLE_ROWS: Final = 200
_FULL_SHEET_ROWS: Final = 60_000  # exporters start a new sheet near Excel's old limit of 65,536 rows
_DAY_ZERO: Final = datetime(1899, 12, 31)
_PROBE_SHEET: Final = re.compile(r"(detail|aux)_?temp", re.IGNORECASE)  # Neware's
_CHANNEL: Final = re.compile(r"channel[_ ]?([\d-]+)|detail_(\d+_\d+_\d+)", re.IGNORECASE)  # Arbin's and Neware's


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


def _rows(sheet: CalamineSheet) -> Iterator[list[object]]:
    """One at a time, since all of them at once would take several times the sheet's memory."""
    if sheet.start:
        indent: list[object] = [""] * sheet.start[1]
        yield from ([*indent, *row] for row in sheet.iter_rows())


def _as_text(sheet: CalamineSheet, most_rows: int | None = None) -> BinaryIO:
    text = io.BytesIO()
    for row in islice(_rows(sheet), most_rows):
        text.write("\t".join(map(_text, row)).encode() + b"\n")
    return text


@dataclass(frozen=True)
class _SheetCandidate:
    name: str
    rows: int
    start: Block


def _continues(earlier: _SheetCandidate, last: Block, later: _SheetCandidate) -> bool:
    if earlier.rows >= _FULL_SHEET_ROWS or last.header.impedance_roles:
        channels = [_CHANNEL.match(sheet.name.lower()) for sheet in (earlier, later)]
        return len({channel and channel[0] for channel in channels}) == 1
    role = next(role for role in ("clock", *TIME_ROLES) if role in last.columns)
    ends, begins = last.columns[role][-1].as_py(), later.start.columns[role][0].as_py()
    return type(ends) is type(begins) and ends is not None and bool(begins >= ends)


def _is_alike(one: Header, other: Header) -> bool:
    return structs.replace(one, labels=()) == structs.replace(other, labels=())


class _ProbeSheets:
    """Temperatures that stand on sheets of their own, by the record numbers of the samples."""

    def __init__(self) -> None:
        self._parts: dict[Column, list[tuple[Floats, Floats]]] = {}

    def take(self, sheet: CalamineSheet) -> None:
        rows = _rows(sheet)
        for labels in islice(rows, 5):
            columns = read_header(list(map(str, labels)), TableSettings(), BY_NAME["Neware"]).columns
            if "record" in columns and "temperature" in columns:
                wanted = [columns["record"], *(columns[role] for role in PROBE_ROLES if role in columns)]
                table = [[_number(row[column.index]) for column in wanted] for row in rows]
                records, *probes = np.array(table).reshape(-1, len(wanted)).T
                for column, degrees in zip(wanted[1:], probes, strict=True):
                    self._parts.setdefault(column, []).append((records, degrees))
                return

    def added_to(self, block: Block) -> Block:
        if not (self._parts and block.has("record")):
            return block
        labelled, columns, wanted = dict(block.header.columns), dict(block.columns), to_floats(block.columns["record"])
        free = [role for role in PROBE_ROLES if role not in columns]
        for role, (column, parts) in zip(free, self._parts.items(), strict=False):
            records, degrees = np.concatenate([*parts, ([np.inf], [np.nan])], axis=1)
            order = np.argsort(records)
            places = order[np.searchsorted(records[order], wanted).clip(0, len(order) - 1)]
            labelled[role] = column
            columns[role] = number_array(np.where(records[places] == wanted, degrees[places], np.nan))
        return Block(structs.replace(block.header, columns=labelled), columns, block.lines)


def _number(value: object) -> float:
    try:
        return float(str(value).replace(",", "."))
    except ValueError:
        return np.nan


def longest_sheet_as_text(file: BinaryIO, settings: TableSettings) -> bytes:
    """Its first rows, with tabs between their values."""
    workbook = CalamineWorkbook.from_filelike(file)
    chosen = (it for it in workbook.sheet_names if fnmatch(it.lower(), settings.sheet.lower() or "*"))
    text = _as_text(max(map(workbook.get_sheet_by_name, chosen), key=lambda sheet: sheet.height), _TITLE_ROWS)
    text.seek(0)
    return text.read()


def _dated(block: Block, started: str) -> Block:
    """The block with the start time that another sheet gives, unless it has a clock or a start of its own."""
    if not started or block.header.started or block.has("clock"):
        return block
    return replace(block, header=structs.replace(block.header, started=started, unread_start=""))


def read_workbook(file: BinaryIO, name: str, settings: TableSettings) -> Iterator[Piece]:
    """The longest table in the workbook, through all the sheets that it runs over."""
    try:
        workbook = CalamineWorkbook.from_filelike(file)
    except PasswordError:
        raise FileError(f"{name} is protected by a password; save it without one") from None
    candidates: list[_SheetCandidate] = []
    sheets: dict[str, CalamineSheet] = {}
    probes, test_name, mass_mg, started = _ProbeSheets(), "", None, ""
    problem = 0, f"{name} has no sheet with time, voltage and current, or with frequency and impedance"
    chosen = [it for it in workbook.sheet_names if fnmatch(it.lower(), settings.sheet.lower() or "*")]
    if not chosen:
        raise NoTableError(f"{name} has no sheet that fits files.sheet among {quoted(', '.join(workbook.sheet_names))}")
    for sheet_name in chosen:
        sheet, cursor = workbook.get_sheet_by_name(sheet_name), TextCursor()
        try:
            pieces = list(
                read_text_table(_as_text(sheet, _TITLE_ROWS), f"{name} [{sheet_name}]", cursor, settings, True)
            )
            candidates.append(_SheetCandidate(sheet_name, sheet.height, pieces[0].blocks[0]))
            sheets[sheet_name] = sheet
        except NoTableError as error:
            if cursor.table or cursor.title.nearest_miss[1]:  # the longest sheet is likeliest to hold the samples
                problem = max(problem, (sheet.height, str(error)))
            if cursor.title.start_line.lower().startswith("start"):  # any other date may be that of the export
                started = started or cursor.title.started
            if _PROBE_SHEET.match(sheet_name):
                probes.take(sheet)
        test_name, mass_mg = test_name or cursor.title.test_name, mass_mg or cursor.title.active_mass_mg
    if not candidates:
        raise NoTableError(problem[1])

    header = max(candidates, key=lambda candidate: candidate.rows).start.header
    previous: tuple[_SheetCandidate, Block] | None = None
    for candidate in candidates:
        if not _is_alike(candidate.start.header, header):
            if candidate.rows > _TITLE_ROWS:
                problem_text = f"the sheet {quoted(candidate.name)} holds another table, which is not read"
                yield Piece([], [Note.doubt(name, "rows", f"{problem_text}; choose the sheets with files.sheet")])
            continue
        if previous and not _continues(*previous, candidate):
            raise FileError(
                f"{name}: the sheets {quoted(previous[0].name)} and {quoted(candidate.name)} hold different tests; "
                "choose one with files.sheet"
            )
        text = _as_text(sheets.pop(candidate.name))
        for piece in read_text_table(text, f"{name} [{candidate.name}]", TextCursor(), settings, True):
            previous = (candidate, piece.blocks[-1]) if piece.blocks else previous
            blocks = [_dated(probes.added_to(block), started) for block in piece.blocks]
            yield replace(piece, blocks=blocks, test_name=test_name, active_mass_mg=mass_mg, container="workbook")
