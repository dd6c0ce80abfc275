"""Mishaps that must not switch an alarm off."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from btpf.events import AlertAction, MeasuredCapacity, Registration
from btpf.protocols import ProtocolSettings
from btpf.results import Alert, CellStatus, Cycle, Notice
from btpf.segmentation.segmenter import Segmenter
from btpf.segmentation.settings import SegmentationSettings
from stream_app.alerts.ageing import LifeRule, SohRule
from stream_app.alerts.channel import TemperatureRiseRule, TemperatureRule, VoltageRule
from stream_app.processor import Processor
from stream_app.watchdog import Watchdog
from tests.schedules import Schedule, capacities, of_type, run

NOW_S = 1.8e9
HOT = Processor(rules=[TemperatureRule(above_c=60), TemperatureRiseRule(above_c_per_min=1)])


def fired(results):
    return [alert.rule for alert in of_type(results, Alert) if alert.state == "firing"]


def status(results):
    return of_type(results, CellStatus)[0]


def in_pieces(samples, rows):
    return [samples.rows(at, at + rows) for at in range(0, samples.size, rows)]


@pytest.mark.parametrize("rows", [1, 100])
@pytest.mark.parametrize("clock", ["unix_time_s", "test_time_s"])
@pytest.mark.parametrize(("wrong", "by_s"), [(slice(20, 21), 1e8), (slice(20, 22), 1e8), (slice(20, None), -7200)])
def test_a_wrong_clock_does_not_hide_a_rise(wrong, by_s, clock, rows):
    times = {"test_time_s": 1e4 + 36.0 * np.arange(100), "unix_time_s": NOW_S + 36.0 * np.arange(100)}
    times[clock][wrong] += by_s
    samples = Schedule().rest(100).samples(temperature_c=25.0 + np.maximum(np.arange(100) - 80, 0), **times)
    assert fired(run(in_pieces(samples, rows), HOT)[1]) == ["temperature_rise"]


@pytest.mark.parametrize("lost", [9.9e37, np.nan])
def test_rows_with_a_lost_lead_keep_their_temperature_and_are_no_sign_of_life(lost):
    after = np.arange(40) >= 20
    samples = Schedule().rest(40).samples(voltage_v=np.where(after, lost, 3.7), temperature_c=np.where(after, 95.0, 25))
    state, _ = run([samples.rows(0, 20)], HOT)
    (watchdog := Watchdog(HOT)).heard(state, 0.0)
    state, results = run([samples.rows(20)], HOT, state=state)
    watchdog.heard(state, 3000.0)
    assert fired(results) == ["temperature", "lead_lost"]
    assert (status(results).voltage_v, status(results).temperature_c) == (None, 95.0)
    assert watchdog.overdue(3700.0) == [("a", 3700.0)]


def test_a_frozen_reading_or_an_acknowledgement_is_no_sign_of_life():
    samples = Schedule().rest(20).samples(test_time_s=np.minimum(36.0 * np.arange(20), 324))
    state, _ = run([samples.rows(0, 10)])
    (watchdog := Watchdog(Processor())).heard(state, 0.0)
    state, _ = run([samples.rows(10), AlertAction(cell_id="a", action="acknowledge", unix_time_s=NOW_S)], state=state)
    watchdog.heard(state, 3000.0)
    assert watchdog.overdue(3700.0) == [("a", 3700.0)]


@pytest.mark.parametrize("rows", [1, 7, 60])
@pytest.mark.parametrize("lost", [np.nan, 3276.7, -273.15])
def test_a_probe_that_stops_is_told_once_and_so_is_its_return(lost, rows):
    places = np.arange(60)
    samples = Schedule().rest(60).samples(temperature_c=np.where((places >= 20) & (places < 40), lost, 25.0))
    _, results = run(in_pieces(samples, rows))
    assert [(one.rule, one.state, one.time_s / 36) for one in of_type(results, Alert)] == [
        ("probe_lost", "firing", 24),
        ("probe_lost", "resolved", 43),
    ]
    assert [notice.kind for notice in of_type(results, Notice)] == ["probe"]


def test_a_probe_whose_column_goes_away_is_missed():
    samples = Schedule().rest(40).samples()
    with_probe = samples.rows(0, 20).model_copy(update={"temperature_c": np.full(20, 25.0)})
    assert fired(run([with_probe, samples.rows(20)])[1]) == ["probe_lost"]


def test_a_probe_that_is_logged_now_and_then_is_not_lost():
    samples = Schedule().rest(300).samples(temperature_c=np.where(np.arange(300) % 20 == 5, 25.0, np.nan))
    assert fired(run([samples])[1]) == []


@pytest.mark.parametrize("when", ["before any data", "while it is silent", "while it runs"])
@pytest.mark.parametrize(("hot_from_row", "told"), [(50, [False, True]), (200, [True])])
def test_a_silence_of_an_hour_ends_on_a_cell_with_no_wall_clock(when, hot_from_row, told):
    processor = Processor(rules=[TemperatureRule(above_c=60)])
    samples = Schedule().rest(220).samples(temperature_c=np.where(np.arange(220) >= hot_from_row, 95.0, 25))
    before = 0 if when == "before any data" else 10
    state, _ = run([samples.rows(0, before)] if before else [], processor)
    if when == "while it is silent":
        state, _ = processor.silent(state, 4000.0)
    silence = AlertAction(cell_id="a", action="silence", unix_time_s=NOW_S, until_unix_time_s=NOW_S + 3600)
    _, results = run([silence, samples.rows(before)], processor, state=state)
    assert [alert.notify for alert in of_type(results, Alert) if alert.rule == "temperature"] == told
    assert "until 2027-01-15 09:00:00 UTC" in of_type(results, Notice)[0].message


def test_collapsing_cycles_raise_an_alert_between_rpts_and_the_soh_shows_its_age():
    schedule = Schedule().cycles(6)
    for capacity_ah in (0.8, 0.6, 0.5, 0.4, 0.36):
        schedule.capacity_ah = capacity_ah  # at the same current
        schedule.to(1, 1 / capacity_ah).rest().to(0, 1 / capacity_ah).rest().next_cycle()
        schedule.charge = 0.0
    processor = Processor(segmentation=SegmentationSettings(rpt_cycles=(2,)))
    _, results = run([*capacities([]), schedule.samples()], processor)
    assert fired(results) == ["capacity_drop"]
    assert (status(results).soh_cycle, status(results).soh_source, status(results).cycle) == (2, "measured", 11)


def test_one_wrong_cycle_number_does_not_freeze_the_soh():
    numbers = [1, 2, 99_999, *range(4, 12)]
    events = [
        MeasuredCapacity(cell_id="a", cycle=cycle, capacity_ah=1.0 if at < 3 else 0.7, unix_time_s=NOW_S + at)
        for at, cycle in enumerate(numbers)
    ]
    _, results = run([*capacities([]), *events])
    assert fired(results) == ["soh_warning", "soh_critical"] and status(results).soh == 0.7


def test_alarms_go_on_when_the_samples_cannot_be_processed(monkeypatch):
    monkeypatch.setattr(Segmenter, "feed", lambda *_: 1 / 0)
    assert fired(run([Schedule().rest().samples(temperature_c=np.full(10, 95.0))], HOT)[1]) == ["temperature"]


def test_an_alarm_that_cannot_be_checked_says_so():
    rules = [TemperatureRule(above_c=60), LifeRule(below=500)]
    processor = Processor(segmentation=SegmentationSettings(rpt_step_ids=(99,)), rules=rules)
    assert status(run([Schedule().cycles(7).samples()], processor)[1]).unchecked == (
        "soh_warning, soh_critical cannot be checked: the last 7 cycles gave no SoH; none of them is an RPT",
        "temperature cannot be checked: the cell's data has no temperature",
        "life cannot be checked: the cell has no prediction of life_cycles",
    )
    assert status(run([Schedule().cycles(7).samples()])[1]).unchecked == ()


def test_a_chemistry_in_another_case_still_gets_its_rule():
    processor = Processor(rules=[SohRule(name="lfp", below=0.95, chemistry="LFP")])
    assert fired(run(capacities([0.9] * 5, chemistry="lfp"), processor)[1]) == ["lfp"]


@given(seed=st.integers(0, 2**32))
def test_no_alert_fires_within_the_sample_limits(seed):
    random = np.random.default_rng(seed)
    rules = [
        VoltageRule(above_v=3.8),
        TemperatureRule(above_c=30),
        TemperatureRiseRule(above_c_per_min=2, persistence=1),
    ]
    walk = np.cumsum(random.normal(0, 0.3, (2, 120)), axis=1)
    samples = Schedule(interval_s=10).rest(120).samples(voltage_v=3.7 + walk[0] / 20, temperature_c=27 + walk[1])
    processor, state = Processor(rules=rules), None
    for piece in in_pieces(samples, 4):
        limits = state and processor.sample_limits(state)
        state, results = run([piece], processor, state=state)
        if limits and fired(results):
            rise_c = (piece.temperature_c - np.minimum.accumulate(piece.temperature_c)).max()
            too_high = piece.voltage_v.max() > limits.highest_v or piece.temperature_c.max() > limits.highest_c
            assert too_high or rise_c >= limits.rise_c


def test_a_rebuilt_cell_keeps_what_people_did_and_tells_only_what_changed():
    acknowledge = AlertAction(cell_id="a", action="acknowledge", unix_time_s=NOW_S)
    old, _ = run([*capacities([0.7] * 5), acknowledge])
    _, results = Processor().take_over(run(capacities([0.84] * 5))[0], old)
    assert [(one.rule, one.state, one.number) for one in of_type(results, Alert)] == [("soh_critical", "resolved", 3)]
    assert [(one.rule, one.acknowledged) for one in status(results).firing] == [("soh_warning", True)]


def test_settings_can_be_scoped_and_the_narrowest_wins_for_each():
    protocols = [
        ProtocolSettings(cell="a", rpt_cycles=(3,)),
        ProtocolSettings(chemistry="LFP", rpt_cycles=(2,), soh_basis="first"),
    ]
    processor, samples = Processor(protocols=protocols), Schedule().cycles(4).samples()

    def soh(cell_id, chemistry):
        registration = Registration(cell_id=cell_id, chemistry=chemistry, nominal_capacity_ah=2.0)
        state, results = run([registration, samples.model_copy(update={"cell_id": cell_id})], processor)
        found = {cycle.cycle: round(cycle.soh, 2) for cycle in of_type(results, Cycle) if cycle.soh}
        return found, processor.fingerprint(state.cell) == Processor().fingerprint(state.cell)

    assert soh("a", "LFP") == ({3: 1.0}, False)
    assert soh("b", "LFP") == ({2: 1.0}, False)
    assert soh("b", "NMC") == ({1: 0.5, 2: 0.5, 3: 0.5, 4: 0.5}, True)
