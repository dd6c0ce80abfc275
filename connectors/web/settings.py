"""The `[web]` table of the settings."""

from btpf.section import Section


class WebSettings(Section):
    """The built-in page and the HTTP endpoint for events."""
