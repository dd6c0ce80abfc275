"""The archive's samples. The newest are compressed chunks in the store, which are later sealed into Parquet files."""

import sqlite3
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Final

import numpy as np
import zstandard

from btpf.events import SAMPLE_COLUMNS, Samples
from btpf.frames import unchecked_samples
from btpf.packing import Floats
from connectors.archive.pieces import ArchiveError, Pieces, piece_name
from connectors.archive.sources import Source
from connectors.store.connection import path_of

_PIECE_SAMPLES: Final = 49_152
_LEAST_PIECE_SAMPLES: Final = 4096
_SMALL_CHUNK_SAMPLES: Final = 32
_MOST_SMALL_CHUNKS: Final = 64
# A chunk's layout has a bit for each of these flags, and then one for each column that it holds.
_REPLAYED, _NOTIFY, _FIRST_COLUMN = 1, 2, 4


def _layout_of(samples: Samples) -> int:
    columns = (_FIRST_COLUMN << at for at, name in enumerate(SAMPLE_COLUMNS) if getattr(samples, name) is not None)
    return sum(columns) + _REPLAYED * samples.replayed + _NOTIFY * samples.notify


def _names(layout: int) -> list[str]:
    """The lines of a chunk's table. `index` is each sample's position in its source."""
    return ["index", *(name for at, name in enumerate(SAMPLE_COLUMNS) if layout & _FIRST_COLUMN << at)]


def columns_held(connection: sqlite3.Connection, cell_id: str) -> set[str]:
    """The columns that any of the cell's samples have."""
    query = (
        "SELECT DISTINCT layout FROM archive_chunks WHERE source IN (SELECT id FROM archive_sources WHERE cell_id = ?)"
    )
    return {name for (layout,) in connection.execute(query, (cell_id,)) for name in _names(layout)[1:]}


def columns_of_source(connection: sqlite3.Connection, source_id: int) -> set[str]:
    query = "SELECT DISTINCT layout FROM archive_chunks WHERE source = ?"
    return {name for (layout,) in connection.execute(query, (source_id,)) for name in _names(layout)[1:]}


