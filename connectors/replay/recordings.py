"""Recorded data of any kind, datasets and cycler files alike, as the events of one cell after another."""

import logging
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

from btpf.errors import RigwatchError
from btpf.events import End, Event
from connectors.files.grouping import may_repeat_rows
from connectors.files.settings import FileSettings
from connectors.files.whole_files import CellFiles, cells_in

logger = logging.getLogger(__name__)

RecordedCell = Callable[[], Iterator[Event]]
"""Gives the cell's events, the last of which ends its test unless a dataset says that it is censored."""


def recorded_cells(
    paths: Sequence[Path], settings: FileSettings, cell_id: str | None = None, as_sent: bool = False
) -> list[RecordedCell]:
    cells: list[RecordedCell] = []
    for path in paths:
        if not path.exists():
            raise RigwatchError(f"there is no file or folder {path}")
    datasets: list[Path] = []
    if any(path.is_dir() for path in paths):
        from connectors.datasets import is_dataset, open_dataset  # spares single files a tenth of a second

        datasets = list(filter(is_dataset, paths))
    for path in datasets:
        if cell_id is not None:
            raise RigwatchError(f"{path} is a dataset, which names its own cells: leave out --cell")
        dataset = open_dataset(path, settings)
        for note in dataset.notes:
            logger.warning("%s: %s", dataset.name, note)
        cells += [partial(dataset.events, cell.cell_id) for cell in dataset.cells]
    if files := [path for path in paths if path not in datasets]:
        cells += [partial(_file_events, cell, as_sent) for cell in cells_in(files, settings, cell_id)]
    return cells


def _file_events(cell: CellFiles, as_sent: bool) -> Iterator[Event]:
    """A runtime gets overlapping files `as_sent`, since it makes their timeline itself."""
    events = cell.events(for_runtime=True)
    if not as_sent and may_repeat_rows(cell.cell.parts):
        from connectors.archive.sorting import on_one_timeline

        events = on_one_timeline(events)
    yield from events
    yield End(cell_id=cell.cell_id)
