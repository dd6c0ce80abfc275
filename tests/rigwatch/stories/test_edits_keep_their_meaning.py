"""An edit stays with the cell and the data that it was made on, on real cells."""

import pytest

from btpf.errors import RigwatchError
from tests.rigwatch.lab import exported

NO_EDITS = None, [], []


def make_three_edits(lab, cell):
    lab.edit("note", cell, "swollen"), lab.edit("exclude", cell, "3-4")
    lab.edit("set_values", cell, {"nominal_capacity_ah": 1.25})
    made = lab.edits_on(cell)
    assert made == (1.25, lab.capacities(cell, "cycle IN (3, 4)"), ["swollen"])
    return made


def test_undoing_a_rename_keeps_later_edits_and_frees_the_name(lab, calce):
    lab.put("A.csv", calce((1, 8)))
    rename = lab.edit("rename", "A", "B")
    made = make_three_edits(lab, "B")
    lab.undo(rename)
    assert lab.cells() == ["A"] and lab.edits_on("A") == made
    lab.put("B.csv", calce((1, 8), cell="CS2_35"))
    assert (lab.edits_on("A"), lab.edits_on("B")) == (made, NO_EDITS)


def test_an_undo_that_would_fuse_two_cells_is_refused(lab, calce):
    lab.put("A.csv", calce((1, 5))), lab.put("C.csv", calce((1, 7), cell="CS2_35"))
    first, second = lab.edit("rename", "A", "B"), lab.edit("rename", "C", "A")
    before = lab.rows("cycles")
    with pytest.raises(RigwatchError, match="cannot be undone: there is another cell 'A'"):
        lab.undo(first)
    assert lab.rows("cycles") == before
    lab.undo(second), lab.undo(first)
    lab.assert_as_fresh()


@pytest.mark.parametrize("clock", ["unix", None])
def test_exclusions_and_notes_stay_on_their_data_when_an_earlier_part_comes(lab, calce, clock):
    lab.put("A_part2.csv", calce((1, 8), clock=clock, days=30))
    lab.edit("exclude", "A", "3-4"), lab.edit("note", "A", "hot", 6)
    meant, noted = lab.capacities("A", "excluded"), lab.capacities("A", "cycle = 6")
    lab.put("A_part1.csv", calce((1, 5), cell="CS2_35", clock=clock))
    assert lab.capacities("A", "excluded") == meant == lab.capacities("A", "cycle IN (8, 9)")
    assert lab.capacities("A", "cycle IN (SELECT cycle FROM notices WHERE kind = 'note')") == noted


def test_exclusions_outlast_a_merge_and_its_undo(lab, calce):
    lab.put("early.csv", calce((1, 5), cell="CS2_35")), lab.put("late.csv", calce((1, 8), days=30))
    lab.edit("exclude", "late", "3"), lab.edit("exclude", "early", "2")
    before = {cell: lab.capacities(cell, "excluded") for cell in ("early", "late")}
    merge = lab.edit("merge", "late", "early")
    assert lab.capacities("early", "excluded") == before["early"] + before["late"]
    lab.edit("exclude", "early", "11")
    added = lab.capacities("early", "cycle = 11")
    lab.undo(merge)
    assert lab.capacities("early", "excluded") == before["early"]
    assert lab.capacities("late", "excluded") == before["late"] + added


def test_an_exclusion_outlasts_a_new_reading_of_its_file_and_a_better_export(lab, calce):
    lab.put("A.csv", calce((3, 10), clock="date"))
    lab.edit("exclude", "A", str(lab.query("SELECT min(cycle) + 3 FROM cycles")[0][0]))
    meant = lab.capacities("A", "excluded")
    lab.tables["files"]["timezone"] = "Asia/Tokyo"
    lab.watch_once()
    lab.put("A_part2.csv", calce((1, 12), clock="date", temperature_c=25.0))
    assert lab.capacities("A", "excluded") == meant and len(meant) == 1 and lab.cells() == ["A"]


def test_a_typo_in_the_cell_list_leaves_nothing_behind(lab, calce):
    lab.put("ch1.csv", calce((1, 6)), False), lab.put("ch2.csv", calce((1, 8), cell="CS2_35", days=40), False)
    lab.put("cells.csv", right := "cell_id,files\nA,ch1*\nB,ch2*\n")
    made = make_three_edits(lab, "B")
    lab.put("cells.csv", "cell_id,files\nA,ch*\nB,ch3*\n")
    assert lab.cells() == ["A"]
    lab.put("cells.csv", right)
    assert (lab.edits_on("A"), lab.edits_on("B")) == (NO_EDITS, made)
    lab.put("cells.csv", "cell_id,files\nA,ch2*\nB,ch1*\n")
    assert (lab.edits_on("A"), lab.edits_on("B")) == (made, NO_EDITS)


