"""Keeps exclusions and notes with the data that they were made on, whatever numbers its cycles get."""

import sqlite3

from msgspec.structs import replace

from btpf.edit_log import BoundEdit
from btpf.results import Notice
from connectors.archive.marks import Runs, as_runs, cycle_spans, cycles_of_marks, mark_cycles, mark_present
from connectors.archive.pieces import ArchiveError
from connectors.archive.runs import Piece
from connectors.archive.sequence import Sequence
from connectors.archive.timeline import in_test_order
from stream_app.history.cell_record import CellRecord
from stream_app.history.records import Records


def bind_to_rows(records: Records, cell: CellRecord) -> None:
    """Tie the cycles that the cell's edits know only by number to rows, as its present results number them."""
    entries = (one for action in ("exclude", "note") for one in records.edits_on_cycles(cell, action))
    unbound = [one for one in entries if one.binding.key == cell.key and _is_unbound(one)]
    if not unbound:
        return
    latest_s, running, is_running = _present(records.connection, cell.cell_id)
    spans = cycle_spans(records.connection, cell.cell_id, running)
    records.samples.save()
    records.sources.write()
    sequence = Sequence(records.connection, cell.cell_id, pieces=() if cell.lacks_data else cell.made.pieces)
    for edit, binding in unbound:
        try:
            marks = mark_cycles(sequence, (span for span in spans if _holds(binding.numbers, span.cycle)))
        except ArchiveError:  # then it cannot be rebuilt either, and keeps its numbers
            marks = {}
        if not edit.cycles:
            marks = {running or 0: mark} if (mark := mark_present(sequence)) else {}
            binding = replace(binding, shown=(edit.unix_time_s if is_running else latest_s, running or 0))
        if marks or not edit.cycles:
            known = cell.cycles_of_edits.get(edit.edit_id, ())
            cell.cycles_of_edits[edit.edit_id] = (*known, *as_runs(marks))
            # A number among those that were found, with no cycle of its own, meant nothing and never will.
            first, last = min(marks, default=0), max(marks, default=-1)
            parts = (((low, min(high, first - 1)), (max(low, last + 1), high)) for low, high in binding.numbers)
            rest = tuple(run for pair in parts for run in pair if run[0] <= run[1])
            bound = replace(binding, marks=(*binding.marks, *marks.values()), numbers=rest)
            records.identities.write_edit(BoundEdit(edit, bound))


def give_fingerprint(records: Records, cell: CellRecord, key: str, figures: int) -> None:
    """Note that an earlier release made the cell's results from its sources as they are, and tie its edits to them."""
    cell.key = key
    records.review_timeline(cell)
    records.review_registration(cell)
    ordered = in_test_order(source for source in records.sources.of_cell(cell.cell_id) if not source.pending)
    if cell.has_results:
        cell.made = replace(cell.wanted, figures=figures, pieces=tuple(Piece(one.id, 0, one.end) for one in ordered))
        cell.progress.observations = None
    bind_to_rows(records, cell)


def renumber(records: Records, cell: CellRecord, rebuilt: sqlite3.Connection, running: int | None) -> None:
    """Find the cycles of the cell's edits among its rebuilt results. Undone ones too, since they may come back."""
    entries = [one for action in ("exclude", "note") for one in records.edits_on_cycles(cell, action)]
    entries += records.undone_edits_on_cycles(cell)
    if marks := {mark for entry in entries for mark in entry.binding.marks}:
        sequence = Sequence(records.connection, cell.cell_id, pieces=cell.wanted.pieces)
        found = cycles_of_marks(sequence, marks, cycle_spans(rebuilt, cell.cell_id, running))
        cell.cycles_of_edits = {
            edit.edit_id: as_runs(found[mark] for mark in binding.marks if mark in found)
            for edit, binding in entries
            if binding.marks
        }
        records.review_registration(cell)


def write_notes(records: Records, cell: CellRecord) -> None:
    """Make the cell's notices of the kind `note` match its notes."""
    connection, name = records.connection, cell.cell_id
    records.take_back_notices(name, ("note",))
    for entry in records.edits_on_cycles(cell, "note"):
        shown, runs = entry.binding.shown, records.cycles_of(cell, entry)
        if not (shown or runs):
            continue
        time_s, cycle = shown or (_present(connection, name)[0], -1)
        if runs and runs[0][0] != cycle:
            query = """SELECT cycles.time_s FROM cycles JOIN statuses USING (cell_id)
                WHERE cell_id = ? AND cycles.cycle = ? AND NOT (? AND has_clock)"""
            cycle = runs[0][0]
            time_s = (connection.execute(query, (name, cycle, shown is not None)).fetchone() or (time_s,))[0]
        records.said.append(Notice(cell_id=name, time_s=time_s, cycle=cycle, kind="note", message=entry.edit.text))


def _is_unbound(entry: BoundEdit) -> bool:
    return bool(entry.binding.numbers) if entry.edit.cycles else entry.binding.shown is None


def _present(connection: sqlite3.Connection, cell_id: str) -> tuple[float, int | None, bool]:
    """The cell's latest time and cycle, and whether it runs by the wall clock."""
    query = "SELECT time_s, cycle, has_clock AND NOT replayed AND activity != 'ended' FROM statuses WHERE cell_id = ?"
    return connection.execute(query, (cell_id,)).fetchone() or (0.0, None, False)


def _holds(runs: Runs, cycle: int) -> bool:
    return any(first <= cycle <= last for first, last in runs)