class SampleArchive:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection
        self.pieces = Pieces(path_of(connection))
        self._new: dict[int, tuple[Source, defaultdict[int, list[Floats]]]] = {}
        self._finished: dict[int, Source] = {}
        self._compressor, self._decompressor = zstandard.ZstdCompressor(1), zstandard.ZstdDecompressor()
        self._last_piece: tuple[str, Floats] | None = None

    def add(self, source: Source, samples: Samples) -> None:
        """They are written by `save`."""
        assert samples.index is not None
        layout = _layout_of(samples)
        positions = np.arange(samples.index, samples.index + samples.size, dtype=np.float64)
        table = np.array([positions, *(getattr(samples, name) for name in _names(layout)[1:])])
        self._new.setdefault(source.id, (source, defaultdict(list)))[1][layout].append(table)
        source.unsealed_samples += samples.size

    def finish(self, source: Source) -> None:
        """No more is expected of it, so `save` seals what it has if that is worth a file."""
        self._finished[source.id] = source

    def save(self) -> None:
        for source in self._finished.values():
            self._new.setdefault(source.id, (source, defaultdict(list)))
        for source, new in self._new.values():
            # The limit differs between sources, so that channels which began together are not all sealed at once.
            limit = _PIECE_SAMPLES + source.id * 7919 % _PIECE_SAMPLES
            if source.unsealed_samples >= (_LEAST_PIECE_SAMPLES if source.id in self._finished else limit):
                self._take_back(source, new, most_samples=2**62)
                source.unsealed_samples = 0
                self._write(source, new, sealed=True)
                continue
            if source.small_chunks >= _MOST_SMALL_CHUNKS:
                self._take_back(source, new, _SMALL_CHUNK_SAMPLES)
            self._write(source, new, sealed=False)
        self.forget()

    def forget(self) -> None:
        self._new, self._finished = {}, {}

    def delete(self, source: Source) -> None:
        self._new.pop(source.id, None)
        self._finished.pop(source.id, None)
        self.drop(source, most_bytes=None)
        source.unsealed_samples = source.small_chunks = 0

    def drop(self, source: Source, most_bytes: int | None) -> tuple[int, int]:
        """Delete its oldest chunks, until so many bytes are free. Gives those bytes, and the position reached."""
        query = "SELECT id, stop, bytes, piece FROM archive_chunks WHERE source = ? ORDER BY stop"
        freed = reached = 0
        for chunk_id, stop, size, piece in self._connection.execute(query, (source.id,)).fetchall():
            if most_bytes is not None and freed >= most_bytes:
                break
            if piece:
                self.pieces.mark(piece)
            self._connection.execute("DELETE FROM archive_chunks WHERE id = ?", (chunk_id,))
            freed, reached = freed + size, stop
        return freed, reached

    def read(self, source: Source, cell_id: str, start: int, stop: int) -> list[Samples]:
        """The samples at these positions, in order, as one event for each run of consecutive ones."""
        query = "SELECT layout, piece, body FROM archive_chunks WHERE source = ? AND stop > ? AND start < ?"
        tables: defaultdict[int, list[Floats]] = defaultdict(list)
        for layout, piece, body in self._connection.execute(query, (source.id, start, stop)).fetchall():
            table = self._from_piece(piece, layout) if piece else self._from_body(body, layout)
            low, high = np.searchsorted(table[0], (start, stop))
            tables[layout].append(table[:, low:high])
        runs = (run for layout, some in tables.items() for run in _runs(_joined(some), layout, cell_id, source.name))
        return sorted(runs, key=lambda samples: samples.index or 0)

    def spans(self, source: Source) -> list[tuple[int, int]]:
        """The start and stop of each of the source's chunks, in order. What has been added is saved first."""
        if source.id in self._new:
            self.save()
        query = "SELECT start, stop FROM archive_chunks WHERE source = ? ORDER BY start"
        return self._connection.execute(query, (source.id,)).fetchall()

    def _take_back(self, source: Source, new: defaultdict[int, list[Floats]], most_samples: int) -> None:
        chosen, values = (
            "FROM archive_chunks WHERE source = ? AND piece IS NULL AND samples < ?",
            (source.id, most_samples),
        )
        for layout, body in self._connection.execute(f"SELECT layout, body {chosen}", values).fetchall():
            new[layout].append(self._from_body(body, layout))
        self._connection.execute(f"DELETE {chosen}", values)
        source.small_chunks = 0

    def _write(self, source: Source, tables: dict[int, list[Floats]], sealed: bool) -> None:
        for layout, table in ((layout, part) for layout, some in tables.items() for part in _in_pieces(_joined(some))):
            piece, body = None, None
            start, stop, count = int(table[0, 0]), int(table[0, -1]) + 1, table.shape[1]
            if sealed:
                piece, self._last_piece = piece_name(source.sent_id, source.id, start, stop, layout), None
                size = self.pieces.write(piece, dict(zip(_names(layout), table, strict=True)))
            else:
                # The first bytes of all values, then their second bytes and so on: neighbours then look alike.
                by_byte = (
                    np.ascontiguousarray(table, "<f8").view(np.uint8).reshape(len(table), count, 8).transpose(0, 2, 1)
                )
                size = len(body := self._compressor.compress(by_byte.tobytes()))
                source.small_chunks += count < _SMALL_CHUNK_SAMPLES
            row = source.id, start, stop, count, layout, size, piece, body
            self._connection.execute("INSERT INTO archive_chunks VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?)", row)

    def _from_body(self, body: bytes, layout: int) -> Floats:
        try:
            by_byte = np.frombuffer(self._decompressor.decompress(body), np.uint8).reshape(len(_names(layout)), 8, -1)
        except (zstandard.ZstdError, ValueError) as error:
            raise ArchiveError(f"some samples in the store are damaged ({error}): restore a backup") from None
        table: Floats = by_byte.transpose(0, 2, 1).copy().view("<f8")[:, :, 0]
        return table

    def _from_piece(self, piece: str, layout: int) -> Floats:
        if self._last_piece is None or self._last_piece[0] != piece:
            self._last_piece = None
            columns = self.pieces.read(piece)
            self._last_piece = piece, np.array([columns[name] for name in _names(layout)])
        return self._last_piece[1]


def _joined(tables: Sequence[Floats]) -> Floats:
    table = np.concatenate(tables, axis=1)
    if (table[0, 1:] < table[0, :-1]).any():
        table = table[:, np.argsort(table[0], kind="stable")]
    return np.ascontiguousarray(table)


def _in_pieces(table: Floats) -> list[Floats]:
    """A piece is read whole, so its size bounds the memory of a reader."""
    return np.array_split(table, -(-table.shape[1] // (2 * _PIECE_SAMPLES + _LEAST_PIECE_SAMPLES)), axis=1)


def _runs(table: Floats, layout: int, cell_id: str, source: str) -> Iterator[Samples]:
    breaks = ((table[0, 1:] - table[0, :-1]) != 1).nonzero()[0] + 1
    replayed, notify, names = bool(layout & _REPLAYED), bool(layout & _NOTIFY), _names(layout)[1:]
    for start, stop in pairwise([0, *breaks.tolist(), table.shape[1]]):
        if stop > start:
            columns = dict(zip(names, table[1:, start:stop], strict=True))
            yield unchecked_samples(cell_id, source, int(table[0, start]), replayed, notify, columns)
