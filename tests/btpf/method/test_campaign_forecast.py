"""The parts of a campaign's forecast, and its accuracy on real cells."""

import math

import numpy as np
import pytest
from scipy.interpolate import PchipInterpolator

from benchmarks.accuracy_in_a_campaign import END_OF_LIFE, true_cells
from btpf.cell import Cell
from btpf.method.campaign.ahead import chance_of_reaching, fade_ahead
from btpf.method.campaign.conditions import conditions_of, replicates_of
from btpf.method.campaign.curves import pchip
from btpf.method.campaign.model import Reference, with_forecasts
from btpf.method.campaign.trace import MOST_POINTS, Trace
from btpf.method.fade import Forecast
from tests.method_support import faded


def reference(place, ages, sohs, life=0.0, end_of_life=0.8, is_check=False, **known):
    trace = Trace()
    for age, soh in zip(ages, sohs, strict=True):
        if not life or age < life:
            trace.add(float(age), float(soh), is_check)
    points = trace.points + [(life, end_of_life)] * bool(life)
    return Reference(place, *zip(*points, strict=True), life, **known)


def test_a_trace_is_bounded_has_no_lag_and_passes_over_spikes():
    trace = Trace()
    for cycle in range(1, 5001):
        trace.add(cycle, 0.3, False)  # a cycle may be reported again, with a better value
        trace.add(cycle, 1 - cycle / 25_000 - 0.3 * (cycle % 37 == 0), False)
    ages, sohs = np.array(trace.points).T
    assert MOST_POINTS / 2 <= len(ages) <= MOST_POINTS + 1 and ages[0] == 1 and ages[-1] > 4990
    assert sohs == pytest.approx(1 - ages / 25_000, abs=1e-4)


def test_the_cubic_is_that_of_scipy():
    random = np.random.default_rng(0)
    for count in [2, 3, 4, 9] * 20:
        x, y = random.uniform(0.1, 9, count).cumsum(), random.normal(-0.5, 1, count).round().cumsum()
        at = np.linspace(x[0], x[-1], 50)
        assert pchip(x, y, at) == pytest.approx(PchipInterpolator(x, y)(at), abs=1e-9)


def test_conditions_tell_apart_cells_whose_fades_are_still_alike():
    def with_knee(rate, cycles):
        knee = 400 / rate
        return [1 - 1e-4 * cycle - 0.002 * max(0, cycle - knee) for cycle in range(1, cycles + 1)]

    rates, cells = np.linspace(1, 3, 12).tolist(), []
    for place, rate in enumerate(rates):
        sohs = with_knee(rate, 600)
        cells.append(
            reference(place, range(1, 601), sohs, 1 + float(np.argmax(np.array(sohs) < 0.8)), conditions={"rate": rate})
        )
    campaign, young = with_forecasts(0.8, cells)[0], list(enumerate(with_knee(1, 100), start=1))[::3]
    gentle, harsh = (campaign.forecast(young, "", {"rate": rate}).forecast.value for rate in (1.2, 2.8))
    assert gentle == pytest.approx(cells[1].life, rel=0.2) and harsh == pytest.approx(cells[10].life, rel=0.2)
    assert gentle > 1.25 * harsh


def test_a_cell_above_all_others_gets_a_forecast_once_it_fades():
    cells = [
        reference(place, range(1, life + 1), faded(life, life), float(life)) for place, life in enumerate((90, 100))
    ]

    def forecasts(sohs):
        return with_forecasts(0.8, [*cells, reference(2, range(1, 111), sohs)])[1]

    assert not forecasts([1.0] * 110) and not forecasts(np.linspace(1, 1.02, 110))
    said = forecasts(np.array(faded(400, 110)) + 0.03)[2]
    assert said.lower < 410 < said.upper < math.inf


def test_the_chance_of_a_target_agrees_with_the_interval():
    life = Forecast(800, 700, 1100)
    chances = [chance_of_reaching(target, 500, life) for target in (400, 700, 800, 1100)]
    assert chances == pytest.approx([1, 0.95, 0.5, 0.05], abs=1e-3)


def test_the_fade_ahead_goes_on_as_a_root_does():
    days, ahead = np.arange(0.0, 201, 20), np.linspace(200, 900, 8)
    sohs = 1 - 0.1 * np.sqrt(days / 900)
    found = fade_ahead(days, sohs, True, Forecast(900, 600, 1400), 0.9, ahead)
    assert found.soh == pytest.approx(1 - 0.1 * np.sqrt(ahead / 900), abs=0.001)
    assert (found.lower < found.soh).all() and (found.soh < found.upper).all()


def test_only_the_columns_that_describe_the_test_are_conditions():
    numbers = {"soc": 0.5, "group": 3.0, "batch": 2.0, "target_life": 900.0, "censored": 1.0, "active_mass_mg": 2.0}
    cell = Cell("a", covariates=numbers, labels={"batch": "2"})
    assert (conditions_of(cell), replicates_of(cell)) == ({"soc": 0.5}, "3")


@pytest.mark.parametrize(("name", "most_error"), [("hust", 0.028), ("xjtu", 0.29), ("naumann_calendar", 0.17)])
def test_real_cells_when_a_quarter_have_finished(shared, name, most_error):
    cells, limit = true_cells(shared / "data" / name), END_OF_LIFE[name]
    moment = sorted(one.life or math.inf for one in cells)[math.ceil(len(cells) / 4) - 1]
    references = [
        reference(
            place,
            one.ages[one.ages <= moment],
            one.sohs[one.ages <= moment],
            one.life if one.life and one.life <= moment else 0.0,
            limit,
            "rpt" in one.rows[0],
            group=one.listed.get("group", ""),
            conditions={key: float(one.listed[key]) for key in ("temperature_c", "soc") if key in one.listed},
        )
        for place, one in enumerate(cells)
    ]
    said = with_forecasts(limit, references)[1]
    running = [(said[place], one.life) for place, one in enumerate(cells) if one.life and one.life > moment]
    assert np.mean([abs(one.value / life - 1) for one, life in running]) < most_error
    assert np.mean([one.lower <= life <= one.upper for one, life in running]) >= 0.8
