"""From events as delivered to events as they happened: repeats are skipped, swaps undone and gaps found."""

import struct
from hashlib import blake2b
from typing import Any, Final, NamedTuple

import numpy as np
from msgspec import Struct

from btpf.events import (
    LAST_TIME_S,
    SAMPLE_COLUMNS,
    CycleEvent,
    End,
    Event,
    Registration,
    Samples,
    event_json,
    parse_event,
)
from btpf.packing import Floats, pack, unpack

MOST_SOURCES: Final = 64
_MOST_EARLIER_SOURCES: Final = 4096
_EARLIER_SOURCE: Final = struct.Struct("<8sQ")  # a digest of its name, and its next index
_CLOCK_JUMP_S: Final = 3600.0
_MOST_GAPS: Final = 16
_MOST_DIGESTS: Final = 16
_MOST_EARLY_EVENTS: Final = 4
_MOST_EARLY_BYTES: Final = 512 * 1024


class Admitted(NamedTuple):
    event: Event
    missing: int = 0
    """How many positions of the source were lost just before it."""


class Refused(NamedTuple):
    event: Event
    reason: str


class Overlap(NamedTuple):
    """A source begins with rows that the cell has already passed, such as a second export of one run."""

    source: str
    unix_time_s: float


class Skipped(NamedTuple):
    """Rows of an overlap that lie in the cell's last hour. They may be another channel's, and so matter for alarms."""

    samples: Samples


Outcome = Admitted | Refused | Overlap | Skipped


