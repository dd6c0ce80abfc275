"""Maccor cyclers, through MacNet's JSON port. It is only ever asked for its size and for a channel's state."""

import json
from typing import Any, Final

from btpf.errors import MissingExtraError
from connectors.cyclers.cycler import Activity, ChannelSample, CyclerError, Link
from connectors.cyclers.settings import CyclerSettings

_PORT: Final = 57570
_ACTIVITIES: Final[dict[str, Activity]] = {
    "Active": "running",
    "FRA": "running",
    "Waiting": "running",
    "Available": "ended",
    "Selected": "ended",
    "Completed": "ended",
    "Reset": "ended",
}
_VALUES: Final = {
    "TestTime": "test_time_s",
    "Voltage": "voltage_v",
    "Current": "current_a",
    "Cycle": "cycle",
    "Step": "step_id",
}
_DISCHARGING: Final = (2, 9, 20)  # the codes that RF1, the kind of step, has in a discharge


class Maccor:
    def __init__(self, settings: CyclerSettings) -> None:
        try:
            from pymacnet import messages
        except ImportError:
            raise MissingExtraError("polling a Maccor cycler", "maccor") from None
        self._general_info, self._read_status = messages.tx_general_info_msg, messages.tx_read_status_msg
        self._statuses = messages.status_dictionary
        self._link = Link(settings.host, settings.port or _PORT, settings.timeout_s)

    def connect(self) -> int:
        return int(self._ask(self._general_info, {}, "TestChannels")["TestChannels"])

    def read(self, channel: int) -> dict[int, ChannelSample]:
        state = self._ask(self._read_status, {"Chan": channel - 1}, "Chan", "Stat", "RF1", *_VALUES)
        values = {name: state[field] for field, name in _VALUES.items()}
        if state["RF1"] in _DISCHARGING:  # Maccor's software can be set to give currents without their sign
            values["current_a"] = -abs(values["current_a"])
        status = self._statuses.get(state["Stat"], f"status {state['Stat']:g}")
        return {int(state["Chan"]) + 1: ChannelSample(_ACTIVITIES.get(status, "halted"), status, "", values)}

    def close(self) -> None:
        self._link.close()

    def _ask(self, request: dict[str, Any], parameters: dict[str, int], *fields: str) -> dict[str, float]:
        self._link.send(json.dumps(request | {"params": request["params"] | parameters}).encode())
        reply = self._reply()
        try:
            values = {field: float(reply["result"][field]) for field in fields}
            int(values[fields[0]])  # a count or a channel, so it must be finite
            return values
        except (KeyError, TypeError, ValueError, OverflowError):
            raise CyclerError(f"the reply is not MacNet as pymacnet knows it: {ascii(reply)[:200]}") from None

    def _reply(self) -> Any:
        while True:
            self._link.receive_more()
            if self._link.received.endswith(b"\r\n"):
                try:
                    return json.loads(self._link.received.decode(errors="replace"))
                except ValueError:
                    continue  # a line of the reply has ended, and not yet the reply
