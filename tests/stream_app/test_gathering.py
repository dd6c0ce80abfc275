"""Gathering decides when results come, never what they are, and keeps no news waiting."""

import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from btpf.definition import Definitions
from btpf.events import Samples, event_json
from btpf.frames import Frame
from btpf.packing import pack
from btpf.results import Alert, CellStatus, Cycle, DeadLetter
from rigwatch.simulator import SimulatedRig
from stream_app.alerts.channel import SensorRule, TemperatureRule, VoltageRule
from stream_app.gathering import MOST_ROWS, Gatherer
from stream_app.processor import Processor
from tests.faults.replay import rig_events

NO_DEFINITIONS = Definitions()


class Runtime:
    def __init__(self, processor=None):
        self.states, self.results, self.calls = {}, {}, []
        self.gatherer = Gatherer(processor or Processor(), self, NO_DEFINITIONS)

    def state_of(self, cell_id):
        return self.states.get(cell_id)

    def keep(self, event, state, results):
        self.states[event.cell_id] = state
        self.calls.append(event)
        self.results |= {(type(result), result.key): result for result in results}

    def take(self, items, now_s=0.0):
        self.gatherer.take(items, now_s)
        self.gatherer.process_due()

    def of_kind(self, kind):
        return [result for result in self.results.values() if isinstance(result, kind)]

    def packed(self):
        return {key: pack(result) for key, result in self.results.items()}


def second(index, cells=("a", "b"), **columns):
    steady = {"test_time_s": index, "voltage_v": 3.7, "current_a": 1.0, "temperature_c": 25.0}
    return Frame.of_columns(cells, "rig", index, steady | columns)


@pytest.fixture(scope="module")
def story():
    events, direct = rig_events(cells=3, cycles=15)[:200], Runtime()
    events += events[150:170]
    for event in events:
        direct.gatherer.process(event)
    return events, direct.packed()


@settings(max_examples=10)
@given(seed=st.integers(0, 10**6))
def test_results_do_not_depend_on_when_cells_are_processed(story, seed):
    (events, expected), chance, runtime = story, random.Random(seed), Runtime()
    gatherer, start = runtime.gatherer, 0
    while start < len(events):
        gatherer.take(events[start : (start := start + chance.randint(1, 30))], start)
        chance.choice([gatherer.process_due, gatherer.statuses, gatherer.process_all, gatherer.held_cells])()
    gatherer.process_all()
    assert runtime.packed() == expected


@settings(max_examples=10)
@given(seed=st.integers(0, 10**6))
def test_frames_that_come_again_give_each_cell_all_its_rows_in_order(seed):
    chance, runtime, sent = random.Random(seed), Runtime(), dict.fromkeys("abcd", 0)
    groups = [(cells, ("rig",) * len(cells)) for cells in (("a", "b", "c"), ("c", "d"), ("a",))]
    for _ in range(300):
        (cells, sources), rows = chance.choices(groups, [20, 2, 1])[0], chance.choices([1, 2], [30, 1])[0]
        index = np.array([sent[cell] for cell in cells])
        values = [(at, 3 + ord(cell) / 1000, 1.0) for cell in cells for at in range(sent[cell], sent[cell] + rows)]
        columns = ("test_time_s", "voltage_v", "current_a")
        runtime.take([Frame(cells, sources, index, np.full(len(cells), rows), columns, np.array(values))])
        sent |= {cell: sent[cell] + rows for cell in cells}
        if chance.random() < 0.1:
            runtime.gatherer.process_held(chance.choice("abcd"))
    runtime.gatherer.process_all()
    for cell, count in sent.items():
        calls = [call for call in runtime.calls if call.cell_id == cell]
        assert [time_s for call in calls for time_s in call.test_time_s] == list(range(count))
        assert all((call.voltage_v == 3 + ord(cell) / 1000).all() for call in calls)


@pytest.mark.parametrize("rows_at_once", [1, 7])
def test_steady_samples_share_calls_and_a_cycle_comes_with_the_row_that_shows_it(rows_at_once):
    rig = SimulatedRig(cells=1, cycles=1, rpt_every_cycles=0, eis_every_cycles=0, sample_interval_s=20)
    (whole,) = [event for event in rig.events("sim-a-01") if isinstance(event, Samples)]
    whole = whole.model_copy(update={"index": 0})
    direct, gathered = Runtime(), Runtime()
    for start in range(0, whole.size, rows_at_once):
        direct.gatherer.process(event := whole.rows(start, start + rows_at_once))
        gathered.take([event])
        assert len(gathered.of_kind(Cycle)) == len(direct.of_kind(Cycle)), start
    assert gathered.of_kind(Cycle) and len(gathered.calls) < 40


