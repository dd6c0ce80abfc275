"""Months of a lab in a minute: kills, a share that goes away, both clock changes and a full disk change no result."""

import os
import random
import subprocess
import sys
import threading
import time
from contextlib import closing
from datetime import datetime
from zoneinfo import ZoneInfo

import psutil
import pytest

from btpf.events import Samples
from connectors.store import open_store
from rigwatch.simulator import SimulatedRig
from tests.connectors.cyclers.spoofers import eventually
from tests.support import RIGWATCH, rigwatch

resource = pytest.importorskip("resource", reason="the soak test limits the size of files, which Windows cannot")

BERLIN = ZoneInfo("Europe/Berlin")
START_S = datetime(2025, 3, 17, tzinfo=BERLIN).timestamp()
WEEK_S = 7 * 86_400
WEEKS = 34  # until after the clocks have gone back
HEADER = "Data_Point,Test_Time(s),Date_Time,Step_Index,Cycle_Index,Current(A),Voltage(V)\n"
RIG = SimulatedRig(
    cells=3, cycles=1700, life_cycles=2500, sample_interval_s=420, eis_every_cycles=0, start_unix_time_s=START_S
)
MISHAPS = {
    1: "kill",
    2: "share",
    4: "disk",
    5: "kill",
    7: "share kill",
    9: "disk kill",
    10: "kill",
    20: "share",
    31: "disk",
}
WARM_WEEK = 16  # no kill comes after it, so the one process must stay flat from here on


def weekly_lines(cell_id):
    """As a cycler writes them: in local time, with no zone."""
    weeks, point = [[] for _ in range(WEEKS)], 0
    for samples in (event for event in RIG.events(cell_id) if isinstance(event, Samples)):
        columns = (samples.test_time_s, samples.step_id, samples.cycle, samples.current_a, samples.voltage_v)
        for time_s, step, cycle, current_a, voltage_v in zip(*(column.tolist() for column in columns), strict=True):
            if (week := int(time_s // WEEK_S)) < WEEKS:
                point += 1
                clock = datetime.fromtimestamp(START_S + time_s, BERLIN)
                place = f"{point},{time_s:.1f},{clock:%Y-%m-%d %H:%M:%S},{step:.0f},{cycle:.0f}"
                line = f"{place},{current_a:.5f},{voltage_v:.5f}\n"
                weeks[week].append((cycle, line))
    return weeks


class Lab:
    def __init__(self, folder):
        self.folder, self.share, self.process = folder, folder / "share", None
        self.share.mkdir()
        (self.share / "cells.csv").write_text("cell_id,nominal_capacity_ah\n" + ",2\n".join([*RIG.cell_ids, ""]))
        settings = "[files]\ntimezone = 'Europe/Berlin'\n[monitoring]\nheartbeat_interval_s = 0.2\n"
        (folder / "rigwatch.toml").write_text(settings)

    def start(self):
        command = [*RIGWATCH, "watch", "share", "--store", "lab.db", "--interval", "0.05"]
        self.process = psutil.Popen(command, cwd=self.folder, stderr=subprocess.PIPE, text=True)
        # Through a pipe, since a log file could not be written while the disk is full.
        threading.Thread(target=sys.stderr.writelines, args=(self.process.stderr,), daemon=True).start()

    def kill(self):
        if self.process.poll() is None:
            self.process.kill()
        self.process.wait()

    def has_reached(self, cycles):
        assert self.process.poll() is None, "watch has ended"
        if not (self.folder / "lab.db").exists():
            return False
        with closing(open_store(self.folder / "lab.db")) as connection:
            stored = dict(connection.execute("SELECT cell_id, max(cycle) FROM cycles GROUP BY cell_id"))
        return all(stored.get(cell_id, 0) >= cycle - 1 for cell_id, cycle in cycles.items())

    def limit_files(self, most_bytes):
        """Writes past this size fail, as they do on a full disk."""
        self.process.rlimit(resource.RLIMIT_FSIZE, (most_bytes, resource.RLIM_INFINITY))

    def usage(self):
        """The least of several looks, since a heartbeat or a poll has files open for a moment."""
        looks = [time.sleep(0.03) or (self.process.memory_info().rss, self.process.num_fds()) for _ in range(10)]
        return map(min, zip(*looks, strict=True))

    def export(self, table, store):
        return rigwatch("export", table, "--store", store, cwd=self.folder).stdout


def test_months_with_every_mishap_end_as_an_undisturbed_run(tmp_path):
    lab, chance = Lab(tmp_path), random.Random(int(os.environ.get("RIGWATCH_TEST_SEED", 0)))
    lines = {cell_id: weekly_lines(cell_id) for cell_id in RIG.cell_ids}
    lab.start()
    try:
        for week in range(WEEKS):
            mishap, folder = MISHAPS.get(week, ""), lab.share
            if "share" in mishap:
                folder = lab.share.rename(tmp_path / "out of reach")
            if "disk" in mishap:
                lab.limit_files(4096)
            for cell_id, weeks in lines.items():
                text = HEADER * (week == 0) + "".join(line for _, line in weeks[week])
                cut = chance.randrange(len(text))  # in the middle of a line, as a rule
                for part in (text[:cut], text[cut:]):
                    with (folder / f"{cell_id}.csv").open("a") as file:
                        file.write(part)
                    time.sleep(chance.uniform(0, 0.04))
            time.sleep(0.5 * ("share" in mishap or "disk" in mishap))
            if "kill" in mishap:
                lab.kill()
            if "share" in mishap:
                folder.rename(lab.share)
            if "kill" in mishap:
                lab.start()
            if "disk" in mishap:
                lab.limit_files(resource.RLIM_INFINITY)
            eventually(lambda week=week: lab.has_reached({cell: weeks[week][-1][0] for cell, weeks in lines.items()}))
            if week == WARM_WEEK:
                warm_bytes, warm_files = lab.usage()
        last_bytes, last_files = lab.usage()
    finally:
        lab.kill()
    # SQLite keeps a closed connection's file for reuse, so a file or two more is no leak. A leak would be one a week.
    assert last_bytes < 1.25 * warm_bytes and last_files <= warm_files + 2

    for store in ("lab.db", "undisturbed.db"):
        rigwatch("watch", "share", "--store", store, "--once", cwd=tmp_path)
    assert lab.export("cycles", "lab.db").count("\n") > 3 * 1200
    for table in ("cycles", "predictions", "samples"):
        assert lab.export(table, "lab.db").splitlines() == lab.export(table, "undisturbed.db").splitlines(), table
    assert ",gap," not in lab.export("notices", "lab.db")
