"""The one answer to whether a cell has finished, and how long it lived."""

import numpy as np
import pytest
from msgspec.structs import asdict

from btpf.method.lives import end_of_fade, measured_life
from connectors.campaign.lives import Span, life_of
from connectors.campaign.tables import summary_rows
from tests.campaign_support import ask, ask_each, cycled, fill, shelved
from tests.method_support import faded


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return fill(
        tmp_path_factory.mktemp("lives") / "lab.sqlite",
        cycled("done", faded(100), labels={"group": "A"}),
        cycled("late", faded(100, 95)),
        cycled("young", faded(100, 30)),
        cycled("paused", faded(100, 99)),
        cycled("stopped", faded(100, 99), ends=True),
        cycled("small", [0.5] * 10),
        shelved("shelf", [1.0, 0.9, 0.82, 0.78, 0.75]),
    )


def test_a_life_has_its_limit_and_its_unit(store):
    lives = ask_each(store, life_of)
    assert {name for name, life in lives.items() if life.finished} == {"done", "stopped", "shelf"}
    assert (lives["done"].text, lives["done"].days) == ("100 cycles to 80 %", Span(25, 25, 25))
    assert (lives["shelf"].text, lives["shelf"].cycles) == ("75 days to 80 %", None)
    late = lives["late"]
    assert late.life_is == "forecast" and late.cycles.lower <= 100 <= late.cycles.upper
    assert late.days.value == pytest.approx(late.cycles.value / 4) and late.known == (95, False)
    assert lives["young"].life is None and "not yet faded enough" in lives["young"].note
    assert lives["small"].known is None and "nominal capacity" in lives["small"].note


def test_a_forecast_is_never_shown_under_another_limit(store):
    lives = ask_each(store, life_of, 0.7)
    assert not any(life.life for life in lives.values())
    assert lives["late"].note == "its forecast is of the life to 80 %, not to 70 %"
    assert ask_each(store, life_of, 0.9)["late"].life_is == "measured"


def test_the_summary_has_a_row_for_each_cell(store):
    rows = {row.cell_id: asdict(row) for row in ask(store, summary_rows)}
    wanted = {"group": "A", "cycles": 106, "days": 26.5, "life_is": "measured", "life_cycles": 100, "life_days": 25}
    assert {name: rows["done"][name] for name in wanted} == wanted
    assert rows["shelf"]["retention"] == 0.75 and rows["young"]["life_is"] == ""


def test_the_quick_search_finds_the_life_that_the_stream_does():
    random = np.random.default_rng(1)
    for _ in range(300):
        count, step, is_over = random.integers(2, 90), random.choice([1, 20]), random.random() < 0.5
        sohs = np.linspace(1, random.uniform(0.7, 0.83), count) + random.normal(0, 0.004, count)
        dip = random.integers(1, count)
        sohs[dip : dip + random.integers(0, 9)] -= 0.15
        cycles = step * np.arange(1.0, count + 1)
        rows = [(int(cycle), soh, None) for cycle, soh in zip(cycles, sohs, strict=True)]
        assert end_of_fade(cycles, cycles, sohs, sohs < 0, 0.8, is_over) == measured_life(rows, 0.8, is_over)
