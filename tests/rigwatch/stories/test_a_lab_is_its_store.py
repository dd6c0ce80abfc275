"""A lab goes on as it was after a move, a restore or a start from another folder, and its alarms with it."""

import shutil
import time

import pytest

from rigwatch.running.watching import SettingsFile
from rigwatch.settings.tables import load_settings
from tests.rigwatch.lab import exported
from tests.rigwatch.stories.edited_lab import EditedLab
from tests.support import rigwatch

HOT_RULE = {"kind": "temperature", "above_c": 50.0}


def moved(lab, root, how):
    """The same lab under another root. A restored one leaves the old where it is."""
    new = EditedLab(root)
    new.tables = lab.tables
    shutil.copytree(lab.folder, new.folder, dirs_exist_ok=True)
    rigwatch("backup", "--store", lab.store, "--out", new.store)
    if how != "restored":
        shutil.rmtree(lab.root)
    if how == "moved without positions":
        (root / "lab.db.positions").unlink()
    return new


@pytest.mark.parametrize("how", ["moved", "restored", "moved without positions"])
def test_a_moved_lab_knows_its_files(lab, calce, tmp_path, how):
    lab.put("ch1.csv", calce((1, 20), clock="date")), lab.edit("exclude", "ch1", "4")
    before, excluded = lab.capacities("ch1"), lab.capacities("ch1", "excluded")
    lab = moved(lab, tmp_path / "elsewhere", how)
    lab.put("cells.csv", "cell_id,files\nA07,ch1*\n")
    assert lab.cells() == ["A07"] and lab.capacities("A07", "excluded") == excluded
    lab = moved(lab, tmp_path / "abroad", how)
    lab.tables["files"]["timezone"] = "America/Denver"
    lab.watch_once()
    assert lab.capacities("A07") == before and lab.capacities("A07", "excluded") == excluded
    assert [row["time_s"] for row in lab.rows("cycles")] == [row["time_s"] for row in exported(lab.fresh(), "cycles")]


def test_a_folder_with_other_files_of_the_same_names_is_not_taken_for_one_that_is_away(lab, calce):
    lab.put("ch1.csv", calce((1, 6)))
    before = lab.rows("cycles")
    lab.folder.rename(lab.root / "away")
    lab.folder = lab.root / "west"
    lab.put("cells.csv", "cell_id,files\nW1,ch1*\n", read=False), lab.put("ch1.csv", calce((1, 9), cell="CS2_35"))
    assert [row for row in lab.rows("cycles") if row["cell_id"] == "ch1"] == before and lab.cells() == ["W1", "ch1"]


def live(calce, run, temperature_c, **options):
    """An export that ends about now."""
    text = calce(run, start_s=0, temperature_c=temperature_c, **options)
    last_s = float(text.splitlines()[-1].split(",")[0])
    return calce(run, start_s=time.time() - last_s, temperature_c=temperature_c, **options)


def heat(path, rows=10):
    """Append rows at 70 °C."""
    header, *_, last = path.read_text().splitlines()
    with path.open("a") as file:
        for step in range(1, rows + 1):
            row = dict(zip(header.split(","), last.split(","), strict=True)) | {"Surface Temperature / degC": 70}
            row |= {name: float(row[name]) + step for name in ("Test Time / s", "Unix Time / s") if name in row}
            file.write(",".join(map(str, row.values())) + "\n")


@pytest.mark.parametrize("clock", ["unix", None])
@pytest.mark.parametrize("finished", ["A_part1.csv", "A_part9.csv"])
def test_a_live_file_raises_its_alarm_beside_a_finished_undated_one(lab, calce, finished, clock):
    lab.tables["rules"] = [HOT_RULE]
    lab.put(finished, calce((1, 5), cell="CS2_35", clock=None), read=False)
    path = lab.put("A_part2.csv", live(calce, (1, 3), 25.0, clock=clock))
    heat(path), lab.watch_once()
    assert lab.firing() == [("A", "temperature")]
    heat(path), lab.watch_once()
    assert lab.firing() == [("A", "temperature")] and "temperature" in lab.query("SELECT firing FROM statuses")[0][0]


@pytest.mark.parametrize("change", ["a column", "a value"])
def test_an_alarm_is_raised_with_the_archive_at_its_limit_and_the_file_exported_again(lab, calce, change):
    lab.tables |= {"rules": [HOT_RULE], "archive": {"max_gb": 1e-6}}
    text = live(calce, (1, 6), 25.0)
    first = "\n".join(line.rpartition(",")[0] for line in text.splitlines()) + "\n"
    lab.put("A.csv", first if change == "a column" else text.replace(",25.0\n", ",24.0\n"))
    before = lab.capacities("A")
    path = lab.put("A.csv", text)
    heat(path), lab.watch_once()
    assert lab.firing() == [("A", "temperature")] and lab.capacities("A") == before


def test_a_start_without_settings_says_so_and_goes_on_with_the_stored_ones(lab, calce, tmp_path):
    settings = '[files]\nunits = {current = "mA"}\n[[rules]]\nkind = "temperature"\nabove_c = 50\n'
    settings += '[notifications]\nurls = "json://user:secret@127.0.0.1:9"\ngroup_wait_s = 999\n'
    settings += '[web]\ntoken = "secret-token-1234567"\n'
    (lab.root / "rigwatch.toml").write_text(settings)
    path = lab.put("A.csv", live(calce, (1, 3), 25.0), read=False)
    rigwatch("watch", "exports", "--store", "lab.db", "--once", cwd=lab.root)
    before = lab.capacities("A")
    heat(path)
    said = rigwatch("watch", lab.folder, "--store", lab.store, "--once", cwd=tmp_path).stderr
    assert "the settings that" in said and "until you give them: notifications.urls" in said
    assert lab.firing() == [("A", "temperature")] and lab.capacities("A") == before and max(before) < 0.002
    assert not [value for (value,) in lab.query("SELECT value FROM facts") if "secret@" in value or "token" in value]


def test_an_emptied_settings_file_resolves_nothing(lab, calce):
    (path := lab.root / "rigwatch.toml").write_text('[[rules]]\nkind = "temperature"\nname = "temp50"\nabove_c = 50\n')
    export = lab.put("A.csv", live(calce, (1, 3), 25.0), read=False)
    running = SettingsFile(path, load_settings(path), lab.store)
    for _ in range(2):
        heat(export)
        rigwatch("watch", "exports", "--store", "lab.db", "--once", cwd=lab.root)
        path.write_text("")
    assert ("A", "temp50") in lab.firing() and not lab.query("SELECT * FROM alerts WHERE state = 'resolved'")
    assert not running.changed_tables() | running.changed_tables() and "is empty" in running.problem


def test_the_time_zone_of_the_first_computer_stays(lab, calce):
    lab.put("A.csv", calce((1, 4), clock="date"), read=False)
    rigwatch("watch", lab.folder, "--store", lab.store, "--once", env={"TZ": "Europe/Oslo"})
    before = lab.query("SELECT time_s FROM cycles")
    (lab.root / "lab.db.positions").unlink()
    said = rigwatch("watch", lab.folder, "--store", lab.store, "--once", env={"TZ": "Asia/Tokyo"}).stderr
    assert "read in Europe/Oslo" in said and lab.query("SELECT time_s FROM cycles") == before
    assert len(lab.query("SELECT * FROM archive_sources WHERE name NOT LIKE '%/%'")) == 1
