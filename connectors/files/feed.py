"""From the rows of a cell's files to its events: each row once, however often it is exported or read."""

import math
import zlib
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Final

import numpy as np
from msgspec import Struct, field

from btpf.events import LAST_TIME_S, MAX_SAMPLES, SAMPLE_COLUMNS, End, Event, Remark, Samples, Sweep
from btpf.packing import Floats
from connectors.files.errors import printable
from connectors.files.formats.block import Note
from connectors.files.grouping import DataFile, NamingRemark
from connectors.files.reader import Chunk
from connectors.files.values.sweeps import OpenSweep

_MOST_REMARKS: Final = 50
_REMARK_KINDS: Final = {"assumed": "file", "doubt": "file", "clock": "clock", "probe": "probe"}


class Sent(Struct):
    """How much of one run has been made into events."""

    samples: int = 0
    ended: bool = False
    last_sweep: tuple[int, int] = (0, 0)
    """The number and the length of the latest sweep. One that has grown since is sent again."""
    last_sweep_cycle: int = -1
    remarks: list[int] = []
    """A checksum of each."""
    known_samples: int = 0
    """So many were sent before, under another name or with other values. Nobody is notified of them again."""
    known_sweeps: int = 0
    extra_sweeps: int = 0
    """How many more positions the first release used for the known sweeps, by sending some twice."""

    def afresh(self) -> "Sent":
        """For sending the run again from its start."""
        known_sweeps = max(self.last_sweep[0], self.known_sweeps)
        return Sent(known_samples=max(self.samples, self.known_samples), known_sweeps=known_sweeps)


class FeedPlace(Struct):
    """How far one reading of a file has come."""

    samples: int = 0
    sweep: OpenSweep = field(default_factory=OpenSweep)


@dataclass(frozen=True)
class FeedContext:
    """What a file's events depend on, besides the file."""

    cell_id: str
    source: str
    has_samples: bool
    """Whether the cell has any. If not, its sweeps are numbered as cycles."""
    sweep_cycle_before: int = -1
    """The number that the last sweep of the cell's earlier files got."""
    finding: NamingRemark | None = None
    is_history: bool = False
    with_remarks: bool = True


def sample_columns(columns: dict[str, Floats]) -> dict[str, Floats]:
    """Those of a file's columns that go into Samples. The chamber's temperature stands in for the cell's."""
    if "temperature_c" not in columns and "ambient_temperature_c" in columns:
        columns = columns | {"temperature_c": columns["ambient_temperature_c"]}
    return {name: columns[name] for name in SAMPLE_COLUMNS if name in columns}


def _seconds(value: float | None) -> float | None:
    return value if value is not None and 0 <= value <= LAST_TIME_S else None


def _rows_before(note: Note, columns: dict[str, Floats]) -> int | None:
    """How many of these rows come before a note. None if it is about another row."""
    times = [(name, time_s) for name in ("test_time_s", "unix_time_s") if (time_s := getattr(note, name)) is not None]
    if not times:
        return 1
    found = (np.flatnonzero(columns[name] == time_s) for name, time_s in times if name in columns)
    return next((int(rows[0]) + 1 for rows in found if len(rows)), None)


