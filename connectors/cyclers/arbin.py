"""Arbin cyclers, through CTI. Two messages are ever sent: the login, and the request for a channel's state."""

import logging
import math
import re
import struct
from typing import Any, Final

from btpf.errors import MissingExtraError, RigwatchError
from connectors.cyclers.cycler import Activity, ChannelSample, CyclerError, Link, LoginError
from connectors.cyclers.settings import CyclerSettings
from connectors.secrets import read_secret

_PORT: Final = 9031
_TOKEN: Final = struct.pack("<Q", 0x11DDDDDDDDDDDDDD)
_HEAD: Final = struct.Struct("<8sLL")  # the token, the length and the command
_LONGEST_LOGIN_BYTES: Final = 32
_WITH_AUXILIARIES: Final = 0x400
_FIRST_CHANNEL_BYTE: Final = 24
_CHANNEL_BYTES: Final = 1753
_AUXILIARY_BYTES: Final = 8
_ENDED: Final = frozenset({"Idle", "Finished", "Empty", "Idle from MCU"})
_HALTED: Final = frozenset(
    {"Pause", "Unsafe", "Error", "DAQ Memory Unsafe", "Calibration", "Volt Meter", "Test Settings"}
)
_STATUS_BYTES: Final = slice(28, 30)
_PROBE_RANGE_C: Final = (-150.0, 1500.0)
_VALUES: Final = ("test_time_s", "voltage_v", "current_a", "charge_capacity_ah", "discharge_capacity_ah")
_CYCLE_AND_STEP: Final = re.compile(r"\s*\[(\d{1,9})\]\s*(\d{1,9})")


class Arbin:
    def __init__(self, settings: CyclerSettings) -> None:
        try:
            from pyctiarbin import Msg
        except ImportError:
            raise MissingExtraError("polling an Arbin cycler", "arbin") from None
        # It warns of every reply that holds a temperature, since that is longer than the plain one.
        logging.getLogger("pyctiarbin.messages").setLevel(logging.ERROR)
        self._login, self._channel_info = Msg.Login, Msg.ChannelInfo
        password = read_secret(settings.password, settings.password_file, "cyclers.password")
        self._account = {"username": settings.username, "password": password}
        if any(len(text.encode()) > _LONGEST_LOGIN_BYTES for text in self._account.values()):
            raise RigwatchError(f"{settings.rig}: CTI takes a username and a password of at most 32 bytes each")
        self._link = Link(settings.host, settings.port or _PORT, settings.timeout_s)

    def connect(self) -> int:
        reply = _unpack(self._login, self._ask(self._login, self._account))
        if reply["result"] not in ("success", "already logged in"):
            raise LoginError(
                f"the cycler refused the login of {self._account['username']!r}: check it and its password"
            )
        return int(reply["num_channels"])

    def read(self, channel: int) -> dict[int, ChannelSample]:
        reply = self._ask(self._channel_info, {"channel": channel - 1, "aux_options": _WITH_AUXILIARIES})
        # MITS 10 may answer with all of its channels, of which the package would read only the first.
        head, rest = reply[:_FIRST_CHANNEL_BYTE], reply[_FIRST_CHANNEL_BYTE:]
        readings = {}
        for _ in range(int.from_bytes(head[-4:], "little")):
            state = self._state(head + rest)
            readings[state["channel"] + 1] = _reading(state)
            if state["bms_count"] or state["smb_count"]:
                break  # these vary in length, so the next channel cannot be found
            auxiliaries = sum(count for name, count in state.items() if re.fullmatch("aux_.*_count", name))
            rest = rest[_CHANNEL_BYTES + _AUXILIARY_BYTES * auxiliaries :]
        return readings

    def close(self) -> None:
        self._link.close()

    def _state(self, reply: bytes) -> dict[str, Any]:
        """A channel's fields. The package raises on a status that it does not know, so it is given a known one."""
        code, known = int.from_bytes(reply[_STATUS_BYTES], "little"), self._channel_info.Server.status_code_dict
        state = _unpack(self._channel_info, reply[: _STATUS_BYTES.start] + bytes(2) + reply[_STATUS_BYTES.stop :])
        return state | {"status": known.get(code, f"status {code}")}

    def _ask(self, message: Any, fields: dict[str, Any]) -> bytes:
        self._link.send(message.Client.pack(fields))
        received = self._link.received
        # The last reply's checksum may come first, where its length left that out.
        while (start := received.find(_TOKEN)) < 0 or len(received) < start + _HEAD.size:
            self._link.receive_more()
        _, length, command = _HEAD.unpack_from(received, start)
        if command != message.Server.command_code:
            raise CyclerError(f"the reply has command {command:#x}, which was not asked for")
        while len(received) < start + length:
            self._link.receive_more()
        return bytes(received[start : start + length])


def _unpack(message: Any, reply: bytes) -> dict[str, Any]:
    """The fields of a reply. No text can spoil it: the package would raise on a letter that it cannot decode."""
    readable, texts = bytearray(reply), {}
    for name, field in message.Server.msg_specific_template.items():
        if field["format"].endswith("s"):
            place = slice(field["start_byte"], field["start_byte"] + struct.calcsize(field["format"]))
            texts[name] = reply[place].decode(field["text_encoding"], errors="replace").rstrip("\0")
            readable[place] = bytes(len(reply[place]))
    try:
        return dict(message.Server.unpack(readable)) | texts
    except (struct.error, KeyError) as error:
        raise CyclerError(f"the reply is not CTI as pycti-arbin knows it: {error!r}") from None


def _reading(state: dict[str, Any]) -> ChannelSample:
    values = {name: state[name] for name in _VALUES}
    if state["aux_temperature"]:  # the hottest probe that works
        low_c, high_c = _PROBE_RANGE_C
        values["temperature_c"] = max(
            (one for one in state["aux_temperature"] if low_c < one < high_c), default=math.nan
        )
    if place := _CYCLE_AND_STEP.match(state["step_and_cycle_format"]):
        values |= {"cycle": int(place[1]), "step_id": int(place[2])}
    status = "Communication failure" if state["comm_failure"] else state["status"]
    halted = status in _HALTED or status.startswith("status ")
    activity: Activity = (
        "unreachable" if state["comm_failure"] else "halted" if halted else "ended" if status in _ENDED else "running"
    )
    # What follows the first NUL is left over from an earlier name.
    return ChannelSample(activity, status, state["testname"].partition("\0")[0].strip(), values)
