import math
import re
from typing import get_args

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from msgspec.structs import asdict, replace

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
    Result,
    SlowCurve,
)
from btpf.results.fields import fields_of
from connectors.influx.line_protocol import stored_tag
from connectors.influx.reference import reference
from connectors.influx.schema import CURVE_ROWS, UNKNOWN, cell_measurements, influx_fields, lines_of, sample_line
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


def filled(kind, **given):
    """A result with a value in every field that is a number, a flag or a text."""
    values = {"flag": True, "integer": 3, "real": 1, "text": "a", "bytes": b"a"}
    return kind(**{field.name: values[field.form] for field in fields_of(kind) if field.form in values} | given)


ONE_OF_EACH = [
    *(filled(kind) for kind in get_args(Result) if kind not in (CurveView, CellStatus, Alert, Prediction, SlowCurve)),
    filled(SlowCurve, direction="charge", capacity_ah=np.arange(3.0), voltage_v=np.arange(3.0)),
    filled(CellStatus, labels={"batch": "B"}, life=PREDICTION),
    filled(Alert, severity="info"),
    filled(Prediction, doubt=""),
    view(9),
]


def from_sample(influx, version):
    bucket = influx.new_bucket()
    influx.query(bucket, f"CREATE DATABASE {bucket}")
    sample = (ROOT / f"tests/formats/v{version}/influxdb-lines.txt").read_bytes()
    assert influx.request("POST", f"/write?db={bucket}", sample)[0] == 204
    return bucket


@pytest.mark.parametrize("version", [1, 2])
def test_an_earlier_bucket_keeps_every_value_and_takes_what_is_written_now(influx, version):
    bucket = from_sample(influx, version)
    before = influx.dump(bucket)
    writer = InfluxWriter(influx.url, bucket, InfluxSettings())
    writer.check()
    after = influx.dump(bucket)
    for name in before.keys() - {"rigwatch_schema"}:
        assert all(old.items() <= new.items() for old, new in zip(before[name], after[name], strict=True)), name
    assert after["rigwatch_schema"][-1]["version"] == "2"
    assert after["status"][0].keys() == {"time", "cell_id", *(field.name for field in influx_fields(CellStatus))}
    assert writer.write(ONE_OF_EACH) == []


def test_the_reference_names_every_column_with_its_type(influx):
    bucket = influx.new_bucket()
    writer = InfluxWriter(influx.url, bucket, InfluxSettings())
    assert writer.write(ONE_OF_EACH) == []
    writer.write_pipeline({"sink": 0})
    sections = dict(section.split("\n", 1) for section in reference().split("\n## ")[1:])
    assert sections.keys() == {row["name"] for row in influx.query(bucket, "SHOW MEASUREMENTS")} - {"rigwatch_schema"}
    for name, text in sections.items():
        found = {row["tagKey"]: "tag" for row in influx.query(bucket, f'SHOW TAG KEYS FROM "{name}"')}
        found |= {row["fieldKey"]: row["fieldType"] for row in influx.query(bucket, f'SHOW FIELD KEYS FROM "{name}"')}
        assert dict(re.findall(r"^\| `(\w+)` \| (\w+) ", text, re.M)) == found, name
        assert (name in cell_measurements()) == (found.get("cell_id") == "tag")


def test_the_reference_page_is_fresh():
    assert (ROOT / "docs/influxdb-fields.md").read_text(encoding="utf-8") == reference(), "run make docs"


def test_every_declared_figure_of_a_cycle_reads_back(stored):
    cycle = filled(Cycle, resistance_ohm=0.031)
    (row,) = stored([cycle])["cycle"]
    assert asdict(cycle).items() <= row.items() and row["absent"] == ""


def test_a_status_with_only_a_new_sample_is_written_short_and_stored_whole(stored):
    first = replace(STATUS, labels={"batch": "B"})
    moved = replace(first, time_s=first.time_s + 1, voltage_v=3.9, temperature_c=None)
    assert stored([first], [moved]) == stored([moved])
    assert stored([first], [replace(first, cycle=9)], [moved]) == stored([moved])
    assert len(sample_line(moved)) < len(lines_of(moved)) / 5


def test_a_labels_value_makes_no_series_and_stays_text(stored):
    texts = ["<script>", "=1+1", 'x" y=1 0']
    tables = stored(*([replace(STATUS, labels={"a,b=<i>": text})] for text in texts))
    assert [(row["label"], row["value"]) for row in tables["label"]] == [("a,b=<i>", texts[-1])]
    notes = stored([replace(NOTICE, kind="note", message=text) for text in texts])["notice"]
    assert sorted(row["message"] for row in notes) == sorted(texts)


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
