"""InfluxDB: how results are stored in it, and their writer."""

from connectors.influx.writer import InfluxWriter

__all__ = ["InfluxWriter"]
