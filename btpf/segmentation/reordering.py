"""Puts displaced blocks of rows back in the order of their test time, as a dump of a database table may need.

After a sudden jump forward in time, rows are held back for a while in case the rows in between come later. Rows that
come later still are left out. Any other step back in time is a clock that started again, and passes.
"""

import math
from bisect import bisect_right, insort
from operator import itemgetter

import numpy as np
from msgspec import Struct

from btpf.packing import Floats
from btpf.segmentation import thresholds as limit
from btpf.segmentation.evidence import LATE, LATE_IN_HOLE_S, MENDED, REORDERED, Mark
from btpf.segmentation.table import (
    CHARGED,
    CURRENT,
    CYCLE,
    DISCHARGED,
    LINES,
    MISSING,
    STEP,
    TIME,
    UNIX,
    VOLTAGE,
    Row,
    changes_step,
)

Hole = tuple[float, float]


class Reordering(Struct):
    source: str | None = None
    starts_source: bool = True
    longest_s: float = limit.USUAL_INTERVAL_S
    """The longest usual interval between two rows."""
    held: Floats | None = None
    """Rows that came ahead of their time, sorted, one after the other."""
    newest: Floats | None = None
    """The row that came last, if it is held."""
    waited_s: float = 0.0
    filling: bool = False
    """Rows have come that belong before those held."""
    holes: tuple[Hole, ...] = ()
    """The latest intervals that had room for more rows."""
    jumps: tuple[Hole, ...] = ()
    """The latest intervals whose rows were waited for in vain."""
    leaving_out: Hole | None = None
    """While a late block lasts: the time of its latest row, and the time at which it must end."""
    marks: tuple[tuple[str, float], ...] = ()
    """For the next row that passes."""

    @property
    def limit_s(self) -> float:
        return limit.FAR_RATIO * self.longest_s

    def passes_unchanged(self, source: str, shortest_s: float, longest_s: float) -> bool:
        busy = self.held is not None or self.leaving_out or self.marks or self.starts_source
        return not busy and source == self.source and shortest_s >= 0 and longest_s <= self.limit_s

    def learn(self, time_s: Floats) -> None:
        """From the times of rows that pass in order, with the two rows before them."""
        interval_s = time_s[1:] - time_s[:-1]
        self.longest_s = max(self.longest_s, float(interval_s[1:].max()))
        wide = (interval_s[1:] > limit.HOLE_RATIO * interval_s[:-1]).nonzero()[0][-limit.MOST_HOLES :].tolist()
        found = ((float(time_s[at + 1]), float(time_s[at + 2])) for at in wide)
        self.holes = (*self.holes, *found)[-limit.MOST_HOLES :]

    def feed(self, rows: Floats, tail: Floats, source: str) -> tuple[Floats, list[Mark]]:
        """The rows that can pass now. `tail` holds the last one or two that passed before."""
        sorter = _Sorter(self, tail)
        if source != self.source:
            sorter.release_all()
            self.source, self.starts_source, self.holes, self.jumps = source, True, (), ()
        sorter.take(rows)
        return sorter.result()

    def release(self, tail: Floats) -> tuple[Floats, list[Mark]]:
        sorter = _Sorter(self, tail)
        sorter.release_all()
        return sorter.result()


