"""Learning from a store and publishing the outcome: at once, or in a process of its own beside the stream."""

import os
import pickle
import sqlite3
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import IO, Final

from msgspec.structs import replace

from btpf.definition import Definitions, Published
from btpf.errors import RigwatchError
from connectors.campaign.limit import give_end_of_life
from connectors.learning import Decision, decisions, readiness
from connectors.learning.earlier import publications_of
from connectors.learning.record import record_decisions, scope_name
from connectors.store.connection import open_store
from connectors.store.facts import fact
from connectors.store.writer import StoreWriter
from rigwatch.settings.tables import Settings, load_settings

POLL_INTERVAL_S: Final = 5.0
POLL_SHARE: Final = 0.005
"""Looking for finished cells takes at most this share of the time, however many cells there are."""
RETRY_S: Final = 600.0


class Publisher:
    """Where the definitions for a store's cells live: in the store, or on Kafka if `sink` writes that store."""

    def __init__(self, store: Path, settings: Settings, kafka: str | None = None) -> None:
        with closing(open_store(store)) as connection:
            self.kafka = kafka or fact(connection, "kafka")
        self._store, self._settings = store, settings

    def live(self) -> Definitions:
        if self.kafka is None:
            with closing(StoreWriter(self._store)) as writer:
                return writer.published()
        from connectors.kafka import definitions
        from connectors.kafka.cluster import Cluster

        return Definitions(definitions.live_definitions(Cluster(self.kafka, self._settings.kafka_client)))

    def replace(self, new: Published | None, old: Sequence[Published]) -> None:
        """With a new one, the cells are at no moment without a definition."""
        if self.kafka is None:
            with closing(StoreWriter(self._store)) as writer:
                writer.replace([new] if new else [], old)
            return
        from connectors.kafka import definitions
        from connectors.kafka.cluster import Cluster

        cluster = Cluster(self.kafka, self._settings.kafka_client)
        if new:
            definitions.publish(cluster, [new])
        if old:
            definitions.withdraw(cluster, old)


def learn_from_store(
    store: Path,
    settings: Settings,
    kafka: str | None = None,
    *,
    end_of_life: float | None = None,
    only_due: bool = False,
    dry_run: bool = False,
    progress: Callable[[str], None] = lambda _: None,
) -> Iterator[Decision]:
    """Each decision, once it has been carried out and recorded. The runtime that notices it rebuilds the cells."""
    from selection_offline.automatic.proposals import proposals

    publisher = Publisher(store, settings, kafka)
    if end_of_life is not None and not dry_run:
        with closing(StoreWriter(store)) as writer, writer.transaction():
            give_end_of_life(writer.connection, end_of_life)
    with closing(open_store(store)) as connection:
        for proposal in proposals(
            connection, publisher.live(), end_of_life=end_of_life, only_due=only_due, progress=progress
        ):
            decision = proposal.decision
            if proposal.publish is not None and not dry_run:
                publisher.replace(proposal.publish, proposal.withdraw)
                replaced = "".join(f", and {one.definition.id} is withdrawn" for one in proposal.withdraw)
                done = "It is now published"
                if decision.outcome != "published":
                    done = (
                        f"Life ends at {100 * (decision.end_of_life or 0):.4g} % from now on, by {decision.definition}"
                    )
                decision = replace(decision, message=f"{decision.message} {done}{replaced}.")
            if not dry_run:
                record_decisions(store, [decision])
            yield decision


def restore_definition(
    store: Path, definition_id: str, settings: Settings | None = None, kafka: str | None = None
) -> str:
    """Publish again a definition that the store once had, for the cells that it was for. Gives what was done."""
    from selection_offline.automatic.proposals import displaced_by

    publisher, made = Publisher(store, settings or load_settings(), kafka), []
    with closing(open_store(store)) as connection:
        publications = publications_of(connection, definition_id)
    for one in publications:
        publisher.replace(one, displaced_by(one, publisher.live().published))
        scope = scope_name(one.rig, one.chemistry)
        made.append(
            Decision(
                time_s=time.time(),
                rig=one.rig,
                chemistry=one.chemistry,
                scope=scope,
                task="life" if one.definition.is_life else "soh",
                outcome="restored",
                definition=definition_id,
                message=f"{definition_id} is in use again for {scope}.",
            )
        )
    record_decisions(store, made)
    return " ".join(decision.message for decision in made)


