"""The answers behind the figures, curves, compare and files views, and /health."""

import time

import numpy as np
import pytest

from btpf import results
from btpf.events import FinishedCurve, Sweep
from btpf.method.lives import measured_life
from connectors.store import open_store
from connectors.store.queries.readings import reading_buckets
from tests.dashboards.page.stores import (
    campaign,
    cycle,
    estimate,
    feed,
    file_report,
    heartbeat,
    reading,
    status,
    write,
)

YEAR_S = 365 * 86_400


def test_a_cell_is_judged_by_the_time_of_its_data(store, view):
    now_s = time.time()
    write(store, status("copied", time_s=now_s - 3 * YEAR_S), status("late", time_s=now_s - 7200), status("well"))
    tiles = [(tile["status"]["cell_id"], tile["condition"], tile["fresh"], tile["old"]) for tile in view("rig")]
    assert tiles == [("late", "stale", False, False), ("well", "ok", True, False), ("copied", "old", False, True)]


def test_recorded_data_is_old_unless_it_is_being_replayed_now(store, view):
    write(store, *(status(name, time_s=1.3e9, replayed=True) for name in "ab"), file_report("b.csv", cell_id="b"))
    assert [(tile["condition"], tile["old"]) for tile in view("rig")] == [("ok", False), ("old", True)]


def test_without_a_soh_the_shortest_life_comes_first(store, view):
    lives = {"a": 900.0, "b": 300.0, "c": 2000.0}
    write(
        store, *(status(n, soh=None, life=estimate(n, 9, 1, target="life_cycles", value=v)) for n, v in lives.items())
    )
    assert [tile["status"]["cell_id"] for tile in view("rig")] == ["b", "a", "c"]


def test_any_figure_is_drawn_against_any_axis(store, view):
    figures = {"complete": True, "discharge_capacity_ah": 2.0, "cv_time_s": 900.0}
    cycles = (
        results.Cycle(cell_id="a", cycle=n, time_s=1e9 + n, end_s=43_200.0 * n, throughput_ah=4.0 * n, **figures)
        for n in (1, 2)
    )
    write(store, status("a", has_clock=False), *cycles)
    for axis, x in {"cycle": [1, 2], "time": [0.5, 1], "throughput": [4, 8], "nonsense": [1, 2]}.items():
        (series,) = view("figures", cell="a", figures="cv_time_s,cell_id", axis=axis)["series"]
        assert (series["figure"]["unit"], series["x"], series["y"]) == ("min", x, [15, 15])


def test_a_resistance_read_at_another_time_is_not_compared_with_the_rest(store, view):
    figures = {"cell_id": "a", "complete": True, "resistance_ohm": 0.1}
    times_s = enumerate([30, 31, 29, 8], 1)
    write(store, status("a"), *(results.Cycle(cycle=n, time_s=n, resistance_time_s=s, **figures) for n, s in times_s))
    assert view("figures", cell="a")["series"][0]["comparable"] == [True, True, True, False]
    assert view("compare", figure="resistance_ohm")["at"] == 3


def test_data_that_tells_no_time_has_no_time_axis(store, view):
    write(store, status("a", has_clock=False), cycle("a", 1, 1.0), cycle("a", 2, 0.9))
    assert view("figures", cell="a")["axes"] == ["cycle"]


def test_the_derivatives_of_chosen_cycles_have_their_peak_where_the_plateau_is(store, view):
    voltage_v = np.linspace(4.2, 3.0, 241)
    passed_ah = 1 - np.tanh((voltage_v - 3.6) / 0.2)
    curve = {"kind": "discharge", "voltage_v": voltage_v, "capacity_ah": passed_ah - passed_ah[0]}
    feed(store, [FinishedCurve(cell_id="a", cycle=number, **curve) for number in range(1, 61)])
    curves = view("curves", cell="a", cycles="3, 10-11, 999")["curves"]
    assert [one["cycle"] for one in curves] == [3, 10, 11]
    dqdv, dvdq = (np.array([curves[0][name]["x"], curves[0][name]["y"]], float) for name in ("dqdv", "dvdq"))
    assert dqdv[:, np.nanargmin(dqdv[1])] == pytest.approx([3.6, -5], rel=0.01)
    assert dvdq[:, np.nanargmax(dvdq[1])] == pytest.approx([1, -0.2], rel=0.02)
    for wanted, number in {"": 8, "all": 40}.items():
        cycles = [one["cycle"] for one in view("curves", cell="a", cycles=wanted)["curves"]]
        assert (len(cycles), cycles[0], cycles[-1]) == (number, 1, 60)


