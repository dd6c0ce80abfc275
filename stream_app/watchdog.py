"""Notices channels that have gone silent, and silences that have run out. The processor has no clock for that."""

import math
import time
from typing import Final

from btpf.segmentation.cleaning import TIME
from stream_app.processor import Processor
from stream_app.state import CellState
from stream_app.status import present_of

_ROUNDING_S: Final = 0.001
_LONGER_THAN_AN_OUTAGE_S: Final = 2 * 86_400.0


class Watchdog:
    """Kept in memory: after a restart every channel gets its full time again, so our own outage raises nothing.

    A limit of days, such as that of a cell in storage, counts from the date of the latest data instead. Restarts would
    otherwise put it off for ever.
    """

    def __init__(self, processor: Processor) -> None:
        self._processor = processor
        self._waiting: dict[str, tuple[float, list[float]]] = {}
        self._test_times_s: dict[str, float] = {}
        self._none_before_s = math.inf
        self._silence_ends_s: dict[str, list[float]] = {}

    def heard(self, state: CellState, now_s: float) -> None:
        """Only a usable sample at a new time is a sign of life: no other event, lost lead or frozen reading is."""
        cell_id, newest = state.cell.cell_id, state.observer.segmenter.cleaner.newest
        self._silence_ends_s.pop(cell_id, None)
        if state.alerts.silences:
            self._silence_ends_s[cell_id] = state.alerts.silence_ends_s()
        if newest is None or not (limits_s := self._processor.silence_limits_s(state)):
            self.forget(cell_id)
            return
        if self._test_times_s.get(cell_id) == (test_time_s := float(newest[TIME])):
            now_s = self._waiting[cell_id][0]
        elif cell_id not in self._waiting and limits_s[0] > _LONGER_THAN_AN_OUTAGE_S:
            latest = present_of(state)
            now_s -= max(0.0, time.time() - latest.time_s) if latest.has_clock else 0.0
        self._waiting[cell_id], self._test_times_s[cell_id] = (now_s, limits_s), test_time_s
        self._none_before_s = min(self._none_before_s, now_s + limits_s[0])

    def forget(self, cell_id: str) -> None:
        self._waiting.pop(cell_id, None)
        self._test_times_s.pop(cell_id, None)

    def silences_over(self, unix_time_s: float) -> list[str]:
        """The cells of which a silence has run out since the last call."""
        found = [cell_id for cell_id, ends_s in self._silence_ends_s.items() if ends_s and ends_s[0] <= unix_time_s]
        for cell_id in found:
            self._silence_ends_s[cell_id] = [end_s for end_s in self._silence_ends_s[cell_id] if end_s > unix_time_s]
        return found

    def overdue(self, now_s: float) -> list[tuple[str, float]]:
        """The cells that have passed a limit since the last call, each with how long it has been silent."""
        found: list[tuple[str, float]] = []
        if now_s < self._none_before_s - _ROUNDING_S:
            return found
        self._none_before_s = math.inf
        for cell_id, (heard_s, limits_s) in self._waiting.items():
            if limits_s and (silent_for_s := now_s - heard_s) >= limits_s[0]:
                limits_s[:] = [limit_s for limit_s in limits_s if limit_s > silent_for_s]
                found.append((cell_id, silent_for_s))
            if limits_s:
                self._none_before_s = min(self._none_before_s, heard_s + limits_s[0])
        return found
