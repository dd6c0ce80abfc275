import csv
import os
import re
import shutil
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import httpx
import pytest
from confluent_kafka import Consumer, TopicPartition

from tests.support import RIGWATCH, ROOT, rigwatch, unavailable

TOKEN = "sixteen-letters-or-more"


@contextmanager
def running(*arguments, env=None):
    """A server command on a free port, and the URL that it announces."""
    command = [*RIGWATCH, *map(str, arguments), "--port", "0"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env={**os.environ, **(env or {})}) as process:
        try:
            yield process, next(found[0] for line in process.stderr if (found := re.search(r"http://[\d.:]+", line)))
        finally:
            process.kill()


def test_the_example_reaches_the_page_and_what_was_answered_survives_a_kill(tmp_path):
    if not (shutil.which("sh") and shutil.which("curl")):
        unavailable("the example needs sh and curl")
    store, env = tmp_path / "lab.db", {"RIGWATCH_WEB__TOKEN": TOKEN}
    with running("listen", "--store", store, env=env) as (_, url):
        example = ["sh", ROOT / "examples" / "post_events.sh", url]
        assert subprocess.run(example, capture_output=True).returncode != 0
        for _ in range(2):
            assert subprocess.check_output(example, env={**os.environ, **env}) == b'{"accepted":3,"rejected":[]}\n'
        bad = {"type": "capacity", "cell_id": "example-1"}
        assert httpx.post(f"{url}/events", json=bad, headers={"Authorization": f"Bearer {TOKEN}"}).status_code == 422

    cycles = csv.DictReader(rigwatch("export", "cycles", "--store", store).stdout.splitlines())
    assert [(row["cell_id"], float(row["soh"])) for row in cycles] == [("example-1", 0.98)]
    with running("serve", "--store", store) as (process, url):
        (tile,) = httpx.get(f"{url}/api/rig").json()["view"]
        assert (tile["status"]["rig"], tile["status"]["voltage_v"], tile["condition"]) == ("bench", 3.62, "ok")
        (letter,) = httpx.get(f"{url}/api/models").json()["view"]["dead_letters"]["latest"]
        assert (letter["cell_id"], letter["reason"]) == ("example-1", "capacity.capacity_ah: Field required")
        process.terminate()
        assert process.wait(10) == 0


def test_listen_sends_events_and_dead_letters_to_kafka(kafka, topic_prefix):
    env = {"RIGWATCH_KAFKA_CLIENT__TOPIC_PREFIX": topic_prefix, "RIGWATCH_KAFKA_CLIENT__PARTITIONS": "1"}
    with running("listen", "--kafka", kafka.address, env=env) as (_, url):
        events = [{"type": "end", "cell_id": "kept-cell"}, {"type": "end", "cell_id": "odd-cell", "of": "days"}]
        assert httpx.post(f"{url}/events", json=events, timeout=120).json()["accepted"] == 1

    for topic, cell_id in ("events", b"kept-cell"), ("dead-letters", b"odd-cell"):
        consumer = Consumer({"bootstrap.servers": kafka.address, "group.id": topic_prefix})
        consumer.assign([TopicPartition(f"{topic_prefix}.{topic}", 0, 0)])
        message = consumer.poll(60)
        consumer.close()
        assert cell_id in message.value()


def test_a_request_that_waits_for_a_mute_broker_is_told_to_come_again_when_listen_stops():
    with socket.create_server(("127.0.0.1", 0)) as mute, ThreadPoolExecutor() as pool:
        mute.settimeout(60)
        with running("listen", "--kafka", f"127.0.0.1:{mute.getsockname()[1]}") as (process, url):
            answer = pool.submit(httpx.post, f"{url}/events", json={"type": "end", "cell_id": "a"}, timeout=60)
            with mute.accept()[0]:
                process.terminate()
                assert answer.result().status_code == 503
                process.wait(10)


@pytest.mark.parametrize("command", ["serve", "listen"])
def test_another_address_is_refused_without_a_token(tmp_path, command):
    done = rigwatch(command, "--store", tmp_path / "lab.db", "--host", "192.0.2.1", check=False)
    assert done.returncode != 0
    assert "needs a token" in done.stderr
    assert not list(tmp_path.iterdir())
