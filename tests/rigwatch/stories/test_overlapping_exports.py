"""However a real cell's exports overlap, and whichever comes first, its history has each cycle once."""

import csv
import itertools

import pytest

from btpf.observer import final_cycles
from connectors.files.whole_files import read_events
from tests.rigwatch.stories.edited_lab import EditedLab
from tests.support import rigwatch


@pytest.fixture
def whole(tmp_path, calce):
    """The capacities that one export of these cycles gives."""

    def capacities(run, **options):
        lab = EditedLab(tmp_path / f"whole-{run[0]}-{run[1]}")
        lab.put("A.csv", calce(run, **options))
        return lab.capacities("A")

    return capacities


@pytest.mark.parametrize("clock", ["unix", None])
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("exports", "run"),
    [
        ([[(5, 10), (16, 27)], [(8, 27)]], (5, 27)),
        ([[(5, 20)], [(11, 26)]], (5, 26)),
        ([[(5, 20)], [(8, 12)]], (5, 20)),
        ([[(1, 4)], [(9, 12)], [(3, 10)]], (1, 12)),
    ],
)
def test_each_cycle_counts_once(lab, calce, whole, exports, run, clock, order):
    for number, runs in list(enumerate(exports, 1))[::order]:
        lab.put(f"A_part{number}.csv", calce(*runs, clock=clock))
    expected = whole(run, clock=clock)
    assert lab.capacities("A") == expected and lab.cells() == ["A"] and not lab.notices("missing_part")
    offline = final_cycles(read_events([lab.folder], lab.settings.files), lab.settings.segmentation)
    assert [round(cycle.discharge_capacity_ah, 6) for cycle in offline][: len(expected)] == expected


@pytest.mark.parametrize("command", ["cycles", "replay"])
def test_the_commands_count_each_cycle_once_too(lab, calce, whole, command):
    (
        lab.put("A_part1.csv", calce((5, 20), clock=None), False),
        lab.put("A_part2.csv", calce((11, 26), clock=None), False),
    )
    if command == "replay":
        rigwatch("replay", lab.folder, "--store", lab.store)
    table = rigwatch(*(("export", "cycles", "--store", lab.store) if command == "replay" else ("cycles", lab.folder)))
    found = [float(row["discharge_capacity_ah"]) for row in csv.DictReader(table.stdout.splitlines())]
    assert len(found) == 22 and found[:21] == pytest.approx(whole((5, 26), clock=None)[:21], abs=1e-5)


@pytest.mark.parametrize("names", [*itertools.permutations(["A.csv", "A - Copy.csv"]), ("A.csv", "A.csv")])
@pytest.mark.parametrize(("last", "clock"), [(12, "unix"), (5, "unix"), (5, None)])
def test_an_export_with_more_columns_adds_them_and_takes_nothing_away(lab, calce, whole, names, last, clock):
    lab.put(names[0], calce((1, 12), clock=clock))
    lab.put(names[1], calce((1, last), clock=clock, temperature_c=31.0))
    assert lab.capacities("A") == whole((1, 12), clock=clock) and lab.cells() == ["A"]
    assert lab.query("SELECT DISTINCT temperature_c FROM readings WHERE cycle < ?", last) == [(31.0,)]


@pytest.mark.parametrize("clock", ["unix", None])
def test_a_missing_part_is_named_and_makes_no_false_cycle(lab, calce, whole, clock):
    lab.put("A_part1.csv", calce((1, 10), clock=clock)), lab.put("A_part3.csv", calce((21, 30), clock=clock))
    assert max(filter(None, lab.capacities("A"))) < 1.2
    assert "cycles 11 to 20 are missing between A_part1.csv and A_part3.csv" in lab.notices("missing_part")[0][1]
    lab.put("A_part2.csv", calce((11, 20), clock=clock))
    assert lab.capacities("A") == whole((1, 30), clock=clock) and not lab.notices("missing_part")


def test_a_run_on_another_cycler_takes_its_place_in_a_pause_of_the_long_file(lab, calce):
    text = calce((1, 5)) + calce((6, 9), days=20, header=False)
    lab.put("A_part1.csv", text), lab.put("A_part2.csv", calce((1, 3), cell="CS2_35", days=10))
    times_s = [time_s for (time_s,) in lab.query("SELECT time_s FROM cycles WHERE cell_id = 'A' ORDER BY cycle")]
    assert times_s == sorted(times_s) and len(times_s) >= 11 and lab.cells() == ["A"]


@pytest.mark.parametrize("listed", [False, True])
@pytest.mark.parametrize("at_once", [False, True])
def test_undated_namesakes_in_two_folders_are_two_cells(lab, calce, listed, at_once):
    if listed:
        lab.put("cells.csv", "cell_id,nominal_capacity_ah\nch1,1.1\n", read=False)
    lab.put("east/ch1.csv", calce((1, 6), clock=None), read=not at_once)
    lab.put("west/ch1.csv", calce((1, 9), cell="CS2_35", clock=None))
    assert sorted(len(lab.capacities(cell)) for cell in lab.cells()) in ([5, 8], [6, 9])


@pytest.mark.parametrize("ending", [".filepart", ".partial", ".crdownload"])
def test_a_copy_under_way_is_no_cell(lab, calce, ending):
    path = lab.put(f"A.csv{ending}", calce((1, 3)))
    path.rename(lab.folder / "A.csv")
    lab.watch_once()
    assert lab.cells() == ["A"]


def test_a_cell_list_that_is_cut_off_changes_nothing(lab, calce, caplog):
    lab.put("A.csv", calce((1, 3)), read=False)
    for text in ("cell_id,nominal_capacity_ah\nA,1.1\n", "cell_id,nominal_capacity_ah\nA,1"):
        lab.put("cells.csv", text)
        assert lab.edits_on("A")[0] == 1.1
    assert "may have been cut off" in caplog.text
    lab.put("cells.csv", "cell_id,nominal_capacity_ah\nA,1\n")
    assert lab.edits_on("A")[0] == 1.0
