"""What rigs tell rigwatch. Units and signs follow the Battery Data Format: SI, Ah, and positive current charges."""

import json
from collections.abc import Mapping
from typing import Annotated, Any, Final, Literal, Self

import numpy as np
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    FiniteFloat,
    PlainSerializer,
    PlainValidator,
    TypeAdapter,
    ValidationError,
    WithJsonSchema,
    model_validator,
)

from btpf.cell import CellType
from btpf.columns import date_column, date_s, duration_column, duration_s, number_column
from btpf.errors import EventError, NewerFormatError, explain
from btpf.field_docs import describe_fields
from btpf.packing import Floats

EVENT_VERSION: Final = 1
MAX_SAMPLES: Final = 100_000
MAX_CURVE_POINTS: Final = 20_000
MAX_FIELDS: Final = 100
MAX_ENTRIES: Final = 20_000
"""Of any list or table in an event that is not a column."""
_LISTS: Final = frozenset(
    ("covariates", "labels", "excluded_cycles", "cycles", "unset", "order", "names", "pending", "withdrawn", "moved")
)
LAST_TIME_S: Final = 4e9  # the year 2096; a larger time is in milliseconds or worse


def _as_list(column: Floats) -> object:
    return np.where(np.isfinite(column), column, np.array(None)).tolist()


_AS_LIST: Final = PlainSerializer(_as_list, when_used="json")
_LIST_SCHEMA: Final = WithJsonSchema({"type": "array", "items": {"type": ["number", "null"]}})

