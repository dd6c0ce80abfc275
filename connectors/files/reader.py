"""Whole files as events."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from btpf.events import Event, Sweep
from connectors.files.errors import FileError, NoTableError
from connectors.files.feed import CellFeed, FileFeed, Interleaver
from connectors.files.naming import Identity, Namer, data_files, order_of
from connectors.files.reading import Reading, Run, Stretch, first_look, read_file
from connectors.files.settings import FileSettings

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class _File:
    path: Path
    run: Run
    identity: Identity


def read_whole(path: Path, reading: Reading, settings: FileSettings) -> Iterator[Stretch]:
    """All the rows of a file, with a warning for whatever is noted on the way."""
    for stretch in read_file(path, reading, settings.for_file(path)):
        for note in stretch.notes:
            logger.warning("%s", note.message)
        yield stretch


def _runs(path: Path, settings: FileSettings) -> list[tuple[Path, Run]]:
    """The file, or each file in the folder that holds a table."""
    is_folder, runs = path.is_dir(), []
    for file in data_files(path, settings) if is_folder else [path]:
        try:
            if run := first_look(file, settings.for_file(file)):
                runs.append((file, run))
        except NoTableError as error:
            if not is_folder:
                raise
            logger.warning("passed over: %s", error)
    if not runs:
        raise FileError(f"{path} holds no cycler or EIS file")
    return runs


def _file_events(file: _File, cell: CellFeed, settings: FileSettings) -> Iterator[Event]:
    reading = Reading()
    feed = FileFeed(cell, file.identity, reading)
    for stretch in read_whole(file.path, reading, settings):
        yield from feed.events(stretch)
    yield from feed.open_sweep()


def _cell_events(files: list[_File], settings: FileSettings) -> Iterator[Event]:
    files.sort(key=lambda file: order_of(file.path, file.run))
    if known := next((file.identity for file in reversed(files) if file.identity.says_more_than_its_id), None):
        yield known.registration
    sampled = [file for file in files if not file.run.only_sweeps]
    cell = CellFeed(has_samples=bool(sampled))
    apart = (event for file in files if file.run.only_sweeps for event in _file_events(file, cell, settings))
    if not sampled:
        yield from apart
        return
    events = list(apart)
    interleaver = Interleaver([event for event in events if isinstance(event, Sweep)])
    for file in sampled:
        yield from interleaver.among(_file_events(file, cell, settings))
    yield from interleaver.among(event for event in events if not isinstance(event, Sweep))
    yield from interleaver.waiting


def read_events(paths: Sequence[Path], settings: FileSettings, cell_id: str | None = None) -> Iterator[Event]:
    """The events of files and folders, a cell at a time and in bounded memory. No End is added.

    With `cell_id`, all the files are that cell's, and no cell list is looked for beside them.
    """
    folders = [] if cell_id else [path if path.is_dir() else path.parent for path in paths]
    namer = Namer(settings, folders)
    cells: dict[str, list[_File]] = {}
    cell_folders: dict[str, str] = {}
    for path in paths:
        for file, run in _runs(path, settings):
            identity = namer.identify(file, run, cell_id) if cell_id else namer.identify_apart(file, run, cell_folders)
            cells.setdefault(identity.cell_id, []).append(_File(file, run, identity))
    for files in cells.values():
        yield from _cell_events(files, settings)
