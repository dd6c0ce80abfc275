"""The cells that `learn` works on, read so that its memory does not grow with the lab."""

from collections.abc import Collection, Sequence
from typing import Final

from btpf.cell import Capacity
from btpf.definition import Definition
from selection_offline.search.tracking import checks_among
from selection_offline.training.cells import RecordedCell
from selection_offline.training.store import StoreRecordings

MOST_CELLS: Final = 300
MOST_CELLS_WITH_CURVES: Final = 100
MOST_LATER_CURVES: Final = 150
EARLY_CYCLES: Final = frozenset((*range(13), *range(15, 106, 5)))
EARLY_RPTS: Final = 8


def cells_to_learn_from(
    store: StoreRecordings, cell_ids: Sequence[str], finished: Collection[str], definitions: Sequence[Definition]
) -> list[RecordedCell]:
    """With curves of every kind, but only of some cycles."""
    chosen = sample_of(cell_ids, finished)
    with_curves = set(_evenly(chosen, MOST_CELLS_WITH_CURVES))
    wanted = {
        cycle
        for definition in definitions
        for at in (definition.schedule.reference, *(stage.at for stage in definition.stages))
        if at is not None and definition.schedule.counter == "cycle"
        for cycle in range(at, at + 3)
    }
    cells = []
    for cell_id in sorted(chosen):
        recorded = store.record(cell_id, None)
        if cell_id in with_curves:
            recorded = store.with_curves(recorded, sorted(wanted | _cycles_to_read(recorded.capacities)))
        cells.append(recorded)
    return [recorded for recorded in cells if recorded.observations]


def sample_of(cell_ids: Sequence[str], finished: Collection[str]) -> list[str]:
    """All of them, the finished first. Of very many it is an even sample, in which the finished may fill half."""
    ended, running = (sorted(one for one in cell_ids if (one in finished) == wanted) for wanted in (True, False))
    taken = _evenly(ended, max(MOST_CELLS // 2, MOST_CELLS - len(running)))
    return [*taken, *_evenly(running, MOST_CELLS - len(taken))]


def _evenly(items: Sequence[str], most: int) -> Sequence[str]:
    return items if len(items) <= most else [items[place * len(items) // most] for place in range(most)]


def _cycles_to_read(capacities: Sequence[Capacity]) -> set[int]:
    """The early ones, for life; and for SoH the checks and some of the cycles between them."""
    rpts = [capacity for capacity in capacities if capacity.moment.rpt is not None]
    later = capacities[:: 1 + len(capacities) // MOST_LATER_CURVES]
    checks = checks_among(capacities)[:MOST_LATER_CURVES]
    return {capacity.moment.cycle for capacity in (*rpts[:EARLY_RPTS], *later, *checks)} | EARLY_CYCLES
