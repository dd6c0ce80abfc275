"""The time of one fit of degradation modes, and whether fits on another thread hold up an alarm.

Run: OMP_NUM_THREADS=1 python -m benchmarks.modes_fit
"""

import sys
import threading
import time
from itertools import count
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from btpf.checkups.modes import fit_curve
from btpf.definition import Definitions
from btpf.events import Samples
from btpf.pulses import study_of
from btpf.results import Alert
from btpf.segmentation.settings import SegmentationSettings
from connectors.files.electrodes import read_electrodes
from connectors.files.settings import FileSettings
from connectors.replay.recordings import recorded_cells
from stream_app.alerts.channel import VoltageRule
from stream_app.processor import Processor

FOLDER = Path(__file__).resolve().parents[2] / "shared" / "checkups"
ALARMS = 200


def alarm_times_ms() -> list[float]:
    """From when a sample is due to its alert, in wall time."""
    processor, times_ms = Processor(rules=[VoltageRule(above_v=4.3, persistence=1)]), []
    sample = Samples(cell_id="a", test_time_s=np.zeros(1), voltage_v=np.full(1, 4.5), current_a=np.ones(1))
    for _ in range(ALARMS):
        due_s = time.perf_counter() + 0.005
        time.sleep(0.005)
        assert any(isinstance(one, Alert) for one in processor.process(None, sample, Definitions())[1])
        times_ms.append(1000 * (time.perf_counter() - due_s))
    return times_ms


def main() -> None:
    (events,) = recorded_cells([FOLDER / "p45b"], FileSettings(), "P45B")
    curves = study_of(events(), SegmentationSettings()).curves
    electrodes = read_electrodes(FOLDER / "p45b_positive.csv", FOLDER / "p45b_negative.csv")
    assert electrodes is not None
    turns, done = count(1), threading.Event()

    def fit_each() -> list[float]:
        times_s = []
        for curve in curves:
            unseen = replace(curve, voltage_v=curve.voltage_v + 1e-9 * next(turns))  # fits are cached
            started_s = time.thread_time()
            fit_curve(unseen, electrodes)
            times_s.append(time.thread_time() - started_s)
        return times_s

    def keep_fitting() -> None:
        while not done.is_set():
            fit_each()

    fit_each()  # imports SciPy
    times_s, alone_ms = fit_each(), alarm_times_ms()
    (thread := threading.Thread(target=keep_fitting)).start()
    beside_ms = alarm_times_ms()
    done.set()
    thread.join()
    sys.stdout.write(f"One fit: {np.median(times_s):.3f} s of CPU, at most {max(times_s):.3f} s\n")
    for name, times_ms in (("alone", alone_ms), ("beside fits", beside_ms)):
        sys.stdout.write(f"An alarm {name}: median {np.median(times_ms):.1f} ms, at most {max(times_ms):.1f} ms\n")


if __name__ == "__main__":
    main()
