import re
import subprocess
from pathlib import Path
from urllib.parse import urlencode

import httpx
import pytest
from playwright.sync_api import expect

from connectors.web.settings import WebSettings
from dashboards.page import serve_page
from rigwatch.simulator import SimulatedRig
from tests.dashboards.page.browsing import drawn
from tests.dashboards.page.stores import AWKWARD_NAMES, file_report, firing, one_of_everything, status, write
from tests.support import RIGWATCH

VIEWS = ["rig", "cell", "compare", "alerts", "files", "models"]


def test_the_page_follows_a_replay(page, url, store, tmp_path):
    rig = SimulatedRig(cells=3, life_cycles=60, sample_interval_s=240, rpt_every_cycles=0)
    rig.write_dataset(tmp_path / "rig")
    speed = max(map(rig.duration_s, rig.cell_ids)) / 12
    page.goto(url)
    expect(page.get_by_role("alert")).to_contain_text("There is no store")

    with subprocess.Popen([*RIGWATCH, "replay", tmp_path / "rig", "--store", store, "--speed", str(speed)]) as replay:
        tile = page.locator(".tile", has_text=rig.cell_ids[0])
        expect(tile).to_contain_text(re.compile(r"\d\.\d{3}\sV.*cycle \d+"))
        first_seen = tile.locator(".activity").text_content()
        expect(tile.locator(".activity")).not_to_have_text(first_seen)
        expect(page.locator(".provenance")).to_contain_text(re.compile("Simulated.*Replayed"))

        tile.click()
        expect(page).to_have_url(f"{url}/?view=cell&cell={rig.cell_ids[0]}")
        expect(page.get_by_role("heading", level=1)).to_contain_text(rig.cell_ids[0])
        drawn(page, "Health by cycle")

        page.get_by_role("link", name="Alerts").first.click()
        row = page.get_by_role("region", name="Firing").get_by_role("row", name="soh_critical").first
        expect(row).to_contain_text(re.compile("^(Critical|Was critical)"))  # the replay may have ended by now
    assert replay.returncode == 0


def test_an_alert_appears_and_goes_without_disturbing_the_user(page, url, store):
    write(store, status("cell-a"), status("cell-b"))
    page.goto(url)
    expect(page.get_by_role("heading", level=1)).to_have_text("Nothing needs attention")
    page.get_by_role("searchbox").press_sequentially("cell")

    write(store, status("cell-b", firing=firing("critical", "too hot")))
    expect(page.get_by_role("heading", level=1)).to_have_text("1 cell needs attention")
    expect(page.locator(".tile").first).to_contain_text(re.compile("cell-b.*Critical.*Fired: too hot"))
    expect(page).to_have_title("(1) Rig · rigwatch")

    write(store, status("cell-b"))
    expect(page.locator(".tile h3")).to_have_text(["cell-a", "cell-b"])
    expect(page.get_by_role("searchbox")).to_be_focused()
    expect(page.get_by_role("searchbox")).to_have_value("cell")


def test_a_thousand_channels_are_filtered_and_the_url_keeps_the_choice(page, url, store):
    chemistries = ["LFP", "NMC"]
    write(store, *(status(f"c{n}", rig=f"rig {n // 100}", chemistry=chemistries[n % 2]) for n in range(1000)))
    page.goto(url)
    tiles = page.locator(".tile")
    expect(tiles).to_have_count(1000)
    page.get_by_label("Rig", exact=True).select_option("rig 3")
    page.get_by_label("Chemistry").select_option("LFP")
    page.reload()
    expect(tiles).to_have_count(50)
    expect(page.get_by_label("Chemistry")).to_have_value("LFP")
    page.go_back()
    expect(tiles).to_have_count(100)
    expect(page.get_by_label("Chemistry")).to_have_value("")


def test_the_cell_view_draws_every_chart_and_zooms_into_readings(page, url, store):
    write(store, *one_of_everything("a"))
    page.goto(f"{url}/?view=cell&cell=a")
    expect(page.locator(".stats")).to_contain_text(
        re.compile(r"95\.0\s%.*94\.7\s%.*500 cycles.*420 to 610.*15 Jun 2030")
    )
    for label in "Health by cycle", "Two-point feature", "Life forecast", "Coulombic efficiency":
        drawn(page, label)
    nyquist = drawn(page, "Reference and latest curve")
    expect(nyquist.locator(".point")).to_have_count(4)
    assert nyquist.evaluate("chart => chart.layout.yaxis.scaleanchor") == "x"

    readings = drawn(page, "Readings over time")
    readings.scroll_into_view_if_needed()
    box = readings.locator(".nsewdrag").first.bounding_box()
    page.mouse.move(box["x"] + box["width"] / 4, box["y"] + 20)
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] / 2, box["y"] + 20, steps=4)
    page.mouse.up()
    expect(page).to_have_url(re.compile("&to="))
    chosen, last_s = httpx.URL(page.url).params, 1.7e9 + 600 * 999
    assert (int(chosen["span"]), last_s - int(chosen["to"])) == pytest.approx((6 * 3600, 12 * 3600), abs=600)


