"""Damaged logs: every capacity is right to 1 %, doubted or withheld with a note, however the samples are batched."""

import os

import numpy as np
import pytest
from pytest import approx

from btpf.audit.findings import DOUBTED
from btpf.cell import Cell, Curve
from btpf.observer import Observer, final_cycles
from btpf.packing import pack, unpack
from btpf.segmentation.capacities import with_running_capacities
from btpf.segmentation.segmenter import StepSamples
from btpf.segmentation.settings import SegmentationSettings
from tests.btpf.segmentation.simulation import COUNTERS, damaged_log, simulate

SETTINGS = SegmentationSettings()
LOGS = int(os.environ.get("RIGWATCH_DAMAGED_LOGS", "120"))
HARD_LOGS = (1259, 1709, 3005, 3851)  # no counter, and a load whose start falls between sparse rows
HARD_LOGS += (675, 1063, 1156, 1395, 1912, 2120, 2611, 2681, 3029, 3641, 4103, 4392)  # several faults in one cycle


def test_a_capacity_is_right_doubted_or_withheld_with_a_note():
    undamaged = kept = 0
    for seed in (*range(LOGS), *HARD_LOGS):
        log, story = damaged_log(seed)
        right = set()
        for cycle in final_cycles(log.events(), SETTINGS):
            where = f"seed {seed}, cycle {cycle.cycle}: {story}"
            assert cycle.note or None not in (cycle.capacity_ah, cycle.coulombic_efficiency), where
            assert cycle.note or None not in (cycle.energy_efficiency, cycle.resistance_ohm), where
            if cycle.capacity_ah is not None and DOUBTED not in cycle.note:
                number = int(np.searchsorted(log.starts_s, cycle.end_s - 700))
                assert cycle.capacity_ah == approx(log.capacities_ah[number - 1], rel=0.01), where
                right.add(number)
        whole = set(range(1, len(log.starts_s) + 1)) - log.damaged
        undamaged, kept = undamaged + len(whole), kept + len(whole & right)
    assert kept >= 0.9 * undamaged


def test_rows_that_come_late_and_with_a_wrong_date_are_not_counted_twice():
    log, _ = damaged_log(4392)
    assert max(cycle.capacity_ah or 0 for cycle in final_cycles(log.events(), SETTINGS)) < 1.01 * max(log.capacities_ah)


def everything(events, without=()):
    """All that is observed, as bytes, with the state stored and read again after each event."""
    observer, seen, rows = Observer(Cell("a")), [], []
    for event in events:
        for item in observer.observe(event, 0, SETTINGS):
            if isinstance(item, StepSamples):
                rows += [(item.cycle, item.activity, *row) for row in zip(*item[2:5], strict=True)]
            elif not isinstance(item, without):
                seen.append(pack(item))
        observer = unpack(pack(observer), Observer)
    return seen, rows


@pytest.mark.parametrize("seed", range(max(18, LOGS // 8)))
def test_nothing_depends_on_batching_or_restarts(seed):
    log, _ = damaged_log(seed)
    assert everything(log.events(np.random.default_rng(seed))) == everything(log.events())


def test_one_sample_at_a_time_gives_the_same():
    log, _ = damaged_log(4)
    log.keep(np.flatnonzero(np.isin(log.columns["true_cycle"], [1, min(log.damaged)])))
    whole, end = log.events()
    assert everything([*(whole.rows(row, row + 1) for row in range(whole.size)), end]) == everything([whole, end])


@pytest.mark.parametrize("numbered", [True, False])
@pytest.mark.parametrize("counter", COUNTERS)
def test_a_whole_log_gives_every_figure_and_no_note(counter, numbered):
    log = simulate(np.random.default_rng(1), 3, counter, numbered)
    cycles = list(final_cycles(log.events(), SETTINGS))
    assert [cycle.capacity_ah for cycle in cycles] == approx(log.capacities_ah, rel=1e-4)
    assert [cycle.coulombic_efficiency for cycle in cycles] == approx([1, 1, 1], abs=0.009)
    assert [cycle.cv_capacity_ah for cycle in cycles] == approx(0.07 * np.array(log.capacities_ah), rel=0.03)
    assert [cycle.note for cycle in cycles] == [""] * 3
    assert any(isinstance(item, Curve) for item in Observer(Cell("a")).observe(log.events()[0], 0, SETTINGS))


@pytest.mark.parametrize("seed", range(12))
def test_converted_capacities_are_those_of_the_cycles(seed):
    log, _ = damaged_log(seed)
    blocks = [{name: column[at : at + 700] for name, column in log.columns.items()} for at in range(0, 12_000, 700)]
    converted = list(with_running_capacities(block for block in blocks if len(block["kind"])))
    time_s, discharged_ah = (
        np.concatenate([block[name] for block in converted]) for name in ("test_time_s", "discharge_capacity_ah")
    )
    assert np.array_equal(time_s, log.columns["test_time_s"])
    total_ah = sum(cycle.discharge_capacity_ah for cycle in final_cycles(log.events(), SETTINGS))
    assert discharged_ah.max() == approx(total_ah, rel=1e-3)
