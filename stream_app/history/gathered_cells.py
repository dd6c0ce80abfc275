"""A store's cells as a Gatherer sees them: by the ids that their data is sent under."""

from btpf.definition import Definitions
from btpf.events import Event
from btpf.results import CellStatus, Result
from stream_app.alerts.rule import SampleLimits
from stream_app.history.generation import Generation
from stream_app.history.stored_cells import StoredCells
from stream_app.processor import Processor
from stream_app.state import CellState


class GatheredCells:
    def __init__(self, cells: StoredCells) -> None:
        self._cells = cells

    def state_of(self, cell_id: str) -> CellState | None:
        name = self._cells.history.cell_of(cell_id)
        return None if name is None else self._cells.state_of(name)

    def process(
        self, state: CellState | None, event: Event, definitions: Definitions
    ) -> tuple[CellState, list[Result]]:
        self._cells.take(event)
        return self.state_of(event.cell_id) or Generation.empty_state(event.cell_id), []

    def keep(self, event: Event, state: CellState, results: list[Result]) -> None:
        """`process` has kept them already."""

    def status(self, state: CellState) -> CellStatus:
        return self._processor_of(state).status(state)

    def sample_limits(self, state: CellState) -> SampleLimits:
        return self._processor_of(state).sample_limits(state)

    def _processor_of(self, state: CellState) -> Processor:
        cell = self._cells.history.records.find_cell(state.cell.cell_id)
        return self._cells.processor_of(cell) if cell else self._cells.processor
