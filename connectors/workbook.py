"""A store's results as an Excel workbook."""

import math
import sqlite3
import tempfile
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, Final, NamedTuple

import xlsxwriter
from xlsxwriter.exceptions import XlsxWriterException

from btpf.errors import RigwatchError
from connectors.store import StoreError, open_store
from connectors.store.export import columns_of, sheet_names, table_rows
from connectors.store.queries.cells import statuses
from connectors.store.queries.tables import cell_table
from connectors.store.selection import narrow

ROWS_ON_A_SHEET: Final = 1_048_575
_EXCEL_DAY_OF_1970: Final = 25_569


class Sheet(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Iterable[Sequence[Any]]
    flags: Collection[str] = ()
    """The columns whose 0 and 1 stand for false and true."""


def write_workbook(store: Path, out: Path, cell_ids: Sequence[str] | None = None) -> None:
    """Write the workbook of these cells of a store, or of all."""
    with closing(open_store(store)) as connection:
        try:
            connection.execute("BEGIN")
            if cell_ids is not None:
                narrow(connection, cell_ids)
            save_workbook(connection, out)
        except sqlite3.Error as error:
            raise StoreError(f"cannot read the store {store}: {error}") from None


def save_workbook(connection: sqlite3.Connection, out: Path, more: Sequence[Sheet] = ()) -> None:
    """Write a sheet of the cells that the connection shows, then `more`, then one for each table of results.

    A table too long for its sheet goes on in another.
    """
    if out.suffix.lower() != ".xlsx":
        raise RigwatchError(f"a workbook's name must end in .xlsx, and {out} does not")
    with_clock = {status.cell_id for status in statuses(connection) if status.has_clock}
    try:
        # The workbook replaces an older one only once it is whole.
        with tempfile.TemporaryDirectory(dir=out.parent) as folder:
            with xlsxwriter.Workbook(Path(folder, out.name), {"constant_memory": True, "tmpdir": folder}) as book:
                for sheet in _sheets(connection, more):
                    _write_table(book, sheet, with_clock)
            Path(folder, out.name).replace(out)
    except (OSError, XlsxWriterException) as error:
        reason = getattr(error, "strerror", None) or error
        raise RigwatchError(f"cannot write {out}: {reason}. Check the folder, and close the file in Excel") from None


def _sheets(connection: sqlite3.Connection, more: Sequence[Sheet]) -> Iterator[Sheet]:
    cells = cell_table(connection, None)
    yield Sheet("Cells", cells.column_names, zip(*cells.to_pydict().values(), strict=True))
    yield from more
    for table, title in sheet_names().items():
        columns = columns_of(table)
        flags = [name for name, form in columns.items() if form == "flag"]
        yield Sheet(title, list(columns), table_rows(connection, table), flags)


def _write_table(book: Any, table: Sheet, with_clock: set[str]) -> None:
    """Each value is written as its own type, so that text is never taken for a formula, a number or a link."""
    date_format = book.add_format({"num_format": "yyyy-mm-dd hh:mm:ss"})
    time_column = table.header.index("time_s") if "time_s" in table.header else None
    header = [*table.header, *["date_utc"] * (time_column is not None)]
    flags = {place for place, name in enumerate(header) if name in table.flags}
    sheet, sheets, line = _add_sheet(book, table.title, header), 1, 0
    for row in table.rows:
        if line == ROWS_ON_A_SHEET:
            sheets += 1
            sheet, line = _add_sheet(book, f"{table.title} {sheets}", header), 0
        line += 1
        for place, value in enumerate(row):
            if value is None or value == "":
                continue
            if isinstance(value, str):
                _write_text(sheet, line, place, value)
            elif place in flags or isinstance(value, bool):
                sheet.write_boolean(line, place, bool(value))
            elif math.isfinite(value):
                sheet.write_number(line, place, value)
        if time_column is not None and row[0] in with_clock and row[time_column]:
            sheet.write_number(line, len(row), _EXCEL_DAY_OF_1970 + row[time_column] / 86_400, date_format)


def _add_sheet(book: Any, title: str, header: Sequence[str]) -> Any:
    sheet = book.add_worksheet(title)
    sheet.freeze_panes(1, 1)
    sheet.autofilter(0, 0, ROWS_ON_A_SHEET, len(header) - 1)
    sheet.set_row(0, None, book.add_format({"bold": True, "bg_color": "#E9EDF3"}))
    for place, name in enumerate(header):
        sheet.set_column(place, place, 20 if name in ("cell_id", "date_utc") else max(11, len(name) + 4))
        _write_text(sheet, 0, place, name)
    return sheet


def _write_text(sheet: Any, line: int, place: int, text: str) -> None:
    # xlsxwriter takes text of this shape for its own formatted text, and would put it into the file unescaped.
    sheet.write_string(line, place, f"{text} " if text.startswith("<r>") and text.endswith("</r>") else text)
