"""A small summary of a file's rows, which tells whether two files, or two readings of one file, hold the same test."""

import math
import zlib
from bisect import bisect_left
from typing import Final

import numpy as np
from msgspec import Struct, field
from msgspec.structs import replace

from btpf.packing import Floats
from connectors.files.reader import Chunk, Run

MARKED_ROWS: Final = sorted({0, *(int(1.3**power) for power in range(100))})
"""The rows whose values are kept. They lie ever further apart, so a billion rows need 80."""
UNKNOWN_DIGEST: Final = -1

_SAME_TIME_S: Final = 0.5  # exports differ in their digits
_SAME_VOLTAGE_V: Final = 1e-3
_SLACK_S: Final = 60.0  # clocks may show whole minutes
_REPEATED_HOUR_S: Final = 3600.0


class ReadProgress(Struct):
    """How many rows one reading has given, and a checksum of their values that does not depend on the chunks."""

    rows: int = 0
    digest: int = 0


class RowTable:
    """Columns side by side, so that the bytes of consecutive rows can be summed."""

    def __init__(self, columns: dict[str, Floats], only_sweeps: bool = False) -> None:
        names = sorted(columns)
        self.values = np.column_stack([columns[name] for name in names])
        np.copyto(self.values, np.nan, where=np.isnan(self.values))  # NaN has many bit patterns
        self._bytes, self._row_bytes = self.values.data.cast("B"), self.values.strides[0]
        marked = ("frequency_hz", "z_real_ohm") if only_sweeps else ("test_time_s", "voltage_v")
        self.time, self.voltage, self.clock, self.cycle = (
            names.index(name) if name in names else None for name in (*marked, "unix_time_s", "cycle")
        )

    def digest(self, start: int, stop: int, before: int) -> int:
        return zlib.crc32(self._bytes[start * self._row_bytes : stop * self._row_bytes], before)

    def value(self, row: int, column: int | None) -> float:
        return math.nan if column is None else self.values.item(row, column)

    def last_known(self, start: int, stop: int, column: int | None, otherwise: float) -> float:
        if column is None:
            return otherwise
        value: float = self.values.item(stop - 1, column)
        if math.isfinite(value):
            return value
        known = np.flatnonzero(np.isfinite(self.values[start:stop, column]))
        return self.values.item(start + int(known[-1]), column) if len(known) else otherwise


