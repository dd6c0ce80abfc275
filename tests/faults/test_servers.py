"""A broker and a database that fail. Every case ends with the database of an undisturbed run."""

import threading
import time
from contextlib import closing

from tests.faults.replay import Replay, assert_same
from tests.servers.stack import Stack, wait_until
from tests.support import free_port


def test_the_broker_is_killed_and_comes_back(stack, apache_kafka, events, expected):
    replay = Replay(stack, events)
    stack.start_sink()
    stack.start_worker("disk").wait_for("worker ready")
    restart = threading.Timer(8, apache_kafka.start)
    replay.to(0.3)
    replay.to(0.6, fault=lambda: (apache_kafka.stop(), restart.start()))
    restart.join()
    replay.to(1.0)
    assert_same(stack.dump(), expected)


def test_the_database_is_down_for_a_minute(stack, influx, events, expected):
    replay = Replay(stack, events)
    sink = stack.start_sink()
    stack.start_worker()
    replay.to(0.3)
    stack.settle()
    replay.to(0.6, fault=influx.stop)
    back_at = time.monotonic() + 60
    replay.to(1.0)
    wait_until(lambda: sink.get("/health")[0] == 503, "the sink to say that it is unwell")
    assert "influxdb" in sink.get("/health")[1]
    alerts = len(expected["alert"])
    wait_until(lambda: sink.metrics()["rigwatch_sink_alerts_total",] >= alerts, "alerts to go out meanwhile")
    time.sleep(max(0, back_at - time.monotonic()))
    influx.start()
    assert_same(stack.dump(), expected)
    wait_until(lambda: sink.get("/health")[0] == 200, "the sink to be well again")


def test_the_database_answers_too_late(stack, influx, events, expected):
    replay = Replay(stack, events)
    with influx.forwarder() as forwarder:
        sink = stack.start_sink(forwarder.url, environment={"RIGWATCH_INFLUX_CLIENT__TIMEOUT_S": "2"})
        stack.start_worker()
        replay.to(0.3)
        stack.settle()
        replay.to(0.6, fault=lambda: setattr(forwarder, "delay_s", 3))
        sink.wait_for("waiting")
        forwarder.delay_s = 0.3
        replay.to(1.0)
        assert_same(stack.dump(), expected)


def test_the_database_refuses_one_line_of_a_batch(stack, influx, events, expected):
    refused = expected["reading"][500]
    with influx.forwarder() as forwarder:
        forwarder.refuse = f" {refused['time']}"
        stack.start_sink(forwarder.url)
        stack.start_worker()
        Replay(stack, events).to(1.0)
        stack.settle()
        letters = stack.letters()
        forwarder.refuse = None
    found = stack.dump()
    lost = [row for row in expected["reading"] if row["time"] == refused["time"]]
    assert_same(
        found, {**expected, "reading": [row for row in expected["reading"] if row not in lost]}, ["dead_letter"]
    )
    assert {letter.cell_id for letter in letters} == {row["cell_id"] for row in lost}
    assert all("InfluxDB refused" in letter.reason for letter in letters)


def test_with_no_servers_both_wait_and_say_why_and_end_cleanly(topic_prefix, tmp_path):
    with closing(Stack(f"127.0.0.1:{free_port()}", None, topic_prefix, tmp_path)) as stack:
        stack.bucket = "results"
        for service in (stack.start_worker(), stack.start_sink(f"http://127.0.0.1:{free_port()}")):
            assert "check that the broker is running" in service.wait_for("waiting")["message"]
            assert service.get("/health")[0] == 503
            service.terminate()
