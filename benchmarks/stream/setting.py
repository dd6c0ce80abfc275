"""What the stream's benchmarks share: real servers, a definition, and a way to time a backlog."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from btpf.events import Event, Samples
from connectors.kafka.producer import Producer
from connectors.kafka.topics import Topics
from connectors.kafka.wire import Batch, home_partition, read_events
from rigwatch.simulator import SimulatedRig
from selection_offline import select
from tests.faults.replay import first_release_message
from tests.first_release import COMMIT, release, release_command
from tests.servers.influx import InfluxServer
from tests.servers.kafka import ApacheKafka
from tests.servers.stack import Service, Stack

PARTITIONS = 12


class Servers:
    def __init__(self, broker: ApacheKafka, influx: InfluxServer, folder: Path, against: str | None) -> None:
        """The release at the commit `against` selects the definition, so that it can be measured with the same one."""
        self.broker, self.influx, self.folder = broker, influx, folder
        self._numbers = count()
        SimulatedRig(cells=8, cycles=60, life_cycles=50, seed=99).write_dataset(folder / "training")
        self.definition = folder / "qv-soh"
        if against:
            script = "import sys, pathlib, selection_offline as s; a, b = map(pathlib.Path, sys.argv[1:]); "
            script += "s.select(a, 'qv-soh', b, 'paper', report=False)"
            command = [sys.executable, "-c", script, folder / "training", self.definition]
            subprocess.run(command, cwd=release(against), check=True)
        else:
            select(folder / "training", "qv-soh", self.definition, "paper", report=False)

    @contextmanager
    def stack(self, commit: str | None = None) -> Iterator[Stack]:
        """A new installation with the default settings, and one definition: SoH from Q(V), by XGBoost."""
        name = f"benchmark-{next(self._numbers)}"
        (folder := self.folder / name).mkdir()
        with closing(
            Stack(self.broker.address, self.influx, name, folder, partitions=PARTITIONS, session_timeout_s=10)
        ) as stack:
            if commit:
                assert not stack.start("publish", self.definition, program=release_command(commit)).process.wait()
            else:
                stack.publish(self.definition)
            yield stack


@contextmanager
def servers(against: str | None = None) -> Iterator[Servers]:
    with tempfile.TemporaryDirectory(prefix="rigwatch-benchmark-") as scratch:
        folder = Path(scratch)
        for name in ("kafka", "influx"):
            (folder / name).mkdir()
        influx = InfluxServer(folder / "influx")
        with ApacheKafka(folder / "kafka", java_options=("-Xmx1g",)).running() as broker:
            influx.start()
            try:
                yield Servers(broker, influx, folder, against)
            finally:
                influx.stop()


def replayed(rig: SimulatedRig) -> Iterator[Event]:
    for cell_id in rig.cell_ids:
        yield from (event.model_copy(update={"replayed": True}) for event in rig.events(cell_id))


def fill(stack: Stack, events: Iterable[Event], commit: str | None = None) -> int:
    """Make a backlog as `replay` does, and give its samples. The messages have keys, since Quix Streams needs them."""
    Topics(stack.cluster).create()
    producer, batches, samples = Producer(stack.cluster), [Batch() for _ in range(PARTITIONS)], 0

    def send(partition: int, messages: Iterable[bytes]) -> None:
        for message in messages:
            value = first_release_message(read_events(message)) if commit == COMMIT else message
            producer.send(stack.cluster.events, partition, value, key=b"%d" % partition)

    for event in events:
        samples += event.size if isinstance(event, Samples) else 0
        partition = home_partition(event.cell_id, PARTITIONS)
        send(partition, batches[partition].add(event))
    for partition, batch in enumerate(batches):
        send(partition, batch.finish())
    producer.flush()
    return samples


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    peak_mb: float


def time_backlog(stack: Stack, worker: Service, with_sink: bool = False) -> Cost:
    """From when the worker has its partitions until all is committed. Starting Python is left out."""
    began_s = logged_at(worker.wait_for("worker ready"))
    cpu_s = cpu_seconds(worker)
    stack.settle() if with_sink else stack.wait_for_workers()
    return Cost(time.time() - began_s, cpu_seconds(worker) - cpu_s, peak_mb(worker))


def logged_at(entry: dict[str, Any]) -> float:
    return datetime.fromisoformat(entry["time"]).timestamp()


def cpu_seconds(service: Service) -> float:
    return sum(psutil.Process(service.process.pid).cpu_times()[:2])


def peak_mb(service: Service) -> float:
    status = Path(f"/proc/{service.process.pid}/status").read_text(encoding="utf-8")
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6
