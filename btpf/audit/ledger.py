"""Sums a cell's samples in the plainest way, and compares the sums with its cycles.

It shares no code with the segmenter: it knows no rests, steps, glitches or counters.
"""

from array import array
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Final

import numpy as np

from btpf.audit.findings import ROUNDING_A, Check, Doubt, Finding, doubts_noted
from btpf.events import Event, Samples, Sources
from btpf.packing import Floats
from btpf.results import Cycle

_LONGEST_INTERVAL_S: Final = 1800.0  # what flowed in a longer one is not known
_SUDDEN: Final = 5.0  # nor in one that is so many times as long as the one before
_SHORT_S: Final = 60.0  # or as this
_NEW_RUN_S: Final = 600.0  # a test time that falls to less than this has started again
_LARGEST_READING: Final = 1e6
_TOLERANCE: Final = 0.01
_LEAST_SWING_V: Final = 0.05  # a current that moves the voltage by less may be a sensor's offset
_CYCLING_SWING_V: Final = 0.3
_MOST_OF_A_CYCLE: Final = 0.6
_SOME_OF_A_CYCLE: Final = 0.25
_MOST_LISTED: Final = 8
_SEVERAL_CYCLES: Final = 3
_BALANCED: Final = Doubt("cycles", "a discharge that gave back all of its charge is called unfinished")


@dataclass
class _Source:
    """Where one source's rows begin, on the two scales on which cycles are placed."""

    name: str
    start_s: float
    start_unix_time_s: float


