"""InfluxDB: how results are stored in it, and their writer."""
