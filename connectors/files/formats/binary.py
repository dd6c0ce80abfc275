"""Files that are not plain text, each known by its first bytes. They are read whole each time."""

import gc
import gzip
import io
import logging
import shutil
import tempfile
import traceback
import warnings
import zipfile
import zlib
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import BinaryIO, Final

from btpf.errors import RigwatchError
from btpf.events import MAX_SAMPLES
from connectors.files.errors import FileError, NoTableError, UnreadableError, printable
from connectors.files.formats import ivium
from connectors.files.formats.arbin_res import read_res
from connectors.files.formats.archive_limits import most_expanded_bytes, refuse_expansion, refuse_vast_sheets
from connectors.files.formats.biologic_mpr import read_mpr
from connectors.files.formats.block import Piece
from connectors.files.formats.columns import arrow_pieces, header_of
from connectors.files.formats.dialects import BY_NAME
from connectors.files.formats.text import TextCursor, read_text_table
from connectors.files.formats.workbook import read_workbook
from connectors.files.opening import reopened
from connectors.files.settings import TableSettings
from connectors.text.decoding import sniff_encoding

HEAD_BYTES: Final = 512

_ACCESS_PAGE_BYTES: Final = 2048  # or twice that, from Access 2000 on
_GZIP: Final = b"\x1f\x8b"
_COPY_BYTES: Final = 16 * 2**20
_MOST_IVIUM_BYTES: Final = 64 * 2**20
_NOT_READ: Final = {
    b"MATLAB": "a MATLAB file",
    b"\x89HDF": "an HDF5 file",
    b"SQLite format 3": "an SQLite database",
    b"%PDF": "a PDF document",
    b"\x89PNG": "a picture",
    b"\xff\xd8\xff": "a picture",
    b"7z\xbc\xaf": "a 7-Zip archive",
    b"Rar!": "a RAR archive",
    b"\x93NUMPY": "a NumPy array",
}
_NOT_READ_BY_SUFFIX: Final = {".cex": "Landt's cex format", ".ccs": "Landt's ccs format", ".ism": "Zahner's ism format"}


@dataclass(frozen=True)
class _BinaryFile:
    path: Path
    file: BinaryIO
    name: str
    settings: TableSettings


