"""What the archive knows of each source: a short summary of all that it has sent."""

import sqlite3
import statistics
from typing import Final, NamedTuple

import numpy as np
from msgspec import Struct

from btpf.events import LAST_TIME_S, SAMPLE_COLUMNS, Samples
from btpf.ordering import Ordering
from btpf.packing import Floats, pack, unpack
from connectors.archive.ranges import Ranges

UNNUMBERED: Final = "~unnumbered"
"""Ends the name of a source whose samples came with no index, and were given one here."""

_TIMES_KEPT: Final = 5  # their median is not moved by a wrong date or two
_FIRST_ROWS_KEPT: Final = 8


class Row(NamedTuple):
    """What tells one sample from another. A value that is missing is NaN."""

    position: float
    test_time_s: float
    unix_time_s: float
    voltage_v: float
    current_a: float


class Leaps(Struct, frozen=True):
    """Where one of a source's clocks skips ahead."""

    scanned: int = 0
    """The position up to which this is known."""
    last_s: float = float("nan")
    found: tuple[tuple[int, float, float], ...] = ()
    """The position after each leap, and the times before and after it."""
    goes_back: bool = False


class Source(Struct):
    """One file, or one run of a poller or a script."""

    sent_id: str
    """The cell id that its events carry."""
    name: str
    id: int = 0
    cell_id: str | None = None
    """The cell that it belongs to, after edits. None if that cell is removed."""
    test: int = 1
    """Which of the tests that were sent under its id it is part of."""
    homes: tuple[str, ...] = ()
    """The permanent ids of the cells that it was first counted to, the earliest first. Their edits go where it goes."""
    replaced: tuple[int, ...] = ()
    """The ids of earlier readings of its file."""
    file_name: str = ""
    rank: int | None = None
    """Its place in the order that its sender gave."""
    is_part: bool = False
    """It is named `s/...`, and goes with the source `s`."""
    pending: bool = False
    taken: Ranges = ()
    """The positions that have been received."""
    missing: Ranges = ()
    """Those of them that the archive does not hold."""
    samples: int = 0
    reached: int = 0
    """The position after the samples that were archived last."""
    end: int = 0
    """The position after its last sample."""
    columns: tuple[str, ...] = ()
    first_rows: tuple[Row, ...] = ()
    measurements: int = 0
    """How many sweeps, curves and capacities it has."""
    first_unix_s: tuple[float, ...] = ()
    last_unix_s: tuple[float, ...] = ()
    test_times_s: tuple[float, float] | None = None
    """Of its first sample and its latest."""
    cycles: tuple[float, float] | None = None
    """The cycler's count at its first sample and its latest."""
    ended: bool = False
    replayed: bool = False
    is_purged: bool = False
    """Its cell was deleted for good, so none of its data is kept."""
    follows_removal: bool = False
    """It began after the cell of its id had been removed."""
    interruptions: int = 0
    """How often it has grown after a later source had begun."""
    passed: dict[int, float] = {}
    """The test time of each such source when this one last grew."""
    restarts: tuple[tuple[int, float], ...] = ()
    """The index and Unix time at which each further test began under this very source name."""
    repeats: Ordering | None = None
    """Recognises repeats among events that have no index."""
    unsealed_samples: int = 0
    small_chunks: int = 0
    looked_up: dict[str, tuple[Row | None, Row | None]] = {}
    leaps: dict[int, Leaps] = {}
    """These two only spare `RowFinder` a second reading."""

    @property
    def has_data(self) -> bool:
        return bool(self.samples or self.measurements or self.missing)

    @property
    def stop(self) -> int:
        return self.taken[-1][1] if self.taken else 0

    @property
    def start_s(self) -> float | None:
        return statistics.median_low(self.first_unix_s) if self.first_unix_s else None

    @property
    def end_s(self) -> float | None:
        return statistics.median_high(self.last_unix_s) if self.last_unix_s else None

    @property
    def title(self) -> str:
        """What people are told that it is called."""
        return self.file_name or self.name.removesuffix(UNNUMBERED) or "a source with no name"

    def contradicts(self, other: "Source") -> bool:
        """Whether the two have other samples at one of their first positions."""
        theirs = {row.position: row for row in other.first_rows}
        shared = ((row, theirs[row.position]) for row in self.first_rows if row.position in theirs)
        return any((np.abs(np.subtract(*pair)) > 0).any() for pair in shared)

    def note(self, samples: Samples, is_first: bool, is_last: bool) -> None:
        """Take in new samples, which may lie before or after all that it has so far."""
        self.samples, self.reached = self.samples + samples.size, (samples.index or 0) + samples.size
        if is_first or len(self.first_rows) < _FIRST_ROWS_KEPT:
            rows = {row.position: row for row in (*self.first_rows, *first_rows_of(samples))}
            self.first_rows = tuple(rows[position] for position in sorted(rows)[:_FIRST_ROWS_KEPT])
        if not is_last:
            self.looked_up, self.leaps = {}, {}
        self.end = max(self.end, self.reached)
        self.columns = tuple(one for one in SAMPLE_COLUMNS if one in self.columns or getattr(samples, one) is not None)
        self.replayed, self.ended = samples.replayed, self.ended and not is_last
        if samples.unix_time_s is not None and len(times := _known(samples.unix_time_s)):
            head, tail = tuple(times[:_TIMES_KEPT].tolist()), tuple(times[-_TIMES_KEPT:].tolist())
            self.first_unix_s = (head + self.first_unix_s if is_first else self.first_unix_s + head)[:_TIMES_KEPT]
            self.last_unix_s = (self.last_unix_s + tail)[-_TIMES_KEPT:] if is_last else self.last_unix_s or tail
        self.test_times_s = _ends(self.test_times_s, samples.test_time_s, is_first, is_last)
        self.cycles = _ends(self.cycles, samples.cycle, is_first, is_last)


