"""Results are a function of the data, the settings, the cell list and the definitions, whatever their order."""

import itertools
import math
import random
import shutil
import time
from contextlib import closing

import numpy as np
import pytest

from btpf import edits
from btpf.definition import Published
from btpf.events import AlertAction, End, Samples, Sources, Sweep
from btpf.segmentation.settings import SegmentationSettings
from connectors.archive.settings import ArchiveSettings
from connectors.definitions import load_definition
from connectors.store.writer import StoreWriter
from rigwatch.running.wiring import open_runtime
from rigwatch.settings.tables import Settings
from rigwatch.simulator import SimulatedRig
from stream_app.history import cell_record
from stream_app.processor import Processor
from stream_app.settings import ProcessingSettings
from tests.schedules import capacities
from tests.stream_app.history.lab import DAY_S, START_S, Lab, fresh, listed, long_test, part


@pytest.fixture
def lab(tmp_path):
    return Lab(tmp_path)


def test_a_nominal_capacity_that_comes_later_holds_from_the_start(lab, tmp_path):
    lab.send(part(0)).send(listed(nominal_capacity_ah=1.1), part(1))
    assert lab.results() == fresh(tmp_path, listed(nominal_capacity_ah=1.1), part(0), part(1))
    assert lab.column("SELECT soh FROM cycles")[0] == pytest.approx(1 / 1.1)
    assert "what is known of the cell has changed" in lab.notices("rebuilt")[0]


def test_a_value_that_leaves_the_cell_list_goes_away(lab, tmp_path):
    lab.send(listed(nominal_capacity_ah=1.1, labels={"batch": "A"}), part(0)).send(listed())
    assert lab.results() == fresh(tmp_path, part(0))


def test_a_label_shows_at_once_and_needs_no_rebuild(lab):
    lab.send(part(0)).send(listed(labels={"batch": "A"}, rig="r"))
    assert lab.query("SELECT labels, rig FROM statuses") == [('{"batch":"A"}', "r")] and not lab.notices("rebuilt")


@pytest.mark.parametrize("order", list(itertools.permutations(range(3)))[1:])
@pytest.mark.parametrize("clock", [True, False])
def test_parts_may_arrive_in_any_order(lab, tmp_path, order, clock):
    for count, number in enumerate(order, 1):
        known = Sources(cell_id="a", order=[f"s{one}" for one in sorted(order[:count])])
        lab.send(part(number, clock=clock), *([] if clock else [known]))
    assert lab.results() == fresh(tmp_path, *(part(number, clock=clock) for number in range(3)))


def test_an_earlier_part_may_grow_and_a_gap_may_be_filled(lab, tmp_path):
    first, second = part(0), part(1)
    lab.send(first.rows(0, 100), second.rows(0, 50), second.rows(90), End(cell_id="a"))
    assert lab.notices("gap")
    lab.send(first.rows(100)).send(second.rows(50, 90))
    assert lab.results() == fresh(tmp_path, first, second, End(cell_id="a"))
    assert not lab.notices("gap") and not lab.query("SELECT * FROM dead_letters")


def test_an_earlier_file_with_no_clock_may_grow_after_it_was_put_in_its_place(lab, tmp_path):
    first, second = part(0, clock=False), part(1, clock=False)
    lab.send(Sources(cell_id="a", order=["s1"]), second, Sources(cell_id="a", pending=["s0"]), first.rows(0, 30))
    lab.send(Sources(cell_id="a", order=["s0", "s1"])).send(first.rows(30))
    assert lab.results() == fresh(tmp_path, first, second)


def test_events_that_overtake_each_other_a_little_need_no_rebuild(lab, tmp_path):
    samples = part(0)
    lab.send(samples.rows(0, 50), samples.rows(60), samples.rows(50, 60))
    assert lab.results() == fresh(tmp_path, samples) and not lab.notices("rebuilt")


def test_any_number_of_sources_may_be_sent_twice(lab):
    parts = [part(number, cycles=1, clock=False, capacity_ah=1.0) for number in range(80)]
    once = lab.send(*parts).results()
    assert lab.send(*parts).results() == once and len(once["cycles"]) == 80


