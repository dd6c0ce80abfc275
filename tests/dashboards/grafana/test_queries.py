"""Every query of the dashboards and alert rules, on a real InfluxDB after a replay of a simulated rig."""

import json
import re
import time
from functools import partial

import pytest

from btpf.definition import Definitions, Published
from btpf.events import AlertAction, End, Samples
from btpf.results import (
    Alert,
    CellStatus,
    CurveView,
    Cycle,
    DeadLetter,
    FileReport,
    Heartbeat,
    LiveError,
    Notice,
    Prediction,
    Reading,
)
from connectors.influx.line_protocol import stored_tag
from connectors.influx.settings import InfluxSettings
from connectors.influx.writer import InfluxWriter
from dashboards.grafana.alert_rules import alert_rules
from dashboards.grafana.views import dashboards
from rigwatch.running.wiring import build_processor
from rigwatch.settings.tables import Settings
from rigwatch.simulator import SimulatedRig
from selection_offline import select
from tests.servers.grafana import OpenDashboard, shown

NAMES = ["<script>", "a,b=c\\", "'; DROP", "=1+1", "a/b.*(\\/"]
WORN, HOT, YOUNG, UNMODELLED = NAMES[:4]
BATCHES = {name: "<script>" if name in (WORN, YOUNG) else "=1+1" for name in NAMES}
NOW_S = int(time.time())
START_S = NOW_S - 60 * 86_400
BOARDS = {board["uid"].removeprefix("rigwatch-"): board for board in dashboards()}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """WORN has ended, HOT is too hot, YOUNG is mid-test, and the last two are on a rig with no definition."""
    folder = tmp_path_factory.mktemp("grafana")
    SimulatedRig(cells=8, seed=1, sample_interval_s=180, life_cycles=160).write_dataset(folder / "set", test_share=0)
    selections = [
        select(folder / "set", recipe, folder / recipe, "paper", report=False) for recipe in ("eis-soh", "qv-life")
    ]
    published = [Published(selection.definition, rig="simulated-a") for selection in selections]
    by_cycle = {"rig": "simulated-a", "find_checkups": False}  # so that each of their cycles gives the SoH
    definitions, processor = Definitions(published), build_processor(Settings(protocols=[by_cycle]))
    results = [item.definition.info(item.rig) for item in published]
    results.append(DeadLetter(reason="not JSON", payload=b"{", cell_id=WORN, origin="events", time_s=NOW_S))
    results += [
        Heartbeat(process="watch exports", host="pc", time_s=NOW_S - 600, interval_s=30),
        Heartbeat(process="watch old", host="pc", time_s=NOW_S - 600, interval_s=30, stopped=True),
        Heartbeat(process="sink", host="server", time_s=NOW_S + 3600, interval_s=30),
        FileReport(folder="exports", name="a.csv", time_s=NOW_S, state="refused", problem="it has no current"),
    ]
    for channel, (name, cycles) in enumerate(zip(NAMES, [None, 90, 110, 3, 3], strict=True), start=1):
        rig = SimulatedRig(
            cells=5, cycles=cycles, sample_interval_s=180, life_cycles=130, start_unix_time_s=START_S, faults={2: "hot"}
        )
        events = list(rig.events(rig.cell_ids[channel - 1]))
        state = None
        for event in _as_lived(events, name):
            state, new = processor.process(state, event.model_copy(update={"cell_id": name}), definitions)
            results += new
    return results


def _as_lived(events, name):
    if name != WORN:
        events = [event for event in events if not (isinstance(event, End) and event.of == "test")]
    events[0] = events[0].model_copy(update={"labels": {"batch": BATCHES[name]}})
    if name in NAMES[3:]:
        events[0] = events[0].model_copy(update={"rig": name})
    if name == YOUNG:
        lost = next(place for place, event in enumerate(events) if place > 40 and isinstance(event, Samples))
        events[lost] = events[lost].rows(5)
    if name == WORN:
        events.append(AlertAction(cell_id=name, action="acknowledge", unix_time_s=NOW_S))
    return events


@pytest.fixture(scope="module")
def query(influx_server, results):
    bucket = influx_server.new_bucket()
    writer = InfluxWriter(influx_server.url, bucket, InfluxSettings())
    assert writer.write(results) == []
    writer.write_pipeline({"worker": 5000, "sink": 0})
    return partial(influx_server.query, bucket)


@pytest.fixture(scope="module")
def view(query):
    return lambda name, **chosen: OpenDashboard(BOARDS[name], query, START_S - 86_400, NOW_S + 3600, **chosen)


@pytest.fixture(scope="module")
def final(results):
    """The results of a kind that were not replaced, with the given attributes."""

    def of(kind, /, **wanted):
        latest = {result.key: result for result in results if isinstance(result, kind)}.values()
        return [result for result in latest if all(getattr(result, name) == value for name, value in wanted.items())]

    return of


