"""Inputs that a release read wrongly, with no options: by the commands, and through `watch` in random chunks."""

import csv
import io
import random

import pytest
from typer.testing import CliRunner

from btpf.events import End
from rigwatch.cli import build_app
from tests.connectors.files.exports import save
from tests.rigwatch.lab import Lab, exported
from tests.support import SHARED

MISREADS = SHARED / "misreads"
EXPECTED = MISREADS / "expected.csv"
ROWS = list(csv.DictReader(EXPECTED.read_text(encoding="utf-8").splitlines())) if EXPECTED.exists() else []
WATCHED = [row for row in ROWS if row["command"].startswith("cycles") and "two_tests" not in row["input"]]

pytestmark = pytest.mark.usefixtures("shared")


@pytest.fixture(scope="module")
def run():
    app = build_app()

    def table(*arguments):
        done = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
        assert done.exit_code == 0, done.output
        return list(csv.DictReader(io.StringIO(done.stdout)))

    return table


def assert_right(rows, misread):
    measure = misread["measure"].replace("sweep points", "count Frequency / Hz")
    summaries = {"total": sum, "lowest": min, "highest": max, "count": len}
    summary = summaries.get(measure.split()[0])
    name = measure.split(maxsplit=1)[1] if summary else measure
    found = [float(row[name]) for row in rows if row[name]]
    right = [float(value) for value in misread["right"].split()]
    assert ([summary(found)] if summary else found) == pytest.approx(right, rel=0.006), misread["trap"]


@pytest.mark.parametrize("misread", ROWS, ids=lambda row: row["input"])
def test_the_command_gives_the_right_value(misread, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (command, *options), path = misread["command"].split(), MISREADS / misread["input"]
    if command == "replay":
        run(command, path, "--store", tmp_path / "lab.db")
        alerts = [row for row in exported(tmp_path / "lab.db", "alerts") if row["rule"].startswith("soh")]
        assert len(alerts) == int(misread["right"]), misread["trap"]
    else:
        assert_right(run(command, path, *options), misread)


def test_what_is_read_rightly_raises_no_doubt(run):
    inputs = {row["input"]: ["--cell", "A"] * ("--cell" in row["command"]) for row in ROWS}
    found = [row for name, options in inputs.items() for row in run("audit", MISREADS / name, *options)]
    assert found == []


@pytest.mark.parametrize("misread", WATCHED, ids=lambda row: row["input"])
def test_watch_gives_the_right_value_in_random_chunks(misread, tmp_path):
    lab, path, chance = Lab(tmp_path), MISREADS / misread["input"], random.Random(misread["input"])
    lab.tables = {}
    if "--cell" in misread["command"]:
        save(lab.folder / "cells.csv", "cell_id\nA\n")
    place = lab.folder / "A" if path.is_dir() else lab.folder
    unwritten = {place / it.name: it.read_bytes() for it in (sorted(path.iterdir()) if path.is_dir() else [path])}
    place.mkdir(exist_ok=True)
    most = sum(map(len, unwritten.values())) // 3
    try:
        while unwritten:
            target, size = chance.choice(list(unwritten)), 1 + int(most * chance.random() ** 2)
            with target.open("ab") as file:
                file.write(unwritten[target][:size])
            if rest := unwritten.pop(target)[size:]:
                unwritten[target] = rest
            lab.poll()
        runtime = lab.poll(later_s=2 * lab.settings.files.old_s)
        runtime.settle()
        runtime.send(End(cell_id=row["cell_id"]) for row in lab.rows("statuses"))
    finally:
        lab.stop()
    assert_right(lab.rows("cycles"), misread)


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (3, 2, 0, 1)])
def test_watch_joins_the_files_of_a_loop_that_are_copied_one_by_one(order, tmp_path):
    lab, files = Lab(tmp_path), sorted((MISREADS / "biologic_looped_run").iterdir())
    try:
        for number in order:
            save(lab.folder / files[number].name, files[number].read_bytes())
            lab.poll()
        lab.poll(later_s=2 * lab.settings.files.old_s).settle()
    finally:
        lab.stop()
    found = [(row["cell_id"], float(row["capacity_ah"])) for row in lab.rows("cycles")]
    assert found == [("A_C01", pytest.approx(it, rel=0.006)) for it in (1, 0.98, 0.96)]
