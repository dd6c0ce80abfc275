"""What the page's answers say of sources, old tests, numbers and wrong input."""

import csv
import time
from contextlib import closing

import httpx
import numpy as np
import pytest
from msgspec.structs import replace

from btpf import edits
from connectors.store import open_store
from connectors.store.facts import set_fact
from rigwatch.running.editing import apply_edits
from rigwatch.running.page import open_page
from rigwatch.settings.tables import Settings
from tests.dashboards.page.stores import (
    campaign,
    cycle,
    definition,
    estimate,
    file_report,
    firing,
    heartbeat,
    status,
    write,
)

DAY_S = 86_400


def conditions(view):
    return {tile["status"]["cell_id"]: tile["condition"] for tile in view("rig")}


def watched(cell_id, folder, **changes):
    return status(cell_id, **changes), file_report(f"{cell_id}.csv", cell_id=cell_id, folder=folder, state="reading")


@pytest.mark.parametrize("gone", [{"stopped": True}, {"silent_s": 5, "interval_s": 1.0}])
def test_the_running_cells_of_a_source_that_has_gone_are_not_watched(store, view, client, gone):
    write(
        store,
        *watched("left", "/lab/a"),
        *watched("hot", "/lab/a", firing=firing("critical")),
        *watched("over", "/lab/a", activity="ended"),
        *watched("beside", "/lab/b"),
        status("polled"),
        heartbeat(process="watch /lab/a", **gone),
        heartbeat(process="watch /lab/b"),
    )
    expected = {"hot": "critical", "left": "unwatched", "beside": "ok", "polled": "ok", "over": "ended"}
    assert conditions(view) == expected
    assert [tile["unwatched"] for tile in view("rig")] == [True, True, False, False, False]
    answer = client.get("/health")
    assert (answer.status_code, "Nobody watches 2 running cells (hot, left)" in answer.text) == (503, True)
    assert view("files")["files"]["total_by_state"] == {"reading": 1, "unfollowed": 3}

    write(store, heartbeat(process="watch /lab/a", stopped=True, interval_s=0.0))
    assert (conditions(view)["left"], client.get("/health").status_code) == ("ok", 200)


def test_a_stop_is_no_problem_if_no_test_was_running_or_another_process_has_taken_over(store, client):
    write(store, *watched("over", "/lab/a", activity="ended"), heartbeat(process="watch /lab/a", stopped=True))
    write(store, *watched("fed", "/lab/b"), heartbeat(process="watch /lab/b", stopped=True, silent_s=600))
    assert client.get("/health").json() == {"ok": True, "problems": []}


def test_a_stopped_poller_leaves_the_cells_that_have_no_files(store, view):
    write(store, status("polled"), *watched("read", "/lab/a"), heartbeat(process="poll", stopped=True))
    assert conditions(view) == {"polled": "unwatched", "read": "ok"}


@pytest.mark.parametrize(
    ("killed", "started", "code"),
    [
        ("exports", "/lab/exports", 200),
        ("/lab/exports", "./exports/", 200),
        ("exports", "C:\\lab\\exports", 200),
        ("exports", "/lab/more_exports", 503),
        ("/old/exports", "/lab/exports", 503),
    ],
)
def test_a_watch_of_the_same_folder_by_another_path_replaces_the_one_that_was_killed(
    store, client, killed, started, code
):
    write(store, heartbeat(process=f"watch {killed}", silent_s=900), heartbeat(process=f"watch {started}"))
    assert client.get("/health").status_code == code


def test_failed_work_in_the_background_is_a_problem_until_it_works_again(store, client):
    with closing(open_store(write(store), read_only=False)) as connection:
        set_fact(connection, "failure rebuilds", "Cells cannot be rebuilt: the disk is full")
        assert client.get("/health").json()["problems"] == ["Cells cannot be rebuilt: the disk is full"]
        connection.execute("DELETE FROM facts WHERE key = 'failure rebuilds'")
    assert client.get("/health").status_code == 200


def test_tests_from_the_past_stand_after_live_cells_and_need_no_attention(store, client):
    then = {"time_s": time.time() - 337 * DAY_S, "soh": 0.5, "firing": firing("critical")}
    write(
        store,
        *watched("ended long ago", "/lab", activity="ended", replayed=True, **then),
        *watched("never ended", "/lab", replayed=True, **then),
        *watched("undated", "/lab", replayed=True, **then | {"has_clock": False}),
        *watched("wrong clock", "/lab", **then),
        status("hot", firing=firing("critical", acknowledged=True)),
        status("well"),
    )
    answer = client.get("/api/rig").json()
    assert [(tile["status"]["cell_id"], tile["needs_attention"]) for tile in answer["view"]] == [
        *(("wrong clock", True), ("hot", True), ("well", False)),
        *(("never ended", False), ("undated", False), ("ended long ago", False)),
    ]
    assert answer["totals"]["firing_alerts"] == 2


