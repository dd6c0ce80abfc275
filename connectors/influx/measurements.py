"""The measurement of each kind of result: its tags, its time, and what it has beyond the result's declared fields.

InfluxDB merges points of equal tags and time, and keeps the fields that the later one lacks. So a result's key decides
its tags and the last digits of its time, and a result that can be replaced says which of its fields hold.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from hashlib import blake2b
from math import isfinite
from typing import Any, Final, NamedTuple

from btpf import results
from btpf.results import SEVERITIES, CellStatus, FiringAlert
from connectors.influx.line_protocol import FieldType

SNAPSHOT_NS: Final = 4_102_444_800 * 10**9
"""The time of whatever has only a present value: the year 2100, which no retention period reaches."""
NS_PER_MS: Final = 10**6
_NS_PER_DAY: Final = 86_400 * 10**9
_PAYLOAD_EXCERPT_BYTES: Final = 500


class Computed(NamedTuple):
    """A field that is worked out from the result, since InfluxQL could not do that."""

    type: FieldType
    value: Callable[[Any], Any]
    meaning: str


def _digest(text: str, below: int) -> int:
    return int.from_bytes(blake2b(text.encode(errors="replace"), digest_size=8).digest()) % below


def _at(serial: Callable[[Any], int]) -> Callable[[Any], int]:
    """The result's time to the millisecond. The digits below that keep apart the results that share one."""
    return lambda result: round(result.time_s * 1000) * NS_PER_MS + serial(result)


def _snapshot(_: object) -> int:
    return SNAPSHOT_NS


def _snapshot_by_key(result: Any) -> int:
    """For a result whose key is not fit for tags, since it has no bound."""
    return SNAPSHOT_NS + _digest(repr(result.key), below=_NS_PER_DAY)


@dataclass(frozen=True)
class Measurement:
    tags: tuple[str, ...] = ("cell_id",)
    time_ns: Callable[[Any], int] = field(default=_at(lambda result: _digest(repr(result.key), below=NS_PER_MS)))
    left_out: tuple[str, ...] = ("time_s",)
    computed: Mapping[str, Computed] = field(default_factory=dict)
    """One with the name of a declared field takes its place."""
    replaceable: bool = False
    """It may be written again with fewer values, so the field `absent` names those that it lacks."""

    @property
    def is_snapshot(self) -> bool:
        return self.time_ns in (_snapshot, _snapshot_by_key)


def _zero_or_one(name: str, meaning: str) -> dict[str, Computed]:
    """InfluxQL cannot average a boolean."""
    return {name: Computed("integer", lambda result: getattr(result, name), f"1 if {meaning}, else 0.")}


def _level(alerts: Iterable[FiringAlert]) -> int:
    return max((SEVERITIES.index(alert.severity) + 1 for alert in alerts), default=0)


def _described(alert: FiringAlert) -> str:
    answers = " (acknowledged)" * alert.acknowledged + " (silenced)" * alert.silenced
    return f"{alert.rule}{answers}: {alert.message}"


def _attention(status: CellStatus) -> float:
    soh = status.soh
    return _level(status.firing) + (0.5 / (1 + max(soh, 0.0)) if soh is not None and isfinite(soh) else 0.0)


def _of_life(name: str, meaning: str) -> Computed:
    return Computed("float", lambda status: status.life and getattr(status.life, name), meaning)


_OF_A_STATUS: Final = {
    "last_data_s": Computed(
        "float", lambda status: status.time_s if status.has_clock else None, "The Unix time of the latest data."
    ),
    "life_target": Computed(
        "string", lambda status: status.life.target if status.life else "", "What `life` counts, such as `life_cycles`."
    ),
    "life": _of_life("value", "The forecast of the cell's whole life."),
    "life_lower": _of_life("lower", "The lower end of its 90 % interval."),
    "life_upper": _of_life("upper", "The upper end of its 90 % interval."),
    "life_remaining": _of_life("remaining", "The life that is left."),
    "end_time_s": _of_life("end_time_s", "The expected end of life, in Unix time."),
    "firing": Computed("string", lambda status: "; ".join(map(_described, status.firing)), "The alerts that fire now."),
    "firing_since_s": Computed(
        "float",
        lambda status: min((alert.since_s for alert in status.firing), default=None) if status.has_clock else None,
        "The Unix time at which the oldest of them began.",
    ),
    "severity": Computed("string", lambda status: status.severity or "ok", "That of the worst firing alert, or `ok`."),
    "level": Computed(
        "integer", lambda status: _level(status.firing), "0 with no alert, and 1, 2 or 3 for info, warning or critical."
    ),
    "unanswered_level": Computed(
        "integer",
        lambda status: _level(alert for alert in status.firing if not (alert.acknowledged or alert.silenced)),
        "The same, without the alerts that are acknowledged or silenced.",
    ),
    "attention": Computed("float", _attention, "Sorts the cells: the highest value needs attention most."),
    "labels": Computed(
        "string",
        lambda status: "; ".join(f"{name}={value}" for name, value in sorted(status.labels.items())),
        "The cell's labels, such as `batch=B; protocol=fast`.",
    ),
}

