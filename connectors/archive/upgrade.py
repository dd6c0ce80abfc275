"""Gives the cells of a store of version 2 their permanent ids, and binds its edits to those.

That version found an edit's cell by its name each time the log was read. This reads it so once more, for good.
"""

import sqlite3
from dataclasses import dataclass, field

from msgspec import Struct

from btpf.edit_log import Binding, BoundEdit, Test
from btpf.events import SAMPLE_COLUMNS, Edit
from btpf.packing import unpack
from connectors.archive.pieces import ArchiveError
from connectors.archive.samples import SampleArchive, columns_of_source
from connectors.archive.sources import Source, SourceTable, first_rows_of
from connectors.store.identities import Identities, own_name


class _Sender(Struct):
    sent_id: str
    test: int = 1


@dataclass(eq=False)
class _NamedCell:
    name: str
    members: list[str]
    """The names that its data would have without edits, the main one last."""
    edit_ids: set[str] = field(default_factory=set)


def upgrade_history(connection: sqlite3.Connection) -> None:
    """Inside the transaction that raises the store's version."""
    identities, table = Identities(connection), SourceTable(connection)
    senders = [unpack(body, _Sender) for (body,) in connection.execute("SELECT body FROM senders")]
    sources = [table.by_id(key) for (key,) in connection.execute("SELECT id FROM archive_sources").fetchall()]
    places = {(one.sent_id, one.test) for one in senders} | {(one.sent_id, one.test) for one in sources if one}
    tests = {
        (one, number): Test(f"{number} {one}", one, number, own_name(one, number)) for one, number in sorted(places)
    }
    keys = {test.name: test.key for test in tests.values()}
    for test in tests.values():
        identities.put(test._replace(joins=keys[test.name] * (keys[test.name] != test.key)))
    for source in filter(None, sources):
        source.homes = (tests[source.sent_id, source.test].key,) * source.has_data
        _summarise(connection, source)
        table.mark(source)
    table.save()

    cells = _bind_edits(connection, identities, keys)
    for cell in cells:
        _unite(connection, identities, cell, keys)
    for test in tests.values():
        identities.place(test.key)


def _summarise(connection: sqlite3.Connection, source: Source) -> None:
    archive = SampleArchive(connection)
    spans, held = archive.spans(source), columns_of_source(connection, source.id)
    source.end = max((stop for _, stop in spans), default=source.reached) if source.samples else 0
    source.columns = tuple(name for name in SAMPLE_COLUMNS if name in held)
    try:
        if spans and not source.missing:
            source.first_rows = first_rows_of(archive.read(source, "-", *spans[0])[0])
    except ArchiveError:  # a rebuild reports it
        pass


def _bind_edits(connection: sqlite3.Connection, identities: Identities, keys: dict[str, str]) -> list[_NamedCell]:
    rows = connection.execute("SELECT cell_id, body FROM edits ORDER BY rowid").fetchall()
    edits = [Edit.model_validate_json(body).model_copy(update={"cell_id": name}) for name, body in rows]
    undone: set[str] = set()
    for edit in reversed(edits):
        if edit.action == "undo" and edit.edit_id not in undone:
            undone.add(edit.undoes)
    by_name: dict[str, _NamedCell] = {}
    by_member: dict[str, _NamedCell] = {}

    def cell_called(name: str) -> _NamedCell:
        if name not in by_name:
            by_name[name] = _NamedCell(name, [] if name in by_member else [name])
            by_member.setdefault(name, by_name[name])
        return by_name[name]

    def key_of(cell: _NamedCell) -> str:
        return next((keys[member] for member in reversed(cell.members) if member in keys), "")

    bindings: dict[str, Binding] = {}
    for edit in edits:
        cell = by_name.get(edit.cell_id) or by_member.get(edit.cell_id) or cell_called(edit.cell_id)
        moves = edit.action in ("rename", "merge") and edit.to != cell.name
        to_key = key_of(by_name[edit.to]) if edit.to in by_name else keys.get(edit.to, "")
        bindings[edit.edit_id] = Binding(key_of(cell), to_key * (edit.action == "merge"), numbers=edit.cycles)
        cell.edit_ids.add(edit.edit_id)
        if moves and edit.edit_id not in undone:
            target, is_rename = cell_called(edit.to), edit.action == "rename"
            del by_name[cell.name]
            target.members = [*target.members, *cell.members] if is_rename else [*cell.members, *target.members]
            target.edit_ids |= cell.edit_ids
            by_member |= dict.fromkeys(cell.members, target)
            for other in edits if not is_rename else ():
                if other.action == "exclude" and other.edit_id in cell.edit_ids:
                    bindings[other.edit_id] = Binding(key_of(cell), refusal="it ended when its cell was merged")

    for edit in edits:
        binding, cell = bindings[edit.edit_id], next(one for one in by_name.values() if edit.edit_id in one.edit_ids)
        query = "SELECT time_s, cycle FROM notices WHERE cell_id = ? AND kind = 'note' AND message = ?"
        shown = connection.execute(query, (cell.name, edit.text)).fetchone() if edit.action == "note" else None
        # With its data under another id by now, an edit goes to the cell that it ended up with.
        key = binding.key or key_of(cell) * (edit.action != "merge")
        bound = Binding(key, binding.to_key, (), binding.numbers, None if edit.cycles else shown, binding.refusal)
        identities.write_edit(BoundEdit(edit, bound))
    return list(by_name.values())


def _unite(connection: sqlite3.Connection, identities: Identities, cell: _NamedCell, keys: dict[str, str]) -> None:
    """Make one cell, of the right name, of all the tests that were one."""
    log, own = identities.log, [keys[member] for member in reversed(cell.members) if member in keys]
    if not own:
        return
    named = [key for key in own if log.last_name_of(key) == cell.name]
    root = log.root(next((key for key in named if log.root(key) in log.renames), (named or own)[0]))
    for key in own:
        if (other := identities.test(log.root(key))) and other.key != root:
            by = log.renames[root].edit_id if root in log.renames else ""
            is_own_name = other.key not in log.renames and not log.is_removed(other.key)
            identities.put(other._replace(joins=root, joins_by=by) if is_own_name else other._replace(part_of=root))
    if not named and (test := identities.test(root)):
        identities.put(test._replace(name=cell.name))
    for edit, binding in list(log.entries.values()):
        if edit.action == "remove" and edit.edit_id in cell.edit_ids - log.undone and binding.key != root:
            identities.write_edit(BoundEdit(edit, Binding(root)))
    connection.execute("UPDATE removed_rows SET cell_id = ? WHERE cell_id = ?", (root, cell.name))
