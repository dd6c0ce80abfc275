"""The `[files]` table of the settings."""

from btpf.section import Section


class FileSettings(Section):
    """How cycler and EIS files are read, and which cell each belongs to."""