class FileFeed:
    """The events of one file of a cell. They are the same wherever the file is cut into chunks."""

    def __init__(self, file: DataFile, context: FeedContext, sent: Sent, place: FeedPlace) -> None:
        self._file, self._context, self._sent, self._place = file, context, sent, place

    def events(self, chunk: Chunk) -> Iterator[Event]:
        notes = [note for note in chunk.notes if note.kind in _REMARK_KINDS and self._context.with_remarks]
        finding = self._context.finding if self._context.with_remarks else None
        for rows in chunk.tables:
            columns, start = rows.columns, 0
            stops: list[tuple[int, NamingRemark | Note | OpenSweep]] = [(1, finding)] if finding else []
            places = [(_rows_before(note, columns), note) for note in notes]
            stops += [(row, note) for row, note in places if row is not None]
            notes, finding = [note for row, note in places if row is None], None
            if "frequency_hz" in columns:
                stops += self._place.sweep.take(columns)
            for row, item in sorted(stops, key=lambda stop: stop[0]):
                yield from self._samples(columns, start, row)
                yield from self._sweep(item) if isinstance(item, OpenSweep) else self._remark(item)
                start = row
            yield from self._samples(columns, start, len(rows))
        for note in notes:
            yield from self._remark(note)

    def open_sweep(self) -> Iterator[Sweep]:
        """The last sweep so far, which no later row has ended."""
        if self._place.sweep.points:
            yield from self._sweep(self._place.sweep)

    def end(self, chunk: Chunk) -> Iterator[End]:
        """An End, if the last row says that the test is over."""
        sent = self._sent
        if chunk.tables and chunk.tables[-1].test_is_over and not sent.ended and self._place.samples >= sent.samples:
            sent.ended = True
            yield End(**self._common(f"/end{sent.samples}", 0))

    def _common(self, suffix: str, index: int, is_known: bool = False) -> dict[str, Any]:
        context = self._context
        return {
            "cell_id": context.cell_id,
            "source": context.source + suffix,
            "index": index,
            "replayed": context.is_history,
            "notify": not (context.is_history or is_known),
        }

    def _remark(self, cause: NamingRemark | Note) -> Iterator[Remark]:
        run, remarks = self._file.outline.run, self._sent.remarks
        times_s = _seconds(None if run.only_sweeps else run.start_test_time_s), _seconds(run.start_unix_time_s)
        kind: Any
        text: str
        if isinstance(cause, NamingRemark):
            kind, text, message = cause.kind, cause.kind, cause.message
        else:
            kind, text = _REMARK_KINDS[cause.kind], cause.remark
            message = f"{printable(self._file.path.name)}: {text}"
            if cause.test_time_s is not None or cause.unix_time_s is not None:
                times_s = _seconds(cause.test_time_s), _seconds(cause.unix_time_s)
        if (digest := zlib.crc32(text.encode(errors="replace"))) not in remarks and len(remarks) < _MOST_REMARKS:
            remarks.append(digest)
            common = self._common("/remarks", len(remarks) - 1)
            yield Remark(**common, kind=kind, message=message[:2000], test_time_s=times_s[0], unix_time_s=times_s[1])

    def _samples(self, columns: dict[str, Floats], start: int, stop: int) -> Iterator[Samples]:
        if "current_a" not in columns:
            return
        rows = slice(start, stop)
        wanted = ~(columns["frequency_hz"][rows] > 0) if "frequency_hz" in columns else slice(None)
        fields = {name: values[rows][wanted] for name, values in sample_columns(columns).items()}
        sent, first = self._sent, self._place.samples
        self._place.samples += len(fields["current_a"])
        while (index := max(first, sent.samples)) < self._place.samples:
            is_known = index < sent.known_samples
            size = min(MAX_SAMPLES, sent.known_samples - index) if is_known else MAX_SAMPLES
            part: dict[str, Any] = {name: values[index - first :][:size] for name, values in fields.items()}
            samples = Samples(**self._common("", index, is_known), **part)
            sent.samples, sent.ended = index + samples.size, False
            yield samples

    def _sweep(self, sweep: OpenSweep) -> Iterator[Sweep]:
        sent, context, named = self._sent, self._context, self._file.identity
        if (sweep.number, len(sweep.points)) <= sent.last_sweep:
            return
        if sweep.number > sent.last_sweep[0]:
            # Instruments count from the start in each file, and two sweeps of one cycle would replace each other.
            written = int(sweep.cycle) if 0 <= sweep.cycle < 1e8 else 1
            sent.last_sweep_cycle = max(written, context.sweep_cycle_before + 1, sent.last_sweep_cycle + 1)
            first = sweep.number - 1 + sent.extra_sweeps * (sweep.number > sent.known_sweeps)
            last = sweep.number - 1 + sent.extra_sweeps * (sweep.number >= sent.known_sweeps)
            positions = [("/eis", index) for index in range(first, last + 1)]
        else:  # a source of its own, so that the positions of later sweeps do not depend on when the file was read
            positions = [(f"/eis{sweep.number}-{len(sweep.points)}", 0)]
        has_samples = context.has_samples or sent.samples > 0
        is_placed = has_samples or named.cycle is not None or named.rpt is not None
        frequency_hz, real_ohm, imaginary_ohm = np.array(sweep.points).T.copy()
        sent.last_sweep = sweep.number, len(sweep.points)
        for suffix, index in positions:
            yield Sweep(
                **self._common(suffix, index, sweep.number <= sent.known_sweeps),
                cycle=named.cycle if is_placed else sent.last_sweep_cycle,
                rpt=named.rpt,
                test_time_s=None if self._file.outline.run.only_sweeps and has_samples else _seconds(sweep.test_time_s),
                unix_time_s=_seconds(sweep.unix_time_s),
                frequency_hz=frequency_hz,
                z_real_ohm=real_ohm,
                z_imag_ohm=imaginary_ohm,
            )


def _start_s(event: Event) -> float:
    if isinstance(event, Samples) and event.unix_time_s is not None:  # a file of sweeps may go on with samples
        return float(event.unix_time_s[0])
    return (event.unix_time_s if isinstance(event, Sweep | Remark) else None) or math.inf


class Interleaver:
    """Puts the sweeps of separate files among a cell's samples, by the wall clock."""

    def __init__(self, sweeps: Iterable[Event]) -> None:
        self.waiting = deque(sweeps)

    def among(self, events: Iterable[Event]) -> Iterator[Event]:
        for event in events:
            while self.waiting and isinstance(event, Samples) and event.unix_time_s is not None:
                later = event.unix_time_s > _start_s(self.waiting[0])
                if not later.any():
                    break
                if cut := int(np.argmax(later)):
                    yield event.rows(0, cut)
                yield self.waiting.popleft()
                event = event.rows(cut)
            yield event
