"""A cell, and what is observed of it: the values that pass from the segmenter to the method."""

from typing import Final, Literal

from msgspec import Struct

from btpf.packing import Floats

CurveKind = Literal["charge", "discharge", "charge_rest", "discharge_rest", "eis"]
SohBasis = Literal["nominal", "first"]
CellType = Literal["full", "anode_half", "cathode_half"]

TARGET_LIFE: Final = "target_life"
"""The covariate that holds the life that the cell is meant to reach. It is no test condition."""


class Cell(Struct, frozen=True):
    cell_id: str
    rig: str = ""
    channel: str = ""
    chemistry: str = ""
    nominal_capacity_ah: float | None = None
    start_unix_time_s: float | None = None
    covariates: dict[str, float] = {}
    first_capacity_ah: float | None = None
    labels: dict[str, str] = {}
    active_mass_mg: float | None = None
    area_cm2: float | None = None
    cell_type: CellType | None = None
    """As the user gave it. None leaves it to be found from the data."""
    formation_cycles: int | None = None
    """The same."""
    excluded_cycles: tuple[tuple[int, int], ...] = ()
    """The first and last number of each run of cycles that the user has excluded."""
    reference_capacity_ah: float | None = None
    """What stands for the first capacity at the rate of the latest cycle, if that is another rate than the first."""

    def excludes(self, cycle: int) -> bool:
        return any(first <= cycle <= last for first, last in self.excluded_cycles)

    def full_capacity_ah(self, basis: SohBasis) -> float | None:
        """The capacity that counts as 100 % SoH: the chosen one where it is known, else the other.

        At a rate at which the cell gives less than at its first, it is less by the same share, since that is no fade.
        """
        first_ah = self.first_capacity_ah and (self.reference_capacity_ah or self.first_capacity_ah)
        if basis == "nominal" and self.nominal_capacity_ah and first_ah and self.first_capacity_ah:
            return self.nominal_capacity_ah * min(first_ah / self.first_capacity_ah, 1.0)
        if basis == "nominal":
            return self.nominal_capacity_ah or first_ah
        return first_ah or self.nominal_capacity_ah

    def soh(self, capacity_ah: float, basis: SohBasis) -> float | None:
        """State of health as a fraction."""
        full = self.full_capacity_ah(basis)
        return capacity_ah / full if full else None


class Moment(Struct, frozen=True):
    """When in a test something was observed."""

    cycle: int
    """The cycle's number; in data that counts only RPTs, the RPT's."""
    time_s: float
    """Unix time if `has_clock`; else the test time, or failing that one hour for each cycle."""
    has_clock: bool = False
    rpt: int | None = None
    """The RPT's number, from 0, if this is one."""
    test_time_s: float | None = None
    checkup: int | None = None
    """The check-up's number, in a `Capacity` that is a check-up's."""
    ageing_cycles: int | None = None
    """In a `Capacity`, the ageing cycles so far. None if the data counts none."""


class Curve(Struct, frozen=True):
    """A curve as measured, in the order measured. One from an event may still hold NaN or nonsense.

    | kind                        | x             | y          | y_imag |
    | charge, discharge           | V             | Ah         |        |
    | charge_rest, discharge_rest | s of the rest | V          |        |
    | eis                         | Hz            | Re Z, ohm  | Im Z   |
    """

    kind: CurveKind
    moment: Moment
    x: Floats
    y: Floats
    y_imag: Floats | None = None
    covariates: dict[str, float] = {}


class Capacity(Struct, frozen=True):
    """The measured capacity of a full discharge."""

    moment: Moment
    capacity_ah: float
