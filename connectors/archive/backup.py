"""A copy of a store and its archive, of one moment, while other processes go on writing."""

import os
import shutil
import sqlite3
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from typing import Final

from btpf.errors import RigwatchError
from connectors.archive.pieces import ArchiveError, archive_folder
from connectors.store.connection import StoreError, explain_store_error, open_store
from connectors.store.facts import set_fact

_ATTEMPTS: Final = 3


def copy_store(store: Path, target: Path, facts: Mapping[str, str] | None = None) -> None:
    """Copy a store, with these `facts` added, and its archive. An earlier copy stays usable until the new is whole."""
    if target.resolve() == store.resolve():
        raise RigwatchError(f"{target} is the store itself: choose another file for the copy")
    partial = Path(f"{target}.partial")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        for attempt in range(1, _ATTEMPTS + 1):
            pieces = _copy_database(store, partial, facts or {})
            try:
                _copy_pieces(archive_folder(store.resolve()), archive_folder(target), pieces)
                break
            except FileNotFoundError as error:  # a file that was read again has just been replaced
                if attempt == _ATTEMPTS:
                    raise ArchiveError(f"the archive's file {error.filename} is missing, so no copy was made") from None
        for suffix in ("-wal", "-shm"):
            Path(f"{target}{suffix}").unlink(missing_ok=True)
        partial.replace(target)
        for path in list(archive_folder(target).glob("cell-*/*.parquet")):
            if f"{path.parent.name}/{path.name}" not in pieces:
                path.unlink()
    except OSError as error:
        raise RigwatchError(f"cannot copy the store to {target}: {error.strerror or error}") from None
    except sqlite3.Error as error:
        raise StoreError(explain_store_error(error, store, "copy")) from None
    finally:
        if partial.exists():
            partial.unlink()


def _copy_database(store: Path, partial: Path, facts: Mapping[str, str]) -> set[str]:
    partial.unlink(missing_ok=True)
    with closing(open_store(store)) as source, closing(sqlite3.connect(partial)) as copy:
        source.backup(copy)
        with copy:
            for key, value in facts.items():
                set_fact(copy, key, value)
        # Not quick_check: in SQLite 3.40 that finds faults in healthy tables that have no rowid.
        if (verdict := copy.execute("PRAGMA integrity_check(1)").fetchone()[0]) != "ok":
            raise StoreError(f"the store {store} is damaged ({verdict}), so it was not copied over the last backup")
        return {piece for (piece,) in copy.execute("SELECT piece FROM archive_chunks WHERE piece IS NOT NULL")}


def _copy_pieces(source: Path, target: Path, pieces: set[str]) -> None:
    """A piece never changes, so one that an earlier copy brought is left as it is."""
    for piece in sorted(pieces):
        original, copy = source / piece, target / piece
        found = original.stat()
        if copy.exists() and copy.stat().st_size == found.st_size and abs(copy.stat().st_mtime - found.st_mtime) <= 2:
            continue
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy2(original, partial := copy.with_suffix(".partial"))
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        partial.replace(copy)
