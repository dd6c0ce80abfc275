"""The edits that a store keeps, and the checks that a new one must pass."""

import sqlite3
from collections.abc import Collection
from typing import Final, NamedTuple

from btpf.edit_log import CHANGES_OF_IDENTITY, Binding, BoundEdit, EditLog
from btpf.edits import describe
from btpf.errors import RigwatchError, suggest
from btpf.events import Edit
from connectors.store.identities import Identities

_HAS_DATA: Final = "SELECT 1 FROM statuses WHERE cell_id = ? AND (cycle IS NOT NULL OR time_s != 0)"


class LoggedEdit(NamedTuple):
    edit: Edit
    cell_id: str
    """The cell's present name."""
    words: str
    undone: bool
    """It was taken back, or was refused."""


def edit_log(connection: sqlite3.Connection, cell_id: str | None = None) -> list[LoggedEdit]:
    """The edits and notes of one cell or of all, oldest first."""
    return logged(Identities(connection).log, cell_id)


def logged(log: EditLog, cell_id: str | None = None) -> list[LoggedEdit]:
    found = []
    for entry in log.entries.values():
        (edit, binding), words = entry, describe(entry.edit)
        if edit.action == "undo" and (subject := log.subject_of(entry)) is not entry:
            is_redo = log.entries[edit.undoes].edit.action == "undo"
            words = f"undo {'an undo of ' * is_redo}“{describe(subject.edit)}”"
        words += f" (refused: {binding.refusal})" * bool(binding.refusal)
        found.append(LoggedEdit(edit, log.cell_of(entry), words, edit.edit_id in log.undone or bool(binding.refusal)))
    return [entry for entry in found if cell_id in (None, entry.cell_id)]


def present_name(connection: sqlite3.Connection, name: str) -> str | None:
    """What a cell that was once called so is called now. None if it is removed, and the same name if it is unknown."""
    return Identities(connection).present_name(name)


def binding_of(identities: Identities, edit: Edit) -> Binding:
    """The cells that an edit's names mean now. A key is empty for a name that no cell has had."""
    if edit.undoes in identities.log.entries:
        return Binding(identities.log.entries[edit.undoes].binding.key)
    to_key = identities.key_once_called(edit.to) if edit.action == "merge" else ""
    return Binding(identities.key_once_called(edit.cell_id) or "", to_key or "", numbers=edit.cycles)


def why_refused(connection: sqlite3.Connection, identities: Identities, entry: BoundEdit) -> str:
    """Why an edit would lose results or mix two cells, or nothing."""
    (edit, binding), log = entry, identities.log
    if edit.action == "undo" and (trouble := _why_no_undo(edit, log)):
        return trouble
    subject = log.subject_of(entry)
    if edit.action != "purge" and any(map(log.is_purged, filter(None, (binding.key, subject.binding.to_key)))):
        return "its cell has been purged"
    if subject.edit.action not in CHANGES_OF_IDENTITY:
        return ""
    keys = [subject.binding.key, subject.binding.to_key]
    for name in filter(None, map(log.name_of, keys)) if subject.edit.action == "merge" else ():
        if connection.execute("SELECT 1 FROM cells WHERE cell_id = ? AND NOT whole", (name,)).fetchone():
            return (
                f"the archive lacks some of the data of {name!r}, so that would lose results. "
                "Let `rigwatch watch` read all its files first"
            )
    if edit.action == "rename" and log.is_removed(binding.key):
        return f"{edit.cell_id!r} has been removed"

    def holder_of(name: str) -> str | None:
        """A name under which nothing but an end or a row of the cell list has come is not taken."""
        return identities.holder_of(name) if connection.execute(_HAS_DATA, (name,)).fetchone() else None

    return log.clash(entry, identities.related(keys), holder_of)


