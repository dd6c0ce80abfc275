"""What definitions say of a cell, and how far off they prove to be."""

from typing import Final, Literal

from msgspec import Struct

from btpf.packing import Floats
from btpf.results.base import CellResult, Key

OWN_TREND: Final = "own-trend"
"""Stands for the definition in a life forecast that comes from the cell's own capacities alone."""


class Prediction(CellResult, frozen=True, tag="prediction"):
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
    tracked_ah: float | None = None
    """The two-point estimate of capacity, corrected by the capacities that were measured in earlier cycles."""
    tracked_lower_ah: float | None = None
    tracked_upper_ah: float | None = None
    tracked_soh: float | None = None
    tracked_soh_lower: float | None = None
    tracked_soh_upper: float | None = None
    doubt: str = ""
    """Why this life should not be believed. Such a life is stored, but is never shown as the cell's life."""
    end_of_life: float | None = None
    """For a life: the SoH at which it ends, as a fraction."""
    of_checkups: bool = False
    """The life rests on the cell's check-ups, and its cycles are ageing cycles."""

    @property
    def key(self) -> Key:
        return self.cell_id, self.definition, self.cycle


class LiveError(CellResult, frozen=True, tag="live_error"):
    """A definition's estimate beside the capacity measured in the same cycle."""

    cycle: int
    definition: str
    estimated_ah: float
    measured_ah: float
    inside_interval: bool
    tracked_ah: float | None = None
    """The tracked capacity, as it stood before this measurement."""
    tracked_inside_interval: bool | None = None

    @property
    def key(self) -> Key:
        return self.cell_id, self.definition, self.cycle


class LifeError(CellResult, frozen=True, tag="life_error"):
    """An earlier life forecast beside the life that was measured. `time_s` is when the end of life was confirmed."""

    definition: str
    percent_of_life: int
    """The forecast is the one that stood at this share of the measured life: 25, 50, 75 or 90."""
    target: str
    estimated: float
    measured: float
    inside_interval: bool

    @property
    def key(self) -> Key:
        return self.cell_id, self.definition, self.percent_of_life


class CurveView(CellResult, frozen=True, tag="curve_view"):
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
    validated_mape: float | None = None
    """The cross-validated relative error, as a fraction. For life it is the mean over the ages of a cell."""
    end_of_life: float | None = None
    """For a definition of life: the SoH at which that life ends, as a fraction."""

    @property
    def key(self) -> Key:
        return self.definition, self.rig, self.chemistry