def test_a_file_that_is_read_again_counts_only_once_it_is_whole(lab, tmp_path):
    wrong, right = part(0, capacity_ah=1000.0, source="old"), part(0)
    before = lab.send(wrong, part(1)).results()
    lab.send(Sources(cell_id="a", pending=["s0"]), right.rows(0, 100))
    assert lab.results() == before
    done = [Sources(cell_id="a", pending=["s0"]), right, Sources(cell_id="a", order=["s0", "s1"], withdrawn=["old"])]
    assert lab.send(*done).results() == fresh(tmp_path, right, part(1))
    assert lab.send(*done).results() == fresh(tmp_path, right, part(1))


@pytest.mark.parametrize("read_again", [True, False])
def test_a_corrected_name_leaves_no_ghost_and_keeps_notes_and_edits(lab, tmp_path, read_again):
    lab.send(listed("typo"), part(0, "typo"), edits.note("typo", "swollen"), edits.exclude("typo", "2"))
    if read_again:
        lab.send(part(0), Sources(cell_id="typo", withdrawn=["s0"], successor="a"), part(1))
    else:
        lab.send(Sources(cell_id="typo", moved={"s0": "a"}), part(1))
    assert lab.results() == fresh(tmp_path, part(0), part(1), edits.exclude("a", "2"))
    assert lab.query("SELECT cell_id, message FROM notices WHERE kind = 'note'") == [("a", "swollen")]
    assert lab.column("SELECT cell_id FROM cells") == ["a"]
    assert lab.send(part(5, "typo")).cells() == ["a", "typo"]


@pytest.mark.parametrize(("renamed", "name"), [(None, "s0+1"), ({"s0": "s9"}, "s9")])
def test_a_moved_source_takes_no_other_of_its_name_away(lab, tmp_path, renamed, name):
    lab.send(part(0), part(1, "typo", source="s0"), Sources(cell_id="typo", moved={"s0": "a"}, renamed=renamed))
    assert lab.results() == fresh(tmp_path, part(0), part(1))
    assert lab.query("SELECT sent_id, name FROM archive_sources ORDER BY 2") == [("a", "s0"), ("a", name)]


def sweep(number, time_s):
    ohm = np.full(3, 0.01 * (number + 1))
    spectrum = {"frequency_hz": [1, 10, 100], "z_real_ohm": ohm, "z_imag_ohm": -ohm}
    return Sweep(cell_id="a", source=f"e{number}/eis", index=0, unix_time_s=time_s, **spectrum)


@pytest.mark.parametrize("sweeps_first", [True, False])
def test_sweeps_of_other_files_go_by_their_time(lab, sweeps_first):
    sweeps = [sweep(1, START_S + 12_000), sweep(0, START_S + 4000)]
    for events in (sweeps, [part(0)])[:: 1 if sweeps_first else -1]:
        lab.send(*events)
    assert lab.column("SELECT cycle FROM curve_events ORDER BY own_time_s") == [1, 2]


def test_other_settings_and_new_figures_reach_the_past(lab, tmp_path, monkeypatch):
    processor = Processor(ProcessingSettings(soh_basis="first"))
    events = [listed(nominal_capacity_ah=1.25), part(0), part(1)]
    lab.send(*events).send(processor=processor)
    assert lab.results() == fresh(tmp_path, *events, processor=processor)
    monkeypatch.setattr(cell_record, "FIGURES_VERSION", cell_record.FIGURES_VERSION + 1)
    assert "new figures" in lab.send(processor=processor).notices("rebuilt")[0]


