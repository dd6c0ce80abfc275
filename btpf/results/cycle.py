"""The figures of one cycle."""

from btpf.results.base import CellResult, Key


class Cycle(CellResult, frozen=True, tag="cycle"):
    """A charge and the discharge after it. It comes again, at the same `time_s`, if the discharge resumes.

    In an anode half cell it is a discharge (lithiation) and the charge (delithiation) after it. `capacity_ah` is then
    that of the charge, and the efficiencies are charge over discharge.
    """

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
    """Why a figure is blank, and what was done where the data disagreed with itself."""
    charge_energy_wh: float | None = None
    """The energy that went in, pulses included."""
    discharge_energy_wh: float | None = None
    """The energy that came out, pulses included."""
    energy_efficiency: float | None = None
    """Energy out over energy in, as a fraction."""
    mean_charge_voltage_v: float | None = None
    """The charge's energy over its capacity."""
    mean_discharge_voltage_v: float | None = None
    """The discharge's energy over its capacity."""
    cv_time_s: float | None = None
    """How long the charge was held at constant voltage."""
    cv_capacity_ah: float | None = None
    """The charge that went in at constant voltage."""
    resistance_ohm: float | None = None
    """The voltage drop at the start of the discharge over the step in current."""
    max_temperature_c: float | None = None
    """The highest temperature in the cycle, rests included."""
    equivalent_full_cycles: float | None = None
    """`throughput_ah` over twice the nominal capacity, or twice the first capacity if there is no nominal one."""
    specific_capacity_mah_g: float | None = None
    """The discharge capacity (in an anode half cell, the charge capacity) over the active mass."""
    areal_capacity_mah_cm2: float | None = None
    """The same capacity over the electrode's area."""
    charge_time_s: float | None = None
    """The time spent charging, without rests."""
    discharge_time_s: float | None = None
    """The time spent discharging, without rests."""
    charge_c_rate: float | None = None
    """The mean charging current before the CV hold, over the nominal capacity or else the first capacity."""
    discharge_c_rate: float | None = None
    """The same for the discharge."""
    throughput_ah: float | None = None
    """All the charge that has gone in and come out since the start of the test."""
    resistance_time_s: float | None = None
    """How long after the start of the discharge `resistance_ohm` was read. Compare only those of like times."""
    resistance_current_a: float | None = None
    """The size of the current at which `resistance_ohm` was read."""
    paused_s: float | None = None
    """The length of a long pause in the middle of the discharge, if there was one."""
    formation: bool = False
    """A formation cycle. Later cycles are not compared with it."""
    excluded: bool = False
    """The user has excluded the cycle, so it gives no `capacity_ah`, SoH or curve."""
    checkup: int | None = None
    """The number of the check-up that the cycle belongs to."""
    ageing_cycles: int | None = None
    """How many ageing cycles the cell has run, this one included. Formation and check-ups are not counted."""

    @property
    def key(self) -> Key:
        return self.cell_id, self.cycle
