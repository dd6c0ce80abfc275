"""A project in one file: a ZIP archive of a small store that holds only its cells."""

import json
import re
import shutil
import sqlite3
import tempfile
import zipfile
import zlib
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Final

import msgspec
import zstandard

from btpf.errors import DeliveryError, NewerFormatError, RigwatchError
from connectors.archive.pieces import Pieces, archive_folder
from connectors.store import open_store
from connectors.store.facts import refuse_copy_of_kafka
from connectors.store.writer import StoreWriter
from stream_app.history.purging import forget_purged
from stream_app.projects.copying import copy_cells, copy_definitions
from stream_app.state import unpack_state

PACK_VERSION: Final = 1
_MANIFEST, _STORE = "rigwatch-pack.json", "project.db"
_MEMBER: Final = re.compile(r"rigwatch-pack\.json|project\.db(-archive/cell-[\w-]{0,60}/[\d-]+\.parquet)?", re.ASCII)
_MOST_MEMBERS: Final = 1_000_000
_LONGEST_MANIFEST_BYTES: Final = 10_000
_DAMAGE: Final = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError, msgspec.MsgspecError)


class _Manifest(msgspec.Struct):
    version: int
    project: str = ""


class PackError(RigwatchError):
    """A pack that cannot be imported. The store is then as it was."""


def write_pack(store: Path, project: str, names: Sequence[str], out: Path) -> None:
    """The pack is of one moment, though the store is in use. It appears only once it is whole."""
    out.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=out.parent, prefix=".pack-") as scratch:
        small, packed = Path(scratch, _STORE), Path(scratch, "pack")
        with closing(open_store(store)) as origin, closing(StoreWriter(small)) as writer, writer.transaction():
            origin.execute("BEGIN")
            copy_cells(origin, writer.connection, names)
            copy_definitions(origin, writer.connection, in_use=True)
        with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            archive.writestr(_MANIFEST, json.dumps({"version": PACK_VERSION, "project": project}))
            archive.write(small, _STORE)
            for path in sorted(archive_folder(small).glob("cell-*/*.parquet")):
                archive.write(path, path.relative_to(scratch).as_posix(), zipfile.ZIP_STORED)
        packed.replace(out)


def import_pack(pack: Path, store: Path, most_bytes: float) -> tuple[str, list[str]]:
    """Add a pack's cells to a store, all or none. Gives the name of the project and of its cells."""
    store.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=store.parent, prefix=".pack-") as scratch:
        try:
            project = _unpack(pack, Path(scratch), most_bytes)
            _check(small := Path(scratch, _STORE))
            with closing(open_store(small)) as origin:
                names = [name for (name,) in origin.execute("SELECT cell_id FROM statuses ORDER BY 1")]
                # A trial in a store of its own shows any damage before the real one is touched, or is made.
                _copy_into(origin, Path(scratch, "trial.db"), names)
                shutil.rmtree(archive_folder(Path(scratch, "trial.db")), ignore_errors=True)
                _copy_into(origin, store, names, is_trial=False)
        except (*_DAMAGE, sqlite3.Error, zstandard.ZstdError, ValueError, TypeError, KeyError) as error:
            raise PackError(f"{pack} is damaged, or is no pack of rigwatch ({error}). Nothing was imported") from None
    return project, names


def _copy_into(origin: sqlite3.Connection, store: Path, names: Sequence[str], is_trial: bool = True) -> None:
    with closing(StoreWriter(store)) as writer:
        target = writer.connection
        refuse_copy_of_kafka(target)
        try:
            with writer.transaction():
                is_empty = not target.execute("SELECT 1 FROM statuses UNION ALL SELECT 1 FROM published").fetchone()
                forget_purged(target, [key for (key,) in origin.execute("SELECT key FROM tests")])
                copy_cells(origin, target, names)
                copy_definitions(origin, target, in_use=is_empty)
                if is_trial:
                    writer.published()
                    for (state,) in target.execute("SELECT state FROM cell_states"):
                        unpack_state(state)
        except RigwatchError as error:
            is_own = is_trial and not isinstance(error, NewerFormatError | DeliveryError)
            raise ValueError(error) if is_own else PackError(f"{error}. Nothing was imported") from None
        finally:
            with writer.transaction():
                Pieces(store).tidy(target)


def _unpack(pack: Path, folder: Path, most_bytes: float) -> str:
    with zipfile.ZipFile(pack) as archive:
        members = archive.infolist()
        if odd := next((one.filename for one in members if not _MEMBER.fullmatch(one.filename)), None):
            raise ValueError(f"it holds {odd[:80]!r}")
        size, free = sum(one.file_size for one in members), shutil.disk_usage(folder).free
        if size > most_bytes or len(members) > _MOST_MEMBERS:
            raise PackError(
                f"{pack} would take {size / 1e9:.3g} GB in {len(members)} files, and the limits are "
                f"{most_bytes / 1e9:.3g} GB and {_MOST_MEMBERS} files. If you trust it, raise --max-gb"
            )
        if 3 * size > free:
            raise PackError(
                f"importing {pack} needs {3 * size / 1e9:.3g} GB for a while, and {free / 1e9:.3g} are free"
            )
        with archive.open(_MANIFEST) as file:
            manifest = msgspec.json.decode(file.read(_LONGEST_MANIFEST_BYTES), type=_Manifest)
        if manifest.version > PACK_VERSION:
            raise NewerFormatError(f"the pack {pack}", manifest.version, PACK_VERSION)
        archive.getinfo(_STORE)
        archive.extractall(folder)  # it stops at each member's stated size, and checks its checksum
    return manifest.project


def _check(small: Path) -> None:
    """A view or a trigger could make any query run for ever, and a store has neither."""
    with closing(sqlite3.connect(small)) as connection:
        connection.execute("PRAGMA trusted_schema = OFF")
        query = "SELECT name FROM sqlite_master WHERE type NOT IN ('table', 'index') OR sql LIKE 'CREATE VIRTUAL%'"
        if odd := connection.execute(query).fetchone():
            raise ValueError(f"its store holds {odd[0]!r}")
        if (verdict := connection.execute("PRAGMA integrity_check(1)").fetchone()[0]) != "ok":
            raise ValueError(verdict)
        if not connection.execute("SELECT 1 FROM statuses").fetchone():
            raise ValueError("it holds no cell")
