"""The `[[cyclers]]` table of the settings."""

from btpf.section import Section


class CyclerSettings(Section):
    """One cycler to poll."""
