"""The one reader: any file, recognised by its content, from its start or from where an earlier read stopped."""

from collections.abc import Callable, Generator, Iterator
from contextlib import closing, nullcontext
from dataclasses import dataclass
from datetime import date
from functools import lru_cache, partial
from hashlib import sha256
from itertools import groupby
from operator import attrgetter
from pathlib import Path
from typing import Final

import numpy as np
from msgspec import Struct, field
from msgspec.structs import replace

from connectors.files.errors import FileError, LockedError, NoTableError, PastChangedError, printable, quoted
from connectors.files.formats.binary import HEAD_BYTES, is_binary, read_binary
from connectors.files.formats.biologic_mpr import log_beside
from connectors.files.formats.block import Block, Note, Piece
from connectors.files.formats.header import Header
from connectors.files.formats.text import TextCursor, read_text_table
from connectors.files.opening import reopened, status_of
from connectors.files.read_ahead import read_ahead
from connectors.files.row_order import RowOrder, in_recorded_order
from connectors.files.settings import TableSettings
from connectors.files.several_tests import TestsSeen, one_test
from connectors.files.techniques import Span, in_turn, taking_turns, techniques_beside
from connectors.files.values.conventions import IDENTITY_ROWS, Conventions
from connectors.files.values.inference import ConventionFinder, TooFewRowsError
from connectors.files.values.rows import InterpretedRows, Interpreter
from connectors.files.values.running_state import RunningState
from connectors.files.values.times import forget_loops

READ_AS_LOOP: Final = "ran in a loop, and are read together"

_MOST_ASSUMPTIONS: Final = 20
_MOST_KEPT_SPANS: Final = 4096


class Run(Struct, frozen=True):
    """What a file's first rows say of the run that it records."""

    source: str
    """The same for every export of the run, under any name."""
    start_unix_time_s: float | None
    start_test_time_s: float
    only_sweeps: bool
    test_name: str
    format_name: str = ""
    active_mass_mg: float | None = None
    """Where the file's rows show it, it may be known only from a later chunk on."""
    has_own_time: bool = True
    """False if the test time is only counted from the first wall clock."""


class ReaderState(Struct):
    """All that reading a file has to remember. Its size does not grow with the file."""

    cursor: TextCursor = field(default_factory=TextCursor)
    conventions: Conventions | None = None
    carry: RunningState = field(default_factory=RunningState)
    run: Run | None = None
    order: RowOrder = field(default_factory=RowOrder)
    first_size: int = 0
    """The size of the file when it was first read. What lies beyond may overturn what was concluded then."""
    assumed: list[str] = []
    tests: TestsSeen = field(default_factory=TestsSeen)


@dataclass(frozen=True)
class Chunk:
    """Rows after which the ReaderState may be kept, to go on from later."""

    run: Run
    tables: list[InterpretedRows]
    notes: list[Note]
    header: Header | None = None


def _run_of(rows: InterpretedRows, conventions: Conventions, title: Piece) -> Run:
    skipped = int(conventions.first_date_is_wrong)
    columns = {name: values[skipped:][:IDENTITY_ROWS] for name, values in rows.columns.items()}
    clock_s = float(columns.get("unix_time_s", [np.nan])[0])
    only_sweeps = "frequency_hz" in columns and bool(columns["frequency_hz"][0] > 0)
    names = ("frequency_hz", "z_real_ohm") if only_sweeps else ("test_time_s", "voltage_v")
    telling_rows = 1 if "unix_time_s" in columns or "frequency_hz" in columns else IDENTITY_ROWS
    # Rounded, so that an export with more digits is still the same run.
    marks = [f"{value:.6g}" for name in names if name in columns for value in columns[name][:telling_rows]]
    marks.append(f"{clock_s // 1:.0f}")
    return Run(
        source=sha256(" ".join(marks).encode()).hexdigest()[:16],
        start_unix_time_s=None if np.isnan(clock_s) else clock_s,
        start_test_time_s=float(np.nan_to_num(columns.get("test_time_s", [0.0])[0])),
        only_sweeps=only_sweeps,
        test_name=title.test_name,
        format_name=f"{conventions.header.dialect_name} {title.container}".strip(),
        active_mass_mg=title.active_mass_mg,
        has_own_time=bool(conventions.time_role),
    )


