"""What `watch` has delivered, in a small SQLite file of its own."""

import os
import sqlite3
import sys
from collections.abc import Callable, Iterable
from contextlib import closing
from hashlib import sha256
from pathlib import Path
from typing import Any, Final

import msgspec

from btpf.errors import NewerFormatError, RigwatchError
from btpf.packing import pack, unpack
from connectors.files.watch.migration import from_version_1
from connectors.files.watch.records import CellPosition, FilePosition, FileRecord, FolderPosition

POSITIONS_VERSION: Final = 2
_APPLICATION_ID: Final = int.from_bytes(b"rwps")
_SCHEMA: Final = """CREATE TABLE IF NOT EXISTS position (
    folder BLOB, kind TEXT, name BLOB, value BLOB NOT NULL, PRIMARY KEY (folder, kind, name)
)"""


def default_positions_path(store: Path | None, kafka: str | None) -> Path:
    """Beside the store, or for Kafka in the user's folder for the state of programs."""
    if store:
        return Path(f"{store}.positions")
    variable = "LOCALAPPDATA" if sys.platform == "win32" else "XDG_STATE_HOME"
    folder = Path(os.environ.get(variable) or Path.home() / ".local" / "state")
    return folder / "rigwatch" / f"{sha256(str(kafka).encode()).hexdigest()[:16]}.positions"


class Positions:
    """The positions in one folder. Changes stay in memory until `save`, and `revert` drops them."""

    def __init__(self, path: Path, folder: Path) -> None:
        self.path, self._folder = path, os.fsencode(folder.resolve())
        self._kept_in = os.fsencode(path.resolve())
        self.files: dict[str, FilePosition] = {}
        """By their path within the folder."""
        self.records: dict[int, FileRecord] = {}
        self.cells: dict[str, CellPosition] = {}
        self.folder = FolderPosition()
        self.cell_list = b""
        """The last one that could be read, packed."""
        self._touched: set[tuple[str, Any]] = set()
        self._saved_folder = b""
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._connection = sqlite3.connect(path, timeout=60)
        except (OSError, sqlite3.Error) as error:
            raise self._unusable(error) from None
        try:
            self._prepare()
            self.revert()
        except (RigwatchError, sqlite3.Error, msgspec.DecodeError) as error:
            self.close()
            raise (error if isinstance(error, RigwatchError) else self._unusable(error)) from None

    def _unusable(self, cause: object) -> "PositionsError":
        return PositionsError(
            f"cannot keep positions in {self.path}: {cause}. If its disk is not just full, choose another file with "
            "--positions; the folder is then read again, and what has been seen is skipped"
        )

    def _prepare(self) -> None:
        execute = self._connection.execute
        if not execute("SELECT 1 FROM sqlite_master").fetchone():
            self._connection.executescript(
                f"BEGIN IMMEDIATE; PRAGMA application_id = {_APPLICATION_ID}; "
                f"PRAGMA user_version = {POSITIONS_VERSION}; {_SCHEMA}; COMMIT"
            )
        if execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
            raise self._unusable("it is a database of another kind")
        if (version := execute("PRAGMA user_version").fetchone()[0]) > POSITIONS_VERSION:
            raise NewerFormatError(str(self.path), version, POSITIONS_VERSION)
        if version < POSITIONS_VERSION:
            self._migrate()

    def _migrate(self) -> None:
        with self._connection as connection:
            connection.execute("BEGIN IMMEDIATE")
            if connection.execute("PRAGMA user_version").fetchone()[0] == POSITIONS_VERSION:
                return  # a `watch` of another folder was quicker
            for (folder,) in connection.execute("SELECT DISTINCT folder FROM position").fetchall():
                old = connection.execute("SELECT kind, name, value FROM position WHERE folder = ?", [folder]).fetchall()
                connection.execute("DELETE FROM position WHERE folder = ?", [folder])
                new = from_version_1([(kind, os.fsdecode(name), value) for kind, name, value in old])
                rows = [(folder, kind, os.fsencode(name), _packed(value)) for kind, name, value in new]
                connection.executemany("INSERT INTO position VALUES (?, ?, ?, ?)", rows)
            connection.execute(f"PRAGMA user_version = {POSITIONS_VERSION}")

    def follow_move(self, is_this_folder: Callable[[Iterable[FileRecord]], bool]) -> None:
        """With no positions yet, take those of a folder that this one is, if that or this file has been moved."""
        try:
            known = dict(self._connection.execute("SELECT folder, value FROM position WHERE kind = 'folder'"))
            for path, value in known.items() if self._folder not in known else ():
                if Path(os.fsdecode(path)).exists() and unpack(value, FolderPosition).kept_in in (self._kept_in, b""):
                    continue
                query = "SELECT value FROM position WHERE folder = ? AND kind = 'record' ORDER BY rowid DESC"
                rows = self._connection.execute(query, [path]).fetchall()
                if is_this_folder(_with_names(unpack(row[0], FileRecord), _decoded) for row in rows):
                    self._connection.execute("UPDATE position SET folder = ? WHERE folder = ?", [self._folder, path])
                    self.revert()
                    self.folder.earlier_paths.insert(0, path)
                    for name, position in self.files.items():
                        position.reported, position.due_s = 0, 0.0
                        self.touch_file(name)
                    self.save()
                    return
        except sqlite3.Error as error:
            raise self._unusable(error) from None

    def touch_file(self, name: str) -> None:
        """Mark a file's position as changed, added or removed."""
        self._touched.add(("file", name))

    def touch_record(self, record: FileRecord) -> None:
        self._touched.add(("record", record.number))

    def touch_cell(self, cell_id: str) -> None:
        self._touched.add(("cell", cell_id))

    def set_cell_list(self, packed: bytes) -> None:
        if packed != self.cell_list:
            self.cell_list = packed
            self._touched.add(("list", ""))

    def cell(self, cell_id: str) -> CellPosition:
        """A cell's position, to be changed."""
        self.touch_cell(cell_id)
        return self.cells.setdefault(cell_id, CellPosition())

    def save(self) -> None:
        tables: dict[str, dict[Any, Any]] = {"file": self.files, "record": self.records, "cell": self.cells}
        tables["list"] = {"": self.cell_list}
        self.folder.kept_in = self._kept_in
        folder = pack(self.folder)
        kept, dropped = [(self._folder, "folder", b"", folder)], []
        if not self._touched and folder == self._saved_folder:
            return
        for kind, name in self._touched:
            key = self._folder, kind, os.fsencode(str(name))
            if (value := tables[kind].get(name)) is None:
                dropped.append(key)
            else:
                kept.append((*key, _packed(value)))
        try:
            with self._connection as connection:
                connection.executemany("REPLACE INTO position VALUES (?, ?, ?, ?)", kept)
                connection.executemany("DELETE FROM position WHERE (folder, kind, name) = (?, ?, ?)", dropped)
        except sqlite3.Error as error:
            raise self._unusable(error) from None
        self._touched, self._saved_folder = set(), folder

    def revert(self) -> None:
        try:
            query = "SELECT kind, name, value FROM position WHERE folder = ?"
            rows = self._connection.execute(query, [self._folder]).fetchall()
        except sqlite3.Error as error:  # on a full disk, a save that failed may first have to be rolled back
            raise self._unusable(error) from None
        self.files, self.records, self.cells, self.folder, self._touched = {}, {}, {}, FolderPosition(), set()
        self.cell_list = b""
        for kind, name, value in rows:
            if kind == "file":
                self.files[os.fsdecode(name)] = unpack(value, FilePosition)
            elif kind == "record":
                self.records[int(name)] = _with_names(unpack(value, FileRecord), _decoded)
            elif kind == "cell":
                self.cells[os.fsdecode(name)] = unpack(value, CellPosition)
            elif kind == "list":
                self.cell_list = unpack(value, bytes)
            else:
                self.folder = unpack(value, FolderPosition)
        self._saved_folder = pack(self.folder)

    def forget_all(self) -> None:
        """Start again in every folder, for a store that is new."""
        self._forget("DELETE FROM position")

    def forget_folder(self) -> None:
        self._forget("DELETE FROM position WHERE folder = ?", self._folder)

    def _forget(self, statement: str, *parameters: bytes) -> None:
        try:
            with self._connection as connection:
                connection.execute(statement, parameters)
        except sqlite3.Error as error:
            raise self._unusable(error) from None
        self.revert()

    def close(self) -> None:
        self._connection.close()


