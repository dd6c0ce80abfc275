"""What a worker counts."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from connectors.observability.monitor import Monitor


class Metrics:
    def __init__(self, monitor: Monitor) -> None:
        self.messages = monitor.counter("messages", "Messages read from the events topic")
        self.events = monitor.counter("events", "Events in those messages")
        self.forwarded = monitor.counter("forwarded_events", "Events passed on to their cell's partition")
        self.results = monitor.counter("results", "Results of the processor")
        self.dead_letters = monitor.counter("dead_letters", "Events set aside")
        self.cells = monitor.gauge("cells", "Cells on this worker's partitions")
        self.cells_in_memory = monitor.gauge("cells_in_memory", "Those of them that it keeps anything of in memory")
        self.losses = monitor.counter("losses", "Times that Kafka was found to have lost messages")
        self.partitions = monitor.gauge("partitions", "Partitions that this worker holds")
        self.lag = monitor.gauge("lag_messages", "Messages on those partitions that it has not read")
        self._saved_bytes = monitor.counter("saved_bytes", "Bytes of state written to the changelog")
        self._largest_state = monitor.gauge("largest_state_bytes", "The largest state of one cell saved so far")
        self._largest_bytes = 0
        self._seconds = monitor.counter("work_seconds", "Time that the worker's one loop has spent, by work", "work")

    @contextmanager
    def timing(self, work: str) -> Iterator[None]:
        """Count the time spent within, waiting included, towards one kind of work."""
        began_s = time.monotonic()
        try:
            yield
        finally:
            self._seconds.labels(work).inc(time.monotonic() - began_s)

    def note_saved(self, state_bytes: int, written_bytes: int) -> None:
        self._saved_bytes.inc(written_bytes)
        if state_bytes > self._largest_bytes:
            self._largest_bytes = state_bytes
            self._largest_state.set(state_bytes)
