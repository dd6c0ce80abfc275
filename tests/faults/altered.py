"""The `rigwatch` command with the alterations that RIGWATCH_TEST_ALTERATIONS names."""

import asyncio
import logging
import os
import signal
import sys
from contextlib import suppress
from pathlib import Path

PROGRAM = [sys.executable, "-m", "tests.faults.altered"]
POISON_V = 3.14159
FREEZE_FILE = "freeze-now"
HOLD_FILE = "hold-the-archive"


def altered(*alterations):
    """Options for `Stack.start_worker` and `start_sink`."""
    return {"program": PROGRAM, "environment": {"RIGWATCH_TEST_ALTERATIONS": " ".join(alterations)}}


def bug():
    """Samples with one particular voltage raise, deep in the processor."""
    from btpf.observer import Observer

    observe = Observer.observe

    def observe_or_raise(self, event, *arguments):
        if event.type == "samples" and POISON_V in event.voltage_v:
            raise ZeroDivisionError("a bug")
        return observe(self, event, *arguments)

    Observer.observe = observe_or_raise


def slow_seek():
    """Holds the first race open: messages are fetched and queued before recovery resumes the flow again."""
    from faust.transport.consumer import Consumer

    seek = Consumer.perform_seek

    async def seek_slowly(self):
        await seek(self)
        await asyncio.sleep(3)

    Consumer.perform_seek = seek_slowly


def slow_fetch():
    """Holds the second race open: a fetch that was asked for before every partition was paused runs after it."""
    from faust.tables.recovery import Recovery
    from faust.transport.drivers.aiokafka import AIOKafkaConsumerThread

    fetch, complete = AIOKafkaConsumerThread.getmany, Recovery.on_recovery_completed

    async def fetch_late(self, *arguments):
        if self.app.rebalancing:
            await asyncio.sleep(0.5)
        return await fetch(self, *arguments)

    async def complete_late(self, *arguments):
        await asyncio.sleep(2)
        await complete(self, *arguments)

    AIOKafkaConsumerThread.getmany, Recovery.on_recovery_completed = fetch_late, complete_late


def miss_the_end_of_recovery():
    """In its first run, Faust begins to wait for the end of recovery when that has already been signalled."""
    from faust.transport.consumer import Fetcher

    from stream_app.worker import agents

    if (marker := Path("missed-the-end")).exists():
        return
    marker.touch()
    start = Fetcher.maybe_start

    async def start_and_linger(self):
        await start(self)
        while self.app.tables.recovery.in_recovery:
            await asyncio.sleep(0.05)

    Fetcher.maybe_start, agents._GROUP_WAITS_S = start_and_linger, 0.0


def freeze_in_a_save():
    """Once FREEZE_FILE is there, the process stops after all its own checks and just before it writes cells."""
    from stream_app.worker.table import TablePartition

    write = TablePartition.write

    def freeze_and_write(self, values):
        if len(values) > 1:
            with suppress(FileNotFoundError):  # partitions are written side by side, and only one removes the file
                Path(FREEZE_FILE).unlink()
                os.kill(os.getpid(), signal.SIGSTOP)
        write(self, values)

    TablePartition.write = freeze_and_write


def hold_the_archive():
    """While HOLD_FILE is there, the sink archives no event, so the worker's results reach the store first."""
    from stream_app.sink.archiving import ArchiveJob

    is_due = ArchiveJob._is_due
    ArchiveJob._is_due = lambda self, partition: not Path(HOLD_FILE).exists() and is_due(self, partition)


def count_blocking_reads():
    from stream_app.worker.assignment import Assignment

    read = Assignment._next_message

    def log_and_read(self, *arguments):
        logging.getLogger("rigwatch").warning("a blocking read")
        return read(self, *arguments)

    Assignment._next_message = log_and_read


def main():
    from rigwatch import cli
    from stream_app.worker import remedies

    for name in os.environ["RIGWATCH_TEST_ALTERATIONS"].split():
        if name.startswith("without:"):
            remedy = getattr(remedies, name.removeprefix("without:"))
            setattr(remedies, remedy.__name__, lambda app: None)
        else:
            globals()[name]()
    cli.main()


if __name__ == "__main__":
    main()
