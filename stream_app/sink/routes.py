"""What the workers must do with each id that events are sent under, as the history has it."""

import re

from btpf.events import Edit, event_json
from btpf.packing import clone
from btpf.registration import registration_text
from connectors.archive.sources import UNNUMBERED, Source
from connectors.mirror.handover import Route
from stream_app.sink.mirror import Mirror
from stream_app.state import CellState

NOWHERE = Route(None)


def feeding_id(mirror: Mirror, cell_id: str) -> str | None:
    """The id under which a worker is to keep this cell's state. None if no more data can come for the cell."""
    history, identities = mirror.history, mirror.records.identities
    sent_ids = history.sent_ids(cell_id) or [
        one.sent_id for one in identities.of_cell(identities.holder_of(cell_id) or "")
    ]
    return next((one for one in reversed(sent_ids or [cell_id]) if history.cell_of(one) == cell_id), None)


def wanted_route(mirror: Mirror, sent_id: str) -> Route:
    records, name = mirror.records, mirror.history.cell_of(sent_id)
    if name is None or feeding_id(mirror, name) != sent_id:
        return NOWHERE
    if (cell := records.find_cell(name, or_gone=True)) is not None and cell.is_gone:
        return NOWHERE  # until its results have been cleared away
    sources = records.sources.sent_under(sent_id)
    left_out = _left_out(mirror, name) if len(sources) > 1 else set()
    unused = [one for one in sources if one.pending or one.cell_id != name or one.id in left_out]
    # An answer to an alert names no source, so that name stays open unless it is a second live source.
    names = {_as_sent(one) for one in unused if _as_sent(one) or one.cell_id == name}
    names -= {_as_sent(one) for one in sources if one not in unused}
    registration = None
    if cell is not None:
        own = records.sender(sent_id)
        is_as_sent = registration_text(own.registration(own.test)) == cell.registration
        if not is_as_sent or mirror.tables.is_pinned(sent_id) or mirror.tables.route(sent_id).registration:
            registration = event_json(cell.wanted_registration())
    return Route(name, tuple(sorted(names)), registration)


def _left_out(mirror: Mirror, cell_id: str) -> set[int]:
    """The sources whose next rows would contradict or repeat those of another."""
    timeline = mirror.records.timeline(mirror.records.sources.of_cell(cell_id))
    repeats = {key for key, run in timeline.runs.items() if len(run.sources) > 1}
    return {*timeline.rivals, *repeats} - {piece.source for piece in timeline.pieces[-1:]}


def take_edit(mirror: Mirror, edit: Edit) -> None:
    """Apply it to the history, and have the route checked of every id that it may concern."""
    mirror.cells.take(edit)
    identities = mirror.records.identities
    tests = list(filter(None, map(identities.test, mirror.history.edited_keys)))
    mirror.tables.ask_for_check({test.sent_id for test in tests})
    if edit.action == "undo" and identities.log.subject_of(identities.log.entries[edit.edit_id]).edit.action == "note":
        mirror.tables.note_replaced(filter(None, {identities.placed(test.key)[1] for test in tests}))


def as_the_worker_sees_it(mirror: Mirror, sent_id: str, state: CellState) -> CellState:
    """The archive gives a source another name if it has no index, or if a new test began in it. Senders do not."""
    state, sources = clone(state), mirror.records.sources
    ordering = state.ordering
    for source in sources.sent_under(sent_id):
        renamed = f"{source.name}~{len(source.restarts) + 1}"
        if source.restarts and renamed in ordering.positions and not source.name.endswith(UNNUMBERED):
            ordering.positions[source.name] = ordering.positions.pop(renamed) + source.restarts[-1][0]
    if (latest := sources.named(sent_id, ordering.samples_source or "")) is not None:
        ordering.samples_source = _as_sent(latest)
    return state


def _as_sent(source: Source) -> str:
    return re.sub(rf"({UNNUMBERED})?(~\d+)?$", "", source.name, count=1)
