"""What the processor says of a cell. A result replaces an earlier one with the same `key`, so repeats are harmless.

Times come from the data (see `Moment.time_s`), and SoH is a fraction. A field is declared once, at the end of its
class and with a default; its column in the store and in exports follows from that (see `fields`).
"""

from typing import Final

from btpf.packing import pack, unpack_versioned
from btpf.results.base import SEVERITIES, Activity, Key, Severity
from btpf.results.checkup import Checkup, Pulse, RateCapacity, SlowCurve
from btpf.results.cycle import Cycle
from btpf.results.prediction import OWN_TREND, CurveView, DefinitionInfo, LifeError, LiveError, Prediction
from btpf.results.sources import DeadLetter, FileReport, Heartbeat
from btpf.results.status import Alert, CellStatus, FiringAlert, Notice, Reading, SilencedRule

__all__ = [
    "OWN_TREND",
    "RESULT_VERSION",
    "SEVERITIES",
    "Activity",
    "Alert",
    "CellStatus",
    "Checkup",
    "CurveView",
    "Cycle",
    "DeadLetter",
    "DefinitionInfo",
    "FileReport",
    "FiringAlert",
    "Heartbeat",
    "Key",
    "LifeError",
    "LiveError",
    "Notice",
    "Prediction",
    "Pulse",
    "RateCapacity",
    "Reading",
    "Report",
    "Result",
    "Severity",
    "SilencedRule",
    "SlowCurve",
    "pack_results",
    "unpack_results",
]

RESULT_VERSION: Final = 3

Report = FileReport | Heartbeat
"""What a source says of itself. It goes to the store as it is, and not through the processor."""
Result = (
    Reading
    | Cycle
    | Prediction
    | LiveError
    | LifeError
    | CurveView
    | Alert
    | Notice
    | CellStatus
    | DefinitionInfo
    | DeadLetter
    | Report
    | Checkup
    | Pulse
    | SlowCurve
)


def pack_results(results: list[Result]) -> bytes:
    return pack((RESULT_VERSION, results))


def unpack_results(data: bytes) -> list[Result]:
    results: list[Result] = unpack_versioned(data, list[Result], "a message of results", RESULT_VERSION)
    return results
