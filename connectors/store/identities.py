"""Which cell is which in a store: its tests with their permanent ids, and the edits that are bound to those."""

import sqlite3
import uuid
from collections.abc import Iterable
from typing import Final

from btpf.edit_log import Binding, BoundEdit, EditLog, Test
from btpf.events import Edit, event_json
from btpf.packing import pack, unpack
from connectors.store.facts import fact, set_fact

_TEST: Final = ", ".join(Test._fields)


def own_name(sent_id: str, number: int) -> str:
    """The name of a test before any edit."""
    return sent_id if number == 1 else f"{sent_id[:190]}-test{number}"


class Identities:
    """Call `forget` at the end of each transaction, since other processes may then write."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection
        self._log: tuple[str | None, EditLog] | None = None
        self._is_checked = False

    @property
    def log(self) -> EditLog:
        if self._log is None or not self._is_checked:
            version, self._is_checked = fact(self._connection, "edits_version"), True
            if self._log is None or self._log[0] != version:
                query = "SELECT edits.body, b.body FROM edits JOIN edit_bindings b USING (edit_id) ORDER BY edits.rowid"
                rows = self._connection.execute(query)
                entries = (BoundEdit(Edit.model_validate_json(edit), unpack(bound, Binding)) for edit, bound in rows)
                self._log = version, EditLog(entries, self.test)
        return self._log[1]

    def forget(self, rolled_back: bool = False) -> None:
        self._is_checked, self._log = False, None if rolled_back else self._log

    def write_edit(self, entry: BoundEdit) -> None:
        """Store a new edit, or a new binding of a known one."""
        (edit, binding), log, execute = entry, self.log, self._connection.execute
        execute("INSERT OR IGNORE INTO edits VALUES (?, ?, ?)", (edit.edit_id, edit.cell_id, event_json(edit).decode()))
        execute("INSERT OR REPLACE INTO edit_bindings VALUES (?, ?)", (edit.edit_id, pack(binding)))
        log.add(entry)
        self._log = self.note_change(), log

    def blank_edit(self, edit_id: str) -> None:
        """Delete what was written in an edit. That it was made stays known, so that it is not made again."""
        edit, binding = self.log.entries[edit_id]
        blank = edit.model_copy(update={"text": "(purged)" * bool(edit.text), "values": None})
        self._connection.execute("UPDATE edits SET body = ? WHERE edit_id = ?", (event_json(blank).decode(), edit_id))
        self.write_edit(BoundEdit(blank, binding))

    def note_change(self) -> str:
        """Make other processes look again at which cell is which."""
        set_fact(self._connection, "edits_version", version := uuid.uuid4().hex)
        return version

    def test(self, key: str) -> Test | None:
        return next(iter(self._tests("key = ?", key)), None)

    def of_sender(self, sent_id: str) -> list[Test]:
        return self._tests("sent_id = ? ORDER BY number", sent_id)

    def of_cell(self, root: str) -> list[Test]:
        """The tests that make up a cell, its own last."""
        return self._tests("root = ? ORDER BY key = root, rowid", root)

    def put(self, test: Test) -> None:
        """Which cell it belongs to stays as it was, until `place` is called."""
        changes = ", ".join(f"{name} = excluded.{name}" for name in Test._fields[1:])
        statement = (
            f"INSERT INTO tests ({_TEST}) VALUES (?, ?, ?, ?, ?, ?, ?) ON CONFLICT (key) DO UPDATE SET {changes}"
        )
        self._connection.execute(statement, test)

    def place(self, key: str) -> None:
        """Note which cell a test belongs to by the edits."""
        row = self.log.root(key), self.log.name_of(key), key
        self._connection.execute("UPDATE tests SET root = ?, cell_id = ? WHERE key = ?", row)

    def placed(self, key: str) -> tuple[str | None, str | None]:
        """The key and the name of a test's cell, as last noted. The name is None if it is removed."""
        row = self._connection.execute("SELECT root, cell_id FROM tests WHERE key = ?", (key,)).fetchone()
        return row or (None, None)

    def delete(self, key: str) -> None:
        self._connection.execute("DELETE FROM tests WHERE key = ?", (key,))

    def cell_of(self, sent_id: str, number: int | None = None) -> str | None:
        """The name of the cell that a test under this id, by default the latest, belongs to. None if it is removed."""
        query = (
            "SELECT cell_id FROM tests WHERE sent_id = ? AND coalesce(number = ?, true) ORDER BY number DESC LIMIT 1"
        )
        row = self._connection.execute(query, (sent_id, number)).fetchone()
        return sent_id if row is None else None if row[0] is None else str(row[0])

    def holder_of(self, name: str) -> str | None:
        """The key of the cell that has this name now."""
        row = self._connection.execute("SELECT root FROM tests WHERE cell_id = ? LIMIT 1", (name,)).fetchone()
        return None if row is None else str(row[0])

    def key_once_called(self, name: str) -> str | None:
        """The key of the cell that has this name, or else of the one that had it last."""
        earlier = (
            binding.key
            for edit, binding in reversed(self.log.entries.values())
            if name == edit.cell_id or (edit.action == "rename" and name == edit.to and not binding.refusal)
        )
        key = self.holder_of(name) or next(filter(self.test, earlier), None)
        key = key or next((test.key for test in self._tests("name = ?", name)), None)
        return key and self.log.root(key)

    def present_name(self, name: str) -> str | None:
        """What a cell that was once called so is called now. None if it is removed, and the same if it is unknown."""
        return name if (key := self.key_once_called(name)) is None else self.log.name_of(key)

    def edited_ids(self) -> set[str]:
        """The ids that the data of edited cells is sent under, and all the names that those cells have had."""
        names = {name for edit, _ in self.log.entries.values() for name in (edit.cell_id, edit.to) if name}
        roots = {self.placed(binding.key)[0] for _, binding in self.log.entries.values()}
        return names | {test.sent_id for root in filter(None, roots) for test in self.of_cell(root)}

    def related(self, keys: Iterable[str]) -> set[str]:
        """These keys, and all whose cell may change with theirs."""
        found, waiting, merges = set[str](), list(keys), self.log.merges
        query = """SELECT key FROM tests WHERE root = (SELECT root FROM tests WHERE key = :key)
            UNION SELECT key FROM tests WHERE joins = :key AND joins != ''"""
        while waiting:
            if (key := waiting.pop()) and key not in found:
                found.add(key)
                waiting += [one for (one,) in self._connection.execute(query, {"key": key})]
                waiting += [merges.get(key, ""), *(one for one, target in merges.items() if target == key)]
                waiting += [test.joins, test.part_of] if (test := self.test(key)) else []
        return found

    def _tests(self, condition: str, *values: object) -> list[Test]:
        return list(map(Test._make, self._connection.execute(f"SELECT {_TEST} FROM tests WHERE {condition}", values)))
