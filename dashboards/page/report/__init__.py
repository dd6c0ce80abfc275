"""The report: one HTML file of a cell or a campaign, which needs no server and no network."""

from dashboards.page.report.document import default_title, write_report

__all__ = ["default_title", "write_report"]
