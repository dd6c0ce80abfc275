"""Real check-ups, pulse trains, rate tests and electrode curves, against values that were worked out elsewhere."""

import csv
import io
from functools import cache
from pathlib import Path

import pytest
from typer.testing import CliRunner

from rigwatch.cli import build_app

FOLDER = Path(__file__).resolve().parents[3] / "shared" / "checkups"
pytestmark = pytest.mark.skipif(not FOLDER.is_dir(), reason="../shared is missing")
EXPECTED = list(csv.DictReader((FOLDER / "expected.csv").read_text("utf-8").splitlines())) if FOLDER.is_dir() else []


def command(*arguments):
    result = CliRunner().invoke(build_app(), list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return list(csv.DictReader(io.StringIO(result.stdout)))


@cache
def rows_of(name, line, scratch):
    words = [FOLDER / word if word.endswith(".csv") else word for word in line.split()]
    if words[0] != "export":
        return command(*words, FOLDER / name)
    command("replay", FOLDER / name, "--store", scratch / f"{name}.db")
    return command(*words, "--store", scratch / f"{name}.db")


def assert_right(rows, expected):
    *how, column = expected["measure"].split()
    rows = [row for row in rows if float(row["current_a"]) < 0] if how == ["discharge"] else rows
    values = [len(rows)] if column == "rows" else [float(row[column]) for row in rows if row[column]]
    if summary := {"lowest": min, "highest": max, "count": len}.get("".join(how)):
        values = [summary(values)]
    tolerance = expected["tolerance"]
    limits = {"rel": float(tolerance[:-1]) / 100} if tolerance.endswith("%") else {"abs": float(tolerance)}
    assert values == pytest.approx(list(map(float, expected["right"].split())), **limits)


@pytest.mark.parametrize("expected", EXPECTED, ids=lambda row: f"{Path(row['input']).name} {row['measure']}")
def test_each_value_through_the_command(expected, tmp_path_factory):
    assert_right(rows_of(expected["input"], expected["command"], tmp_path_factory.getbasetemp()), expected)


LIVE = {
    "maccor_life_test.062": "checkups",
    "maccor_hppc.062": "pulses",
    "bitrode_hppc.csv": "pulses",
    "biologic_one_checkup.parquet": "checkups",
    "p45b": "modes",
}
ELECTRODES = ["--positive", FOLDER / "p45b_positive.csv", "--negative", FOLDER / "p45b_negative.csv"]


def assert_same_tables(name, store, cell_id="x"):
    """The store has the rows that the commands print."""
    for table in {"checkups", LIVE[name]}:
        options = ELECTRODES if table == "modes" else []
        printed = command(table, FOLDER / name, "--cell", cell_id, *options)
        stored = command("export", table, "--store", store, "--cell", cell_id, *options)
        if table == "pulses" and not stored[-1]["relaxed_voltage_v"]:  # its rest may still go on
            printed[-1]["relaxed_voltage_v"] = ""
        assert printed and stored == printed


@pytest.mark.parametrize("name", LIVE)
def test_watch_gives_the_same_rows_from_small_pieces_with_no_end(name, tmp_path):
    (folder := tmp_path / "exports").mkdir()
    (folder / "cells.csv").write_text("cell_id,files\nx,*\n")
    for path in sorted((FOLDER / name).iterdir()) if name == "p45b" else [FOLDER / name]:
        data = path.read_bytes()
        pieces = 1 if path.suffix == ".parquet" or path.stem[-1] in "2345678" else 3 if name == "p45b" else 7
        for piece in range(1, pieces + 1):
            (folder / path.name).write_bytes(data[: len(data) * piece // pieces])
            if pieces > 1 or path.suffix == ".parquet":
                command("watch", folder, "--store", tmp_path / "lab.db", "--once")
    assert_same_tables(name, tmp_path / "lab.db")
