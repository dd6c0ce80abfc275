"""A lab with several projects and people, in a browser: who is watched, what is selected, and what was typed."""

import re
import signal
import subprocess
import time
from pathlib import Path

import httpx
import openpyxl
import pytest
from playwright.sync_api import expect

from btpf import edits
from btpf.events import Registration
from btpf.results import Prediction
from connectors.web.settings import WebSettings
from rigwatch.running.editing import apply_edits
from rigwatch.running.page import open_page
from rigwatch.running.wiring import open_destination
from rigwatch.settings.tables import Settings
from stream_app.alerts.channel import TemperatureRule
from tests.dashboards.page.browsing import drawn, submit, traces
from tests.dashboards.page.stores import campaign, cycle, definition, estimate, firing, hot_samples, status, write
from tests.support import RIGWATCH


@pytest.fixture
def url(store, servers):
    return servers.enter_context(open_page(Settings(), store, "127.0.0.1", 0))


def cut_off(page, selector):
    """The texts of the elements that do not show all that is in them."""
    is_cut = "one => one.scrollWidth > one.clientWidth + 1 || one.scrollHeight > one.clientHeight + 2"
    assert page.locator(selector).count()
    return page.locator(selector).evaluate_all(f"all => all.filter({is_cut}).map(one => one.textContent)")


def test_cells_are_not_watched_after_ctrl_c_until_somebody_marks_the_source_as_stopped(page, store, url, tmp_path):
    (folder := tmp_path / "exports").mkdir()
    rows = (f"{10 * n},{time.time() - 300 + 10 * n},3.7,1.0" for n in range(30))
    header = "Test Time / s,Unix Time / s,Voltage / V,Current / A"
    (folder / "A17.csv").write_text("\n".join([header, *rows, ""]), encoding="utf-8")
    page.goto(url)
    with subprocess.Popen([*RIGWATCH, "watch", "exports", "--store", store], cwd=tmp_path) as watch:
        try:
            expect(page.locator(".tile")).to_contain_text(re.compile("A17OK.*3.700"), timeout=120_000)
        finally:
            watch.send_signal(signal.SIGINT)
    expect(page.get_by_role("alert")).to_contain_text(re.compile(r"was stopped.*Nobody watches 1 running cell \(A17\)"))
    expect(page.locator(".tile")).to_contain_text("Not watched")
    expect(page.get_by_role("heading", level=1)).to_have_text("1 cell needs attention")
    assert httpx.get(f"{url}/health").status_code == 503
    page.get_by_role("link", name="Files").click()
    expect(page.get_by_role("region", name="Files")).to_contain_text("Not followed")
    submit(page, "Mark as stopped", "Mark as stopped")
    expect(page.get_by_role("alert")).to_have_count(0)
    assert httpx.get(f"{url}/health").status_code == 200


def test_a_test_that_ended_long_ago_stands_last_and_names_and_reasons_can_be_read(page, store, url):
    reason = "Temperature is 75.0 °C, which is above the limit of 60 °C for three samples in a row"
    names = [f"NMC811_batch3_cell0{n}" for n in (1, 2, 3)]
    then = {"time_s": time.time() - 337 * 86_400, "activity": "ended", "soh": 0.6}
    hot = status(names[0], firing=firing("critical", reason, acknowledged=True), unchecked=(reason,))
    write(store, status("2025", firing=firing("critical"), **then), hot, *map(status, names[1:]))
    for width in 360, 1920:
        page.set_viewport_size({"width": width, "height": 2000})
        for size in "", "compact":
            page.goto(f"{url}/?size={size}")
            expect(page.locator(".tile h3")).to_have_text([*names, "2025"])
            assert cut_off(page, ".tile h3, .tile .foot > *, .tile .foot span") == []
    expect(page.get_by_role("heading", level=1)).to_have_text("1 cell needs attention")


def test_a_double_click_answers_one_alert_of_a_rule_that_the_page_does_not_know(page, store, url):
    feeder = Settings(rules=[TemperatureRule(name="oven", above_c=60)])
    with open_destination(feeder, store=store, kafka=None, live=False) as destination:
        destination.send([hot_samples(cell_id) for cell_id in "ab"])
    page.goto(f"{url}/?view=alerts&search=+oven+")
    rows = page.get_by_role("region", name="Firing").locator("tbody tr")
    rows.first.get_by_role("button", name="Acknowledge").hover()
    for click_count in 1, 2:
        page.mouse.down(click_count=click_count)
        page.mouse.up(click_count=click_count)
        expect(rows.first).to_contain_text("acknowledged")
    submit(page, "Silence", "Silence")
    expect(rows.first).to_contain_text("acknowledged, silenced")
    expect(rows.locator(".cell-link")).to_have_text(["a", "b"])
    expect(rows.last).not_to_contain_text("acknowledged")
    page.get_by_role("button", name="Take back").click()
    expect(rows.first).not_to_contain_text("acknowledged")
    page.get_by_role("region", name="Silences").get_by_role("button", name="End silence").click()
    expect(page.get_by_role("region", name="Silences")).to_have_count(0)


