"""The table that `rigwatch cells list` prints."""

from collections.abc import Iterable
from contextlib import closing
from pathlib import Path
from typing import Final

from connectors.archive.reader import ArchiveReader
from connectors.store import open_store
from connectors.store.cells import label_columns
from connectors.store.export import as_text
from rigwatch.running.editing import required
from rigwatch.settings.tables import Settings

_SHOWN: Final = ("cell_id", "rig", "channel", "chemistry", "nominal_capacity_ah", "activity", "cycle", "soh")
_HEADER: Final = (*_SHOWN, "excluded_cycles", "history")


def cell_table(settings: Settings, store: Path | None, kafka: str | None) -> tuple[list[str], list[list[object]]]:
    """The header and the rows. `history` says whether a correction can reach the cell's past results."""
    rows: dict[str, list[object]] = {}
    labels: dict[str, dict[str, str]] = {}
    if store is None:
        from rigwatch.running.mirror import cell_statuses, logged_edits

        log = logged_edits(settings, required(kafka))
        for status in cell_statuses(settings, required(kafka)):
            keys = {key for _, binding in log.entries.values() if log.name_of(key := binding.key) == status.cell_id}
            edited = sorted({run for entry in log.standing("exclude", keys) for run in entry.edit.cycles})
            rows[status.cell_id] = [*(getattr(status, name) for name in _SHOWN), _excluded(edited), None]
            labels[status.cell_id] = status.labels
    else:
        query = f"SELECT {', '.join(_SHOWN)}, stale, whole FROM statuses LEFT JOIN cells USING (cell_id)"
        with closing(open_store(store)) as connection:
            for *shown, stale, whole in connection.execute(query).fetchall():
                registration = ArchiveReader(connection).registration(shown[0])
                history = "not whole" if not whole else "rebuild is due" if stale else "whole"
                rows[shown[0]], labels[shown[0]] = (
                    [*shown, _excluded(registration.excluded_cycles or ()), history],
                    registration.labels,
                )
    headings = label_columns(labels, _HEADER)
    table = [[*rows[cell_id], *(labels[cell_id].get(name) for name in headings)] for cell_id in sorted(rows)]
    return [*_HEADER, *map(as_text, headings.values())], table


def _excluded(runs: Iterable[tuple[int, int]]) -> str:
    return ",".join(str(first) if first == last else f"{first}-{last}" for first, last in runs)