def test_awkward_names_stay_plain_text_in_every_view(page, url, store):
    write(store, *(item for name in AWKWARD_NAMES for item in one_of_everything(name)))
    page.goto(url)
    for name in AWKWARD_NAMES:
        page.get_by_role("heading", name=name, exact=True).click()
        expect(page.locator("h1 span").first).to_have_text(name)
        drawn(page, "Health by cycle")
        expect(page.locator("main :is(script, img, b)")).to_have_count(0)
        page.go_back()

    page.goto(f"{url}/?{urlencode({'view': 'cell', 'cell': '=1+1'})}")
    health = drawn(page, "Health by cycle")
    for name in set(AWKWARD_NAMES) - {"=1+1"}:
        hover = """(chart, name) => {
            const escaped = Object.assign(document.createElement("p"), { textContent: name }).innerHTML;
            Plotly.Fx.hover(chart, [{ curveNumber: chart.data.findIndex((t) => t.name === escaped), pointNumber: 0 }]);
        }"""
        health.evaluate(hover, name)
        expect(health.locator(".hovertext")).to_contain_text(name)
    with page.expect_download() as download:
        page.get_by_role("link", name="Cycles", exact=True).click()
    assert Path(download.value.path()).read_text(encoding="utf-8-sig").splitlines()[1].startswith("'=1+1,1,")

    for view in "alerts", "models":
        page.goto(f"{url}/?view={view}")
        expect(page.locator("table .cell-link").first).to_be_visible()
        assert set(page.locator("table .cell-link").all_text_contents()) == set(AWKWARD_NAMES)
        expect(page.locator("main :is(script, img, b)")).to_have_count(0)
    assert {"<script>", "'; DROP"} <= set(drawn(page, "Live error").locator(".xtick").all_text_contents())


def test_every_view_says_when_there_is_nothing(page, url, store):
    write(store)
    for view, words in zip(VIEWS, ["No cells yet"] * 4 + ["No files yet", "None is in use"], strict=True):
        page.goto(f"{url}/?view={view}")
        expect(page.locator("main")).to_contain_text(words)
    write(store, status("a", soh=None, has_clock=False, no_prediction="no reference cycle"))
    page.goto(f"{url}/?view=cell&cell=b")
    expect(page.locator("main")).to_contain_text("no cell named “b”")
    page.get_by_label("Cell").select_option("a")
    expect(page.locator(".stat", has_text="Life")).to_contain_text("no reference cycle")
    expect(page.locator(".stat .value")).to_have_text(["–", "–", "Charging"])
    expect(page.locator(".provenance")).to_contain_text("No clock")


def test_the_page_says_when_it_has_lost_its_server_and_recovers(page, url, store, servers):
    write(store, status("a"))
    page.goto(url)
    expect(page.locator(".tile")).to_have_count(1)
    servers.close()
    expect(page.get_by_role("alert")).to_contain_text("lost its server")
    expect(page.locator(".liveness")).to_have_text("Not live")
    write(store, status("b"))
    with serve_page(store, "127.0.0.1", httpx.URL(url).port, WebSettings()):
        expect(page.locator(".tile")).to_have_count(2)
        expect(page.get_by_role("alert")).to_have_count(0)


def test_every_view_fits_a_phone_in_the_phones_own_theme(page, url, store):
    write(store, *one_of_everything("x" * 200), *one_of_everything("a"), file_report("x" * 200))
    page.set_viewport_size({"width": 360, "height": 740})
    page.emulate_media(color_scheme="dark")
    for view in VIEWS:
        page.goto(f"{url}/?view={view}")
        expect(page.locator(".tile, .card").first).to_be_visible()
        assert page.evaluate("document.documentElement.scrollWidth") == 360
    expect(page.locator("html")).to_have_css("color-scheme", "dark")
    page.get_by_label("Switch to light").click()
    expect(page.locator("html")).to_have_css("color-scheme", "light")


def test_a_token_in_the_link_opens_the_page_and_leaves_the_address_bar(page, store):
    write(store, status("a"))
    with serve_page(store, "127.0.0.1", 0, WebSettings(token="sixteen-letters-or-more")) as url:
        assert page.goto(url).status == 401
        page.goto(f"{url}/?view=rig&token=sixteen-letters-or-more")
        expect(page.locator(".tile")).to_have_count(1)
        expect(page).to_have_url(f"{url}/?view=rig")
