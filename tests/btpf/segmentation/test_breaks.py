"""Large currents, bursts and breaks in a log, with and without counters and step ids, however it is batched."""

import numpy as np
import pytest
from pytest import approx

from btpf.cell import Cell
from btpf.events import End, Samples
from btpf.observer import Observer, final_cycles
from btpf.results import Checkup, Notice
from btpf.segmentation.settings import SegmentationSettings
from tests.btpf.segmentation.simulation import Log, open_circuit_v, simulate
from tests.btpf.segmentation.test_damage import everything

SETTINGS = SegmentationSettings()
KINDS = [("running", True), ("running", False), ("none", True), ("none", False)]


def schedule(steps, counter="none", numbered=False, soc=0.0):
    """A cell of 1 Ah. Each step is a current and a duration, with 60 rows."""
    rows, now_s, counted = [], 0.0, np.zeros(2)
    for number, (current_a, duration_s) in enumerate(steps):
        for _ in range(60):
            now_s, gain_ah = now_s + duration_s / 60, current_a * duration_s / 60 / 3600
            soc, counted = soc + gain_ah, counted + np.array([gain_ah, -gain_ah]).clip(0)
            rows.append((now_s, open_circuit_v(soc) + 0.02 * current_a, current_a, number, *counted))
    names = "test_time_s", "voltage_v", "current_a", "step_id", "charge_capacity_ah", "discharge_capacity_ah"
    left_out = {"step_id"} if not numbered else set()
    left_out |= set(names[4:]) if counter == "none" else set()
    columns = dict(zip(names, np.array(rows).T.copy(), strict=True))
    return Log(
        {name: values for name, values in columns.items() if name not in left_out} | {"kind": columns["step_id"]},
        [],
        [],
    )


def cycle_at(charge_a, discharge_a):
    return [(charge_a, 3600 / charge_a), (0, 600), (-discharge_a, 3600 / discharge_a), (0, 600)]


def cycles_of(log):
    # A check-up may be shown early at the end of a batch, and is then replaced.
    assert everything(log.events(np.random.default_rng(0)), Checkup) == everything(log.events(), Checkup)
    return list(final_cycles(log.events(), SETTINGS))


@pytest.mark.parametrize(("counter", "numbered"), KINDS)
@pytest.mark.parametrize("first", [cycle_at(1, 20), [(0, 60), (20, 2), (0, 60), (-20, 2), (0, 600)]])
def test_slow_cycles_after_a_large_current_are_cycles(first, counter, numbered):
    cycles = cycles_of(schedule(first + 2 * cycle_at(0.02, 0.02), counter, numbered))
    assert [cycle.discharge_capacity_ah for cycle in cycles[-2:]] == approx([1, 1], abs=0.012)
    assert [cycle.charge_capacity_ah for cycle in cycles[-2:]] == approx([1, 1], abs=0.012)


@pytest.mark.parametrize(("counter", "numbered"), KINDS)
@pytest.mark.parametrize("rows", [2, 3, 8])
@pytest.mark.parametrize("kind", [3, 4])
def test_a_burst_of_absurd_current_is_mended(rows, kind, counter, numbered):
    log = simulate(np.random.default_rng(3), 3, counter, numbered)
    burst = log.rows(1, kind)[8 : 8 + rows]
    log.columns["current_a"][burst] = -log.capacities_ah[0] * np.resize([900, 2600, 1500], rows)
    cycles = cycles_of(log)
    assert [cycle.capacity_ah for cycle in cycles] == approx(log.capacities_ah, rel=1e-3)
    assert "corrected" in cycles[0].note


def test_a_burst_is_mended_one_sample_at_a_time():
    log = schedule(cycle_at(1, 1))
    log.columns["current_a"][150:154] = -700
    whole, end = log.events()
    assert everything([*(whole.rows(row, row + 1) for row in range(whole.size)), end]) == everything([whole, end])


@pytest.mark.parametrize("counter", ["running", "net", "by cycle", "shared by step"])
@pytest.mark.parametrize("numbered", [True, False])
def test_a_counter_is_not_subtracted_across_a_hole(counter, numbered):
    log = simulate(np.random.default_rng(2), 12, counter, numbered)
    log.drop(np.arange(log.rows(2, 4)[40], log.rows(10, 4)[60]))
    cycles = cycles_of(log)
    assert max(max(it.discharge_capacity_ah, it.charge_capacity_ah) for it in cycles) < 1.02 * max(log.capacities_ah)


@pytest.mark.parametrize("current_a", [0.05, -0.05])
@pytest.mark.parametrize("counter", ["none", "running"])
@pytest.mark.parametrize("restarts", [True, False])
def test_loads_with_weeks_between_them_are_separate(current_a, counter, restarts):
    columns = schedule([(current_a, 72_000)], counter, soc=float(current_a < 0)).columns
    del columns["kind"]
    columns["test_time_s"] -= 1199
    events = [
        Samples(
            cell_id="a",
            source=str(week),
            index=0,
            **columns | {"test_time_s": columns["test_time_s"] + (not restarts) * week * 2e6},
        )
        for week in range(3)
    ]
    cycles = list(final_cycles([*events, End(cell_id="a")], SETTINGS))
    assert [it.charge_capacity_ah + it.discharge_capacity_ah for it in cycles] == approx([1, 1, 1], abs=0.02)


def test_a_lead_at_exactly_zero_sets_no_cut_off():
    log = simulate(np.random.default_rng(4), 3)
    log.columns["voltage_v"][np.concatenate((log.rows(1, 4)[-4:], log.rows(1, 5)[:4]))] = 0.0
    assert [cycle.capacity_ah for cycle in cycles_of(log)][1:] == approx(log.capacities_ah[1:], rel=1e-3)


def test_a_run_of_doubted_cycles_gives_one_notice():
    log = simulate(np.random.default_rng(5), 5)
    log.columns["current_a"][log.columns["true_cycle"] > 2] *= 2
    observer = Observer(Cell("a"))
    notices = [it for event in log.events() for it in observer.observe(event, 0, SETTINGS) if isinstance(it, Notice)]
    assert [(it.kind, it.cycle) for it in notices if it.kind.startswith("audit")] == [("audit_counters", 3)]
    assert ["doubted" in cycle.note for cycle in cycles_of(log)] == [False, False, True, True, True]


@pytest.mark.parametrize("sign", [1, -1])
def test_small_pulses_both_ways_turn_a_cycle_by_their_net_charge(sign):
    pulses = 50 * [(-2 * sign, 39), (0, 10), (0.6 * sign, 10), (0, 10)]
    steps = [(1, 3600), *pulses] if sign > 0 else [*pulses, (-1, 3600)]
    cycles = list(final_cycles(schedule(cycle_at(1, 1) + 3 * steps, soc=0.01).events(), SETTINGS))
    assert [cycle.capacity_ah for cycle in cycles][:4] == approx([1, 1, 1, 1], abs=0.005)
