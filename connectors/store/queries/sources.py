"""The processes that feed a store, and the files that they have seen."""

import json
import sqlite3
from collections.abc import Collection

from msgspec import Struct
from msgspec.structs import replace

from btpf.results import FileReport, Heartbeat
from connectors.store.queries.doubts import IS_DOUBTED, with_findings
from connectors.store.queries.rows import select


class Files(Struct, frozen=True):
    reports: list[FileReport]
    matching: int
    total_by_state: dict[str, int]


def heartbeats(connection: sqlite3.Connection) -> list[Heartbeat]:
    return select(connection, Heartbeat, "SELECT * FROM heartbeats ORDER BY process, host")


def failures(connection: sqlite3.Connection) -> list[str]:
    """A sentence for each kind of work in the background that has failed, and has not worked since."""
    return [words for (words,) in connection.execute("SELECT value FROM facts WHERE key GLOB 'failure *' ORDER BY key")]


def folders_by_cell(connection: sqlite3.Connection) -> dict[str, frozenset[str]]:
    """Where `watch` has found each cell's files."""
    found: dict[str, frozenset[str]] = {}
    for cell_id, folder in connection.execute("SELECT DISTINCT cell_id, folder FROM files"):
        found[cell_id] = found.get(cell_id, frozenset()) | {folder}
    return found


def refused_files(connection: sqlite3.Connection) -> list[tuple[str, str]]:
    """The name of each, with the reason."""
    return connection.execute("SELECT name, problem FROM files WHERE state = 'refused' ORDER BY name").fetchall()


def files(
    connection: sqlite3.Connection,
    limit: int,
    offset: int = 0,
    *,
    state: str = "",
    search: str = "",
    cell_id: str = "",
    unfollowed: Collection[str] = (),
) -> Files:
    """Refused files first, then doubted and waiting ones, then by name. An empty filter lets everything through.

    A file that was being read in one of the folders `unfollowed` has the state "unfollowed".
    """
    is_unfollowed = "state = 'reading' AND folder IN (SELECT value FROM json_each(?))"
    now = f"CASE WHEN {IS_DOUBTED} THEN 'doubted' WHEN {is_unfollowed} THEN 'unfollowed' ELSE state END"
    table, folders = f"(SELECT *, {now} AS state_now FROM files)", json.dumps(list(unfollowed))
    conditions = {
        "state_now = ?": state,
        "cell_id = ?": cell_id,
        "instr(lower(name || ' ' || cell_id || ' ' || format || ' ' || problem), lower(?))": search,
    }
    chosen = {condition: value for condition, value in conditions.items() if value}
    source, parameters = f"FROM {table} WHERE {' AND '.join(chosen) or 1}", [folders, *chosen.values()]
    order = "state != 'refused', state_now != 'doubted', state != 'waiting', folder, name"
    query = f"SELECT * {source} ORDER BY {order} LIMIT ? OFFSET ?"
    found = (
        with_findings(connection, one) for one in select(connection, FileReport, query, [*parameters, limit, offset])
    )
    return Files(
        [
            replace(one, state="unfollowed") if one.state == "reading" and one.folder in unfollowed else one
            for one in found
        ],
        connection.execute(f"SELECT count(*) {source}", parameters).fetchone()[0],
        dict(connection.execute(f"SELECT state_now, count(*) FROM {table} GROUP BY 1", [folders])),
    )