@pytest.mark.parametrize("clock", ["unix", None])
@pytest.mark.parametrize("fate", ["overwritten", "renamed", "deleted", "replayed"])
@pytest.mark.parametrize("edit", [("rename", "ch1", "A07"), ("remove", "ch1")], ids=lambda edit: edit[0])
def test_a_new_test_in_a_file_of_the_old_name_is_a_new_cell(lab, calce, edit, fate, clock):
    read = lab.replay_into_store if fate == "replayed" else lab.watch_once
    path = lab.put("ch1.csv", calce((1, 6), clock=clock), read=False)
    read(), lab.edit(*edit)
    before = lab.rows("cycles")
    if fate in ("renamed", "deleted"):
        path.rename(lab.folder / "A07.csv" if fate == "renamed" else lab.root / "away.csv")
        read()
    lab.put("ch1.csv", calce((1, 4), cell="CS2_35", days=60, clock=clock), read=False)
    read()
    (new,) = set(lab.cells()) - {"A07"}
    assert [row for row in lab.rows("cycles") if row["cell_id"] != new] == before and len(lab.capacities(new)) >= 3


def test_alerts_after_a_corrected_nominal_capacity_are_those_of_a_fresh_store(lab, calce):
    lab.put("A.csv", calce((1, 60), clock=None), False)
    lab.put("cells.csv", "cell_id,nominal_capacity_ah\nA,1.45\n")
    sent = lab.query("SELECT rule, state, cycle FROM alerts WHERE notify")
    lab.put("cells.csv", "cell_id,nominal_capacity_ah\nA,1.27\n")

    def listed(rows, record_only):
        return [(row["rule"], row["state"], int(row["cycle"])) for row in rows if row["record_only"] == record_only]

    fresh = listed(exported(lab.fresh(), "alerts"), "false")
    assert listed(lab.rows("alerts"), "false") == fresh != [] and sent != fresh
    assert set(sent) - set(fresh) <= set(listed(lab.rows("alerts"), "true"))


def test_an_undone_note_leaves_its_twin(lab, calce):
    lab.put("A.csv", calce((1, 8)))
    first, _ = lab.edit("note", "A", "hot", 2), lab.edit("note", "A", "hot", 5)
    lab.undo(first)
    assert lab.query("SELECT cycle FROM notices WHERE kind = 'note'") == [(5,)]


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (("exclude", "A", "7,90-92"), "A has no cycle 90: its cycles are 1 to 8"),
        (("note", "A", "hot", 90), "has no cycle 90"),
        (("exclude", "A", "1,000"), "write 1000 and not 1,000"),
    ],
)
def test_cycles_that_the_cell_has_not_had_are_refused(lab, calce, edit, words):
    lab.put("A.csv", calce((1, 8)))
    with pytest.raises(RigwatchError, match=words):
        lab.edit(*edit)


@pytest.mark.parametrize("deleted", ["", "A", "AB"])
def test_the_cell_list_joins_files_that_begin_with_the_same_row(lab, calce, deleted):
    header, first_row, *_ = (first := calce((1, 5), clock=None)).splitlines(keepends=True)
    second = "".join([header, first_row, *calce((1, 7), cell="CS2_35", clock=None).splitlines(keepends=True)[2:]])
    paths = {"A": lab.put("A.csv", first), "B": lab.put("B.csv", second)}
    both = sorted(lab.capacities("A") + lab.capacities("B"))
    lab.edit("note", "B", "swollen")
    for name in deleted:
        paths[name].unlink()
    lab.put("cells.csv", "cell_id,files\nX,[AB].csv\n")
    assert lab.cells() == ["X"] and sorted(lab.capacities("X")) == both and lab.notices("note") == [("X", "swollen")]
    lab.put("cells.csv", "cell_id,files\nX,A.csv\n")
    assert lab.cells() == ["B", "X"] and (len(lab.capacities("B")), lab.notices("note")) == (7, [("B", "swollen")])


def test_a_merge_of_cells_that_have_since_become_one_is_not_made_again(lab, calce):
    for days, name in enumerate("ABC"):
        lab.put(f"{name}.csv", calce((1, 2), days=10 * days))
    undo = lab.undo(lab.edit("merge", "A", "B"))
    lab.edit("merge", "B", "C"), lab.edit("merge", "A", "C")
    with pytest.raises(RigwatchError, match="one cell already"):
        lab.undo(undo)


@pytest.mark.parametrize("listed", ["AU", "BU", "ABU"])
@pytest.mark.parametrize("first_undated", [1, 9])
def test_an_undated_file_does_not_put_a_cells_dated_files_out_of_order(lab, calce, listed, first_undated):
    lab.put("A.csv", calce((5, 7)))
    lab.put("B.csv", calce((2, 3), cell="CS2_35", days=30))
    lab.put("U.csv", calce((first_undated, first_undated + 1), cell="CS2_36", clock=None))
    dated, undated = lab.capacities("A") + lab.capacities("B"), lab.capacities("U")
    lab.put("cells.csv", f"cell_id,files\nX,[{listed}].csv\n")
    for other in set(lab.cells()) - {"X"}:
        lab.edit("merge", other, "X")
    assert sorted(lab.capacities("X")) == sorted(dated + undated)
    assert [capacity_ah for capacity_ah in lab.capacities("X") if capacity_ah in dated] == dated
