"""A lab PC's day, through the command."""

import csv
import io
import json
import re
import subprocess
from urllib.request import ProxyHandler, build_opener
from xml.etree import ElementTree

import pytest

from tests.connectors.files.exports import arbin, plain, save
from tests.rigwatch.lab import exported
from tests.servers.stack import wait_until
from tests.support import RIGWATCH, rigwatch

CELLS = ["Zelle 1", "Zelle ä 電池"]


@pytest.fixture
def exports(tmp_path):
    for cell_id in CELLS:
        save(tmp_path / "Prüfstand" / f"{cell_id}.csv", plain())
    return tmp_path / "Prüfstand"


def table(done):
    return list(csv.DictReader(io.StringIO(done.stdout)))


def test_a_pattern_of_cells_is_not_matched_against_files(exports, tmp_path):
    rigwatch("watch", exports, "--store", "lab.db", "--once", cwd=tmp_path)
    save(tmp_path / "Zelle 1", "a note that happens to have a cell's name")
    rigwatch("cells", "set", "Zelle*", "chemistry=LFP", "--store", "lab.db", cwd=tmp_path)
    assert [row["cell_id"] for row in exported(tmp_path / "lab.db", "statuses") if row["chemistry"] == "LFP"] == CELLS


def test_a_pattern_of_files_is_expanded_since_the_shell_does_not(exports):
    save(exports / "other[1].csv", plain())
    save(exports / "other1.csv", plain())
    found = table(rigwatch("cycles", "Zelle*.csv", "other[1].csv", cwd=exports))
    assert {row["cell_id"] for row in found} == {*CELLS, "other[1]"}
    assert "matches 2 files" in rigwatch("convert", "Zelle*.csv", cwd=exports, check=False).stderr


def test_redirected_data_and_messages_are_both_utf_8(exports):
    data = subprocess.run([*RIGWATCH, "cycles", exports], capture_output=True, check=True).stdout
    assert CELLS[1].encode() in data and b"\r\r" not in data
    assert "Süd 電池".encode() in subprocess.run([*RIGWATCH, "cycles", "Süd 電池"], capture_output=True).stderr


def test_the_task_that_service_writes_watches_serves_and_goes_on_after_a_kill(tmp_path):
    whole = save(tmp_path / "whole" / "Zelle ä.csv", arbin()).read_bytes()
    path, store, log = save(tmp_path / "Prüfstand" / "Zelle ä.csv", b""), tmp_path / "lab.db", tmp_path / "rigwatch.log"
    save(tmp_path / "rigwatch.toml", "[watch]\nport = 0\ninterval = 0.1\n[monitoring]\nleast_free_disk_gb = 0\n")
    rigwatch("service", "Prüfstand", "--store", "lab.db", "--serve", cwd=tmp_path)
    task = {node.tag.rpartition("}")[2]: node.text for node in ElementTree.parse(tmp_path / "rigwatch.xml").iter()}

    def addresses():
        return re.findall(r"http://127.0.0.1:\d+", log.read_text(encoding="utf-8") if log.exists() else "")

    def cycles():
        return [(row["cycle"], row["capacity_ah"]) for row in exported(store, "cycles")]

    rigwatch("watch", "whole", "--store", "fresh.db", "--once", cwd=tmp_path)
    expected = [(row["cycle"], row["capacity_ah"]) for row in exported(tmp_path / "fresh.db", "cycles")]
    half = len(whole) * 2 // 3
    for part, wanted in ((whole[:half], expected[:1]), (whole[half:], expected[:-1])):
        known = len(addresses())
        with subprocess.Popen(f"{task['Command']} {task['Arguments']}", cwd=task["WorkingDirectory"]) as process:
            try:
                url = wait_until(lambda known=known: addresses()[known:], "the page")[0]
                with path.open("ab") as cycler:
                    cycler.write(part)
                wait_until(lambda wanted=wanted: wanted and cycles()[: len(wanted)] == wanted, cycles)
                with build_opener(ProxyHandler({})).open(f"{url}/api/rig", timeout=60) as answer:
                    assert "Zelle ä" in json.dumps(json.load(answer), ensure_ascii=False)
                with build_opener(ProxyHandler({})).open(f"{url}/static/main.js", timeout=60) as answer:
                    assert "javascript" in answer.headers["Content-Type"]
                rigwatch("backup", "--store", store, "--out", tmp_path / "backup" / "lab.db", "--replace")
            finally:
                process.kill()
    assert exported(tmp_path / "backup" / "lab.db", "cycles")


def test_a_correction_a_workbook_and_a_report(exports, tmp_path):
    def run(*arguments):
        return rigwatch(*arguments, "--store", "lab.db", cwd=tmp_path)

    run("watch", exports, "--once")
    run("cells", "rename", CELLS[0], "B: 2?")  # which no file may be called
    run("cells", "exclude", "B: 2?", "1")
    assert {row["cell_id"] for row in table(run("export", "cycles"))} == {"B: 2?", CELLS[1]}
    run("export", "workbook", "--out", "Übersicht.xlsx"), run("report", "--out", "Bericht.html")
    assert (tmp_path / "Übersicht.xlsx").read_bytes().startswith(b"PK")
    assert "Zelle ä" in (tmp_path / "Bericht.html").read_text(encoding="utf-8")
