"""A running campaign as a lab meets it: `learn`, the one end of life, and the decisions that follow."""

import csv
import io
import shutil
from collections import Counter
from contextlib import closing

import numpy as np
import pytest
from msgspec.structs import replace

from btpf.definition import Definition, DefinitionError, Definitions, Published
from btpf.method.campaign.model import with_forecasts
from btpf.results import Alert
from connectors.campaign.conditions import life_by_conditions, two_factors
from connectors.campaign.decisions import decide
from connectors.campaign.lives import life_of, stored_lives
from connectors.campaign.tables import forecast_rows, summary_rows
from connectors.datasets import open_dataset
from connectors.definitions import load_definition, save_definition
from connectors.learning import earlier_definitions, readiness
from connectors.store.queries.cells import statuses
from connectors.store.writer import StoreWriter
from rigwatch.running.learning import Publisher, learn_from_store
from rigwatch.settings.tables import Settings
from rigwatch.simulator.campaign import FILES_FOLDER, SimulatedCampaign
from selection_offline.recipe import load_recipe
from selection_offline.search.training import train
from stream_app.alerts.ageing import LifeRule
from stream_app.processor import Processor
from stream_app.settings import ProcessingSettings
from tests.campaign_support import STEPPED_LIVES, ask, ask_each, cycled, fill, shelved, stepped
from tests.method_support import Watched, capacity, faded, recorded, write_dataset
from tests.support import rigwatch


def learn(store, processor=None, **options):
    """Its decisions on life, once the cells have been worked through."""
    made = [one for one in learn_from_store(store, Settings(), **options) if one.task == "life"]
    fill(store, [], processor=processor)
    return made


def table(*arguments):
    return list(csv.DictReader(io.StringIO(rigwatch(*arguments).stdout)))


def rows(store, query, *values):
    return ask(store, lambda connection: connection.execute(query, values).fetchall())


@pytest.fixture(scope="module")
def learnt(tmp_path_factory):
    store = fill(tmp_path_factory.mktemp("campaign") / "lab.sqlite", *stepped(75))
    (decision,) = learn(store)
    return store, decision


@pytest.fixture
def store(learnt, tmp_path):
    shutil.copytree(learnt[0].parent, tmp_path, dirs_exist_ok=True)
    return tmp_path / "lab.sqlite"


def test_the_harshest_group_and_the_running_cells_give_every_cell_its_life(learnt):
    store, decision = learnt
    assert decision.outcome == "published" and "at earlier moments of this campaign" in decision.message
    lives = ask_each(store, life_of)
    assert Counter(life.life_is for life in lives.values()) == {"measured": 4, "forecast": 8}
    for name, true_life in STEPPED_LIVES.items():
        found = lives[name]
        assert found.cycles.lower <= true_life <= found.cycles.upper
        assert found.cycles.value == pytest.approx(true_life, rel=0.12)
        assert found.days.value == pytest.approx(found.cycles.value / 4)


