"""The test time and the wall clock of a block's rows."""

from typing import Final

import numpy as np
import pyarrow as pa

from btpf.packing import Floats
from btpf.segmentation.thresholds import NEW_RUN_S
from connectors.files.errors import PastChangedError, quoted
from connectors.files.formats.arrays import for_each_distinct
from connectors.files.values import clock_order, clocks
from connectors.files.values.block_values import BlockValues
from connectors.files.values.conventions import shown_date_order
from connectors.files.values.dates import parse_date
from connectors.files.values.numbers import is_missing
from connectors.files.values.running_state import RunningState

_SAME_START_S: Final = 1.0


def _note_unread(values: BlockValues, role: str, read: Floats) -> None:
    texts = values.block.columns[role]
    if pa.types.is_string(texts.type) and np.isnan(read).any():
        unread = np.isnan(read) & (for_each_distinct(texts, is_missing) == 0)
        for row in values.first_rows(f"unread {role}", unread):
            problem = f"{values.label(role)} is {quoted(texts[row].as_py())}, unlike the times before it"
            values.note(row, f"{problem}; it and any like it are left empty", "clock")


def _reconsider_date_order(values: BlockValues, days: list[str]) -> None:
    conventions, running = values.conventions, values.running
    if not (first := conventions.unsettled_date):
        return
    if not (order := shown_date_order([first, *days])):
        return
    right, guessed = parse_date(first, order), parse_date(first, conventions.date_order)
    if right and guessed and right != guessed:
        problem = f"dates turn out to be {order}, so the wall clock was wrong before this; set files.date_order"
        if values.is_new or not isinstance(running, RunningState):
            raise PastChangedError(f"{values.name}: {problem}")
        running.shift("first clock", (right - guessed).total_seconds())
        values.note(0, problem, "clock")
    conventions.date_order, conventions.unsettled_date = order, ""


def _clock_s(values: BlockValues, time_s: Floats | None) -> Floats:
    conventions, running, timezone = values.conventions, values.running, values.settings.timezone
    role = conventions.clock_role
    if clock := conventions.written_clock(values.block):
        _reconsider_date_order(values, clock.days())
        clock_s = clock.unix_time_s(conventions.date_order, timezone)
        _note_unread(values, role, clock_s)
    else:
        clock_s = clocks.numbers_to_unix(values[role], timezone)
    wrong = np.zeros(len(clock_s), dtype=bool)
    if conventions.first_date_is_wrong:
        wrong = running.total("dated rows", ~wrong) == 1
    wrong |= clock_order.wrong_dates(running, np.where(wrong, np.nan, clock_s), time_s)
    for row in values.first_rows("wrong dates", wrong):
        problem = f"the date in {values.label(role)} is far from that of the rows next to it, and is left empty"
        values.note(row, problem, "clock")
    return clock_order.through_repeated_hour(running, np.where(wrong, np.nan, clock_s), time_s, timezone)


def _earlier_loops_s(values: BlockValues, time_s: Floats) -> Floats | float:
    """The time before the test time last started again. Rows that repeat the file's first are no new loop."""
    if not values.block.has("voltage") or values.block.header.impedance_roles:
        return 0.0
    running, voltage_v = values.running, values["voltage"]
    previous_s, first_s = running.before("loop time", time_s), running.first("loop first time", time_s)
    is_other = voltage_v != running.first("loop first voltage", voltage_v)
    restarts = (time_s < previous_s) & (time_s <= np.minimum(first_s + _SAME_START_S, NEW_RUN_S)) & is_other
    return running.total("loops", np.where(restarts, previous_s, 0.0))


def forget_loops(running: RunningState) -> None:
    """For a table with a start time of its own, which follows another in the same file."""
    running.last = {name: value for name, value in running.last.items() if not name.startswith("loop")}


def read_times(values: BlockValues, start_s: Floats | None) -> dict[str, Floats]:
    """`start_s` is the title's start for each row, if the rows are not all from one file."""
    conventions, running, role = values.conventions, values.running, values.conventions.time_role
    times: dict[str, Floats] = {}
    if role:
        time_s = values[role]
        _note_unread(values, role, time_s)
        if role == "step_time":
            previous_s = running.before("step time before", running.filled("step time", time_s))
            time_s = time_s + running.total("earlier steps", np.where(time_s < previous_s, previous_s, 0))
        times["test_time_s"] = time_s
    if conventions.clock_role:
        times["unix_time_s"] = clock_s = _clock_s(values, times.get("test_time_s"))
        if not role:
            times["test_time_s"] = np.round(clock_s - running.first("first clock", clock_s), 6)
    elif conventions.header.started:
        start = conventions.start_s(values.settings.timezone) if start_s is None else start_s
        time_s = times.get("test_time_s", np.zeros(len(values.block)))
        times["unix_time_s"] = start + time_s + _earlier_loops_s(values, time_s)
    return times