Column = Annotated[Floats, PlainValidator(number_column), _AS_LIST, _LIST_SCHEMA]
DurationColumn = Annotated[Floats, PlainValidator(duration_column), _AS_LIST, _LIST_SCHEMA]
DateColumn = Annotated[Floats, PlainValidator(date_column), _AS_LIST, _LIST_SCHEMA]
Name = Annotated[str, Field(max_length=200, pattern=r"^[^\x00-\x1f\x7f]*$")]
Count = Annotated[int, Field(ge=0, le=2**53)]
CycleNumber = Annotated[int, Field(ge=0, le=10**9)]
CycleRange = tuple[CycleNumber, CycleNumber]
Seconds = Annotated[float, Field(ge=0, le=LAST_TIME_S, allow_inf_nan=False)]
Duration = Annotated[Seconds, BeforeValidator(duration_s)]
Date = Annotated[Seconds, BeforeValidator(date_s)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Covariates = Annotated[dict[Name, FiniteFloat], Field(max_length=64)]
Labels = Annotated[dict[Name, Name], Field(max_length=32)]


class BaseEvent(BaseModel):
    """What every event carries."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True, json_schema_extra=describe_fields)

    version: Literal[1] = EVENT_VERSION
    cell_id: Annotated[Name, Field(min_length=1)]
    source: Name = ""
    """The file, run or script that the event comes from."""
    index: Count | None = None
    """The position in that source, from 0. Each sample takes one position, and so does any other event."""
    replayed: bool = False
    """Recorded data: the channel is not expected to keep sending."""
    notify: bool = True
    """Whether alerts that this event raises are sent to people."""

    @property
    def size(self) -> int:
        """How many positions of its source the event takes."""
        return 1

    def _require_equal_lengths(self, names: tuple[str, ...], most: int) -> None:
        lengths = {len(column) for name in names if (column := getattr(self, name)) is not None}
        if len(lengths) > 1:
            found = (f"{name} has {len(column)}" for name in names if (column := getattr(self, name)) is not None)
            raise ValueError(f"columns differ in length: {', '.join(found)}")
        if not 1 <= (length := lengths.pop()) <= most:
            raise ValueError(f"an event holds 1 to {most} rows, and this one has {length}")


class Registration(BaseEvent):
    """What is known of a cell. Optional, and may come again: fields that are left out keep their value."""

    type: Literal["registration"] = "registration"
    rig: Name | None = None
    channel: Name | None = None
    chemistry: Name | None = None
    nominal_capacity_ah: Positive | None = None
    start_unix_time_s: Date | None = None
    """The wall clock at test time zero, for data that has no clock of its own."""
    covariates: Covariates = {}
    labels: Labels = {}
    """Text that groups cells, such as protocol, batch or owner."""
    active_mass_mg: Positive | None = None
    area_cm2: Positive | None = None
    cell_type: CellType | None = None
    """Left out, it is found from the data."""
    formation_cycles: CycleNumber | None = None
    """How many of the first cycles are formation. Left out, it is found from the data."""
    continues: bool | None = None
    """Whether a new test under this id is the same cell going on. Left out, it is found from the data."""
    excluded_cycles: tuple[CycleRange, ...] | None = None
    """The first and last of each run of cycles that counts for nothing: no SoH, reference, prediction or alert."""
    complete: bool = False
    """This replaces the last complete registration, so a value that is left out is taken away."""


SAMPLE_COLUMNS: Final = (
    "test_time_s",
    "voltage_v",
    "current_a",
    "unix_time_s",
    "cycle",
    "step_id",
    "temperature_c",
    "charge_capacity_ah",
    "discharge_capacity_ah",
)


class Samples(BaseEvent):
    """Consecutive rows from a cycler, in columns. A missing value is null."""

    type: Literal["samples"] = "samples"
    test_time_s: DurationColumn
    voltage_v: Column
    current_a: Column
    unix_time_s: DateColumn | None = None
    cycle: Column | None = None
    step_id: Column | None = None
    temperature_c: Column | None = None
    charge_capacity_ah: Column | None = None
    """The cycler's own counter, which may reset. It is preferred to integrating the current."""
    discharge_capacity_ah: Column | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._require_equal_lengths(SAMPLE_COLUMNS, MAX_SAMPLES)
        if self.unix_time_s is not None and LAST_TIME_S < self.unix_time_s[0] < np.inf:
            raise ValueError("unix_time_s is in seconds, and these look like milliseconds or less")
        return self

    @property
    def size(self) -> int:
        return len(self.test_time_s)

    def rows(self, start: int, stop: int | None = None) -> "Samples":
        """A run of these rows as an event of its own, at the right position in the source."""
        columns: dict[str, Any] = {
            name: column[start:stop] for name in SAMPLE_COLUMNS if (column := getattr(self, name)) is not None
        }
        return self.model_copy(update={**columns, "index": None if self.index is None else self.index + start})


class CycleEvent(BaseEvent):
    """An event that belongs to one cycle or one RPT; with neither given, to the cell's present one."""

    cycle: CycleNumber | None = None
    rpt: CycleNumber | None = None
    test_time_s: Duration | None = None
    unix_time_s: Date | None = None


class Sweep(CycleEvent):
    """One EIS spectrum, in any order of frequency. The imaginary part is negative when capacitive."""

    type: Literal["sweep"] = "sweep"
    frequency_hz: Column
    z_real_ohm: Column
    z_imag_ohm: Column
    covariates: Covariates = {}

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._require_equal_lengths(("frequency_hz", "z_real_ohm", "z_imag_ohm"), MAX_CURVE_POINTS)
        if (self.frequency_hz <= 0).any():
            raise ValueError("frequency_hz must be above zero")
        return self


class FinishedCurve(CycleEvent):
    """A curve that was cut from its samples elsewhere: Q(V) of a charge or discharge, or V(t) of the rest after it."""

    type: Literal["curve"] = "curve"
    kind: Literal["charge", "discharge", "charge_rest", "discharge_rest"]
    voltage_v: Column
    capacity_ah: Column | None = None
    """For a charge or discharge: the charge passed since it began."""
    time_s: DurationColumn | None = None
    """For a rest: the time since it began."""
    covariates: Covariates = {}

    @model_validator(mode="after")
    def _check(self) -> Self:
        needed = "time_s" if self.kind.endswith("rest") else "capacity_ah"
        if getattr(self, needed) is None:
            raise ValueError(f"a {self.kind} curve needs {needed}")
        self._require_equal_lengths(("voltage_v", "capacity_ah", "time_s"), MAX_CURVE_POINTS)
        return self


class MeasuredCapacity(CycleEvent):
    """The capacity of a full discharge whose samples rigwatch does not see."""

    type: Literal["capacity"] = "capacity"
    capacity_ah: Positive


class End(BaseEvent):
    """The open cycle, RPT or whole test is over, so its result need not wait for the next sample."""

    type: Literal["end"] = "end"
    of: Literal["cycle", "rpt", "test"] = "test"


class AlertAction(BaseEvent):
    """An engineer's answer to a cell's alerts."""

    type: Literal["alert_action"] = "alert_action"
    action: Literal["acknowledge", "unacknowledge", "silence", "unsilence"]
    rule: Name | None = None
    """The rule's name; left out, every rule."""
    unix_time_s: Date
    until_unix_time_s: Date | None = None
    """When a silence ends; left out, never."""


class Remark(BaseEvent):
    """What a source noticed about a cell's data, such as a probe that stopped reading. It becomes a notice."""

    type: Literal["remark"] = "remark"
    kind: Literal["source", "file", "clock", "probe", "action", "new_test", "overlap"] = "source"
    message: Annotated[str, Field(min_length=1, max_length=2000)]
    test_time_s: Duration | None = None
    unix_time_s: Date | None = None
    """With neither time, the notice gets that of the cell's latest data."""


class GroupComparison(BaseEvent):
    """How a cell's SoH stands beside its group's. rigwatch sends this itself."""

    type: Literal["group_comparison"] = "group_comparison"
    label: Name
    group: Name
    cycle: CycleNumber
    soh: FiniteFloat
    group_soh: FiniteFloat
    spread: FiniteFloat
    others: Count


class Sources(BaseEvent):
    """What a sender knows of a cell's sources. A source named `s/...` belongs to `s`, and goes with it."""

    type: Literal["sources"] = "sources"
    order: tuple[Name, ...] = ()
    """The sources in the order of the test, whatever order they arrive in."""
    names: dict[Name, Annotated[str, Field(max_length=2000)]] = {}
    """The file of each source. One that starts again under a used name is a new test, unless `order` lists both."""
    pending: tuple[Name, ...] = ()
    """New sources that are kept but not used, until they stand in the `order` of an event and not here."""
    withdrawn: tuple[Name, ...] = ()
    """Sources that are no longer the cell's data, such as a file that was read with the wrong unit."""
    moved: dict[Name, Annotated[Name, Field(min_length=1)]] = {}
    """Sources that belong to another cell, each with that cell's id."""
    renamed: dict[Name, Name] | None = None
    """New names for those of them whose name that cell uses for other data."""
    successor: Name = ""
    """If the cell is left with no data, its notes, edits and alerts go to this cell."""


EditAction = Literal["set", "rename", "merge", "exclude", "remove", "note", "undo", "rebuild", "purge"]


class Edit(BaseEvent):
    """An engineer's correction of a cell, or a note on it. `rigwatch cells` sends these."""

    type: Literal["edit"] = "edit"
    action: EditAction
    edit_id: Annotated[Name, Field(min_length=1)]
    """Names the edit, so that it counts once and can be undone."""
    unix_time_s: Date
    """When it was made."""
    values: Registration | None = None
    """For `set`: what holds for the cell, whatever the cell list says."""
    unset: tuple[Name, ...] = ()
    """For `set`: the fields, labels and covariates that the cell list decides again."""
    to: Name = ""
    """For `rename`, the new id. For `merge`, the cell that takes in this one."""
    cycles: tuple[CycleRange, ...] = ()
    """For `exclude`: the first and last cycle of each run. For `note`: the cycle that it is about."""
    text: Annotated[str, Field(max_length=2000)] = ""
    """The note, or the reason for the edit."""
    undoes: Name = ""
    """For `undo`: the `edit_id` of the edit to take back."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        needs = {"rename": "to", "merge": "to", "exclude": "cycles", "note": "text", "undo": "undoes"}.get(self.action)
        if needs and not getattr(self, needs):
            raise ValueError(f"an edit of the kind {self.action} needs `{needs}`")
        if any(first > last for first, last in self.cycles):
            raise ValueError("a run of cycles goes from the lower number to the higher")
        return self


Event = (
    Registration
    | Samples
    | Sweep
    | FinishedCurve
    | MeasuredCapacity
    | End
    | AlertAction
    | Remark
    | GroupComparison
    | Sources
    | Edit
)
_EVENT: Final[TypeAdapter[Event]] = TypeAdapter(
    Annotated[Event, Field(discriminator="type")], config=ConfigDict(defer_build=True)
)


def parse_event(raw: bytes | str | Mapping[str, Any]) -> Event:
    """An event from JSON text or a mapping. Raises EventError with the cause."""
    try:
        fields = raw if isinstance(raw, Mapping) else json.loads(raw)
    except (ValueError, RecursionError) as error:
        raise EventError(f"not JSON: {error}") from None
    if not isinstance(fields, Mapping):
        raise EventError(f"an event is a JSON object, not a {type(fields).__name__}")
    _require_few_entries(fields)
    version = fields.get("version")
    if isinstance(version, int) and version > EVENT_VERSION:
        raise EventError(str(NewerFormatError("the event", version, EVENT_VERSION)))
    try:
        return _EVENT.validate_python(fields)
    except ValidationError as error:
        raise EventError(explain(error)) from None


def _require_few_entries(fields: Mapping[str, Any], within: str = "an event") -> None:
    """Checking a million wrong entries one by one would take a gigabyte, for their messages."""
    if len(fields) > MAX_FIELDS:
        raise EventError(f"{within} has at most {MAX_FIELDS} fields, and this one has {len(fields)}")
    for name, value in fields.items():
        if name == "values" and within == "an event" and isinstance(value, Mapping):
            _require_few_entries(value, "a registration")
        elif name in _LISTS and isinstance(value, Mapping | list | tuple) and len(value) > MAX_ENTRIES:
            raise EventError(f"{name} holds at most {MAX_ENTRIES} entries, and this has {len(value)}")


def event_json(event: Event) -> bytes:
    """The event as JSON that `parse_event` reads back exactly."""
    return event.model_dump_json(exclude_none=True).encode()


def event_schema() -> dict[str, Any]:
    """The JSON Schema of an event."""
    return _EVENT.json_schema()
