"""Real check-ups through Kafka, into a store and InfluxDB, and on the Grafana dashboard."""

import time
from contextlib import closing
from functools import partial

import pytest
from pytest import approx

from dashboards.grafana.views import dashboards
from tests.rigwatch.test_real_checkups import FOLDER, LIVE, assert_same_tables, command
from tests.servers.grafana import OpenDashboard
from tests.servers.stack import Stack, wait_until

pytestmark = pytest.mark.skipif(not FOLDER.is_dir(), reason="../shared is missing")


def test_kafka_gives_the_rows_that_the_commands_print(kafka, influx, shared, topic_prefix, tmp_path):
    store, cell_ids = tmp_path / "lab.db", {name: name.partition(".")[0] for name in LIVE}
    with closing(Stack(kafka.address, influx, topic_prefix, tmp_path)) as stack:
        stack.start_worker(), stack.start_sink(store=store)
        for name, cell_id in cell_ids.items():
            stack.run("replay", FOLDER / name, "--cell", cell_id)
        stack.run("replay", shared / "traps" / "arbin_formation_then_2c.csv", "--cell", "formed")
        stack.wait_for_rows("SELECT * FROM status WHERE cell_id = 'formed' AND activity = 'ended'")
        stack.settle()

        def have_ended():
            return [row["activity"] for row in command("export", "statuses", "--store", store)] == ["ended"] * 6

        wait_until(have_ended, "the end of every test in the store")
        for name, cell_id in cell_ids.items():
            assert_same_tables(name, store, cell_id)
        stored = command("export", "checkups", "--store", store)
        board = next(one for one in dashboards() if one["uid"] == "rigwatch-checkups")
        opened = OpenDashboard(board, partial(influx.query, stack.bucket), 0, time.time())
        shown = sorted(opened["Check-ups"][0], key=lambda row: (row["Cell"], row["Check-up"]))
        assert [(row["Cell"], row["Check-up"]) for row in shown] == [(r["cell_id"], int(r["checkup"])) for r in stored]
        assert [row["Capacity / Ah"] or 0 for row in shown] == approx([float(r["capacity_ah"] or 0) for r in stored])
        assert len(opened["Resistance against days / mΩ"][0]) == 3
        assert len(opened["Discharge pulses against SoC / mΩ"][0]) >= 8 + 10 + 6
