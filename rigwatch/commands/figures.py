"""`rigwatch knee`."""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer

from btpf.errors import RigwatchError
from rigwatch.options import say, settings_of

commands = typer.Typer()

_PATHS_HELP = "Datasets, files, or folders of files."

Capacities = Iterator[tuple[str, int, float | None]]
"""The cell, the number and the measured capacity of each cycle, cell after cell."""


@commands.command()
def knee(
    context: typer.Context,
    paths: Annotated[list[Path] | None, typer.Argument(metavar="PATH", help=_PATHS_HELP)] = None,
    store: Annotated[Path | None, typer.Option(metavar="FILE", help="Take the cells of this store instead.")] = None,
    cell: Annotated[
        str | None, typer.Option(metavar="ID", help="All the files are of this one cell. With --store, only this cell.")
    ] = None,
) -> None:
    """Print one CSV row for each cell, with the cycle at which its slow fade turned into fast fade.

    The figures are blank for a cell that has no such knee yet.

    Example: rigwatch knee --store lab.db
    """
    from itertools import groupby
    from operator import itemgetter

    from btpf.knee import find_knee
    from connectors.text.csv_output import write_csv

    if paths:
        capacities = _from_files(context, paths, cell)
    elif store is not None:
        capacities = _from_store(store, cell)
    else:
        raise RigwatchError("name the files to read, or give --store")
    rows: list[tuple[object, ...]] = []
    for cell_id, own in groupby(capacities, key=itemgetter(0)):
        measured = [(cycle, capacity_ah) for _, cycle, capacity_ah in own if capacity_ah is not None]
        if found := find_knee([cycle for cycle, _ in measured], [capacity_ah for _, capacity_ah in measured]):
            rows.append((cell_id, int(found.cycle), *(float(f"{value:.6g}") for value in found[1:]), ""))
        else:
            rows.append((cell_id, None, None, None, None, f"no knee in {len(measured)} measured capacities"))
    header = "cell_id knee_cycle knee_capacity_ah slope_before_ah_per_cycle slope_after_ah_per_cycle note"
    write_csv(sys.stdout, header.split(), rows)
    if not rows:
        say("No cycle was found.")


def _from_files(context: typer.Context, paths: list[Path], cell: str | None) -> Capacities:
    from btpf.observer import final_cycles
    from connectors.replay.recordings import recorded_cells

    settings = settings_of(context)
    for events in recorded_cells(paths, settings.files, cell):
        for cycle in final_cycles(events(), settings.protocol_settings.segmentation_for):
            yield cycle.cell_id, cycle.cycle, None if cycle.formation else cycle.capacity_ah


def _from_store(store: Path, cell: str | None) -> Capacities:
    from contextlib import closing

    from connectors.store import open_store
    from connectors.store.cells import require_cell

    if cell is not None:
        require_cell(store, cell)
    query = (
        "SELECT cell_id, cycle, CASE WHEN formation THEN NULL ELSE capacity_ah END FROM cycles"
        " WHERE :cell IS NULL OR cell_id = :cell ORDER BY cell_id, cycle"
    )
    with closing(open_store(store)) as connection:
        yield from connection.execute(query, {"cell": cell})
