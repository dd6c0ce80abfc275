import math
import re

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from msgspec.structs import replace

from btpf.results import (
    Alert,
    CellStatus,
    CurveView,
    Cycle,
    DeadLetter,
    DefinitionInfo,
    FiringAlert,
    LiveError,
    Notice,
    Prediction,
    Reading,
)
from connectors.influx.line_protocol import stored_tag
from connectors.influx.schema import CURVE_ROWS, UNKNOWN
from connectors.influx.settings import InfluxSettings
from connectors.influx.writer import InfluxWriter
from tests.support import ROOT

AT = {"cell_id": "c1", "time_s": 1_700_000_000.25}
PREDICTION = Prediction(
    **AT, cycle=3, definition="d", target="capacity_ah", value=1.0 / 3, lower=0.3, upper=0.4, in_range=True, soh=0.9
)
CYCLE = Cycle(**AT, cycle=3, complete=True, capacity_ah=1.0, soh=0.9)
ALERT = Alert(**AT, number=0, cycle=3, rule="soh_warning", severity="warning", state="firing", message="low")
NOTICE = Notice(**AT, cycle=3, kind="gap", message="5 samples are missing", missing=5)
LIVE_ERROR = LiveError(**AT, cycle=3, definition="d", estimated_ah=1.0, measured_ah=1.25, inside_interval=False)
LETTER = DeadLetter(reason="not JSON", payload=b"\xff{", origin="events 0 7", time_s=5.0)
STATUS = CellStatus(
    **AT,
    has_clock=True,
    rig="A",
    temperature_c=25.0,
    life=PREDICTION,
    no_prediction="waiting",
    firing=(FiringAlert("soh_warning", "warning", 1.0, "low", acknowledged=True),),
)
DEFINITION = DefinitionInfo(
    definition="d", recipe="qv-soh", target="capacity_ah", points="", model="line", validated_mae=0.1, training_cells=4
)
CYCLE_NUMBERS = ("start_s", "end_s", "charge_capacity_ah", "discharge_capacity_ah", "coulombic_efficiency")
PREDICTION_NUMBERS = ("soh_lower", "soh_upper", "feature", "remaining", "end_time_s")


def view(points, **changes):
    x = np.arange(1.0, points + 1)
    curves = {"reference_x": x, "reference_y": x, "latest_x": x, "latest_y": -x, "marks_x": x[:4], "marks_y": x[:4]}
    about = {"cycle": 3, "reference_cycle": 1, "definition": "d", "x_label": "V", "y_label": "Ah", "log_x": False}
    return CurveView(**AT, **{**curves, **about, **changes})


@pytest.fixture(scope="module")
def stored(influx_server):
    """Writes each batch to a new bucket, and gives all that the bucket then holds."""

    def write(*batches):
        bucket = influx_server.new_bucket()
        writer = InfluxWriter(influx_server.url, bucket, InfluxSettings())
        for batch in batches:
            assert writer.write(batch) == []
        writer.close()
        return influx_server.dump(bucket)

    return write


def test_a_prediction_reads_back_exactly(stored):
    (row,) = stored([PREDICTION])["prediction"]
    assert (row["cell_id"], row["target"], row["definition"]) == ("c1", "capacity_ah", "d")
    assert (row["cycle"], row["value"], row["in_range"]) == (3, 1.0 / 3, True)
    assert row["time"] // 10**6 == 1_700_000_000_250


def test_results_that_share_a_time_stay_apart(stored):
    others = [replace(result, cycle=4) for result in (PREDICTION, CYCLE, LIVE_ERROR)]
    others += [replace(ALERT, number=1), replace(NOTICE, message="other"), replace(LETTER, payload=b"other")]
    tables = stored([PREDICTION, CYCLE, LIVE_ERROR, ALERT, NOTICE, LETTER, *others])
    for name in ("prediction", "cycle", "live_error", "alert", "notice", "dead_letter"):
        assert len(tables[name]) == 2, name


def test_batching_and_repeats_change_nothing(stored):
    reading = Reading(**AT, cycle=3, activity="rest", voltage_v=4, current_a=np.float64(0.5))
    first = [reading, PREDICTION, CYCLE, LIVE_ERROR, ALERT, NOTICE, LETTER, STATUS, DEFINITION, view(128)]
    later = [replace(CYCLE, soh=None), CellStatus(**AT), view(5), replace(LETTER, time_s=9.0)]
    whole = stored(first + later)
    assert len(whole) == 12
    assert stored(*([result] for result in first + later)) == whole
    assert stored(first, later, first, later) == whole


