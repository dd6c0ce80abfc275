"""Closing a project, so that its cells leave the rig, and opening it again. The command and the page both come here."""

from contextlib import closing
from datetime import date
from pathlib import Path

from btpf import edits
from btpf.labels import CLOSED_LABEL
from btpf.results import CellStatus
from connectors.store import open_store
from connectors.store.facts import fact
from connectors.store.queries.cells import statuses
from connectors.store.selection import Selection, SelectionError
from rigwatch.running.answers import end_tests
from rigwatch.running.editing import apply_edits, required
from rigwatch.settings.tables import Settings


def close_project(settings: Settings, project: str, *, store: Path | None, kafka: str | None) -> str:
    """End the project's tests and mark its cells. Gives a sentence that says what was done.

    The mark is an edit, so it reaches every store and goes into a pack. Nothing is deleted.
    """
    cells, kafka = _cells_of(settings, project, store, kafka)
    if running := [cell.cell_id for cell in cells if cell.activity != "ended"]:
        end_tests(settings, running, store=store, kafka=kafka)
    mark = {CLOSED_LABEL: date.today().isoformat()}
    if changes := [edits.set_values(cell.cell_id, mark) for cell in cells if CLOSED_LABEL not in cell.labels]:
        apply_edits(settings, changes, store=store, kafka=kafka)
    ended = f" The tests of {len(running)} that still ran are ended." if running else ""
    return f"The project {project.strip()} is closed, and its {_count(cells)} left the rig.{ended}"


def reopen_project(settings: Settings, project: str, *, store: Path | None, kafka: str | None) -> str:
    """Bring a closed project's cells back to the rig. Their tests stay ended until they send data again."""
    cells, kafka = _cells_of(settings, project, store, kafka)
    if not (closed := [cell for cell in cells if CLOSED_LABEL in cell.labels]):
        raise SelectionError(f"the project {project.strip()} is not closed")
    changes = [edits.set_values(cell.cell_id, {}, [CLOSED_LABEL]) for cell in closed]
    apply_edits(settings, changes, store=store, kafka=kafka)
    return f"The project {project.strip()} is open again, and its {_count(closed)} come back to the rig."


def _cells_of(
    settings: Settings, project: str, store: Path | None, kafka: str | None
) -> tuple[list[CellStatus], str | None]:
    """The project's cells, and the Kafka servers that changes must go to, if any."""
    if not project.strip():
        raise SelectionError("give the name of a project")
    if store is None:
        from rigwatch.running.mirror import cell_statuses

        every = list(cell_statuses(settings, required(kafka)))
    else:
        with closing(open_store(store)) as connection:
            every, sinks_servers = statuses(connection), fact(connection, "kafka")
        kafka = sinks_servers and (kafka or sinks_servers)
    (selection := Selection.parse({"project": [project]})).check(every)
    return selection.among(every), kafka


def _count(cells: list[CellStatus]) -> str:
    return "1 cell has" if len(cells) == 1 else f"{len(cells)} cells have"
