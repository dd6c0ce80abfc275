"""The compare and files views, the cell's curves, and the report, in a browser."""

import re
from contextlib import closing
from pathlib import Path

from playwright.sync_api import expect

from btpf import edits
from btpf.results import LifeError, Prediction
from connectors.store import open_store
from rigwatch.running.editing import apply_edits
from rigwatch.settings.tables import Settings
from tests.dashboards.page.browsing import drawn, traces
from tests.dashboards.page.stores import (
    AWKWARD_NAMES,
    campaign,
    cycle,
    definition,
    estimate,
    file_report,
    heartbeat,
    status,
    write,
)


def test_figures_curves_and_sweeps_are_chosen_with_no_definition(page, lab, url):
    page.goto(f"{url}/?view=cell&cell=A18")
    page.get_by_label("Figure 1").select_option(label="Discharge energy")
    page.get_by_role("link", name="Throughput").click()
    expect(drawn(page, "Discharge energy by throughput")).to_contain_text("Throughput / Ah")

    page.get_by_role("textbox", name="Cycles").fill("2, 9-10")
    page.keyboard.press("Enter")
    expect(page.get_by_role("list", name="Cycle")).to_have_text("Cycle2910")
    page.get_by_role("link", name="Discharge", exact=True).click()
    for label in "Voltage against capacity", "dQ/dV against voltage", "dV/dQ against capacity":
        expect(drawn(page, label).locator(".scatterlayer .trace")).to_have_count(3)
        assert len({trace["line"]["color"] for trace in traces(page, label)}) == 3
    for label in "Nyquist plot", "Distribution of relaxation times":
        expect(drawn(page, label).locator(".scatterlayer .trace")).to_have_count(3)


def test_a_far_off_forecast_squashes_no_chart(page, url, store):
    def life(number, value, **more):
        bounds = {"value": value, "lower": 0.9 * value, "upper": 1.1 * value, "in_range": True}
        return Prediction(cell_id="a", time_s=1.0, cycle=number, definition="d", target="life_cycles", **bounds, **more)

    lives = [life(10, 90_000, doubt="the two points disagree"), life(20, 5000), life(30, 5200)]
    write(store, status("a", life=lives[-1]), *lives, *(cycle("a", n, 1 - n / 1000) for n in range(1, 41)))
    page.goto(f"{url}/?view=cell&cell=a")
    health = drawn(page, "Health by cycle")
    expect(health).to_contain_text("End of life at about cycle 5,200")
    assert health.evaluate("chart => chart.layout.xaxis.range[1]") < 45
    assert drawn(page, "Life forecast").evaluate("chart => chart.layout.yaxis.range[1]") < 7000


def test_tiles_say_how_old_and_how_sure_their_numbers_are(page, url, store):
    life = estimate("life", 9, 1, target="life_cycles", value=812.0)
    lacking = {"no_prediction": "no definition is published"}
    write(
        store,
        status(
            "rpt", cycle=412, soh_cycle=200, soh_source="measured", unchecked=("no temperature is sent",), **lacking
        ),
        status("copied", time_s=1.3e9, **lacking),
        status("doubted", soh=None, life_doubt="the two points disagree"),
        status("life", soh=None, life=life),
    )
    page.goto(url)
    expected = {
        "rpt": "212 cycles old.*Not checked: no temperature",
        "copied": "Old data.*Was charging",
        "doubted": "Life forecast in doubt",
        "life": "812cycles of life",
    }
    for cell_id, words in expected.items():
        tile = page.locator(".tile", has=page.get_by_role("heading", name=cell_id, exact=True))
        expect(tile).to_contain_text(re.compile(words))
    expect(page.get_by_text("No prediction yet")).to_have_count(1)
    page.get_by_role("link", name="Compact").click()
    expect(page.locator(".tile", has_text="life")).to_contain_text("812")


