import csv
import io
import sqlite3
import time
from contextlib import closing

import pytest

from btpf.errors import NewerFormatError, RigwatchError
from connectors.store.queries.history import MAX_POINTS
from connectors.store.queries.readings import MAX_BUCKETS
from connectors.web.settings import WebSettings
from dashboards.page import serve_page
from tests.dashboards.page.stores import (
    AWKWARD_NAMES,
    alert,
    cycle,
    definition,
    estimate,
    firing,
    live_error,
    one_of_everything,
    reading,
    status,
    write,
)


def execute(store, statement):
    with closing(sqlite3.connect(store, isolation_level=None)) as connection:
        connection.execute(statement)


def test_tiles_come_worst_first(store, view):
    expected = [
        (status("unanswered", firing=firing("critical")), "critical"),
        (status("ended worse", soh=0.5, activity="ended", firing=firing("critical")), "critical"),
        (status("acknowledged", soh=0.5, firing=firing("critical", acknowledged=True)), "critical"),
        (status("warned", activity="ended", firing=firing("warning")), "warning"),
        (status("quiet", has_clock=False), "stale"),
        (status("informed", firing=firing("info")), "info"),
        (status("worn", soh=0.9), "ok"),
        (status("quiet replay", channel="2", replayed=True), "ok"),
        (status("quiet between sweeps", channel="10", activity="unknown"), "ok"),
        (status("registered", time_s=0.0, cycle=None, soh=None, activity="unknown"), "waiting"),
        (status("quiet and over", activity="ended"), "ended"),
        (status("spent", activity="ended", firing=firing("critical", acknowledged=True)), "ended"),
    ]
    write(store, *(cell for cell, _ in expected))
    execute(store, "UPDATE statuses SET stored_s = stored_s - 7200 WHERE cell_id LIKE 'quiet%'")
    found = [(tile["status"]["cell_id"], tile["condition"]) for tile in view("rig")]
    assert found == [(cell.cell_id, condition) for cell, condition in expected]
    assert view("cell")["tile"]["status"]["cell_id"] == "unanswered"


def test_a_long_history_is_thinned_and_keeps_its_dip_and_its_ends(store, view):
    soh = {number: 0.5 if number == 2345 else 1 - number / 50_000 for number in range(1, 6001)}
    write(store, status("a"), *(make("a", *item) for item in soh.items() for make in (cycle, estimate)))
    history = view("cell", cell="a")["history"]
    for series in history["measured"], *history["estimated"]:
        points = {point["cycle"]: point["value"] for point in series["points"]}
        assert series["total"] == 6000
        assert len(points) <= MAX_POINTS
        assert points.items() <= soh.items()
        assert {1, 2345, 6000} <= points.keys()


def test_readings_are_thinned_keep_a_spike_and_come_whole_when_zoomed(store, view):
    start_s = 1.7e9
    write(
        store, status("a"), *(reading("a", start_s + 30 * step, 9.0 if step == 777 else 3.7) for step in range(20_000))
    )
    buckets = view("readings", cell="a")["buckets"]
    assert len(buckets) <= MAX_BUCKETS
    assert sum(bucket["count"] for bucket in buckets) == 20_000
    assert [bucket["max_voltage_v"] for bucket in buckets].count(9.0) == 1
    zoomed = view("readings", cell="a", to_s=start_s + 30 * 778, span_s=60)["buckets"]
    assert [bucket["min_voltage_v"] for bucket in zoomed] == [3.7, 9.0, 3.7]


def test_a_single_reading_is_shown(store, view):
    write(store, status("a"), reading("a", 0.0))
    assert [bucket["count"] for bucket in view("readings", cell="a")["buckets"]] == [1]


def test_capacity_stands_in_while_soh_is_unknown(store, view):
    write(store, status("a", soh=None), estimate("a", 2, 0.9))
    history = view("cell", cell="a")["history"]
    assert (history["health_as"], history["estimated"][0]["points"][0]["value"]) == ("capacity_ah", 1.8)


def test_an_unbounded_interval_is_unknown_and_fails_nothing(store, view):
    life = estimate("a", 2, 0.9, target="life_cycles", upper=float("inf"))
    write(store, status("a", life=life), life)
    cell = view("cell")
    assert cell["tile"]["status"]["life"]["upper"] is None
    assert cell["history"]["life"][0]["points"][0]["upper"] is None


