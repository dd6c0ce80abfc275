"""Packing a project, importing it and purging it. Each gives a sentence that says what was done."""

import sqlite3
import time
from contextlib import closing
from pathlib import Path
from typing import Final

from btpf import edits
from connectors.archive.pieces import archive_folder
from connectors.store import open_store
from connectors.store.cell_rows import labels_of_removed
from connectors.store.facts import fact
from connectors.store.identities import Identities
from connectors.store.queries.cells import statuses
from connectors.store.selection import Selection, SelectionError
from connectors.store.writer import StoreWriter
from rigwatch.running.mirror import send_edits
from rigwatch.running.wiring import open_runtime
from rigwatch.settings.tables import Settings
from stream_app.projects.packs import import_pack, write_pack

_WAIT_FOR_THE_SINK_S: Final = 600.0  # with thousands of channels, an edit waits five minutes for the archive


def cells_of_project(store: Path, project: str, with_removed: bool = False) -> list[str]:
    """Raises RigwatchError if it has none. A removed cell counts only if no other has its name now."""
    with closing(open_store(store)) as connection:
        every, identities = statuses(connection), Identities(connection)
        removed = [
            name
            for key, labels in (labels_of_removed(connection) if with_removed else {}).items()
            if labels.get("project") == project.strip() and identities.log.is_removed(key)
            if identities.key_once_called(name := identities.log.last_name_of(key)) == key
        ]
    if not project.strip():
        raise SelectionError("give the name of a project")
    selection = Selection.parse({"project": [project]})
    if not removed:
        selection.check(every)
    return [*(one.cell_id for one in selection.among(every)), *removed]


def pack_project(settings: Settings, project: str, store: Path, out: Path) -> str:
    cells = cells_of_project(store, project)
    if not _sinks_servers(store):
        with open_runtime(settings, store) as runtime:
            runtime.settle()
    write_pack(store, project.strip(), cells, out)
    return f"Packed {len(cells)} cell(s) of {project.strip()} into {out} ({out.stat().st_size / 1e6:.1f} MB)."


def import_project(settings: Settings, pack: Path, store: Path, max_gb: float) -> str:
    project, cells = import_pack(pack, store, max_gb * 1e9)
    with open_runtime(settings, store) as runtime:
        runtime.settle()  # this store may have other definitions
    return f"Imported {len(cells)} cell(s) of {project} into {store}."


def purge_project(settings: Settings, cells: list[str], store: Path, kafka: str | None) -> str:
    before_bytes, changes = _size_bytes(store), [edits.purge(cell) for cell in cells]
    if servers := _sinks_servers(store):
        send_edits(settings, kafka or servers, changes, store=store)
        if not _sink_has_made(store, changes[-1].edit_id):
            return "The purge is kept in Kafka. The sink makes it when it has caught up, and then reuses the space."
    else:
        with open_runtime(settings, store) as runtime:
            runtime.send(changes)
    with closing(StoreWriter(store)) as writer:
        writer.shrink()
    return f"Purged {len(cells)} cell(s), which freed {max(before_bytes - _size_bytes(store), 0) / 1e6:.1f} MB."


def _sinks_servers(store: Path) -> str | None:
    with closing(open_store(store)) as connection:
        return fact(connection, "kafka")


def _sink_has_made(store: Path, edit_id: str) -> bool:
    """Wait for that while a sink is running."""
    until_s = time.monotonic() + _WAIT_FOR_THE_SINK_S
    running = "SELECT 1 FROM heartbeats WHERE process = 'sink' AND NOT stopped AND time_s + 6 * interval_s > ?"
    with closing(open_store(store)) as connection:
        while not (is_made := _has(connection, "SELECT 1 FROM edits WHERE edit_id = ?", edit_id)):
            if time.monotonic() > until_s or not _has(connection, running, time.time()):
                break
            time.sleep(0.5)
    return is_made


def _has(connection: sqlite3.Connection, query: str, value: object) -> bool:
    return connection.execute(query, (value,)).fetchone() is not None


def _size_bytes(store: Path) -> int:
    files = (store, Path(f"{store}-wal"), *archive_folder(store).rglob("*.parquet"))
    return sum(path.stat().st_size for path in files if path.exists())
