"""Notices channels that have gone silent. The wall clock stays here, so that the processor needs none."""

from stream_app.processor import Processor
from stream_app.state import CellState


class Watchdog:
    """Kept in memory: after a restart every channel gets its full time again, so our own outage raises nothing."""

    def __init__(self, processor: Processor) -> None:
        self._processor = processor
        self._waiting: dict[str, tuple[float, list[float]]] = {}

    def heard(self, state: CellState, now_s: float) -> None:
        if limits_s := self._processor.silence_limits_s(state):
            self._waiting[state.cell.cell_id] = (now_s, limits_s)
        else:
            self.forget(state.cell.cell_id)

    def forget(self, cell_id: str) -> None:
        self._waiting.pop(cell_id, None)

    def overdue(self, now_s: float) -> list[tuple[str, float]]:
        """The cells that have passed a limit since the last call, each with how long it has been silent."""
        found = []
        for cell_id, (heard_s, limits_s) in self._waiting.items():
            if limits_s and (silent_for_s := now_s - heard_s) >= limits_s[0]:
                limits_s[:] = [limit_s for limit_s in limits_s if limit_s > silent_for_s]
                found.append((cell_id, silent_for_s))
        return found
