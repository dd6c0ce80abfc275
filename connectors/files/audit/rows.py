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
_SLOW_HZ: Final = 100  # at higher frequencies the leads can give any impedance
_FIRST_ROWS: Final = 12
_LARGE_NUMBER: Final = 50
_ROUND_INTERVAL_S: Final = 30  # people set long logging intervals in half minutes
_LARGE_CURRENT_A: Final = 250  # few rigs that log no units drive so much
_NEEDED: Final[dict[str, tuple[str, Check]]] = {
    "voltage_v": ("voltage", "voltage"),
    "current_a": ("current", "rows"),
    "test_time_s": ("test_time", "time"),
}


def audit_rows(values: BlockValues, columns: dict[str, Floats]) -> None:
    """Note what is wrong with the rows. `columns` is what they were read as."""
    if "current_a" in columns:
        _check_usable(values, columns)
        _check_guessed_units(values, columns)
        _check_repeated_start(values, columns["test_time_s"], columns["voltage_v"])
    if "z_real_ohm" in columns:
        is_slow = (columns["frequency_hz"] > 0) & (columns["frequency_hz"] < _SLOW_HZ)
        problem = f"the real part of the impedance is negative below {_SLOW_HZ} Hz, as no cell's is"
        _find(values, "negative real", is_slow & (columns["z_real_ohm"] < 0), _SEVERAL_ROWS // 2, "sign", problem)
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


def _check_guessed_units(values: BlockValues, columns: dict[str, Floats]) -> None:
    """Loggers count in whole milliseconds and milliamperes, and often do not say so."""
    guessed, running = values.conventions.guessed_units, values.running
    if "test_time" in guessed and running.bounds("audit intervals")[0] < _FIRST_ROWS:
        time_s = columns["test_time_s"]
        interval_s = time_s - running.before("audit time", time_s)
        is_early = running.total("audit intervals", np.ones(len(time_s))) <= _FIRST_ROWS
        is_odd = is_early & (interval_s >= _LARGE_NUMBER) & (interval_s % _ROUND_INTERVAL_S != 0) & (time_s % 1 == 0)
        problem = f"{values.label('test_time')} looks like milliseconds, and is read as seconds; set its unit"
        _find(values, "milliseconds", is_odd, _SEVERAL_ROWS - 1, "time", problem)
    if "current" in guessed:
        problem = f"{values.label('current')} looks like milliamperes, and is read as amperes; set its unit"
        _find(
            values, "milliamperes", np.abs(columns["current_a"]) >= _LARGE_CURRENT_A, _SEVERAL_ROWS, "columns", problem
        )


def _check_repeated_start(values: BlockValues, time_s: Floats, voltage_v: Floats) -> None:
    running = values.running
    repeats = time_s == running.first("audit first time", time_s)
    repeats &= running.before("audit time before", time_s) > time_s
    repeats &= voltage_v == running.first("audit first voltage", voltage_v)
    _find(values, "repeated start", repeats, 1, "rows", "the file's first row comes again, so it holds rows twice")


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