class _FileReader:
    def __init__(self, path: Path, reading: ReaderState, settings: TableSettings) -> None:
        self._path, self._name, self._reading, self._settings = path, printable(path), reading, settings
        status = status_of(path)
        self._modified = date.fromtimestamp(max(0, status.st_mtime_ns / 1e9))
        self._is_resumed = bool(reading.cursor.place.offset)
        if not self._is_resumed:
            reading.first_size, reading.order, reading.tests = status.st_size, RowOrder(), TestsSeen()
        self._held: list[Block] = []
        self._tables: list[InterpretedRows] = []
        self._notes: list[Note] = []
        self._title = Piece([])

    def _is_new(self) -> bool:
        return self._is_resumed and self._reading.cursor.place.offset > self._reading.first_size

    def _text(self, cursor: TextCursor, finished: bool) -> Iterator[Piece]:
        return read_text_table(reopened(self._path, may_grow=True), self._name, cursor, self._settings, finished)

    def _pieces(self, finished: bool) -> Iterator[Piece]:
        reading = self._reading
        from_start: Callable[[], Iterator[Piece]]
        pieces: Iterator[Piece]
        if not self._is_resumed and is_binary(reopened(self._path, may_grow=True).read(HEAD_BYTES)):
            from_start = partial(read_binary, self._path, self._name, self._settings)
            pieces = from_start()
        else:
            pieces, from_start = self._text(reading.cursor, finished), lambda: self._text(TextCursor(), finished)
        name, test, rows_before = self._name, self._settings.test, reading.cursor.rows - reading.tests.other_rows
        return in_recorded_order(
            one_test(pieces, name, test, reading.tests),
            lambda: one_test(from_start(), name, test, TestsSeen()),
            name,
            reading.order,
            rows_before,
            self._is_new,
        )

    def read(self, finished: bool, resumable: bool) -> Iterator[Chunk]:
        unread = self._pieces(finished)
        with nullcontext(unread) if resumable else closing(read_ahead(unread)) as pieces:
            for piece in pieces:
                self._title = self._title if self._held else piece
                self._held += piece.blocks
                self._notes += piece.notes
                yield from self._release(at_end=False, complete=False)
        if self._held:
            yield from self._release(at_end=True, complete=finished)
        if finished and not self._reading.run:
            if names := self._reading.tests.names:
                raise FileError(f"{self._name} holds the tests {quoted(', '.join(names))}, and files.test names none")
            raise NoTableError(f"{self._name} has no rows")

    def _release(self, at_end: bool, complete: bool) -> Iterator[Chunk]:
        """Interpret the rows that are held, unless their conventions are still open."""
        reading = self._reading
        tables = [Block.join(list(blocks)) for _, blocks in groupby(self._held, attrgetter("layout"))]
        for position, block in enumerate(tables):
            settings = self._settings.for_labels(block.header.labels)
            if not reading.conventions or reading.conventions.header != block.header:
                if reading.conventions and reading.conventions.header.started != block.header.started:
                    forget_loops(reading.carry)
                is_whole = complete or position + 1 < len(tables)
                finder = ConventionFinder(self._name, block, settings, at_end=at_end, complete=is_whole)
                try:
                    reading.conventions = finder.settle(self._title, self._modified)
                except TooFewRowsError:
                    self._held = [block]
                    return
                self._notes += finder.notes
            conventions = reading.conventions
            rows = Interpreter(self._name, block, conventions, reading.carry, settings, is_new=self._is_new()).rows()
            reading.run = reading.run or _run_of(rows, conventions, self._title)
            if rows.active_mass_mg and not reading.run.active_mass_mg:
                reading.run = replace(reading.run, active_mass_mg=rows.active_mass_mg)
            self._tables.append(rows)
            self._notes += rows.notes
        if reading.run:
            header = reading.conventions.header if reading.conventions else None
            chunk = Chunk(reading.run, self._tables, list(filter(self._is_untold, self._notes)), header)
            self._held, self._tables, self._notes = [], [], []
            yield chunk

    def _is_untold(self, note: Note) -> bool:
        """What holds for the whole file is told once, and kept."""
        assumed = self._reading.assumed
        if note.line and note.kind not in ("assumed", "doubt"):
            return True
        if note.remark in assumed:
            return False
        self._reading.assumed = ([note.remark, *assumed] if note.check else [*assumed, note.remark])[:_MOST_ASSUMPTIONS]
        return True


