"""The settings of check-ups and pulses, which are part of the `[segmentation]` table."""

from typing import Self

from pydantic import Field, model_validator

from btpf.settings_table import SettingsTable


class CheckupSettings(SettingsTable):
    """With no rule by step, file, cycle or temperature, check-ups are found from the data."""

    find_checkups: bool = True
    """False finds none but those that a rule names."""
    checkup_step_ids: tuple[int, ...] = ()
    """A charge, discharge or pulse that begins or ends with one of these step ids belongs to a check-up."""
    checkup_files: tuple[str, ...] = ()
    """So does all of a file whose name matches one of these patterns, such as "*RPT*", in upper or lower case."""
    checkup_cycles: tuple[int, ...] = ()
    """So do these cycles."""
    checkup_temperature_c: tuple[float, float] | None = None
    """Only what begins between these two temperatures belongs to a check-up. With no other rule, all of that does."""
    checkup_pause_days: float = Field(default=3.0, gt=0)
    """A rest or a gap in the data of this length ends a check-up."""
    checkup_resistance_time_s: float = Field(default=10.0, gt=0, le=120)
    """A check-up's resistance is read this long after the start of its discharge pulses."""
    checkup_resistance_soc: float = Field(default=0.5, ge=0, le=1)
    """It is interpolated to this state of charge."""
    checkup_soc_tolerance: float = Field(default=0.05, ge=0, le=1)
    """Without a pulse on each side of that state of charge, one that lies this near to it is taken as it is."""
    longest_pulse_s: float = Field(default=7200.0, gt=0)
    """A longer step is no pulse."""

    @model_validator(mode="after")
    def _check_temperatures(self) -> Self:
        if self.checkup_temperature_c and self.checkup_temperature_c[0] >= self.checkup_temperature_c[1]:
            raise ValueError("checkup_temperature_c is a lower and a higher temperature, such as [22, 28]")
        return self

    @property
    def has_checkup_rule(self) -> bool:
        named = self.checkup_step_ids or self.checkup_files or self.checkup_cycles
        return bool(named or self.checkup_temperature_c) or not self.find_checkups
