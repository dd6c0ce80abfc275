"""A cell as it stands, and what its engineers are told of it."""

from typing import Literal

from msgspec import Struct, field

from btpf.results.base import SEVERITIES, Activity, CellResult, Key, Severity
from btpf.results.prediction import Prediction


class Reading(CellResult, frozen=True, tag="reading"):
    """One sample, thinned to a set rate."""

    cycle: int
    activity: Activity
    voltage_v: float
    current_a: float
    temperature_c: float | None = None

    @property
    def key(self) -> Key:
        return self.cell_id, self.time_s


class Alert(CellResult, frozen=True, tag="alert"):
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
    owner: str = ""
    """The cell's owner, from the cell list."""
    record_only: bool = False
    """People were sent it, but the cell's corrected history does not give it."""

    @property
    def key(self) -> Key:
        return self.cell_id, self.number


class Notice(CellResult, frozen=True, tag="notice"):
    """Data that is missing, was not used, or turns out to have been misjudged."""

    cycle: int
    kind: str
    """A fixed word for the cause, such as `gap` or `overlap`. It never holds a user's text."""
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


class SilencedRule(Struct, frozen=True, omit_defaults=True):
    rule: str
    """Empty for every rule."""
    until_unix_time_s: float | None = None
    """None for a silence with no end."""


class CellStatus(CellResult, frozen=True, tag="status"):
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
    labels: dict[str, str] = field(default_factory=dict)
    """The text columns of the cell list, such as protocol, batch and owner."""
    capacity_ah: float | None = None
    """The latest measured capacity."""
    soh_source: Literal["measured", "estimated", "tracked", ""] = ""
    """Where `soh` comes from."""
    soh_cycle: int | None = None
    """The cycle that `soh` is of. It may lie far behind `cycle`."""
    soh_time_s: float | None = None
    """The time that `soh` is of."""
    life_doubt: str = ""
    """Why a life that was predicted is not shown in `life`."""
    unchecked: tuple[str, ...] = ()
    """The alert rules that cannot be checked for this cell, and why."""
    silences: tuple[SilencedRule, ...] = ()
    active_mass_mg: float | None = None
    area_cm2: float | None = None
    cell_type: str = ""
    """As the user gave it."""
    formation_cycles: int | None = None
    """As the user gave it."""
    covariates: dict[str, float] = field(default_factory=dict)
    """The cell list's columns of numbers."""
    checkups: int = 0
    """How many check-ups the cell has had."""
    soh_checkup: int | None = None
    """The check-up that `soh_measured` and `capacity_ah` are of. Set only if the cell's SoH rests on check-ups."""
    ageing_cycles: int | None = None
    """How many ageing cycles the cell has run. Formation and check-ups are not counted."""
    day: float | None = None
    """The days from the cell's first sample to its latest."""
    phase: Literal["ageing", "checkup", "storage", ""] = ""
    """What the cell is in. No data is expected of a cell in storage until its next check-up."""
    checkup_due_s: float | None = None
    """When a cell in storage is due for its next check-up, by the intervals so far, on the clock of `time_s`."""
    cycle_soh: float | None = None
    """Where SoH rests on check-ups, that of the latest ageing cycle, which runs at another rate."""
    target_life: float | None = None
    """The life that the cell is meant to reach, from the cell list, in the unit of the cell's life."""

    @property
    def key(self) -> Key:
        return (self.cell_id,)

    @property
    def severity(self) -> Severity | None:
        return max((alert.severity for alert in self.firing), key=SEVERITIES.index, default=None)
