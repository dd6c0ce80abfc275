"""The table of a cell's cycles, a page at a time."""

from typing import Final

from msgspec import Struct

from btpf.audit.findings import DOUBTED
from connectors.store.queries.figures import filled_fields
from connectors.store.queries.history import ALL_CYCLES, CycleRange, cycle_page
from dashboards.page.snapshot import Snapshot
from dashboards.page.views.figures import FIGURES, Figure

CYCLES_ON_A_PAGE: Final = 15
_USUAL_COLUMNS: Final = (
    *("charge_capacity_ah", "discharge_capacity_ah", "specific_capacity_mah_g", "soh", "coulombic_efficiency"),
    *("discharge_energy_wh", "resistance_ohm", "max_temperature_c"),
)


class CycleRow(Struct, frozen=True):
    cycle: int
    time_s: float
    values: list[float | None]
    """One for each column, in its unit."""
    marks: list[str]
    note: str


class CyclesView(Struct, frozen=True):
    columns: list[Figure]
    rows: list[CycleRow]
    total: int
    page_size: int = CYCLES_ON_A_PAGE


def cycles_view(snapshot: Snapshot, cell_id: str, names: list[str], within: CycleRange, page: int) -> CyclesView:
    """The usual figures and those in `names`. The latest cycle comes first, unless a range of cycles is chosen."""
    connection = snapshot.connection
    filled = snapshot.caches.answers.get(
        ("filled", cell_id), snapshot.version(cell_id), lambda: filled_fields(connection, cell_id)
    )
    wanted = [*["capacity_ah"] * ("discharge_capacity_ah" not in filled), *_USUAL_COLUMNS, *names]
    columns = [FIGURES[name] for name in dict.fromkeys(wanted) if name in filled & FIGURES.keys()]
    cycles, total = cycle_page(connection, cell_id, within, CYCLES_ON_A_PAGE, page, latest_first=within == ALL_CYCLES)
    rows = []
    for cycle in cycles:
        values = [None if (value := getattr(cycle, one.name)) is None else one.scale * value for one in columns]
        marks = {
            "doubted": DOUBTED in cycle.note,
            "formation": cycle.formation,
            f"check-up {cycle.checkup}": cycle.checkup is not None,
            f"RPT {cycle.rpt}": cycle.rpt is not None and cycle.checkup is None,
            "unfinished": not cycle.complete,
            "excluded": cycle.excluded,
            "has a gap": cycle.has_gap,
        }
        rows.append(CycleRow(cycle.cycle, cycle.time_s, values, [word for word in marks if marks[word]], cycle.note))
    return CyclesView(columns, rows, total)