class Outline(Struct):
    run: Run
    read: ReadProgress = field(default_factory=ReadProgress)
    """The furthest that the file has been read."""
    marks: dict[int, tuple[float, float, int]] = {}
    """By row: the test time, the voltage, and the digest up to there. For sweeps, the frequency and the real part."""
    first_cycle: float = math.nan
    last_cycle: float = math.nan
    last_test_time_s: float = math.nan
    last_voltage_v: float = math.nan
    last_unix_time_s: float = math.nan
    columns: tuple[str, ...] = ()
    """Those that its samples have. Empty if an earlier release read it."""

    def follow(self, progress: ReadProgress, chunk: Chunk) -> bool:
        """Move `progress` over the chunk, and note rows that are new. False if rows differ from those noted before."""
        if chunk.run.active_mass_mg and not self.run.active_mass_mg:  # some files show it only after many rows
            self.run = replace(self.run, active_mass_mg=chunk.run.active_mass_mg)
        if chunk.tables and not self.read.rows:
            self.columns = tuple(sorted(chunk.tables[0].columns))
        return all(
            self.follow_rows(progress, RowTable(rows.columns, self.run.only_sweeps), 0, len(rows))
            for rows in chunk.tables
            if len(rows)
        )

    def follow_rows(self, progress: ReadProgress, table: RowTable, start: int, stop: int) -> bool:
        read, row = self.read, start
        while row < stop:
            marked = MARKED_ROWS[bisect_left(MARKED_ROWS, progress.rows)]
            until = min(marked + 1, read.rows) if progress.rows < read.rows else marked + 1
            end = min(stop, row + until - progress.rows)
            progress.digest = table.digest(row, end, progress.digest)
            progress.rows, row = progress.rows + end - row, end
            if progress.rows == marked + 1:
                mark = table.value(end - 1, table.time), table.value(end - 1, table.voltage), progress.digest
                if self.marks.setdefault(marked, mark)[2] != progress.digest:
                    return False
            if progress.rows == read.rows and progress.digest != read.digest:
                return False
        if progress.rows > read.rows:
            if not read.rows:
                self.first_cycle = table.value(start, table.cycle)
            read.rows, read.digest = progress.rows, progress.digest
            self.last_cycle = table.last_known(start, stop, table.cycle, self.last_cycle)
            self.last_test_time_s = table.last_known(start, stop, table.time, self.last_test_time_s)
            self.last_voltage_v = table.last_known(start, stop, table.voltage, self.last_voltage_v)
            self.last_unix_time_s = table.last_known(start, stop, table.clock, self.last_unix_time_s)
        return True

    @property
    def end_unix_time_s(self) -> float:
        """The file lasts at least until then, even if its last dates are wrong. NaN if it has no clock."""
        if (start_s := self.run.start_unix_time_s) is None:
            return math.nan
        by_test_time_s = start_s + max(0.0, self.last_test_time_s - self.run.start_test_time_s)
        return self.last_unix_time_s if start_s <= self.last_unix_time_s < by_test_time_s else by_test_time_s

    def agreement(self, other: "Outline") -> list[bool]:
        """For each row that both have marked, whether it is the same sample."""
        return [
            not (abs(time_s - theirs[0]) > _SAME_TIME_S or abs(voltage_v - theirs[1]) > _SAME_VOLTAGE_V)
            for row, (time_s, voltage_v, _) in self.marks.items()
            if (theirs := other.marks.get(row))
        ]

    def is_same_run(self, other: "Outline") -> bool:
        """Whether the two are exports of one run, in any format and of any length."""
        return self.run.source == other.run.source and all(self.agreement(other))

    def differs_only_in_zone(self, other: "Outline") -> bool:
        """Whether the two have the same rows, with dates that are apart as two time zones are."""
        apart_s = abs((self.run.start_unix_time_s or math.nan) - (other.run.start_unix_time_s or math.nan))
        is_zone = 0 < apart_s < 24 * 3600 and apart_s % 900 == 0
        return is_zone and all(self.agreement(other))

    def ends_like(self, other: "Outline") -> bool:
        return (
            abs(self.last_test_time_s - other.last_test_time_s) <= _SAME_TIME_S
            and abs(self.last_voltage_v - other.last_voltage_v) <= _SAME_VOLTAGE_V
        )

    def runs_on_from(self, earlier: "Outline") -> bool:
        """Whether its test time shows it to be a later piece of the earlier file's test. It may repeat some rows."""
        first, second = earlier.run, self.run
        later_s = second.start_test_time_s - first.start_test_time_s
        if later_s <= 0:
            return False
        if second.start_test_time_s >= earlier.last_test_time_s:
            return True
        if first.start_unix_time_s is None or second.start_unix_time_s is None:
            return later_s > 10 * _SLACK_S
        # A pause stops the test time and not the clock, so the clock may have gone further.
        lead_s = second.start_unix_time_s - first.start_unix_time_s - later_s
        return (later_s > _SLACK_S and abs(lead_s) <= _SLACK_S) or (later_s > 10 * _SLACK_S and lead_s > 0)

    def overlaps(self, earlier: "Outline") -> bool:
        """Whether two different runs were recorded at the same time."""
        if (start_s := self.run.start_unix_time_s) is None or earlier.run.start_unix_time_s is None:
            return False
        shared_s = min(self.end_unix_time_s, earlier.end_unix_time_s) - start_s
        shorter_s = min(self.end_unix_time_s - start_s, earlier.end_unix_time_s - earlier.run.start_unix_time_s)
        is_clear = shared_s > _REPEATED_HOUR_S + _SLACK_S or shared_s > max(_SLACK_S, shorter_s / 2)
        return is_clear and not self.runs_on_from(earlier)

    def starts_again_after(self, earlier: "Outline") -> bool:
        """Whether the test time and the cycle counter both start again."""
        if self.runs_on_from(earlier) or self.first_cycle >= max(earlier.last_cycle, 2):
            return False
        if not self.run.has_own_time and self.run.start_unix_time_s is not None:
            # A logger that writes only the date starts each file at zero. Only a long break shows a new test.
            has_counter = self.first_cycle < earlier.last_cycle
            return has_counter or not self.run.start_unix_time_s - earlier.end_unix_time_s < _REPEATED_HOUR_S
        return True
