"""Live channels at 1 Hz on one worker: lag, the time to a prediction and to an alarm, state and memory.

python -m benchmarks.stream.live
python -m benchmarks.stream.live --channels 10000 --seconds 60 --together 1000
python -m benchmarks.stream.live --channels 20000 --store
"""

import argparse
import sys
import threading
import time
from collections import defaultdict
from contextlib import ExitStack, closing
from statistics import mean

import numpy as np

from benchmarks.stream.channels import HOT_C, LIVE_CYCLE, Channels
from benchmarks.stream.setting import cpu_seconds, peak_mb, servers
from benchmarks.stream.store_lag import StoreLag
from btpf.definition import Definitions, Published
from btpf.results import Prediction, unpack_results
from connectors.definitions import load_definition
from connectors.delivery.background import BackgroundSender
from connectors.kafka.reading import Reader, time_of
from stream_app.alerts.channel import TemperatureRule
from stream_app.processor import Processor
from stream_app.settings import ProcessingSettings
from tests.servers.stack import Service, Stack

RIGS = 10  # each has its own sender, and sends all its channels once a second, at its own tenth of the second
ALARMS_PER_S = 0.5
RULE = TemperatureRule(above_c=HOT_C - 10)
# With cycle 2 kept in place of cycle 10, a cell has all the curves that it will ever hold after two cycles.
SETTINGS = f"""
[processing]
keep_cycles = [2]

[[rules]]
kind = "temperature"
above_c = {RULE.above_c}
"""
QUERIES = {
    "prediction": f"SELECT value FROM prediction WHERE ({{}}) AND cycle = {LIVE_CYCLE} GROUP BY cell_id",
    "alarm": "SELECT * FROM alert WHERE ({}) AND rule = 'temperature' GROUP BY cell_id",
}
_CELLS_IN_A_QUERY = 200
_LAST_SECONDS = 5


class Poller(threading.Thread):
    """Asks InfluxDB for each result that is due, and the worker for its lag.

    It asks for at most a quarter of the time, or it would take a core from what it measures. Its pauses count as delay.
    """

    def __init__(self, stack: Stack, worker: Service) -> None:
        super().__init__(daemon=True)
        self._stack, self._worker = stack, worker
        self.awaited: dict[str, dict[str, float]] = {kind: {} for kind in QUERIES}
        self.latencies_s: dict[str, dict[str, float]] = {kind: {} for kind in QUERIES}
        self.cycle_ends_s: dict[str, float] = {}
        """The Unix time of each awaited cycle's last sample."""
        self.lags: list[tuple[float, int]] = []
        self.done = threading.Event()

    def run(self) -> None:
        stack, lag_due_s, pause_s = self._stack, 0.0, 0.0
        with closing(Reader(stack.cluster, stack.cluster.sink_group)) as sink:
            while not self.done.wait(max(0.1, pause_s)):
                began_s = time.monotonic()
                for kind in QUERIES:
                    self._ask(kind)
                pause_s = 3 * (time.monotonic() - began_s)
                if time.monotonic() > lag_due_s:
                    lag_due_s, partitions = time.monotonic() + 5, stack.cluster.settings.partitions
                    self.lags.append((unread(stack, sink, self._worker), sink.lag(stack.cluster.results, partitions)))

    def _ask(self, kind: str) -> None:
        awaited = self.awaited[kind]
        cells = list(awaited)
        for start in range(0, len(cells), _CELLS_IN_A_QUERY):
            names = " OR ".join(f"cell_id = '{cell_id}'" for cell_id in cells[start : start + _CELLS_IN_A_QUERY])
            rows = self._stack.influx.query(self._stack.bucket, QUERIES[kind].format(names))
            for cell_id in {row["cell_id"] for row in rows}:
                self.latencies_s[kind][cell_id] = time.monotonic() - awaited.pop(cell_id)


def unread(stack: Stack, reader: Reader, worker: Service) -> float:
    written = sum(reader.bounds(stack.cluster.events, number)[1] for number in range(stack.cluster.settings.partitions))
    return max(0, written - worker.metrics()["rigwatch_worker_messages_total",])