def column(rows, name):
    return [row[name] for row in rows]


def value(panel_rows):
    """What a panel of one number shows, or None for no value."""
    (rows,) = panel_rows
    (found,) = [number for row in rows for name, number in row.items() if name != "time"] or [None]
    return found


def test_every_panel_and_variable_has_something_to_show(view):
    for name in BOARDS:
        opened = [view(name, cell=stored_tag(cell)) for cell in (WORN, YOUNG)]
        assert all(opened[0].options.values())
        rare = {
            "Warning",
            "Cells out of range",
            # These cells have no pulses. Real ones fill the panels in test_checkups_on_kafka.
            "Resistance against ageing cycles / mΩ",
            "Resistance against days / mΩ",
            "Discharge pulses against SoC / mΩ",
            "Live error of life forecasts",
            "Life forecast, with its 90 % interval",
        }
        for title in opened[0].panels.keys() - rare:
            assert all(worn or young for worn, young in zip(opened[0][title], opened[1][title], strict=True)), title


def test_every_query_runs_on_an_empty_database(influx):
    bucket = influx.new_bucket()
    InfluxWriter(influx.url, bucket, InfluxSettings()).check()
    for board in BOARDS.values():
        opened = OpenDashboard(board, partial(influx.query, bucket), START_S, NOW_S)
        assert not any(rows for title in opened.panels for rows in opened[title])


def test_columns_that_a_panel_names_are_in_its_query(view):
    for name in BOARDS:
        opened = view(name, cell=YOUNG)
        for title, panel in opened.panels.items():
            found = re.findall(
                r'fields\.(\w+)|"(?:field|targetField|rowField|columnField)": "([^"$]+)"', json.dumps(panel)
            )
            for wanted in map("".join, found):
                assert wanted in opened[title][0][0], title


def test_the_rig(view, final):
    rig, statuses = view("rig"), {stored_tag(status.cell_id): status for status in final(CellStatus)}
    severities = [status.severity for status in statuses.values()]
    assert value(rig["Critical"]) == severities.count("critical") == 2
    assert (value(rig["Warning"]) or 0) == severities.count("warning")
    assert value(rig["Not acknowledged"]) == len(list(filter(None, severities))) - 1
    assert (value(rig["Running"]), value(rig["Ended"])) == (4, 1)
    assert value(rig["Lowest SoH"]) == min(status.soh for status in statuses.values())
    for title in ("Channels, worst first", "Every channel"):
        worst_first = column(sorted(rig[title][0], key=lambda row: -row["attention"]), "Cell")
        assert worst_first[:2] == [stored_tag(HOT), WORN] and sorted(worst_first) == sorted(statuses)
    for row in rig["Every channel"][0]:
        status = statuses[row["Cell"]]
        assert (row["State"], row["Cycle"], row["Voltage / V"]) == (status.activity, status.cycle, status.voltage_v)
        assert row["Last data / min ago"] == round((NOW_S + 3600 - status.time_s) / 60)
    free = {row["Cell"]: row["Expected end"] for row in rig["Channels that come free, soonest first"][0]}
    assert free[YOUNG] == statuses[YOUNG].life.end_time_s * 1000 and WORN not in free


def test_a_tile_quotes_the_right_columns(view):
    rig = view("rig")
    text = rig.panels["Channels, worst first"]["transformations"][-1]["options"]["renameByName"]["severity"]
    columns = list(rig["Channels, worst first"][0][0])
    assert re.sub(r"\$\{__cell_(\d)\}", lambda found: columns[int(found[1])], text) == (
        "Cell · activity · cycle cycle · voltage_v V · current_a A · temperature_c °C · "
        "SoH soh_percent % · age_minutes min ago"
    )


def test_a_name_that_looks_like_a_number_stays_as_it_is(view):
    for name in BOARDS:
        opened = view(name, cell=YOUNG)
        for title, panel in opened.panels.items():
            if any("Cell" in row for row in opened[title][0]):
                assert shown(panel, "007") == "007", title


def test_groups_are_compared_by_a_label(view, final):
    compare = view("compare", label="batch", group_a="<script>", group_b="=1+1", figure="soh")
    assert (
        compare.options["cells_of_group_a"] == sorted([WORN, YOUNG]) and len(compare.options["cells_of_group_b"]) == 3
    )
    by_group = sorted((row["Group"], row["figure"]) for row in compare["Present SoH by group / %"][0])
    assert by_group == sorted((BATCHES[status.cell_id], status.soh * 100) for status in final(CellStatus))
    drawn = sorted((row["cycle"], row["figure"]) for row in compare["Group A: ${figure}"][0])
    assert drawn == sorted((one.cycle, one.soh) for one in final(Cycle) if one.cell_id in (WORN, YOUNG) and one.soh)


