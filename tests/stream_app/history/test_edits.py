import csv

import pytest

from btpf import edits
from btpf.edit_log import bound_by_names
from btpf.errors import EventError
from btpf.events import AlertAction, MeasuredCapacity
from connectors.archive.settings import ArchiveSettings
from tests.schedules import capacities
from tests.stream_app.history.lab import START_S, Lab, fresh, listed, part
from tests.support import rigwatch

TWO_CELLS = [listed(nominal_capacity_ah=1.0), part(0), part(1, "b")]


@pytest.fixture
def lab(tmp_path):
    return Lab(tmp_path).send(*TWO_CELLS)


def test_set_wins_over_the_cell_list_until_it_is_unset(lab):
    lab.send(edits.set_values("a", {"nominal_capacity_ah": "1.25", "batch": "B"}), listed(nominal_capacity_ah=1.0))
    assert lab.query("SELECT nominal_capacity_ah, round(soh, 6), labels FROM statuses ORDER BY cell_id")[0] == (
        1.25,
        0.8,
        '{"batch":"B"}',
    )
    lab.send(edits.set_values("a", {}, unset=["nominal_capacity_ah", "batch"]))
    assert lab.query("SELECT round(soh, 6), labels FROM statuses WHERE cell_id = 'a'") == [(1.0, "{}")]


def test_a_renamed_cell_gets_the_data_of_both_its_names(lab, tmp_path):
    lab.send(edits.rename("a", "z"), part(2), part(3, "z"))
    expected = [listed("z", nominal_capacity_ah=1.0), *(part(n, "z") for n in (0, 2, 3)), part(1, "b")]
    assert lab.results() == fresh(tmp_path, *expected)


def test_two_cells_can_swap_names(lab, tmp_path):
    lab.send(edits.rename("a", "x"), edits.rename("b", "a"), edits.rename("x", "b"), part(2))
    expected = [listed("b", nominal_capacity_ah=1.0), part(0, "b"), part(2, "b"), part(1)]
    assert lab.results() == fresh(tmp_path, *expected)


def test_a_merge_orders_the_data_by_date(lab, tmp_path):
    lab.send(edits.note("a", "first half"), edits.merge("a", "b"), part(2))
    expected = [listed("b", nominal_capacity_ah=1.0), *(part(n, "b") for n in range(3))]
    assert lab.results() == fresh(tmp_path, *expected)
    assert lab.query("SELECT cell_id, message FROM notices WHERE kind = 'note'") == [("b", "first half")]


def test_an_excluded_cycle_is_no_reference_and_raises_no_alert(tmp_path):
    values = [2.0, 1.0, 1.0, 0.5, 0.5, 0.5, 0.5, 0.5]
    lab = Lab(tmp_path).send(*(MeasuredCapacity(cell_id="a", cycle=n, capacity_ah=v) for n, v in enumerate(values, 1)))
    assert lab.column("SELECT firing FROM statuses") != ["[]"]
    lab.send(edits.exclude("a", "1,4-8", "chamber fault"))
    assert lab.column("SELECT soh FROM cycles") == [None, 1.0, 1.0, None, None, None, None, None]
    assert lab.query("SELECT soh, firing FROM statuses") == [(1.0, "[]")]


def test_a_removed_cell_stays_away_and_can_come_back_whole(lab, tmp_path):
    lab.send(edits.note("a", "dummy"), removal := edits.remove("a"), listed(nominal_capacity_ah=1.0), part(0), part(2))
    assert lab.results() == fresh(tmp_path, part(1, "b")) and not lab.notices("note")
    lab.send(edits.undo("a", removal.edit_id))
    assert lab.results() == fresh(tmp_path, *TWO_CELLS, part(2)) and lab.notices("note") == ["dummy"]


