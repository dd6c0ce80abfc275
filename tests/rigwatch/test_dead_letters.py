import csv
import io
from contextlib import closing
from functools import partial

import pytest

from btpf.events import Registration, event_json
from btpf.results import DeadLetter
from connectors.kafka.reading import Reader
from connectors.kafka.wire import read_events
from connectors.store.connection import open_store
from stream_app.embedded import EmbeddedRuntime
from stream_app.processor import Processor
from tests.servers.stack import Stack
from tests.support import rigwatch

SOUND = DeadLetter(reason="processing failed", payload=event_json(Registration(cell_id="a")), cell_id="=1+1")
BROKEN = DeadLetter(reason="not JSON", payload=b'{"type": "registration", "cell_id": "b"', origin="rig.py")


@pytest.fixture(params=["store", "kafka"])
def runtime(request, tmp_path, topic_prefix):
    """How to run a command on it, a destination into it, and the cells whose events it has been given."""
    if request.param == "store":
        store = tmp_path / "lab.db"

        def cells():
            with closing(open_store(store)) as connection:
                return [cell_id for (cell_id,) in connection.execute("SELECT cell_id FROM statuses ORDER BY 1")]

        def run(*arguments, **options):
            return rigwatch(*arguments, "--store", store, cwd=tmp_path, **options)

        return run, EmbeddedRuntime(store, Processor()), cells
    stack = Stack(request.getfixturevalue("kafka").address, None, topic_prefix, tmp_path, partitions=1)

    def sent():
        with closing(Reader(stack.cluster, "test")) as reader:
            messages = reader.messages(stack.cluster.events, 0)
            return [event.cell_id for message in messages for event in read_events(message.value())]

    return stack.run, stack.destination(), sent


def test_letters_are_listed_shown_sent_again_corrected_and_dropped(runtime, tmp_path):
    run, destination, cells = runtime
    run = partial(run, "dead-letters")
    with closing(destination):
        for letter in (SOUND, BROKEN, DeadLetter(reason="noise", payload=b"\xff")):
            destination.set_aside(letter)

    def listed():
        return list(csv.DictReader(io.StringIO(run("list").stdout)))

    sound, broken, noise = listed()
    assert (sound["cell_id"], broken["origin"], broken["reason"]) == ("'=1+1", "rig.py", "not JSON")
    assert run("show", broken["id"]).stdout.encode() == BROKEN.payload

    assert "Sent 1 of 3" in run("resend").stderr
    assert cells() == ["a"] and listed() == [broken, noise]

    (tmp_path / "mended.json").write_bytes(BROKEN.payload + b"}")
    run("resend", broken["id"], "--corrected", tmp_path / "mended.json")
    run("drop", noise["id"])
    assert cells() == ["a", "b"] and not listed()
    assert "there is no dead letter" in run("show", noise["id"], check=False).stderr
