"""A file's labels and first rows as they are written, whether or not the reader can make sense of them."""

import gzip
import io
import zipfile
from collections.abc import Iterator
from contextlib import closing, suppress
from itertools import islice
from pathlib import Path
from typing import Final, NamedTuple

from connectors.files.errors import MAX_COLUMNS, FileError
from connectors.files.formats.archive_limits import refuse_expansion, refuse_vast_sheets
from connectors.files.formats.binary import HEAD_BYTES, is_binary, read_binary
from connectors.files.formats.header import Header, read_header
from connectors.files.formats.labels import tidy
from connectors.files.formats.lines import DELIMITERS, Place, decode, read_lines, split, unquoted
from connectors.files.formats.text import TextCursor, read_text_table
from connectors.files.formats.workbook import longest_sheet_as_text
from connectors.files.opening import reopened
from connectors.files.settings import TableSettings
from connectors.files.values.numbers import is_numeric

ROWS_SHOWN: Final = 8
_TEXT_BYTES: Final = 2**19
_LINES_LOOKED_AT: Final = 2000
_LONGEST_READING: Final = 35  # characters: a date with its time and its zone
_LINES_ABOVE: Final = 3  # a header may have a row of units, or a count, under it


class Head(NamedTuple):
    header: Header
    """With all the labels, and the roles that they were taken for. It may lack some."""
    rows: list[list[str]]


def head_of(path: Path, settings: TableSettings) -> Head | None:
    """None if the file shows nothing like a table."""
    file = reopened(path, may_grow=True)
    start = file.read(HEAD_BYTES)
    file.seek(0)
    try:
        if not is_binary(start):
            return _of_text(file.read(_TEXT_BYTES), settings)
        if start.startswith(b"\x1f\x8b") and not is_binary(
            (data := gzip.GzipFile(fileobj=file).read(_TEXT_BYTES))[:HEAD_BYTES]
        ):
            return _of_text(data, settings)
        if start.startswith(b"PAR1"):
            return _of_text(_parquet_as_text(path), settings)
        return _of_decoded(path, settings) or _of_text(_workbook_as_text(path, settings), settings)
    except Exception:  # whatever a library raises on a damaged file; the reader has said what is wrong
        return None


def looks_like_a_log(path: Path, settings: TableSettings) -> bool:
    """Whether a file holds rows of readings, and not notes or a list."""
    head = head_of(path, settings)
    return head is not None and all(len(value) <= _LONGEST_READING for row in head.rows for value in row)


def _parquet_as_text(path: Path) -> bytes:
    from pyarrow import parquet

    batch = next(parquet.ParquetFile(reopened(path, may_grow=False)).iter_batches(ROWS_SHOWN))
    rows = [batch.schema.names, *(row.values() for row in batch.to_pylist())]
    return "".join("\t".join("" if it is None else str(it) for it in row) + "\n" for row in rows).encode()


def _workbook_as_text(path: Path, settings: TableSettings) -> bytes:
    data = io.BytesIO(reopened(path, may_grow=False).read())
    if zipfile.is_zipfile(data):
        with zipfile.ZipFile(data) as archive:
            refuse_expansion(archive, path.name, is_workbook=True)
            refuse_vast_sheets(archive, path.name)
    data.seek(0)
    return longest_sheet_as_text(data, settings)


def _of_decoded(path: Path, settings: TableSettings) -> Head | None:
    """A vendor's binary file. Only the columns that are read have values."""
    with suppress(FileError), closing(read_binary(path, path.name, settings)) as pieces:
        piece = next(piece for piece in pieces if piece.blocks)
        if piece.container != "workbook":
            block = piece.blocks[0].first(ROWS_SHOWN)
            by_index = {it.index: block.columns[role].to_pylist() for role, it in block.header.columns.items()}
            columns = [by_index.get(index, [""] * len(block)) for index in range(block.header.width)]
            return Head(block.header, [[str(it) for it in row] for row in zip(*columns, strict=True)])
    return None


def _of_text(data: bytes, settings: TableSettings) -> Head | None:
    whole = b"".join(read_lines(io.BytesIO(data), "", Place(), finished=len(data) < _TEXT_BYTES))
    lines = [unquoted(line) for line in islice(whole.splitlines(), _LINES_LOOKED_AT)]
    cursor = TextCursor()
    with suppress(FileError, StopIteration):
        block = next(
            it for piece in read_text_table(io.BytesIO(data), "", cursor, settings, True) for it in piece.blocks
        )
        if (table := cursor.table) and block.header.labels and block.lines[0] <= len(lines):
            shown = (lines[at - 1] for at in block.lines[:ROWS_SHOWN].tolist() if at <= len(lines))
            return Head(block.header, [split(decode(line, table.code_page), table.delimiter) for line in shown])
    texts = [text for line in lines if (text := decode(line, settings.encoding)).strip()]
    for first, delimiter in _starts_of_rows(texts):
        rows = [split(text, delimiter) for text in texts[first : first + ROWS_SHOWN]]
        width = len(split(texts[first].rstrip(delimiter), delimiter))
        above = (split(text, delimiter) for text in texts[max(first - _LINES_ABOVE, 0) : first])
        named = [
            it
            for it in above
            if len(it) >= width and 2 * sum(bool(label) and not is_numeric(label) for label in it) > width
        ]
        labels = named[0] if named else [str(number + 1) for number in range(width)]
        return Head(read_header([tidy(label) for label in labels], settings), rows)
    return None


def _starts_of_rows(texts: list[str]) -> Iterator[tuple[int, str]]:
    """Each line that holds several numbers, as the next does in as many columns, with its separator."""
    for at in range(len(texts)):
        for delimiter in DELIMITERS:
            rows = [split(text, delimiter) for text in texts[at : at + 2]]
            is_table = 3 <= len(rows[0]) == len(rows[-1]) <= MAX_COLUMNS
            if is_table and all(sum(map(is_numeric, row)) >= 2 for row in rows):
                yield at, delimiter
