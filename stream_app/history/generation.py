"""One generation of a cell: its state, and the results that have yet to be written. Live cells and rebuilds use it."""

import sqlite3
import time
from typing import Final

from msgspec.structs import replace

from btpf.cell import Cell
from btpf.definition import Definitions
from btpf.events import FinishedCurve, Samples, Sources, Sweep
from btpf.observer import Observer
from btpf.packing import clone
from btpf.results import CellStatus, Notice, Result
from connectors.archive.bookmarks import write_bookmark, write_curve_event
from connectors.archive.observations import write_observations
from connectors.archive.sequence import STEP_SAMPLES, Archived
from connectors.archive.settings import ArchiveSettings
from connectors.archive.sources import SourceTable
from connectors.store.cell_rows import thin_readings
from stream_app.history.cell_record import Progress
from stream_app.observed import Observed, pack_observed
from stream_app.processor import Processor
from stream_app.state import CellState

_DAY_S: Final = 86_400.0


class Generation:
    def __init__(
        self,
        cell_id: str,
        state: CellState | None,
        progress: Progress,
        connection: sqlite3.Connection,
        sources: SourceTable,
    ) -> None:
        """`connection` is where its bookmarks and observations go."""
        self.cell_id, self.progress, self._connection, self._sources = cell_id, progress, connection, sources
        self.state = state or self.empty_state(cell_id)

    @staticmethod
    def empty_state(cell_id: str) -> CellState:
        return CellState(Observer(Cell(cell_id)))

    def process(self, item: Archived, processor: Processor, definitions: Definitions, archived: bool) -> list[Result]:
        """Give the processor one event. If that is `archived`, note what is needed to find its curves again."""
        event, state, progress = item.event, self.state, self.progress
        if event.source not in state.ordering.positions and (source := self._sources.by_id(item.source)):
            names = {event.source: source.file_name} if source.file_name and not source.is_part else {}
            state = (
                processor.process(state, Sources(cell_id=self.cell_id, names=names), definitions)[0] if names else state
            )
        if item.joins or item.is_after_gap or (item.follows and event.source not in state.ordering.positions):
            state = replace(state, ordering=clone(state.ordering))
            item.prepare(state.ordering)
        if archived and isinstance(event, Samples):
            if not progress.bookmarks or progress.samples_since_bookmark >= STEP_SAMPLES:
                settings = processor.segmentation_for(state.cell)
                write_bookmark(self._connection, progress.bookmarks, item, state.observer, state.ordering, settings)
                progress.bookmarks, progress.samples_since_bookmark = progress.bookmarks + 1, 0
            progress.samples_since_bookmark += event.size
        self.state, results = processor.process(state, event, definitions, seen := list[Observed]())
        if not archived:
            progress.observations = None
        elif seen and progress.observations is not None:
            write_observations(self._connection, self.cell_id, progress.observations, pack_observed(seen))
            progress.observations += 1
        moment = self.state.observer.latest
        if item.entry and isinstance(event, Sweep | FinishedCurve) and moment and moment is not state.observer.latest:
            write_curve_event(self._connection, event, item.entry, moment)
        return [self._named(one, item) if type(one) is Notice and one.kind == "overlap" else one for one in results]

    def _named(self, notice: Notice, item: Archived) -> Notice:
        source = self._sources.by_id(item.source)
        return replace(notice, message=notice.message.replace(source.name, source.title)) if source else notice


def thin_old_readings(
    connection: sqlite3.Connection, status: CellStatus, progress: Progress, settings: ArchiveSettings
) -> None:
    """Whole days at a time, so that what is left does not depend on when this is called."""
    day_s = max(round(_DAY_S / settings.thinned_interval_s), 1) * settings.thinned_interval_s
    latest_s = min(status.time_s, time.time())  # a date in the future is a mistake
    until_s = (latest_s - settings.thin_readings_after_days * _DAY_S) // day_s * day_s
    if until_s > progress.thinned_until_s:
        thin_readings(connection, status.cell_id, progress.thinned_until_s, until_s, settings.thinned_interval_s)
        progress.thinned_until_s = until_s
