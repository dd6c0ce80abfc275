"""Correcting the columns of a refused or doubted file, in a browser, with a real `watch` behind it."""

import os

import httpx
import pytest
from playwright.sync_api import expect

from rigwatch.running.page import open_page
from tests.connectors.files.exports import arbin, save
from tests.connectors.files.test_audit import UNKNOWN, with_column
from tests.rigwatch.lab import Lab


@pytest.fixture
def watched(tmp_path, servers):
    lab = Lab(tmp_path)
    save(lab.folder / "bench1.csv", UNKNOWN)
    save(lab.folder / "bench2.csv", UNKNOWN.replace("3.2,", "3.21,", 1))
    save(lab.folder / "oven.csv", with_column("<b>Oven</b> temp", lambda s: 31))
    save(lab.folder / "whole.csv", arbin())
    for path in lab.folder.iterdir():
        os.utime(path, (1e9, 1e9))
    lab.watch_once()
    return lab, servers.enter_context(open_page(lab.settings, lab.store, "127.0.0.1", 0))


def test_a_refused_file_is_corrected_with_all_that_are_like_it(page, watched):
    lab, url = watched
    page.goto(f"{url}/?view=files")
    oven = page.get_by_role("row", name="oven.csv")
    expect(oven).to_contain_text("Doubted")
    expect(oven).to_contain_text("'<b>Oven</b> temp' looks like a temperature")

    page.get_by_role("row", name="bench1.csv").get_by_role("button", name="Columns").click()
    dialog = page.get_by_role("dialog")
    expect(dialog).to_contain_text("Refused")
    for label, role, unit in (("Dauer", "test_time", "min"), ("Klemme", "voltage", "V"), ("Shunt", "current", "mA")):
        dialog.get_by_label(f"What {label} is").select_option(role)
        dialog.get_by_label(f"Unit of {label}").fill(unit)
    dialog.get_by_label("A positive current").focus()
    dialog.get_by_label("A positive current").select_option("discharge_positive")
    expect(dialog.locator("pre")).to_contain_text('\ncurrent_sign = "discharge_positive"')
    expect(dialog).to_contain_text("The file gives 3 cycles")
    dialog.get_by_role("button", name="Save for all files").click()
    expect(dialog).to_contain_text("Saved")

    lab.watch_once()
    for cell_id in ("bench1", "bench2"):
        own = [float(row["capacity_ah"]) for row in lab.rows("cycles") if row["cell_id"] == cell_id]
        assert own[:2] == pytest.approx([1.1, 1.0])


def test_only_a_watched_file_is_shown(watched):
    lab, url = watched
    for folder, name in ((lab.root, "lab.db"), (lab.folder, "../lab.db")):
        action = {"action": "columns", "step": "preview", "folder": str(folder), "name": name}
        answer = httpx.post(f"{url}/actions", json=action, headers={"Origin": url})
        assert answer.status_code == 422
        assert "not among the files" in answer.json()["error"]