def test_a_live_warning_stands_above_the_alert_of_a_test_that_has_just_ended(store, view):
    write(store, status("spent", activity="ended", firing=firing("critical")), status("hot", firing=firing("warning")))
    assert list(conditions(view).items()) == [("hot", "warning"), ("spent", "critical")]


def test_a_withdrawn_definition_gives_no_headline(store, view):
    withdrawn = {"definition": "old-1", "tracked_soh": 0.774, "tracked_soh_lower": 0.7, "tracked_soh_upper": 0.8}
    write(store, status("a"), definition(), estimate("a", 9, 0.892), estimate("a", 10, 0.76, **withdrawn))
    history = view("cell", cell="a")["history"]
    assert (history["estimate"]["point"]["value"], history["tracked"]) == (0.892, [])
    assert {one["definition"]: one["in_use"] for one in history["estimated"]} == {"eis-1": True, "old-1": False}


def test_the_headline_is_of_the_latest_checkup_if_the_soh_rests_on_those(store, view):
    write(store, status("a", soh=0.93, soh_measured=0.93, soh_checkup=4), cycle("a", 10, 0.81))
    assert view("cell")["history"]["last_measured"] == {"value": 0.93, "where": "at check-up 4"}


def calce(shared, cell_id, last=10**6):
    """The cycler's own capacities of a real cell, with the dips of its skipped CV steps."""
    with (shared / "data" / "calce_cs2" / "expected_cycles.csv").open(encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if row["cell_id"] == cell_id and row["reached_cutoff"] == "True"]
    sohs = {int(row["cycle"]): float(row["discharge_capacity_ah"]) / 1.1 for row in rows if int(row["cycle"]) <= last}
    return sohs, [status(cell_id, cycle=max(sohs)), *(cycle(cell_id, number, soh) for number, soh in sohs.items())]


def test_every_cycle_of_a_long_test_is_in_a_zoomed_chart_and_in_the_table(shared, store, view):
    sohs, items = calce(shared, "CS2_35")
    write(store, *items)
    assert len(view("figures", cell="CS2_35")["series"][0]["cycle"]) < len(sohs)
    within, wanted = {"cell": "CS2_35", "first": 90, "last": 110}, [n for n in sohs if 90 <= n <= 110]
    assert view("figures", **within)["series"][0]["cycle"] == wanted
    measured = view("cell", **within)["history"]["measured"]
    assert ([one["cycle"] for one in measured["points"]], measured["latest"]["cycle"]) == (wanted, max(sohs))
    rows = [row for page in (0, 1) for row in view("cycles", page=page, **within)["rows"]]
    assert {row["cycle"]: row["values"][1] for row in rows} == pytest.approx({n: 100 * sohs[n] for n in wanted})
    assert 1.1 * sohs[100] == pytest.approx(1.0280, abs=5e-5)


def test_a_real_dip_at_the_last_cycle_does_not_set_the_value(shared, store, view):
    sohs, items = calce(shared, "CS2_38", last=329)
    write(store, *items)
    (group,) = view("compare")["groups"]
    before = 100 * np.median([sohs[n] for n in range(320, 329) if n in sohs])
    assert 100 * sohs[329] < before - 5
    assert [group["spread"]["mean"], group["band"]["mean"][-1]] == pytest.approx([before] * 2, abs=0.5)


@pytest.mark.parametrize("axis", ["cycle", "time"])
@pytest.mark.parametrize("cycles", [30, 300, 3000])
def test_a_short_dip_decides_no_comparison_in_a_test_of_any_length(store, view, cycles, axis):
    write(store, *campaign({"a": [2 * cycles] * 2}, cycles))
    for last in cycles // 2, cycles:
        write(store, *(cycle("a-0", number, 0.5) for number in (last - 1, last)))
        at = last if axis == "cycle" else (last - 1) / 24
        dipped, sound = view("compare", by="protocol", at=at, axis=axis)["groups"][0]["members"]
        assert [dipped["value"], sound["value"]] == pytest.approx([100 - 10 * last / cycles] * 2)


def test_resistances_are_compared_only_if_they_were_read_alike(store, view):
    def cells(protocol, time_s, ohm):
        for place in range(3):
            figures = {"resistance_ohm": ohm + place / 1e3, "resistance_time_s": time_s, "resistance_current_a": 1.0}
            yield status(cell_id := f"{protocol}{place}", labels={"protocol": protocol})
            yield from (replace(cycle(cell_id, n, 1.0), **figures) for n in range(1, 6))

    write(store, *cells("a", 1.0, 0.05), *cells("b", 30.0, 0.08))
    found = view("compare", figure="resistance_ohm")
    assert (found["values"]["overall"], found["verdicts"][0]["kind"]) == (None, "unsure")
    assert "read after 1 s at 1 A are compared. Left out: b0, b1, b2 (after 30 s" in found["verdicts"][0]["detail"]
    write(store, *cells("c", 1.1, 0.07))
    found = view("compare", figure="resistance_ohm")
    assert [group["of_value"]["words"] for group in found["groups"]] == ["reference", "cannot tell", "Higher"]