@lru_cache(maxsize=_MOST_KEPT_SPANS)
def _span(path: Path, stamp: tuple[int, int]) -> Span | None:
    """When a technique's samples begin and end. None if it has none, or no clock."""
    try:
        chunks = list(_FileReader(path, ReaderState(), TableSettings()).read(finished=False, resumable=True))
    except (FileError, OSError):
        return None
    clocks_s = [it.columns.get("unix_time_s") for chunk in chunks for it in chunk.tables]
    if not clocks_s or chunks[0].run.only_sweeps or clocks_s[0] is None or clocks_s[-1] is None:
        return None
    return float(clocks_s[0][0]), float(clocks_s[-1][-1])


def looped_files(path: Path) -> list[Path]:
    """The files of the BioLogic loop that this one is part of, or else this one alone."""
    if not (others := techniques_beside(path)):
        return [path]
    stamps = {it: status_of(it) for it in (path, *others)}
    spans = {it: span for it, own in stamps.items() if (span := _span(it, (own.st_size, own.st_mtime_ns)))}
    return taking_turns(path, spans)


def _whole_loop(path: Path, paths: list[Path], reading: ReaderState, settings: TableSettings, finished: bool) -> Chunk:
    """Each file of a loop is read as the whole loop. So they count as exports of one run, and each row is used once."""
    chunks = [it for own in paths for it in _FileReader(own, ReaderState(), settings).read(finished, resumable=True)]
    tables = [rows.columns for chunk in chunks for rows in chunk.tables]
    names = ", ".join(printable(it.name) for it in paths)
    notes = [Note(printable(path), f"the techniques {names} {READ_AS_LOOP}", "assumed")]
    notes += (note for chunk in chunks for note in chunk.notes)
    reading.assumed = [note.remark for note in notes if note.kind in ("assumed", "doubt")][:_MOST_ASSUMPTIONS]
    reading.run = chunks[0].run
    return Chunk(reading.run, [InterpretedRows(in_turn(tables))], notes, chunks[0].header)


def read_file(
    path: Path, reading: ReaderState, settings: TableSettings, finished: bool = True, resumable: bool = True
) -> Generator[Chunk, None, None]:
    """The file's rows. If `resumable`, which is slower, `reading` is fit to be kept as each chunk is handed over.

    Unless the file is `finished`, an unended last line is left for later, and so are first rows that are too few to
    show their units. The file is not open while the caller has a chunk.

    Raises PastChangedError if what was added since an earlier call changes rows which that call gave.
    """
    try:
        if len(paths := looped_files(path)) < 2:
            yield from _FileReader(path, reading, settings).read(finished, resumable)
        elif reading.cursor.place.offset:
            raise PastChangedError(f"{printable(path)} turns out to take turns with other files")
        else:
            yield _whole_loop(path, paths, reading, settings, finished)
    except OSError as error:
        raise LockedError.of(path, error) from None
    except (ValueError, ArithmeticError, LookupError) as error:  # no one file may stop the watching of the others
        raise FileError(f"{printable(path)} holds something that the reader does not expect: {error!r:.200}") from error


def first_look(path: Path, settings: TableSettings, finished: bool = True) -> Run | None:
    """The run that a file records; None if it has too few rows yet."""
    return next((chunk.run for chunk in read_file(path, ReaderState(), settings, finished)), None)


def companions(path: Path) -> list[Path]:
    """The other files whose content is used in reading this one."""
    return log_beside(path)
