"""Which files the audit doubts: for their own rows and columns, or for the cycles that they gave."""

import sqlite3
from typing import Final

from msgspec.structs import replace

from btpf.audit.findings import DOUBTED
from btpf.results import FileReport

# A notice belongs to the file of its cell that was begun last before it. Without a clock, it belongs to all of them.
_IS_OWN: Final = """
    notices.cell_id = files.cell_id AND kind GLOB 'audit_*'
    AND (files.start_unix_time_s IS NULL OR notices.time_s > files.start_unix_time_s AND NOT EXISTS (
        SELECT 1 FROM files AS later WHERE later.cell_id = files.cell_id
        AND later.start_unix_time_s > files.start_unix_time_s AND later.start_unix_time_s < notices.time_s))
"""
IS_DOUBTED: Final = (
    "(state IN ('reading', 'finished')"
    f" AND (coalesce(findings, '[]') != '[]' OR EXISTS (SELECT 1 FROM notices WHERE {_IS_OWN})))"
)
"""A condition on a row of the table `files`."""


def with_findings(connection: sqlite3.Connection, report: FileReport) -> FileReport:
    """The report with the findings in its cycles too, and with the state "doubted" if it has any."""
    if report.state not in ("reading", "finished"):
        return report
    query = (
        f"SELECT message, min(cycle) FROM files JOIN notices ON {_IS_OWN}"
        " WHERE files.folder = ? AND files.name = ? GROUP BY message ORDER BY 2"
    )
    rows = connection.execute(query, (report.folder, report.name))
    findings = (
        *report.findings,
        *(f"{message.removeprefix(DOUBTED)} (first in cycle {cycle})" for message, cycle in rows),
    )
    return replace(report, state="doubted", findings=findings) if findings else report


def first_doubts(connection: sqlite3.Connection) -> list[tuple[str, str, int]]:
    """Each cell with each of the audit's findings in its cycles, and the first cycle that has it."""
    query = "SELECT cell_id, message, min(cycle) FROM notices WHERE kind GLOB 'audit_*' GROUP BY 1, 2 ORDER BY 1, 3"
    return connection.execute(query).fetchall()