def test_a_command_without_the_settings_file_uses_those_that_made_the_cell(lab, tmp_path):
    protocols, rules = [{"cell": "a", "soh_basis": "first"}], [{"kind": "silent", "after_s": 5}]
    with open_runtime(Settings(protocols=protocols, rules=rules), lab.store, feeder="exports") as runtime:
        runtime.send([listed(nominal_capacity_ah=1.25), part(0), listed("b", nominal_capacity_ah=1.25), part(0, "b")])
    with open_runtime(Settings(), lab.store) as runtime:
        runtime.send([edits.set_values("a", {"nominal_capacity_ah": 0.8})])
    first_soh = "SELECT round(soh, 6) FROM cycles WHERE cycle = 1 ORDER BY cell_id"
    assert lab.column(first_soh) == [1.0, 0.8]
    with open_runtime(Settings(segmentation=SegmentationSettings(rest_current_a=9)), lab.store, feeder="elsewhere"):
        pass
    assert lab.column(first_soh) == [1.0, 0.8]
    with open_runtime(Settings(), lab.store, feeder="exports"):
        pass
    assert lab.column(first_soh) == [1.0, 0.8]
    with open_runtime(Settings(processing={}), lab.store, feeder="exports"):
        pass
    assert lab.column(first_soh) == [1.25, 0.8]


def test_a_late_definition_predicts_the_past_and_a_withdrawn_one_keeps_its_record(lab, tmp_path, simulated_definitions):
    rig = SimulatedRig(cells=1, cycles=60, life_cycles=200, sample_interval_s=300)
    events, definitions = list(rig.events(rig.cell_ids[0])), [load_definition(one) for one in simulated_definitions]
    expected = fresh(tmp_path, *events, definitions=definitions)
    assert lab.send(*events).send(definitions=definitions).results() == expected
    with closing(StoreWriter(lab.store)) as writer:
        writer.withdraw(Published(definitions[0]))
    assert lab.send().results()["predictions"] == expected["predictions"] != []
    assert lab.column("SELECT definition FROM definitions") == [definitions[1].id]
    assert len(lab.query("SELECT * FROM kept_definitions")) == 2


def test_a_corrected_chemistry_takes_away_the_other_chemistrys_predictions(lab, simulated_definitions):
    rig, definition = SimulatedRig(cells=1, cycles=12, sample_interval_s=300), load_definition(simulated_definitions[0])
    with closing(StoreWriter(lab.store)) as writer:
        writer.publish(Published(definition, chemistry="LFP"))
    lab.send(*rig.events(rig.cell_ids[0]))
    for chemistry, expected in (("LFP", [6, 11]), ("NMC", [])):
        lab.send(edits.set_values(rig.cell_ids[0], {"chemistry": chemistry}))
        assert lab.column("SELECT cycle FROM predictions WHERE definition = ?", definition.id) == expected


def test_nobody_is_told_twice_and_answers_survive(lab):
    lab.send(*capacities([0.75] * 6), AlertAction(cell_id="a", action="acknowledge", unix_time_s=START_S))
    told, record = list(lab.told), lab.query("SELECT * FROM alerts")
    lab.send(edits.rebuild("a"))
    assert told and lab.told == told and lab.query("SELECT * FROM alerts") == record
    assert '"acknowledged":true' in lab.column("SELECT firing FROM statuses")[0] and lab.notices("action")
    lab.send(edits.set_values("a", {"nominal_capacity_ah": 0.75}))
    assert [(alert.state, alert.notify) for alert in lab.told[len(told) :]] == [("resolved", True)] * len(told)
    assert lab.query("SELECT rule, state, cycle, message FROM alerts WHERE record_only") == [
        (alert.rule, alert.state, alert.cycle, alert.message) for alert in lab.told
    ]
    assert not lab.query("SELECT * FROM alerts WHERE NOT record_only")


def test_a_cell_and_its_neighbours_stay_live_while_it_is_rebuilt(lab, tmp_path):
    samples, other = long_test(cycles=80), long_test("b", cycles=3)
    with lab.open() as runtime:
        runtime.send([samples.rows(0, 40_000)])
        runtime.send([listed(nominal_capacity_ah=1.25)])
        runtime.flush()
        old = lab.column("SELECT soh FROM cycles WHERE cell_id = 'a'")
        runtime.settle(until_s=time.monotonic() + 0.001)  # the rebuild has begun
        runtime.send([samples.rows(40_000), other])
        runtime.flush()
        soh = lab.column("SELECT soh FROM cycles WHERE cell_id = 'a'")
        assert len(soh) > len(old) and soh[: len(old)] == old and min(soh) > 0.8 and lab.cells() == ["a", "b"]
        runtime.settle(until_s=math.inf)
    assert lab.results() == fresh(tmp_path, listed(nominal_capacity_ah=1.25), samples, other)


