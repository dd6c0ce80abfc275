"""Who may change a store from the page, and where the change goes."""

import httpx
import pytest

from btpf.errors import RigwatchError
from connectors.store import open_store
from connectors.store.edits import edit_log
from connectors.store.facts import set_fact
from connectors.web.settings import WebSettings
from rigwatch.running import page as running_page
from rigwatch.running.page import open_page
from rigwatch.settings.tables import Settings

READ, WRITE = "a-token-for-reading", "a-token-for-writing"
NOTE = {"action": "note", "cell": "A17", "text": "seen"}


@pytest.fixture
def serve(lab, servers):
    def start(**web):
        url = servers.enter_context(open_page(Settings(web=WebSettings(**web)), lab, "127.0.0.1", 0))
        return servers.enter_context(httpx.Client(base_url=url, timeout=120, follow_redirects=True))

    return start


def notes(store):
    connection = open_store(store)
    try:
        return [logged.edit.text for logged in edit_log(connection)]
    finally:
        connection.close()


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


@pytest.mark.parametrize("web", [{}, {"token": READ, "write_token": WRITE}])
def test_a_change_from_another_site_is_refused(lab, serve, web):
    client = serve(**web)
    client.headers.update(bearer(WRITE))
    for headers in (
        {"Origin": "https://site.example"},
        {"Origin": "null"},
        {"Origin": "http://127.0.0.1:1"},
        {"Sec-Fetch-Site": "cross-site"},
        {"Sec-Fetch-Site": "same-site"},
    ):
        assert client.post("/actions", json=NOTE, headers=headers).status_code == 403
    assert client.post("/actions", json=NOTE, headers={"Content-Type": "text/plain"}).status_code == 415
    assert "access-control-allow-origin" not in client.options("/actions").headers
    assert client.get("/actions", params=NOTE).status_code == 405
    assert notes(lab) == []
    assert client.post("/actions", json=NOTE, headers={"Origin": str(client.base_url)}).status_code == 200
    assert notes(lab) == ["seen"]


def test_a_reader_cannot_write(lab, serve):
    client = serve(token=READ, write_token=WRITE)
    assert client.get("/", params={"token": READ}).status_code == 200
    for headers in {}, bearer(READ), bearer(f"{WRITE}x"):
        assert client.post("/actions", json=NOTE, headers=headers).status_code == 401
    assert notes(lab) == []


@pytest.mark.parametrize(("web", "reason"), [({"token": READ}, "WRITE_TOKEN"), ({"read_only": True}, "read-only")])
def test_a_page_that_is_read_only_says_why(lab, serve, web, reason):
    client = serve(**web)
    client.headers.update(bearer(READ))
    answer = client.post("/actions", json=NOTE)
    assert (answer.status_code, reason in answer.json()["error"]) == (403, True)
    assert reason in client.get("/api/rig").json()["access"]["read_only"]
    assert notes(lab) == []


def test_the_two_tokens_must_differ(serve):
    with pytest.raises(RigwatchError, match="every reader could write"):
        serve(token=READ, write_token=READ)


def test_a_wrong_change_is_refused_with_its_cause(lab, serve):
    client = serve()
    for action, code, cause in (
        ({"action": "format"}, 400, "format"),
        ({**NOTE, "cell": "A71"}, 422, "no cell 'A71'"),
        ({**NOTE, "text": " "}, 422, "text"),
        ({"action": "exclude", "cell": "A17", "cycles": "soon"}, 422, "list of cycles"),
        (
            {"action": "edit", "cell": "A17", "values": {"nominal_capacity_ah": "-1"}},
            422,
            "the nominal capacity must be greater than 0",
        ),
        ({"action": "edit", "cell": "A17", "rename": "A18"}, 422, "already"),
        ({"action": "answer", "cells": ["A17"], "answer": "silence", "rule": "nonsense"}, 422, "no rule"),
    ):
        answer = client.post("/actions", json=action)
        assert (answer.status_code, cause in answer.json()["error"]) == (code, True), answer.text
    assert notes(lab) == []


def test_on_a_sinks_store_changes_go_to_the_sinks_kafka(lab, serve, monkeypatch):
    connection = open_store(lab, read_only=False)
    set_fact(connection, "kafka", "the-sinks-servers")
    connection.close()
    sent_to = []
    for name in "answer_alerts", "end_tests", "apply_edits":
        monkeypatch.setattr(running_page, name, lambda *_, store, kafka: sent_to.append(kafka) or "sent")
    client = serve()
    for action in (
        NOTE,
        {"action": "end", "cells": ["A17"]},
        {"action": "answer", "cells": ["A17"], "answer": "silence"},
    ):
        client.post("/actions", json=action).raise_for_status()
    assert sent_to == ["the-sinks-servers"] * 3
