import csv
import io
import json
import socket
import struct
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from itertools import pairwise

import pytest

from btpf.errors import MissingExtraError
from connectors.cyclers.arbin import Arbin
from connectors.cyclers.cycler import CyclerError, Link, LoginError
from connectors.cyclers.maccor import Maccor
from connectors.cyclers.polling import Poller
from connectors.cyclers.rounds import rounds
from rigwatch.simulator import SimulatedRig
from tests.connectors.cyclers.spoofers import CHANNELS, Spoofed, eventually
from tests.support import RIGWATCH, rigwatch

VENDORS = {"arbin": Arbin, "maccor": Maccor}
RIG = SimulatedRig(cells=1, cycles=1, sample_interval_s=600, rpt_every_cycles=0, eis_every_cycles=0)
_, SAMPLES, _ = RIG.events("sim-a-01")


@pytest.fixture(params=VENDORS)
def spoofed(request):
    spoofed = Spoofed(request.param)
    spoofed.start()
    spoofed.reset()
    yield spoofed
    spoofed.stop()


class Kept(list):
    send = list.extend

    def flush(self):
        pass


def test_simulated_readings_come_back_and_nothing_but_questions_is_sent(spoofed, monkeypatch):
    requests, send = [], Link.send
    monkeypatch.setattr(Link, "send", lambda link, request: (requests.append(request), send(link, request)))
    with closing(VENDORS[spoofed.vendor](spoofed.settings)) as cycler:
        assert cycler.connect() == CHANNELS
        for row in range(SAMPLES.size):
            spoofed.show(2, SAMPLES, row)
            reading = cycler.read(2)[2]
            assert reading.activity == "running"
            assert {"test_time_s", "voltage_v", "current_a", "cycle", "step_id"} <= reading.values.keys()
            assert reading.values == pytest.approx({name: getattr(SAMPLES, name)[row] for name in reading.values})
        spoofed.halt(2)
        assert (cycler.read(1)[1].activity, cycler.read(2)[2].activity) == ("ended", "halted")
    if spoofed.vendor == "arbin":
        assert {struct.unpack_from("<L", request, 12)[0] for request in requests} == {0xEEAB0001, 0xEEAB0003}
    else:
        parameters = [json.loads(request)["params"] for request in requests]
        assert {(each["FClass"], each["FNum"]) for each in parameters} == {(1, 2), (4, 7)}


def test_an_answer_for_another_channel_is_not_taken_for_the_one_asked(spoofed, caplog):
    spoofed.answer_as(2, 1)
    with closing(rounds(VENDORS[spoofed.vendor](spoofed.settings), spoofed.settings, threading.Event())) as polled:
        assert [list(next(polled).readings) for _ in range(2)] == [[1], [1]]
    assert caplog.text.count("asked for channel 2, the cycler answers for another") == 1


def test_a_status_that_the_library_does_not_know_stops_no_other_channel(spoofed):
    spoofed.show(2, SAMPLES, 0)
    spoofed._update(1, {"status": 31}, {"Stat": 31})
    with closing(rounds(VENDORS[spoofed.vendor](spoofed.settings), spoofed.settings, threading.Event())) as polled:
        assert [reading.activity for _, reading in next(polled).readings.values()] == ["halted", "running"]


def test_one_channels_error_stays_its_own(spoofed, monkeypatch):
    spoofed.show(2, SAMPLES, 0)
    cycler = VENDORS[spoofed.vendor](spoofed.settings)
    if spoofed.vendor == "maccor":
        spoofed._update(1, {}, {"Voltage": None})
    else:
        ask = cycler._ask
        monkeypatch.setattr(
            cycler, "_ask", lambda kind, fields: ask(kind, fields)[: 99 if fields.get("channel") == 0 else None]
        )
    with closing(rounds(cycler, spoofed.settings, threading.Event())) as polled:
        for round_ in (next(polled), next(polled)):
            assert list(round_.readings) == [2] and round_.problem.startswith("channel 1 cannot be read")
    spoofed._update(1, {}, {"Voltage": 0.0})


