"""Addresses what people say about a cell, which they call by its present name, as its own data is addressed."""

from collections.abc import Iterable, Iterator
from contextlib import closing
from pathlib import Path

from btpf.events import End, Event
from connectors.archive.sources import SourceTable
from connectors.store import open_store
from connectors.store.facts import fact
from connectors.store.identities import Identities
from stream_app.history.cell_record import read_record


def as_sent(store: Path, events: Iterable[Event]) -> Iterator[Event]:
    """The same name may by now be the id that another cell's data is sent under, or that of a later test."""
    with closing(open_store(store)) as connection:
        identities, sources, is_mirror = Identities(connection), SourceTable(connection), fact(connection, "kafka")
        for event in events:
            record = read_record(connection, event.cell_id)
            source, test = record and sources.by_id(record.latest_source), record and identities.test(record.key)
            sent_id = source.sent_id if source else test.sent_id if test else event.cell_id
            is_latest = identities.cell_of(sent_id) == event.cell_id
            if isinstance(event, End):
                part = {"source": f"{source.name}/end"} if source and not is_latest else {}
                yield event.model_copy(update={"cell_id": sent_id, **part})
            elif is_latest or not is_mirror:  # no worker has an earlier test, and it would take this for the latest
                yield event.model_copy(update={"cell_id": sent_id}) if is_mirror else event
