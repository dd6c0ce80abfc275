"""The page and its files with the real programs around them: a proxy, a spreadsheet, mail, a webhook and Kafka."""

import csv
import re
import shutil
import socket
import subprocess
from contextlib import closing, contextmanager

import httpx
import pytest
from playwright.sync_api import expect

import rigwatch as api
from btpf.events import End, MeasuredCapacity, Registration
from connectors.store import open_store
from connectors.store.queries.cells import statuses
from connectors.web.settings import WebSettings
from rigwatch.running.digest import digests
from rigwatch.running.page import open_page
from rigwatch.running.wiring import open_destination
from rigwatch.settings.tables import Settings
from stream_app.alerts.channel import TemperatureRule
from tests.dashboards.page.browsing import drawn
from tests.dashboards.page.stores import campaign, hot_samples, status, write
from tests.servers.recipients import Mailbox, Webhook
from tests.servers.stack import Stack, wait_until
from tests.support import free_port, rigwatch, unavailable

PROXY = """
daemon off; master_process off; pid nginx.pid; error_log stderr;
events {{}}
http {{
    access_log off;
    client_body_temp_path t; proxy_temp_path t; fastcgi_temp_path t; uwsgi_temp_path t; scgi_temp_path t;
    server {{ listen 127.0.0.1:{port}; location /lab/ {{ proxy_pass {url}/; }} }}
}}
"""


def program(name, package):
    return shutil.which(name) or shutil.which(name, path="/usr/sbin") or unavailable(f"{package} is not installed")


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def proxied(url, folder):
    """nginx with its usual settings, which serves the page under a path and gives it another Host."""
    (folder / "nginx.conf").write_text(PROXY.format(port=(port := free_port()), url=url), encoding="utf-8")
    with subprocess.Popen([program("nginx", "nginx"), "-p", folder, "-e", "stderr", "-c", "nginx.conf"]) as nginx:
        try:
            wait_until(lambda: is_listening(port), "nginx")
            yield f"http://127.0.0.1:{port}/lab"
        finally:
            nginx.terminate()


def test_the_page_works_under_a_path_behind_a_proxy(page, lab, tmp_path):
    web = {"token": "a-token-for-reading", "write_token": "a-token-for-writing"}
    with open_page(Settings(web=WebSettings(**web)), lab, "127.0.0.1", 0) as own, proxied(own, tmp_path) as url:
        assert httpx.get(f"{url}/api/rig").status_code == 401
        page.goto(f"{url}/?view=cell&cell=A17")
        page.get_by_label("Token").fill(web["token"])
        page.keyboard.press("Enter")
        drawn(page, "Health by cycle")
        assert page.url == f"{url}/?view=cell&cell=A17"
        with page.expect_download() as download:
            page.get_by_role("link", name="Cycles", exact=True).click()
        assert download.value.path().read_text(encoding="utf-8-sig").splitlines()[1].startswith("A17,1,")
        page.get_by_role("button", name="Acknowledge").first.click()
        page.get_by_label("Write token").fill(web["write_token"])
        page.keyboard.press("Enter")
        expect(page.locator(".callouts")).to_contain_text("acknowledged")


def test_libreoffice_opens_the_workbook_and_runs_no_text_as_a_formula(store, tmp_path):
    write(store, *campaign({"=1+1": [60.5, 64.5, 70.5], "slow": [150, 160, 175]}))
    rigwatch("export", "workbook", "--store", store, "--out", book := tmp_path / "lab.xlsx")
    every_sheet = "csv:Text - txt - csv (StarCalc):44,34,76,1,,0,false,true,false,false,false,-1"
    profile = f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}"
    command = [program("soffice", "LibreOffice"), profile, "--headless", "--convert-to", every_sheet, book]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, timeout=600)

    def sheet(name):
        return list(csv.DictReader((tmp_path / f"lab-{name}.csv").read_text(encoding="utf-8").splitlines()))

    assert [(row["protocol"], row["median life to 80 % SoH / cycles"]) for row in sheet("Comparison")[:2]] == [
        ("=1+1", "65"),
        ("slow", "100"),
    ]
    assert [float(row["soh"]) for row in sheet("Cycles")] == pytest.approx(api.read(store).cycles()["soh"].to_pylist())
    lives = [(float(row["life_cycles"]), float(row["life_days"])) for row in sheet("Summary")[:3]]
    assert lives == [(cycles, pytest.approx((cycles - 1) / 24, abs=1e-4)) for cycles in (61, 65, 71)]


@pytest.fixture
def inboxes():
    servers = Mailbox(), Webhook(), Webhook()
    for server in servers:
        server.start()
    yield servers
    for server in servers:
        server.stop()