def row_table(samples: Samples) -> Floats:
    """The samples with a line for each field of Row."""
    positions = np.arange(samples.size, dtype=np.float64) + (samples.index or 0)
    unix_time_s = np.full(samples.size, np.nan) if samples.unix_time_s is None else samples.unix_time_s
    return np.array([positions, samples.test_time_s, unix_time_s, samples.voltage_v, samples.current_a])


def first_rows_of(samples: Samples) -> tuple[Row, ...]:
    return tuple(map(Row._make, row_table(samples.rows(0, _FIRST_ROWS_KEPT)).T.tolist()))


def _known(column: Floats) -> Floats:
    known: Floats = column[np.abs(column) <= LAST_TIME_S]
    return known


def _ends(
    ends: tuple[float, float] | None, column: Floats | None, is_first: bool, is_last: bool
) -> tuple[float, float] | None:
    if column is None or not len(known := _known(column)):
        return ends
    return float(known[0]) if is_first or not ends else ends[0], float(known[-1]) if is_last or not ends else ends[1]


class SourceTable:
    """The sources of a store. Each is read once, changed in place, and written by `save` if it was marked."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection
        self._by_id: dict[int, Source] = {}
        self._changed: dict[int, Source] = {}

    def by_id(self, source_id: int) -> Source | None:
        return self._by_id.get(source_id) or next(iter(self._select("id = ?", source_id)), None)

    def heir_of(self, source_id: int) -> Source | None:
        """The source with this id, or the later reading of its file that has replaced it."""
        return self.by_id(source_id) or next((one for one in self._select("id > 0") if source_id in one.replaced), None)

    def called(self, name: str) -> list[Source]:
        """The sources of this name, under whatever id."""
        return self._select("name = ?", name)

    def named(self, sent_id: str, name: str) -> Source | None:
        return next(iter(self._select("sent_id = ? AND name = ?", sent_id, name)), None)

    def with_parts(self, sent_id: str, name: str) -> list[Source]:
        """The source `name` and all that are named `name/...`."""
        parts = self._select("sent_id = ? AND name >= ? AND name < ?", sent_id, f"{name}/", f"{name}0")
        return [*self._select("sent_id = ? AND name IN (?, ?)", sent_id, name, name + UNNUMBERED), *parts]

    def sent_under(self, sent_id: str) -> list[Source]:
        return self._select("sent_id = ?", sent_id)

    def of_cell(self, cell_id: str) -> list[Source]:
        return self._select("cell_id = ?", cell_id)

    def add(self, source: Source) -> Source:
        row = source.sent_id, source.name, source.cell_id
        statement = "INSERT INTO archive_sources (sent_id, name, cell_id) VALUES (?, ?, ?)"
        source.id = self._connection.execute(statement, row).lastrowid or 0
        self._by_id[source.id] = self._changed[source.id] = source
        return source

    def mark(self, source: Source) -> None:
        self._changed[source.id] = source

    def move(self, source: Source, sent_id: str, cell_id: str | None) -> None:
        source.sent_id, source.cell_id = sent_id, cell_id
        statement = "UPDATE archive_sources SET sent_id = ?, name = ?, cell_id = ? WHERE id = ?"
        self._connection.execute(statement, (sent_id, source.name, cell_id, source.id))
        self.mark(source)

    def delete(self, source: Source) -> None:
        self._connection.execute("DELETE FROM archive_sources WHERE id = ?", (source.id,))
        self._by_id.pop(source.id, None)
        self._changed.pop(source.id, None)

    def write(self) -> None:
        """Store what has changed, for another reader of this connection."""
        rows = [(pack(source), source.id) for source in self._changed.values()]
        self._connection.executemany("UPDATE archive_sources SET body = ? WHERE id = ?", rows)

    def save(self) -> None:
        self.write()
        self.forget()

    def forget(self) -> None:
        self._by_id, self._changed = {}, {}

    def _select(self, condition: str, *values: object) -> list[Source]:
        rows = self._connection.execute(f"SELECT id, body FROM archive_sources WHERE {condition} ORDER BY id", values)
        return [self._by_id.get(key) or self._by_id.setdefault(key, unpack(body, Source)) for key, body in rows]
