import os
import subprocess

from tests.connectors.files.exports import arbin, plain, save
from tests.rigwatch.lab import exported
from tests.servers.stack import wait_until
from tests.support import RIGWATCH, rigwatch


def test_a_running_watch_takes_up_the_settings_and_the_cell_list(tmp_path):
    folder, store, log = tmp_path / "exports", tmp_path / "lab.db", tmp_path / "log"
    save(folder / "a7.csv", plain())

    def first_cycle_becomes(**values):
        def is_so():
            rows = exported(store, "cycles") if "Watching" in log.read_text() else []
            return rows and values.items() <= rows[0].items()

        wait_until(is_so, log.read_text)

    command = [*RIGWATCH, "watch", folder, "--store", store, "--interval", "0.05", "--learn"]
    with log.open("w") as stream, subprocess.Popen(command, stderr=stream, cwd=tmp_path) as process:
        try:
            first_cycle_becomes(cell_id="a7", capacity_ah="1.1", rpt="")
            save(tmp_path / "rigwatch.toml", "[files]\nunit = 1\n")
            wait_until(lambda: "the settings stay as they were" in log.read_text(), log.read_text)
            save(tmp_path / "rigwatch.toml", '[files]\nunits.current = "mA"\n[segmentation]\nrpt_cycles = [1]\n')
            save(folder / "cells.csv", "cell_id,files,nominal_capacity_ah\nB2,a7*,0.0022\n")
            first_cycle_becomes(cell_id="B2", capacity_ah="0.0011", rpt="0", soh="0.5")
            process.terminate()
            assert process.wait(60) == 0 or os.name == "nt"  # where it is a kill
        finally:
            process.kill()
    assert "cell B2, and no longer a7" in log.read_text()
    assert [row["cell_id"] for row in exported(store, "statuses")] == ["B2"]


def test_a_page_beyond_this_computer_needs_a_token(tmp_path):
    save(tmp_path / "exports" / "a7.csv", arbin())
    done = rigwatch("watch", "exports", "--store", "lab.db", "--serve", "--host", "0.0.0.0", cwd=tmp_path, check=False)
    assert done.returncode and "TOKEN" in done.stderr
    assert not (tmp_path / "lab.db").exists()
