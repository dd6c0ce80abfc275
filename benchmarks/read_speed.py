"""`rigwatch cycles` against `pandas.read_csv` on the same simulated CSV files, and its memory as a file grows.

python -m benchmarks.read_speed [--rows 5000000] [--repeats 7]

`cycles` is timed as a whole process. pandas is timed as a whole process too, and as the bare call without its import.
The three take turns, and each figure is the median of the rounds, so that a machine's changing speed cancels out.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

ROWS_A_CYCLE = 2_000
INTERVAL_S = 10.0
START_S = 1_700_000_000
ROWS_A_WRITE = 250_000

Columns = dict[str, np.ndarray]


def simulate(first: int, count: int) -> Columns:
    """A charge and a discharge at 1 A, each followed by a rest, with noise."""
    row = np.arange(first, first + count)
    noise = np.random.default_rng(first)
    place = row % ROWS_A_CYCLE / ROWS_A_CYCLE
    step = np.digitize(place, [0.45, 0.5, 0.95])
    charged, discharged = (place / 0.45).clip(0, 1), ((place - 0.5) / 0.45).clip(0, 1)
    current_a = np.array([1.0, 0.0, -1.0, 0.0])[step]
    full_ah = 0.45 * ROWS_A_CYCLE * INTERVAL_S / 3600
    return {
        "row": row + 1,
        "time": (row * INTERVAL_S + noise.uniform(0, 0.02, count)).round(4),
        "step_time": ((place - np.array([0, 0.45, 0.5, 0.95])[step]) * ROWS_A_CYCLE * INTERVAL_S).round(4),
        "step": step + 1,
        "cycle": row // ROWS_A_CYCLE + 1,
        "current": (current_a * noise.normal(1, 2e-4, count)).round(6),
        "voltage": (3.1 + charged - discharged + 0.05 * current_a + noise.normal(0, 2e-4, count)).round(6),
        "charge": (charged * full_ah).round(6),
        "discharge": (discharged * full_ah).round(6),
    }


def three_columns(it: Columns) -> pa.Table:
    return pa.table({"Test Time / s": it["time"], "Voltage / V": it["voltage"], "Current / A": it["current"]})


def arbin(it: Columns) -> pa.Table:
    clock = pa.array((START_S + it["time"]).astype("int64"), pa.timestamp("s"))
    return pa.table(
        {
            "Data_Point": it["row"],
            "Test_Time(s)": it["time"],
            "Date_Time": pc.strftime(clock, "%m/%d/%Y %H:%M:%S"),
            "Step_Time(s)": it["step_time"],
            "Step_Index": it["step"],
            "Cycle_Index": it["cycle"],
            "Current(A)": it["current"],
            "Voltage(V)": it["voltage"],
            "Charge_Capacity(Ah)": it["charge"],
            "Discharge_Capacity(Ah)": it["discharge"],
        }
    )


def arbin_without_dates(it: Columns) -> pa.Table:
    return arbin(it).drop_columns("Date_Time")


def write(path: Path, layout: Callable[[Columns], pa.Table], rows: int) -> None:
    with path.open("wb") as file:
        for first in range(0, rows, ROWS_A_WRITE):
            table = layout(simulate(first, min(ROWS_A_WRITE, rows - first)))
            csv.write_csv(table, file, csv.WriteOptions(include_header=not first, quoting_style="none"))


def time_cycles(path: Path, rows: int) -> tuple[float, float]:
    """Seconds, and peak MB."""
    with tempfile.TemporaryFile() as output:
        start_s, peak_bytes = time.perf_counter(), 0
        process = psutil.Popen([sys.executable, "-m", "rigwatch", "cycles", path], stdout=output)
        while process.poll() is None:
            try:
                peak_bytes = max(peak_bytes, process.memory_info().rss)
            except psutil.Error:
                break
            time.sleep(0.02)
        if process.wait():
            raise subprocess.CalledProcessError(process.returncode, process.args)
        elapsed_s = time.perf_counter() - start_s
        output.seek(0)
        if (found := len(output.readlines()) - 1) != -(-rows // ROWS_A_CYCLE):
            sys.exit(f"cycles found {found} cycles in {rows} rows")
    return elapsed_s, peak_bytes / 1e6


def time_pandas(path: Path) -> tuple[float, float]:
    """Seconds as a process, and as a call."""
    start_s = time.perf_counter()
    subprocess.run([sys.executable, "-c", "import pandas, sys; pandas.read_csv(sys.argv[1])", path], check=True)
    between_s = time.perf_counter()
    pd.read_csv(path)
    return between_s - start_s, time.perf_counter() - between_s


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=5_000_000)
    parser.add_argument("--repeats", type=int, default=7)
    options = parser.parse_args()
    rows, fifth = options.rows, options.rows // 5
    print(f"| Layout | cycles, s | To the process | To the call (range) | MB at {fifth:,} rows | MB at {rows:,} |")
    print("|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "simulated.csv")
        for layout in (arbin, arbin_without_dates, three_columns):
            write(path, layout, fifth)
            _, small_mb = time_cycles(path, fifth)
            write(path, layout, rows)
            runs = [(*time_pandas(path), *time_cycles(path, rows)) for _ in range(options.repeats)]
            process_s, call_s, cycles_s, large_mb = np.transpose(runs)
            least, median, most = np.quantile(cycles_s / call_s, [0, 0.5, 1])
            print(
                f"| {layout.__name__.replace('_', ' ')} | {np.median(cycles_s):.1f} "
                f"| {np.median(cycles_s / process_s):.1f} | {median:.1f} ({least:.1f} to {most:.1f}) "
                f"| {small_mb:.0f} | {np.median(large_mb):.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
