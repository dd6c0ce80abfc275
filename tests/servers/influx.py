"""A real InfluxDB on loopback."""
