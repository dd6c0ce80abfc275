"""Rows in which the current and the voltage do not answer each other, although each looks right by itself."""

import math

import numpy as np
from msgspec import Struct

from btpf.packing import Floats
from btpf.segmentation import thresholds as limit
from btpf.segmentation.table import CHARGED, CURRENT, DISCHARGED, STEP, TIME, VOLTAGE, Bounds


class Responses(Struct):
    """Both repairs judge every column of the table but the first and the last, by the moves as they were sent."""

    move_v: float = math.nan
    interval_s: float = math.nan
    """These two led to the table's first column."""
    has_responded: bool = False
    """The voltage has clearly moved, so the peak is a real load's."""
    peak_a: float = 0.0
    current_a: float = 0.0
    """Of the last row that was judged, after any repair."""
    burst_rows: int = 0

    def early_voltages(self, table: Floats, moves: Floats, values: Bounds) -> list[int]:
        """The last rows of rests that already show the voltage of the load that begins a moment later."""
        low_a, high_a = values.low[CURRENT], values.high[CURRENT]
        if low_a == high_a or max(low_a, -high_a) > limit.NOISE_SHARE_OF_PEAK * max(high_a, -low_a):
            return []
        size_a, found = np.abs(table[CURRENT]), []
        for at in (size_a[1:-1] < limit.NOISE_SHARE_OF_PEAK * size_a[2:]).nonzero()[0].tolist():
            sign = math.copysign(1.0, table.item(CURRENT, at + 2))
            into_v, out_of_v = (sign * moves[VOLTAGE, at : at + 2]).tolist()
            if into_v < limit.CLEAR_MOVE_V or into_v < limit.FAR_RATIO * abs(out_of_v):
                continue
            earlier_v, earlier_s = self._earlier(moves, at)
            drift_v = abs(earlier_v) * max(1.0, moves.item(TIME, at) / earlier_s) if earlier_s > 0 else math.inf
            was_resting = size_a[at] < limit.NOISE_SHARE_OF_PEAK * size_a[at + 2]
            if was_resting and 0 <= moves[TIME, at + 1] <= limit.DENSE_S and into_v > limit.FAR_RATIO * drift_v:
                found.append(at + 1)
        return found

    def bursts(self, table: Floats, moves: Floats, values: Bounds) -> list[tuple[int, float]]:
        """Currents far beyond all before, which neither the voltage nor a counter follows, each with the right one."""
        first = 0
        if not self.has_responded:
            clear = (np.abs(moves[VOLTAGE, :-1]) >= limit.CLEAR_MOVE_V).nonzero()[0]
            self.has_responded, first = bool(len(clear)), clear.item(0) + 1 if len(clear) else table.shape[1]
        found: dict[int, float] = {}
        rows_before, self.burst_rows = self.burst_rows, 0
        if values.exceed(CURRENT, self.peak_a):
            size_a, run = np.abs(table[CURRENT, :-1]), {0: rows_before}
            size_a[0], start = self.peak_a, 0
            while True:
                peak_a = np.maximum.accumulate(size_a[start:])
                surges = (size_a[start + 1 :] > limit.SURGE_RATIO * peak_a[:-1]).nonzero()[0]
                columns = (start + 1 + at for at in surges.tolist() if start + at >= first and peak_a[at] > 0)
                column = next((it for it in columns if self._is_burst(table, moves, it, run.get(it - 1, 0))), None)
                if column is None:
                    break
                found[column] = found.get(column - 1, table.item(CURRENT, column - 1) if column > 1 else self.current_a)
                run[column], size_a[column], start = run.get(column - 1, 0) + 1, peak_a[column - start - 1], column
            self.peak_a, self.burst_rows = peak_a.item(-1), run.get(table.shape[1] - 2, 0)
        self.current_a = found.get(table.shape[1] - 2, table.item(CURRENT, -2))
        return list(found.items())

    def move_on(self, moves: Floats) -> None:
        self.move_v, self.interval_s = moves.item(VOLTAGE, -2), moves.item(TIME, -2)

    def _earlier(self, moves: Floats, at: int) -> tuple[float, float]:
        return (moves.item(VOLTAGE, at - 1), moves.item(TIME, at - 1)) if at else (self.move_v, self.interval_s)

    def _is_burst(self, table: Floats, moves: Floats, column: int, rows_before: int) -> bool:
        into, out_of = moves[:, column - 1].tolist(), moves[:, column].tolist()
        if rows_before >= limit.LONGEST_BURST_ROWS or abs(into[STEP]) > 0:
            return False
        passed_ah = abs(table.item(CURRENT, column)) * into[TIME] / 3600
        if abs(into[CHARGED]) + abs(into[DISCHARGED]) > passed_ah / limit.FAR_RATIO:
            return False
        usual_v = limit.RESPONSE_V + 2 * abs(self._earlier(moves, column - 1)[0])
        return bool(max(abs(into[VOLTAGE]), abs(out_of[VOLTAGE])) <= usual_v)