@pytest.mark.filterwarnings("ignore:Exception in thread.*service_loop")  # a spoofer cannot bear a reset
def test_an_outage_is_a_gap_and_a_finished_test_is_ended(spoofed, tmp_path, caplog):
    events, stop = Kept(), threading.Event()
    spoofed.show(1, SAMPLES, 0)
    with ThreadPoolExecutor() as threads:
        polling = threads.submit(Poller([spoofed.settings], tmp_path / "poll.json").run, events, stop)
        try:
            eventually(lambda: events)
            with silenced(spoofed):
                eventually(lambda: "trying again" in caplog.text)
                spoofed.show(1, SAMPLES, 1)
            eventually(lambda: events[-1].test_time_s[0] > 1)
            spoofed.finish(1)
            eventually(lambda: events[-1].type == "end")
        finally:
            stop.set()
        polling.result()
    jumps = [after.index - before.index for before, after in pairwise(events)]
    assert len([jump for jump in jumps if jump != 1]) == 1
    assert len({(event.cell_id, event.source) for event in events}) == 1
    assert "answer again" in caplog.text


@contextmanager
def silenced(spoofed):
    """A spoofer stops only when its clients are quiet, so its answers are cut off first."""
    with pytest.MonkeyPatch.context() as patch:

        def fail(_):
            raise CyclerError("the cable is out")

        patch.setattr(Link, "receive_more", fail)
        spoofed.stop()
    yield
    time.sleep(10 * spoofed.settings.interval_s)
    spoofed.start()


def test_retries_back_off_and_a_wrong_password_waits_long():
    class Unreachable:
        errors = [CyclerError("down")] * 12 + [LoginError("refused")]

        def connect(self):
            raise self.errors.pop(0)

        def close(self):
            pass

    class Waits(list):
        wait = list.append

        def is_set(self):
            return not Unreachable.errors

    waits_s = Waits()
    polled = list(rounds(Unreachable(), Spoofed("maccor").settings.model_copy(update={"interval_s": 5}), waits_s))
    assert {(len(one.readings), one.problem) for one in polled} == {
        (0, "down; trying again"),
        (0, "refused; trying again"),
    }
    assert waits_s == pytest.approx([5, 10, 20, *[30] * 9, 600], abs=2)


@contextmanager
def answering(vendor, reply):
    """A client whose server gives this one reply and hangs up."""
    spoofed = Spoofed(vendor)
    with socket.create_server(("127.0.0.1", spoofed.port)) as server, ThreadPoolExecutor() as threads:

        def serve():
            with server.accept()[0] as connection:
                connection.recv(4096)
                connection.sendall(reply())

        server.settimeout(30)
        threads.submit(serve)
        with closing(VENDORS[vendor](spoofed.settings)) as cycler:
            yield cycler


def cti(message, **fields):
    from pyctiarbin import Msg

    return getattr(Msg, message).Server.pack(fields)


def test_an_arbin_reply_that_holds_every_channel_is_read_whole():
    def reply():
        first = cti("ChannelInfo", number_of_channels=2, voltage_v=3.5, aux_temperature_count=3)[:1777]
        whole = (
            first
            + struct.pack("<6f", 25, 0, 31.5, 0, 3276.7, 0)
            + cti("ChannelInfo", channel=1, voltage_v=4.0)[24:1779]
        )
        whole[8:12] = struct.pack("<L", len(whole))
        return whole

    with answering("arbin", reply) as cycler:
        found = {channel: reading.values for channel, reading in cycler.read(2).items()}
    assert (found[1]["voltage_v"], found[1]["temperature_c"], found[2]["voltage_v"]) == (3.5, 31.5, 4.0)


