"""Makes the stored rows of cells follow when a change renames, merges, parts, removes or brings back cells."""

import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager

from msgspec.structs import replace

from btpf.edit_log import BoundEdit
from connectors.store.cell_rows import bring_back, copy_record, delete_rows, put_aside, rename_rows
from connectors.store.results import write_results
from stream_app.history.cell_record import BROUGHT_BACK, CellRecord
from stream_app.history.cycle_edits import give_fingerprint
from stream_app.history.records import Records


@contextmanager
def moving_cells(records: Records, keys: Collection[str]) -> Iterator[None]:
    """Change the tests with these permanent ids, or their edits, inside this."""
    identities = records.identities
    before = {key: identities.placed(key) for key in identities.related(keys)}
    yield
    joined = _place(records, before)
    after = {key: identities.placed(key) for key in before}
    old, new = ({root: name for root, name in one.values() if root and name} for one in (before, after))
    for key in (key for key in before if before[key] != after[key]):
        if test := identities.test(key):
            for source in records.sources.sent_under(test.sent_id):
                if source.test == test.number:
                    records.sources.move(source, source.sent_id, after[key][1])
    returning = [root for root in new.keys() - old.keys() if _is_put_aside(records, root)]
    if returning or any(new.get(root) != name for root, name in old.items()):
        _move_rows(records, old, new, {root: after[root][0] for root in old})
        for root in returning:
            _bring_back(records, root, new[root], old.get(before[root][0] or ""))
    for name in new.values():
        if records.find_cell(name) or any(source.has_data for source in records.sources.of_cell(name)):
            records.review_timeline(cell := records.cell(name))
            records.review_registration(cell)
    for name, sent_id in joined:
        message = f"What is sent as {sent_id} counts to this cell, which was given that name"
        message += ". If it is another cell, undo that rename, or give the other data an id of its own"
        records.notice(name, "new_test", message)


def _place(records: Records, before: dict[str, tuple[str | None, str | None]]) -> list[tuple[str, str]]:
    """Note each test's cell. A test that gets the name of another cell is that cell's. Gives those, by name and id."""
    identities, log, joined = records.identities, records.identities.log, []
    for key in identities.related(before):
        before.setdefault(key, identities.placed(key))
        identities.place(key)
    names = [name for name in {identities.placed(key)[1] for key in before} if name is not None]
    while names:
        name, query = names.pop(), "SELECT DISTINCT root FROM tests WHERE cell_id = ?"
        roots = [root for (root,) in records.connection.execute(query, (name,))]
        roots.sort(key=lambda root: (root not in log.renames, before.get(root, (root, name)) != (root, name)))
        for test in filter(None, map(identities.test, roots[1:])):
            if test.key in log.renames:  # it was out of sight, as part of another cell, when its name was given away
                edit, binding = log.entries[log.renames[test.key].edit_id]
                identities.write_edit(BoundEdit(edit, replace(binding, refusal="another cell has since got that name")))
            else:
                by = log.renames[roots[0]].edit_id if roots[0] in log.renames else ""
                identities.put(test._replace(joins=roots[0], joins_by=by))
                has_data = any(one.has_data or one.file_name for one in records.sources.sent_under(test.sent_id))
                joined += [(name, test.sent_id)] * bool(by and has_data)
            for key in identities.related([test.key]):
                before.setdefault(key, identities.placed(key))
                identities.place(key)
            names += filter(None, {log.name_of(test.key)} - {name})
    return joined


def _move_rows(records: Records, old: dict[str, str], new: dict[str, str], roots: dict[str, str | None]) -> None:
    """`old` and `new` give the name of each cell by its permanent id. `roots` says what each old one is now part of."""
    connection, taken = records.connection, set(old)
    records.write_results()
    write_results(connection, records.said)
    records.said = []
    records.save_cells()
    moved: list[tuple[CellRecord, str]] = []
    for key, name in old.items():
        if new.get(key) == name or (cell := records.find_cell(name)) is None:
            continue
        root = roots[key]
        if root is None and not records.identities.test(key):
            root = next((other for other in new.keys() - taken if new[other] == name), None)
        if root in new and (root == key or (root not in taken and not _is_put_aside(records, root))):
            assert root is not None
            rename_rows(connection, name, f"\0{root}")  # by way of a name that no cell has, since two may swap
            moved.append((cell, root))
            taken.add(root)
        elif root is not None:
            if root in new and (heir := records.find_cell(old.get(root))) and heir.cell_id == new[root]:
                heir.borrowed[key] = copy_record(connection, name, heir.cell_id)
            put_aside(connection, name, key)
        else:
            delete_rows(connection, name)
        records.delete_cell(name)
        records.put_cell(CellRecord(name, is_gone=True, changed_s=time.time()))
    for cell, root in moved:
        rename_rows(connection, f"\0{root}", new[root])
        cell.cell_id, cell.key, cell.generation = new[root], root, time.time_ns() // 1000
        records.put_cell(cell)


def _is_put_aside(records: Records, key: str | None) -> bool:
    return bool(records.connection.execute("SELECT 1 FROM removed_rows WHERE cell_id = ?", (key,)).fetchone())


def _bring_back(records: Records, key: str, name: str, host: str | None) -> None:
    """`host` is the cell that it was part of meanwhile."""
    if (other := records.find_cell(host)) and key in other.borrowed:
        statement = "DELETE FROM alerts WHERE cell_id = ? AND number BETWEEN ? AND ?"
        records.connection.execute(statement, (host, *other.borrowed.pop(key)))
    records.delete_cell(name)
    delete_rows(records.connection, name)
    bring_back(records.connection, key, name)
    if row := records.find_cell(name):
        row.cell_id, row.key, row.progress.observations, row.findings = name, key, None, ("",)
        if not row.wanted.name:
            give_fingerprint(records, row, key, figures=2)
        row.revise(BROUGHT_BACK)
