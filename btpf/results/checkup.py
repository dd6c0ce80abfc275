"""Check-ups, their slow curves, and current pulses."""

from collections.abc import Callable
from typing import Annotated, Any, Literal, NamedTuple

from msgspec import Struct

from btpf.packing import Floats
from btpf.results.base import CellResult, Key


class Figure(NamedTuple):
    """Declares how a field of `Checkup` is worked out. The field is blank if the check-up lacks the part."""

    part: Literal["capacity", "resistance", "sweep"]
    """An attribute of `btpf.checkups.measuring.Parts`."""
    value: Callable[[Any], float | None]


Number = float | None


class RateCapacity(Struct, frozen=True, omit_defaults=True):
    """A check-up's last full discharge at one current."""

    current_a: float
    capacity_ah: float
    energy_wh: float | None = None
    c_rate: float | None = None


class Checkup(CellResult, frozen=True, tag="checkup"):
    """A run of slow cycles, pulses, rests and sweeps between two ageing phases. `time_s` is that of its start.

    It comes again as it goes on, and when later data changes what it is called.
    """

    checkup: int
    """Counts the cell's check-ups, from 1."""
    start_s: float | None = None
    end_s: float | None = None
    day: float | None = None
    """The days from the cell's first sample to the check-up's start. Blank if the data does not tell."""
    cycles_before: int | None = None
    """The ageing cycles before it. Those of formation and of check-ups are not counted."""
    capacity_ah: Annotated[Number, Figure("capacity", lambda leg: leg.capacity_ah)] = None
    """That of the slowest full discharge, and of the last if several are as slow."""
    c_rate: float | None = None
    """`current_a` over the nominal capacity, or over the first check-up's capacity."""
    energy_wh: Annotated[Number, Figure("capacity", lambda leg: leg.energy_wh)] = None
    """The energy of that discharge."""
    soh: float | None = None
    """The capacity over the nominal one or the first check-up's, with no step where the conditions differ."""
    resistance_ohm: Annotated[Number, Figure("resistance", lambda found: found.ohm)] = None
    """Of the discharge pulses, at `resistance_time_s` and `resistance_soc`."""
    retention: float | None = None
    """The capacity over that of the first check-up, at the same rate, voltage window and temperature."""
    resistance_growth: float | None = None
    """The growth since the first resistance that was measured in the same way: 0.5 for 50 %."""
    throughput_ah: float | None = None
    """All the charge that had gone in and come out before it."""
    equivalent_full_cycles: float | None = None
    """`throughput_ah` over twice the nominal capacity, or twice the first check-up's capacity."""
    current_a: Annotated[Number, Figure("capacity", lambda leg: leg.current_a)] = None
    """The size of the current at which the capacity was measured."""
    mean_voltage_v: Annotated[
        Number, Figure("capacity", lambda leg: leg.energy_wh and leg.energy_wh / leg.capacity_ah)
    ] = None
    """The energy over the capacity."""
    cutoff_v: Annotated[Number, Figure("capacity", lambda leg: leg.limit_v)] = None
    """The voltage at which that discharge ended."""
    temperature_c: float | None = None
    """The cell's temperature as that discharge began, or as the check-up began if it has none."""
    resistance_time_s: Annotated[Number, Figure("resistance", lambda found: found.time_s)] = None
    resistance_soc: Annotated[Number, Figure("resistance", lambda found: found.soc)] = None
    resistance_current_a: Annotated[Number, Figure("resistance", lambda found: found.current_a)] = None
    """The size of the pulses' current."""
    soc_capacity_ah: float | None = None
    """The capacity over which the pulses' SoC is counted."""
    ohmic_ohm: Annotated[Number, Figure("sweep", lambda sweep: sweep.ohmic_ohm)] = None
    """Where the nearest EIS sweep crosses the real axis."""
    polarisation_ohm: Annotated[Number, Figure("sweep", lambda sweep: sweep.polarisation_ohm)] = None
    """The width of that sweep's arcs, up to where the diffusion tail begins."""
    sweep_time_s: float | None = None
    """When that sweep was taken."""
    pulses: int = 0
    """How many pulses of up to two minutes it has."""
    first_cycle: int | None = None
    last_cycle: int | None = None
    end_time_s: float | None = None
    """Its end, on the clock of `time_s`."""
    found_by: str = ""
    """What made it a check-up, such as `slow cycle, pulses` or `rule`."""
    note: str = ""
    """Why a figure is blank, and what was assumed."""
    rates: tuple[RateCapacity, ...] = ()
    """The slowest first."""
    withdrawn: bool = False
    """It has turned out to be formation or ageing. A store deletes it."""

    @property
    def key(self) -> Key:
        return self.cell_id, self.checkup


class SlowCurve(CellResult, frozen=True, tag="slow_curve"):
    """The slowest full charge or discharge of a check-up, without its CV hold. `time_s` is the check-up's."""

    checkup: int
    direction: Literal["charge", "discharge"]
    cycle: int
    current_a: float
    """The size of the current."""
    capacity_ah: Floats
    """The charge that has passed since it began, at up to 513 of its samples."""
    voltage_v: Floats
    withdrawn: bool = False
    """As in `Checkup`."""

    @property
    def key(self) -> Key:
        return self.cell_id, self.checkup, self.direction


class Pulse(CellResult, frozen=True, tag="pulse"):
    """A step of constant current that begins at rest. It comes again when its rest ends or its SoC is better known."""

    start_s: float
    duration_s: float
    current_a: float
    """Positive in a charge."""
    resistance_first_ohm: float
    resistance_end_ohm: float
    first_time_s: float
    """How long after the start `resistance_first_ohm` was read."""
    rest_voltage_v: float
    end_voltage_v: float
    relaxed_voltage_v: float | None = None
    """At the end of the rest after the pulse."""
    net_charge_ah: float = 0.0
    """What had gone in, less what had come out, between the start of the data and the pulse."""
    temperature_c: float | None = None
    cycler_cycle: int | None = None
    note: str = ""
    soc: float | None = None
    """The state of charge at its start, counted from the last full charge."""
    resistance_1s_ohm: float | None = None
    resistance_10s_ohm: float | None = None
    checkup: int | None = None
    """The check-up that it belongs to."""
    resistance_ohm: float | None = None
    """The resistance at `resistance_time_s`."""
    resistance_time_s: float | None = None
    """The setting `checkup_resistance_time_s`."""
    soc_capacity_ah: float | None = None
    """The capacity over which `soc` is counted."""
    rest_s: float | None = None
    """How long the cell had rested before it."""
    cycle: int | None = None

    @property
    def key(self) -> Key:
        return self.cell_id, self.start_s