class Rigs:
    """Latency counts from when a sample was due, so a sender that is behind is in it."""

    def __init__(self, channels: Channels, senders: list[BackgroundSender], poller: Poller) -> None:
        self._channels, self._senders, self._poller = channels, senders, poller
        self._due: defaultdict[tuple[int, int], list[tuple[str, str]]] = defaultdict(list)
        self._began_s, self.behind_s = time.monotonic(), 0.0

    def expect(self, kind: str, number: int, second: int) -> None:
        self._due[second, number % RIGS].append((kind, self._channels.ids[number]))

    def send(self, seconds: range) -> None:
        self._began_s, self.behind_s = time.monotonic() - seconds.start, 0.0
        for second in seconds:
            for rig, sender in enumerate(self._senders):
                due_s = self._began_s + second + rig / RIGS
                self.behind_s = max(self.behind_s, time.monotonic() - due_s)
                time.sleep(max(0, due_s - time.monotonic()))
                sender.submit([self._channels.frame(rig, second)])
                for kind, cell_id in self._due.pop((second, rig), ()):
                    self._poller.awaited[kind][cell_id] = due_s
                    if kind == "prediction":
                        self._poller.cycle_ends_s[cell_id] = due_s + time.time() - time.monotonic()


def latencies_of_the_worker(stack: Stack, cycle_ends_s: dict[str, float]) -> dict[str, float]:
    """From each cycle's last sample until the worker sent its prediction, which leaves out the sink and InfluxDB."""
    found: dict[str, float] = {}
    with closing(Reader(stack.cluster, "benchmark")) as reader:
        for partition in range(stack.cluster.settings.partitions):
            for message in reader.messages(stack.cluster.results, partition):
                for result in unpack_results(message.value()):
                    if type(result) is Prediction and result.cycle == LIVE_CYCLE and result.cell_id in cycle_ends_s:
                        found.setdefault(result.cell_id, time_of(message) - cycle_ends_s[result.cell_id])
    return found


