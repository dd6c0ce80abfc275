"""Counter, current, voltage and clock disagree: the evidence decides, and the note says what was done."""

import numpy as np
import pytest
from pytest import approx

from btpf.events import Registration
from btpf.observer import final_cycles
from btpf.segmentation.cleaning import Cleaner
from btpf.segmentation.settings import SegmentationSettings
from btpf.segmentation.table import TIME
from btpf.segmentation.thresholds import MOST_HELD_ROWS
from tests.btpf.segmentation.simulation import COUNTERS, simulate
from tests.schedules import Schedule, recording

counted = pytest.mark.parametrize("counter", [counter for counter in COUNTERS if counter != "none"])


def log_of(counter="by cycle", cycles=3, **options):
    return simulate(np.random.default_rng(2), cycles, counter, **options)


def cycles_of(log):
    return list(final_cycles(log.events(), SegmentationSettings()))


def right_cycles(log, rel=1e-4):
    cycles = cycles_of(log)
    assert [cycle.capacity_ah for cycle in cycles] == approx(log.capacities_ah, rel=rel)
    return cycles


@counted
def test_a_counter_is_believed_after_a_sparse_rest(counter):
    log = log_of(counter)
    log.drop(log.rows(2, 3)[1:])
    right_cycles(log)


@counted
def test_a_counter_is_believed_where_the_samples_alias(counter):
    assert "pulses or a drive cycle" in right_cycles(log_of(counter, pulsed=[2]))[1].note


def test_aliased_samples_without_a_counter_give_no_capacity():
    cycle = cycles_of(log_of("none", pulsed=[2]))[1]
    assert cycle.capacity_ah is None and "does not show the current" in cycle.note


def test_pulses_that_all_fall_between_the_samples_are_counted():
    log = log_of()
    log.columns["current_a"][log.rows(2, 4)] = 0.0
    assert cycles_of(log)[1].discharge_capacity_ah == approx(log.capacities_ah[1], rel=1e-4)


@counted
def test_a_current_that_decays_in_a_rest_is_ignored(counter):
    log = log_of(counter)
    log.columns["current_a"][log.rows(2, 5)[:10]] = -log.capacities_ah[0] * np.linspace(1, 0.1, 10)
    assert "show a rest" in right_cycles(log)[1].note


@pytest.mark.parametrize("counter", COUNTERS)
def test_a_stale_current_in_the_first_row_of_a_step(counter):
    log = log_of(counter)
    log.columns["current_a"][log.rows(2, 1)[0]] = -log.capacities_ah[0]
    cycles = right_cycles(log)
    assert [cycle.coulombic_efficiency for cycle in cycles] == approx([1, 1, 1], abs=0.004)
    assert "earlier step" in cycles[1].note


@pytest.mark.parametrize("catches_up", [True, False])
def test_a_counter_that_freezes_for_a_while(catches_up):
    log = log_of()
    counter_ah, rows = log.columns["discharge_capacity_ah"], log.rows(2, 4)
    lost_ah = counter_ah[rows[59]] - counter_ah[rows[29]]
    counter_ah[rows[30:60]] = counter_ah[rows[29]]
    counter_ah[rows[60] : log.rows(2)[-1] + 1] -= 0.0 if catches_up else lost_ah
    assert ("stood still" in right_cycles(log)[1].note) != catches_up


def test_a_coarse_counter_wins_over_a_rounded_current():
    columns = Schedule(0.0063, interval_s=3.6).cycles(2).columns()
    for name, sign in (("charge_capacity_ah", 1), ("discharge_capacity_ah", -1)):
        columns[name] = np.round(np.cumsum((sign * columns["current_a"]).clip(0)) / 1000, 4)
    columns["current_a"] *= 1.13
    cycles = recording(Schedule().cycles(1).samples(**columns)).cycles
    assert [cycle.capacity_ah for cycle in cycles] == approx([0.0063, 0.0063])
    assert "counter was used" in cycles[0].note


@pytest.mark.parametrize("numbered", [True, False])
@pytest.mark.parametrize("counter", ["by cycle", "none"])
def test_a_block_that_comes_early_is_put_back(counter, numbered):
    log = log_of(counter, numbered=numbered)
    block, place = log.rows(3, 4)[10:30], log.rows(1, 4)[40]
    others = np.setdiff1d(np.arange(len(log.columns["kind"])), block)
    log.keep(np.concatenate((others[:place], block, others[place:])))
    assert "out of order" in right_cycles(log)[2].note


