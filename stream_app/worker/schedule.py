"""Which cells of a partition are saved when."""

from collections import OrderedDict
from collections.abc import Iterable
from itertools import filterfalse
from typing import Final

_QUIET_S: Final = 1.2
# Saves ahead of their time are paid from an allowance, so that a source that pauses often cannot flood the topic.
_FIRST_ALLOWANCE_BYTES: Final = 4 * 2**20
_ALLOWANCE_BYTES_PER_S: Final = 250
_SHARE_OF_EVENTS: Final = 0.05


class SaveSchedule:
    """Decides when each cell is saved. Live cells take turns, each once in an interval, so that the work is even.

    A cell that has had much data at once, or has ended, is saved sooner. So is every cell once no more events come.
    """

    def __init__(self, interval_s: float, now_s: float) -> None:
        self._interval_s = interval_s
        self._unsaved: OrderedDict[str, tuple[int, float]] = OrderedDict()  # since which offset and time
        self._soon: OrderedDict[str, None] = OrderedDict()
        self._turns = 0.0
        self._allowance = float(_FIRST_ALLOWANCE_BYTES)
        self._now_s = self.heard_s = now_s

    def __len__(self) -> int:
        return len(self._unsaved)

    def first_offset(self, otherwise: int) -> int:
        """The offset of the oldest message that is not saved in every cell."""
        return next(iter(self._unsaved.values()), (otherwise,))[0]

    def saved_among(self, cell_ids: Iterable[str]) -> list[str]:
        """Those of the cells that have nothing unsaved."""
        return list(filterfalse(self._unsaved.__contains__, cell_ids))

    def heard(self, message_bytes: int, now_s: float) -> None:
        self._allowance += _SHARE_OF_EVENTS * message_bytes
        self.heard_s = now_s

    def add(self, cell_ids: Iterable[str], offset: int, now_s: float) -> None:
        since = offset, now_s
        for cell_id in cell_ids:
            self._unsaved.setdefault(cell_id, since)

    def hasten(self, cell_id: str) -> None:
        if cell_id in self._unsaved:
            self._soon[cell_id] = None

    def advance(self, now_s: float) -> None:
        passed_s, self._now_s = now_s - self._now_s, now_s
        self._turns = min(self._turns + len(self._unsaved) * passed_s / self._interval_s, len(self._unsaved))
        self._allowance += _ALLOWANCE_BYTES_PER_S * passed_s

    def due(self, hurry: bool, early: bool) -> str | None:
        """The next cell to save, if it is time for one. In a `hurry` it always is; unless `early`, only in turn."""
        if not self._unsaved:
            return None
        oldest, (_, since_s) = next(iter(self._unsaved.items()))
        if hurry or self._turns >= 1 or self._now_s - since_s >= self._interval_s:
            return oldest
        if self._allowance <= 0 or not early:
            return None
        return oldest if self._now_s - self.heard_s >= _QUIET_S else next(iter(self._soon), None)

    def note_saved(self, cell_id: str, written_bytes: int) -> None:
        self._unsaved.pop(cell_id, None)
        self._soon.pop(cell_id, None)
        self._turns = max(0.0, self._turns - 1)
        self._allowance = max(0.0, self._allowance - written_bytes)
