import typing

import numpy as np
import pytest

from btpf.cell import Cell
from btpf.events import AlertAction, End, MeasuredCapacity, Registration
from btpf.results import Alert, CellStatus, Cycle, LiveError, Prediction
from stream_app.alerts import Rule, rules_for
from stream_app.alerts.ageing import (
    CapacityDropRule,
    EfficiencyRule,
    FadeRule,
    LifeRule,
    ResistanceRule,
    SohRule,
    StrayRule,
)
from stream_app.alerts.channel import SensorRule, SilentRule, TemperatureRiseRule, TemperatureRule, VoltageRule
from stream_app.alerts.checkups import CheckupOverdueRule, CheckupResistanceRule, SoftShortRule
from stream_app.alerts.rule import CheckupResistance, GroupStanding, Health, SinceCheckup
from stream_app.alerts.state import AlertState, Occasion
from stream_app.alerts.trust import DoubtRule, DriftRule, OutOfRangeRule
from stream_app.processor import Processor
from stream_app.summary import Summary
from stream_app.watchdog import Watchdog
from tests.schedules import Schedule, capacities, of_type, run


def history(results):
    return [(alert.rule, alert.state, alert.cycle) for alert in of_type(results, Alert)]


def prediction(cycle, value=1.0, **fields):
    bounds = {"lower": 0.5 * value, "upper": 2 * value, "in_range": True, "target": "life_cycles", **fields}
    return Prediction(cell_id="a", time_s=cycle, cycle=cycle, definition="d", value=value, **bounds)


def cycle_with(cycle, **fields):
    return Cycle(cell_id="a", time_s=cycle, cycle=cycle, complete=True, **fields)


def live_error(cycle, bad):
    estimate = {"estimated_ah": 1.1 if bad else 1.0, "measured_ah": 1.0, "inside_interval": not bad}
    return LiveError(cell_id="a", time_s=cycle, cycle=cycle, definition="d", **estimate)


# Each rule with the evidence that it gets in cycle n, when all is well and when it is not.
BY_CYCLE = [
    (SohRule(below=0.8), lambda n, bad: Health(n, n, 0.7 if bad else 0.9, True, False)),
    (LifeRule(below=500), lambda n, bad: prediction(n, 400 if bad else 600)),
    (EfficiencyRule(), lambda n, bad: cycle_with(n, coulombic_efficiency=0.9 if bad else 0.999)),
    (OutOfRangeRule(), lambda n, bad: prediction(n, in_range=not bad)),
    (DriftRule(), live_error),
    (DoubtRule(persistence=2), lambda n, bad: prediction(n, doubt="two lines differ" if bad else "")),
    (CapacityDropRule(), lambda n, bad: cycle_with(n, discharge_capacity_ah=0.7 if bad else 1.0)),
    (ResistanceRule(), lambda n, bad: cycle_with(n, resistance_ohm=0.08 if bad else 0.05)),
    (CheckupResistanceRule(persistence=2), lambda n, bad: CheckupResistance(n, n, 0.6 if bad else 0.1)),
    (CheckupOverdueRule(persistence=2), lambda n, bad: SinceCheckup(n, n, 30 if bad else 5, 300 if bad else 50, 7, 70)),
    (SoftShortRule(), lambda n, bad: cycle_with(n, coulombic_efficiency=0.96 if bad else 0.999)),
    (
        StrayRule(label="batch", persistence=2),
        lambda n, bad: GroupStanding(n, n, "batch", "A", 0.8 if bad else 0.9, 0.9, 0.01, 5),
    ),
]
# Each rule with the column that it watches, and that column given where it is bad.
BY_SAMPLE = [
    (VoltageRule(below_v=2.5, above_v=4.3), "voltage_v", lambda bad: np.where(bad, 4.5, 3.7)),
    (TemperatureRule(above_c=50), "temperature_c", lambda bad: np.where(bad, 60.0, 25.0)),
    (TemperatureRiseRule(above_c_per_min=1), "temperature_c", lambda bad: 25 + np.cumsum(bad) * 1.0),
    (SensorRule(name="lead_lost", after_s=0), "voltage_v", lambda bad: np.where(bad, 9.9e37, 3.7)),
]
ONE_ODD_THEN_A_SPELL = np.array([False] * 20 + [True] + [False] * 19 + [True] * 20 + [False] * 20)


def test_every_kind_of_rule_is_tested_here():
    tested = {type(case[0]) for case in BY_CYCLE + BY_SAMPLE} | {FadeRule, SilentRule}
    assert tested == set(typing.get_args(typing.get_args(Rule)[0]))


@pytest.mark.parametrize(("rule", "evidence"), BY_CYCLE, ids=lambda case: getattr(case, "kind", ""))
def test_one_odd_cycle_wakes_nobody_and_a_spell_fires_once_and_resolves(rule, evidence):
    state = AlertState()
    alerts = [
        alert
        for n, bad in enumerate(ONE_ODD_THEN_A_SPELL)
        for _ in range(3)  # a cycle that is reported again counts once
        for alert in state.weigh(evidence(n, bad), [rule], Occasion(Cell("a"), n, n, True))
    ]
    assert history(alerts) == [
        (rule.kind, "firing", 39 + rule.persistence),
        (rule.kind, "resolved", 59 + rule.persistence),
    ]


