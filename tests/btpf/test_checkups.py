"""Stories of ageing studies on an ideal cell, through the processor."""

import numpy as np
import pytest
from msgspec.structs import replace
from pytest import approx

from btpf.checkups.tables import rates_of
from btpf.events import End, MeasuredCapacity, Registration, Samples, Sources, Sweep
from btpf.packing import pack
from btpf.results import Alert, CellStatus, Checkup, Cycle, Pulse, SlowCurve
from btpf.segmentation.settings import SegmentationSettings
from stream_app.alerts.checkups import CheckupOverdueRule
from stream_app.processor import Processor
from stream_app.state import pack_state, unpack_state
from tests.schedules import of_type, run

DAY_S = 86_400


class Lab:
    """A cell of 1 Ah, from 3.0 V empty to 4.2 V full behind its resistance. Currents are in A."""

    def __init__(self, dated=True):
        self.capacity_ah, self.ohm, self.temperature_c, self.soc = 1.0, 0.02, 25.0, 0.0
        self.time_s, self.dated, self.files = 0.0, dated, [("a.csv", [])]

    def _log(self, current_a, duration_s, step, rows=12):
        for _ in range(rows):
            self.time_s += duration_s / rows
            self.soc += current_a * duration_s / rows / 3600 / self.capacity_ah
            voltage_v = 3.0 + 1.2 * self.soc + current_a * self.ohm * (duration_s < 100)
            self.files[-1][1].append((self.time_s, voltage_v, current_a, step, self.temperature_c))
        return self

    def to(self, soc, current_a=1.0, step=1, leak=1.0):
        if abs(moved := soc - self.soc) > 1e-6:
            self.capacity_ah *= leak
            self._log(np.sign(moved) * current_a, abs(moved) * self.capacity_ah * 3600 / current_a, step, 100)
            self.capacity_ah /= leak
        return self.rest()

    def rest(self, duration_s=600):
        return self._log(0.0, duration_s, 0, 3)

    def cycles(self, count, current_a=1.0, top=1.0, bottom=0.0, step=2, leak=1.0):
        for _ in range(count):
            self.to(top, current_a, step, leak).to(bottom, current_a, step + 1)
        return self

    def slow(self, count=1, current_a=0.1):
        return self.cycles(count, current_a, step=20)

    def pulses(self, levels=(0.8, 0.6, 0.4, 0.2), current_a=2.0, duration_s=10):
        self.to(1, 0.5)
        for level in levels:
            self.to(level, 0.5, 30)._log(-current_a, duration_s, 31, 20).rest(40)._log(current_a, duration_s, 32).rest()
        return self.to(0, 0.5, 30)

    def fade(self, capacity_ah, **changes):
        vars(self).update(changes, capacity_ah=capacity_ah)
        return self

    def file(self, name="next.csv", after_days=0.0):
        self.time_s += after_days * DAY_S
        self.files.append((name, []))
        return self.rest()

    def events(self, rows=10**6):
        yield Sources(cell_id="a", names={f"s{at}": name for at, (name, _) in enumerate(self.files)})
        for at, (_, own) in enumerate(self.files):
            time_s, voltage_v, current_a, step_id, temperature_c = np.array(own).T.copy()
            samples = Samples(
                cell_id="a",
                source=f"s{at}",
                index=0,
                test_time_s=time_s - time_s[0] + 1,
                unix_time_s=1.7e9 + time_s if self.dated else None,
                voltage_v=voltage_v,
                current_a=current_a,
                step_id=step_id,
                temperature_c=temperature_c,
            )
            yield from (samples.rows(start, start + rows) for start in range(0, samples.size, rows))

    def run(self, *before, rules=(), ended=False, **settings):
        processor = Processor(segmentation=SegmentationSettings(**settings), rules=rules)
        self.state, self.results = run([*before, *self.events(), *[End(cell_id="a")] * ended], processor)
        self.status = processor.status(self.state)
        return standing(self.results, Checkup)


def standing(results, kind):
    return sorted((one for one in of_type(results, kind) if not getattr(one, "withdrawn", 0)), key=lambda one: one.key)


