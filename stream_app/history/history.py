"""A store's history: it takes in every event, and knows which cells have to be rebuilt."""

import logging
import sqlite3
import time
from collections.abc import Callable
from typing import Final

from msgspec.structs import replace

from btpf.cell import Cell
from btpf.definition import Definitions
from btpf.events import Edit, Event, Registration, Samples, Sources
from btpf.registration import registered
from btpf.results import DeadLetter, Result
from connectors.archive.ranges import inside, with_range
from connectors.archive.sequence import Archived
from connectors.archive.settings import ArchiveSettings
from stream_app.history import cell_record
from stream_app.history.cell_record import BROUGHT_BACK, RENAMED, CellRecord
from stream_app.history.corrections import apply_edit, apply_sources
from stream_app.history.cycle_edits import give_fingerprint
from stream_app.history.identity import latest_test
from stream_app.history.intake import Intake
from stream_app.history.live import OUT_OF_ORDER
from stream_app.history.records import Records
from stream_app.processor import Processor

_MOST_WARNINGS: Final = 10

_log = logging.getLogger(__name__)


class History:
    """Use it inside a transaction. Call `save` before the commit, and `records.forget` after a rollback."""

    def __init__(self, records: Records, settings: ArchiveSettings, is_awaited: Callable[[Event], bool]) -> None:
        """`is_awaited` says whether a cell's processor still waits for an event that others have overtaken."""
        self.records, self.settings = records, settings
        self.connection: sqlite3.Connection = records.connection
        self.edited_keys: set[str] = set()
        """The permanent ids of the cells that the latest edit may concern."""
        self._intake = Intake(records, settings.enabled, is_awaited)

    def take(self, event: Event) -> list[Archived]:
        """Keep an event, or apply it if it is a correction. Gives what the cells' processors may see at once.

        That is nothing for a repeat or a removed cell. Data that belongs in the past is only checked for alarms.
        """
        records, taken = self.records, list[Archived]()
        if isinstance(event, Edit):
            self.edited_keys = apply_edit(records, event)
        elif isinstance(event, Sources):
            apply_sources(records, event)
        else:
            taken = list(self._intake.take(event))
        announced = [Archived(registration) for registration in records.announcements()]
        for item in taken:
            if item.source and not (item.is_left_out or isinstance(item.event, Registration)):
                records.cell(item.event.cell_id).has_results = True
        return announced + taken

    def save(self) -> list[Result]:
        """Gives the notices and dead letters that are to be stored with it."""
        self.records.save()
        said, self.records.said = self.records.said, []
        return [replace(one, time_s=time.time()) if isinstance(one, DeadLetter) else one for one in said]

    @property
    def needs_tidying(self) -> bool:
        return self.records.samples.pieces.needs_tidying

    def tidy(self) -> None:
        """Delete the files that the archive has given up. It must be the first thing done in its transaction."""
        self.records.samples.pieces.tidy(self.connection)

    def cell_of(self, sent_id: str) -> str | None:
        """The cell that the next data under this id would go to, or None if that is removed."""
        return self.records.identities.cell_of(sent_id)

    def sent_ids(self, cell_id: str) -> list[str]:
        """The ids that the cell's data is sent under, the one with the latest samples last."""
        cell, sources = self.records.find_cell(cell_id), self.records.sources.of_cell(cell_id)
        sources.sort(key=lambda source: (cell is not None and source.id == cell.latest_source, source.has_data))
        return list(dict.fromkeys(source.sent_id for source in reversed(sources)))[::-1]

    def note_new_cycle(self, samples: Samples) -> None:
        """A cycle began among these samples, which tells which sweeps and curves were counted to the wrong one."""
        cell = self.records.cell(samples.cell_id)
        if samples.unix_time_s is not None and (source := self.records.sources.by_id(cell.latest_source)):
            cell.cycle_began_s = source.end_s
            if cell.measured_ahead_s is not None:
                cell.revise(OUT_OF_ORDER)

    def check(self, cell: CellRecord, processor: Processor, definitions: Definitions) -> None:
        """Note in the cell's fingerprint which release, settings and definitions its results should be made by."""
        if not cell.wanted.name:
            key = self.records.identities.holder_of(cell.cell_id) or latest_test(self.records, cell.cell_id).key
            give_fingerprint(self.records, cell, key, figures=2)
        known = registered(Cell(cell.cell_id), cell.wanted_registration())
        ids = tuple(one.id for one in definitions.for_cell(known))
        parts = {"figures": cell_record.FIGURES_VERSION, "settings": processor.fingerprint(known), "definitions": ids}
        if not cell.made.figures:  # its first results have only just been made
            cell.made = replace(cell.made, **parts)
        cell.want(**parts)

    def cell_ids(self) -> list[str]:
        self.records.save()
        return [cell_id for (cell_id,) in self.connection.execute("SELECT cell_id FROM cells")]

    def stale_cells(self) -> list[str]:
        """Those that are due to be rebuilt and can be, as last saved."""
        return [
            cell_id for (cell_id,) in self.connection.execute("SELECT cell_id FROM cells WHERE stale != '' AND whole")
        ]

    def tell_what_cannot_be_redone(self, quiet_s: float = 0.0) -> None:
        """Give a notice to each stale cell that cannot be rebuilt, unless its data has been coming for `quiet_s`."""
        self.records.save()
        told = []
        for (cell_id,) in self.connection.execute(
            "SELECT cell_id FROM cells WHERE stale != '' AND NOT whole"
        ).fetchall():
            cell = self.records.cell(cell_id)
            if set(cell.reasons) - {RENAMED, BROUGHT_BACK, *cell.told} and time.time() - cell.changed_s >= quiet_s:
                cell.told = cell.reasons
                told.append((cell_id, message := self.why_not_rebuilt(cell)))
                self.records.notice(cell_id, "not_rebuilt", message)
        for cell_id, message in told[:_MOST_WARNINGS]:
            _log.warning("%s: %s", cell_id, message)
        if len(told) > _MOST_WARNINGS:
            _log.warning("%d more cells cannot be rebuilt. Their notices say why", len(told) - _MOST_WARNINGS)

    def why_not_rebuilt(self, cell: CellRecord) -> str:
        lacking = list(dict.fromkeys(one.title for one in self.records.sources.of_cell(cell.cell_id) if one.missing))
        named = ", ".join(lacking[:3]) + (f" and {len(lacking) - 3} more" if len(lacking) > 3 else "")
        cause = cell.refusal or (
            f"the archive lacks data of {named}. If you have those files, put them back where `rigwatch watch` "
            "finds them, or replay them"
        )
        return (
            f"Its earlier results are kept as they are, although {' and '.join(cell.reasons)}. "
            f"Only new data follows the change. The history cannot be redone, because {cause}"
        )

    def keep_within_limit(self) -> None:
        """Drop samples while the archive is larger than its limit: first of removed cells, then of the longest idle."""
        if self.settings.max_gb is None:
            return
        self.records.save()
        sizes = "SELECT total(bytes) FROM archive_chunks UNION ALL SELECT total(length(body)) FROM observations"
        size = sum(size for (size,) in self.connection.execute(sizes))
        excess = int(size - self.settings.max_gb * 1e9)
        query = "SELECT id FROM archive_sources LEFT JOIN statuses USING (cell_id) ORDER BY stored_s, id"
        for (source_id,) in self.connection.execute(query).fetchall() if excess > 0 else ():
            source = self.records.sources.by_id(source_id)
            assert source is not None
            freed, reached = self.records.samples.drop(source, excess)
            for run in inside(source.taken, 0, reached):
                source.missing = with_range(source.missing, *run)
            self.records.sources.mark(source)
            source.looked_up = {}
            if freed and source.cell_id is not None:
                statement = "DELETE FROM bookmarks WHERE cell_id = ? AND source = ? AND position < ?"
                self.connection.execute(statement, (source.cell_id, source.id, reached))
                if not (cell := self.records.cell(source.cell_id)).lacks_data:
                    message = "The archive is at its limit (max_gb), so this cell's oldest samples were dropped"
                    _log.warning("%s: %s", cell.cell_id, message)
                    self.records.notice(cell.cell_id, "archive_full", f"{message}. It can no longer be rebuilt")
                cell.lacks_data, cell.progress.observations = True, None
                self.connection.execute("DELETE FROM observations WHERE cell_id = ?", (cell.cell_id,))
            if (excess := excess - freed) <= 0:
                return
