"""Puts the events of one cell's files on its timeline where there is no store, by way of a temporary archive."""

import tempfile
from collections.abc import Iterable, Iterator
from contextlib import closing
from pathlib import Path

from btpf.events import CycleEvent, Event, Samples
from connectors.archive.events import EventArchive
from connectors.archive.ranges import with_range
from connectors.archive.reader import ArchiveReader
from connectors.archive.samples import SampleArchive
from connectors.archive.sources import Source, SourceTable
from connectors.store.connection import open_store


def on_one_timeline(events: Iterable[Event], file_names: dict[str, str]) -> Iterator[Event]:
    """Each row once, though the files overlap. `file_names` has the sources in the order of the test."""
    with tempfile.TemporaryDirectory() as folder, closing(open_store(Path(folder, "cell.db"), False)) as connection:
        connection.execute("BEGIN")
        table, samples, others = SourceTable(connection), SampleArchive(connection), EventArchive(connection)
        ranks, cell_id, latest = {name: rank for rank, name in enumerate(file_names)}, "", None
        for event in events:
            if event.index is None:
                yield event
                continue
            cell_id, (whole, is_part, _) = event.cell_id, event.source.partition("/")
            source = table.named(cell_id, event.source) or table.add(
                Source(cell_id, event.source, 0, cell_id, file_name=file_names[whole], rank=ranks[whole])
            )
            source.is_part, source.taken = (
                bool(is_part),
                with_range(source.taken, event.index, event.index + event.size),
            )
            if isinstance(event, Samples):
                source.note(event, is_first=not source.samples, is_last=True)
                samples.add(latest := source, event)
                samples.save()
            else:
                source.measurements += isinstance(event, CycleEvent)
                others.add(event, source.id, source.id, *((latest.id, latest.end) if latest else (None, 0)))
        table.save()
        yield from ArchiveReader(connection).data(cell_id)