def test_a_selection_holds_across_views_and_downloads(page, store, url, tmp_path):
    labels = ({"project": ["Acme", "Borealis"][n % 2], "batch": f"B{n % 3}"} for n in range(12))
    cells = [status(f"c{n}", labels=own, firing=firing("warning")) for n, own in enumerate(labels)]
    write(store, *cells, *(cycle(one.cell_id, n, 1 - n / 100) for one in cells for n in (1, 2)))
    page.goto(url)
    page.get_by_label("Project").select_option("Acme")
    expect(page.get_by_role("group", name="Selection")).to_contain_text(
        "6 of 12 cells · 6 alerts are firing in the others"
    )
    page.get_by_role("link", name="Compare").click()
    for name in "B0", "B1":
        page.get_by_role("group", name="Groups to compare").get_by_role("link", name=name).click()
    page.get_by_role("link", name="Alerts").first.click()
    expect(page.get_by_role("region", name="Firing").locator(".cell-link")).to_have_text(["c0", "c4", "c6", "c10"])
    page.get_by_role("link", name="Rig", exact=True).click()
    page.reload()
    expect(page).to_have_title("(4) Rig · rigwatch")
    with page.expect_download() as download:
        page.get_by_role("link", name="Excel").click()
    download.value.save_as(book := Path(tmp_path, download.value.suggested_filename))
    assert book.name == "results-Acme-B0-B1.xlsx"
    assert {row[0] for row in openpyxl.load_workbook(book)["Cycles"].values} == {"cell_id", "c0", "c4", "c6", "c10"}
    page.get_by_role("link", name="Show all").click()
    expect(page.locator(".tile")).to_have_count(12)


def test_a_closed_project_leaves_the_rig_until_it_is_opened_or_a_cell_sends_again(page, store, url):
    def send(*events):
        with open_destination(Settings(), store=store, kafka=None, live=False) as destination:
            destination.send(events)

    projects = {"a1": "Acme", "a2": "Acme", "b1": "Borealis"}
    send(*(Registration(cell_id=one, labels={"project": name}) for one, name in projects.items()))
    send(*map(hot_samples, projects))
    page.goto(f"{url}/?project=Acme")
    submit(page, "Close project", "Close project")
    expect(page.get_by_role("button", name="Reopen project")).to_be_visible()
    page.get_by_role("link", name="Show all").click()
    expect(page.locator(".tile h3")).to_have_text(["b1"])
    send(hot_samples("a2", after_s=400))
    expect(page.locator(".tile h3")).to_have_text(["a2", "b1"])
    page.get_by_label("Project").select_option("Acme")
    submit(page, "Close project", "Close project")
    submit(page, "Reopen project", "Reopen project")
    page.get_by_role("link", name="Show all").click()
    expect(page.locator(".tile")).to_have_count(3)


