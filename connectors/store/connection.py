"""Opening a store."""

import sqlite3
import uuid
from pathlib import Path
from typing import Final

from btpf.errors import NewerFormatError, RigwatchError
from connectors.store.history_tables import STORE_VERSION
from connectors.store.schema import APPLICATION_ID, missing_statements

_WAIT_FOR_WRITER_S: Final = 60.0


class StoreError(RigwatchError):
    """A file that cannot be used as a store."""


def open_store(path: Path, read_only: bool = True) -> sqlite3.Connection:
    """A connection in autocommit mode. Opening for writing makes the store if there is none."""
    if read_only and not path.exists():
        raise StoreError(f"there is no store at {path}: `rigwatch replay` or `rigwatch watch` makes one")
    try:
        if not read_only:
            path.parent.mkdir(parents=True, exist_ok=True)
        connection = sqlite3.connect(path, timeout=_WAIT_FOR_WRITER_S, isolation_level=None, check_same_thread=False)
    except (OSError, sqlite3.Error) as error:
        raise StoreError(f"cannot open the store {path}: {error}") from None
    try:
        _prepare(connection, path, read_only)
    except (sqlite3.Error, RigwatchError) as error:
        connection.close()
        if isinstance(error, RigwatchError):
            raise
        raise StoreError(explain_store_error(error, path, "open")) from None
    return connection


def path_of(connection: sqlite3.Connection) -> Path:
    return Path(connection.execute("PRAGMA database_list").fetchone()[2])


def is_damage(error: sqlite3.Error) -> bool:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


def explain_store_error(error: sqlite3.Error, path: Path | None = None, doing: str = "read") -> str:
    """SQLite's error as a message with its cause and remedy."""
    store = f"the store {path}" if path else "the store"
    if is_damage(error):
        return (
            f"{store} is damaged, or is not a rigwatch store ({error}). Stop every rigwatch that uses it, and keep "
            "a copy of it. Then put a backup in its place, or move it away: `rigwatch watch` reads the files again"
        )
    remedies = {
        sqlite3.SQLITE_FULL: "Free some space on its disk",
        sqlite3.SQLITE_IOERR: "Check that its disk is connected and has space",
        sqlite3.SQLITE_BUSY: "Another program has held it for a minute: close that program",
        sqlite3.SQLITE_READONLY: "Give this user the right to write to it and to its folder",
        sqlite3.SQLITE_CANTOPEN: "Check its path, and that this user may write to its folder",
    }
    remedy = remedies.get(getattr(error, "sqlite_errorcode", 0) & 0xFF)
    return f"cannot {doing} {store}: {error}" + (f". {remedy}" if remedy else "")


def _prepare(connection: sqlite3.Connection, path: Path, read_only: bool) -> None:
    # Before 3.51.3, SQLite can damage a database if one connection commits while another checkpoints ("the
    # WAL-reset bug"). So no connection checkpoints by itself: StoreWriter does it while it holds the write lock.
    connection.execute("PRAGMA wal_autocheckpoint = 0")
    # A reader also finishes an empty store, which is what a writer killed in its first moments leaves.
    if _is_empty(connection):
        connection.execute("PRAGMA journal_mode = WAL")
    elif connection.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
        raise StoreError(f"{path} is another program's database, not a rigwatch store: choose another file")
    if (version := connection.execute("PRAGMA user_version").fetchone()[0]) > STORE_VERSION:
        raise NewerFormatError(f"the store {path}", version, STORE_VERSION)
    if version < STORE_VERSION or any(missing_statements(connection)):
        _migrate(connection)
    # FULL, because a source moves its position as soon as a commit returns.
    connection.execute("PRAGMA query_only = ON" if read_only else "PRAGMA synchronous = FULL")


def _is_empty(connection: sqlite3.Connection) -> bool:
    return connection.execute("SELECT 1 FROM sqlite_master LIMIT 1").fetchone() is None


def _migrate(connection: sqlite3.Connection) -> None:
    connection.execute("BEGIN IMMEDIATE")
    for statement in list(missing_statements(connection)):
        connection.execute(statement)
    if connection.execute("PRAGMA user_version").fetchone()[0] == 2:
        from connectors.archive.upgrade import upgrade_history  # which itself needs this module

        upgrade_history(connection)
    connection.execute("INSERT OR IGNORE INTO facts VALUES ('identity', ?)", (uuid.uuid4().hex,))
    connection.execute(f"PRAGMA application_id = {APPLICATION_ID}")
    connection.execute(f"PRAGMA user_version = {STORE_VERSION}")
    connection.execute("COMMIT")