@pytest.mark.parametrize(("column", "value"), [("voltage_v", 4.6), ("temperature_c", 61.0), ("voltage_v", 9.9e37)])
def test_an_alarm_comes_with_the_sample_that_completes_it(column, value):
    rules = [VoltageRule(above_v=4.3), TemperatureRule(above_c=60), SensorRule(after_s=5)]
    direct, gathered = Runtime(Processor(rules=rules)), Runtime(Processor(rules=rules))
    steady = {"voltage_v": 3.7, "temperature_c": 25.0}[column]
    for index in range(40):
        frame = second(index, **{column: [steady, value if index >= 20 else steady]})
        gathered.take([frame])
        for event in frame.events():
            direct.gatherer.process(event)
        assert gathered.of_kind(Alert) == direct.of_kind(Alert), index
    assert {alert.cell_id for alert in gathered.of_kind(Alert)} == {"b"}
    assert sum(event.cell_id == "a" for event in gathered.calls) <= 3


def test_an_alarm_does_not_wait_behind_cells_that_end_a_step():
    runtime, cells = Runtime(Processor(rules=[TemperatureRule(above_c=60, persistence=1)])), ("a", "b", "c")
    for index in range(10):
        runtime.take([second(index, cells)])
    runtime.gatherer.take([second(index, cells[:2], current_a=0.0) for index in (10, 11)], 0.0)
    runtime.gatherer.take([second(10, cells[2:], temperature_c=90.0)], 0.0)
    runtime.gatherer.process_urgent()
    assert [alert.cell_id for alert in runtime.of_kind(Alert)] == ["c"] and runtime.gatherer.due_cells() == ["a", "b"]


def test_a_steady_cell_is_processed_once_enough_has_gathered_and_shows_its_newest_row_meanwhile():
    runtime = Runtime()
    for index in range(MOST_ROWS):
        runtime.take([second(index, voltage_v=3.7 + index / 1e4)], index)
    assert runtime.gatherer.holds("a") and len(runtime.calls) <= 6
    status, _ = runtime.gatherer.statuses()
    assert runtime.gatherer.statuses() == []
    for index in range(MOST_ROWS, MOST_ROWS + 5):
        runtime.take([second(index)], index)
    assert runtime.calls[-1].size == MOST_ROWS
    assert (status.time_s, status.voltage_v) == (pytest.approx(MOST_ROWS - 1, abs=0.01), 3.7 + (MOST_ROWS - 1) / 1e4)
    assert status.time_s <= MOST_ROWS - 1 <= runtime.of_kind(CellStatus)[0].time_s


@pytest.mark.parametrize("faulty", [[16], range(1, 120, 3)], ids=["one", "many"])
def test_only_the_rows_at_fault_are_set_aside(monkeypatch, faulty):
    from btpf.observer import Observer

    observe = Observer.observe

    def observe_or_raise(self, event, *arguments):
        assert 3.14 not in event.voltage_v
        return observe(self, event, *arguments)

    monkeypatch.setattr(Observer, "observe", observe_or_raise)
    voltage_v = np.where(np.isin(np.arange(120), faulty), 3.14, 3.7)
    whole = Samples(cell_id="a", index=0, test_time_s=np.arange(120.0), voltage_v=voltage_v, current_a=np.ones(120))
    events, runtime = [whole.rows(start, start + 3) for start in range(0, 120, 3)], Runtime()
    runtime.take(events)
    runtime.gatherer.process_all()
    expected = [event_json(whole.rows(row, row + 1)) for row in faulty]
    assert [letter.payload for letter in runtime.of_kind(DeadLetter)] == expected


def test_held_rows_keep_the_definitions_under_which_they_came():
    used, later = [], Definitions()

    class Noting(Processor):
        def process(self, state, event, definitions):
            used.extend([definitions is later] * event.size)
            return super().process(state, event, definitions)

    runtime = Runtime(Noting())
    runtime.take([second(index, ["a"]) for index in range(10)])
    runtime.take([second(index, ["a"]) for index in range(10, 15)])
    runtime.gatherer.use(later)
    runtime.take([second(index, ["a"]) for index in range(15, 20)])
    runtime.gatherer.process_all()
    assert used == [False] * 15 + [True] * 5