@contextmanager
def _copy_of(source: _BinaryFile, suffix: str) -> Iterator[Path]:
    """For a library that opens the file itself. It would lock out the cycler, or crash if the file were cut short."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        copy = Path(folder, f"copy{suffix}")
        with copy.open("wb") as target:
            source.file.seek(0)
            shutil.copyfileobj(source.file, target, _COPY_BYTES)
        try:
            yield copy
        except BaseException as error:
            _let_go(error)
            raise


def _let_go(error: BaseException | None) -> None:
    """Close what a failed library has left open. Its frames hold the copy, which Windows would then not delete."""
    while error is not None:
        traceback.clear_frames(error.__traceback__)
        error = error.__context__
    gc.collect()


def _read_parquet(source: _BinaryFile) -> Iterator[Piece]:
    from pyarrow import parquet

    table = parquet.ParquetFile(source.file, buffer_size=2**20, pre_buffer=False)
    labels = table.schema_arrow.names
    header = header_of(labels, source.name, source.settings)
    words = [role for role, column in header.columns.items() if "string" in str(table.schema_arrow.types[column.index])]
    header = header.without(list(filter(header.can_spare, words)))
    wanted = [labels[column.index] for column in header.columns.values()]
    yield from arrow_pieces(header, labels, table.iter_batches(MAX_SAMPLES, columns=wanted), "in Parquet")


def _neware_mass_mg(copy: Path) -> float | None:
    import fastnda

    with warnings.catch_warnings(), suppress(Exception):  # the rows are good without it
        warnings.simplefilter("ignore")
        metadata = fastnda.read_metadata(copy)
        stated_ug = metadata.get("Step", {}).get("Head_Info", {}).get("SCQ", {}).get("Value", 0)
        mass_mg = float(metadata.get("active_mass_mg") or float(stated_ug) / 1000)
        return mass_mg if 0 < mass_mg < 1e9 and mass_mg != 1000 else None
    return None


def _read_neware(suffix: str, source: _BinaryFile) -> Iterator[Piece]:
    # Importing fastnda swaps these for the whole process, for ones whose errors `except zlib.error` does not catch.
    standard = zlib.decompress, zlib.decompressobj
    import fastnda.ndax

    zlib.decompress, zlib.decompressobj = standard
    logging.getLogger("fastnda").setLevel(logging.ERROR)  # its advice is for programmers, about its own columns
    with _copy_of(source, suffix) as copy:
        table = fastnda.read(copy, cycle_mode="raw").cast({"step_type": str}).to_arrow()
        mass_mg = _neware_mass_mg(copy)
    header = header_of(table.column_names, source.name, source.settings, BY_NAME["Neware binary"])
    for piece in arrow_pieces(header, table.column_names, table.to_batches(MAX_SAMPLES), f"({suffix[1:]})"):
        yield replace(piece, active_mass_mg=mass_mg)


def _read_arbin(source: _BinaryFile) -> Iterator[Piece]:
    with _copy_of(source, ".res") as copy:
        if copy.stat().st_size % _ACCESS_PAGE_BYTES:
            raise EOFError("it ends in the middle of a page of the database")
        pieces = list(read_res(copy, source.name, source.settings))
    yield from pieces


def _read_biologic(source: _BinaryFile) -> Iterator[Piece]:
    return read_mpr(source.file.read(), source.path, source.name, source.settings)


def _read_workbook(source: _BinaryFile) -> Iterator[Piece]:
    return read_workbook(io.BytesIO(source.file.read()), source.name, source.settings)


def _read_archive(source: _BinaryFile) -> Iterator[Piece]:
    data = io.BytesIO(source.file.read())
    with zipfile.ZipFile(data) as archive:
        members = archive.namelist()
        is_neware = any(member.endswith(".ndc") for member in members)
        if not (is_neware or "content.xml" in members or any("workbook." in member.lower() for member in members)):
            raise NoTableError(f"{source.name} is a zip archive, but no workbook; unpack the files in it")
        refuse_expansion(archive, source.name, is_workbook=not is_neware)
        if not is_neware:
            refuse_vast_sheets(archive, source.name)
    data.seek(0)
    return (partial(_read_neware, ".ndax") if is_neware else _read_workbook)(replace(source, file=data))


def _read_gzip(source: _BinaryFile) -> Iterator[Piece]:
    most = most_expanded_bytes(source.path.stat().st_size, is_workbook=False)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        unpacked = Path(folder, "unpacked")
        with gzip.GzipFile(fileobj=io.BytesIO(source.file.read())) as packed, unpacked.open("wb") as target:
            while data := packed.read(_COPY_BYTES):
                if target.tell() + target.write(data) > most:
                    raise FileError(f"{source.name} would expand to more than {most // 2**20} MiB; unpack it first")
        file = reopened(unpacked, may_grow=False)
        if (head := file.read(HEAD_BYTES)).startswith(_GZIP):
            raise NoTableError(f"{source.name} is packed twice; unpack it first")
        if is_binary(head):
            yield from read_binary(unpacked, source.name, source.settings)
        else:
            for piece in read_text_table(file, source.name, TextCursor(), source.settings, finished=True):
                yield replace(piece, container="in gzip")


def _read_other(source: _BinaryFile) -> Iterator[Piece]:
    data = source.file.read(_MOST_IVIUM_BYTES)
    kind = next((kind for start, kind in _NOT_READ.items() if data.startswith(start)), None)
    if not kind and ivium.SIGN.search(data.replace(b"\0", b"")):
        return ivium.read_ivium(data, source.name, source.settings)
    kind = kind or f"in {_NOT_READ_BY_SUFFIX.get(source.path.suffix.lower(), 'a binary format')}"
    raise NoTableError(f"{source.name} is {kind}, which rigwatch does not read; export the data as CSV")


_READERS: Final[dict[bytes, Callable[[_BinaryFile], Iterator[Piece]]]] = {
    b"PAR1": _read_parquet,
    b"NEWARE": partial(_read_neware, ".nda"),
    b"BIO-LOGIC MODULAR FILE": _read_biologic,
    b"\0\1\0\0Standard Jet DB": _read_arbin,
    b"\0\1\0\0Standard ACE DB": _read_arbin,
    b"PK\x03\x04": _read_archive,
    b"\xd0\xcf\x11\xe0": _read_workbook,
    _GZIP: _read_gzip,
}


def is_binary(head: bytes) -> bool:
    """Whether a file with these first bytes is anything but a plain table of text."""
    if head.startswith((*_READERS, *_NOT_READ)) or ivium.SIGN.search(head):
        return True
    return sniff_encoding(head)[0] == "utf-8" and sum(byte < 9 for byte in head.rstrip(b"\0")) > 4


def read_binary(path: Path, name: str, settings: TableSettings) -> Generator[Piece, None, None]:
    file = reopened(path, may_grow=False)
    head = file.read(HEAD_BYTES)
    file.seek(0)
    reader = next((reader for start, reader in _READERS.items() if head.startswith(start)), _read_other)
    try:
        yield from reader(_BinaryFile(path, file, name, settings))
    except (RigwatchError, PermissionError, FileNotFoundError, KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    except MemoryError:
        raise FileError(f"{name} needs more memory than there is; export it as CSV, which needs little") from None
    except BaseException as error:  # decoders raise anything on a damaged file, and a panic in Rust is no Exception
        is_telling = isinstance(error, EOFError | OSError | zipfile.BadZipFile | zlib.error) and str(error)
        cause = printable(error)[:200] if is_telling else "its content breaks off, or does not fit its format"
        raise UnreadableError(f"{name} is damaged, or still being written ({cause})") from None
