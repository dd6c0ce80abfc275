"""The `[notifications]` table of the settings."""

from btpf.section import Section


class NotificationSettings(Section):
    """Who is told of alerts."""