@pytest.mark.parametrize("ending", ["runs out", "is ended from a page that knows no recipients"])
def test_a_silence_holds_back_mail_and_webhooks_and_its_end_sends_what_still_fires(store, inboxes, ending):
    mail, hook, anns = inboxes
    notifications = {"urls": [mail.url, hook.url], "owners": {"ann": [anns.url]}, "group_wait_s": 0}
    settings = Settings(notifications=notifications, rules=[TemperatureRule(above_c=60)])
    with (
        open_destination(settings, store=store, kafka=None, live=True) as lab,
        open_page(Settings(), store, "127.0.0.1", 0) as url,
    ):

        def answer(**fields):
            action = {"action": "answer", "cells": ["quiet"], **fields}
            httpx.post(f"{url}/actions", json=action, timeout=60).raise_for_status()

        lab.send([Registration(cell_id="quiet", labels={"owner": "Ann"}), hot_samples("quiet", temperature_c=25.0)])
        lab.settle()
        answer(answer="silence", hours=1)
        lab.send([hot_samples("quiet", after_s=100), hot_samples("loud")])
        lab.settle()
        for inbox in mail, hook:
            assert [title for title, _ in inbox.wait_for(1)] == ["Warning: temperature on cell loud"]
        assert anns.received == []

        answer(answer="silence", hours=1 / 3600) if ending == "runs out" else answer(answer="unsilence")
        for title, body in mail.wait_for(2)[1], hook.wait_for(2)[1], anns.wait_for(1)[0]:
            assert (title, "its silence has ended" in body) == ("Warning: temperature on cell quiet", True)
        assert httpx.get(f"{url}/api/alerts", timeout=60).json()["view"]["silences"] == []
    assert [len(inbox.received) for inbox in inboxes] == [2, 2, 1]


def test_each_owner_gets_a_digest_of_their_own_cells():
    def cell(cell_id, owner, **changes):
        return status(cell_id, labels={"owner": owner}, unchecked=("no temperature",), **changes)

    cells = [
        cell("a1", "Ann"),
        cell("a2", "ann"),
        cell("b1", "Ben"),
        cell("c1", "Cem", activity="ended"),
        cell("x", ""),
    ]
    named = {one.owner: re.findall(r"(?m)^(\w+): no", one.message) for one in digests(1, "watch", [], cells)}
    assert named == {"": ["a1", "a2", "b1", "x"], "ann": ["a1", "a2"], "ben": ["b1"]}


def test_the_buttons_work_on_the_store_of_a_kafka_sink(kafka, influx, topic_prefix, store, tmp_path):
    def cells():
        with closing(open_store(store)) as connection:
            return {one.cell_id: one for one in statuses(connection)}

    def until(condition, what):
        return wait_until(lambda: store.exists() and condition(), lambda: f"{what}\n{stack.logs()}", 120)

    def view(name, **query):
        return httpx.get(f"{url}/api/{name}", params=query, timeout=60).json()["view"]

    def act(**action):
        answer = httpx.post(f"{url}/actions", json=action, timeout=120)
        assert answer.status_code == 200, answer.text

    def in_use():
        return [record["published"][0]["definition"] for record in view("models")["definitions"]]

    with closing(Stack(kafka.address, influx, topic_prefix, tmp_path)) as stack:
        stack.start_worker(), stack.start_sink(store=store)
        for place, life in enumerate(range(80, 200, 15)):
            cell = {"cell_id": f"c{place}"}
            fade = (
                MeasuredCapacity(cycle=n, capacity_ah=1 - 0.2 * (n / life) ** 3, **cell) for n in range(1, life + 8)
            )
            first = Registration(nominal_capacity_ah=1, labels={"project": "Acme"}, **cell)
            stack.send([first, *fade, *[End(**cell)] * (place > 0)])
        until(lambda: sum(one.activity == "ended" for one in cells().values()) == 7 and cells()["c0"].firing, "cells")
        with open_page(Settings(kafka_client=stack.cluster.settings), store, "127.0.0.1", 0) as url:
            act(action="answer", cells=["c0"], answer="acknowledge", rule="soh_warning")
            act(action="note", cell="c0", text="seen", cycle=3)
            until(lambda: any(alert.acknowledged for alert in cells()["c0"].firing), "the acknowledgement")
            until(lambda: view("cell", cell="c0")["notes"], "the note")

            act(action="answer", cells=["c0"], answer="silence", rule="soh_critical", hours=1 / 3600)
            until(lambda: view("alerts", search="silence has ended")["history"]["total"], "the end of the silence")

            act(action="learn")
            (learnt,) = until(in_use, "a definition")
            until(lambda: learnt in api.read(store).predictions()["definition"].to_pylist(), "its predictions")
            stack.run("definitions", "withdraw", learnt, "--store", store)
            until(lambda: not in_use(), "its withdrawal")
            act(action="restore", definition=learnt)
            until(lambda: in_use() == [learnt], "its return")

            act(action="close", project="Acme")
            until(lambda: all(tile["closed"] for tile in view("rig")), "the closing")
