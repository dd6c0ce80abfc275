"""How far a sink's store and archive are behind the live channels."""

import threading
import time
from contextlib import closing
from pathlib import Path

import numpy as np

from connectors.kafka.reading import Reader
from connectors.store import open_store
from tests.servers.stack import Stack

_EVERY_S = 5.0
_PATIENCE_S = 420.0  # the archive joins samples for up to five minutes


class StoreLag(threading.Thread):
    def __init__(self, stack: Stack, store: Path) -> None:
        super().__init__(daemon=True)
        self._cluster, self._store = stack.cluster, store
        self._seen: list[tuple[float, float, float]] = []
        self._done = threading.Event()

    def run(self) -> None:
        cluster, partitions = self._cluster, self._cluster.settings.partitions
        with (
            closing(Reader(cluster, cluster.archive_group)) as archive,
            closing(Reader(cluster, cluster.store_group)) as results,
            closing(open_store(self._store)) as connection,
        ):
            while not self._done.wait(_EVERY_S):
                (oldest_s,) = connection.execute("SELECT min(stored_s) FROM statuses").fetchone()
                lags = results.lag(cluster.results, partitions), archive.lag(cluster.events, partitions)
                self._seen.append((time.time() - (oldest_s or np.nan), *lags))

    def stop(self) -> None:
        self._done.set()
        self.join()

    def report(self, sent: int) -> None:
        """Waits for the archive to have taken all that was sent."""
        names = "age of the oldest tile in seconds", "store lag in messages", "archive lag in messages"
        for name, series in zip(names, np.array(self._seen).T, strict=True):
            fifths = ", ".join(f"{part.mean():.0f}" for part in np.array_split(series, min(5, len(series))))
            print(f"{name}, mean of each fifth of the run: {fifths}; most {series.max():.0f}")
        cluster, until_s = self._cluster, time.monotonic() + _PATIENCE_S
        with closing(Reader(cluster, cluster.archive_group)) as archive:
            while archive.lag(cluster.events, cluster.settings.partitions) and time.monotonic() < until_s:
                time.sleep(1)
        with closing(open_store(self._store)) as connection:
            (archived,) = connection.execute("SELECT sum(samples) FROM archive_chunks").fetchone()
        print(f"the archive holds {archived or 0:,} of the {sent:,} samples that were sent")
