"""How long `learn` takes as a campaign grows, and what its forecasts cost the stream: docs/learning.md has the figures.

Run: python -m benchmarks.learning_speed [CELLS...]

The cells are made up. They are in groups of four at eight temperatures, and a quarter of them have finished.
"""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Final

import numpy as np

from btpf.definition import Definitions
from btpf.events import Event, MeasuredCapacity, Registration
from rigwatch.running.learning import Publisher, learn_from_store
from rigwatch.settings.tables import Settings
from stream_app.embedded import EmbeddedRuntime
from stream_app.processor import Processor

CYCLES: Final = 200


def events_of(number: int, cycles: int = CYCLES) -> Iterator[Event]:
    random, level = np.random.default_rng(number), number // 4 % 8
    wear = np.arange(1, cycles + 1) / (140 * 1.2**level * random.lognormal(0, 0.08))
    capacities_ah = 1 - 0.08 * wear - 0.12 * wear**4 + random.normal(0, 0.001, cycles)
    name, given = f"cell-{number:04}", {"temperature_c": 60.0 - 5 * level}
    yield Registration(cell_id=name, nominal_capacity_ah=1.0, labels={"group": str(number // 4)}, covariates=given)
    for index, capacity_ah in enumerate(capacities_ah[capacities_ah > 0.75].tolist()):
        yield MeasuredCapacity(cell_id=name, source=name, index=index, cycle=index + 1, capacity_ah=capacity_ah)


def seconds_to_learn(store: Path, cells: int) -> tuple[float, float]:
    """Of the processor's time: to learn, and then to give every cell its forecast."""
    with closing(EmbeddedRuntime(store, Processor())) as runtime:
        for number in range(cells):
            runtime.send(events_of(number))
    began_s = time.process_time()
    assert any(one.outcome == "published" for one in learn_from_store(store, Settings()))
    learnt_s = time.process_time()
    with closing(EmbeddedRuntime(store, Processor())) as runtime:
        runtime.send([])
    return learnt_s - began_s, time.process_time() - learnt_s


def milliseconds_of_a_cycle(definitions: Definitions) -> list[float]:
    """What each cycle of a new cell costs the processor."""
    processor, state, costs = Processor(), None, []
    for event in events_of(10_031, 450):
        began_s = time.process_time()
        state, _ = processor.process(state, event, definitions)
        costs.append(1000 * (time.process_time() - began_s))
    return costs[1:]


def main() -> None:
    logging.disable(logging.WARNING)
    print("| Cells | Learning / s | Forecasting all cells / s | A cycle / ms | The slowest / ms |\n" + "|---" * 5 + "|")
    for cells in [int(word) for word in sys.argv[1:]] or [50, 100, 200]:
        with TemporaryDirectory() as scratch:
            learning_s, passing_s = seconds_to_learn(store := Path(scratch) / "lab.sqlite", cells)
            costs = milliseconds_of_a_cycle(Publisher(store, Settings()).live())
        print(f"| {cells} | {learning_s:.1f} | {passing_s:.1f} | {np.mean(costs):.1f} | {max(costs):.0f} |", flush=True)


if __name__ == "__main__":
    main()
