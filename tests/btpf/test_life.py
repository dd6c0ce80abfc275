"""Life at every age: from finished cells, from the cell's own trend, and what is doubted."""

import numpy as np
import pytest
from msgspec.structs import replace

from btpf.method.lives import measured_life
from btpf.method.schedule import DAY_S
from btpf.packing import pack
from btpf.results import OWN_TREND, LifeError, Prediction
from selection_offline.recipe import load_recipe
from selection_offline.search.training import train
from tests.method_support import CELL, Watched, capacity, definition, discharge, faded, life_definition, recorded

LIVES = (200, 240, 290, 350, 420, 500)


@pytest.fixture(scope="module")
def learnt():
    cells = [recorded(f"t{life}", [ah + life / 1e7 for ah in faded(life)], has_clock=True) for life in LIVES]
    return train(load_recipe("capacity-life"), cells, None).definition


def by_cycle(watched):
    return {found.cycle: found for found in watched.of(Prediction)}


def test_the_forecast_foresees_the_knee_and_narrows_with_age(learnt):
    found = by_cycle(Watched(learnt).measure(faded(320)))
    said = [found[cycle] for cycle in (80, 160, 240, 288)]
    assert all(one.lower <= 320 <= one.upper and one.in_range for one in said)
    assert [one.value for one in said] == pytest.approx([320] * 4, rel=0.06)
    assert said[-1].upper - said[-1].lower < (said[0].upper - said[0].lower) / 3


def test_with_no_finished_cell_there_is_a_reason_and_then_a_forecast():
    watched = Watched()
    assert "no capacity has been measured" in watched.why_not
    watched.measure(faded(400, 200))
    assert not watched.results and watched.state.life is None and "not yet faded enough" in watched.why_not
    watched = Watched().measure(faded(400))
    found = watched.of(Prediction)
    assert {one.definition for one in found} == {OWN_TREND} and watched.why_not == ""
    assert 300 < found[0].cycle < 380
    assert all(one.lower <= 400 <= one.upper and one.value < 500 for one in found[:-5])
    assert (found[-1].value, found[-1].remaining) == (400, 0)


def test_a_life_definition_with_no_two_point_prediction_does_not_extend_a_young_trend():
    watched = Watched(life_definition()).measure(faded(1860, 900))
    assert not watched.of(Prediction) and "no reference" in watched.why_not


def test_beside_a_definition_of_soh_the_own_trend_is_only_shown():
    watched = Watched(definition()).measure(faded(400, 390))
    assert not watched.of(Prediction)
    assert watched.state.life.value == pytest.approx(400, rel=0.03)


def test_a_fast_early_fade_is_not_taken_for_the_end():
    """As a CALCE cell does: it loses half of its headroom in 100 cycles, and lasts over 500."""
    assert not Watched().measure(np.linspace(1, 0.885, 100)).of(Prediction)


def test_a_trend_that_flattens_is_taken_back():
    watched = Watched().measure([*np.linspace(1, 0.85, 100), *[0.85] * 100])
    assert watched.of(Prediction) and watched.state.life is None and "own trend" in watched.why_not


def test_a_cell_that_starts_under_its_end_of_life_points_to_its_nominal_capacity():
    assert "nominal capacity" in Watched(cell=replace(CELL, nominal_capacity_ah=2.0)).measure([1.0] * 9).why_not


@pytest.mark.parametrize("every", [1, 25])
def test_a_pause_of_two_weeks_moves_the_end_date_by_two_weeks(learnt, every):
    def end_dates(pause_s):
        seen = [
            capacity(cycle, ah, time_s=1.7e9 + 3600 * cycle + pause_s * (cycle > 110), has_clock=True)
            for cycle, ah in enumerate(faded(480, 160), start=1)
            if cycle % every == 0
        ]
        return np.array([one.end_time_s for one in Watched(learnt).see(*seen).of(Prediction) if one.cycle > 110])

    assert (end_dates(14 * DAY_S) - end_dates(0)) / DAY_S == pytest.approx(14)


