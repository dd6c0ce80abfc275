"""What the processor says of a cell. A result replaces an earlier one with the same `key`, so repeats are harmless.

Times come from the data (see `Moment.time_s`), and SoH is a fraction.
"""

from hashlib import sha256
from typing import Final, Literal

from msgspec import Struct

from btpf.packing import Floats, pack, unpack_versioned

RESULT_VERSION: Final = 1

Activity = Literal["charge", "discharge", "rest"]
Severity = Literal["info", "warning", "critical"]
SEVERITIES: Final[tuple[Severity, ...]] = ("info", "warning", "critical")
Key = tuple[str | int | float, ...]


class _Result(Struct, frozen=True, kw_only=True, tag_field="type", omit_defaults=True):
    cell_id: str
    time_s: float


class Reading(_Result, frozen=True, tag="reading"):
    """One sample, thinned to a set rate."""

    cycle: int
    activity: Activity
    voltage_v: float
    current_a: float
    temperature_c: float | None = None

    @property
    def key(self) -> Key:
        return self.cell_id, self.time_s


class Cycle(_Result, frozen=True, tag="cycle"):
    """A charge and the discharge after it. It comes again, at the same `time_s`, if the discharge resumes."""

    cycle: int
    complete: bool
    start_s: float | None = None
    end_s: float | None = None
    charge_capacity_ah: float | None = None
    discharge_capacity_ah: float | None = None
    capacity_ah: float | None = None
    """Set when the cycle measures the cell's capacity; only then does it count for SoH."""
    soh: float | None = None
    coulombic_efficiency: float | None = None
    rpt: int | None = None
    cycler_cycle: int | None = None
    has_gap: bool = False
    note: str = ""
    """Why the cycle is unfinished or measures no capacity."""

    @property
    def key(self) -> Key:
        return self.cell_id, self.cycle


class Prediction(_Result, frozen=True, tag="prediction"):
    cycle: int
    definition: str
    target: str
    """`capacity_ah`, or the name of the life label, such as `life_cycles`."""
    value: float
    lower: float
    upper: float
    in_range: bool
    basis: Literal["two_points", "fade"] = "two_points"
    """Past the last target cycle, life follows the measured fade."""
    soh: float | None = None
    soh_lower: float | None = None
    soh_upper: float | None = None
    feature: float | None = None
    remaining: float | None = None
    """Life that is left, in the label's unit."""
    end_time_s: float | None = None
    """The expected end of life in Unix time, for data with a clock."""

    @property
    def key(self) -> Key:
        return self.cell_id, self.definition, self.cycle


class LiveError(_Result, frozen=True, tag="live_error"):
    """A definition's estimate beside the capacity measured in the same cycle."""

    cycle: int
    definition: str
    estimated_ah: float
    measured_ah: float
    inside_interval: bool

    @property
    def key(self) -> Key:
        return self.cell_id, self.definition, self.cycle


class CurveView(_Result, frozen=True, tag="curve_view"):
    """The latest curve against its reference, for drawing: at most 128 points each, the two points marked."""

    cycle: int
    reference_cycle: int
    definition: str
    x_label: str
    y_label: str
    log_x: bool
    reference_x: Floats
    reference_y: Floats
    latest_x: Floats
    latest_y: Floats
    marks_x: Floats
    """The two points on the reference curve, then the two on the latest."""
    marks_y: Floats

    @property
    def key(self) -> Key:
        return self.cell_id, self.definition


class Alert(_Result, frozen=True, tag="alert"):
    """A rule starting or ceasing to hold for a cell."""

    number: int
    """Counts the cell's alerts, firing and resolved alike."""
    cycle: int
    rule: str
    severity: Severity
    state: Literal["firing", "resolved"]
    message: str
    value: float | None = None
    rig: str = ""
    channel: str = ""
    chemistry: str = ""
    notify: bool = True
    """False in a replay and while the rule is silenced."""

    @property
    def key(self) -> Key:
        return self.cell_id, self.number


class Notice(_Result, frozen=True, tag="notice"):
    """Data that is missing, was not used, or turns out to have been misjudged."""

    cycle: int
    kind: Literal["gap", "overlap", "curve_set_aside", "wider_window"]
    message: str
    missing: int = 0
    """How many positions of the source a gap spans, where that is known."""

    @property
    def key(self) -> Key:
        return self.cell_id, self.time_s, self.kind, self.message


class FiringAlert(Struct, frozen=True):
    rule: str
    severity: Severity
    since_s: float
    message: str
    acknowledged: bool = False
    silenced: bool = False


class CellStatus(_Result, frozen=True, tag="status"):
    """The cell as it stands. `time_s` is that of its latest data, and 0 before any."""

    has_clock: bool = False
    rig: str = ""
    channel: str = ""
    chemistry: str = ""
    nominal_capacity_ah: float | None = None
    activity: Activity | Literal["ended", "unknown"] = "unknown"
    replayed: bool = False
    cycle: int | None = None
    voltage_v: float | None = None
    current_a: float | None = None
    temperature_c: float | None = None
    soh: float | None = None
    """The measured SoH while measurements keep coming, else the estimated."""
    soh_measured: float | None = None
    soh_estimated: float | None = None
    life: Prediction | None = None
    in_range: bool | None = None
    no_prediction: str = ""
    """Why the cell has no prediction, or lacks one of them."""
    gaps: int = 0
    firing: tuple[FiringAlert, ...] = ()

    @property
    def key(self) -> Key:
        return (self.cell_id,)

    @property
    def severity(self) -> Severity | None:
        return max((alert.severity for alert in self.firing), key=SEVERITIES.index, default=None)


class DefinitionInfo(Struct, frozen=True, kw_only=True, tag_field="type", tag="definition"):
    """A definition in use."""

    definition: str
    recipe: str
    target: str
    points: str
    model: str
    validated_mae: float
    """The cross-validated mean absolute error, in the target's unit."""
    training_cells: int
    rig: str = ""
    chemistry: str = ""

    @property
    def key(self) -> Key:
        return self.definition, self.rig, self.chemistry


class DeadLetter(Struct, frozen=True, kw_only=True, tag_field="type", tag="dead_letter"):
    """An event that was set aside, whole, with the reason."""

    reason: str
    payload: bytes
    cell_id: str = ""
    origin: str = ""
    """Where it came from: a file, an endpoint, or a topic with its partition and offset."""
    time_s: float = 0.0
    """The wall clock when it was set aside. The processor leaves this to its runtime."""

    @property
    def key(self) -> Key:
        return self.origin, self.cell_id, self.reason, sha256(self.payload).hexdigest()


Result = (
    Reading | Cycle | Prediction | LiveError | CurveView | Alert | Notice | CellStatus | DefinitionInfo | DeadLetter
)


def pack_results(results: list[Result]) -> bytes:
    return pack((RESULT_VERSION, results))


def unpack_results(data: bytes) -> list[Result]:
    results: list[Result] = unpack_versioned(data, list[Result], "a message of results", RESULT_VERSION)
    return results
