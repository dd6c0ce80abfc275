"""The spoofers that the vendors' packages ship, on loopback, showing simulated readings."""

import socket
import time

import pytest

from connectors.cyclers.settings import CyclerSettings
from tests.support import free_port, unavailable

try:
    from pyctiarbin.arbinspoofer import ArbinSpoofer
    from pymacnet.maccorspoofer import MaccorSpoofer
except ImportError:
    ArbinSpoofer = MaccorSpoofer = None

CHANNELS = 2


def eventually(condition):
    deadline = time.monotonic() + 60
    while not (result := condition()):
        if time.monotonic() > deadline:
            pytest.fail("it did not happen within a minute")
        time.sleep(0.01)
    return result


class Spoofed:
    def __init__(self, vendor):
        if ArbinSpoofer is None:
            unavailable("the extras arbin and maccor are not installed")
        self.vendor, self.port = vendor, free_port()
        self.options = {"vendor": vendor, "rig": vendor, "host": "127.0.0.1", "port": self.port, "username": "reader"}
        self.settings = CyclerSettings(**self.options, interval_s=0.05)

    def start(self):
        if self.vendor == "arbin":
            self._spoofer = ArbinSpoofer({"ip": "127.0.0.1", "port": self.port, "num_channels": CHANNELS})
        else:
            ports = {"json_port": self.port, "tcp_port": free_port()}
            self._spoofer = MaccorSpoofer({"server_ip": "127.0.0.1", **ports, "num_channels": CHANNELS})
        self._spoofer.start()
        eventually(self._listens)

    def stop(self):
        self._spoofer.stop()

    def _listens(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def reset(self):
        """Spoofers keep their readings on the class, so a new one shows those of the last."""
        for channel in range(1, CHANNELS + 1):
            self.answer_as(channel, channel)
            self.finish(channel)

    def answer_as(self, channel, other):
        self._update(channel, {"channel": other - 1}, {"Chan": other - 1})

    def finish(self, channel):
        self._update(channel, {"status": 15}, {"Stat": 4})

    def halt(self, channel):
        self._update(channel, {"status": 8}, {"Stat": 5})

    def show(self, channel, samples, row):
        time_s, voltage_v, current_a = (
            float(getattr(samples, name)[row]) for name in ("test_time_s", "voltage_v", "current_a")
        )
        cycle, step = int(samples.cycle[row]), int(samples.step_id[row])
        arbin = {"status": 22, "test_time_s": time_s, "voltage_v": voltage_v, "current_a": current_a}
        arbin |= {name: float(getattr(samples, name)[row]) for name in ("charge_capacity_ah", "discharge_capacity_ah")}
        arbin |= {"testname": "ageing", "step_and_cycle_format": f"[{cycle}] {step}: Step"}
        maccor = {"Stat": 2, "TestTime": time_s, "Voltage": voltage_v, "Current": abs(current_a), "Cycle": cycle}
        maccor |= {"Step": step, "RF1": 1 if current_a > 0 else 2 if current_a < 0 else 4}
        self._update(channel, arbin, maccor)

    def _update(self, channel, arbin, maccor):
        assert (
            self._spoofer.update_channel_status(channel - 1, arbin if self.vendor == "arbin" else maccor) is not False
        )
