"""Alerts that are still to be told, in a SQLite file that outlives the process. Several processes may share one."""

import sqlite3
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Final, NamedTuple, cast
from uuid import uuid4

from btpf.errors import DeliveryError, NewerFormatError
from btpf.results import Alert, pack_results, unpack_results

OUTBOX_VERSION: Final = 1
KEPT_S: Final = 30 * 86_400.0
"""For this long an alert is tried, and a repeat of it is recognised."""
_TURN_S: Final = 90.0  # longer than any one attempt; it only runs out when its holder was killed

_SCHEMA: Final = (
    """CREATE TABLE alert (
        id INTEGER PRIMARY KEY, identity TEXT NOT NULL UNIQUE, packed BLOB NOT NULL, queued_s REAL NOT NULL,
        told_to_all INTEGER NOT NULL DEFAULT 0)""",
    "CREATE INDEX alert_waiting ON alert (id) WHERE NOT told_to_all",
    "CREATE INDEX alert_age ON alert (queued_s)",
    """CREATE TABLE told (
        alert_id INTEGER NOT NULL REFERENCES alert ON DELETE CASCADE, recipient TEXT NOT NULL,
        PRIMARY KEY (alert_id, recipient))""",
    "CREATE TABLE turn (recipient TEXT PRIMARY KEY, holder TEXT NOT NULL, until_s REAL NOT NULL)",
    f"PRAGMA user_version = {OUTBOX_VERSION}",
)
_FAILURES: Final = (
    "CREATE TABLE IF NOT EXISTS failure (recipient TEXT PRIMARY KEY, name TEXT, since_s REAL, reason TEXT)"
)


class Waiting(NamedTuple):
    alert: Alert
    queued_s: float


