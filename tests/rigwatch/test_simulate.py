import csv
import io
import time
from contextlib import closing

from connectors.datasets import open_dataset
from connectors.store import open_store
from tests.support import rigwatch


def test_it_writes_a_dataset(tmp_path):
    rigwatch("simulate", "--out", tmp_path / "set", "--cells", 2, "--life-cycles", 20, "--name", "x")
    assert [(cell.cell_id, cell.life > 10) for cell in open_dataset(tmp_path / "set").cells] == [
        ("sim-x-01", True),
        ("sim-x-02", True),
    ]


def test_a_live_rig_reaches_the_present_and_its_faults_raise_alerts(tmp_path):
    store, began_s, interval_s = tmp_path / "lab.db", time.time(), 60
    (tmp_path / "rigwatch.toml").write_text('[[rules]]\nkind = "temperature"\nabove_c = 55\n', encoding="utf-8")
    rigwatch(
        "simulate",
        "--store",
        store,
        "--cells",
        3,
        "--life-cycles",
        40,
        "--sample-interval-s",
        interval_s,
        "--faults",
        "--days-ago",
        5,
        "--no-follow",
        cwd=tmp_path,
    )
    with closing(open_store(store)) as connection:
        # The status has the newest sample. Readings are thinned by the wall clock, so the age of the last one varies.
        [[latest_s]] = connection.execute("SELECT max(time_s) FROM statuses")
    assert began_s - interval_s <= latest_s < time.time()
    alerts = csv.DictReader(io.StringIO(rigwatch("export", "alerts", "--store", store).stdout))
    assert {row["cell_id"] for row in alerts if "temperature" in row["rule"]} == {"sim-a-03"}


def test_it_needs_somewhere_to_go(tmp_path):
    assert "--out DIR" in rigwatch("simulate", cwd=tmp_path, check=False).stderr
