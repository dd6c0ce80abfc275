"""A store at one moment, and what the server remembers of it between requests."""

import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from btpf.labels import label_of
from btpf.results import CellStatus
from connectors.campaign.limit import end_of_life_of, given_end_of_life
from connectors.campaign.lives import CellLife, life_of
from connectors.store import StoreError, open_store
from connectors.store.facts import fact
from connectors.store.queries import figures
from connectors.store.queries.cells import GenerationInfo, generations, statuses, stored_times_s
from connectors.store.queries.models import definitions
from connectors.store.queries.sources import folders_by_cell, heartbeats
from connectors.store.selection import EVERY_CELL, Selection, narrow, with_present_names
from dashboards.page.cache import Cache
from dashboards.page.sources import RunningCell, SourceState, source_states, watches
from dashboards.page.triage import Circumstances, Tile, has_data, is_live, patience_s, triage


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
    shown: str = ""
    """The present name of the one cell that was asked for by name."""

    @cached_property
    def tiles(self) -> list[Tile]:
        """Worst first."""
        unwatched = {cell_id for source in self.sources for cell_id in source.cell_ids}
        due = {cell_id: generation.stale for cell_id, generation in self.generations.items()}
        known = {
            cell_id: Circumstances(stored_s, cell_id in self._folders, due.get(cell_id, ""), cell_id in unwatched)
            for cell_id, stored_s in self._stored_s.items()
        }
        return triage(((one, known[one.cell_id]) for one in self.cells), self.now_s, self.stale_after_s)

    @cached_property
    def sources(self) -> list[SourceState]:
        running = {
            one.cell_id: RunningCell(
                self._stored_s[one.cell_id],
                patience_s(one, self.stale_after_s),
                self._folders.get(one.cell_id, frozenset()),
            )
            for one in self.cells
            if is_live(one) and has_data(one) and one.phase != "storage"
        }
        return source_states(heartbeats(self.connection), running, self.now_s)

    @cached_property
    def unfollowed_folders(self) -> set[str]:
        """Those with files, on which no `watch` is running."""
        running = [source.heartbeat for source in self.sources if source.state == "running"]
        folders = set[str]().union(*self._folders.values())
        return {folder for folder in folders if not any(watches(beat, folder) for beat in running)}

    @cached_property
    def _stored_s(self) -> dict[str, float]:
        return stored_times_s(self.connection)

    @cached_property
    def _folders(self) -> dict[str, frozenset[str]]:
        return folders_by_cell(self.connection)

    @cached_property
    def generations(self) -> dict[str, GenerationInfo]:
        return generations(self.connection)

    @cached_property
    def _identity(self) -> str | None:
        return fact(self.connection, "identity")

    def status(self, cell_id: str) -> CellStatus | None:
        return next((one for one in self.cells if one.cell_id == cell_id), None)

    def life(self, status: CellStatus, end_of_life: float | None = None) -> CellLife:
        """Whether the cell has finished and how long it lives, to its own limit unless another is given."""
        limit = end_of_life or self.end_of_life(status)
        said = status.life, status.life_doubt, status.no_prediction, status.activity == "ended", status.checkups
        return self.caches.cells.get(
            ("life", status.cell_id, limit),
            (self.version(status.cell_id), said),
            lambda: life_of(self.connection, status, limit),
        )

    def end_of_life(self, status: CellStatus) -> float:
        """The SoH at which the cell's life ends. It is the same for cells of one place and one kind of forecast."""
        kind = status.rig, status.chemistry, status.life and (status.life.definition, status.life.end_of_life)
        return self.caches.cells.get(
            ("limit", kind), self.limits_version, lambda: end_of_life_of(self.connection, status)
        )

    @cached_property
    def limits_version(self) -> object:
        return (
            self._identity,
            given_end_of_life(self.connection),
            fact(self.connection, "definitions_version"),
            definitions(self.connection),
        )

    def past_version(self, cell_id: str) -> object:
        """Changes when the cell's past results are replaced, or the whole store is."""
        return self._identity, self.generations.get(cell_id)

    def version(self, cell_id: str) -> object:
        """Also changes with each new cycle. It costs the same however long the test has run."""
        if cell_id not in self._versions:
            self._versions[cell_id] = self.past_version(cell_id), figures.latest_cycle(self.connection, cell_id)
        return self._versions[cell_id]

    @cached_property
    def _versions(self) -> dict[str, object]:
        return {}


class Scope(NamedTuple):
    """What a snapshot is to hold."""

    selection: Selection = EVERY_CELL
    project: str | None = None
    """Nothing outside this project is in it, whatever else is asked for."""
    shown: str = ""
    """This cell is in it too, even if the selection leaves it out. It may be given by a former name."""
    condition: str = ""
    """Only the cells whose tiles count under this condition."""
    with_strays: bool = False
    """It keeps the files and alerts that belong to no cell."""

    @property
    def is_of_one_cell(self) -> bool:
        """The other cells then need not be read at all."""
        return self.selection == Selection(cells=(self.shown,))


@contextmanager
def snapshot_of(
    store: Path, stale_after_s: float, caches: Caches | None = None, scope: Scope | None = None
) -> Iterator[Snapshot]:
    """One consistent read. The store is opened anew each time, since it may appear late or be replaced."""
    with closing(open_store(store)) as connection:
        try:
            connection.execute("BEGIN")
            yield _narrowed(connection, stale_after_s, caches or Caches(), scope or Scope())
        except (sqlite3.Error, OSError) as error:
            raise StoreError(
                f"cannot read the store {store}: {error}. If it is damaged, put a backup in its place"
            ) from None


def _narrowed(connection: sqlite3.Connection, stale_after_s: float, caches: Caches, scope: Scope) -> Snapshot:
    project = scope.project
    found = (statuses(connection, scope.shown) if scope.is_of_one_cell else None) or statuses(connection)
    visible = [one for one in found if project is None or project == label_of(one, "project")]
    selection = with_present_names(connection, scope.selection, visible).resolved(visible)
    (shown,) = with_present_names(connection, Selection(cells=(scope.shown,)), visible).cells
    chosen = {shown, *(one.cell_id for one in selection.among(visible))}
    own = [one for one in visible if one.cell_id in chosen]
    caches = replace(caches, answers=caches.answers.within((project, selection, scope.condition)))
    snapshot = Snapshot(connection, time.time(), stale_after_s, caches, selection, own, visible, project, shown)
    if scope.condition:
        chosen = {tile.status.cell_id for tile in snapshot.tiles if scope.condition in tile.counts_as}
        snapshot = replace(snapshot, cells=[one for one in own if one.cell_id in chosen])
    if project is not None or scope.condition or not selection.is_everything:
        narrow(connection, [one.cell_id for one in snapshot.cells], scope.with_strays and project is None)
    return snapshot