def test_the_first_answer_on_many_cells_has_the_same_figure_and_says_that_lives_follow(store, view):
    write(store, *campaign({"a": range(100, 260), "b": range(120, 280)}, cycles=3))
    first, whole = view("compare", quick=True), view("compare")
    assert (first["verdicts"][0], first["verdicts"][1]["title"]) == (whole["verdicts"][0], "Life: being worked out")
    assert whole["groups"][0]["median_life"] == [3, False]


@pytest.mark.parametrize(
    ("parameter", "value", "advice"),
    [
        ("end", "0.9", "in per cent from 10 to 100"),
        ("end", "101", "in per cent from 10 to 100"),
        ("end", "nan", "in per cent from 10 to 100"),
        ("at", "-5", "a number from 0"),
        ("at", "1,000", "a number from 0"),
        ("cycles", "the last", "3,10-12"),
        ("cycles", "1,000", "write 1000"),
        ("sweeps", "2;3", "3,10-12"),
        ("first", "1.5", "whole number"),
    ],
)
def test_a_wrong_value_is_refused_by_its_name_with_advice(store, client, parameter, value, advice):
    write(store, status("a"))
    for path in "/api/compare", "/download/report.html", "/download/results.xlsx":
        answer = client.get(path, params={parameter: value})
        assert (answer.status_code, answer.json()["parameter"]) == (400, parameter)
        assert advice in answer.json()["error"]


def test_cycles_that_were_asked_for_and_are_not_there_are_named(lab, view):
    assert view("curves", cell="A17", cycles="2, 500-600")["choice"]["lacking"] == "500-600"


def test_a_run_of_cycles_may_be_written_with_to(lab, view):
    assert {one["cycle"] for one in view("curves", cell="A17", cycles="3 to 5")["curves"]} == {3, 4, 5}


def test_the_page_refuses_a_cycle_beyond_the_last_and_undoes_one_of_two_equal_notes(lab):
    with open_page(Settings(), lab, "127.0.0.1", 0) as url, httpx.Client(base_url=url, timeout=60) as client:

        def act(**action):
            return client.post("/actions", json={"cell": "A17", **action})

        for action in {"action": "note", "text": "x", "cycle": 500}, {"action": "exclude", "cycles": "500"}:
            assert (answer := act(**action)).status_code == 422 and "500" in answer.text
        for number in 3, 5:
            act(action="note", text="door open", cycle=number).raise_for_status()
        latest = client.get("/api/cell?cell=A17").json()["view"]["edits"][0]
        act(action="undo", edit_id=latest["edit_id"]).raise_for_status()
        assert [note["cycle"] for note in client.get("/api/cell?cell=A17").json()["view"]["notes"]] == [3]


def test_a_sweep_has_its_phase(lab, view):
    sweep = view("sweeps", cell="A17")["sweeps"][0]
    impedance = np.array(sweep["real_ohm"]) + 1j * np.array(sweep["imaginary_ohm"])
    assert sweep["phase_deg"] == pytest.approx(np.angle(impedance, deg=True))


def test_every_former_name_leads_to_the_cell_and_edits_are_told_in_plain_words(lab, view):
    change = edits.set_values("A17", {"nominal_capacity_ah": 2})
    for edit in change, edits.rename("A17", "B1"), edits.rename("B1", "C1"), edits.undo("C1", change.edit_id):
        apply_edits(Settings(), [edit], store=lab)
    for name in "A17", "B1", "C1":
        assert view("cell", cell=name)["tile"]["status"]["cell_id"] == "C1"
        assert view("cycles", cell=name)["total"] > 0
    assert view("cell", cell="C1")["edits"][0]["words"] == "undo “set the nominal capacity to 2 Ah”"


@pytest.mark.parametrize(
    ("body", "limit"),
    [
        (b"[" * 900_000, "8 levels"),
        (b'{"cell": ' + b'{"a":' * 100_000 + b"1" + b"}" * 100_000 + b', "action": "note"}', "8 levels"),
        (b'{"action": "note", "cell": "a", "text": "x", "cycle": ' + b"9" * 5000 + b"}", "32 digits"),
        (b'{"action": "note", "cell": "a", "text": "x", "cycle": -5}', "whole number from 0"),
        (b'"' + b'\\"' * 400_000, "cannot be understood"),
        (b" " * 2**21, "1,048,576 bytes"),
    ],
    ids=range(6),
)
def test_an_outsize_request_is_refused_with_its_limit(store, body, limit):
    with open_page(Settings(), write(store), "127.0.0.1", 0) as url:
        answer = httpx.post(f"{url}/actions", content=body, headers={"Content-Type": "application/json"}, timeout=60)
    assert (answer.status_code in (400, 413), limit in answer.json()["error"]) == (True, True), answer.text


def test_brackets_and_digits_in_a_note_are_only_text(lab):
    note = {"action": "note", "cell": "A17", "text": '"' + "[" * 50 + "9" * 50}
    with open_page(Settings(), lab, "127.0.0.1", 0) as url:
        assert httpx.post(f"{url}/actions", json=note, timeout=60).json() == {"done": "The note is saved."}
