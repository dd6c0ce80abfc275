"""What a worker counts."""

from collections.abc import Mapping

from connectors.observability.monitor import Monitor


class Metrics:
    def __init__(self, monitor: Monitor) -> None:
        self.messages = monitor.counter("messages", "Messages read from the events topic")
        self.events = monitor.counter("events", "Events in those messages")
        self.forwarded = monitor.counter("forwarded_events", "Events passed on to their cell's partition")
        self.results = monitor.counter("results", "Results of the processor")
        self.dead_letters = monitor.counter("dead_letters", "Events set aside")
        self.cells = monitor.gauge("cells", "Cells whose state this worker holds")
        self.partitions = monitor.gauge("partitions", "Partitions that this worker holds")
        self.lag = monitor.gauge("lag_messages", "Messages on those partitions that it has not read")
        self._saved_bytes = monitor.counter("saved_bytes", "Bytes of state written to the changelog")
        self._largest_state = monitor.gauge("largest_state_bytes", "The largest state of one cell saved so far")
        self._largest_bytes = 0

    def note_checkpoint(self, records: Mapping[str, bytes]) -> None:
        sizes = [len(record) for record in records.values()]
        self._largest_bytes = max([self._largest_bytes, *sizes])
        self._largest_state.set(self._largest_bytes)
        self._saved_bytes.inc(sum(sizes))
