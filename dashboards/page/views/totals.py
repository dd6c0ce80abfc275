"""The counts that every view shows around itself."""

from msgspec import Struct

from btpf.results import CellStatus
from connectors.store.queries.sources import refused_files
from dashboards.page.snapshot import Snapshot


class Totals(Struct, frozen=True, kw_only=True):
    """Of the selected cells."""

    cells: int
    firing_alerts: int
    """Without those of tests from the past."""
    simulated: int
    replayed: int
    without_clock: int
    refused_files: int


def totals_of(snapshot: Snapshot) -> Totals:
    cells = snapshot.cells
    return Totals(
        cells=len(cells),
        firing_alerts=sum(len(tile.status.firing) for tile in snapshot.tiles if not tile.past),
        simulated=sum(map(is_simulated, cells)),
        replayed=sum(one.replayed for one in cells),
        without_clock=sum(not one.has_clock and one.cycle is not None for one in cells),
        refused_files=len(refused_files(snapshot.connection)),
    )


def is_simulated(cell: CellStatus) -> bool:
    return any(name.lower().startswith("simulated") for name in (cell.rig, cell.chemistry))
