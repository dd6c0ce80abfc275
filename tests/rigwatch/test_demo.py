import csv
import re
import subprocess

import pytest

from tests.support import rigwatch


def test_with_no_terminal_the_demo_shows_its_results_and_ends(tmp_path):
    (tmp_path / "rigwatch.toml").write_text("kafka = '127.0.0.1:1'\n[processing]\nsoh_basis = 'first'")
    done = rigwatch("demo", "--out", "demo", cwd=tmp_path, stdin=subprocess.DEVNULL)
    assert "simulated" in done.stderr and "sim-a-01" in done.stdout
    assert "soh_critical" in done.stdout and "temperature" in done.stdout
    predictions = rigwatch("export", "predictions", "--store", tmp_path / "demo" / "demo.db").stdout
    assert "capacity_ah" in predictions and "life_cycles" in predictions
    assert "It is now published" in done.stderr
    checkups = re.findall(r"(?m)^ +\d +[\d.]+ +\d+ +([\d.]+) Ah +[\d.]+ % +[\d.]+ mOhm", done.stdout)
    with (tmp_path / "demo/study/truth/checkups.csv").open(encoding="utf-8") as truth:
        true_ah = [float(row["capacity_ah"]) for row in csv.DictReader(truth) if row["cell_id"] == "cycled-02"]
    assert list(map(float, checkups)) == pytest.approx(true_ah, rel=0.005)
    assert re.search(r"\d+ to \d+ +forecast", done.stdout) and "measured" in done.stdout
    assert (tmp_path / "demo" / "qv-life" / "report.html").exists()
