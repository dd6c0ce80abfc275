"""Small hand-made tests of an ideal cell, whose right answers are plain."""

import numpy as np

from btpf.definition import Definitions
from btpf.events import End, MeasuredCapacity, Registration, Samples
from btpf.observer import observe_recording
from btpf.segmentation.settings import SegmentationSettings
from stream_app.processor import Processor


class Schedule:
    """Voltage is 3.0 V empty and 4.2 V full. Currents are C-rates of `capacity_ah`; rows are logged at a step's end."""

    def __init__(self, capacity_ah=1.0, charge=0.0, interval_s=36.0):
        self.capacity_ah, self.charge, self.interval_s = capacity_ah, charge, interval_s
        self.cycle, self.step, self.time_s, self.rows = 1, 0, 0.0, []

    def _log(self, rate, rows):
        self.step += 1
        for _ in range(rows):
            self.time_s += self.interval_s
            self.charge += rate * self.interval_s / 3600
            voltage_v = 3.0 + 1.2 * self.charge + 0.02 * np.sign(rate)
            self.rows.append((self.time_s, voltage_v, rate * self.capacity_ah, self.cycle, self.step))
        return self

    def to(self, charge, rate=1.0):
        rows = round(abs(charge - self.charge) * 3600 / rate / self.interval_s)
        return self._log(rate * np.sign(charge - self.charge), rows)

    def rest(self, rows=10):
        return self._log(0.0, rows)

    def next_cycle(self):
        self.cycle, self.step = self.cycle + 1, 0
        return self

    def cycles(self, count, top=1.0, bottom=0.0, rate=1.0):
        for _ in range(count):
            self.to(top).rest().to(bottom, rate).rest().next_cycle()
        return self

    def columns(self, numbered=True):
        names = ("test_time_s", "voltage_v", "current_a", "cycle", "step_id")[: 5 if numbered else 3]
        return {name: column.copy() for name, column in zip(names, np.array(self.rows).T, strict=False)}

    def samples(self, numbered=True, **fields):
        return Samples(**{"cell_id": "a", "index": 0, **self.columns(numbered), **fields})


def recording(*events, **settings):
    return observe_recording([*events, End(cell_id="a")], SegmentationSettings(**settings))


def capacities(values, first_cycle=1, **fields):
    """A registered 1 Ah cell with these measured capacities."""
    measured = [
        MeasuredCapacity(cell_id="a", cycle=cycle, capacity_ah=value) for cycle, value in enumerate(values, first_cycle)
    ]
    return [Registration(cell_id="a", nominal_capacity_ah=1.0, **fields), *measured]


def run(events, processor=None, definitions=None, state=None):
    """The final state, and every result."""
    processor, results = processor or Processor(), []
    for event in events:
        state, found = processor.process(state, event, definitions or Definitions())
        results += found
    return state, results


def of_type(results, kind):
    """What a store would hold of one kind of result."""
    return list({result.key: result for result in results if isinstance(result, kind)}.values())
