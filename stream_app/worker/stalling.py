"""Noticing that a worker gets no further in joining its group or recovering its state."""

from collections.abc import Hashable
from typing import Final

from btpf.errors import DeliveryError

_LONGEST_STEP_S: Final = 1.0


class StallDetector:
    """Faust waits without limit for a rebalance or a record that may never come, and only a fresh start mends that."""

    def __init__(self, limit_s: float) -> None:
        self._limit_s = limit_s
        self._progress: Hashable = None
        self._seen_s = self._still_s = 0.0

    def require_progress(self, progress: Hashable, now_s: float) -> None:
        """Call it often, with a value that changes with each step forward, or with None once the worker is ready.

        A long time between two calls was spent on work, such as loading cells, and does not count.
        """
        is_still = progress is not None and progress == self._progress
        self._still_s = self._still_s + min(now_s - self._seen_s, _LONGEST_STEP_S) if is_still else 0.0
        self._progress, self._seen_s = progress, now_s
        if self._still_s > self._limit_s:
            raise DeliveryError(f"joining the group and recovering state got no further for {self._limit_s:.0f} s")