def test_the_fade_ahead_starts_at_the_cell_and_ends_at_its_life(learnt):
    store, name = learnt[0], "35-2"
    ahead = [row for row in ask(store, forecast_rows) if row.cell_id == name]
    truth = faded(STEPPED_LIVES[name], 400)
    assert (ahead[0].cycle, ahead[0].day) == (75, 18.75) and ahead[0].soh == pytest.approx(truth[74], abs=0.001)
    assert ahead[-1].cycle == np.ceil(ask_each(store, life_of)[name].cycles.value)
    assert ahead[-1].soh == pytest.approx(0.8, abs=0.005)
    assert all(row.soh_lower <= truth[row.cycle - 1] <= row.soh_upper for row in ahead[: len(ahead) * 3 // 4])
    assert "55-0" not in {row.cell_id for row in ask(store, forecast_rows)}


def test_the_stream_says_what_learn_did_and_goes_on_from_there(store):
    (published,) = Publisher(store, Settings()).live().published
    campaign = published.definition.campaign
    running = [one if one.finished else replace(one, life=0.0, variance=0.0) for one in campaign.references]
    names, lives = published.definition.campaign_cells, ask_each(store, life_of)
    for place, said in with_forecasts(0.8, running)[1].items():
        assert lives[names[place].cell_id].cycles.value == pytest.approx(said.value, rel=0.005)
    fill(store, *stepped(115, start=75))
    before, after = lives["45-3"].cycles, ask_each(store, life_of)["45-3"].cycles
    assert 115 <= after.lower <= STEPPED_LIVES["45-3"] <= after.upper and after != before
    assert after.value == pytest.approx(STEPPED_LIVES["45-3"], rel=0.02)


def test_learning_again_needs_news_and_rewrites_no_past(store, learnt):
    fill(store, *stepped(77, start=75))
    assert not ask(store, readiness)[0].life_is_due and learn(store)[0].outcome == "kept"
    fill(store, *stepped(90, start=77))
    assert ask(store, readiness)[0].life_is_due
    (again,) = learn(store, only_due=True)
    assert again.outcome == "published" and not learn(store, only_due=True)
    query = "SELECT cycle FROM predictions WHERE definition = ? AND cell_id = '35-0'"
    assert rows(store, query, again.definition) == [(90,)]
    assert rows(store, query, learnt[1].definition)[-1] == (90,)


def test_a_changed_condition_is_news(store):
    fill(store, cycled("35-0", [], covariates={"temperature_c": 30}))
    assert learn(store)[0].outcome == "published"


def test_a_life_alert_is_raised_once_however_often_the_campaign_is_learnt(tmp_path):
    store, processor = tmp_path / "lab.sqlite", Processor(rules=[LifeRule(below=260)])
    fill(store, *stepped(75), processor=processor)
    for start, cycles in ((75, 80), (80, 92), (92, 104)):
        assert learn(store, processor)[0].outcome == "published"
        fill(store, *stepped(cycles, start=start), processor=processor)
    for name in ("45-0", "35-0"):
        assert rows(store, "SELECT state FROM alerts WHERE rule = 'life' AND cell_id = ?", name) == [("firing",)]


def test_a_worker_that_meets_the_next_snapshot_keeps_the_alert_and_the_forecast(store):
    """On Kafka the definitions change under a live cell, before the sink has worked it through again."""
    first = Publisher(store, Settings()).live().published[0]
    later = Published(replace(first.definition, fingerprint="later", fills_past=False))
    processor, state, alerts = Processor(rules=[LifeRule(below=900)]), None, []
    for at, event in enumerate(cycled("new", faded(150, 100))):
        state, results = processor.process(state, event, Definitions([] if at < 60 else [first if at < 80 else later]))
        alerts += [one.state for one in results if isinstance(one, Alert) and one.rule == "life"]
    assert alerts == ["firing"] and state.method.life.value == pytest.approx(150, rel=0.1)


def test_only_forecasts_from_the_snapshot_on_count_for_the_live_error(store):
    fill(store, *stepped(140, start=75))
    assert rows(store, "SELECT percent_of_life FROM life_errors WHERE cell_id = '45-1'") == [(75,), (90,)]
    assert not rows(store, "SELECT * FROM life_errors WHERE cell_id = '55-1'")


def test_a_cell_unlike_the_others_gets_a_warning_and_an_interval_that_holds(store):
    fill(store, cycled("other", np.linspace(1, 0.8, 900)[:700].tolist(), covariates={"temperature_c": 45}))
    life = ask_each(store, life_of)["other"]
    assert "unlike" in life.note and life.cycles.lower <= 900 <= life.cycles.upper


def test_the_end_of_life_holds_everywhere_though_nothing_can_be_learnt(tmp_path):
    store = fill(tmp_path / "lab.sqlite", cycled("a", faded(100, 95)), cycled("b", faded(100, 80)))
    (decision,) = learn(store, end_of_life=0.9)
    assert decision.outcome == "waiting" and "Life ends at 90 % from now on" in decision.message
    summary = [(row.end_of_life, row.life_is) for row in ask(store, summary_rows)]
    assert summary == [(0.9, "measured"), (0.9, "forecast")]
    assert [one.life.end_of_life for one in ask(store, statuses)] == [0.9, 0.9]
    assert not learn(store)[0].definition and not ask(store, readiness)[0].life_is_due

    fill(store, cycled("c", faded(100, 95), chemistry="LFP"))
    assert ask_each(store, life_of)["c"].text == ask_each(store, life_of)["a"].text
    assert [one.chemistry for one in learn(store, only_due=True)] == ["LFP"]
    assert ask(store, statuses)[2].life.end_of_life == 0.9


def test_a_limit_that_nothing_has_reached_takes_the_old_forecaster_out_of_use(store, learnt):
    (decision,) = learn(store, end_of_life=0.5)
    assert f"{learnt[1].definition} is withdrawn" in decision.message
    assert {(row.end_of_life, row.life_is) for row in ask(store, summary_rows) if row.group != "55"} == {(0.5, "")}
    assert not ask(store, readiness)[0].finished


def test_a_dry_run_leaves_the_limit_as_it_was(store):
    learn(store, end_of_life=0.9, dry_run=True)
    assert {row.end_of_life for row in ask(store, summary_rows)} == {0.8}


def test_life_ends_at_the_soh_that_the_cell_shows(tmp_path):
    processor = Processor(ProcessingSettings(soh_basis="first"))
    cells = [cycled(f"c{life}", faded(life, min(life + 6, 100)), nominal_capacity_ah=0.9) for life in (60, 70, 80, 140)]
    store = fill(tmp_path / "lab.sqlite", *cells, processor=processor)
    assert ask(store, readiness)[0].finished == 3 and learn(store, processor)[0].outcome == "published"
    lives = ask_each(store, life_of)
    assert {one.cell_id: one.life.value for one in ask(store, statuses)} == {
        name: one.life.value for name, one in lives.items()
    }
    assert lives["c70"].life.value == pytest.approx(70, abs=1) and lives["c140"].life.value == pytest.approx(
        140, rel=0.1
    )


def test_shelf_cells_have_a_forecaster_of_their_own_in_days(store):
    def stored(life_days):
        return (1 - 0.2 * np.sqrt(np.arange(8) * 30 / life_days)).tolist()

    lives = (100, 130, 300, 350, 600, 700, 1200, 1500)
    fill(store, *(shelved(f"s{life}", stored(life)) for life in lives))
    made = {one.message.split(",")[0]: one.outcome for one in learn(store)}
    assert made == {"Life in cycles": "kept", "Life in days": "published"}
    found = ask_each(store, life_of)
    assert [found[f"s{life}"].days.value for life in lives] == pytest.approx(lives, rel=0.05)
    assert (found["s600"].unit, found["s600"].cycles, found["35-0"].life_is) == ("days", None, "forecast")
    assert sum(one.in_use for one in ask(store, earlier_definitions)) == 2


def test_one_check_up_under_the_limit_ends_a_life_until_the_next_is_above_it(tmp_path):
    store = fill(tmp_path / "lab.sqlite", shelved("s", [1.0, 0.9, 0.79]))
    assert ask_each(store, life_of)["s"].finished and ask(store, statuses)[0].life.remaining == 0
    fill(store, shelved("s", [1.0, 0.9, 0.79, 0.81]))
    life = ask(store, statuses)[0].life
    assert not ask_each(store, life_of)["s"].finished and (life is None or life.lower < life.upper)


def test_a_life_rests_on_the_check_ups_and_counts_ageing_cycles(tmp_path):
    truth = SimulatedCampaign(cells=3, checkups=5, cycles_between=8).write(tmp_path / "campaign")
    store = tmp_path / "lab.sqlite"
    rigwatch("watch", tmp_path / "campaign" / FILES_FOLDER, "--store", store, "--once")
    learn(store, end_of_life=0.95)
    lives = ask_each(store, life_of)
    for status in ask(store, statuses):
        own = [one for one in reversed(truth) if one.cell_id == status.cell_id]
        cycles, days = (
            np.interp(0.95 * 2.0, [one.capacity_ah for one in own], [getattr(one, name) for one in own])
            for name in ("cycles_before", "day")
        )
        life = lives[status.cell_id]
        assert life.finished and life.days.value == pytest.approx(days, rel=0.05)
        assert (
            life.cycles is None if "shelf" in status.cell_id else life.cycles.value == pytest.approx(cycles, rel=0.05)
        )
        assert (status.life.target, status.life.value) == (f"life_{life.unit}", pytest.approx(life.life.value))


def test_what_was_published_by_hand_stays_in_use(tmp_path, store):
    by_hand = replace(
        Publisher(store, Settings()).live().published[0].definition,
        exact_scope=False,
        is_own_life=False,
        campaign=None,
        campaign_cells=(),
    )
    other = fill(tmp_path / "other.sqlite", *stepped(75))
    with closing(StoreWriter(other)) as writer:
        writer.publish(Published(by_hand))
    learn(other)
    assert sorted(one.info.recipe for one in ask(other, earlier_definitions) if one.in_use) == [
        "campaign-life",
        "capacity-life",
    ]


def test_a_campaign_is_saved_whole_and_a_damaged_one_is_refused(learnt, tmp_path):
    definition = Publisher(learnt[0], Settings()).live().published[0].definition
    save_definition(definition, tmp_path)
    assert load_definition(tmp_path).id == definition.id
    text = (tmp_path / "definition.json").read_text(encoding="utf-8")
    for old, new in (('"place": 0', '"place": 99'), ('"ages": [', '"ages": [500,')):
        with pytest.raises(DefinitionError, match="campaign"):
            Definition.from_json(text.replace(old, new, 1))


def test_a_censored_cell_of_a_dataset_stays_running(tmp_path):
    cells = [{"cell_id": name, "fade": 0.001, "censored": name == "on"} for name in ("on", "off")]
    dataset = open_dataset(write_dataset(tmp_path / "data", cells))
    store = fill(tmp_path / "lab.sqlite", dataset.events("on"), dataset.events("off"))
    assert [(one.cell_id, one.activity == "ended") for one in ask(store, statuses)] == [("off", True), ("on", False)]


def test_tests_can_stop_once_their_answer_is_all_but_sure(learnt):
    found = decide(ask(learnt[0], stored_lives), 170)
    verdicts = {one.cell_id: one.verdict for one in found.cells}
    assert verdicts["55-0"] == "missed" and verdicts["45-2"] == "will miss" and verdicts["35-0"] == "open"
    for one in found.cells:
        assert one.can_stop == (one.verdict != "open")
        assert one.verdict == "open" or ("reach" in one.verdict) == (STEPPED_LIVES[one.cell_id] >= 170)
        assert one.days_left == pytest.approx(max(0, one.life - one.age) / 4, abs=0.06)
    assert found.channel_days_freed == pytest.approx(sum(one.days_left for one in found.cells if one.can_stop))
    assert [one.chance for one in found.groups] == sorted((one.chance for one in found.groups), reverse=True)
    in_days = decide(ask(learnt[0], stored_lives), 170 / 4, "days")
    assert {one.cell_id: one.verdict for one in in_days.cells} == verdicts


def test_the_cell_list_gives_targets_and_a_clock_gives_the_day_on_which_a_channel_is_free(store):
    known = {"covariates": {"temperature_c": 45, "target_life": 20}, "start_unix_time_s": 1_800_000_000.0}
    fill(store, cycled("dated", faded(120, 80), **known), cycled("over", faded(120, 80), ends=True, **known))
    found = {one.cell_id: one for one in decide(ask(store, stored_lives)).cells}
    dated = found["dated"]  # it began on 15 January 2027, and lives for 30 days
    assert (dated.verdict, dated.can_stop) == ("reached", True) and "2027-02-12" <= dated.free_on <= "2027-02-16"
    assert (found["over"].can_stop, found["over"].days_left, found["35-0"].verdict) == (False, None, "")
    assert [one.name for one in life_by_conditions(ask(store, stored_lives)).factors] == ["temperature_c"]


def test_the_table_of_conditions_counts_running_cells_as_running(learnt):
    found = life_by_conditions(ask(learnt[0], stored_lives))
    squares = two_factors(found, "temperature_c").squares
    assert [(one.row, one.finished, one.is_lower_bound) for one in squares] == [
        ("35", 0, True),
        ("45", 0, True),
        ("55", 4, False),
    ]
    assert squares[0].median_life == 75 and squares[0].expected_life == pytest.approx(200, rel=0.12)
    assert "finished at only one of its values" in found.factors[0].finding


def test_the_commands_print_decisions_and_conditions(store):
    fill(store, *stepped(140, start=75))
    done = rigwatch("decide", "--store", store, "--target", 170, "--each-group", "--group", "45")
    assert done.stdout.splitlines()[1].startswith("45,4,0.0,0,4,") and "4 of 4 running tests can stop" in done.stderr
    (row,) = table("conditions", "--store", store)
    assert float(row["activation_energy_ev_lower"]) < 0.62 < float(row["activation_energy_ev_upper"])
    for arguments, cause in (
        (("decide", "--target", "-5"), "above zero"),
        (("decide", "--target", "9", "--unit", "weeks"), "cycles or days"),
        (("conditions", "--table", "temperature"), "temperature_c"),
    ):
        refused = rigwatch(*arguments, "--store", store, check=False)
        assert refused.returncode and cause in refused.stderr and not refused.stdout


def test_a_definition_of_select_still_gives_a_cell_with_check_ups_its_life():
    cells = [recorded(f"t{life}", faded(life)) for life in (200, 300, 400)]
    watched = Watched(train(load_recipe("capacity-life"), cells, None).definition).measure(faded(300, 100))
    watched.see(*(capacity(50 * at + 1, 1 - at / 100, checkup=at + 1, ageing_cycles=48 * at) for at in range(3)))
    assert watched.state.life.value == pytest.approx(300, rel=0.1) and not watched.state.life.of_checkups
    watched.see(capacity(151, 0.78, checkup=4, ageing_cycles=144))
    assert (watched.state.life.value, watched.state.life.of_checkups) == (pytest.approx(139.2), True)


def test_a_cell_that_gains_capacity_before_it_fades_has_a_life(store):
    fill(store, cycled("slow", [0.78, 0.79, 0.85, 0.95, *faded(120, 80)[4:]], covariates={"temperature_c": 45}))
    life = ask_each(store, life_of)["slow"]
    assert life.life_is == "forecast" and life.cycles.lower <= 120 <= life.cycles.upper