def copy_positions(path: Path, target: Path) -> None:
    """Copy a file of positions as it stands at one moment. If there is none, an earlier copy is deleted."""
    partial = Path(f"{target}.partial")
    try:
        partial.unlink(missing_ok=True)
        if not path.is_file():
            target.unlink(missing_ok=True)
            return
        partial.parent.mkdir(parents=True, exist_ok=True)
        with closing(sqlite3.connect(path, timeout=60)) as source, closing(sqlite3.connect(partial)) as copy:
            source.backup(copy)
        partial.replace(target)
    except (OSError, sqlite3.Error) as error:
        raise PositionsError(f"cannot copy the positions in {path} to {target}: {error}") from None


class PositionsError(RigwatchError):
    """The file of positions cannot be read or written."""


def _encoded(name: str) -> str:
    """A file's name may hold bytes that are no text, which MessagePack refuses. Latin-1 carries any byte."""
    return os.fsencode(name).decode("latin-1")


def _decoded(name: str) -> str:
    return os.fsdecode(name.encode("latin-1"))


def _with_names(record: FileRecord, change: Callable[[str], str]) -> FileRecord:
    names = {field: getattr(record, field) for field in ("name", "first_name", "named_as")}
    if all(map(str.isascii, names.values())):
        return record
    return msgspec.structs.replace(record, **{field: change(name) for field, name in names.items()})


def _packed(value: object) -> bytes:
    return pack(_with_names(value, _encoded) if isinstance(value, FileRecord) else value)
