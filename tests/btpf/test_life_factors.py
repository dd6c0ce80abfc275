"""Life against test conditions, with cells that still run."""

import numpy as np
import pytest

from btpf.groups import Life
from btpf.life_factors import BOLTZMANN_EV_K, Observed, arrhenius_effect, effect_of, kelvin_of


def campaign(random, energy_ev=0.5, finished=0.5, replicates=3):
    """Life follows Arrhenius in temperature and halves for each C of rate. Pressure does nothing."""
    settings = [
        {"temperature_c": celsius, "rate": rate, "pressure": random.uniform()}
        for celsius in (25, 35, 45)
        for rate in (1, 2)
        for _ in range(replicates)
    ]
    logs = [energy_ev / BOLTZMANN_EV_K / (one["temperature_c"] + 273.15) - np.log(2) * one["rate"] for one in settings]
    lives = np.exp(logs - np.mean(logs) + random.normal(6, 0.15, len(logs)))
    now = np.quantile(lives, finished)
    return [Observed(Life(min(life, now), life <= now), one) for life, one in zip(lives, settings, strict=True)]


@pytest.mark.parametrize(("replicates", "bias_ev"), [(6, 0.03), (30, 0.005)])  # a censored fit is steep on few cells
def test_the_activation_energy_and_its_interval_are_right_with_half_of_the_cells_running(replicates, bias_ev):
    random = np.random.default_rng(0)
    found = [arrhenius_effect("temperature_c", campaign(random, replicates=replicates)) for _ in range(150)]
    assert np.mean([one.slope for one in found]) == pytest.approx(0.5, abs=bias_ev)
    assert 0.85 <= np.mean([one.slope_lower <= 0.5 <= one.slope_upper for one in found]) <= 0.97
    assert found[0].held == ("pressure", "rate") and max(one.p_value for one in found) < 0.05


def test_to_count_running_cells_as_ended_would_be_far_off():
    cells = campaign(np.random.default_rng(1), replicates=20)
    as_ended = [Observed(Life(one.life.value, True), one.conditions) for one in cells]
    assert effect_of("rate", cells).slope == pytest.approx(-np.log(2), abs=0.1)
    assert effect_of("rate", as_ended).slope > -0.45


def test_a_condition_that_does_nothing_seldom_seems_to_matter():
    random = np.random.default_rng(2)
    assert np.mean([effect_of("pressure", campaign(random)).p_value < 0.05 for _ in range(200)]) <= 0.08


def test_ends_at_one_level_show_that_it_matters_but_not_how_much():
    cells = [Observed(Life(life, True), {"t": 60}) for life in (90, 100, 110)]
    effect = effect_of("t", cells + [Observed(Life(400, False), {"t": 25})] * 3)
    assert effect.p_value < 0.05 and effect.slope is None
    assert effect_of("t", [Observed(Life(400, False), {"t": t}) for t in (25, 60)]).p_value is None


def test_conditions_that_change_together_are_named():
    lives = {1: (400, 420, 380), 2: (200, 210, 190)}
    cells = [Observed(Life(life, True), {"a": level, "b": 10 * level}) for level in lives for life in lives[level]]
    assert effect_of("a", cells).not_held == ("b",)


def test_a_temperature_is_known_by_its_name():
    names = ("temperature_c", "storage_temp", "Temperature", "t_c", "temperature_k", "charge_c", "temperature_rise_s")
    assert [kelvin_of(name, 25) for name in names] == [298.15] * 4 + [25, None, None]