def figures(checkups, *names):
    return [tuple(getattr(one, name) for name in names) for one in checkups]


def fired(lab):
    return [alert.rule for alert in of_type(lab.results, Alert) if alert.state == "firing"]


def study():
    lab = Lab().slow().pulses().cycles(8).fade(0.95, ohm=0.024).slow(2).pulses()
    return lab.cycles(8).fade(0.9, ohm=0.04).pulses().slow().cycles(5)


def test_a_run_of_slow_cycles_and_pulses_in_any_order_is_one_checkup():
    found = (lab := study()).run()
    assert figures(found, "checkup", "cycles_before", "pulses") == [(1, 0, 8), (2, 8, 8), (3, 16, 8)]
    assert [one.soh for one in found] == approx([1, 0.95, 0.9])
    assert [one.resistance_ohm for one in found] == approx(
        [ohm + 1.2 / 360 / ah for ohm, ah in ((0.02, 1), (0.024, 0.95), (0.04, 0.9))]
    )
    assert (lab.status.soh, lab.status.soh_checkup, lab.status.ageing_cycles) == (approx(0.9), 3, 21)
    cycles = standing(lab.results, Cycle)
    assert [one.checkup for one in cycles] == [1] * 2 + [None] * 8 + [2] * 3 + [None] * 8 + [3] * 2 + [None] * 5
    assert not any(one.formation or one.rpt is not None for one in cycles)
    assert fired(lab) == ["checkup_resistance"]


@pytest.mark.parametrize("rows", [7, 150])
def test_batches_restarts_and_a_premature_end_change_nothing(rows):
    def final(results):
        return [pack(standing(results, kind)) for kind in (Checkup, Pulse, SlowCurve, Cycle)]

    lab, state, results = Lab().slow().cycles(4).fade(0.9).slow().pulses().cycles(4), None, []
    for at, event in enumerate(lab.events(rows)):
        state, new = run([event, *[End(cell_id="a")] * (rows == 150 and at % 3 == 1)], state=state)
        state, results = unpack_state(pack_state(state)), results + new
    found = [replace(one, time_s=0) for one in lab.run()]
    assert [replace(one, time_s=0) for one in standing(results, Checkup)] == found and len(found) == 2
    assert rows == 150 or final(results) == final(lab.results)


def test_slow_cycles_at_the_start_are_formation_until_they_recur():
    lab = Lab().slow(2).cycles(8)
    assert lab.run() == [] and standing(lab.results, SlowCurve) == [] and lab.status.checkups == 0
    assert figures(standing(lab.results, Cycle)[1:3], "formation", "ageing_cycles") == [(True, 0), (False, 1)]
    assert figures(lab.fade(0.9).slow().run(), "checkup", "cycles_before", "soh") == [(1, 0, 1), (2, 8, approx(0.9))]
    first = standing(lab.results, Cycle)[:2]
    assert figures(first, "formation", "checkup") == [(False, 1)] * 2 and "formation" not in first[0].note


def test_formation_at_another_rate_than_the_checkups_is_none_of_them():
    found = Lab().slow(2, 0.05).cycles(6).slow(1, 0.2).cycles(6).fade(0.9).slow(1, 0.2).run()
    assert figures(found, "checkup", "cycles_before", "soh") == [(1, 6, 1), (2, 12, approx(0.9))]


@pytest.mark.parametrize(
    "lab",
    [
        Lab().slow(9),
        Lab().cycles(8).cycles(9, 0.3),
        Lab().cycles(2).file(after_days=10).cycles(8).file(after_days=10).cycles(8),
        Lab().cycles(6).to(1).to(0.5).file(after_days=5).cycles(6),
    ],
    ids=["slow for good", "slower for good", "paused", "interrupted"],
)
def test_ageing_alone_has_no_checkup(lab):
    assert lab.run(ended=True) == []
    cycles = standing(lab.results, Cycle)
    assert not any(one.checkup for one in cycles) and cycles[-1].ageing_cycles == len(cycles)