def test_any_figure_of_a_cycle_can_be_drawn(view, final):
    figures = view("cell").options["figure"]
    assert {"resistance_ohm", "discharge_energy_wh", "equivalent_full_cycles"} <= set(figures)
    for figure in figures:
        (rows,) = view("cell", cell=YOUNG, figure=figure)["Chosen figure: ${figure}"]
        values = (getattr(cycle, figure) for cycle in final(Cycle, cell_id=YOUNG))
        assert column(rows, figure) == [number for number in values if number is not None]


def test_a_doubted_life_is_not_drawn_and_one_of_the_first_release_is(influx):
    bucket = influx.new_bucket()
    life = {"cell_id": "a", "time_s": 1.0, "definition": "d", "target": "life_cycles", "lower": 1.0, "upper": 9000.0}
    doubted = Prediction(**life, cycle=2, value=5236.0, in_range=False, doubt="the cell has faded")
    InfluxWriter(influx.url, bucket, InfluxSettings()).write([doubted, CellStatus(cell_id="a", time_s=1.0)])
    old = 'prediction,cell_id=a,definition=d,target=life_cycles cycle=1i,value=900,in_range=False,absent="" 1'
    influx.request("POST", f"/write?db={bucket}", old)
    cell = OpenDashboard(BOARDS["cell"], partial(influx.query, bucket), 0, NOW_S)
    assert [column(rows, "cycle") for rows in cell["Life forecast, with its 90 % interval"]] == [[1], [1]]


def test_a_cell_with_no_clock_has_no_age(influx):
    bucket = influx.new_bucket()
    InfluxWriter(influx.url, bucket, InfluxSettings()).write([CellStatus(cell_id="recorded", time_s=7200.0)])
    rig = OpenDashboard(BOARDS["rig"], partial(influx.query, bucket), START_S, NOW_S)
    ((row,),) = rig["Every channel"]
    shown_as_unknown = rig.panels["Every channel"]["fieldConfig"]["defaults"]["mappings"][0]["options"]["to"]
    assert max(row["Last data / min ago"], row["SoH / %"], row["Cycle"]) < shown_as_unknown


@pytest.mark.parametrize("name", NAMES)
def test_any_name_selects_its_own_cell_and_no_other(view, final, name):
    (status,) = final(CellStatus, cell_id=name)
    cell = view("cell", cell=stored_tag(name))
    assert column(cell["Now"][0], "Channel") == [status.channel]
    assert column(cell["State of health"][0], "soh") == [cycle.soh for cycle in final(Cycle, cell_id=name) if cycle.soh]
    on_its_rig = [stored_tag(other.cell_id) for other in final(CellStatus, rig=status.rig)]
    assert cell.options["siblings"] == sorted(on_its_rig)
    assert set(column(cell["Measured SoH of its siblings / %"][0], "cell_id")) == set(on_its_rig)
    assert sorted(column(view("rig", rig=status.rig)["Every channel"][0], "Cell")) == sorted(on_its_rig)


def test_the_cell(view, final):
    (status,) = final(CellStatus, cell_id=YOUNG)
    estimates = final(Prediction, cell_id=YOUNG, target="capacity_ah")
    forecasts = final(Prediction, cell_id=YOUNG, target="life_cycles", doubt="")
    cycles, readings = final(Cycle, cell_id=YOUNG), final(Reading, cell_id=YOUNG)
    cell = view("cell", cell=YOUNG, definition=estimates[0].definition)
    assert (value(cell["Measured SoH"]), value(cell["Estimated SoH"])) == (status.soh_measured, status.soh_estimated)
    assert value(cell["Life remaining"]) == status.life.remaining
    assert (value(cell["Expected end"]), value(cell["Last data"])) == (
        status.life.end_time_s * 1e3,
        status.time_s * 1e3,
    )
    whole = cell["Time range"][0][0]
    assert whole["Show the whole test"] <= cycles[0].time_s * 1000 and cycles[-1].time_s * 1000 < whole["to_ms"]
    band = [(row["90 % from"], row["Estimated"], row["90 % to"]) for row in cell["State of health"][1]]
    assert band == [(each.soh_lower, each.soh, each.soh_upper) for each in estimates]
    tracked = [each.tracked_soh for each in estimates if each.tracked_soh]
    assert tracked and column(cell["State of health"][2], "Tracked") == tracked
    life, doubted = cell["Life forecast, with its 90 % interval"]
    assert [(row["cycle"], row["From"], row["Life"]) for row in life] == [
        (f.cycle, f.lower, f.value) for f in forecasts
    ]
    assert life and column(doubted, "cycle") == [each.cycle for each in forecasts if not each.in_range]
    assert column(cell["Two-point feature"][0], "feature") == [each.feature for each in estimates]
    assert column(cell["Coulombic efficiency"][0], "cycle") == [c.cycle for c in cycles if c.coulombic_efficiency]
    for title, field in (("Voltage", "voltage_v"), ("Current", "current_a"), ("Temperature", "temperature_c")):
        assert max(column(cell[title][0], "Highest")) == max(getattr(reading, field) for reading in readings)

    (curves,) = final(CurveView, cell_id=YOUNG, definition=estimates[0].definition)
    reference, latest, marks = cell["Reference and latest curve"]
    assert sorted(set(column(reference, "Reference"))) == pytest.approx(sorted(curves.reference_y), rel=1e-6)
    assert sorted(set(column(latest, "x"))) == pytest.approx(sorted(curves.latest_x), rel=1e-6)
    assert column(marks, "Two points") == pytest.approx(list(curves.marks_y), rel=1e-6)
    assert column(cell["The curves above"][0], "Curve's x") == [curves.x_label]