def test_rows_that_come_twice_are_left_out():
    log = log_of()
    rows = log.rows(2, 4)
    log.keep(np.concatenate((np.arange(rows[80]), np.arange(rows[20], len(log.columns["kind"])))))
    assert "left out" in right_cycles(log)[1].note


def test_rows_are_held_back_only_for_a_while():
    schedule = Schedule(interval_s=1).to(0.1)
    schedule.time_s += 3000
    samples, cleaner = schedule.rest(2000).samples(), Cleaner()
    cleaner.feed(samples.rows(0, 400), 0)
    assert cleaner.newest[TIME] == samples.test_time_s[399] and cleaner.waiting.shape[1] == 41
    cleaner.feed(samples.rows(400, 400 + MOST_HELD_ROWS), 0)
    assert cleaner.waiting.shape[1] == 1


def test_a_lost_lead_in_mid_discharge_costs_the_energy_and_not_the_counted_capacity():
    log = log_of()
    log.columns["voltage_v"][log.rows(2, 4)[20:80]] = 9.9e37
    cycle = right_cycles(log)[1]
    assert cycle.discharge_energy_wh is None and "voltage is missing" in cycle.note


def test_a_row_with_a_lost_lead_is_not_the_newest():
    samples, cleaner = Schedule().to(0.1).samples(), Cleaner()
    samples.voltage_v[6:] = 9.9e37
    cleaner.feed(samples, 0)
    assert cleaner.newest[TIME] == samples.test_time_s[5]


@pytest.mark.parametrize("clock", ["test time", "wall clock", "logged rest"])
def test_a_discharge_that_was_paused_for_days_is_marked(clock):
    log = log_of()
    row = log.rows(2, 4)[50]
    log.columns["unix_time_s"][row:] += 3 * 86_400
    if clock != "wall clock":
        log.columns["test_time_s"][row:] += 3 * 86_400
    if clock == "logged rest":
        log.keep(np.insert(np.arange(len(log.columns["kind"])), row, [row - 1] * 72))
        rest = slice(row, row + 72)
        log.columns["current_a"][rest], log.columns["step_id"][rest] = 0.0, 9
        for name in ("test_time_s", "unix_time_s"):
            log.columns[name][rest] += 3600 * np.arange(1, 73)
    cycles = right_cycles(log)
    assert [cycle.paused_s for cycle in cycles] == [None, approx(3 * 86_400, rel=1e-3), None]
    assert "paused for 3.0 days" in cycles[1].note and cycles[1].discharge_time_s < 3700


def test_pulses_alone_measure_no_capacity():
    schedule = Schedule(charge=0.8, interval_s=1).rest()
    for _ in range(3):
        schedule.to(0.81, 3).rest().to(0.8, 3).rest().next_cycle()
    cycles = recording(schedule.samples()).cycles
    assert len(cycles) == 3 and all(cycle.capacity_ah is None and "pulse" in cycle.note for cycle in cycles)


@pytest.mark.parametrize(
    ("nominal_ah", "given", "words"), [(0.9, True, ""), (0.78, True, "unusual"), (0.5, False, "cannot")]
)
def test_a_capacity_far_above_nominal_is_remarked_or_withheld(nominal_ah, given, words):
    found = recording(Registration(cell_id="a", nominal_capacity_ah=nominal_ah), Schedule().cycles(1).samples())
    (cycle,) = found.cycles
    assert (cycle.capacity_ah is not None) == given == (found.cell.first_capacity_ah is not None)
    assert words in cycle.note and bool(words) == bool(cycle.note)


def test_two_discharges_that_run_into_one_give_no_capacity():
    columns = Schedule().cycles(4).columns(numbered=False)
    kept = np.setdiff1d(np.arange(880), np.arange(440, 540))
    columns = {name: column[kept] for name, column in columns.items()} | {"test_time_s": 36.0 * np.arange(1, 781)}
    cycles = recording(Schedule().cycles(1).samples(False, **columns)).cycles
    assert [cycle.capacity_ah for cycle in cycles] == [approx(1), None, approx(1)]
    assert "has ever held" in cycles[1].note