@pytest.mark.parametrize(
    ("vendor", "reply", "message"),
    [
        ("arbin", lambda: cti("Login", result=2), "refused the login of 'reader'"),
        ("arbin", lambda: cti("Login")[:100], "closed the connection"),
        ("arbin", lambda: cti("ChannelInfo"), "not asked for"),
        ("maccor", lambda: b'{"result": {\r\n', "closed the connection"),
        ("maccor", lambda: b'{"error": "no"}\r\n', "not MacNet"),
    ],
)
def test_a_reply_that_is_refused_cut_or_foreign(vendor, reply, message):
    with answering(vendor, reply) as cycler, pytest.raises((CyclerError, LoginError), match=message):
        cycler.connect()


@pytest.mark.parametrize(("vendor", "package"), [("arbin", "pyctiarbin"), ("maccor", "pymacnet")])
def test_a_missing_extra_is_named(vendor, package, monkeypatch):
    settings = Spoofed(vendor).settings
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(MissingExtraError, match=rf"\[{vendor}\]"):
        VENDORS[vendor](settings)


def test_the_command_stores_a_polled_cycle(spoofed, tmp_path):
    options = "".join(f"{name} = {json.dumps(value)}\n" for name, value in spoofed.options.items())
    (tmp_path / "rigwatch.toml").write_text(
        f'[[cyclers]]\n{options}interval_s = 0.05\nchannels = [1]\ncells = {{ 1 = "A17" }}\n', encoding="utf-8"
    )
    positions = tmp_path / "rigwatch-poll.json"

    def followed():
        return json.loads(positions.read_bytes())["rigs"][spoofed.vendor].get("1", {}) if positions.exists() else {}

    with subprocess.Popen([*RIGWATCH, "poll", "--store", "lab.db"], cwd=tmp_path) as process:
        try:
            for row, time_s in enumerate(SAMPLES.test_time_s):
                spoofed.show(1, SAMPLES, row)
                eventually(lambda time_s=time_s: followed().get("test_time_s") == time_s)
            spoofed.finish(1)
            eventually(lambda: followed()["ended"])
        finally:
            process.terminate()
    assert process.returncode == 0 or sys.platform == "win32"  # which has no gentle way to terminate
    [cycle] = csv.DictReader(io.StringIO(rigwatch("export", "cycles", "--store", tmp_path / "lab.db").stdout))
    assert (cycle["cell_id"], cycle["cycle"]) == ("A17", "1")


@pytest.mark.parametrize("spoofed", ["maccor"], indirect=True)
@pytest.mark.parametrize(("code", "current_a"), [(1, 1.5), (2, -1.5), (9, -1.5), (20, -1.5)])
def test_every_code_that_maccor_has_for_a_discharge_gives_a_negative_current(spoofed, code, current_a):
    spoofed._update(1, {}, {"Stat": 2, "RF1": code, "Current": 1.5})
    with closing(Maccor(spoofed.settings)) as cycler:
        assert cycler.read(1)[1].values["current_a"] == current_a


@pytest.mark.parametrize("spoofed", ["arbin"], indirect=True)
def test_no_text_in_an_arbins_reply_stops_the_polling(spoofed, monkeypatch):
    """CTI's note is 256 bytes in the PC's code page, and its names are UTF-16 with leftovers after the NUL."""
    spoofed.show(1, SAMPLES, 0)
    cycler, note, name = Arbin(spoofed.settings), "Labor Süd\0".encode("cp1252"), "Prüfung\0".encode("utf-16-le")
    ask = cycler._ask

    def with_texts(kind, fields):
        start, text = (431, name + b"\x00\xd8") if "channel" in fields else (44, note)
        reply = ask(kind, fields)
        return reply[:start] + text + reply[start + len(text) :]

    monkeypatch.setattr(cycler, "_ask", with_texts)
    with closing(cycler):
        assert cycler.connect() == CHANNELS
        assert cycler.read(1)[1].test_name == "Prüfung"