def test_a_drag_fetches_every_cycle_and_the_headline_is_of_a_definition_in_use(page, store, url):
    withdrawn = {"definition": "old-1", "tracked_soh": 0.774, "tracked_soh_lower": 0.7, "tracked_soh_upper": 0.8}
    bounds = {"value": 3500.0, "lower": 3100.0, "upper": 7000.0, "in_range": True}
    life = Prediction(cell_id="a", time_s=1.0, cycle=3000, definition="own-trend", target="life_cycles", **bounds)
    fade = (cycle("a", n, 1 - n / 30_000) for n in range(1, 3001))
    estimates = estimate("a", 2999, 0.892), estimate("a", 3000, 0.76, **withdrawn)
    write(store, status("a", cycle=3000, life=life), definition(), *fade, *estimates)
    page.goto(f"{url}/?view=cell&cell=a")
    expect(page.locator(".stat", has_text="Estimated SoH")).to_contain_text("89.2")
    health = drawn(page, "Health by cycle")
    band = health.evaluate("chart => [chart.layout.shapes.find(one => one.type === 'rect'), chart.layout.xaxis.range]")
    assert (band[0]["x0"], band[0]["x1"], band[1][1] > 7000) == (3100, 7000, True)

    box = health.locator(".nsewdrag").first.bounding_box()
    page.mouse.move(box["x"] + 0.1 * box["width"], box["y"] + 20)
    page.mouse.down()
    page.mouse.move(box["x"] + 0.15 * box["width"], box["y"] + 20, steps=4)
    page.mouse.up()
    expect(page).to_have_url(re.compile("&last="))
    first, last = (int(httpx.URL(page.url).params[name]) for name in ("first", "last"))
    table = page.get_by_role("region", name="Table of cycles")
    expect(table.locator("tbody tr").first).to_contain_text(re.compile(rf"^{first}.*{100 - first / 300:.3f}"))
    expect(page.get_by_role("region", name="State of health")).not_to_contain_text("Thinned")
    expect(health.locator(".point")).to_have_count(last - first + 1)
    assert [one["x"] for one in traces(page, "Health by cycle") if one.get("name") == "Measured"] == [
        [*range(first, last + 1)]
    ]
    expect(page.locator(".stat", has_text="Measured SoH")).to_contain_text("at cycle 3,000")
    table.get_by_role("link", name="Zoom out").click()
    expect(table.locator("tbody tr").first).to_contain_text("3,000")


def test_a_wrong_value_is_explained_beside_its_box_and_group_names_stay_whole(page, store, url):
    write(store, *campaign({"fast_charge_4C_45degC": [60, 64], "standard_charge_1C_25degC": [150, 160]}))
    page.set_viewport_size({"width": 900, "height": 900})
    page.goto(f"{url}/?view=compare")
    for region, label, typed in ("Life", "Ends at", "0.9"), ("Life", "Ends at", "101"), ("SoH at", "At cycle", "-5"):
        card = page.get_by_role("region", name=region)
        card.get_by_label(label, exact=False).and_(page.get_by_role("textbox")).fill(typed)
        page.keyboard.press("Enter")
        expect(card.get_by_role("alert")).to_contain_text(f"“{typed}” cannot be used")
        expect(card.get_by_role("textbox")).to_have_value(typed)
    assert "end=" not in page.get_by_role("link", name="Report").get_attribute("href")
    assert page.evaluate("document.documentElement.scrollWidth") == 900
    assert all(height < 30 for height in page.locator(".group").evaluate_all("all => all.map(one => one.offsetHeight)"))
    (life := page.get_by_role("region", name="Life")).get_by_role("textbox").fill("100")
    page.keyboard.press("Enter")
    expect(life).to_contain_text("No cell has been measured above 100 %")
    expect(life.get_by_role("textbox")).to_be_visible()


def test_an_old_link_leads_to_the_renamed_cell_whose_sweeps_have_a_phase(page, lab, url):
    apply_edits(Settings(), [edits.rename("A17", "B1")], store=lab)
    page.goto(f"{url}/?view=cell&cell=A17&cycles=soon")
    expect(page).to_have_url(re.compile("cell=B1"))
    assert all(-90 < min(one["y"]) < 0 for one in traces(page, "Phase against frequency"))
    expect(page.get_by_role("region", name="Curves").get_by_role("alert")).to_contain_text("not a list of cycles")


def test_a_browser_with_no_token_is_asked_for_one_and_a_projects_token_shows_that_project(page, store):
    write(store, status("ours", labels={"project": "Acme"}), status("theirs", labels={"project": "Borealis"}))
    web = WebSettings(token="a-token-for-the-lab", project_tokens={"Acme": "a-token-for+acme-inc"})
    with open_page(Settings(web=web), store, "127.0.0.1", 0) as url:
        page.goto(f'{url}/?size=compact&search="><b>')
        page.get_by_label("Token").fill("a guess")
        page.keyboard.press("Enter")
        expect(page.locator("body")).to_contain_text("That is not the token")
        page.get_by_label("Token").fill("a-token-for+acme-inc")
        page.keyboard.press("Enter")
        expect(page.get_by_role("searchbox")).to_have_value('"><b>')
        page.get_by_role("searchbox").fill("")
        expect(page.locator(".compact h3")).to_have_text(["ours"])
        for name in "Cell", "Compare", "Alerts", "Models":
            page.get_by_role("navigation").get_by_role("link", name=name).click()
            expect(page.locator(".card").first).to_be_visible()
            expect(page.locator("#page")).not_to_contain_text(re.compile("theirs|Borealis|could not"))
