"""Edits and definitions on their way to a store or to Kafka. The commands and the page's buttons both come here."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

from btpf.definition import Published
from btpf.edit_log import EditLog, bound_by_names
from btpf.errors import RigwatchError
from btpf.events import Edit
from connectors.store import open_store
from connectors.store.cells import cell_ids
from connectors.store.edits import check_against_store, check_edit, doubt_about
from connectors.store.facts import fact, refuse_copy_of_kafka
from connectors.store.identities import Identities
from connectors.store.writer import StoreWriter
from rigwatch.running.wiring import open_runtime
from rigwatch.settings.tables import Settings

_log = logging.getLogger(__name__)


def apply_edits(
    settings: Settings, edits: Sequence[Edit], *, store: Path | None = None, kafka: str | None = None
) -> None:
    """Check the edits, and make them. On a store, the cells' results have followed by the time this returns."""
    names = set(known_cells(settings, store, kafka))
    with known_edits(settings, store, kafka) as log:
        for edit in edits:
            check_edit(edit, log, names)
    if store is None:
        check_by_names(log, edits)
    else:
        with closing(open_store(store)) as connection:
            for edit in edits:
                check_against_store(connection, edit)
            servers = fact(connection, "kafka")  # as the sink reaches them, which may be by a name inside Docker
            for doubt in filter(None, (doubt_about(connection, edit) for edit in edits)):
                _log.warning("%s", doubt)
        kafka = (kafka or servers) if servers else None
    if kafka is not None:
        from rigwatch.running.mirror import send_edits

        send_edits(settings, kafka, edits, store=store)
        return
    assert store is not None
    with open_runtime(settings, store) as runtime:
        runtime.send(edits)


def check_by_names(log: EditLog, edits: Sequence[Edit]) -> None:
    """Raise RigwatchError if the edits so far show that the sink would refuse one of these."""
    after = bound_by_names([*(entry.edit for entry in log.entries.values()), *edits])
    for edit in edits:
        if refusal := after.entries[edit.edit_id].binding.refusal:
            raise RigwatchError(f"that cannot be {'undone' if edit.undoes else 'done'}: {refusal}")


@contextmanager
def known_edits(settings: Settings, store: Path | None, kafka: str | None) -> Iterator[EditLog]:
    if store is not None:
        with closing(open_store(store)) as connection:
            yield Identities(connection).log
    else:
        from rigwatch.running.mirror import logged_edits

        yield logged_edits(settings, required(kafka))


def known_cells(settings: Settings, store: Path | None, kafka: str | None) -> list[str]:
    if store is not None:
        return cell_ids(store)
    from rigwatch.running.mirror import cell_statuses

    return sorted(status.cell_id for status in cell_statuses(settings, required(kafka)))


def required(kafka: str | None) -> str:
    if kafka is None:
        raise RigwatchError("give either --store FILE or --kafka HOST:PORT")
    return kafka


def publish_to_store(settings: Settings, published: Sequence[Published], store: Path, withdraw: bool = False) -> None:
    """Publish or withdraw definitions, and rebuild the cells that they are for."""
    if withdraw:
        open_store(store).close()  # a store that is not there is a mistake, and is not made
    with closing(StoreWriter(store)) as writer:
        refuse_copy_of_kafka(writer.connection)
        in_use = {(one.definition.id, one.rig, one.chemistry) for one in writer.published().published}
        for one in published if withdraw else ():
            if (one.definition.id, one.rig, one.chemistry) not in in_use:
                raise RigwatchError(
                    f"{one.definition.id} is not in use in {store} for that rig and chemistry. "
                    "`rigwatch definitions list` shows those that are"
                )
        writer.replace(*(([], published) if withdraw else (published, [])))
    with open_runtime(settings, store) as runtime:
        runtime.settle()