def test_alerts(view, final):
    fired = final(Alert, cell_id=WORN)
    cell, alerts = view("cell", cell=WORN), view("alerts")
    (annotation,) = BOARDS["cell"]["annotations"]["list"]
    assert sorted(column(cell.rows(annotation["target"]), "text")) == sorted(alert.message for alert in fired)
    assert sorted(column(cell["Alerts"][0], "Rule")) == sorted(alert.rule for alert in fired)
    firing = {row["Cell"]: row["What"] for row in alerts["Firing, worst first"][0]}
    assert firing.keys() == {stored_tag(status.cell_id) for status in final(CellStatus) if status.firing}
    assert "soh_critical (acknowledged)" in firing[WORN]
    assert len(alerts["The latest 1000"][0]) == len(final(Alert))
    assert sum(column(alerts["Alerts a day, by rule"][0], "count")) == len(final(Alert, state="firing"))


def test_models_and_pipeline(view, final):
    models, errors, statuses = view("models"), final(LiveError), final(CellStatus)
    assert sorted(column(models["Published definitions"][0], "Recipe")) == ["eis-soh", "qv-life"]
    ((live,),) = models["Live error"]
    assert live["MAE / mAh"] == pytest.approx(
        1e3 * sum(abs(e.estimated_ah - e.measured_ah) for e in errors) / len(errors)
    )
    assert live["Inside the 90 % interval / %"] == pytest.approx(
        100 * sum(e.inside_interval for e in errors) / len(errors)
    )
    assert set(column(models["Live error over time"][0], "definition")) == {errors[0].definition}
    for row in models["Definitions in use"][0]:
        outside = len(final(Prediction, definition=row["definition"], in_range=False))
        assert row["Predictions"] == len(final(Prediction, definition=row["definition"]))
        assert row["Out of range / %"] == pytest.approx(100 * outside / row["Predictions"])
    why = {row["Cell"]: row["Why"] for row in models["Why a prediction is missing"][0]}
    assert why == {stored_tag(status.cell_id): status.no_prediction for status in statuses if status.no_prediction}
    assert value(models["Cells that lack a prediction"]) == len(why) and UNMODELLED in why
    assert (value(models["Cells out of range"]) or 0) == len(final(CellStatus, in_range=False))
    assert value(models["Gaps"]) == len(final(Notice, kind="gap")) == 1
    assert sorted(column(models["Gaps, and data that was not used"][0], "What")) == sorted(
        n.message for n in final(Notice)
    )
    assert {row["consumer_group"]: row["max"] for row in models["Lag, in messages"][0]} == {"worker": 5000, "sink": 0}
    assert models["Sink last heard"][0][0]["time"] >= NOW_S * 10**9
    ((letter,),) = models["The latest dead letters"]
    assert (letter["Set aside"], letter["Cell"], letter["Why"]) == (NOW_S * 1000, WORN, "not JSON")
    assert value(models["Dead letters"]) == 1


def test_the_alert_rules(view, final):
    opened = view("rig")
    rows = {rule["uid"].removeprefix("rigwatch-"): opened.rows(rule["data"][0]["model"]) for rule in alert_rules()}
    assert column(rows["cell-critical"], "cell_id") == [stored_tag(HOT)]
    assert column(rows["cell-warning"], "cell_id") == sorted(s.cell_id for s in final(CellStatus, severity="warning"))
    (clock,) = opened.rows(alert_rules()[-1]["data"][2]["model"])
    overdue = [row["process"] for row in rows["heartbeat"] if row["overdue_s"] < clock["max"]]
    assert overdue == ["watch exports"] and value(opened["Lost processes"]) == 1
    assert column(rows["sink-silent"], "count") == [2]
    assert {row["consumer_group"]: row["min_spread"] for row in rows["lag"]} == {"worker": 5000, "sink": 0}