class Ordering(Struct):
    positions: dict[str, int] = {}
    """The next index of each source, the most recently heard last."""
    gaps: tuple[tuple[str, int, int], ...] = ()
    early: tuple[bytes, ...] = ()
    """Events that came ahead of their turn, and wait a little for those before them."""
    digests: tuple[bytes, ...] = ()
    """Of the latest events that had no index."""
    samples_source: str | None = None
    last_test_time_s: float | None = None
    last_unix_time_s: float | None = None
    skip_until_s: float | None = None
    overlap_told: bool = False
    earlier_sources: bytes = b""
    """The positions of sources that have dropped out of `positions`, in a compact form."""
    clock_jump_s: tuple[float, float] = (0.0, 0.0)
    """The largest leap of the wall clock within the latest source. No row lies inside it, and its end may be wrong."""
    clock_peak_s: float = 0.0
    """Where the wall clock last went back. Its return to there is no leap."""
    lost_before: int = -1
    """If the next event has this index, what is missing before it is not waited for."""

    def admit(self, event: Event) -> list[Outcome]:
        """What can be processed now that this event has come, in order."""
        ends_test = isinstance(event, End) and event.of == "test"
        if event.index is None:
            return [*(self.release() if ends_test else []), *self._admit_unnumbered(event)]
        if self.earlier_sources and event.source not in self.positions:
            self._recall(event.source)
        expected = self.positions.get(event.source, min(event.index, 1))  # some rigs count from 1
        is_lost, self.lost_before = event.index == self.lost_before, -1
        if event.index > expected and not (ends_test or is_lost):
            return self._hold(event)
        takes_over = isinstance(event, Samples) and self.samples_source not in (None, event.source)
        before = self.release() if self.early and (takes_over or (ends_test and event.index > expected)) else []
        return [*before, *self._admit_numbered(event), *(self._release_due() if self.early else [])]

    def resume(self, event: Event) -> None:
        """All that lies before this event in its source is known to have been dealt with elsewhere."""
        if event.index is not None and event.source not in self.positions and not self.early:
            self._recall(event.source)
            self.positions[event.source] = event.index

    def join(self, samples: Samples) -> None:
        """Go over to another export of the same run, whose rows before these the cell has had."""
        self.positions[samples.source] = samples.index or 0
        self.samples_source, self.skip_until_s = samples.source, None

    def release(self) -> list[Outcome]:
        """Stop waiting for what is missing."""
        waiting, self.early = self._waiting(), ()
        return [outcome for event in waiting for outcome in self._admit_numbered(event)]

    def count_as_lost(self, event: Event) -> None:
        """An admitted event could not be used after all. If it comes again, it is late and not a repeat."""
        self.digests = ()
        if event.index is not None:
            self.gaps = (*self.gaps, (event.source, event.index, event.index + event.size))[-_MOST_GAPS:]

    def _recall(self, source: str) -> None:
        if (at := self.earlier_sources.find(_digest_of_name(source))) % _EARLIER_SOURCE.size == 0:
            self.positions[source] = _EARLIER_SOURCE.unpack_from(self.earlier_sources, at)[1]
            self.earlier_sources = self.earlier_sources[:at] + self.earlier_sources[at + _EARLIER_SOURCE.size :]

    def _hold(self, event: Event) -> list[Outcome]:
        packed = pack(event.model_dump(exclude_none=True))
        if packed not in self.early:
            self.early += (packed,)
        patient = len(self.early) <= _MOST_EARLY_EVENTS and sum(map(len, self.early)) <= _MOST_EARLY_BYTES
        return [] if patient else self.release()

    def _waiting(self) -> list[Event]:
        return sorted((parse_event(unpack(packed, Any)) for packed in self.early), key=lambda event: event.index or 0)

    def _release_due(self) -> list[Outcome]:
        outcomes: list[Outcome] = []
        waiting, self.early = self._waiting(), ()
        for event in waiting:
            due = (event.index or 0) <= self.positions.get(event.source, 1)
            outcomes += self._admit_numbered(event) if due else self._hold(event)
        return outcomes

    def _admit_numbered(self, event: Event) -> list[Outcome]:
        start = event.index or 0
        stop = start + event.size
        if start == 1 and event.source not in self.positions:
            self.gaps = (*self.gaps, (event.source, 0, 1))[-_MOST_GAPS:]  # position 0 may yet come
        expected = self.positions.pop(event.source, min(start, 1))
        self.positions[event.source] = max(expected, stop)
        if len(self.positions) > MOST_SOURCES:
            oldest = next(iter(self.positions))
            self.earlier_sources += _EARLIER_SOURCE.pack(_digest_of_name(oldest), self.positions.pop(oldest))
            self.earlier_sources = self.earlier_sources[-_MOST_EARLIER_SOURCES * _EARLIER_SOURCE.size :]

        outcomes: list[Outcome] = []
        if late := [gap for gap in self.gaps if gap[0] == event.source and start < gap[2] and gap[1] < stop]:
            if not isinstance(event, CycleEvent | Registration):
                outcomes.append(Refused(event, "came too late: its place was already counted as a gap"))
            else:  # a sweep, curve, capacity or registration is of use whenever it comes
                source, low, high = late[0]
                rest = [gap for gap in ((source, low, start), (source, stop, high)) if gap[1] < gap[2]]
                self.gaps = (*(gap for gap in self.gaps if gap != late[0]), *rest)[-_MOST_GAPS:]
                return [Admitted(event)]
        if stop <= expected:
            return outcomes
        if start > expected:
            self.gaps = (*self.gaps, (event.source, expected, start))[-_MOST_GAPS:]
        missing = max(start - expected, 0)
        if isinstance(event, Samples):
            return outcomes + self._admit_samples(event.rows(expected - start) if start < expected else event, missing)
        return [*outcomes, Admitted(event, missing)]

    def _admit_unnumbered(self, event: Event) -> list[Outcome]:
        if not isinstance(event, Samples | CycleEvent):
            return [Admitted(event)]
        digest = _digest_of_event(event)
        if digest in self.digests:
            return []
        self.digests = (*self.digests, digest)[-_MOST_DIGESTS:]
        if not isinstance(event, Samples):
            return [Admitted(event)]
        by_wall_clock = event.unix_time_s is not None and self.last_unix_time_s is not None
        times = event.unix_time_s if by_wall_clock else event.test_time_s
        last_s = self.last_unix_time_s if by_wall_clock else self.last_test_time_s
        if event.source != self.samples_source or times is None or last_s is None or not times[0] < last_s:
            return self._admit_samples(event, 0)
        if by_wall_clock and (self._is_in_jump(times[0]) or self._test_time_goes_on(event)):
            return self._admit_samples(event, 0)
        if (ahead := times > last_s).any():
            return self._admit_samples(event.rows(int(ahead.argmax())), 0)
        return [Refused(event, "its time is not past the cell's latest sample. Give a new run a new `source`")]

    def _admit_samples(self, samples: Samples, missing: int) -> list[Outcome]:
        if samples.source != self.samples_source:
            self.samples_source, self.skip_until_s, self.overlap_told = samples.source, self.last_unix_time_s, False
        outcomes: list[Outcome] = []
        if self.skip_until_s is not None and samples.unix_time_s is not None:
            passed = (samples.unix_time_s <= self.skip_until_s) & ~self._is_in_jump(samples.unix_time_s)
            if skipped := samples.size if passed.all() else int(passed.argmin()):
                is_recent = samples.unix_time_s[:skipped] > self.skip_until_s - _CLOCK_JUMP_S
                if not self.overlap_told:
                    outcomes.append(Overlap(samples.source, self.skip_until_s))
                if is_recent.any():
                    outcomes.append(Skipped(samples.rows(int(is_recent.argmax()), skipped)))
                self.overlap_told = True
            if skipped == samples.size:
                return outcomes
            samples = samples.rows(skipped)
        self._follow_clock(samples, is_new_source=self.skip_until_s is not None)
        self.skip_until_s = None
        self.last_test_time_s = _last_known(samples.test_time_s, self.last_test_time_s)
        return [*outcomes, Admitted(samples, missing)]

    def _follow_clock(self, samples: Samples, is_new_source: bool) -> None:
        if is_new_source:
            self.clock_jump_s, self.clock_peak_s = (0.0, 0.0), 0.0
        if samples.unix_time_s is None or not len(times := _known(samples.unix_time_s)):
            return
        if self.last_unix_time_s is not None and not is_new_source:
            times = np.concatenate(([self.last_unix_time_s], times))
        self.last_unix_time_s = float(times[-1])
        steps_s = times[1:] - times[:-1]
        for row in (np.abs(steps_s, out=steps_s) > _CLOCK_JUMP_S).nonzero()[0].tolist():
            before_s, after_s = float(times[row]), float(times[row + 1])
            if after_s < before_s:
                self.clock_peak_s = before_s
                if after_s < self.clock_jump_s[1]:  # the leap was a wrong date, and is over
                    self.clock_jump_s, self.clock_peak_s = (0.0, 0.0), 0.0
            elif after_s - (before_s := max(before_s, self.clock_peak_s)) > self.clock_jump_s[1] - self.clock_jump_s[0]:
                self.clock_jump_s = before_s, after_s

    def _is_in_jump(self, unix_time_s: Any) -> Any:
        return (unix_time_s > self.clock_jump_s[0]) & (unix_time_s < self.clock_jump_s[1])

    def _test_time_goes_on(self, samples: Samples) -> bool:
        """Then a wall clock that is behind was set back, and the rows are no repeats."""
        return self.last_test_time_s is not None and 0 < samples.test_time_s[0] - self.last_test_time_s < _CLOCK_JUMP_S


def _known(times: Floats) -> Floats:
    if times.min() >= -LAST_TIME_S and times.max() <= LAST_TIME_S:
        return times
    known: Floats = times[np.abs(times) <= LAST_TIME_S]
    return known


def _last_known(times: Floats, otherwise: float | None) -> float | None:
    known = times if abs(times[-1]) <= LAST_TIME_S else _known(times)
    return float(known[-1]) if len(known) else otherwise


def _digest_of_name(source: str) -> bytes:
    return blake2b(source.encode(), digest_size=8).digest()


def _digest_of_event(event: Event) -> bytes:
    if not isinstance(event, Samples):
        return blake2b(event_json(event), digest_size=8).digest()
    columns = (column.tobytes() for name in SAMPLE_COLUMNS if (column := getattr(event, name)) is not None)
    return blake2b(b"".join((event.source.encode(), *columns)), digest_size=8).digest()
