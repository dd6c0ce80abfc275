"""What the audit adds to reading a CSV file and cutting it into cycles.

python -m benchmarks.audit_cost [--rows 1000000] [--repeats 7]

The same file is read with the audit and with its checks replaced by nothing, in turns and in one process. The figure is
the median ratio of their CPU times.
"""

import argparse
import tempfile
import time
from collections import deque
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np

from benchmarks.read_speed import arbin, arbin_without_dates, three_columns, write
from btpf.audit.ledger import Ledger, audited
from btpf.observer import final_cycles
from btpf.segmentation.settings import SegmentationSettings
from connectors.files.settings import FileSettings
from connectors.replay.recordings import recorded_cells

_CHECKS = {
    "connectors.files.values.rows.audit_rows": lambda *_: None,
    "connectors.files.formats.header.suspect_columns": lambda *_: {},
    "btpf.audit.steps.StepAudit.check": lambda *_: {},
    "btpf.audit.cycles.CycleAudit.check": lambda *_: [],
    "btpf.audit.cycles.CycleAudit.learn": lambda *_: None,
}


def cpu_s(path: Path, with_audit: bool) -> float:
    cycles_of = partial(final_cycles, settings=SegmentationSettings())
    with ExitStack() as stack:
        for name, nothing in () if with_audit else _CHECKS.items():
            stack.enter_context(patch(name, nothing))
        start_s = time.process_time()
        for events in recorded_cells([path], FileSettings()):
            deque(audited(events(), cycles_of, Ledger()) if with_audit else cycles_of(events()), 0)
        return time.process_time() - start_s


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=7)
    options = parser.parse_args()
    print("| Layout | Without the audit, s | The audit adds (range) |\n|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "simulated.csv")
        for layout in (arbin, arbin_without_dates, three_columns):
            write(path, layout, options.rows)
            cpu_s(path, with_audit=True)
            without_s, with_s = np.transpose([(cpu_s(path, False), cpu_s(path, True)) for _ in range(options.repeats)])
            least, median, most = np.quantile(with_s / without_s - 1, [0, 0.5, 1])
            name = layout.__name__.replace("_", " ")
            print(f"| {name} | {np.median(without_s):.2f} | {median:.0%} ({least:.0%} to {most:.0%}) |", flush=True)


if __name__ == "__main__":
    main()