def describe(name: str, latencies_s: list[float], missing: int) -> None:
    figures = "median {:.2f} s, p99 {:.2f} s, most {:.2f} s".format(
        *np.percentile(latencies_s or [np.nan], [50, 99, 100])
    )
    print(f"{name}: {len(latencies_s)} came and {missing} did not; {figures}")
    fifths = (f"{max(part, default=np.nan):.1f}" for part in np.array_split(latencies_s, 5))
    print(f"  the most in each fifth of them: {', '.join(fifths)} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--channels", type=int, default=100_000)
    parser.add_argument("--seconds", type=int, default=600)
    parser.add_argument("--warm-up", type=int, default=150, help="seconds in which InfluxDB gets each channel's series")
    parser.add_argument("--together", type=int, default=0, help="channels that end their discharge in one second")
    parser.add_argument("--store", action="store_true", help="the sink also keeps a store and the archive")
    parser.add_argument("--restart", action="store_true", help="also time a start on the disk and on an empty one")
    options = parser.parse_args()
    run = range(_LAST_SECONDS + options.warm_up, _LAST_SECONDS + options.warm_up + options.seconds)
    channels = Channels(options.channels, RIGS, options.together, together_at=run[len(run) // 2])
    with servers() as setting, setting.stack() as stack, ExitStack() as open_senders:
        print("writing each channel's state", file=sys.stderr)
        (stack.folder / "rigwatch.toml").write_text(SETTINGS, encoding="utf-8")
        definitions = Definitions([Published(load_definition(setting.definition))])
        channels.give_state(stack, Processor(ProcessingSettings(keep_cycles=(2,)), rules=[RULE]), definitions)
        store = stack.folder / "lab.db" if options.store else None
        starting_s, worker, sink = time.monotonic(), stack.start_worker("state"), stack.start_sink(store=store)
        worker.wait_for("worker ready", patience_s=1800)
        print(f"a worker on an empty disk was ready in {time.monotonic() - starting_s:.0f} s")

        poller = Poller(stack, worker)
        senders = [open_senders.enter_context(BackgroundSender(stack.destination())) for _ in range(RIGS)]
        rigs = Rigs(channels, senders, poller)
        print(f"warming up, with the worker as process {worker.process.pid}", file=sys.stderr)
        rigs.send(range(_LAST_SECONDS))  # a worker unpacks each cell at its first sample
        with closing(Reader(stack.cluster, "benchmark")) as reader:
            while not all(sender.wait(60) for sender in senders) or unread(stack, reader, worker):
                time.sleep(0.2)
        rigs.send(range(_LAST_SECONDS, run.start))
        measured = run[: len(run) - _LAST_SECONDS]
        for number in np.flatnonzero((channels.cycle_ends >= measured.start) & (channels.cycle_ends < measured.stop)):
            rigs.expect("prediction", number, channels.cycle_ends[number])
        chance = np.random.default_rng(1)
        for number in chance.choice(options.channels, min(options.channels, round(ALARMS_PER_S * len(run))), False):
            channels.hot_from[number] = second = chance.choice(measured[: -RULE.persistence])
            rigs.expect("alarm", number, second + RULE.persistence - 1)

        print("live", file=sys.stderr)
        processes = {"worker": worker, "sink": sink}
        before, cpu_s = worker.metrics(), {name: cpu_seconds(one) for name, one in processes.items()}
        own_s = time.process_time()
        poller.start()
        if store_lag := store and StoreLag(stack, store):
            store_lag.start()
        rigs.send(run)
        if store_lag:
            store_lag.stop()
        shares = {name: (cpu_seconds(one) - cpu_s[name]) / len(run) for name, one in processes.items()}
        shares["senders and this benchmark"] = (time.process_time() - own_s) / len(run)
        lags, metrics = poller.lags[1:], worker.metrics()
        time.sleep(10)
        poller.done.set()

        print(f"{options.channels:,} channels for {len(run)} s; the senders were at most {rigs.behind_s:.1f} s behind")
        together = set(channels.ids[: options.together])
        for name, kind, is_together in (
            ("from a cycle's last sample to its prediction", "prediction", False),
            ("the same for the channels that end together", "prediction", True),
            ("from the sample that completes an alarm to the alert", "alarm", None),
        ):
            came, missing = (
                [value for cell_id, value in found.items() if is_together in (None, cell_id in together)]
                for found in (poller.latencies_s[kind], poller.awaited[kind])
            )
            if came or missing:
                describe(name, came, len(missing))
        for name, series in zip(processes, zip(*lags, strict=True), strict=True):
            parts = np.array_split(np.array(series, float), min(5, len(series)))
            fifths = ", ".join(f"{mean(part):.0f}" for part in parts)
            print(f"{name} lag in messages, mean of each fifth of the run: {fifths}; most {max(series):.0f}")
        messages, saved = (
            (metrics[f"rigwatch_worker_{name}_total",] - before[f"rigwatch_worker_{name}_total",]) / len(run)
            for name in ("messages", "saved_bytes")
        )
        print(f"{messages:.0f} messages a second; {saved / options.channels:.1f} bytes of state a second and channel")
        print(f"largest state {metrics['rigwatch_worker_largest_state_bytes',] / 1000:.1f} KB")
        print(f"the worker took {peak_mb(worker):.0f} MB at its peak")
        print("share of a core: " + ", ".join(f"{name} {share:.0%}" for name, share in shares.items()))
        spent = {key[1]: metrics[key] - before.get(key, 0) for key in metrics if key[0].endswith("work_seconds_total")}
        print("the worker's loop: " + ", ".join(f"{work} {total / len(run):.0%}" for work, total in spent.items()))
        assert not worker.entries("starting afresh"), worker.output()
        if store_lag:
            store_lag.report(options.channels * run.stop)
            print(f"the sink took {peak_mb(sink):.0f} MB at its peak")
        stopping_s = time.monotonic()
        worker.terminate()
        print(f"SIGTERM ended the worker in {time.monotonic() - stopping_s:.1f} s")
        sent_s = latencies_of_the_worker(stack, poller.cycle_ends_s)
        for name, is_together in (("until the worker has sent a prediction", False), ("the same, together", True)):
            if cells := [cell_id for cell_id in poller.cycle_ends_s if (cell_id in together) == is_together]:
                describe(name, [sent_s[one] for one in cells if one in sent_s], len(set(cells) - sent_s.keys()))
        for name, state in (("its disk", "state"), ("an empty disk", "empty")) if options.restart else ():
            starting_s, worker = time.monotonic(), stack.start_worker(state)
            worker.wait_for("worker ready", patience_s=1800)
            print(f"a worker on {name} was ready in {time.monotonic() - starting_s:.0f} s")
            worker.terminate()


if __name__ == "__main__":
    main()
