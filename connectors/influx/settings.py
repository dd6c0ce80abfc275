"""The `[influx_client]` table of the settings."""

from btpf.section import Section


class InfluxSettings(Section):
    """How InfluxDB is reached."""