def test_pulses_in_every_cycle_and_rates_that_take_turns_are_ageing():
    pulsed, turning = Lab(), Lab()
    for _ in range(9):
        pulsed.pulses((0.7, 0.3))
        turning.cycles(1, 1).cycles(1, 2).cycles(1, 0.5)
    for lab in (pulsed, turning):
        found = lab.slow().run()
        assert figures(found, "cycles_before", "found_by") == [(9 if lab is pulsed else 27, "slow cycle")]


def test_short_spells_of_slow_ageing_are_known_by_their_return():
    found = Lab().slow().cycles(5, 0.33).fade(0.9).slow().cycles(5, 0.33).fade(0.8).slow().run()
    assert figures(found, "cycles_before", "soh") == [(0, 1), (5, approx(0.9)), (10, approx(0.8))]
    (ladder,) = Lab().slow(5).cycles(5, 0.2).cycles(5, 0.5).cycles(5, 1).slow(5).run()
    assert len(ladder.rates) == 4


def test_a_full_cycle_among_partial_ones_is_a_checkup_at_any_rate():
    found = Lab().cycles(1).cycles(8, top=0.7, bottom=0.3).fade(0.9).cycles(1).cycles(5, top=0.7, bottom=0.3).run()
    assert figures(found, "cycles_before", "soh", "found_by") == [(0, 1, "full cycle"), (8, approx(0.9), "full cycle")]


@pytest.mark.parametrize("after_days", [0.5, 6])
def test_an_aborted_checkup_is_not_counted(after_days):
    lab = Lab().slow().cycles(6).fade(0.9).to(1, 0.1).to(0.43, 0.1).file(after_days=after_days).slow().cycles(5)
    assert figures(lab.run(), "cycles_before", "soh") == [(0, 1), (6, approx(0.9))]


def test_a_capacity_is_compared_only_with_its_like():
    lab = Lab().slow().slow(1, 0.3).cycles(6).fade(0.95).slow(1, 0.3).cycles(6)
    found = lab.fade(0.7, temperature_c=0).slow().fade(0.9, temperature_c=25).cycles(6).slow().cycles(4).run()
    assert [one.soh for one in found] == [1, approx(0.95), None, approx(0.9)]
    assert "no SoH" in found[2].note and [rate.current_a for rate in found[0].rates] == approx([0.1, 0.3])


def test_the_fast_part_of_an_open_checkup_raises_no_alert():
    lab = Lab().slow().cycles(1, 2).pulses().cycles(6).fade(0.7).cycles(1, 2).fade(0.99).pulses()
    assert lab.run()[-1].soh is None and lab.status.soh == 1 and not fired(lab)


def test_the_time_and_the_soc_of_the_resistance_can_be_set():
    lab = Lab().slow().pulses(duration_s=30)
    (found,) = lab.run(checkup_resistance_time_s=20, checkup_resistance_soc=0.7)
    assert (found.resistance_ohm, found.resistance_soc) == (approx(0.02 + 1.2 / 180), 0.7)
    (beyond,) = lab.run(checkup_resistance_soc=0.95)
    assert beyond.resistance_ohm is None and "95 % SoC" in beyond.note


@pytest.mark.parametrize(
    "rule",
    [
        {"checkup_step_ids": (40, 41)},
        {"checkup_files": ("*RPT*",)},
        {"checkup_cycles": (1, 8)},
        {"checkup_temperature_c": (20, 30)},
    ],
    ids=lambda rule: next(iter(rule)),
)
def test_a_rule_names_checkups_that_look_like_ageing(rule):
    lab = Lab()
    lab.files[0] = ("first_rpt.csv", [])
    lab.cycles(1, step=40).fade(1, temperature_c=45).file().cycles(3).slow().cycles(2)
    lab.fade(0.9, temperature_c=25).file("RPT 2.csv").cycles(1, step=40).fade(0.9, temperature_c=45).file().cycles(3)
    assert figures(lab.run(**rule), "cycles_before", "soh", "found_by") == [(0, 1, "rule"), (6, approx(0.9), "rule")]
    assert lab.run(find_checkups=False) == []