def test_a_life_from_curves_unlike_any_in_training_is_doubted_and_not_shown():
    narrow = life_definition(5000.0, training_cells=40)
    narrow = replace(
        narrow, stages=tuple(replace(one, lowest=(-0.01,) * 3, highest=(0.01,) * 3) for one in narrow.stages)
    )
    watched = Watched(narrow).see(discharge(10), discharge(40, 0.9))
    (found,) = watched.of(Prediction)
    assert found.doubt and not found.in_range
    assert (watched.state.life, watched.state.doubt) == (None, found.doubt) and found.doubt in watched.why_not
    watched = Watched(narrow).cycle_through([1 - 0.2 * cycle / 147.5 for cycle in range(1, 120)])
    assert (watched.state.life.value, watched.state.doubt) == (pytest.approx(148, abs=2), "")


def test_the_end_of_life_gives_the_live_error_of_earlier_forecasts(learnt):
    watched = Watched(learnt).measure(faded(320))
    errors, said = watched.of(LifeError), by_cycle(watched)
    assert [(error.percent_of_life, error.measured) for error in errors] == [(at, 320) for at in (25, 50, 75, 90)]
    for error in errors:
        age = 320 * error.percent_of_life // 100
        assert error.estimated in [said[cycle].value for cycle in range(int(0.95 * age), age + 1)]
    assert len(pack(watched.state)) < 4500


def test_a_training_cell_never_counts_towards_the_live_error(learnt):
    capacities_ah, later = [ah + 290 / 1e7 for ah in faded(290)], {"time_s": 1e9, "has_clock": True}
    for name, when, counts in (("t290", {}, False), ("renamed", {"has_clock": True}, False), ("t290", later, True)):
        watched = Watched(learnt, cell=replace(CELL, cell_id=name)).measure(capacities_ah, **when)
        assert watched.of(Prediction) and bool(watched.of(LifeError)) == counts


def test_a_test_that_is_stopped_at_the_threshold_has_measured_its_life(learnt):
    for cycles, ends in ((319, True), (280, False)):
        watched = Watched(learnt).measure(faded(320, cycles))
        results = watched.predictor.on_end(watched.state, CELL, watched.definitions)
        assert [one.value for one in results if isinstance(one, Prediction)] == [pytest.approx(320, abs=1)] * ends


def test_a_measured_life_passes_over_a_cold_spell():
    capacities_ah = faded(300)
    capacities_ah[100:110] = [0.7] * 10
    rows = [(cycle, ah, None) for cycle, ah in enumerate(capacities_ah, start=1)]
    assert (measured_life(rows, 0.8), measured_life(rows[:200], 0.8, test_is_over=True)) == (300, None)


def test_cells_that_still_run_keep_the_forecast_from_leaning_short():
    def forecast(cells):
        noisy = [recorded(f"t{life}", [1 - (1 - ah) ** 2 * 5 for ah in faded(life, cycles)]) for life, cycles in cells]
        return train(load_recipe("capacity-life"), noisy, None).definition.fade.lives

    lives = forecast([(200, None), (220, None), (240, None), (400, 330), (500, 50)])
    assert len(lives) == 4 and 330 < lives[3] == pytest.approx(400, rel=0.1)


@pytest.mark.parametrize(("cycle", "field"), [(4, "first_capacity_ah"), (30, "reference_capacity_ah")])
def test_the_end_of_formation_or_a_new_rate_is_not_fade(cycle, field):
    watched = Watched().measure([1.0] * (cycle - 1))
    watched.cell = replace(CELL, **{field: 0.86})
    watched.see(*(capacity(later, 0.86) for later in range(cycle, 60)))
    assert not watched.results


def test_a_batch_that_fades_at_another_pace_is_flagged_and_its_interval_holds(learnt):
    capacities_ah = np.linspace(1, 0.8, 900)[:675]
    said = Watched(learnt).measure(capacities_ah).state.life
    assert not said.in_range and said.lower <= 900 <= said.upper
    as_released = Watched(replace(learnt, version=2)).measure(capacities_ah).state.life
    assert as_released.value == said.value and as_released.upper < said.upper
