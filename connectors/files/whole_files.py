"""Whole files as events."""

import logging
from collections import ChainMap, Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import Any, Final, NamedTuple

import numpy as np

from btpf.events import Event, Registration, Sources
from connectors.files.errors import FileError, NoTableError, printable, quoted
from connectors.files.feed import FeedContext, FeedPlace, FileFeed, Interleaver, Sent
from connectors.files.grouping import (
    DataFile,
    Part,
    PlannedCell,
    group_by_name,
    may_repeat_rows,
    one_cell,
    parts_in_order,
    split_into_cells,
)
from connectors.files.naming import Namer, as_name, data_files, says_more_than_its_id
from connectors.files.outline import Outline, ReadProgress
from connectors.files.read_ahead import read_ahead
from connectors.files.reader import Chunk, ReaderState, read_file
from connectors.files.settings import FileSettings, TableSettings

logger = logging.getLogger(__name__)

_LARGE_BLOCK_BYTES: Final = 30 * 2**20
_ROWS_OF_A_FIRST_LOOK: Final = 50_000

OnChunk = Callable[[Path, str, Chunk], None]
"""Is shown each chunk, with its file and its source."""
OnRefusal = Callable[[Path, FileError], None]


def _settings_for(path: Path, settings: FileSettings, test: str) -> TableSettings:
    return settings.for_file(path).model_copy(update={"test": test}) if test else settings.for_file(path)


def read_whole(path: Path, reading: ReaderState, settings: FileSettings, test: str = "") -> Iterator[Chunk]:
    """All the rows of a file, with a warning for whatever is noted. Each chunk is read while the last is used."""
    # Once glibc has freed a block this large it keeps smaller ones for reuse, which saves a sixth of the time.
    np.empty(_LARGE_BLOCK_BYTES, np.uint8)
    with (
        closing(read_file(path, reading, _settings_for(path, settings, test), resumable=False)) as read,
        closing(read_ahead(read)) as chunks,
    ):
        for chunk in chunks:
            for note in chunk.notes:
                logger.warning("%s", note.message)
            yield chunk


def free_source(wanted: str, is_taken: Callable[[str], bool]) -> str:
    """Two runs of one cell can begin with the same rows, and need different names all the same."""
    return next(name for number in count() if not is_taken(name := f"{wanted}+{number}" if number else wanted))


class _Outlined(NamedTuple):
    path: Path
    outline: Outline
    is_whole: bool
    """The outline is known to cover all of the file."""
    test: str = ""
    place: int = 0
    """Which of the file's tests it is, if there are several."""


def _outline(
    path: Path, settings: TableSettings, reading: ReaderState, to_the_end: bool
) -> tuple[Outline, bool] | None:
    outline, progress = None, ReadProgress()
    with closing(read_file(path, reading, settings)) as chunks:
        for chunk in chunks:
            outline = outline or Outline(chunk.run)
            outline.follow(progress, chunk)
            if to_the_end or reading.tests.names:  # another test may begin anywhere
                continue
            if offset := reading.cursor.place.offset:
                return outline, offset >= path.stat().st_size
            if progress.rows >= _ROWS_OF_A_FIRST_LOOK:
                return outline, False
    return (outline, True) if outline else None


def _outlines_of(path: Path, settings: FileSettings) -> Iterator[_Outlined]:
    """One for each test in the file."""
    own, reading = settings.for_file(path), ReaderState()
    if not (first := _outline(path, own, reading, to_the_end=False)):
        return
    tests = [] if own.test or len(reading.tests.names) < 2 else reading.tests.names
    yield _Outlined(path, *first, "".join(tests[:1]))
    for place, test in enumerate(tests[1:], 1):
        if other := _outline(path, _settings_for(path, settings, test), ReaderState(), to_the_end=True):
            yield _Outlined(path, *other, test, place)


def _outlines(path: Path, settings: FileSettings, on_refusal: OnRefusal | None) -> list[_Outlined]:
    """The file, or each file in the folder that holds a table."""
    is_folder = path.is_dir()
    found: list[_Outlined] = []
    files = list(data_files(path, settings)) if is_folder else [path]
    for file in files:
        try:
            found += _outlines_of(file, settings)
        except FileError as error:
            if on_refusal:
                on_refusal(file, error)
            elif is_folder and isinstance(error, NoTableError):
                logger.warning("passed over: %s", error)
            else:
                raise
    if not found and not (on_refusal and files):
        raise FileError(f"{path} holds no cycler or EIS file")
    return found