def check_edit(edit: Edit, log: EditLog, cell_ids: Collection[str]) -> None:
    """Raise RigwatchError if the edit names a cell or an edit that is not there, or a name that is taken."""
    if edit.action == "undo":
        if trouble := _why_no_undo(edit, log):
            raise RigwatchError(trouble)
        return
    for name in (edit.cell_id, edit.to) if edit.action == "merge" else (edit.cell_id,):
        if name not in cell_ids:
            raise no_such_cell(name, log, cell_ids)
    if edit.action == "rename" and edit.to in cell_ids:
        raise RigwatchError(f"there is a cell {edit.to!r} already. If the two are one cell, use `rigwatch cells merge`")
    if edit.action == "merge" and edit.to == edit.cell_id:
        raise RigwatchError("a cell cannot be merged into itself")


def check_against_store(connection: sqlite3.Connection, edit: Edit) -> None:
    """Raise RigwatchError if the store would refuse the edit, or if it names cycles that the cell has not had."""
    identities = Identities(connection)
    if refusal := why_refused(connection, identities, BoundEdit(edit, binding_of(identities, edit))):
        raise RigwatchError(f"that cannot be {'undone' if edit.action == 'undo' else 'done'}: {refusal}")
    first, last = _cycles_of(connection, edit.cell_id) if edit.cycles else (0, 0)
    for low, high in edit.cycles:
        if first is None or last is None or low > last or high < first:
            has = "it has none yet" if first is None else f"its cycles are {first} to {last}"
            raise RigwatchError(f"{edit.cell_id} has no cycle {low}: {has}")


def _cycles_of(connection: sqlite3.Connection, cell_id: str) -> tuple[int | None, int | None]:
    """The first and the last, which may still be running."""
    tables = ("cycles", "predictions", "curve_events", "statuses")
    numbers = " UNION ALL ".join(f"SELECT cycle FROM {table} WHERE cell_id = :cell" for table in tables)
    first, last = connection.execute(f"SELECT min(cycle), max(cycle) FROM ({numbers})", {"cell": cell_id}).fetchone()
    return first, last


def _why_no_undo(edit: Edit, log: EditLog) -> str:
    if edit.undoes not in log.entries:
        return f"there is no edit {edit.undoes!r}: `rigwatch cells log` lists them"
    if edit.undoes in log.undone:
        return f"the edit {edit.undoes} has been undone already"
    return f"the edit {edit.undoes} was refused, and has no effect" if log.entries[edit.undoes].binding.refusal else ""


def doubt_about(connection: sqlite3.Connection, edit: Edit) -> str | None:
    """A warning for an edit that may not do what is meant."""
    if edit.cycles and (last := _cycles_of(connection, edit.cell_id)[1] or 0) < max(high for _, high in edit.cycles):
        return f"{edit.cell_id} has come only to cycle {last}. The later ones will be excluded as they come"
    if edit.action != "merge":
        return None
    query = "SELECT min(cycles.time_s), max(cycles.time_s) FROM cycles JOIN statuses USING (cell_id)"
    spans = [
        connection.execute(f"{query} WHERE cell_id = ? AND has_clock", (name,)).fetchone()
        for name in (edit.cell_id, edit.to)
    ]
    firsts_s, lasts_s = zip(*spans, strict=True)
    if None in firsts_s or max(firsts_s) > min(lasts_s):
        return None
    return (
        f"{edit.cell_id} and {edit.to} were cycling at the same time. Unless they are two exports of one run, "
        "they are two cells, and the merged results are wrong"
    )


def no_such_cell(name: str, log: EditLog, known: Collection[str]) -> RigwatchError:
    return RigwatchError(f"there is no cell {name!r}: {_whereabouts(name, log, known)}")


def _whereabouts(name: str, log: EditLog, known: Collection[str]) -> str:
    for edit, binding in reversed(log.entries.values()):
        if name == edit.cell_id and log.is_purged(binding.key):
            return "it was purged"
        if name == edit.cell_id and log.is_removed(binding.key):
            return "it was removed, and `rigwatch cells undo` brings it back"
        if name == edit.cell_id and (present := log.name_of(binding.key)) in known:
            return f"it is now called {present!r}"
    return suggest(name, known) if known else "there are no cells yet"