@pytest.mark.parametrize(
    "edit",
    [
        edits.set_values("a", {"nominal_capacity_ah": 3, "owner": "x"}),
        edits.rename("a", "z"),
        edits.merge("a", "b"),
        edits.merge("b", "a"),
        edits.exclude("a", "1-2"),
        edits.remove("b"),
        edits.note("a", "hot", cycle=2),
    ],
    ids=lambda edit: edit.action,
)
def test_every_edit_counts_once_and_can_be_undone_and_redone(lab, edit):
    def seen():
        return lab.results(), lab.notices("note")

    before = seen()
    lab.send(edit, edit)
    edited = seen()
    lab.send(undo := edits.undo(edit.cell_id, edit.edit_id))
    assert seen() == before != edited
    lab.send(edits.undo(edit.cell_id, undo.edit_id))
    assert seen() == edited


def test_a_cell_with_no_archive_can_be_renamed_removed_and_brought_back(tmp_path):
    lab = Lab(tmp_path, archive=ArchiveSettings(enabled=False)).send(part(0))
    lab.send(edits.rename("a", "z"), removal := edits.remove("z"))
    assert lab.cells() == []
    lab.send(edits.undo("z", removal.edit_id), part(1))
    assert lab.results() == fresh(tmp_path, part(0, "z"), part(1, "z")) and not lab.notices("not_rebuilt")


def test_alerts_follow_a_renamed_cell_and_are_not_sent_again(tmp_path):
    lab = Lab(tmp_path).send(*capacities([0.75] * 6))
    told = list(lab.told)
    lab.send(edits.rename("a", "z"), AlertAction(cell_id="z", action="acknowledge", unix_time_s=START_S))
    assert lab.told == told and lab.column("SELECT cell_id FROM alerts") == ["z"] * len(told) != []
    assert '"acknowledged":true' in lab.column("SELECT firing FROM statuses")[0]


def test_an_edit_speaks_of_the_name_of_its_time():
    log = bound_by_names([edits.rename("a", "b"), removal := edits.remove("b"), edits.rename("c", "a")])
    assert [log.name_of(one) for one in "acd"] == [None, "a", "d"] and log.cell_of(log.entries[removal.edit_id]) == "b"


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: edits.set_values("a", {"nominal_capacity": "1.1"}), "did you mean 'nominal_capacity_ah'"),
        (lambda: edits.set_values("a", {"nominal_capacity_ah": "-1"}), "greater than 0"),
        (lambda: edits.exclude("a", "3..5"), "like 7 or 3,10-12"),
        (lambda: edits.exclude("a", "5-3"), "lower number"),
        (lambda: edits.rename("a", " "), "needs `to`"),
    ],
)
def test_a_faulty_edit_is_refused(make, words):
    with pytest.raises(EventError, match=words):
        make()


def test_the_commands(lab):
    def cells(*arguments, **options):
        return rigwatch("cells", *arguments, "--store", lab.store, **options)

    cells("set", "*", "nominal_capacity_ah=1.25", "owner==1+1")
    cells("rename", "a", "z")
    assert "now called 'z'" in cells("note", "a", "hot", check=False).stderr
    assert cells("remove", "b", input="", check=False).returncode == 1
    rows = list(csv.DictReader(cells("list").stdout.splitlines()))
    assert [(row["cell_id"], row["owner"], row["history"]) for row in rows] == [(n, "'=1+1", "whole") for n in "bz"]
    cells("undo")
    log = list(csv.DictReader(cells("log", "a").stdout.splitlines()))
    assert [(row["what"].split()[0], row["undone"]) for row in log][:2] == [("set", "false"), ("rename", "true")]
    assert lab.cells() == ["a", "b"] and lab.column("SELECT soh FROM cycles")[0] == pytest.approx(0.8)


@pytest.mark.parametrize(("other", "is_doubted"), [(part(0, "c"), True), (part(2, "c"), False)])
def test_a_merge_of_cells_that_cycled_at_the_same_time_is_doubted(lab, other, is_doubted):
    lab.send(other)
    said = rigwatch("cells", "merge", "c", "a", "--store", lab.store).stderr
    assert ("c and a were cycling at the same time" in said) == is_doubted and lab.cells() == ["a", "b"]
