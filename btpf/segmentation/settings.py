"""The `[segmentation]` table of the settings."""

from pydantic import Field

from btpf.section import Section


class SegmentationSettings(Section):
    """How samples are cut into steps, cycles and RPTs."""

    rest_current_a: float | None = Field(default=None, ge=0)
    """A current up to this is a rest. By default 0.5 % of the cell's peak current, and at most C/150."""
    max_gap_s: float = Field(default=1800.0, gt=0)
    """Under load and without capacity counters, a sudden silence this long is a gap, and is not integrated."""
    rpt_step_ids: tuple[int, ...] = ()
    """A cycle whose discharge has one of these step ids is an RPT."""
    rpt_max_c_rate: float | None = Field(default=None, gt=0)
    """A cycle whose discharge is no faster than this C-rate is an RPT."""
    rpt_cycles: tuple[int, ...] = ()
    """These cycles are RPTs."""
    rpt_every_cycles: int | None = Field(default=None, gt=0)
    """So is every cycle a multiple of this after the last of `rpt_cycles`, or after cycle 0."""

    @property
    def has_rpt_rule(self) -> bool:
        return bool(self.rpt_step_ids or self.rpt_max_c_rate or self.rpt_cycles or self.rpt_every_cycles)
