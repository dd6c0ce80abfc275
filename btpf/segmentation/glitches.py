"""Single wrong values, found by comparing each sample with its two neighbours."""

from functools import reduce
from typing import Any

import numpy as np

from btpf.packing import Floats
from btpf.segmentation import thresholds as limit
from btpf.segmentation.evidence import MENDED, STALE, Mark
from btpf.segmentation.table import CURRENT, STEP, TIME, UNIX, VOLTAGE, Bounds, Flags

Columns = np.ndarray[Any, np.dtype[np.intp]]
Repair = tuple[int, int, float]
"""A line, a column, and the value that belongs there."""


def find_repairs(table: Floats, moves: Floats, values: Bounds, changes: Bounds) -> tuple[list[Repair], list[Mark]]:
    """For every column of the table but the first and the last. `moves` are the differences between columns."""
    repairs: list[Repair] = []
    marks: list[Mark] = []
    suspect: list[Flags] = []
    if changes.exceed(CURRENT, limit.RISE_SHARE / 2 * max(values.low[CURRENT], -values.high[CURRENT], 0.0)):
        # A spike, and a stale current too, is followed by a jump of at least this size.
        suspect.append(np.abs(moves[CURRENT, 1:]) > limit.RISE_SHARE / 2 * np.abs(table[CURRENT, 1:-1]))
    if changes.exceed(VOLTAGE, limit.GLITCH_V):
        suspect.append(np.abs(moves[VOLTAGE, :-1]) > limit.GLITCH_V)
    for line, back_s in ((TIME, 0.0), (UNIX, limit.GLITCH_UNIX_S / 2)):
        if changes.low[line] < -back_s:
            suspect.append(np.minimum(moves[line, :-1], moves[line, 1:]) < -back_s)
    if suspect and (columns := reduce(np.logical_or, suspect).nonzero()[0] + 1).size:
        before, here, after = (table[: STEP + 1].take(columns + shift, axis=1) for shift in (-1, 0, 1))
        _find_lone_values(before, here, after, columns, repairs, marks)
        _find_stale_currents(before, here, after, columns, repairs, marks)
    return repairs, marks


def _find_lone_values(
    before: Floats, here: Floats, after: Floats, columns: Columns, repairs: list[Repair], marks: list[Mark]
) -> None:
    """A value that disagrees with two agreeing neighbours is replaced by their mean."""
    into, out_of = (here - before)[: UNIX + 1], (after - here)[: UNIX + 1]
    jump = np.abs(into)
    if not (lone := jump > limit.FAR_RATIO * np.abs(into + out_of)).any():
        return
    is_own_step = (np.abs(here[STEP] - before[STEP]) > 0) & (np.abs(after[STEP] - here[STEP]) > 0)
    size_a = np.maximum(np.abs(here[CURRENT]), np.abs(before[CURRENT]))
    across_a = np.abs(after[CURRENT] - before[CURRENT])
    # A short pulse is real if the voltage follows it there and back.
    followed = (into[VOLTAGE] * into[CURRENT] > 0) & (out_of[VOLTAGE] * out_of[CURRENT] > 0)
    current_jumps = jump[CURRENT] > limit.RISE_SHARE * size_a
    is_pulse = (
        current_jumps
        & followed
        & (jump[VOLTAGE] > limit.RESPONSE_V)
        & (jump[VOLTAGE] < limit.PULSE_DROP_SHARE * np.abs(before[VOLTAGE]))
    )
    # The last sample of a step is a true peak: after it the load ends, and the voltage springs back.
    load_ends = np.abs(out_of[CURRENT]) > np.maximum(
        limit.MOST_CHANGE_RATIO * jump[CURRENT], limit.UNCHANGED_SHARE * size_a
    )
    spike = lone[CURRENT] & current_jumps & (jump[CURRENT] > limit.SURGE_RATIO * across_a)
    wrong: dict[int, Flags] = {
        TIME: lone[TIME] & (after[TIME] >= before[TIME]),
        UNIX: lone[UNIX] & (jump[UNIX] > limit.GLITCH_UNIX_S) & (after[UNIX] >= before[UNIX]),
        VOLTAGE: lone[VOLTAGE] & (jump[VOLTAGE] > limit.GLITCH_V) & ~(load_ends | is_pulse | is_own_step),
        CURRENT: spike & ~(is_pulse | is_own_step),
    }
    for line, flags in wrong.items():
        for at in flags.nonzero()[0].tolist():
            column = int(columns[at])
            repairs.append((line, column, float(before[line, at] + after[line, at]) / 2))
            # The size of a spike lets the flow meter tell it from noise in a rest.
            marks.append(Mark(column, MENDED, float(jump[line, at]) if line == CURRENT else np.inf))


def _find_stale_currents(
    before: Floats, here: Floats, after: Floats, columns: Columns, repairs: list[Repair], marks: list[Mark]
) -> None:
    """Some cyclers log an old current in a step's first row, although the voltage already shows the new one."""
    product = here[CURRENT] * after[CURRENT]
    first_rows = (np.abs(here[STEP] - before[STEP]) > 0) & (after[STEP] == here[STEP]) & (product <= 0)
    # Without step ids it shows as one row after a rest that has the opposite sign of the next.
    first_rows |= (product < 0) & (before[CURRENT] == 0) & np.isnan(here[STEP])
    for at in (first_rows & (here[CURRENT] != after[CURRENT])).nonzero()[0].tolist():
        column = int(columns[at])
        before_v, here_v, after_v = (row.item(VOLTAGE, at) for row in (before, here, after))
        before_a, here_a, after_a = (row.item(CURRENT, at) for row in (before, here, after))
        change_a = after_a - before_a
        sign = 1.0 if change_a > 0 else -1.0
        has_not_changed = (
            sign * (here_a - before_a)
            <= limit.UNCHANGED_SHARE * abs(change_a)
            < abs(after_a - here_a) / limit.MOST_CHANGE_RATIO
        )
        least_v = (
            limit.RESPONSE_V if here_a else max(limit.RESPONSE_V, limit.LEAST_RESPONSE_PART * abs(after_v - before_v))
        )
        if change_a and has_not_changed and sign * (here_v - before_v) > least_v:
            repairs.append((CURRENT, column, after_a))
            marks.append(Mark(column, STALE, abs(after_a - here_a)))
