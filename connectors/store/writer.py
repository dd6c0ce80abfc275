"""Writing to a store in transactions, so that states, results and the archive never run ahead of each other."""

import sqlite3
import time
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Final

from btpf.definition import Definition, Definitions, Published
from btpf.errors import DeliveryError
from btpf.results import Result
from connectors.store.connection import StoreError, explain_store_error, is_damage, open_store
from connectors.store.facts import set_fact
from connectors.store.results import write_results

_CHECKPOINT_BYTES: Final = 8 * 2**20


class StoreWriter:
    """Several processes may each hold one on the same store; SQLite takes their transactions in turn."""

    def __init__(self, path: Path) -> None:
        self._path, self._log_path = path, Path(f"{path.resolve()}-wal")
        self.connection = open_store(path, read_only=False)
        self.connection.execute(f"PRAGMA journal_size_limit = {_CHECKPOINT_BYTES // 2}")
        self._seen_version = -1

    @contextmanager
    def transaction(self, only_locks: bool = False) -> Iterator[bool]:
        """Commit on success, else roll back. Gives whether another process has written since the last one.

        One that `only_locks` leaves that news for the next.
        """
        try:
            self._checkpoint()
            self.connection.execute("BEGIN IMMEDIATE")
            version = self.connection.execute("PRAGMA data_version").fetchone()[0]
            yield version != self._seen_version
            self.connection.execute("COMMIT")
            self._seen_version = self._seen_version if only_locks else version
        except sqlite3.Error as error:
            message = explain_store_error(error, self._path, "write to")
            if is_damage(error):
                raise StoreError(message) from None
            raise DeliveryError(f"{message}. What it holds is intact") from None
        finally:
            with suppress(sqlite3.Error):
                self.connection.rollback()

    def _checkpoint(self) -> None:
        """Move a long write-ahead log into the store, under the write lock, so that nobody commits meanwhile."""
        with suppress(OSError):
            if self._log_path.stat().st_size > _CHECKPOINT_BYTES:
                self.connection.execute("BEGIN IMMEDIATE")
                with closing(sqlite3.connect(self._path)) as other:
                    other.execute("PRAGMA wal_checkpoint(PASSIVE)")
                self.connection.rollback()

    def shrink(self) -> None:
        """Give the space of deleted rows back to the disk. Other writers wait meanwhile."""
        try:
            self.connection.execute("VACUUM")
            self.connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")  # this kind keeps all writers out
        except sqlite3.Error as error:
            raise DeliveryError(
                f"{explain_store_error(error, self._path, 'shrink')}. What it holds is intact"
            ) from None

    def live_cells(self) -> dict[str, float]:
        """The cells that are expected to go on sending, each with the seconds since its latest data was written."""
        query = "SELECT cell_id, ? - stored_s FROM statuses WHERE NOT replayed AND activity != 'ended'"
        return dict(self.connection.execute(query, (time.time(),)))

    def published(self) -> Definitions:
        rows = self.connection.execute("SELECT body, rig, chemistry FROM published ORDER BY rowid")
        return Definitions(Published(Definition.from_bytes(body), rig, chemistry) for body, rig, chemistry in rows)

    def give(self, definitions: Sequence[Definition]) -> None:
        """Apply these to every cell, in place of those that were last given."""
        with self._changing_definitions():
            self.connection.execute("DELETE FROM published WHERE given")
            self._publish([Published(one) for one in {one.id: one for one in definitions}.values()], given=True)

    def publish(self, published: Published) -> None:
        """Apply a definition to a rig or chemistry, in place of the one with the same recipe there."""
        self.replace([published], [])

    def withdraw(self, published: Published) -> None:
        """Take the definition with this recipe out of use for this rig and chemistry."""
        self.replace([], [published])

    def replace(self, publish: Sequence[Published], withdraw: Sequence[Published]) -> None:
        """Withdraw some and publish others, at once."""
        with self._changing_definitions():
            self._withdraw(withdraw)
            for one in publish:
                self._publish([one], given=False)

    @contextmanager
    def _changing_definitions(self) -> Iterator[None]:
        with self.transaction():
            self._keep_definitions()
            yield
            self.connection.execute("DELETE FROM definitions")
            self.write({}, [one.definition.info(one.rig, one.chemistry) for one in self._keep_definitions()])
            set_fact(self.connection, "definitions_version", uuid.uuid4().hex)
        self._seen_version = -1  # so that the next transaction reads them

    def _keep_definitions(self) -> Sequence[Published]:
        """Every definition that was ever in use stays in the store, so that it can be brought back."""
        published = self.published().published
        self.connection.executemany(
            "INSERT OR IGNORE INTO kept_definitions VALUES (?, ?, ?, ?, ?)",
            [(one.definition.id, one.rig, one.chemistry, one.definition.to_bytes(), time.time()) for one in published],
        )
        return published

    def _withdraw(self, published: Sequence[Published]) -> None:
        places = [(one.definition.recipe_name, one.rig, one.chemistry) for one in published]
        self.connection.executemany("DELETE FROM published WHERE recipe = ? AND rig = ? AND chemistry = ?", places)

    def _publish(self, published: Sequence[Published], given: bool) -> None:
        self._withdraw(published)
        for one in published:
            row = one.definition.recipe_name, one.rig, one.chemistry, one.definition.to_bytes(), given
            self.connection.execute("INSERT INTO published VALUES (?, ?, ?, ?, ?)", row)

    def write(self, states: Mapping[str, bytes], results: Iterable[Result]) -> None:
        self.connection.executemany("INSERT OR REPLACE INTO cell_states VALUES (?, ?)", states.items())
        self.connection.executemany("DELETE FROM cell_state_changes WHERE cell_id = ?", [(one,) for one in states])
        write_results(self.connection, results)

    def close(self) -> None:
        self.connection.close()