class _Sorter:
    """One call's work on a `Reordering`."""

    def __init__(self, order: Reordering, tail: Floats) -> None:
        self._order = order
        self._held: list[Row] = [] if order.held is None else order.held.reshape(-1, LINES).tolist()
        self._earlier_s = float(tail[TIME, 0])
        self._last: Row = tail[:, -1].tolist()
        self._passed: list[Floats] = [tail[:, :0]]
        self._count = 0
        self._marks: list[Mark] = []

    def result(self) -> tuple[Floats, list[Mark]]:
        self._order.held = np.array(self._held).ravel() if self._held else None
        if not self._held:
            self._order.newest = None
        return np.concatenate(self._passed, axis=1), self._marks

    def take(self, rows: Floats) -> None:
        order, time_s = self._order, rows[TIME]
        interval_s = time_s[1:] - time_s[:-1]
        at, searched_with_s = 0, 0.0
        breaks: list[int] = []
        while at < len(time_s):
            if order.limit_s > 2 * searched_with_s:  # a higher limit only makes some of the breaks needless
                searched_with_s = order.limit_s
                breaks = [*(((interval_s < 0) | (interval_s > order.limit_s)).nonzero()[0] + 1).tolist(), len(time_s)]
            order.newest = None
            next_held_s = self._held[0][TIME] if self._held else math.inf
            is_next = self._follows(float(time_s[at])) and time_s[at] < next_held_s
            if order.starts_source or not is_next:
                self._take_unusual(rows[:, at].tolist())
                at += 1
                continue
            if len(self._held) == 1 and not order.filling:  # one row with a wrong time
                self._held.clear()
                order.marks += ((MENDED, math.inf),)
                continue
            stop = breaks[bisect_right(breaks, at)]
            stop = at + int(np.searchsorted(time_s[at:stop], next_held_s))
            order.filling = bool(self._held)
            order.learn(np.concatenate(([self._earlier_s, self._last[TIME]], time_s[at:stop])))
            self._pass(rows[:, at:stop])
            at = stop

    def release_all(self) -> None:
        while self._held:
            self._stop_waiting()

    def _follows(self, time_s: float) -> bool:
        return 0 <= time_s - self._last[TIME] <= self._order.limit_s

    def _take_unusual(self, row: Row) -> None:
        order, last_s = self._order, self._last[TIME]
        across_s = row[TIME] - self._earlier_s
        follows_a_wrong_time = (
            0 <= across_s <= order.limit_s and abs(last_s - self._earlier_s) > limit.FAR_RATIO * across_s
        )
        follows_a_wrong_time &= across_s > 0 or last_s < self._earlier_s
        if order.starts_source or (follows_a_wrong_time and not (self._held or order.leaving_out)):
            order.starts_source = False
            self._pass_row(row)
        elif row[TIME] < last_s:
            if not self._is_late(row):
                self.release_all()
                self._pass_row(row)
        elif not self._held and (row[MISSING] or _continues(self._last, row)):
            self._pass_jump(row)
        else:
            self._hold(row)

    def _is_late(self, row: Row) -> bool:
        order, last, time_s = self._order, self._last, row[TIME]
        if order.leaving_out is not None and order.leaving_out[0] <= time_s <= order.leaving_out[1]:
            order.leaving_out = time_s, order.leaving_out[1]
            return True
        was_awaited = time_s > limit.NEW_RUN_S and any(
            start_s < time_s < end_s for start_s, end_s in (*order.jumps, *order.holes)
        )
        if (row[UNIX] > last[UNIX] and not was_awaited) or row[MISSING] > 0:
            return False
        both_clocks_went_back = abs((row[UNIX] - last[UNIX]) - (time_s - last[TIME])) < limit.CLOCKS_AGREE_S
        if time_s <= limit.NEW_RUN_S and not both_clocks_went_back and last[TIME] - time_s > order.limit_s:
            return False
        if hole := next((hole for hole in (*order.holes, *order.jumps) if hole[0] < time_s < hole[1]), None):
            order.leaving_out = time_s, hole[1]
            order.marks = ((LATE, 1.0), (LATE_IN_HOLE_S, hole[0]))
            return True
        counted_less = row[STEP] == last[STEP] and (row[CHARGED] < last[CHARGED] or row[DISCHARGED] < last[DISCHARGED])
        is_net = row[CHARGED] == -row[DISCHARGED] and last[CHARGED] == -last[DISCHARGED]
        other_state = changes_step(last, row) or abs(row[VOLTAGE] - last[VOLTAGE]) > limit.SAME_VOLTAGE_V
        size_a = max(abs(row[CURRENT]), abs(last[CURRENT]))
        counted_ah = abs(row[CHARGED] - last[CHARGED]) + abs(row[DISCHARGED] - last[DISCHARGED])
        other_state |= counted_ah > 2 * size_a * order.limit_s / 3600
        other_state |= not math.isnan(counted_ah) and abs(row[CURRENT] - last[CURRENT]) > limit.RISE_SHARE * size_a
        if row[CYCLE] < last[CYCLE] or (counted_less and not is_net) or (both_clocks_went_back and other_state):
            order.leaving_out, order.marks = (time_s, last[TIME]), ((LATE, 1.0),)
            return True
        return False

    def _hold(self, row: Row) -> None:
        order, held = self._order, self._held
        if not held:
            order.waited_s, order.filling = 0.0, False
        elif 0 < row[TIME] - held[-1][TIME] <= order.limit_s:
            order.waited_s += row[TIME] - held[-1][TIME]
        insort(held, row, key=itemgetter(TIME))
        order.newest = np.array(row)
        jump_s = held[0][TIME] - self._last[TIME]
        if len(held) == 2 and held[1] is row and (after_s := row[TIME] - held[0][TIME]) >= jump_s / limit.FAR_RATIO:
            order.longest_s = max(order.longest_s, min(jump_s, after_s))  # the log has only become sparser
        if self._follows(held[0][TIME]) and order.filling:
            order.marks += ((REORDERED, 1.0),)
        self._release_due()
        waited_enough = len(held) > limit.FEW_HELD_ROWS and order.waited_s > min(
            limit.WAIT_RATIO * jump_s, limit.LONGEST_WAIT_S
        )
        if waited_enough or len(held) > limit.MOST_HELD_ROWS:
            self._stop_waiting()

    def _release_due(self) -> None:
        held, order = self._held, self._order
        while held and self._follows(held[0][TIME]):
            self._pass_row(held.pop(0))
            order.waited_s, order.filling = 0.0, False

    def _stop_waiting(self) -> None:
        row = self._held.pop(0)
        self._pass_jump(row)
        self._release_due()

    def _pass_jump(self, row: Row) -> None:
        order = self._order
        order.jumps = (*order.jumps, (self._last[TIME], row[TIME]))[-limit.MOST_HOLES :]
        order.longest_s = max(order.longest_s, min((row[TIME] - self._last[TIME]) / 2, limit.MOST_LEARNT_FROM_A_JUMP_S))
        self._pass_row(row)

    def _pass_row(self, row: Row) -> None:
        self._pass(np.array(row)[:, None])

    def _pass(self, rows: Floats) -> None:
        order = self._order
        self._marks += [Mark(self._count, kind, amount) for kind, amount in order.marks]
        order.marks, order.leaving_out = (), None
        self._earlier_s = float(rows[TIME, -2]) if rows.shape[1] > 1 else self._last[TIME]
        self._last = rows[:, -1].tolist()
        self._passed.append(rows)
        self._count += rows.shape[1]


def _continues(last: Row, row: Row) -> bool:
    """Whether the test was stopped, or is still in the same step. Then no rows are waited for."""
    if row[TIME] - last[TIME] > limit.STOPPED_S and not row[CYCLE] - last[CYCLE] > 1:
        return True
    if changes_step(last, row):
        return False
    moved_v = row[VOLTAGE] - last[VOLTAGE]
    if last[CURRENT] * row[CURRENT] > 0:
        return moved_v * math.copysign(1.0, row[CURRENT]) > -limit.SAME_VOLTAGE_V
    return abs(moved_v) < limit.SAME_VOLTAGE_V or row[STEP] == last[STEP]