def test_a_rebuild_does_not_make_a_cell_look_alive(lab):
    stored_s = lab.send(part(0), part(1).rows(0, 5)).column("SELECT stored_s FROM statuses")
    assert lab.send(edits.exclude("a", "1")).column("SELECT stored_s FROM statuses") == stored_s


@pytest.mark.parametrize("archive", [ArchiveSettings(enabled=False), ArchiveSettings(max_gb=1e-6)])
def test_with_a_partial_archive_results_are_kept_until_the_data_comes_again(lab, tmp_path, archive):
    before = lab.send(part(0), part(1), archive=archive).results()["cycles"]
    lab.send(listed(nominal_capacity_ah=1.25), part(2))
    assert lab.results()["cycles"][:5] == before[:5] and lab.column("SELECT soh FROM cycles")[-1] < 0.8
    assert "the archive lacks data of s0" in lab.notices("not_rebuilt")[0]
    lab.send(part(0), part(1))
    assert lab.results() == fresh(tmp_path, listed(nominal_capacity_ah=1.25), part(0), part(1), part(2))
    assert not lab.notices("not_rebuilt")


def test_without_the_archives_folder_results_are_kept(lab):
    before = lab.send(long_test(), End(cell_id="a")).results()
    shutil.move(f"{lab.store}-archive", lab.store.with_name("away"))
    assert lab.send(edits.rebuild("a")).results() == before and "is missing" in lab.notices("not_rebuilt")[0]
    shutil.move(lab.store.with_name("away"), f"{lab.store}-archive")
    assert lab.send(edits.rebuild("a")).results() == before and not lab.notices("not_rebuilt")


def test_old_readings_are_thinned_to_their_extremes(lab):
    time_s = np.arange(0, 10 * DAY_S, 30.0)
    voltage_v, temperature_c = np.full(len(time_s), 3.7), np.full(len(time_s), 25.0)
    voltage_v[1000:1003], temperature_c[2000] = 3.75, 40.0
    columns = {"test_time_s": time_s, "voltage_v": voltage_v, "current_a": 0 * time_s, "temperature_c": temperature_c}
    lab.send(Samples(cell_id="a", index=0, **columns))
    old = lab.query("SELECT count(*), max(voltage_v), max(temperature_c) FROM readings WHERE time_s < ?", 2 * DAY_S)
    assert old[0][0] <= 2 * 12 * 3 and old[0][1:] == (3.75, 40.0)
    assert lab.column("SELECT count(*) FROM readings WHERE time_s >= ?", 3 * DAY_S)[0] >= 7 * 2880 - 1


@pytest.mark.parametrize("seed", range(6))
def test_any_order_of_anything_ends_as_one_fresh_run(lab, tmp_path, seed):
    chance, parts = random.Random(seed), [part(number, cycles=2) for number in range(4)]
    spectrum = sweep(0, START_S + DAY_S + 4000)
    streams = [[listed(nominal_capacity_ah=value) for value in (3.0, 1.2)], [spectrum]]
    for samples in parts:
        cuts = [0, *sorted(chance.sample(range(1, samples.size), 3)), samples.size]
        streams.append([samples.rows(start, stop) for start, stop in itertools.pairwise(cuts)])
    story = []
    while streams := [stream for stream in streams if stream]:
        story.append(chance.choice(streams).pop(0))
        story += [event for event in chance.sample(story, 1) if isinstance(event, Samples)]
    while story:
        count = chance.randint(1, 12)
        lab.send(*story[:count], gather=chance.random() < 0.5)
        del story[:count]
    assert lab.results() == fresh(tmp_path, listed(nominal_capacity_ah=1.2), *parts, spectrum)
    assert lab.column("SELECT cycle FROM curve_events") == [5]
