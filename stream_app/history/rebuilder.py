"""When which cell is rebuilt, in both runtimes."""

import logging
import sqlite3
import time
from collections import Counter
from collections.abc import Callable, Collection
from typing import Final

from btpf.errors import DeliveryError
from connectors.store.connection import explain_store_error
from stream_app.history.cell_record import CellRecord, read_record
from stream_app.history.rebuild import Rebuild
from stream_app.history.stored_cells import StoredCells

_QUIET_S: Final = 2.0  # changes come in bursts, such as a cell list that is saved three times
_REST_FOR_EACH_SECOND_S: Final = 4.0  # a cell that keeps changing takes at most a fifth of the time
_CHECK_S: Final = 0.5
_MOST_STARTS: Final = 10
_AFTER_A_FAILURE_S: Final = 15.0

_log = logging.getLogger(__name__)


class Rebuilder:
    """One cell at a time, in short steps between the runtime's other work."""

    def __init__(
        self, cells: StoredCells, is_ready: Callable[[CellRecord], bool], finish: Callable[[Rebuild], None]
    ) -> None:
        """`is_ready` may put off a cell that is due. `finish` gets each rebuild that has caught up, and closes it."""
        self._cells, self._is_ready, self._finish = cells, is_ready, finish
        self._rebuild: Rebuild | None = None
        self._not_before_s: dict[str, float] = {}

    def work(self, until_s: float) -> bool:
        """Rebuild cells that have been left alone for a moment. True if there is more to do at once."""
        now_s = time.monotonic()
        self._not_before_s = {cell_id: time_s for cell_id, time_s in self._not_before_s.items() if time_s > now_s}
        return self._run(
            lambda cell: cell.cell_id not in self._not_before_s and abs(time.time() - cell.changed_s) >= _QUIET_S,
            until_s,
        )

    def finish(self, cell_ids: Collection[str] | None, until_s: float) -> None:
        """Rebuild these cells if they are stale, or with None all that are."""
        starts: Counter[str] = Counter()

        def is_due(cell: CellRecord) -> bool:
            starts[cell.cell_id] += (is_meant := cell_ids is None or cell.cell_id in cell_ids)
            return is_meant and starts[cell.cell_id] <= _MOST_STARTS

        self._run(is_due, until_s)
        for cell_id in (cell_id for cell_id in self._cells.history.stale_cells() if starts[cell_id] > _MOST_STARTS):
            _log.warning("%s keeps changing while it is rebuilt. Its results are as they were, until it is", cell_id)

    @property
    def has_put_off(self) -> bool:
        return bool(self._not_before_s)

    def put_off(self, cell_id: str, seconds: float) -> None:
        self._not_before_s[cell_id] = time.monotonic() + seconds

    def close(self) -> None:
        if self._rebuild is not None:
            self._rebuild.close()
        self._rebuild = None

    def _run(self, is_due: Callable[[CellRecord], bool], until_s: float) -> bool:
        try:
            while time.monotonic() < until_s:
                if (rebuild := self._rebuild or self._start(is_due)) is None:
                    return False
                if rebuild.is_outdated:
                    self.close()
                elif not self._step(rebuild, min(until_s, time.monotonic() + _CHECK_S)):
                    self.put_off(rebuild.cell_id, _REST_FOR_EACH_SECOND_S * (time.monotonic() - rebuild.began_s))
                    self._finish(rebuild)
                    self._rebuild = None
        except BaseException as error:
            if self._rebuild is not None:  # the other cells must not wait for one that always fails
                self.put_off(self._rebuild.cell_id, _AFTER_A_FAILURE_S)
            self.close()
            if isinstance(error, sqlite3.Error):
                message = explain_store_error(error, doing="rebuild a cell of")
                raise DeliveryError(f"{message}. Its results are intact") from None
            raise
        return True

    def _start(self, is_due: Callable[[CellRecord], bool]) -> Rebuild | None:
        history = self._cells.history
        for cell_id in history.stale_cells():
            if not ((cell := read_record(history.connection, cell_id)) and is_due(cell) and self._is_ready(cell)):
                continue
            if (cell := read_record(history.connection, cell_id)) and cell.reasons and cell.can_be_rebuilt:
                self._rebuild = self._cells.start_rebuild(cell)
                return self._rebuild
        return None

    @staticmethod
    def _step(rebuild: Rebuild, until_s: float) -> bool:
        while rebuild.step():
            if time.monotonic() >= until_s:
                return True
        return False
