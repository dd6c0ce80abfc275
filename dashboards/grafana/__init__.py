"""Grafana as code: the four dashboards, their data source and alert rules, as files or through Grafana's API."""