@dataclass
class Ledger:
    """The account of one cell. Give it the events through `noting`, and each final cycle through `add_cycle`."""

    cell_id: str = ""
    names: dict[str, str] = field(default_factory=dict)
    """The file of each source."""
    rows: int = 0
    unusable_rows: int = 0
    """Those without a time or a current."""
    repeated_rows: int = 0
    """Those with the time of the row before, or within an earlier file."""
    flowed_ah: float = 0.0
    """The integral of the current's size."""
    slack_ah: float = 0.0
    """By how much that may be wrong, since the log does not show when the current changed."""
    unseen_ah: float = 0.0
    """What may have flowed besides, in intervals that are too long to integrate."""
    has_counter: bool = False
    cycles: int = 0
    in_cycles_ah: float = 0.0
    _last: Floats | None = None
    _elapsed_s: float = 0.0
    _overlaps: bool = False
    """The latest source began within the one before, and has not yet got past its end."""
    _measured: int = 0
    _unfinished: int = 0
    _voltages_v: tuple[float, float] = (np.inf, -np.inf)
    _idle_v: tuple[float, float, float, float] = (np.inf, -np.inf, 0.0, 0.0)
    """Until a current flows: the lowest and highest voltage, and its largest rise and fall."""
    _by_number_ah: "array[float]" = field(default_factory=lambda: array("d", [0.0]))
    """The discharge in each of the cycler's own cycles."""
    _by_cycle_ah: "array[float]" = field(default_factory=lambda: array("d"))
    _sources: list[_Source] = field(default_factory=list)
    _doubted: dict[tuple[str, Doubt], list[int]] = field(default_factory=dict)

    def noting(self, events: Iterable[Event]) -> Iterator[Event]:
        """The same events, each entered in the account."""
        for event in events:
            self.cell_id = event.cell_id
            if isinstance(event, Samples):
                self._add_samples(event)
            elif isinstance(event, Sources):
                self.names = event.names | self.names
            yield event

    def _add_samples(self, samples: Samples) -> None:
        time_s, current_a, number = samples.test_time_s, samples.current_a, samples.cycle
        self.rows += samples.size
        self.has_counter |= samples.discharge_capacity_ah is not None or samples.charge_capacity_ah is not None
        lowest_v, highest_v = self._voltages_v
        voltage_v = samples.voltage_v
        self._voltages_v = np.fmin.reduce(voltage_v, initial=lowest_v), np.fmax.reduce(voltage_v, initial=highest_v)
        if not (max(current_a.max(), -current_a.min()) < _LARGEST_READING and np.isfinite(time_s.sum())):
            usable = (np.abs(current_a) < _LARGEST_READING) & np.isfinite(time_s)
            self.unusable_rows += samples.size - int(usable.sum())
            if not usable.any():
                return
            time_s, current_a, number = time_s[usable], current_a[usable], None if number is None else number[usable]
        if not self._sources or self._sources[-1].name != samples.source:
            unix_s = np.nan if samples.unix_time_s is None else float(samples.unix_time_s[0])
            self._elapsed_s = self._elapsed_s if self._sources else float(time_s[0])
            self._sources.append(_Source(samples.source, self._elapsed_s, unix_s))
            self._overlaps = self._last is not None and _NEW_RUN_S < time_s[0] < self._last[0]
        if self._overlaps and self._last is not None:
            known = int(np.argmax(np.append(time_s > self._last[0], True)))
            self.repeated_rows, self._overlaps = self.repeated_rows + known, known == len(time_s)
            if self._overlaps:
                return
            time_s, current_a, number = time_s[known:], current_a[known:], None if number is None else number[known:]
        first, last = (
            np.array([time_s[at], current_a[at], np.nan if number is None else number[at]]) for at in (0, -1)
        )
        if self._last is not None:
            self._add_intervals(*np.column_stack((self._last, first)))
        self._last = last
        if len(time_s) > 1:
            self._add_intervals(time_s, current_a, number)
        if not self.flowed_ah:
            self._add_idle_voltages(voltage_v[np.abs(voltage_v) < _LARGEST_READING])

    def _add_idle_voltages(self, voltage_v: Floats) -> None:
        """A cell at rest relaxes one way. It does not go up and down."""
        if len(voltage_v):
            lowest_v, highest_v, rise_v, fall_v = self._idle_v
            lows_v, highs_v = (
                np.minimum.accumulate(voltage_v.clip(max=lowest_v)),
                np.maximum.accumulate(voltage_v.clip(highest_v)),
            )
            rise_v, fall_v = max(rise_v, (voltage_v - lows_v).max()), max(fall_v, (highs_v - voltage_v).max())
            self._idle_v = lows_v[-1], highs_v[-1], rise_v, fall_v

    def _add_intervals(self, time_s: Floats, current_a: Floats, number: Floats | None) -> None:
        interval_s = time_s[1:] - time_s[:-1]
        if (shortest_s := interval_s.min()) <= 0:
            self.repeated_rows += int(np.count_nonzero(interval_s == 0))
        if shortest_s < 0:  # rows that are out of order may be summed twice
            disordered_s = -interval_s[(interval_s < 0) & (time_s[1:] > _NEW_RUN_S)].sum()
            self.slack_ah += float(disordered_s * np.abs(current_a).max()) / 3600
            interval_s = interval_s.clip(0)
        self._elapsed_s += float(interval_s.sum())
        size_a = np.abs(current_a)
        if interval_s.max() > min(_LONGEST_INTERVAL_S, _SUDDEN * max(shortest_s, _SHORT_S)):
            long = interval_s > _LONGEST_INTERVAL_S
            long[1:] |= interval_s[1:] > _SUDDEN * np.maximum(interval_s[:-1], _SHORT_S)
            self.unseen_ah += float((np.maximum(size_a[1:], size_a[:-1]) * interval_s)[long].sum()) / 3600
            interval_s[long] = 0.0
        self.flowed_ah += _dot(size_a[1:], interval_s) / 3600
        change_a = size_a[1:] - size_a[:-1]
        self.slack_ah += _dot(np.abs(change_a, out=change_a), interval_s) / 3600
        if number is not None and not np.isnan(number[0]):
            starts = np.concatenate(([0], np.flatnonzero(number[1:] != number[:-1])))
            if len(starts) < len(number) / 2 + 2:  # a number that changes in every row is missing, or is no cycle's
                own_ah = np.add.reduceat(np.minimum(current_a[1:], 0.0) * interval_s, starts) / -3600
                self._by_number_ah[-1] += own_ah[0] if len(starts) == 1 or starts[1] else 0.0
                self._by_number_ah.extend(own_ah[1:].tolist())

    def add_cycle(self, cycle: Cycle) -> None:
        self.cycles += 1
        self.in_cycles_ah += (cycle.charge_capacity_ah or 0.0) + (cycle.discharge_capacity_ah or 0.0)
        self._by_cycle_ah.append(cycle.discharge_capacity_ah or 0.0)
        self._measured += cycle.capacity_ah is not None
        self._unfinished += not cycle.complete
        for doubt in (*doubts_noted(cycle.note), *([_BALANCED] if self._is_balanced(cycle) else [])):
            self._doubted.setdefault((self._file_of(cycle), doubt), []).append(cycle.cycle)

    def _is_balanced(self, cycle: Cycle) -> bool:
        """Whether a cycle that is called unfinished gave back all of a charge of the usual size."""
        charge_ah, discharge_ah = cycle.charge_capacity_ah or 0.0, cycle.discharge_capacity_ah or 0.0
        if cycle.complete or cycle.has_gap or not self._measured or self.cycles < 2:
            return False
        is_large = discharge_ah > _MOST_OF_A_CYCLE * self._by_cycle_ah[-2]
        return is_large and abs(charge_ah - discharge_ah) < _TOLERANCE * discharge_ah / 2

    def _file_of(self, cycle: Cycle) -> str:
        begun = [
            it
            for it in self._sources
            if (
                it.start_s < (cycle.end_s or 0.0)
                if np.isnan(it.start_unix_time_s)
                else it.start_unix_time_s < cycle.time_s
            )
        ]
        return self.names.get(begun[-1].name, self.cell_id) if begun else self.subject

    @property
    def subject(self) -> str:
        """The cell's file, or the first of its files."""
        return next((self.names[it.name] for it in self._sources if it.name in self.names), self.cell_id)

    def findings(self) -> list[Finding]:
        """Once all the events and cycles have been given."""
        of_cycles = [
            Finding(file, doubt.check, f"{doubt.sentence} ({_listed(numbers)})")
            for (file, doubt), numbers in self._doubted.items()
        ]
        return [*(Finding(self.subject, *found) for found in self._of_totals()), *of_cycles]

    def _of_totals(self) -> Iterator[tuple[Check, str]]:
        if not self.rows:
            return
        has_swung = self._voltages_v[1] - self._voltages_v[0] > _LEAST_SWING_V
        slack_ah = self.slack_ah + _TOLERANCE * self.flowed_ah + self.has_counter * ROUNDING_A * self._elapsed_s / 3600
        is_short = has_swung and self.in_cycles_ah < self.flowed_ah - slack_ah
        # A counter also sees the pulses that fall between the samples.
        if is_short or (not self.has_counter and self.in_cycles_ah > self.flowed_ah + slack_ah + self.unseen_ah):
            yield "charge", f"the current moved {self.flowed_ah:.4g} Ah, and the cycles hold {self.in_cycles_ah:.4g} Ah"
        if not self.cycles and not self.repeated_rows > self.rows / 2 and min(self._idle_v[2:]) > _CYCLING_SWING_V:
            yield "voltage", "the voltage rises and falls as in cycling, but no current flows"
        if self._unfinished == self.cycles and sum(it > 0 for it in self._by_cycle_ah) >= _SEVERAL_CYCLES:
            yield "cycles", f"none of the {self.cycles} cycles is complete"
        if has_swung and self.repeated_rows > self.rows / 2 and not self.flowed_ah:
            yield "time", f"the test time stands still in {self.repeated_rows} of {self.rows} rows"
        if has_swung and (largest_ah := max(self._by_number_ah)) > _TOLERANCE * self.flowed_ah / len(
            self._by_number_ah
        ):
            numbered = sum(it > _MOST_OF_A_CYCLE * largest_ah for it in self._by_number_ah)
            found = sum(it > _SOME_OF_A_CYCLE * largest_ah for it in self._by_cycle_ah)
            if found < numbered > 1:
                yield "cycles", f"the cycler numbers {numbered} cycles with a large discharge, and {found} were found"


def audited(
    events: Iterable[Event], cycles_of: Callable[[Iterable[Event]], Iterable[Cycle]], ledger: Ledger
) -> Iterator[Cycle]:
    """The cycles of one cell's events, with both entered in the ledger."""
    for cycle in cycles_of(ledger.noting(events)):
        ledger.add_cycle(cycle)
        yield cycle


def _dot(one: Floats, other: Floats) -> float:
    return float(np.einsum("i,i", one, other))  # numpy.dot would wake a thread for each core


def _listed(numbers: list[int]) -> str:
    more = f" and {len(numbers) - _MOST_LISTED} more" if len(numbers) > _MOST_LISTED else ""
    return f"cycle{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:_MOST_LISTED]))}{more}"