def test_rpts_keep_their_numbers_and_their_soh():
    lab = Lab().slow(2).cycles(6).fade(0.9).slow(2).cycles(4)
    assert figures(lab.run(rpt_max_c_rate=0.2), "checkup", "cycles_before") == [(1, 0), (2, 6)]
    cycles = [one for one in standing(lab.results, Cycle) if one.soh is not None]
    assert figures(cycles, "rpt", "checkup") == [(0, 1), (1, 1), (2, 2), (3, 2)]


def test_one_ageing_cycle_keeps_two_rpts_apart_and_pulses_go_with_theirs():
    found = Lab().cycles(6).pulses().cycles(1).run(rpt_cycles=(2, 4, 6))
    assert figures(found, "cycles_before", "first_cycle", "last_cycle", "pulses") == [
        (1, 2, 2, 0),
        (2, 4, 4, 0),
        (3, 6, 7, 8),
    ]


def test_stated_formation_and_excluded_cycles_are_no_checkups():
    lab = Lab().slow(2).slow().cycles(6).slow().cycles(6).fade(0.9).slow().cycles(4)
    found = lab.run(Registration(cell_id="a", formation_cycles=2, excluded_cycles=((10, 10),)))
    assert figures(found, "first_cycle", "cycles_before") == [(3, 0), (17, 12)]


def shelf(current_a=0.1, **options):
    lab = Lab(**options).slow(1, current_a).to(0.5)
    for capacity_ah in (0.97, 0.95):
        lab.file(after_days=30).fade(capacity_ah).slow(1, current_a).to(0.5)
    return lab


@pytest.mark.parametrize("current_a", [0.1, 1.0])
def test_a_shelf_cell_is_silent_by_right_until_its_checkup_is_overdue(current_a):
    found = (lab := shelf(current_a)).run()
    assert figures(found, "cycles_before", "soh") == [(0, 1), (0, approx(0.97)), (0, approx(0.95))]
    assert (lab.status.phase, lab.status.ageing_cycles) == ("storage", 0)
    (limit_s,) = Processor().silence_limits_s(lab.state)
    assert limit_s == approx(2.5 * 30.5 * DAY_S, rel=0.03) and Processor().silent(lab.state, 40 * DAY_S)[1] == []
    state, (alert, _) = Processor().silent(lab.state, limit_s)
    assert (alert.rule, alert.state) == ("checkup_overdue", "firing")
    assert not of_type(run([*lab.file(after_days=80).events()][-1:], state=state)[1], CellStatus)[-1].firing


def test_files_with_no_dates_give_checkups_and_no_days():
    found = shelf(dated=False).run()
    assert [one.soh for one in found] == approx([1, 0.97, 0.95])
    assert found[-1].day is None and "no dates" in found[-1].note


def test_a_cycled_cell_whose_checkup_does_not_come():
    lab = Lab().slow().cycles(6).slow().cycles(9)
    assert lab.run() and not fired(lab)
    assert lab.run(rules=[CheckupOverdueRule(after_cycles=8)]) and fired(lab) == ["checkup_overdue"]
    assert lab.cycles(30).run() and fired(lab) == ["checkup_overdue"] and lab.status.firing
    assert lab.slow().run() and not lab.status.firing


def test_a_soft_short_is_an_efficiency_that_stays_low():
    lab = Lab().cycles(10).cycles(3, leak=1.05).cycles(3)
    lab.run()
    assert not fired(lab)
    lab.cycles(9, leak=1.05).run()
    assert fired(lab) == ["soft_short"]


def sweep(ohmic_ohm, **when):
    frequency_hz = np.logspace(5, -2, 71)
    turning = 2j * np.pi * frequency_hz
    ohm = ohmic_ohm + 2e-8 * turning + 0.01 / (1 + 1e-3 * turning) + 0.001 / np.sqrt(turning)
    return Sweep(cell_id="a", frequency_hz=frequency_hz, z_real_ohm=ohm.real, z_imag_ohm=ohm.imag, **when)


