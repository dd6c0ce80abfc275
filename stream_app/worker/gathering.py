"""Gathering a cell's samples, since the processor costs much the same for one row as for a thousand."""

import struct
from typing import Final

from btpf.events import MAX_SAMPLES, SAMPLE_COLUMNS
from connectors.kafka.wire import Rows

_MOST_PARTS: Final = 64
_MOST_BYTES: Final = MAX_SAMPLES * 3 * 8  # samples have at least three columns
_MOST_ROWS_TO_INSPECT: Final = 60
_ROWS_TO_SEE_A_STEP_END: Final = 3  # the segmenter looks ahead for spikes
_REST_SHARE_OF_PEAK: Final = 0.005
_CURRENT: Final = SAMPLE_COLUMNS.index("current_a")
_LABELS: Final = SAMPLE_COLUMNS.index("cycle"), SAMPLE_COLUMNS.index("step_id")


class Gathering:
    """Rows of one source that follow each other. This decides only when results come, never what they are."""

    __slots__ = ("_bytes", "_doubt_rows", "_first", "_labels", "_peak_a", "_step", "_width", "next_index", "parts")

    def __init__(self, first: Rows) -> None:
        """Begin after these rows, which the processor has had."""
        self.parts: list[Rows] = []
        self.next_index = first.index or 0
        self._first = first
        self._width = first.columns.bit_count()
        self._labels = [(first.columns % 2**bit).bit_count() for bit in _LABELS if first.columns >> bit & 1]
        self._bytes = self._doubt_rows = 0
        self._peak_a = 0.0
        self._step: list[float] = []
        self._inspect(first)

    def continues_with(self, rows: Rows) -> bool:
        first = self._first
        return (
            rows.index == self.next_index
            and rows.source == first.source
            and rows.columns == first.columns
            and rows.replayed == first.replayed
            and rows.notify == first.notify
        )

    def has_room_for(self, rows: Rows) -> bool:
        return len(self.parts) < _MOST_PARTS and self._bytes + len(rows.values) <= _MOST_BYTES

    def add(self, rows: Rows) -> bool:
        """Returns whether a step may have just ended, so that a result is waiting to be had."""
        self.parts.append(rows)
        self._bytes += len(rows.values)
        return self._inspect(rows)

    def empty(self) -> list[Rows]:
        parts, self.parts, self._bytes = self.parts, [], 0
        return parts

    def _inspect(self, rows: Rows) -> bool:
        count = len(rows.values) // 8
        size = count // self._width
        self.next_index += size
        if size > _MOST_ROWS_TO_INSPECT:
            self._step = []
            return True
        values = struct.unpack(f"<{count}d", rows.values)
        pressing = False
        for row in range(size):
            current_a = values[_CURRENT * size + row]
            self._peak_a = max(self._peak_a, abs(current_a))
            rest_a = _REST_SHARE_OF_PEAK * self._peak_a
            step: list[float] = [(current_a > rest_a) - (current_a < -rest_a)]
            for column in self._labels:
                label = values[column * size + row]
                step.append(label if label == label else -1.0)  # NaN would differ from itself
            if step != self._step:
                self._step, self._doubt_rows = step, _ROWS_TO_SEE_A_STEP_END
            if self._doubt_rows:
                self._doubt_rows -= 1
                pressing = True
        return pressing
