"""Single named values of a store, such as its identity."""

import sqlite3

from btpf.errors import RigwatchError


def fact(connection: sqlite3.Connection, key: str) -> str | None:
    row = connection.execute("SELECT value FROM facts WHERE key = ?", (key,)).fetchone()
    return None if row is None else str(row[0])


def set_fact(connection: sqlite3.Connection, key: str, value: str) -> None:
    connection.execute("INSERT OR REPLACE INTO facts VALUES (?, ?)", (key, value))


def note_failure(connection: sqlite3.Connection, job: str, sentence: str) -> None:
    """Show on the page and in its health that a job in the background fails. With no sentence, it works again."""
    connection.execute("DELETE FROM facts WHERE key = ?", (f"failure {job}",))
    if sentence:
        set_fact(connection, f"failure {job}", sentence)


def refuse_copy_of_kafka(connection: sqlite3.Connection) -> None:
    if servers := fact(connection, "kafka"):
        raise RigwatchError(
            f"this store is a copy of the Kafka installation at {servers}, and only `rigwatch sink` writes to it: "
            f"give --kafka {servers} in place of --store"
        )
