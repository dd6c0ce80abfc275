"""What an edit, or a sender's word on its sources, does to the cells of a store."""

import logging
from itertools import chain, count

from btpf.edit_log import CHANGES_OF_IDENTITY, Binding, BoundEdit
from btpf.edits import describe
from btpf.events import Edit, Sources
from connectors.archive.rows import Axis
from connectors.archive.runs import span_of
from connectors.archive.sources import Source
from connectors.store.edits import binding_of, why_refused
from stream_app.history.cell_record import CellRecord
from stream_app.history.cycle_edits import bind_to_rows, write_notes
from stream_app.history.identity import latest_test, regroup
from stream_app.history.moving import moving_cells
from stream_app.history.purging import purge
from stream_app.history.records import Records

_log = logging.getLogger(__name__)


def apply_edit(records: Records, edit: Edit) -> set[str]:
    """Bind an edit to its cell and its data, and make it. Gives the permanent ids of the cells that it may concern."""
    identities, log = records.identities, records.identities.log
    if edit.edit_id in log.entries:
        return set()
    for name in (edit.cell_id, edit.to) if edit.action == "merge" else (edit.cell_id,) * (edit.action != "undo"):
        if identities.key_once_called(name) is None:  # the edit has come before the cell's data
            latest_test(records, name)
    entry = BoundEdit(edit, binding_of(identities, edit))
    if refusal := why_refused(records.connection, identities, entry):
        identities.write_edit(entry := BoundEdit(edit, Binding(entry.binding.key, refusal=refusal)))
        message = f"“{describe(log.subject_of(entry).edit)}” was not {'undone' if edit.undoes else 'done'}: {refusal}"
        _log.warning("%s", message)
        records.notice(log.cell_of(entry), "action", message)
        return set()

    subject = log.subject_of(entry)
    keys = {subject.binding.key, subject.binding.to_key} - {""}
    with moving_cells(records, keys if subject.edit.action in CHANGES_OF_IDENTITY else ()):
        identities.write_edit(entry)
    if edit.action == "purge":
        purge(records, entry.binding.key)
    marked = (records.sources.heir_of(mark.source) for mark in subject.binding.marks if subject.edit.cycles)
    names = {*map(log.name_of, keys), *(source.cell_id for source in marked if source)}
    for cell in filter(None, map(records.find_cell, sorted(filter(None, names)))):
        if subject.edit.action in ("exclude", "note"):
            bind_to_rows(records, cell)
        if edit.action == "rebuild":
            cell.revise("it was asked for")
        keys.add(cell.key)
        review(records, cell)
        write_notes(records, records.find_cell(log.name_of(cell.key)) or cell)
    return identities.related(keys)


def review(records: Records, cell: CellRecord) -> None:
    """Work out the cell's registration. Whether a new test continues it is part of that."""
    continued = cell.wanted_registration().continues
    records.review_registration(cell)
    if cell.wanted_registration().continues != continued:
        regroup(records, sorted({source.sent_id for source in records.sources.of_cell(cell.cell_id)}))


def apply_sources(records: Records, event: Sources) -> None:
    """Take in which sources an id has, in what order, and which have been replaced or belong elsewhere."""
    sent_id, sources = event.cell_id, records.sources
    for name in dict.fromkeys((*event.names, *event.pending, *event.order)):
        if name in event.withdrawn or name in event.moved:
            continue
        if sources.named(sent_id, name) is None:
            sources.add(Source(sent_id, name, test=records.sender(sent_id).test))
        family = sources.with_parts(sent_id, name)
        is_unused = not any(source.taken for source in family)
        for source in family:
            source.file_name, source.is_part = event.names.get(name, source.file_name), source.name != name
            is_released = name in event.order and name not in event.pending
            source.pending = (source.pending and not is_released) or (is_unused and name in event.pending)
            sources.mark(source)
    ranks = {name: rank for rank, name in enumerate(event.order)}
    for source in sources.sent_under(sent_id) if ranks else ():
        source.rank = ranks.get(source.name.rpartition("/")[0] if source.is_part else source.name)
        sources.mark(source)

    had_data = any(source.has_data for source in sources.sent_under(sent_id))
    for name in event.withdrawn:
        _withdraw(records, event, name)
    targets = _movable(records, event)
    for name, target in targets.items():
        _move(records, sent_id, name, target, (event.renamed or {}).get(name, name))
    others = {one for one in (*targets.values(), event.successor) if one and sources.sent_under(one)} - {sent_id}
    left = sources.sent_under(sent_id)
    if not any(source.has_data or source.pending for source in left) and (had_data or not left):
        for source in (source for source in left if source.taken or not source.file_name):
            _delete(records, source)  # a file that is announced may yet bring data
        if had_data:
            records.delete_sender(sent_id)
        regroup(records, sorted(others), given_up=[sent_id] * had_data)
    else:
        regroup(records, [sent_id, *sorted(others)])


