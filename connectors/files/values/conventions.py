"""What a table leaves unsaid: which column is the clock, the units, the order of day and month."""

import time
from collections.abc import Sequence
from functools import lru_cache
from typing import Final

import numpy as np
import pyarrow as pa
from msgspec import Struct

from btpf.packing import Floats
from connectors.files.formats.arrays import text_array, to_floats
from connectors.files.formats.block import Block
from connectors.files.formats.header import Header
from connectors.files.values import clocks
from connectors.files.values.dates import DATE_ORDERS, DateOrder, parse_date

EVIDENCE_ROWS: Final = 50_000
IDENTITY_ROWS: Final = 10
"""How many rows tell one run from another, if it has no clock."""

_OVERFLOW: Final = 1e30  # instruments write 9.9e37 or the largest float for a reading out of range
PREFIXES: Final = {1.0: "", 1e-3: "milli", 1e-6: "micro"}


class Conventions(Struct):
    header: Header
    time_role: str = ""
    """The column that gives the test time; with none, the clock does."""
    clock_role: str = ""
    clock_is_split: bool = False
    """The date and the time of day are in two columns."""
    scales: dict[str, float] = {}
    date_order: DateOrder = "month_first"
    unsettled_date: str = ""
    """The first date, for as long as nothing has shown the order of day and month."""
    cell: str = ""
    """What the file's own column calls the cell."""
    first_date_is_wrong: bool = False
    current_is_reversed: bool = False
    """A positive current discharges."""
    guessed_units: tuple[str, ...] = ()
    """The roles whose unit is neither written nor shown by the other columns."""

    def written_clock(self, block: Block) -> clocks.WrittenClock | None:
        if not self.clock_role or not pa.types.is_string((texts := block.columns[self.clock_role]).type):
            return None
        if self.clock_is_split:
            pairs = zip(texts.to_pylist(), block.columns["test_time"].to_pylist(), strict=True)
            texts = text_array([f"{day.strip()} {time}" for day, time in pairs])
        return clocks.WrittenClock(texts)

    def values(self, block: Block, role: str) -> Floats:
        """A column in SI units, with NaN for whatever is not a finite number."""
        values = self._scaled(block, role)
        if (second := f"second_{role}") in block.columns:
            return np.where((values == 0) | np.isnan(values), self._scaled(block, second), values)
        return values

    def _scaled(self, block: Block, role: str) -> Floats:
        column = block.columns[role]
        if pa.types.is_string(column.type):
            return clocks.parse_durations(column)
        values = to_floats(column)
        if (overflowed := np.abs(values) > _OVERFLOW).any():
            values = np.where(overflowed, np.nan, values)
        scale = self.scales.get(role, 1.0)
        # Dividing by 1000 gives the nearest float, where multiplying by 0.001 may not.
        return values if scale == 1 else values / round(1 / scale) if scale in PREFIXES else values * scale

    def cell_voltage_v(self, block: Block) -> Floats:
        """With a reference electrode, each of the cell's electrodes is measured against that."""
        voltage_v = self.values(block, "voltage")
        return voltage_v - self.values(block, "counter_electrode") if block.has("counter_electrode") else voltage_v

    def start_s(self, timezone: str) -> float:
        """The Unix time at which the title says that the test began."""
        return _start_s(self.header.started, self.date_order, timezone, time.tzname)


@lru_cache(maxsize=2**15)
def _start_s(started: str, order: DateOrder, timezone: str, _local_zone: object) -> float:
    return float(clocks.WrittenClock(text_array([started])).unix_time_s(order, timezone)[0])


def shown_date_order(days: Sequence[str]) -> DateOrder | None:
    """The order in which more of these dates exist, or else in which they follow one another more closely."""

    def strain(order: DateOrder) -> tuple[int, int]:
        parsed = [parse_date(day, order) for day in days]
        ordinals = [day.toordinal() for day in parsed if day]
        return parsed.count(None), int(np.abs(np.diff(ordinals)).sum())

    return None if len(set(map(strain, DATE_ORDERS))) == 1 else min(DATE_ORDERS, key=strain)
