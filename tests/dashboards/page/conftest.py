import os
import re
import shutil
from contextlib import ExitStack

import httpx
import pytest
from playwright.sync_api import expect, sync_playwright

from connectors.web.settings import WebSettings
from dashboards.page import serve_page
from tests.dashboards.page.stores import simulated_lab
from tests.support import unavailable

QUIET_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
PATIENCE_MS = int(os.environ.get("BROWSER_PATIENCE_MS", 60_000))
OWN_URL = re.compile(r"http://127\.0\.0\.1:|data:|file:.*/report\.html$")


@pytest.fixture
def store(tmp_path):
    return tmp_path / "lab.db"


@pytest.fixture
def servers():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def url(store, servers):
    return servers.enter_context(serve_page(store, "127.0.0.1", 0, WebSettings()))


@pytest.fixture
def client(url):
    with httpx.Client(base_url=url, timeout=60) as client:
        yield client


@pytest.fixture
def view(client):
    return lambda name, **query: client.get(f"/api/{name}", params=query).raise_for_status().json()["view"]


@pytest.fixture(scope="session")
def lab_folder(tmp_path_factory):
    return simulated_lab(tmp_path_factory.mktemp("lab") / "lab.db").parent


@pytest.fixture
def lab(store, lab_folder):
    """The test's store, with two simulated cells and their archive in it."""
    shutil.copytree(lab_folder, store.parent, dirs_exist_ok=True)
    return store


# For one module only, since Playwright keeps an event loop running that other modules' tests would trip over.
@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        unavailable("chromium is not on PATH")
    expect.set_options(timeout=PATIENCE_MS)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=QUIET_FLAGS)


@pytest.fixture
def page(browser):
    """A tab that fails its test on a script error, a breach of the policy, a dialog or a request to another host."""
    faults = []
    with browser.new_context(timezone_id="Asia/Tokyo") as context:
        context.set_default_timeout(PATIENCE_MS)
        page = context.new_page()
        page.on("pageerror", faults.append)
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        page.on("console", lambda line: "Content Security Policy" in line.text and faults.append(line.text))
        page.on("request", lambda request: OWN_URL.match(request.url) or faults.append(request.url))
        yield page
    assert not faults
