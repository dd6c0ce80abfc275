"""The outlook view and a cell's fade ahead, in a real browser."""

import io

import pytest
from playwright.sync_api import expect
from python_calamine import CalamineWorkbook

from connectors.campaign.tables import summary_rows
from rigwatch.running.learning import learn_from_store
from rigwatch.settings.tables import Settings
from tests.campaign_support import STEPPED_LIVES, ask, cycled, fill, stepped
from tests.dashboards.page.browsing import traces
from tests.method_support import faded

HOSTILE = "<img src=x onerror=alert(1)>"


@pytest.fixture
def campaign(store):
    fill(store, *stepped(140), cycled("35-3", [], labels={"group": HOSTILE}, covariates={"target_life": 150}))
    list(learn_from_store(store, Settings()))
    return fill(store, [])


def test_a_target_gives_the_stop_list_and_a_cell_shows_its_fade_ahead(campaign, url, page):
    page.goto(f"{url}?view=outlook")
    expect(page.get_by_role("heading", name="9 of 12 running tests can stop now")).to_be_visible()
    expect(page.get_by_role("region", name="Arrhenius plot")).to_contain_text("Activation energy of life: 0.6")
    expect(page.get_by_role("region", name="Median life / cycles")).to_contain_text("> 140 (0 of 4, expected")
    assert [len(trace["x"]) for trace in traces(page, "Arrhenius plot")[:3]] == [4, 4, 8]

    target = page.get_by_label("Target life / cycles")
    target.fill("soon")
    target.press("Enter")
    expect(page.get_by_role("alert")).to_contain_text("a target life is a number above 0")
    target.fill("900")
    target.press("Enter")
    expect(page.get_by_role("heading", name="12 of 12 running tests can stop now")).to_be_visible()
    expect(page.get_by_role("region", name="Groups")).to_contain_text(HOSTILE)

    page.get_by_role("region", name="Running tests").get_by_role("link", name="35-3").click()
    expect(page.get_by_role("region", name="Fade ahead")).to_contain_text("Chance of its target of 150 cycles")
    lower, upper, middle, measured = traces(page, "Fade ahead")
    assert middle["x"][0] == measured["x"][-1] == 140 and middle["y"][-1] == pytest.approx(80, abs=0.3)
    assert lower["y"][10] < middle["y"][10] < upper["y"][10] and upper["x"][-1] > middle["x"][-1]


def test_a_store_with_no_forecast_and_no_condition_has_an_outlook_too(store, view):
    fill(store, cycled("young", [1.0, 0.999]), cycled("empty", []))
    outlook = view("outlook", target=500, factor="gone", unit="weeks")
    assert outlook["decisions"]["summary"] == "None of 2 running tests can stop now" and outlook["table"] is None
    assert view("ahead", cell="young") is None


def test_every_view_and_download_has_the_one_end_of_life(store, client, view):
    fill(store, *stepped(110))
    list(learn_from_store(store, Settings(), end_of_life=0.9))
    summary = {row.cell_id: row for row in ask(fill(store, []), summary_rows)}
    finished = sum(row.life_is == "measured" for row in summary.values())
    assert finished == sum(max(faded(life, 110)[-5:]) < 0.9 for life in STEPPED_LIVES.values()) == 7

    compare = view("compare")
    assert (compare["end"], sum(group["ended"] for group in compare["groups"])) == (90, finished)
    assert [(one["end_of_life"], one["finished"]) for one in view("learning")["readiness"]] == [(0.9, finished)]
    life = view("cell", cell="35-1")["life"]
    assert life["life"]["value"] == pytest.approx(summary["35-1"].life_cycles, rel=1e-5)
    report = client.get("/download/report.html").text
    assert life["text"] in report and "to 80 %" not in report
    workbook = CalamineWorkbook.from_filelike(io.BytesIO(client.get("/download/results.xlsx").content))
    header, *rows = workbook.get_sheet_by_name("Summary").to_python()
    assert [row[header.index("life_cycles")] for row in rows] == [row.life_cycles for row in summary.values()]
