"""Puts the events of one cell's files on its timeline where there is no store, by way of a temporary archive."""

import tempfile
from collections.abc import Iterable, Iterator
from contextlib import closing
from pathlib import Path

from btpf.events import CycleEvent, Event, Samples, Sources
from connectors.archive.events import EventArchive
from connectors.archive.ranges import with_range
from connectors.archive.reader import ArchiveReader
from connectors.archive.samples import SampleArchive
from connectors.archive.sources import Source, SourceTable
from connectors.store.connection import open_store


def on_one_timeline(events: Iterable[Event], file_names: dict[str, str] | None = None) -> Iterator[Event]:
    """Each row once, though the files overlap. `file_names`, or else a Sources event, has the sources in order."""
    with tempfile.TemporaryDirectory() as folder, closing(open_store(Path(folder, "cell.db"), False)) as connection:
        connection.execute("BEGIN")
        table, samples, others = SourceTable(connection), SampleArchive(connection), EventArchive(connection)
        names, cell_id, latest = dict(file_names or {}), "", None
        for event in events:
            if event.index is None:
                names |= event.names if isinstance(event, Sources) else {}
                yield event
                continue
            cell_id, (whole, is_part, _) = event.cell_id, event.source.partition("/")
            source = table.named(cell_id, event.source) or table.add(
                Source(cell_id, event.source, 0, cell_id, file_name=names[whole], rank=list(names).index(whole))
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
