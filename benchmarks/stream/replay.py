"""Samples a second through Kafka, beside an earlier release, plain Faust, Quix Streams and a bare consumer.

python -m benchmarks.stream.replay
"""

import argparse
import json
import sys
from statistics import median

from benchmarks.stream.rivals import PLAIN_MESSAGES
from benchmarks.stream.setting import PARTITIONS, Servers, fill, replayed, servers, time_backlog
from btpf.events import Event
from connectors.kafka.producer import Producer
from connectors.kafka.wire import home_partition
from rigwatch.simulator import SimulatedRig
from tests.first_release import SECOND_COMMIT, release_command

RIVAL = ["-m", "benchmarks.stream.rivals"]
WORKER, WHOLE = "rigwatch worker", "rigwatch worker and sink, into InfluxDB"
EARLIER = "the earlier release's worker"
QUIX, WHOLE_QUIX = "Quix Streams with our processor", "Quix Streams and our sink, into InfluxDB"
FAUST, BARE = "plain Faust, one sample a message", "bare consumer that only decodes"


def plain_faust_rate(setting: Servers) -> float:
    with setting.stack() as stack:
        producer = Producer(stack.cluster)
        for number in range(2 * PLAIN_MESSAGES):  # more than it needs, since it may skip some
            cell_id = f"cell-{number % 48}"
            sample = {"cell_id": cell_id, "test_time_s": float(number), "voltage_v": 3.7, "current_a": 1.0}
            partition = home_partition(cell_id, PARTITIONS)
            producer.send(
                stack.cluster.events, partition, json.dumps(sample).encode(), key=json.dumps(cell_id).encode()
            )
        producer.flush()
        return stack.start("faust", program=[sys.executable, *RIVAL]).wait_for("rate")["samples_per_s"]


def rate(name: str, setting: Servers, events: list[Event], options: argparse.Namespace, cpu_s: list[float]) -> float:
    """Samples a second in one round. A worker's CPU time is added to `cpu_s`."""
    if name == FAUST:
        return plain_faust_rate(setting)
    commit = options.against if name == EARLIER else None
    with setting.stack(commit) as stack:
        samples = fill(stack, events, commit)
        if name == BARE:
            return samples / stack.start("bare", program=[sys.executable, *RIVAL]).wait_for("done")["seconds"]
        if with_sink := name in (WHOLE, WHOLE_QUIX):
            stack.start_sink().wait_for("sink ready")
        if commit:
            worker = stack.start_worker("state", program=release_command(commit))
        elif name in (WORKER, WHOLE):
            worker = stack.start_worker("state")
        else:
            worker = stack.start("quix", setting.definition, program=[options.quix_python, *RIVAL])
        cost = time_backlog(stack, worker, with_sink)
        cpu_s.append(cost.cpu_seconds)
        print(f"{name}: {cost.seconds:.1f} s, with {cost.cpu_seconds:.1f} s of CPU time", file=sys.stderr)
        return samples / cost.seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=24)
    parser.add_argument("--cycles", type=int, default=60)
    parser.add_argument("--sample-interval-s", type=float, default=1.0)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--against", default=SECOND_COMMIT, metavar="COMMIT", help="the earlier release")
    parser.add_argument("--quix-python", default=sys.executable, help="a Python that has the `benchmarks` extra")
    parser.add_argument("--workers-only", action="store_true", help="only the worker, the earlier release and Quix")
    options = parser.parse_args()
    rig = SimulatedRig(cells=options.cells, cycles=options.cycles, sample_interval_s=options.sample_interval_s)
    events = list(replayed(rig))
    others = () if options.workers_only else (WHOLE, WHOLE_QUIX, FAUST, BARE)
    rates: dict[str, list[float]] = {name: [] for name in (WORKER, EARLIER, QUIX, *others)}
    cpu_s: dict[str, list[float]] = {name: [] for name in rates}
    with servers(options.against) as setting:
        for _ in range(options.rounds):
            for name, found in rates.items():
                found.append(rate(name, setting, events, options, cpu_s[name]))
                print(f"{name}: {found[-1]:,.0f}", file=sys.stderr)
    typical = {name: median(found) for name, found in rates.items()}
    for name, found in rates.items():
        print(f"{name}: {typical[name]:,.0f} samples a second ({min(found):,.0f} to {max(found):,.0f})")
    for ours, theirs in ((WORKER, EARLIER), (WORKER, QUIX), (WHOLE, WHOLE_QUIX), (WORKER, FAUST), (WORKER, BARE)):
        if theirs in typical:
            print(f"{ours}: {typical[ours] / typical[theirs]:.3g} times {theirs}")
            if cpu_s[theirs]:
                print(f"  by CPU time: {median(cpu_s[theirs]) / median(cpu_s[ours]):.3g} times")


if __name__ == "__main__":
    main()
