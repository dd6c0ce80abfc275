import random
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import closing

import pytest

from btpf.definition import Published
from btpf.errors import DeliveryError, NewerFormatError
from btpf.events import AlertAction
from btpf.results import DeadLetter
from connectors.definitions import load_definition
from connectors.store import StoreError, open_store
from connectors.store.schema import TABLE_OF
from connectors.store.writer import StoreWriter
from rigwatch.simulator import SimulatedRig
from stream_app.alerts.channel import SilentRule
from stream_app.embedded import EmbeddedRuntime
from stream_app.processor import Processor
from tests.schedules import Schedule, capacities
from tests.support import RIGWATCH, rigwatch


def query(store, text):
    with closing(open_store(store)) as connection:
        return connection.execute(text).fetchall()


def contents(store):
    assert query(store, "PRAGMA integrity_check") == [("ok",)]
    columns = {table: ", ".join(kind.__struct_fields__) for kind, table in TABLE_OF.items()}
    return {table: sorted(query(store, f"SELECT {names} FROM {table}"), key=repr) for table, names in columns.items()}


@pytest.fixture(scope="module")
def replay(tmp_path_factory, simulated_definitions):
    """The arguments of a replay that takes several transactions, less its store, and what it leaves undisturbed."""
    folder = tmp_path_factory.mktemp("replay")
    SimulatedRig(cells=6, life_cycles=60, sample_interval_s=8, seed=5).write_dataset(folder / "cells")
    arguments = ["replay", folder / "cells", *(f"--definition={one}" for one in simulated_definitions), "--store"]
    rigwatch(*arguments, folder / "undisturbed.db")
    expected = contents(folder / "undisturbed.db")
    assert all(expected[table] for table in ("readings", "cycles", "predictions", "alerts"))
    return arguments, expected


def test_killed_at_any_moment_a_store_opens_and_resumes(replay, tmp_path):
    (arguments, expected), store, chance = replay, tmp_path / "lab.db", random.Random(0)
    kills = 0
    for longest_wait_s in (0.0, 0.1, 0.4, 0.6, 0.8, 1.0):
        with subprocess.Popen([*RIGWATCH, *map(str, arguments), store], stderr=subprocess.DEVNULL) as process:
            while process.poll() is None and not store.with_name("lab.db-wal").exists():
                time.sleep(0.001)
            time.sleep(chance.uniform(longest_wait_s / 2, longest_wait_s))
            process.kill()
        kills += process.returncode != 0
        contents(store)
    rigwatch(*arguments, store)
    assert kills and contents(store) == expected


@pytest.mark.skipif(
    sys.platform == "win32", reason="a limit on file size stands in for a full disk, and Windows has none"
)
def test_a_full_disk_is_reported_and_the_store_resumes(replay, tmp_path):
    import resource

    def fill_disk():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (2_500_000, 2_500_000))

    (arguments, expected), store = replay, tmp_path / "lab.db"
    failed = rigwatch(*arguments, store, check=False, preexec_fn=fill_disk)
    assert failed.returncode == 1 and "cannot write to the store" in failed.stderr and "Traceback" not in failed.stderr
    assert 0 < len(contents(store)["cycles"]) < len(expected["cycles"])
    rigwatch(*arguments, store)
    assert contents(store) == expected


def test_after_a_failed_flush_the_same_events_are_taken_again(tmp_path):
    failures = [DeliveryError("the outbox is full")]

    def on_alerts(alerts):
        if failures:
            raise failures.pop()

    with closing(EmbeddedRuntime(tmp_path / "lab.db", Processor(), on_alerts=on_alerts)) as runtime:
        runtime.send(capacities([0.7] * 5))
        with pytest.raises(DeliveryError):
            runtime.flush()
        runtime.send(capacities([0.7] * 5))
    assert query(tmp_path / "lab.db", "SELECT count(*) FROM cycles UNION ALL SELECT count(*) FROM alerts") == [
        (5,),
        (2,),
    ]


def test_two_writers_share_one_cell(tmp_path):
    samples, store = Schedule().cycles(3).samples(), tmp_path / "lab.db"
    with closing(EmbeddedRuntime(store, Processor())) as one, closing(EmbeddedRuntime(store, Processor())) as other:
        for turn, start in enumerate(range(0, 660, 60)):
            runtime = other if turn % 2 else one
            runtime.send([samples.rows(start, start + 60)])
            runtime.flush()
    assert query(store, "SELECT round(capacity_ah, 6) FROM cycles") == [(1.0,)] * 3


def test_a_running_store_picks_up_a_published_definition(tmp_path, simulated_definitions):
    rig, store = SimulatedRig(cells=1, cycles=30), tmp_path / "lab.db"
    events = list(rig.events(rig.cell_ids[0]))
    with closing(EmbeddedRuntime(store, Processor())) as runtime, closing(StoreWriter(store)) as writer:
        runtime.send(events[:8])
        runtime.flush()
        writer.publish(Published(load_definition(simulated_definitions[0]), rig="simulated-a"))
        runtime.send(events[8:])
    assert query(store, "SELECT cycle FROM predictions WHERE target = 'capacity_ah'") == [
        (6,),
        (11,),
        (16,),
        (21,),
        (26,),
    ]


def test_a_channel_that_was_live_before_a_restart_is_still_watched(tmp_path):
    processor, store = Processor(rules=[SilentRule(after_s=0.01)]), tmp_path / "lab.db"
    with closing(EmbeddedRuntime(store, processor)) as runtime:
        runtime.send([Schedule().rest().samples()])
    with closing(EmbeddedRuntime(store, processor)) as runtime:
        for _ in range(3):
            runtime.check_silence()
            time.sleep(0.02)
    assert query(store, "SELECT rule, state FROM alerts") == [("silent", "firing")]


def test_a_dead_letter_is_kept_once(tmp_path):
    with closing(EmbeddedRuntime(tmp_path / "lab.db", Processor())) as runtime:
        for _ in range(2):
            runtime.set_aside(DeadLetter(reason="not JSON", payload=b"\xff{"))
            runtime.flush()
    assert query(tmp_path / "lab.db", "SELECT reason, payload, time_s > 0 FROM dead_letters") == [
        ("not JSON", b"\xff{", 1)
    ]


def test_what_is_not_a_store_of_ours_is_refused_and_left_alone(tmp_path):
    (tmp_path / "notes.txt").write_text("Months of notes. " * 100)
    with closing(sqlite3.connect(tmp_path / "other.db")) as other:
        other.execute("CREATE TABLE samples (x)")
    with closing(open_store(tmp_path / "newer.db", read_only=False)) as newer:
        newer.execute("PRAGMA user_version = 99")
    for name, error in (("notes.txt", StoreError), ("other.db", StoreError), ("newer.db", NewerFormatError)):
        before = (tmp_path / name).read_bytes()
        with pytest.raises(error, match=name):
            EmbeddedRuntime(tmp_path / name, Processor())
        assert (tmp_path / name).read_bytes() == before


def test_only_data_makes_a_cell_look_alive(tmp_path):
    store, samples = tmp_path / "lab.db", Schedule().cycles(1).samples()

    def stored_s_after(event):
        with closing(EmbeddedRuntime(store, Processor())) as runtime:
            runtime.send([event])
        return query(store, "SELECT stored_s FROM statuses")[0][0]

    first_s = stored_s_after(samples.rows(0, 50))
    assert stored_s_after(AlertAction(cell_id="a", action="acknowledge", unix_time_s=1e9)) == first_s
    assert stored_s_after(samples.rows(50)) > first_s
