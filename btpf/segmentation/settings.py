"""The `[segmentation]` table of the settings."""

from pydantic import Field

from btpf.checkups.settings import CheckupSettings
from btpf.segmentation import thresholds as limit


class SegmentationSettings(CheckupSettings):
    """How samples are cut into steps, cycles, RPTs and check-ups."""

    rest_current_a: float | None = Field(default=None, ge=0)
    """A current up to this is a rest. By default 0.5 % of the cell's peak current, and at most C/150."""
    max_gap_s: float = Field(default=1800.0, gt=0)
    """Under load and without capacity counters, a sudden silence this long is a gap, and is not integrated."""
    rpt_step_ids: tuple[int, ...] = ()
    """A cycle whose discharge begins with one of these step ids is an RPT."""
    rpt_max_c_rate: float | None = Field(default=None, gt=0)
    """A cycle whose discharge begins no faster than this C-rate is an RPT."""
    rpt_cycles: tuple[int, ...] = ()
    """These cycles are RPTs."""
    rpt_every_cycles: int | None = Field(default=None, gt=0)
    """So is every cycle a multiple of this after the last of `rpt_cycles`, or after cycle 0."""

    @property
    def has_rpt_rule(self) -> bool:
        return bool(self.rpt_step_ids or self.rpt_max_c_rate or self.rpt_cycles or self.rpt_every_cycles)

    def is_rpt(self, cycle: int, step_id: float, c_rate: float | None) -> bool:
        since_listed = cycle - max(self.rpt_cycles, default=0)
        return (
            step_id in self.rpt_step_ids
            or cycle in self.rpt_cycles
            or (self.rpt_every_cycles is not None and since_listed >= 0 and since_listed % self.rpt_every_cycles == 0)
            or (
                self.rpt_max_c_rate is not None
                and c_rate is not None
                and c_rate <= (1 + limit.STEADY_SHARE) * self.rpt_max_c_rate
            )
        )