class Outbox:
    """The alerts that wait, and who has been told of each. It is safe to use from any thread.

    Every method raises DeliveryError if the file cannot be read or written.
    An alert waits until all the present recipients have it, so one whose URL was wrong gets it once that is mended.
    """

    def __init__(self, path: Path, url_ids: Mapping[str, str]) -> None:
        """`url_ids` has the id of each recipient, with that of the URL that names it."""
        self._path = path
        self._recipient_ids = frozenset(url_ids)
        self._holder = uuid4().hex
        self._lock = threading.Lock()
        with self._reporting():
            path.parent.mkdir(parents=True, exist_ok=True)
            self._connection = sqlite3.connect(path, timeout=30, isolation_level=None, check_same_thread=False)
            self._connection.execute("PRAGMA foreign_keys = ON")
        with self._transaction() as connection:
            (version,) = connection.execute("PRAGMA user_version").fetchone()
            if version > OUTBOX_VERSION:
                raise NewerFormatError(f"the outbox {path}", version, OUTBOX_VERSION)
            if not version:
                for statement in _SCHEMA:
                    connection.execute(statement)
            connection.execute(_FAILURES)
            if places := ", ".join("?" * len(url_ids)):
                connection.execute(f"DELETE FROM failure WHERE recipient NOT IN ({places})", list(url_ids))
            inherit = "INSERT OR IGNORE INTO told SELECT alert_id, ? FROM told WHERE recipient = ?"
            connection.executemany(inherit, url_ids.items())

    def add(self, alerts: Sequence[Alert]) -> None:
        now_s = time.time()
        with self._transaction() as connection:
            connection.execute("DELETE FROM alert WHERE queued_s < ?", (now_s - KEPT_S,))
            connection.executemany(
                "INSERT OR IGNORE INTO alert (identity, packed, queued_s) VALUES (?, ?, ?)",
                [(_identity(alert), pack_results([alert]), now_s) for alert in alerts],
            )

    def waiting_for(self, recipient_id: str) -> list[Waiting]:
        """The alerts that the recipient has not had, oldest first."""
        with self._reporting():
            rows = self._connection.execute(
                """SELECT packed, queued_s FROM alert WHERE NOT told_to_all
                   AND NOT EXISTS (SELECT 1 FROM told WHERE alert_id = id AND recipient = ?) ORDER BY id""",
                (recipient_id,),
            ).fetchall()
        return [Waiting(cast(Alert, unpack_results(packed)[0]), queued_s) for packed, queued_s in rows]

    def mark_told(self, recipient_id: str, alerts: Sequence[Alert]) -> None:
        with self._transaction() as connection:
            for identity in map(_identity, alerts):
                connection.execute(
                    "INSERT OR IGNORE INTO told SELECT id, ? FROM alert WHERE identity = ?", (recipient_id, identity)
                )
                told = connection.execute(
                    "SELECT recipient FROM told JOIN alert ON id = alert_id WHERE identity = ?", (identity,)
                )
                if self._recipient_ids <= {recipient for (recipient,) in told}:
                    connection.execute("UPDATE alert SET told_to_all = 1 WHERE identity = ?", (identity,))

    def note_failure(self, recipient_id: str, name: str, reason: str) -> None:
        with self._transaction() as connection:
            connection.execute(
                """INSERT INTO failure VALUES (?, ?, ?, ?)
                   ON CONFLICT (recipient) DO UPDATE SET name = excluded.name, reason = excluded.reason""",
                (recipient_id, name, time.time(), reason),
            )

    def failing(self) -> set[str]:
        """The ids of the recipients whose messages do not go out."""
        with self._reporting():
            return {recipient for (recipient,) in self._connection.execute("SELECT recipient FROM failure")}

    def clear_failure(self, recipient_id: str) -> None:
        with self._transaction() as connection:
            connection.execute("DELETE FROM failure WHERE recipient = ?", (recipient_id,))

    def take_turn(self, recipient_id: str) -> bool:
        """Become, or stay, the one process that sends to the recipient. False while another is."""
        now_s = time.time()
        with self._transaction() as connection:
            taken = connection.execute(
                """INSERT INTO turn VALUES (:recipient, :holder, :until_s) ON CONFLICT (recipient)
                   DO UPDATE SET holder = :holder, until_s = :until_s WHERE holder = :holder OR until_s < :now_s""",
                {"recipient": recipient_id, "holder": self._holder, "until_s": now_s + _TURN_S, "now_s": now_s},
            )
            return taken.rowcount == 1

    def end_turn(self, recipient_id: str) -> None:
        with self._transaction() as connection:
            connection.execute("DELETE FROM turn WHERE recipient = ? AND holder = ?", (recipient_id, self._holder))

    def close(self) -> None:
        with self._lock:
            self._connection.close()

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        with self._reporting(), self._connection:
            self._connection.execute("BEGIN IMMEDIATE")
            yield self._connection

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            with self._lock:
                yield
        except (sqlite3.Error, OSError) as error:
            raise DeliveryError(f"cannot use the outbox of notifications {self._path}: {error}") from None


def copy_outbox(path: Path, target: Path) -> None:
    """Copy the outbox, if there is one, so that a restored store tells nobody again of what they were told."""
    if path.exists():
        try:
            with closing(sqlite3.connect(path, timeout=30)) as source, closing(sqlite3.connect(target)) as copy:
                source.backup(copy)
        except sqlite3.Error as error:
            raise DeliveryError(f"cannot copy the outbox of notifications {path} to {target}: {error}") from None


def failing_recipients(path: Path) -> list[str]:
    """A sentence for each recipient whose messages do not go out, whichever process tried to send them."""
    if not path.exists():
        return []
    try:
        with closing(sqlite3.connect(path, timeout=30)) as connection:
            known = connection.execute("SELECT 1 FROM sqlite_master WHERE name = 'failure'").fetchone()
            rows = (
                connection.execute("SELECT name, since_s, reason FROM failure ORDER BY name").fetchall()
                if known
                else []
            )
    except sqlite3.Error as error:
        return [f"The outbox of notifications {path} cannot be read ({error}), so nobody is told of alerts"]
    return [
        f"{name} has not been reached since {time.strftime('%Y-%m-%d %H:%M', time.localtime(since_s))}: {reason}"
        for name, since_s, reason in rows
    ]


def _identity(alert: Alert) -> str:
    """What a repeat is known by. The key would not do, since the numbers start again if a cell's state is deleted."""
    whose = f" {alert.owner!a}" if alert.owner and not alert.cell_id else ""  # each owner has a digest
    return f"{alert.number} {alert.time_s} {alert.state} {alert.rule!a} {alert.cell_id!a}{whose}"