def test_nothing_of_an_earlier_snapshot_lingers(stored):
    now = [CellStatus(**AT, rig="B"), view(5)]
    tables = stored([STATUS, view(128)], now)
    assert tables == stored(now)
    (status,) = tables["status"]
    assert (status["rig"], status["temperature_c"], status["firing"], status["level"]) == ("B", UNKNOWN, "", 0)
    latest = [row["y"] for row in tables["curve_point"] if row["part"] == "latest"]
    assert len(latest) == CURVE_ROWS and set(latest) == {-1, -2, -3, -4, -5}


def test_an_acknowledged_alert_is_shown_and_needs_no_answer(stored):
    (status,) = stored([STATUS])["status"]
    assert (status["firing"], status["level"], status["unanswered_level"]) == ("soh_warning (acknowledged): low", 2, 0)


def test_a_value_that_a_replaced_cycle_no_longer_has_is_named_absent(stored):
    (row,) = stored([CYCLE], [replace(CYCLE, soh=math.nan, complete=False)])["cycle"]
    assert "soh" in row["absent"].split() and "capacity_ah" not in row["absent"].split()


def test_a_logarithmic_axis_is_stored_as_drawn(stored):
    tables = stored([view(100, log_x=True, x_label="τ / s", marks_x=np.array([]), marks_y=np.array([]))])
    assert tables["curve_view"][0]["x_label"] == "log10(τ / s)"
    assert max(row["x"] for row in tables["curve_point"]) == 2


def test_a_bucket_of_version_1_takes_what_is_written_now_and_the_docs_name_all_of_it(influx):
    old, new = influx.new_bucket(), influx.new_bucket()
    influx.query(old, f"CREATE DATABASE {old}")
    sample = (ROOT / "tests/formats/v1/influxdb-lines.txt").read_bytes()
    assert influx.request("POST", f"/write?db={old}", sample)[0] == 204
    reading = Reading(**AT, cycle=3, activity="rest", voltage_v=4.0, current_a=0.0, temperature_c=25.0)
    cycle = replace(CYCLE, rpt=0, cycler_cycle=3, **dict.fromkeys(CYCLE_NUMBERS, 1.0))
    prediction = replace(PREDICTION, **dict.fromkeys(PREDICTION_NUMBERS, 1.0))
    definition, alert = replace(DEFINITION, rig="A", chemistry="LFP"), replace(ALERT, value=0.8)
    results = [reading, cycle, prediction, LIVE_ERROR, alert, NOTICE, LETTER, STATUS, definition, view(9)]
    for bucket in (old, new):
        writer = InfluxWriter(influx.url, bucket, InfluxSettings())
        assert writer.write(results) == []
        writer.write_pipeline({"sink": 0})

    def columns(bucket, measurement):
        keys = influx.query(bucket, f'SHOW FIELD KEYS FROM "{measurement}"')
        tags = influx.query(bucket, f'SHOW TAG KEYS FROM "{measurement}"')
        return {key["fieldKey"] for key in keys} | {tag["tagKey"] for tag in tags}

    documented = (ROOT / "docs/influxdb-schema.md").read_text(encoding="utf-8")
    rows = dict(re.findall(r"^\| `(\w+)` \|(.*)", documented, re.M))
    assert rows.keys() == {row["name"] for row in influx.query(old, "SHOW MEASUREMENTS")} - {"rigwatch_schema"}
    for measurement, row in rows.items():
        assert columns(old, measurement) == columns(new, measurement)
        assert columns(new, measurement) == set(re.findall(r"`(\w+)`", row.partition(":")[0]))


NAMES = st.text(st.sampled_from("a\\\\ ,=\"'#\u2060é"), min_size=1, max_size=6)


@given(st.lists(NAMES, min_size=1, max_size=60, unique=True))
@example(["<script>", "a,b=c\\", "a,b=c\\\u2060", "a,b=c", "'; DROP", "=1+1", 'x" y=1 0', "C:\\cells\\7", "50%5C"])
def test_any_name_stays_plain_text_and_its_own(stored, names):
    rows = stored([replace(ALERT, cell_id=name, rule=name, message=name, rig=name) for name in names])["alert"]
    assert {row["message"]: (row["cell_id"], row["rule"], row["rig"]) for row in rows} == {
        name: (stored_tag(name), stored_tag(name), name) for name in names
    }
    assert all(stored_tag(name).replace("\u2060", "") == name.replace("\u2060", "") for name in names)


def test_a_line_break_cannot_start_a_point_of_its_own(stored):
    tables = stored([replace(ALERT, rule="a\nplanted x=1", message="b\nplanted x=1")])
    assert set(tables) == {"alert", "rigwatch_schema"}
