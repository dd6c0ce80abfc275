import http.client
import json
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import jsonschema
import pytest

from btpf.errors import DeliveryError
from connectors.web.endpoint import endpoint_app
from connectors.web.request_body import MAX_EVENTS
from connectors.web.server import serving
from connectors.web.settings import WebSettings


class Recorder:
    """A destination that keeps only what was flushed, and notices two threads inside it at once."""

    def __init__(self):
        self.pending, self.safe, self.failure = [], [], None

    def send(self, events):
        assert not self.pending
        self.pending += events

    def set_aside(self, letter):
        self.pending.append(letter)

    def flush(self):
        time.sleep(0.002)
        pending, self.pending = self.pending, []
        if self.failure:
            raise self.failure
        self.safe += pending


@pytest.fixture(scope="module")
def running():
    destination, settings = Recorder(), WebSettings(max_request_mb=0.5)
    app = endpoint_app(destination, settings)
    with serving(app, "127.0.0.1", 0, settings) as url, httpx.Client(base_url=url) as client:
        yield client, destination


@pytest.fixture
def client(running):
    return running[0]


@pytest.fixture(autouse=True)
def destination(running):
    running[1].__init__()
    return running[1]


def capacity(cycle, **changes):
    return {"type": "capacity", "cell_id": "µ\u2028cell", "cycle": cycle, "capacity_ah": 1.0, **changes}


def lines(*events, end="\n"):
    return "".join(json.dumps(event, ensure_ascii=False) + end for event in events)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    ("body", "cycles"),
    [
        (json.dumps(capacity(1), indent=2), [1]),
        (json.dumps([capacity(1), capacity(2)], indent=2), [1, 2]),
        (lines(capacity(1), capacity(2), end="\r\n\r\n"), [1, 2]),
        ("[]", []),
    ],
    ids=["one", "list", "lines", "empty list"],
)
def test_events_are_safe_by_the_time_of_the_answer(client, destination, body, cycles, encoding):
    answer = client.post("/events", content=body.encode(encoding))
    assert (answer.status_code, answer.json()) == (200, {"accepted": len(cycles), "rejected": []})
    assert [(event.cell_id, event.cycle) for event in destination.safe] == [("µ\u2028cell", n) for n in cycles]


@pytest.mark.parametrize("write", [json.dumps, lambda events: lines(*events)], ids=["list", "lines"])
def test_a_malformed_event_is_set_aside_and_its_neighbours_are_kept(client, destination, write):
    bad = capacity(2, cell_id="b", capacity_ah=-1)
    answer = client.post("/events", content=write([capacity(1), bad, capacity(3), capacity(4, version=2), 5]))
    assert (answer.status_code, answer.json()["accepted"]) == (422, 2)
    reasons = {item["position"]: item["reason"] for item in answer.json()["rejected"]}
    assert list(reasons) == [1, 3, 4]
    assert "capacity_ah" in reasons[1]
    assert "upgrade rigwatch" in reasons[3]
    assert "JSON object" in reasons[4]
    first, third, letter, *_ = destination.safe
    assert (first.cycle, third.cycle) == (1, 3)
    assert (json.loads(letter.payload), letter.cell_id, letter.reason) == (bad, "b", reasons[1])


@pytest.mark.parametrize("line", [b'{"type": "capa', b'{"type": "end", "cell_id": "\xb5"}'], ids=["cut", "latin-1"])
def test_a_broken_line_costs_only_itself(client, destination, line):
    answer = client.post("/events", content=lines(capacity(1)).encode() + line + b"\n" + lines(capacity(2)).encode())
    assert answer.json()["accepted"] == 2
    assert destination.safe[-1].payload == line


@pytest.mark.parametrize(
    "body",
    [
        f"[\n{json.dumps(capacity(1))}\n{json.dumps(capacity(2))}\n]".encode(),
        json.dumps(capacity(1), indent=2)[:-1].encode(),
        b"[" * 100_000,
        bytes(range(256)),
        b'{"type": "\\ud800", "cell_id": "\\ud800"}',
    ],
    ids=["list without commas", "cut object", "deep", "binary", "half a character"],
)
def test_a_body_that_cannot_be_split_is_kept_whole(client, destination, body):
    answer = client.post("/events", content=body)
    assert (answer.status_code, answer.json()["accepted"]) == (422, 0)
    assert [letter.payload for letter in destination.safe] == [body]


def test_a_failed_delivery_asks_for_the_request_again(client, destination):
    destination.failure = DeliveryError("the disk is full")
    answer = client.post("/events", json=capacity(1))
    assert (answer.status_code, answer.headers["Retry-After"]) == (503, "5")
    assert "the disk is full" in answer.json()["error"]
    destination.failure = None
    assert client.post("/events", json=capacity(1)).status_code == 200
    assert len(destination.safe) == 1


def test_an_oversized_request_is_refused_before_its_body_is_sent(client):
    connection = http.client.HTTPConnection(client.base_url.host, client.base_url.port, timeout=30)
    connection.request("POST", "/events", headers={"Content-Length": str(10**9)})
    answer = connection.getresponse()
    assert answer.status == 413
    assert b"at most 0.5 MB" in answer.read()
    connection.close()


@pytest.mark.parametrize(
    ("request_", "status", "words"),
    [
        ({"content": iter([b" " * 100_000] * 6)}, 413, "max_request_mb"),
        ({"content": b"{}\n" * (MAX_EVENTS + 1)}, 413, f"at most {MAX_EVENTS} events"),
        ({"content": b"\n"}, 400, "empty"),
        ({"content": b"x", "headers": {"Content-Encoding": "gzip"}}, 415, "compression"),
    ],
    ids=["chunked", "too many", "empty", "compressed"],
)
def test_a_refused_request_says_why_and_keeps_nothing(client, destination, request_, status, words):
    answer = client.post("/events", **request_)
    assert answer.status_code == status
    assert words in answer.json()["error"]
    assert not destination.safe


def test_requests_reach_the_destination_one_at_a_time(client, destination):
    with ThreadPoolExecutor(8) as pool:
        answers = list(pool.map(lambda cycle: client.post("/events", json=capacity(cycle)), range(40)))
    assert {answer.status_code for answer in answers} == {200}
    assert sorted(event.cycle for event in destination.safe) == list(range(40))


def test_the_served_schema_judges_events(client):
    validator = jsonschema.Draft202012Validator(client.get("/schema").json())
    assert validator.is_valid(capacity(1))
    assert not validator.is_valid(capacity(1, capacity_ah=-1))


def test_a_wrong_path_points_to_the_right_one(client):
    assert "/events" in client.post("/event", json=capacity(1)).json()["error"]