@dataclass(frozen=True)
class CellFiles:
    """The files of one cell, in the order of the test."""

    cell: PlannedCell
    settings: FileSettings
    given_paths: dict[DataFile, Path]
    """As the user wrote them, for messages."""
    tests: dict[DataFile, str] = field(default_factory=dict)
    """The test to read, in each file that holds several."""

    @property
    def cell_id(self) -> str:
        return self.cell.cell_id

    @property
    def files(self) -> list[DataFile]:
        return [file for part in self.cell.parts for file in part.files]

    def events(self, for_runtime: bool = False, on_chunk: OnChunk | None = None) -> Iterator[Event]:
        """A Registration if anything is known, then the data in bounded memory.

        A runtime also gets what `watch` sends: the files' names, Remarks, and an End where a file says so.
        """
        sources: dict[str, Part] = {}
        for part in self.cell.parts:
            sources[free_source(part.outline.run.source, sources.__contains__)] = part
        events = self._events(sources, for_runtime, on_chunk)
        if for_runtime or not may_repeat_rows(self.cell.parts):  # a runtime makes the timeline itself
            return events
        from connectors.archive.sorting import on_one_timeline

        return on_one_timeline(events, {source: printable(part.path) for source, part in sources.items()})

    def _events(self, sources: dict[str, Part], for_runtime: bool, on_chunk: OnChunk | None) -> Iterator[Event]:
        if says_more_than_its_id(self.cell.registration):
            is_listed = for_runtime and self.cell.is_listed
            yield self.cell.registration.model_copy(update={"complete": True}) if is_listed else self.cell.registration
        if for_runtime:
            names = {source: printable(part.path.name) for source, part in sources.items()}
            yield Sources(cell_id=self.cell_id, order=tuple(sources), names=names)
        sampled = [source for source, part in sources.items() if not part.outline.run.only_sweeps]
        has_samples, sweep_cycle, mass_mg = bool(sampled), -1, self.cell.registration.active_mass_mg

        def events_of(chosen: Iterable[str]) -> Iterator[Event]:
            nonlocal has_samples, sweep_cycle, mass_mg
            for source in chosen:
                part, sent = sources[source], Sent()
                context = FeedContext(self.cell_id, source, has_samples, sweep_cycle, part.finding, False, for_runtime)
                for file in part.files:
                    feed, chunk = FileFeed(file, context, sent, FeedPlace()), None
                    for chunk in read_whole(
                        self.given_paths[file], ReaderState(), self.settings, self.tests.get(file, "")
                    ):
                        if on_chunk:
                            on_chunk(self.given_paths[file], source, chunk)
                        if chunk.run.active_mass_mg and not mass_mg:  # some files show it only after many rows
                            mass_mg = chunk.run.active_mass_mg
                            yield Registration(cell_id=self.cell_id, active_mass_mg=mass_mg)
                        yield from feed.events(chunk)
                    if chunk and for_runtime:
                        yield from feed.end(chunk)
                    yield from feed.open_sweep()
                has_samples, sweep_cycle = has_samples or sent.samples > 0, max(sweep_cycle, sent.last_sweep_cycle)

        apart = events_of(source for source, part in sources.items() if part.outline.run.only_sweeps)
        interleaver = Interleaver(apart if sampled else ())
        yield from interleaver.among(events_of(sampled) if sampled else apart)
        yield from interleaver.waiting


def cells_in(
    paths: Sequence[Path], settings: FileSettings, cell_id: str | None = None, on_refusal: OnRefusal | None = None
) -> list[CellFiles]:
    """The cells of files and folders. With `cell_id` all are that cell's, and no cell list is looked for.

    With `on_refusal`, a file that cannot be read is handed to that, and raises no error.
    """
    namer = Namer(settings, [] if cell_id else [path if path.is_dir() else path.parent for path in paths])
    given_paths: dict[DataFile, Path] = {}
    partly_read: set[DataFile] = set()
    tests: dict[DataFile, str] = {}
    for path, outline, is_whole, test, place in (
        found for given in paths for found in _outlines(given, settings, on_refusal)
    ):
        identity = namer.identify(path, outline.run.test_name, cell_id, outline.run.start_unix_time_s)
        if place and not cell_id:
            own_id = as_name(f"{identity.cell_id}-test{place + 1}")
            identity = namer.identify(path, "", own_id)
            logger.warning("%s holds several tests: %s is the cell %s", printable(path), quoted(test), own_id)
        file = DataFile(path.absolute(), outline, identity, len(given_paths))
        given_paths[file], tests[file] = path, test
        if not is_whole:
            partly_read.add(file)
    groups = group_by_name(given_paths)
    cells: dict[str, PlannedCell] = {}
    for name, files in groups.items():
        # To compare files, their ends must be known. With `cell_id`, only those that begin alike are compared.
        alike = Counter(file.outline.run.source if cell_id else "" for file in files)
        for file in partly_read.intersection(files):
            if alike[file.outline.run.source if cell_id else ""] > 1:
                with suppress(FileError):  # it is reported when its cell is read
                    whole = _outline(given_paths[file], settings.for_file(file.path), ReaderState(), to_the_end=True)
                    file.outline = whole[0] if whole else file.outline
        if cell_id:
            cells[name] = one_cell(name, parts_in_order(files), namer)
        else:
            taken: ChainMap[str, Any] = ChainMap(groups, cells)
            cells |= {cell.cell_id: cell for cell in split_into_cells(name, files, namer, taken)}
    for finding in (part.finding for cell in cells.values() for part in cell.parts if part.finding):
        logger.warning("%s", finding.message)
    return [CellFiles(cell, settings, given_paths, tests) for cell in cells.values()]


def read_events(paths: Sequence[Path], settings: FileSettings, cell_id: str | None = None) -> Iterator[Event]:
    """The events of files and folders, a cell at a time."""
    for cell in cells_in(paths, settings, cell_id):
        yield from cell.events()
