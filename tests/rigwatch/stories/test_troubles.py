"""Input beyond the limits, and work that fails or is left half done."""

import json
import subprocess
import time

import httpx
import pytest

from btpf import edits
from btpf.errors import EventError, RigwatchError
from btpf.events import parse_event
from btpf.observer import Observer
from rigwatch.running.page import open_page
from rigwatch.running.wiring import open_runtime
from rigwatch.settings.tables import Settings, load_settings
from stream_app.embedded import EmbeddedRuntime
from stream_app.history import rebuilder
from stream_app.history.rebuild import Rebuild
from stream_app.processor import Processor
from tests.servers.stack import wait_until
from tests.stream_app.history.lab import Lab, part
from tests.support import RIGWATCH


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({f"field{number}": 0 for number in range(200_000)}, "at most 100 fields"),
        ({"excluded_cycles": ["x"] * 200_000}, "excluded_cycles holds at most 20000"),
        ({"type": "edit", "values": {"labels": dict.fromkeys(map(str, range(50_000)))}}, "labels holds at most"),
        ({"type": "sources", "order": [0] * 50_000}, "order holds at most"),
    ],
    ids=["fields", "cycles", "values", "order"],
)
def test_an_event_with_too_many_entries_is_refused_unchecked(fields, words):
    with pytest.raises(EventError, match=words):
        parse_event(json.dumps({"type": "registration", "cell_id": "a"} | fields))


@pytest.mark.parametrize(
    "value", ["[" * 5000 + "]" * 5000, "[" * 20 + "]" * 20, "9" * 5000, "9" * 400], ids=["deep", "20", "long", "400"]
)
def test_settings_beyond_the_limits_are_refused(tmp_path, value):
    (path := tmp_path / "rigwatch.toml").write_text(f"[processing]\nreading_interval_s = {value}\n")
    with pytest.raises(RigwatchError, match="beyond the limits of a settings file"):
        load_settings(path)


@pytest.mark.parametrize("rows", [1, 3, 1000])
def test_a_processing_error_costs_only_its_row(tmp_path, monkeypatch, rows):
    samples, observe = part(0), Observer.observe
    samples.voltage_v[100] = 3.14159

    def observe_or_raise(self, event, *arguments):
        assert 3.14159 not in getattr(event, "voltage_v", ())
        return observe(self, event, *arguments)

    monkeypatch.setattr(Observer, "observe", observe_or_raise)
    lab = Lab(tmp_path, gather=True).send(*(samples.rows(row, row + rows) for row in range(0, samples.size, rows)))
    lab.send(edits.rebuild("a"))
    assert [json.loads(one)["voltage_v"] for one in lab.column("SELECT payload FROM dead_letters")] == [[3.14159]]
    assert len(lab.column("SELECT cycle FROM cycles")) >= 2


def leave_stale(lab):
    """As a process does that is killed after an edit."""
    runtime = EmbeddedRuntime(lab.store, Processor())
    runtime.send([edits.set_values("a", {"nominal_capacity_ah": 1.25})])
    runtime.close(patience_s=0.0)
    assert lab.column("SELECT soh FROM cycles")[0] == 1.0


def test_serve_alone_finishes_a_rebuild(tmp_path):
    leave_stale(lab := Lab(tmp_path).send(part(0)))
    with subprocess.Popen(
        [*RIGWATCH, "serve", "--store", lab.store, "--port", "0"], stderr=subprocess.DEVNULL
    ) as serve:
        try:
            wait_until(lambda: lab.column("SELECT round(soh, 6) FROM cycles")[0] == 0.8, "the rebuild")
        finally:
            serve.terminate()


def test_a_failure_in_the_background_shows_in_health_until_it_is_over(tmp_path, monkeypatch):
    leave_stale(lab := Lab(tmp_path).send(part(0)))
    monkeypatch.setattr(rebuilder, "_AFTER_A_FAILURE_S", 0.5)
    monkeypatch.setattr("rigwatch.running.background._TENDING_S", 0.1)
    step = Rebuild.step
    monkeypatch.setattr(Rebuild, "step", lambda _: time.sleep(0.01) or 1 / 0)
    with open_runtime(Settings(), lab.store, live=True), open_page(Settings(), lab.store, "127.0.0.1", 0) as url:
        health = f"{url.rstrip('/')}/health"
        wait_until(lambda: "division by zero" in httpx.get(health).text, "the failure")
        assert httpx.get(health).status_code == 503
        monkeypatch.setattr(Rebuild, "step", step)
        wait_until(lambda: httpx.get(health).status_code == 200, "its end")