@pytest.mark.parametrize("batch", [1, 7, 80])
@pytest.mark.parametrize(("rule", "column", "values"), BY_SAMPLE, ids=lambda case: getattr(case, "kind", ""))
def test_one_odd_sample_wakes_nobody_and_a_spell_fires_once_and_resolves(rule, column, values, batch):
    samples = Schedule().rest(80).samples(**{column: values(ONE_ODD_THEN_A_SPELL)})
    _, results = run([samples.rows(at, at + batch) for at in range(0, 80, batch)], Processor(rules=[rule]))
    assert [(alert.state, alert.time_s / 36) for alert in of_type(results, Alert)] == [
        ("firing", 40 + rule.persistence),
        ("resolved", 60 + rule.persistence),
    ]


def test_default_soh_alerts_have_hysteresis():
    _, results = run(capacities([0.9] * 5 + [0.84] * 5 + [0.86, 0.84] * 10 + [0.79] * 5 + [0.83] * 5))
    assert history(results) == [
        ("soh_warning", "firing", 10),
        ("soh_critical", "firing", 35),
        ("soh_critical", "resolved", 40),
    ]
    assert of_type(results, Alert)[1].message == "Measured SoH is 79.0 % (limit 80 %)"


def test_an_rpt_counts_at_once():
    _, results = run([*capacities([]), MeasuredCapacity(cell_id="a", rpt=3, capacity_ah=0.83)])
    assert history(results) == [("soh_warning", "firing", 3)]


def test_an_estimate_counts_only_where_measurements_have_stopped():
    summary, counted = Summary(), []
    for n in range(1, 6):
        counted.append(summary.note(prediction(n, target="capacity_ah", soh=0.5)) is not None)
        if n <= 3:
            summary.note(cycle_with(n, soh=0.9))
    assert counted == [True, False, False, False, True] and summary.soh == 0.5


@pytest.mark.parametrize("knee", [False, True])
def test_fade_fires_at_a_knee_and_not_on_noise_or_dips(knee):
    cycles = np.arange(200)
    values = 1.2 - 2e-4 * cycles - knee * 2e-3 * np.maximum(cycles - 120, 0)
    values += np.random.default_rng(0).normal(0, 1e-3, 200) - 0.1 * (cycles % 17 == 16)
    _, results = run(capacities(values), Processor(rules=[FadeRule()]))
    assert [125 <= cycle <= 145 for _, _, cycle in history(results)] == [True] * knee


def test_the_narrowest_rule_of_a_name_applies():
    rules = [
        SohRule(name="soh_critical", below=0.6, cell="old-*"),
        SohRule(name="soh_critical", below=0.7, chemistry="LFP"),
        SohRule(name="soh_critical", below=0.8, rig="spare", enabled=False),
    ]
    cells = [Cell("a"), Cell("a", chemistry="LFP"), Cell("old-1", chemistry="LFP"), Cell("a", rig="spare")]
    limits = [[rule.below for rule in rules_for(cell, rules) if rule.title == "soh_critical"] for cell in cells]
    assert limits == [[0.8], [0.7], [0.6], []]


def test_a_rule_that_is_switched_off_resolves():
    state, _ = run(capacities([0.84] * 5))
    off = Processor(rules=[SohRule(name="soh_warning", below=0.85, enabled=False)])
    assert history(run(capacities([0.84], first_cycle=6), off, state=state)[1]) == [("soh_warning", "resolved", 5)]


def action(name, **fields):
    return AlertAction(cell_id="a", action=name, unix_time_s=1e9, **fields)


def test_acknowledging_marks_only_the_named_rule():
    _, results = run([*capacities([0.7] * 5), action("acknowledge", rule="soh_warning")])
    assert [alert.acknowledged for alert in of_type(results, CellStatus)[0].firing] == [True, False]


@pytest.mark.parametrize(
    ("actions", "told"),
    [
        ([action("silence", until_unix_time_s=1e9 + 7 * 3600)], [False, True, True]),
        ([action("silence", rule="soh_critical")], [True, False]),
        ([action("silence"), action("unsilence")], [True, True]),
    ],
)
def test_a_silence_stops_notifications_until_it_ends(actions, told):
    _, results = run([*capacities([0.9]), *actions, *capacities([0.84] * 5 + [0.7] * 5, first_cycle=2)])
    assert [alert.notify for alert in of_type(results, Alert)] == told


def test_a_silent_channel_fires_once_and_resolves_when_data_returns():
    processor, samples = Processor(), Schedule().rest(20).samples()
    watchdog, (state, _) = Watchdog(processor), run([samples.rows(0, 10)])
    watchdog.heard(state, 100.0)
    assert (watchdog.overdue(3000.0), watchdog.overdue(3800.0), watchdog.overdue(9000.0)) == ([], [("a", 3700.0)], [])
    state, fired = processor.silent(state, 3700.0)
    assert processor.silent(state, 9000.0)[1] == []
    _, back = run([samples.rows(10)], state=state)
    assert history(fired + back) == [("silent", "firing", 1), ("silent", "resolved", 1)]


@pytest.mark.parametrize(
    "events",
    [
        [Schedule().rest().samples(replayed=True)],
        [Schedule().rest().samples(), End(cell_id="a")],
        [Registration(cell_id="a")],
    ],
    ids=["replayed", "ended", "not started"],
)
def test_silence_is_no_alert_where_no_data_is_expected(events):
    state, _ = run(events)
    assert Processor().silence_limits_s(state) == [] and Processor().silent(state, 1e6)[1] == []