def test_siblings_are_the_nearest_channels_of_the_same_rig_and_chemistry(store, view):
    strangers = status("x", channel="20", rig="south"), status("y", channel="20", chemistry="LFP")
    family = (status(f"c{channel}", channel=str(channel)) for channel in range(1, 40))
    write(store, *family, *strangers, cycle("c19", 3, 0.9), estimate("c19", 3, 0.7), estimate("c21", 3, 0.8))
    siblings = {item["tile"]["status"]["cell_id"]: item["soh"] for item in view("cell", cell="c20")["siblings"]}
    assert list(siblings) == [f"c{channel}" for channel in range(14, 27) if channel != 20]
    assert (siblings["c19"], siblings["c21"]) == ([{"cycle": 3, "value": 0.9}], [{"cycle": 3, "value": 0.8}])


def test_the_alert_history_is_paged_and_filtered(store, view):
    write(store, status("a"), status("50%_B", rig="south"))
    write(store, *(alert("a", number) for number in range(150)), alert("50%_B", rig="south", severity="critical"))
    pages = [view("alerts", search="a soh", page=page)["history"] for page in (0, 1)]
    assert [item["number"] for page in pages for item in page["alerts"]] == list(range(149, -1, -1))
    for query in {"rig": "south"}, {"severity": "critical"}, {"search": "%_b"}:
        assert [item["cell_id"] for item in view("alerts", **query)["history"]["alerts"]] == ["50%_B"]


def test_a_definition_is_judged_on_each_cells_latest_results(store, view):
    old = [item for n in range(50) for item in (live_error("a", n, 0.5), estimate("a", n, 0.9, in_range=False))]
    recent = [live_error("a", n, -0.03 if n % 2 else 0.01) for n in range(50, 70)]
    recent += [estimate("a", n, 0.9, in_range=n < 65) for n in range(50, 70)]
    write(store, status("a"), status("b"), definition(), definition(rig="north"), *old, *recent)
    (record,) = view("models")["definitions"]
    (score,) = record["scores"]
    assert len(record["published"]) == 2
    assert [score[name] for name in ("predictions", "out_of_range", "compared", "inside_interval")] == [20, 5, 20, 10]
    assert (score["mae_ah"], score["bias_ah"]) == pytest.approx((0.02, -0.01))


def test_lag_counts_live_channels_with_a_clock(store, view):
    now_s = time.time()
    live = (status(f"late {lag_s}", time_s=now_s - lag_s) for lag_s in (1, 600, 7200))
    write(store, *live, status("r", time_s=1e9, replayed=True), status("n", time_s=5.0, has_clock=False))
    execute(store, f"UPDATE statuses SET stored_s = {now_s}")
    lag = view("models")["lag"]
    assert (lag["channels"], round(lag["median_s"]), lag["worst_cell_id"]) == (3, 600, "late 7200")


@pytest.mark.parametrize("name", AWKWARD_NAMES)
def test_an_awkward_name_stays_text_in_queries_and_downloads(store, client, view, name):
    write(store, *one_of_everything(name), *one_of_everything("other"))
    assert view("cell", cell=name)["history"]["alerts"]["total"] == 1
    assert view("alerts", search=name)["history"]["total"] == 1
    for table in ("cycles", "predictions", "alerts", "readings", "notices", "statuses"):
        answer = client.get(f"/download/{table}.csv", params={"cell": name})
        rows = list(csv.DictReader(io.StringIO(answer.content.decode("utf-8-sig"))))
        assert {row["cell_id"] for row in rows} == {"'=1+1" if name == "=1+1" else name}
        assert not any(field.startswith("=") for row in rows for field in row.values())
        filename = answer.headers["Content-Disposition"].removeprefix('attachment; filename="').removesuffix('.csv"')
        assert filename.replace("_", "").replace("-", "").isalnum()


@pytest.mark.parametrize(
    ("path", "code"),
    [
        ("/api/nowhere", 404),
        ("/download/cell_states.csv", 404),
        ("/static/%2e%2e/app.py", 404),
        ("/api/alerts?page=-1", 400),
        ("/api/readings?span_s=nan", 400),
    ],
)
def test_a_wrong_request_is_refused(store, client, path, code):
    write(store)
    assert client.get(path).status_code == code


def test_the_policy_allows_no_inline_script_and_no_other_host(client):
    policy = client.get("/").headers["Content-Security-Policy"]
    assert "default-src 'none'; script-src 'self';" in policy
    assert "unsafe" not in policy


def test_a_file_that_is_no_store_is_refused_at_the_start(store):
    store.write_text("cell_id,cycle\n" * 100)
    with pytest.raises(RigwatchError, match=store.name), serve_page(store, "127.0.0.1", 0, WebSettings()):
        pass


def test_a_newer_store_is_refused_at_the_start(store):
    execute(write(store), "PRAGMA user_version = 99")
    with pytest.raises(NewerFormatError), serve_page(store, "127.0.0.1", 0, WebSettings()):
        pass
