"""Every button, in a browser, on a store with a real runtime behind it."""

import re
from contextlib import closing

import pytest
from playwright.sync_api import expect

import rigwatch
from btpf.events import End, MeasuredCapacity, Registration
from connectors.store.writer import StoreWriter
from connectors.web.settings import WebSettings
from rigwatch.running.editing import publish_to_store
from rigwatch.running.page import open_page
from rigwatch.settings.tables import Settings
from tests.dashboards.page.browsing import submit, traces
from tests.dashboards.page.stores import feed, heartbeat, write


@pytest.fixture
def url(store, servers):
    return servers.enter_context(open_page(Settings(), store, "127.0.0.1", 0))


def test_alerts_are_acknowledged_and_silenced_and_a_test_is_ended(page, lab, url):
    page.goto(f"{url}/?view=alerts")
    critical = page.get_by_role("region", name="Firing").get_by_role("row", name="soh_critical")
    critical.get_by_role("button", name="Acknowledge").click()
    expect(critical).to_contain_text("acknowledged")
    submit(page, "Silence", "Silence")
    expect(page.get_by_role("region", name="Firing")).to_contain_text("silenced")

    critical.get_by_role("link", name="A17").click()
    page.get_by_role("button", name="End silence").click()
    expect(page.locator(".callouts")).not_to_contain_text("ilenced")
    submit(page, "End test", "End test")
    expect(page.locator(".stats")).to_contain_text("Ended")
    for words in "Acknowledged soh_critical on", "Silenced soh_", "marked as ended on":
        expect(page.get_by_role("region", name="Alerts")).to_contain_text(re.compile(rf"{words}.*?\d\d:\d\d:\d\d UTC"))


def test_all_alerts_in_the_list_are_acknowledged_at_once(page, lab, url):
    page.goto(f"{url}/?view=alerts")
    submit(page, "Acknowledge all", "Acknowledge")
    expect(page.get_by_role("button", name="Acknowledge")).to_have_count(0)


def test_notes_edits_and_exclusions_change_the_history_and_can_be_undone(page, lab, url):
    page.goto(f"{url}/?view=cell&cell=A17")
    log, soh = page.get_by_role("region", name="Notes and edits"), page.locator(".stat .value").first
    expect(soh).to_have_text(re.compile(r"7\d\.\d"))
    submit(page, "Note", "Save note", text="<script>alert(1)</script> =1+1", cycle="4")
    expect(log).to_contain_text("<script>alert(1)</script> =1+1")
    expect(page.get_by_role("region", name="State of health")).to_contain_text("Notes")
    assert [trace["x"] for trace in traces(page, "Health by cycle") if trace.get("name") == "Notes"] == [[4]]

    submit(page, "Edit", "Save", nominal_capacity_ah="2", new_label="owner", new_value="<b>Ann")
    expect(soh).to_have_text(re.compile(r"9\d\.\d"))
    expect(page.locator(".heading")).to_contain_text("owner: <b>Ann")

    submit(page, "Exclude cycles", "Exclude", cycles="3, 5-6", reason="door open")
    expect(log).to_contain_text("door open")
    cycles = rigwatch.read(lab).cycles("A17").to_pandas()
    assert cycles["cycle"][cycles["excluded"]].tolist() == [3, 5, 6]
    submit(page, "Undo", "Undo")
    expect(log).to_contain_text("undone")
    assert not rigwatch.read(lab).cycles("A17").to_pandas()["excluded"].any()

    submit(page, "Edit", "Save", cell_id="B/1 & 2")
    expect(page.locator("h1 span").first).to_have_text("B/1 & 2")
    submit(page, "Undo", "Undo")
    expect(page.locator("h1 span").first).to_have_text("A17")


def test_a_refusal_stays_in_the_dialog_with_what_was_typed(page, lab, url):
    page.goto(f"{url}/?view=cell&cell=A17")
    page.get_by_role("button", name="Exclude cycles").click()
    cycles = page.get_by_role("dialog").get_by_label("Cycles")
    cycles.fill("the last")
    page.keyboard.press("Enter")
    expect(page.get_by_role("dialog").get_by_role("alert")).to_contain_text("not a list of cycles")
    expect(cycles).to_have_value("the last")


def test_the_page_says_when_it_can_learn_and_learns(page, store, url):
    for place, life in enumerate(range(80, 200, 15)):
        cell_id = f"c{place}"
        fade = (
            MeasuredCapacity(cell_id=cell_id, cycle=n, capacity_ah=1 - 0.2 * (n / life) ** 3)
            for n in range(1, life + 8)
        )
        feed(store, [Registration(cell_id=cell_id, nominal_capacity_ah=1), *fade, End(cell_id=cell_id)])
    page.goto(url)
    page.get_by_role("link", name="Go to learning").click()
    page.get_by_role("button", name="Learn now").click()
    expect(page.get_by_role("region", name="Learning")).to_contain_text("Published", timeout=300_000)
    expect(page.get_by_role("region", name="capacity-life")).to_contain_text("Validated error")

    expect(page.get_by_role("button", name="Learn now")).to_be_visible(timeout=300_000)
    with closing(StoreWriter(store)) as writer:
        published = list(writer.published().published)
    publish_to_store(Settings(), published, store, withdraw=True)
    submit(page, "Use again", "Use again")
    expect(page.get_by_role("region", name="Learning")).to_contain_text("Brought back")
    assert published[0].definition.id in rigwatch.read(store).predictions()["definition"].to_pylist()


def test_a_source_that_will_not_come_back_is_marked_as_stopped(page, store, url):
    write(store, heartbeat(silent_s=900))
    page.goto(f"{url}/?view=files")
    submit(page, "Mark as stopped", "Mark as stopped")
    expect(page.locator(".liveness")).to_have_text("No source is running")


def test_a_wall_screen_is_read_only_until_it_gets_the_write_token(page, lab):
    web = {"token": "a-token-for-reading"}
    with open_page(Settings(web=WebSettings(**web)), lab, "127.0.0.1", 0) as url:
        page.goto(f"{url}/?view=cell&token={web['token']}")
        expect(page.locator(".lock")).to_have_text("Read-only")
        expect(page.locator("main").get_by_role("button")).to_have_count(0)
    with open_page(Settings(web=WebSettings(**web, write_token="a-token-for-writing")), lab, "127.0.0.1", 0) as url:
        page.goto(f"{url}/?view=cell&token={web['token']}")
        page.get_by_role("button", name="Acknowledge").first.click()
        page.get_by_label("Write token").fill(web["token"])
        page.keyboard.press("Enter")
        expect(page.get_by_role("dialog")).to_contain_text("not the write token")
        page.get_by_label("Write token").fill("a-token-for-writing")
        page.keyboard.press("Enter")
        expect(page.locator(".callouts")).to_contain_text("acknowledged")
        page.get_by_role("button", name="Lock").click()
        assert page.evaluate("sessionStorage.length") == 0
