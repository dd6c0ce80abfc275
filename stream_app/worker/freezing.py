"""Noticing that the whole process has stood still, as in a paused virtual machine."""

import threading
import time
from typing import Final

from btpf.errors import DeliveryError

_BEAT_S: Final = 0.1


class FreezeDetector:
    """Notices a freeze, so that a worker that may have lost its partitions sends no old results.

    Transactions already keep it from writing state.
    """

    def __init__(self, limit_s: float) -> None:
        self._limit_s = limit_s
        self._beat_s, self._longest_s = time.monotonic(), 0.0
        threading.Thread(target=self._beat, name="freeze detector", daemon=True).start()

    def require_unfrozen(self) -> None:
        if (still_s := max(time.monotonic() - self._beat_s, self._longest_s)) > self._limit_s:
            raise DeliveryError(f"the worker stood still for {still_s:.0f} s, so its partitions may be another's now")

    def _beat(self) -> None:
        while True:
            time.sleep(_BEAT_S)
            now_s = time.monotonic()
            self._longest_s = max(self._longest_s, now_s - self._beat_s)
            self._beat_s = now_s