def _withdraw(records: Records, event: Sources, name: str) -> None:
    family = records.sources.with_parts(event.cell_id, name)
    others = (one for sent_id in (event.successor, event.cell_id) for one in records.sources.sent_under(sent_id))
    heirs = [
        one for one in others if not one.is_part and (one.sent_id != event.cell_id or one.name not in event.withdrawn)
    ]
    for old in family:
        is_last = not any(one.sent_id == event.cell_id for one in heirs)
        same_run = (one for one in heirs if one.name[:16] == name[:16])
        same_file = [one for one in reversed(heirs) if one.file_name and one.file_name == old.file_name]
        same_rows = (one for one in same_file if not _are_apart(one, old))
        _delete(records, old, next(chain(same_rows, same_run, same_file, heirs * is_last), None))


def _are_apart(first: Source, second: Source) -> bool:
    """Whether they have no test time in common, as when a file's name was used again for another piece of a run."""
    (start_s, end_s), (other_start_s, other_end_s) = span_of(first, Axis.TEST_TIME), span_of(second, Axis.TEST_TIME)
    return end_s < other_start_s or other_end_s < start_s


def _delete(records: Records, source: Source, heir: Source | None = None) -> None:
    """`heir` is another reading of the same data, which gets its cell's edits."""
    if heir is not None:
        heir.homes = tuple(dict.fromkeys((*source.homes, *heir.homes)))
        heir.replaced += (*source.replaced, source.id) * bool(source.samples)
        records.sources.mark(heir)
    records.samples.delete(source)
    records.events.delete(source.id)
    records.sources.delete(source)


def _movable(records: Records, event: Sources) -> dict[str, str]:
    """Data that the archive lacks exists only as results, so it can only move if the whole cell gets a new name."""
    moved = {name: target for name, target in event.moved.items() if target != event.cell_id}
    families = {name: records.sources.with_parts(event.cell_id, name) for name in moved}
    lacking = [name for name, family in families.items() if any(source.missing for source in family)]
    if not lacking:
        return moved
    moving = {source.id for family in families.values() for source in family}
    stays = any(source.has_data and source.id not in moving for source in records.sources.sent_under(event.cell_id))
    target = records.find_cell(records.identities.cell_of(moved[lacking[0]]))
    is_free = not (target and target.has_results) or target.cell_id == families[lacking[0]][0].cell_id
    if not stays and len(set(moved.values())) == 1 and is_free:
        return moved
    for name in lacking:
        source = families[name][0]
        message = f"{source.title} belongs to {moved.pop(name)}, but its results stay here: the archive lacks its data"
        _log.warning("%s: %s", event.cell_id, message)
        records.notice(source.cell_id or event.cell_id, "not_rebuilt", message)
    return moved


def _move(records: Records, sent_id: str, name: str, target: str, wanted_name: str) -> None:
    family = records.sources.with_parts(sent_id, name)

    def holds_other_data(candidate: str) -> bool:
        twins = ((one, records.sources.named(target, candidate + one.name.removeprefix(name))) for one in family)
        return any(twin is not None and twin.contradicts(source) for source, twin in twins)

    candidates = chain([wanted_name], (f"{wanted_name}+{number}" for number in count(1)))
    new_name = next(candidate for candidate in candidates if not holds_other_data(candidate))
    for source in family:
        if source.is_purged:  # the file is another cell's after all, and can be read again for that
            _delete(records, source)
            continue
        source.name = new_name + source.name.removeprefix(name)
        twin = records.sources.named(target, source.name)
        if twin is not None and twin.stop > source.stop:  # the file has been read there already
            _delete(records, source, twin)
            continue
        source.rank = twin.rank if twin else None
        if twin is not None:
            source.file_name = twin.file_name or source.file_name
            _delete(records, twin)
        records.events.release(source.id)
        source.test, source.passed = records.sender(target).test, {}
        records.sources.move(source, target, None)
