"""The checks on a block of rows. Each finding is made once for a file, at the same row however the file is cut."""

from typing import Final
from zlib import crc32

import numpy as np

from btpf.audit.findings import Check
from btpf.packing import Floats
from connectors.files.audit.suspects import SUSPECTS
from connectors.files.formats.arrays import for_each_distinct
from connectors.files.values.block_values import BlockValues
from connectors.files.values.running_state import Flags

_SEVERAL_ROWS: Final = 10  # fewer are glitches, which the segmenter steps over
_TEMPERATURES: Final = (-100.0, 400.0)  # in °C, °F or K; an unplugged probe reads zero, or far outside
_NEEDED: Final[dict[str, tuple[str, Check]]] = {
    "voltage_v": ("voltage", "voltage"),
    "current_a": ("current", "rows"),
    "test_time_s": ("test_time", "time"),
}


def audit_rows(values: BlockValues, columns: dict[str, Floats]) -> None:
    """Note what is wrong with the rows. `columns` is what they were read as."""
    if "current_a" in columns:
        _check_usable(values, columns)
    if values.block.has("record"):
        _check_record_numbers(values)
    for role, suspect in SUSPECTS.items():
        if values.block.has(role):
            advice = f"name it in files.columns.{suspect.remedy}, or list it in files.unused if it is of no use"
            problem = f"{values.label(role)} looks like {suspect.looks_like}, and is not read; {advice}"
            check: Check = "tests" if role == "unread_name" else "columns"
            _find(values, role, _holds_something(values, role), 1, check, problem)


def _find(values: BlockValues, name: str, amounts: Flags | Floats, enough: int, check: Check, problem: str) -> None:
    """Make the finding at the row by which the amounts have added up to enough."""
    if amounts.any() and values.running.bounds(f"audit {name}")[0] < enough:
        total = values.running.total(f"audit {name}", amounts)
        for row in np.flatnonzero((total >= enough) & (total - amounts < enough)).tolist():
            values.doubt(row, check, problem)


def _check_usable(values: BlockValues, columns: dict[str, Floats]) -> None:
    for name, (role, check) in _NEEDED.items():
        if values.block.has(role) and (lacking := np.isnan(columns[name])).any():
            if "frequency_hz" in columns:
                lacking &= ~(columns["frequency_hz"] > 0)
            problem = f"{_SEVERAL_ROWS} or more rows have no usable {values.label(role)}, and are in no cycle"
            _find(values, f"lacks {role}", lacking, _SEVERAL_ROWS, check, problem)


def _check_record_numbers(values: BlockValues) -> None:
    numbers = values["record"]
    steps = numbers - values.running.before("audit record", numbers)
    problem = f"the numbers in {values.label('record')} skip, so rows are missing from the file"
    _find(values, "skipped records", steps > _SEVERAL_ROWS, 1, "rows", problem)


def _holds_something(values: BlockValues, role: str) -> Flags:
    running = values.running
    if role == "unread_name":  # a name that lasts for several rows and then changes; a row's number does not last
        name = for_each_distinct(values.block.columns[role], lambda it: crc32(it.encode()) if it.strip() else np.nan)
        name = running.filled("audit name", name)
        before = running.before("audit name before", name)
        has_lasted = running.total("audit name lasted", name == before) >= _SEVERAL_ROWS
        changes: Flags = has_lasted & (np.abs(name - before) > 0)
        return changes
    numbers = values[role]
    if role == "unread_temperature":
        reads: Flags = (numbers != 0) & (numbers > _TEMPERATURES[0]) & (numbers < _TEMPERATURES[1])
        return reads
    varies: Flags = np.abs(numbers - running.first(f"audit first {role}", numbers)) > 0
    return varies