_BY_CYCLE: Final = _at(lambda result: result.cycle)
_CURVES: Final = ("reference_x", "reference_y", "latest_x", "latest_y", "marks_x", "marks_y")

MEASUREMENTS: Final[Mapping[type, Measurement]] = {
    results.Reading: Measurement(time_ns=lambda reading: round(reading.time_s * 1e6) * 1000),
    # These two keep `time_s` as a field, since InfluxQL cannot calculate with a point's own time.
    results.Cycle: Measurement(time_ns=_BY_CYCLE, left_out=(), replaceable=True),
    results.Prediction: Measurement(
        tags=("cell_id", "definition", "target"),
        time_ns=_BY_CYCLE,
        left_out=(),
        computed={
            "out_of_range": Computed("integer", lambda one: not one.in_range, "1 if `in_range` is false, else 0."),
            "believed": Computed("boolean", lambda one: None if one.doubt else True, "Absent if there is a `doubt`."),
        },
        replaceable=True,
    ),
    results.LiveError: Measurement(
        tags=("cell_id", "definition"),
        time_ns=_BY_CYCLE,
        computed={
            **_zero_or_one("inside_interval", "the measurement lay in the estimate's interval"),
            **_zero_or_one("tracked_inside_interval", "it lay in the tracked capacity's interval"),
            "error_ah": Computed("float", lambda one: one.estimated_ah - one.measured_ah, "Estimated less measured."),
            "absolute_error_ah": Computed(
                "float", lambda one: abs(one.estimated_ah - one.measured_ah), "The size of that error."
            ),
            "tracked_absolute_error_ah": Computed(
                "float",
                lambda one: None if one.tracked_ah is None else abs(one.tracked_ah - one.measured_ah),
                "The size of the tracked capacity's error.",
            ),
        },
    ),
    results.LifeError: Measurement(
        tags=("cell_id", "definition", "percent_of_life"),
        time_ns=_at(lambda _: 0),
        computed={
            **_zero_or_one("inside_interval", "the measured life lay in the forecast's interval"),
            "relative_error": Computed(
                "float",
                lambda one: abs(one.estimated / one.measured - 1) if one.measured else None,
                "The size of the error, as a fraction of the measured life.",
            ),
        },
    ),
    results.Checkup: Measurement(time_ns=_at(lambda checkup: checkup.checkup), left_out=(), replaceable=True),
    results.Pulse: Measurement(left_out=(), replaceable=True),
    results.SlowCurve: Measurement(tags=("cell_id", "direction"), time_ns=_at(lambda curve: curve.checkup)),
    results.Alert: Measurement(tags=("cell_id", "rule"), time_ns=_at(lambda alert: alert.number)),
    results.Notice: Measurement(
        tags=("cell_id", "kind"),
        time_ns=_at(lambda notice: _digest(f"{notice.time_s:.9f} {notice.message}", below=NS_PER_MS)),
    ),
    # Rig and chemistry are fields, since they can change: a changed tag would leave the old snapshot standing.
    results.CellStatus: Measurement(time_ns=_snapshot, computed=_OF_A_STATUS),
    results.CurveView: Measurement(
        tags=("cell_id", "definition"),
        time_ns=_snapshot,
        left_out=("time_s", "log_x", *_CURVES),
        computed={
            "x_label": Computed(
                "string",
                lambda view: f"log10({view.x_label})" if view.log_x else view.x_label,
                "What `x` is in `curve_point`.",
            )
        },
    ),
    results.DefinitionInfo: Measurement(tags=("chemistry", "definition", "rig"), time_ns=_snapshot),
    results.DeadLetter: Measurement(
        tags=(),
        time_ns=_snapshot_by_key,
        left_out=("time_s", "payload"),
        computed={
            "set_aside_s": Computed("float", lambda letter: letter.time_s, "When it was set aside, in Unix time."),
            "excerpt": Computed(
                "string",
                lambda letter: letter.payload[:_PAYLOAD_EXCERPT_BYTES].decode(errors="replace"),
                "How the message begins.",
            ),
        },
    ),
    results.FileReport: Measurement(tags=(), time_ns=_snapshot_by_key, left_out=()),
    results.Heartbeat: Measurement(
        tags=("host", "process"),
        time_ns=_snapshot,
        left_out=(),
        computed={
            "overdue_s": Computed(
                "float",
                lambda beat: beat.time_s + 3 * beat.interval_s,
                "The Unix time from which the process counts as lost, unless it was `stopped`.",
            )
        },
    ),
}
"""A kind of result that is not here gets the defaults."""