def withdraw_definition(store: Path, definition_id: str, settings: Settings, kafka: str | None = None) -> str:
    """Take a definition out of use, for all the cells that it was published for. Gives what was done."""
    with closing(open_store(store)) as connection:
        publications_of(connection, definition_id)  # names the nearest id if this one is unknown
    publisher = Publisher(store, settings, kafka)
    in_use = [one for one in publisher.live().published if one.definition.id == definition_id]
    if not in_use:
        raise RigwatchError(f"{definition_id} is not in use. `rigwatch definitions list` shows those that are")
    publisher.replace(None, in_use)
    return f"{definition_id} is withdrawn for {' and '.join(scope_name(one.rig, one.chemistry) for one in in_use)}."


class BackgroundLearner:
    """Learns in a child process of low priority, so that neither its time nor its memory delays the stream.

    Any thread may call it. Only `run` waits.
    """

    def __init__(
        self, store: Path, settings: Settings, say: Callable[[str], None] = lambda _: None, kafka: str | None = None
    ) -> None:
        self._store, self._settings, self._say, self._kafka = store, settings, say, kafka
        self._lock = threading.Lock()
        self._child: subprocess.Popen[bytes] | None = None
        self._waiter: threading.Thread | None = None
        self._next_poll_s = 0.0
        self._closed = False

    @property
    def is_running(self) -> bool:
        return self._waiter is not None and self._waiter.is_alive()

    def poll(self) -> None:
        """Start learning if cells have finished or moved on since the last time. Call it as often as you like."""
        if self.is_running or (began_s := time.monotonic()) < self._next_poll_s:
            return
        is_due = self._is_due()
        self._next_poll_s = began_s + max(POLL_INTERVAL_S, (time.monotonic() - began_s) / POLL_SHARE)
        if is_due:
            self._start(only_due=True)

    def request(self) -> bool:
        """Start learning from all cells now. False if it is already under way."""
        return self._start(only_due=False)

    def run(self) -> None:
        """Learn from whatever is new, and wait for the outcome."""
        self.wait()
        if self._is_due():
            self._start(only_due=True)
            self.wait()

    def wait(self) -> None:
        if (waiter := self._waiter) is not None:
            waiter.join()

    def close(self) -> None:
        with self._lock:
            self._closed = True
            if self._child is not None:
                self._child.terminate()
        self.wait()

    def _is_due(self) -> bool:
        try:
            with closing(open_store(self._store)) as connection:
                return any(group.life_is_due or group.soh_is_due for group in readiness(connection))
        except (RigwatchError, sqlite3.Error):  # the runtime that writes the store reports its faults
            return False

    def _start(self, only_due: bool) -> bool:
        with self._lock:
            if self._closed or self.is_running:
                return False
            self._waiter = threading.Thread(target=self._learn, args=(only_due,), name="learning", daemon=True)
            self._waiter.start()
        return True

    def _learn(self, only_due: bool) -> None:
        began_s = time.time()
        try:
            with tempfile.TemporaryFile() as errors:
                cause = self._run_child(only_due, errors)
            if self._closed:
                return
            if cause:
                self._next_poll_s = time.monotonic() + RETRY_S
                message = f"Learning failed, and the definitions in use stay: {cause}"
                failed = Decision(time_s=time.time(), scope="all cells", task="life", outcome="failed", message=message)
                record_decisions(self._store, [failed])
            with closing(open_store(self._store)) as connection:
                made = [one for one in reversed(decisions(connection)) if one.time_s >= began_s]
        except (OSError, RigwatchError, sqlite3.Error) as error:
            self._next_poll_s = time.monotonic() + RETRY_S
            self._say(f"Learning failed, and the definitions in use stay: {error}")
            return
        for decision in made:
            if decision.outcome != "waiting" or decision.definition or not only_due:
                self._say(decision.message)

    def _run_child(self, only_due: bool, errors: IO[bytes]) -> str:
        """Why it failed; empty if it did not."""
        # -P keeps a user's own connectors.py, in the working folder, from being taken for the package.
        command = [sys.executable, "-P", "-m", __name__]
        threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "PYTHONIOENCODING": "utf-8"}
        with self._lock:
            if self._closed:
                return ""
            child = self._child = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, stderr=errors, env=os.environ | threads
            )
        child.communicate(pickle.dumps((self._store, self._settings, self._kafka, only_due)))
        if not child.returncode:
            return ""
        errors.seek(0)
        lines = errors.read().decode(errors="replace").strip().splitlines()
        return lines[-1] if lines else f"its process ended with code {child.returncode}, perhaps for lack of memory"


def _learn_as_child() -> None:
    if sys.platform != "win32":
        with suppress(OSError):
            os.nice(10)
    store, settings, kafka, only_due = pickle.load(sys.stdin.buffer)
    try:
        list(learn_from_store(store, settings, kafka, only_due=only_due))
    except RigwatchError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    _learn_as_child()
