"""Stories of files and edits go through Apache Kafka from the page of a sink's store, and end as when embedded."""

import time
from contextlib import closing

import httpx
import numpy as np
import pytest

from btpf.events import Registration, Sources
from rigwatch.running.page import open_page
from rigwatch.settings.tables import Settings
from tests.faults.altered import HOLD_FILE, altered
from tests.servers.stack import Stack, wait_until
from tests.stream_app.history.lab import long_test, part
from tests.stream_app.sink.twins import Twins
from tests.support import rigwatch


@pytest.fixture
def twins(apache_kafka, influx, topic_prefix, tmp_path):
    with closing(
        Stack(apache_kafka.address, influx, topic_prefix, tmp_path, partitions=3, checkpoint_interval_s=1)
    ) as stack:
        yield Twins(stack)


def cells_in(dump):
    return {row["cell_id"] for rows in dump.values() for row in rows if "cell_id" in row}


def test_rename_undo_merge_and_a_late_file_from_the_page(twins):
    stack = twins.stack
    stack.start_worker(), twins.start_sink()
    twins.send([part(1, "A"), part(5, "C")])
    twins.assert_equal()
    with (
        open_page(twins.settings, twins.store, "127.0.0.1", 0) as on_kafka,
        open_page(twins.settings, twins.embedded, "127.0.0.1", 0) as embedded,
    ):

        def act(status=200, undo=None, **action):
            count = len(twins.rows("SELECT 1 FROM edits"))
            for url, store in ((on_kafka, twins.store), (embedded, twins.embedded)):
                if undo is not None:
                    action["edit_id"] = twins.rows("SELECT edit_id FROM edits ORDER BY rowid", store)[undo][0]
                answer = httpx.post(f"{url.rstrip('/')}/actions", json=action, timeout=120)
                assert answer.is_success == (status == 200), answer.text
            wait_until(lambda: len(twins.rows("SELECT 1 FROM edits")) == count + (status == 200), stack.logs)
            twins.wait_for_rest()
            return answer.text

        act(action="edit", cell="A", rename="B")
        act(action="exclude", cell="B", cycles="2")
        act(action="note", cell="B", text="hot", cycle=3)
        act(action="edit", cell="C", rename="A")
        assert "there is another cell 'A'" in act(409, action="undo", cell="B", undo=0)
        act(action="undo", cell="A", undo=3), act(action="undo", cell="B", undo=0)
        twins.send([part(0, "A"), part(7, "B")])
        assert cells_in(twins.assert_equal()) == {"A", "B", "C"}
        edited = "SELECT cell_id, cycle FROM cycles WHERE excluded "
        edited += "UNION ALL SELECT cell_id, cycle FROM notices WHERE kind = 'note'"
        assert twins.rows(edited) == [("A", 5), ("A", 6)]

        twins.edit("merge", "A", "C")
        assert cells_in(twins.assert_equal()) == cells_in(stack.dump()) == {"B", "C"}
        assert twins.rows(edited) == [("C", 5), ("C", 6)]
        act(action="undo", cell="C", undo=-1)
        twins.send([part(2, "A"), part(6, "C")])
        assert cells_in(twins.assert_equal()) == {"A", "B", "C"} and twins.rows(edited) == [("A", 5), ("A", 6)]
        assert [(row["cell_id"], row["cycle"]) for row in stack.dump()["notice"] if row["kind"] == "note"] == [("A", 6)]


def test_a_new_cell_with_a_former_name_whose_results_come_before_its_events_are_archived(twins):
    stack, hot = twins.stack, part(7, "B")
    hot = hot.model_copy(update={"temperature_c": np.full(hot.size, 90.0)})
    (stack.folder / "rigwatch.toml").write_text('[[rules]]\nkind = "temperature"\nabove_c = 60\n')
    twins.settings = Settings(kafka_client=stack.cluster.settings, rules=[{"kind": "temperature", "above_c": 60}])
    stack.start_worker(), twins.start_sink(**altered("hold_the_archive"))
    twins.send([part(1, "A")])
    for old, new in ("AB", "BC"):
        twins.wait_for_rest(), twins.edit("rename", old, new)
    twins.assert_equal()

    (stack.folder / HOLD_FILE).touch()
    twins.send([hot])
    stack.wait_for_workers(), stack._wait_for_group(stack.cluster.store_group, [stack.cluster.results], 180)
    (stack.folder / HOLD_FILE).unlink()
    assert cells_in(twins.assert_equal()) == {"B", "C"}
    alarms = "SELECT DISTINCT cell_id FROM alerts WHERE rule LIKE 'temp%'"
    assert twins.rows(alarms) == twins.rows(alarms, twins.embedded) == [("B",)]


def test_overlapping_exports_an_alarm_in_left_out_rows_and_a_purge(twins):
    stack, whole = twins.stack, long_test(cycles=30, interval_s=6.0).model_copy(update={"unix_time_s": None})
    (stack.folder / "rigwatch.toml").write_text('[[rules]]\nkind = "temperature"\nabove_c = 60\n')
    twins.settings = Settings(kafka_client=stack.cluster.settings, rules=[{"kind": "temperature", "above_c": 60}])
    stack.start_worker(), twins.start_sink()

    def export(name, start, stop, index=0):
        return whole.rows(start, stop).model_copy(update={"source": name, "index": index})

    twins.send([Registration(cell_id="a", labels={"project": "Acme"}), part(0, "other")])
    twins.send([Sources(cell_id="a", order=["x", "y"], names={"x": "x.csv", "y": "y.csv"}), export("x", 0, 9000)])
    twins.send([export("y", 5000, 30_000)])
    assert len(twins.assert_equal()["cycle"]) in (26, 27)

    hot = export("z", 0, 10).model_copy(update={"temperature_c": np.full(10, 90.0)})
    twins.send([Sources(cell_id="a", pending=["z"])])
    twins.wait_for_rest(), twins.send([hot])
    alarm = "SELECT rule FROM alerts WHERE notify AND state = 'firing' AND rule LIKE 'temp%'"
    wait_until(lambda: twins.rows(alarm) == twins.rows(alarm, twins.embedded) != [], stack.logs)

    def size():
        return sum(
            path.stat().st_size
            for path in (*stack.folder.glob("sink.db-wal"), *stack.folder.glob("sink.db-archive/*/*"), twins.store)
        )

    before = size()
    assert "Purged 1 cell(s)" in rigwatch("projects", "purge", "Acme", "--store", twins.store, "--yes").stderr
    twins.wait_for_rest()
    assert cells_in(stack.dump()) == {"other"} and size() < before / 2


def test_a_second_archiver_stops_when_its_store_is_deleted(twins):
    stack = twins.stack
    stack.start_worker()
    sink = twins.start_sink()
    twins.send([part(0)])
    twins.wait_for_rest()
    archiver = stack.start("archiver", "--store", twins.store, "--log-format", "json")
    archiver.wait_for("archive ready")
    sink.terminate()
    for path in stack.folder.glob("sink.db*"):
        path.unlink()
    deadline_s = time.monotonic() + 90
    while archiver.process.poll() is None and time.monotonic() < deadline_s:
        stack.send([part(1)])
        time.sleep(1)
    assert archiver.process.returncode == 1 and "has been deleted or replaced" in stack.logs()