def test_every_sweep_has_a_drt_that_finds_its_arc(store, view):
    frequency_hz = np.geomspace(0.01, 1e4, 60)
    impedances = [0.02 + ohm / (1 + 2j * np.pi * frequency_hz * 0.01) for ohm in (0.03, 0.04, 0.05)]
    columns = ({"frequency_hz": frequency_hz, "z_real_ohm": z.real, "z_imag_ohm": z.imag} for z in impedances)
    feed(store, [Sweep(cell_id="a", cycle=1 + n // 2, test_time_s=600.0 * n, **one) for n, one in enumerate(columns)])
    assert len(view("sweeps", cell="a")["sweeps"]) == 3
    (second,) = view("sweeps", cell="a", sweeps="2")["sweeps"]
    tau_s, gamma_ohm = np.array(second["drt"]["x"]), np.array(second["drt"]["y"])
    assert tau_s[gamma_ohm.argmax()] == pytest.approx(0.01, rel=0.2)
    assert np.trapezoid(gamma_ohm, np.log(tau_s)) == pytest.approx(0.04, rel=0.05)


def test_the_chart_of_all_readings_reads_only_what_is_new(store):
    write(store, *(reading("a", 30.0 * step) for step in range(5000)))
    known, statements = {}, []
    connection = open_store(store)
    reading_buckets(connection, "a", 0, 30.0 * 4999, known)
    write(store, reading("a", 30.0 * 5000, 9.0))
    connection.set_trace_callback(statements.append)
    buckets = reading_buckets(connection, "a", 0, 30.0 * 5000, known)
    assert len(statements) <= 3
    assert buckets == reading_buckets(connection, "a", 0, 30.0 * 5000, {})
    assert buckets[-1].max_voltage_v == 9.0
    connection.close()


def test_groups_have_their_mean_spread_and_lives(store, view):
    lives = {"fast": [60.5, 64.5, 70.5], "slow": [150, 160, 175]}
    write(store, *campaign(lives), status("stranger"))
    found = view("compare")
    assert (found["by"], found["at"], found["unlabelled"]) == ("protocol", 100, 1)
    for group in found["groups"]:
        values = [100 - 2000 / life for life in lives[group["name"]]]
        assert [group["spread"]["mean"], group["spread"]["sd"]] == pytest.approx(
            [np.mean(values), np.std(values, ddof=1)]
        )
        assert group["band"]["mean"][-1] == pytest.approx(np.mean(values))
    fast, slow = found["groups"]
    assert (fast["median_life"], slow["median_life"]) == ([65, True], [100, False])
    assert [verdict["kind"] for verdict in found["verdicts"]] == ["differs", "differs"]
    assert "slow (more than 100 cycles)" in found["verdicts"][1]["detail"]
    assert view("compare", end=90.01)["groups"][1]["median_life"] == [80, True]


def test_groups_that_overlap_are_not_called_different(store, view):
    write(store, *campaign({"a": [60, 75, 90], "b": [65, 70, 92], "c": [20, 21]}))
    verdicts = view("compare", group=["a", "b"])["verdicts"]
    assert [verdict["kind"] for verdict in verdicts] == ["unsure", "unsure"]


def test_a_column_of_numbers_makes_groups_too(store, view):
    write(store, *(status(f"c{place}", covariates={"temperature_c": c}) for place, c in enumerate([25.0, 5.0, 25.0])))
    found = view("compare")
    assert (found["by"], found["group_names"]) == ("temperature_c", ["5", "25"])


def test_a_dip_does_not_decide_a_comparison(store, view):
    write(store, *campaign({"a": [900, 900]}, cycles=500), cycle("a-0", 253, 0.3))
    dipped, sound = (member["value"] for member in view("compare", by="protocol", at=253)["groups"][0]["members"])
    assert dipped == pytest.approx(sound, abs=0.05)


def test_a_compared_life_is_the_one_that_learning_uses(store, view):
    random, expected = np.random.default_rng(0), {}
    for name in "abcdefgh":
        sohs = 1 - np.arange(1, 401) / random.uniform(900, 2200) + random.normal(0, 0.004, 400)
        sohs[(cold := random.integers(20, 300)) : cold + 8] -= 0.15
        write(store, status(name), *(cycle(name, number, soh) for number, soh in enumerate(sohs.tolist(), 1)))
        expected[name] = measured_life([(number, soh, None) for number, soh in enumerate(sohs.tolist(), 1)], 0.8)
    lives = {group["name"]: group["members"][0]["life"] for group in view("compare")["groups"]}
    assert {name: value if ended else None for name, (value, ended) in lives.items()} == expected
    assert 0 < list(expected.values()).count(None) < 8


def test_kept_answers_follow_new_cycles_and_labels(store, view):
    write(store, *campaign({"a": [500], "b": [500]}, cycles=5))
    assert (view("compare")["at"], view("cell", cell="a-0")["history"]["measured"]["total"]) == (5, 5)
    write(store, cycle("a-0", 6, 0.9), cycle("b-0", 6, 0.9), status("b-0", labels={"protocol": "a"}))
    assert (view("compare")["at"], view("cell", cell="a-0")["history"]["measured"]["total"]) == (6, 6)
    assert view("compare", by="protocol")["group_names"] == ["a"]
    write(store, estimate("a-0", 6, 0.9))
    assert len(view("cell", cell="a-0")["history"]["estimated"]) == 1


def test_refused_files_come_first(store, view):
    write(store, file_report("a.csv"), file_report("z.csv", state="refused", problem="it has no voltage column"))
    assert [report["name"] for report in view("files")["files"]["reports"]] == ["z.csv", "a.csv"]
    assert view("files", search="VOLTAGE")["files"]["matching"] == 1


@pytest.mark.parametrize(
    ("beat", "problem"),
    [
        ({}, None),
        ({"silent_s": 600, "stopped": True}, None),
        ({"silent_s": 600}, "`watch exports` on lab-pc has given no sign of life for 10 min"),
        ({"problems": ("ann@lab.example has not been reached",)}, "ann@lab.example has not been reached"),
    ],
)
def test_health_tells_of_dead_sources_and_failing_recipients(store, client, beat, problem):
    write(store, heartbeat(**beat))
    answer = client.get("/health")
    assert answer.status_code == (503 if problem else 200)
    assert [words[: len(problem)] for words in answer.json()["problems"]] == ([problem] if problem else [])


def test_a_damaged_store_gives_a_message(store, client):
    write(store, *campaign({"a": [500] * 5}))
    with store.open("r+b") as file:
        file.seek(4096)
        file.write(b"\xff" * (store.stat().st_size - 4096))
    for path in "/api/rig", "/api/compare", "/download/cycles.csv", "/download/report.html", "/health":
        answer = client.get(path)
        assert (answer.status_code, store.name in answer.text) == (503, True)