def test_a_checkup_gets_the_nearest_sweep():
    lab = Lab().slow().pulses()
    end_s = 1.7e9 + lab.time_s
    _, samples = lab.cycles(30).events()
    after = int(np.searchsorted(samples.unix_time_s, end_s + DAY_S))
    sweeps = [sweep(0.05, unix_time_s=1.7e9 - 2 * DAY_S), sweep(0.02, unix_time_s=end_s + DAY_S)]
    last = sweep(0.07, unix_time_s=samples.unix_time_s[-1])
    (found,) = standing(run([sweeps[0], samples.rows(0, after), sweeps[1], samples.rows(after), last])[1], Checkup)
    assert (found.ohmic_ohm, found.polarisation_ohm) == approx((0.02, 0.01), rel=0.05)


def test_capacities_that_are_sent_as_rpts_are_checkups():
    events = [
        event
        for rpt in range(3)
        for when in [{"rpt": rpt, "test_time_s": rpt * 20 * DAY_S}]
        for event in (sweep(0.02 + rpt / 100, **when), MeasuredCapacity(cell_id="a", capacity_ah=2 - rpt / 10, **when))
    ]
    results = run(events)[1]
    found = standing(results, Checkup)
    assert figures(found, "checkup", "day", "cycles_before", "soh") == [
        (1, 0, None, 1),
        (2, 20, None, 0.95),
        (3, 40, None, 0.9),
    ]
    assert [one.ohmic_ohm for one in found] == approx([0.02, 0.03, 0.04], rel=0.05)
    assert [one.checkup for one in standing(results, Cycle)] == [1, 2, 3]


def test_the_state_does_not_grow_with_the_checkups():
    lab, sizes = Lab(), []
    for blocks in (5, 5):
        for _ in range(blocks):
            lab.slow().pulses().cycles(5)
        lab.run()
        sizes.append(len(pack(lab.state.observer.checkups)))
    assert sizes[1] < 1.05 * sizes[0] < 10_000


def test_an_anode_half_cell_measures_its_capacity_in_the_charge():
    lab = Lab().slow().cycles(6).fade(0.9).slow().cycles(4)
    _, samples = lab.events()
    mirrored = samples.model_copy(update={"voltage_v": 4.25 - samples.voltage_v, "current_a": -samples.current_a})
    results = run([Registration(cell_id="a", cell_type="anode_half"), mirrored])[1]
    found = standing(results, Checkup)
    assert figures(found, "cycles_before", "soh", "cutoff_v") == [approx((0, 1, 1.25)), approx((6, 0.9, 1.25))]


def test_a_drive_cycle_is_ageing_and_no_pulse_test():
    lab = Lab().slow()
    for _ in range(5):
        lab.to(1)
        for _ in range(60):
            lab._log(-2.0, 30, 50, 3).rest(5)._log(0.5, 10, 51, 3).rest(5)
    found = lab.to(0).fade(0.9).slow().run()
    assert figures(found, "soh", "found_by", "pulses") == [(1, "slow cycle", 0), (approx(0.9), "slow cycle", 0)]
    assert found[1].cycles_before == 5 and len(pack(lab.state.observer.checkups.keeper)) < 5000


def test_a_rate_test_is_no_fade_against_a_nominal_capacity():
    lab = Lab()
    for current_a, capacity_ah in ((0.1, 1), (0.2, 0.98), (1, 0.9), (3, 0.6), (0.1, 1)):
        lab.fade(capacity_ah).cycles(7, current_a)
    lab.run(Registration(cell_id="a", nominal_capacity_ah=1.0))
    assert not fired(lab) and lab.status.life is None
    assert min(one.soh for one in standing(lab.results, Cycle)) == approx(1)
    rates = rates_of(standing(lab.results, Cycle), 1.0)
    assert figures(rates, "c_rate", "share") == [approx(one) for one in ((0.1, 1), (0.2, 0.98), (1, 0.9), (3, 0.6))]
    assert [one.recovery for one in rates] == [1, None, None, None]
