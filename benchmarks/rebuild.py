"""The archive's size, a rebuild beside the first reading, its memory as a test grows, and other cells meanwhile.

python -m benchmarks.rebuild [--cycles 300] [--live-cells 50]
"""

import argparse
import os
import sqlite3
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from multiprocessing import get_context
from pathlib import Path

from benchmarks.embedded_growth import RIGWATCH, write_files

CALCE = Path(__file__).resolve().parents[2] / "shared" / "data" / "calce_cs2"


def cost(*arguments: object) -> tuple[float, float]:
    """The CPU seconds and the peak memory in MB of one command."""
    command = [*RIGWATCH, *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{' '.join(command)} failed")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def read_and_rebuild(what: str, data: Path, store: Path) -> tuple[float, float]:
    """Gives the CPU seconds of the first reading, and the rebuild's memory."""
    first_s, _ = cost("replay", data, "--store", store)
    again_s, peak_mb = cost("cells", "rebuild", "--store", store)
    with closing(sqlite3.connect(store)) as connection:
        samples, size = connection.execute("SELECT sum(samples), total(length(body)) FROM archive_chunks").fetchone()
        size += connection.execute("SELECT total(length(body)) FROM bookmarks").fetchone()[0]
        curves = connection.execute("SELECT total(length(body)) FROM observations").fetchone()[0]
    size += sum(path.stat().st_size for path in Path(f"{store}-archive").rglob("*.parquet"))
    print(
        f"{what}: {samples:,} samples at {size / samples:.1f} bytes each, and {curves / samples:.1f} for the curves. "
        f"First reading {first_s:.1f} s of CPU, "
        f"rebuild {again_s:.1f} s ({again_s / first_s:.2f} times) in {peak_mb:.0f} MB",
        flush=True,
    )
    return first_s, peak_mb


def publish(store: Path, first_s: float) -> None:
    """A definition of life from two points of the discharge curve, for cells that are all there."""
    script = """import pathlib, sys
from btpf.curves.types import Sampling
from btpf.method.schedule import Schedule
from connectors.definitions import save_definition
from tests.method_support import life_definition
definition = life_definition(671, sampling=Sampling("qv", (3.0, 3.2, 3.7, 3.9)), schedule=Schedule(reference=10))
save_definition(definition, pathlib.Path(sys.argv[1]))"""
    subprocess.run([sys.executable, "-c", script, folder := store.with_name("definition")], check=True)
    start_s, _ = cost("cells", "log", "--store", store)
    publish_s, _ = cost("publish", folder, "--store", store)
    print(
        f"publishing a definition: {publish_s:.1f} s of CPU ({publish_s / first_s:.2f} times the first reading). "
        f"Without the {start_s:.1f} s of a command's start, {(publish_s - start_s) / (first_s - start_s):.2f}",
        flush=True,
    )


def oldest_tile_during_rebuild(store: Path, live_cells: int) -> None:
    """Cells send a sample each second, while the same runtime rebuilds the long test that the store holds."""
    import numpy as np

    from btpf import edits
    from btpf.frames import Frame
    from rigwatch.running.wiring import open_runtime
    from rigwatch.settings.tables import Settings

    names, oldest_s, start_s = [f"live-{number}" for number in range(live_cells)], 0.0, time.time()
    with open_runtime(Settings(), store, live=True) as runtime, closing(sqlite3.connect(store)) as reader:
        (long_test,) = reader.execute("SELECT cell_id FROM statuses").fetchone()
        for second in range(10**6):
            row = {"test_time_s": second, "voltage_v": 3.7, "current_a": 1.0, "unix_time_s": start_s + second}
            runtime.send([Frame.of_columns(names, "rig", second, {name: np.float64(row[name]) for name in row})])
            runtime.send([edits.exclude(long_test, "1")] if second == 3 else [])
            runtime.flush()
            while True:
                (shown_s,) = reader.execute("SELECT min(time_s) FROM statuses WHERE cell_id LIKE 'live-%'").fetchone()
                oldest_s = max(oldest_s, time.time() - shown_s) if second >= 3 else 0.0
                if time.time() >= start_s + second + 1:
                    break
                time.sleep(0.1)
            if second > 3 and not reader.execute("SELECT 1 FROM cells WHERE stale != ''").fetchone():
                break
    print(f"during a rebuild of {second - 3} s, the oldest tile of {live_cells} live cells was {oldest_s:.1f} s old")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cycles", type=int, default=300, help="of the short test; the long one has ten times as many")
    parser.add_argument("--live-cells", type=int, default=50)
    parser.add_argument("--no-calce", action="store_true")
    parser.add_argument("--only-calce", action="store_true")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        scratch, peaks_mb = Path(name), []
        if CALCE.is_dir() and not options.no_calce:
            publish(scratch / "calce.db", read_and_rebuild("calce_cs2", CALCE, scratch / "calce.db")[0])
        if options.only_calce:
            return
        for cycles in (options.cycles, 10 * options.cycles):
            # A child's peak memory starts from its parent's, so this process stays small.
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                pool.submit(write_files, scratch / str(cycles), 1, cycles).result()
            store = scratch / f"{cycles}.db"
            peaks_mb.append(
                read_and_rebuild(f"a simulated CSV file of {cycles} cycles", scratch / str(cycles), store)[1]
            )
        print(f"ten times the cycles: {peaks_mb[1] / peaks_mb[0]:.2f} times the memory")
        oldest_tile_during_rebuild(store, options.live_cells)


if __name__ == "__main__":
    main()
