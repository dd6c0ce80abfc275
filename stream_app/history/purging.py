"""Deleting a cell for good. Only the outline of its sources stays, so that its files do not bring it back."""

import sqlite3
from collections.abc import Iterable

from connectors.archive.sources import SourceTable
from connectors.store.identities import Identities
from stream_app.history.records import Records


def purge(records: Records, root: str) -> None:
    """Delete the data, the results and the edits of a cell that has just been removed."""
    identities, connection = records.identities, records.connection
    tests = identities.of_cell(root)
    for test in tests:
        connection.execute("DELETE FROM removed_rows WHERE cell_id = ?", (test.key,))
        sender = records.sender(test.sent_id)
        sender.earlier = sender.earlier | {number: "" for number in sender.earlier if number == test.number}
        if all(identities.log.root(other.key) == root for other in identities.of_sender(test.sent_id)):
            sender.inherited, sender.partial, sender.complete, sender.before = "", "", "", (0, 0, "")
        for source in (one for one in records.sources.sent_under(test.sent_id) if one.test == test.number):
            records.samples.delete(source)
            connection.execute("DELETE FROM archive_events WHERE home = ?", (source.id,))
            source.is_purged, source.missing, source.first_rows, source.looked_up = True, (), (), {}
            records.sources.mark(source)
    keys = {test.key for test in tests}
    for edit, binding in list(identities.log.entries.values()):
        if binding.key in keys and (edit.text or edit.values):
            identities.blank_edit(edit.edit_id)


def forget_purged(connection: sqlite3.Connection, keys: Iterable[str]) -> None:
    """Delete what is left of those of these cells that were purged, so that a pack can bring them back."""
    identities, sources = Identities(connection), SourceTable(connection)
    tests = [test for test in map(identities.test, keys) if test and identities.log.is_purged(test.key)]
    gone = {test.key for test in tests}
    edit_ids = [(edit.edit_id,) for edit, binding in identities.log.entries.values() if binding.key in gone]
    for test in tests:
        for source in (one for one in sources.sent_under(test.sent_id) if one.test == test.number):
            sources.delete(source)
        identities.delete(test.key)
    for table in ("edits", "edit_bindings"):
        connection.executemany(f"DELETE FROM {table} WHERE edit_id = ?", edit_ids)
    identities.note_change()