def test_tracked_soh_the_live_error_of_life_and_a_rebuild_are_shown(page, lab, url):
    tracked = {"tracked_soh": 0.93, "tracked_soh_lower": 0.925, "tracked_soh_upper": 0.935}
    error = {"definition": "life-1", "target": "life_cycles", "measured": 500.0, "inside_interval": True}
    write(
        lab,
        status("A18", soh=0.93, soh_source="tracked"),
        *(estimate("A18", number, 0.9, **tracked) for number in (9, 10)),
        definition(definition="life-1", recipe="qv-life", target="life_cycles"),
        LifeError(cell_id="A18", time_s=1.0, percent_of_life=50, estimated=540.0, **error),
    )
    with closing(open_store(lab, read_only=False)) as connection:
        connection.execute("UPDATE cells SET stale = 'the cell list changed' WHERE cell_id = 'A18'")
    page.goto(url)
    (tile := page.locator(".tile", has_text="A18")).wait_for()
    expect(tile).to_contain_text(re.compile(r"93\.0\s%SoH, tracked.*Being worked out again"))
    tile.click()
    expect(page.locator(".stats")).to_contain_text(re.compile(r"Tracked SoH, cycle 1093\.0.*92\.5\s% to 93\.5"))
    expect(page.locator(".callouts")).to_contain_text("The cell list changed")
    assert "Tracked" in [trace.get("name") for trace in traces(page, "Health by cycle")]
    page.get_by_role("link", name="Models").click()
    expect(page.get_by_role("region", name="qv-life")).to_contain_text(re.compile(r"at 50 % of life8\.0\s%"))


def test_groups_are_compared_and_their_names_stay_text(page, url, store):
    fast, slow, alike = AWKWARD_NAMES[0], "=1+1", AWKWARD_NAMES[4]
    write(store, *campaign({fast: [60, 64, 70], slow: [150, 160, 175], alike: [58, 66, 69]}))
    page.goto(f"{url}/?view=compare")
    expect(page.locator(".verdict h1")).to_contain_text(["SoH differs beyond the noise", "Life differs beyond"])
    for label in "SoH by group", "SoH of each cell":
        drawn(page, label)
    assert {fast, slow} <= set(drawn(page, "Life of each cell").locator(".xtick").all_text_contents())
    expect(page.get_by_role("row", name=slow)).to_contain_text(re.compile("Higher.*> 100.*0 of 3.*Longer"))
    page.get_by_label("Reference group").select_option(slow)
    expect(page.get_by_role("row", name=fast)).to_contain_text(re.compile("Lower.*Shorter"))

    for name in fast, alike:
        page.get_by_role("group", name="Groups to compare").get_by_role("link", name=name).click()
    expect(page.locator(".verdict h1").first).to_contain_text("no difference beyond the noise yet")
    page.get_by_role("textbox", name="At cycle").fill("50")
    page.keyboard.press("Enter")
    expect(page.locator(".verdict").first).to_contain_text("At cycle 50")
    expect(page.locator("main :is(script, img, b)")).to_have_count(0)


def test_files_and_a_dead_source_are_shown(page, url, store):
    refused = file_report("<b>.csv", state="refused", problem="it has no voltage column")
    write(store, status("a"), file_report("a.csv", cell_id="a", assumed=("current is in mA",)), refused, heartbeat())
    page.goto(f"{url}/?view=files")
    rows = page.get_by_role("region", name="Files").locator("tbody tr")
    expect(rows).to_contain_text([re.compile("Refused<b>.csv.*no voltage column"), re.compile("Neware CSV.*in mA")])
    expect(page.locator(".liveness")).to_contain_text("Connected")
    page.locator(".counter", has_text="Refused").click()
    expect(rows).to_have_count(1)

    write(store, heartbeat(problems=("ann@lab.example has not been reached",)))
    expect(page.get_by_role("alert")).to_contain_text("ann@lab.example has not been reached")
    write(store, heartbeat(silent_s=900))
    expect(page.get_by_role("alert")).to_contain_text("“watch exports” on lab-pc has given no sign of life for 15 min")
    expect(page.locator(".liveness")).to_have_text("Source is down")


def test_a_report_draws_its_charts_with_no_server_and_keeps_text_as_text(page, lab, url, servers, tmp_path):
    note = "</script><script>alert(1)</script> <img src=x onerror=alert(1)>"
    changes = [edits.note("A17", note, 3), edits.set_values("A17", {"protocol": "<script>", "=1+1": "=1+1"})]
    apply_edits(Settings(), changes, store=lab)
    page.goto(f"{url}/?view=compare&by=protocol")
    with page.expect_download() as download:
        page.get_by_role("link", name="Report").click()
    download.value.save_as(report := Path(tmp_path, "report.html"))
    page.goto("about:blank")
    servers.close()
    page.goto(report.as_uri())
    drawn(page, "SoH by group")
    for label in "Health by cycle", "dQ/dV against voltage", "Nyquist plot":
        drawn(page.locator("article").first, label)
    expect(page.get_by_role("cell", name=note, exact=True)).to_be_visible()
    expect(page.get_by_role("cell", name="<script>", exact=True)).to_be_visible()
    expect(page.locator("main :is(script, img, b)")).to_have_count(0)
