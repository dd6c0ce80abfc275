"""A store at one moment, and what the server remembers of it between requests."""

import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

from btpf.labels import label_of
from btpf.results import CellStatus
from connectors.store import StoreError, open_store
from connectors.store.facts import fact
from connectors.store.queries import figures, sources
from connectors.store.queries.cells import GenerationInfo, generations, statuses, stored_times_s
from connectors.store.selection import EVERY_CELL, Selection, narrow
from dashboards.page.cache import Cache
from dashboards.page.triage import Circumstances, Tile, triage


@dataclass(frozen=True)
class Caches:
    answers: Cache = field(default_factory=lambda: Cache(200))
    """Large parts of views."""
    cells: Cache = field(default_factory=lambda: Cache(50_000))
    """A few kilobytes for each cell and figure that is compared."""


@dataclass(frozen=True)
class Snapshot:
    connection: sqlite3.Connection
    """Its tables of results hold the rows of `cells` alone."""
    now_s: float
    stale_after_s: float
    caches: Caches
    selection: Selection
    cells: list[CellStatus]
    """Those that are selected, in the order of their ids."""
    visible: list[CellStatus]
    """Those that the reader may select from."""
    project: str | None = None
    """The project that the reader's token is limited to."""

    @cached_property
    def tiles(self) -> list[Tile]:
        """Worst first."""
        stored, watched = stored_times_s(self.connection), sources.watched_cells(self.connection)
        due = {cell_id: generation.stale for cell_id, generation in self.generations.items()}
        known = {
            cell_id: Circumstances(stored_s, cell_id in watched, due.get(cell_id, ""))
            for cell_id, stored_s in stored.items()
        }
        return triage(((one, known[one.cell_id]) for one in self.cells), self.now_s, self.stale_after_s)

    @cached_property
    def generations(self) -> dict[str, GenerationInfo]:
        return generations(self.connection)

    @cached_property
    def _identity(self) -> str | None:
        return fact(self.connection, "identity")

    def status(self, cell_id: str) -> CellStatus | None:
        return next((one for one in self.cells if one.cell_id == cell_id), None)

    def past_version(self, cell_id: str) -> object:
        """Changes when the cell's past results are replaced, or the whole store is."""
        return self._identity, self.generations.get(cell_id)

    def version(self, cell_id: str) -> object:
        """Also changes with each new cycle. It costs the same however long the test has run."""
        return self.past_version(cell_id), figures.latest_cycle(self.connection, cell_id)


@contextmanager
def snapshot_of(
    store: Path,
    stale_after_s: float,
    caches: Caches | None = None,
    selection: Selection = EVERY_CELL,
    *,
    project: str | None = None,
    also: str = "",
    with_strays: bool = False,
) -> Iterator[Snapshot]:
    """One consistent read of the selected cells, and of the cell `also`. Nothing outside `project` is in it.

    The store is opened anew each time, since it may appear late or be replaced.
    """
    caches = caches or Caches()
    with closing(open_store(store)) as connection:
        try:
            connection.execute("BEGIN")
            visible = [one for one in statuses(connection) if project in (None, label_of(one, "project"))]
            selection = selection.resolved(visible)
            chosen = {also, *(one.cell_id for one in selection.among(visible))}
            own = [one for one in visible if one.cell_id in chosen]
            if project is not None or not selection.is_everything:
                narrow(connection, [one.cell_id for one in own], with_strays and project is None)
            caches = replace(caches, answers=caches.answers.within((project, selection)))
            yield Snapshot(connection, time.time(), stale_after_s, caches, selection, own, visible, project)
        except (sqlite3.Error, OSError) as error:
            raise StoreError(
                f"cannot read the store {store}: {error}. If it is damaged, put a backup in its place"
            ) from None
