"""`rigwatch checkups`, `rigwatch pulses` and `rigwatch modes`."""

import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from btpf.errors import RigwatchError
from rigwatch.options import CellOption, say, settings_of

if TYPE_CHECKING:
    from sqlite3 import Connection

    from btpf.checkups.modes import Electrodes
    from btpf.events import Event
    from btpf.pulses import Study

commands = typer.Typer()

_PATHS_HELP = "Datasets, files, or folders of files."

PathsArgument = Annotated[list[Path], typer.Argument(metavar="PATH", help=_PATHS_HELP)]
NominalOption = Annotated[
    float | None, typer.Option(metavar="AH", help="The nominal capacity of every cell, for C-rates and SoH.")
]
PositiveOption = Annotated[
    Path | None, typer.Option(metavar="CSV", help="For modes: the positive electrode's curve, as soc and voltage_v.")
]
NegativeOption = Annotated[Path | None, typer.Option(metavar="CSV", help="For modes: the negative electrode's curve.")]


@commands.command()
def checkups(
    context: typer.Context,
    paths: PathsArgument,
    cell: CellOption = None,
    nominal_capacity: NominalOption = None,
    rates: Annotated[bool, typer.Option("--rates", help="One row for each rate of each check-up instead.")] = False,
    dqdv: Annotated[bool, typer.Option("--dqdv", help="dQ/dV and dV/dQ of their slow curves instead.")] = False,
) -> None:
    """Print one CSV row for each check-up: its day, ageing cycles, capacity, SoH and resistance.

    A check-up is a run of slow cycles and pulses between two ageing phases, or in a file of its own. The column `note`
    says why a figure is blank.

    Example: rigwatch checkups cell-07/ --cell 07 --nominal-capacity 5 > checkups.csv
    """
    from btpf.checkups.tables import differentials_of, rates_of_checkup

    if rates and dqdv:
        raise RigwatchError("give --rates or --dqdv, not both")
    studies = _studies(context, paths, cell, nominal_capacity)
    if dqdv:
        count = _print("dqdv", (row for one in studies for curve in one.curves for row in differentials_of(curve)))
    elif rates:
        count = _print("checkup_rates", (row for one in studies for at in one.checkups for row in rates_of_checkup(at)))
    else:
        count = _print("checkups", (checkup for one in studies for checkup in one.checkups))
    if not count:
        say(
            f"No check-up{' with a full slow cycle' * (rates or dqdv)} was found. To name check-ups yourself, set "
            "checkup_step_ids, checkup_files or checkup_cycles in [segmentation]."
        )


@commands.command()
def pulses(
    context: typer.Context,
    paths: PathsArgument,
    cell: CellOption = None,
    max_duration: Annotated[
        float | None,
        typer.Option(min=0, metavar="SECONDS", help="Leave out steps that last longer than this. By default 7200."),
    ] = None,
    nominal_capacity: NominalOption = None,
) -> None:
    """Print one CSV row for each current pulse of an HPPC or GITT test, with its SoC and resistances.

    A pulse is a step of constant current that begins at rest. Its resistance is given at its first and its last sample,
    and at 1 s and 10 s.

    Example: rigwatch pulses hppc-cell-07.csv --max-duration 30 > pulses.csv
    """
    from btpf.pulses import find_pulses

    settings_for_cell = settings_of(context).protocol_settings.segmentation_for
    cells = _events(context, paths, cell, nominal_capacity)
    if not _print("pulses", (one for events in cells for one in find_pulses(events, settings_for_cell, max_duration))):
        say("No pulse was found: the data has no short step of constant current that begins at rest.")


@commands.command()
def modes(
    context: typer.Context,
    paths: Annotated[list[Path] | None, typer.Argument(metavar="PATH", help=_PATHS_HELP)] = None,
    positive: PositiveOption = None,
    negative: NegativeOption = None,
    cell: CellOption = None,
    nominal_capacity: NominalOption = None,
    store: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="With no PATH: keep the curves in this store, for its page and exports."),
    ] = None,
    chemistry: Annotated[str, typer.Option(metavar="NAME", help="With --store: only for this chemistry.")] = "",
) -> None:
    """Print the loss of lithium and of each electrode's material at each slow curve.

    An electrode's soc runs from 0 to 1, and rises as the full cell charges. A loss that the curve cannot determine is
    blank, and the column `note` says so.

    Example: rigwatch modes cell-07/ --cell 07 --positive nmc.csv --negative graphite.csv
    """
    from btpf.checkups.modes import modes_of
    from connectors.files.electrodes import read_electrodes

    if (electrodes := read_electrodes(positive, negative)) is None:
        raise RigwatchError("give the curves of the two electrodes: --positive CSV --negative CSV")
    if paths:
        studies = _studies(context, paths, cell, nominal_capacity)
        if not _print("modes", (row for one in studies for row, _ in modes_of(one.curves, electrodes))):
            say("No slow curve was found: the data has no check-up with a slow and full charge or discharge.")
    elif store is not None:
        _keep(store, electrodes, chemistry)
    else:
        raise RigwatchError("name the files to read, or give --store")


def give_electrodes(connection: "Connection", positive: Path | None, negative: Path | None) -> None:
    """For `export modes`: use the curves that are given, or say which cells have none in the store."""
    from connectors.files.electrodes import read_electrodes
    from connectors.store.studies import cells_without_electrodes, use_electrodes

    if electrodes := read_electrodes(positive, negative):
        use_electrodes(connection, electrodes)
    elif lacking := cells_without_electrodes(connection):
        say(
            f"The electrodes of {', '.join(lacking[:10])} are not known. Give --positive CSV --negative CSV here, or "
            "keep them in the store with `rigwatch modes --store`."
        )


def _keep(store: Path, electrodes: "Electrodes", chemistry: str) -> None:
    from contextlib import closing

    from connectors.store import open_store
    from connectors.store.studies import keep_electrodes
    from connectors.store.writer import StoreWriter

    open_store(store).close()  # a mistyped name must not make a new store
    with closing(StoreWriter(store)) as writer, writer.transaction():
        keep_electrodes(writer.connection, electrodes, chemistry)
    cells = f"cells of the chemistry {chemistry}" if chemistry else "cells that have no curves for their chemistry"
    say(f"The page and `rigwatch export modes` now use these curves for all {cells}.")


def _events(
    context: typer.Context, paths: list[Path], cell: str | None, nominal_ah: float | None
) -> "Iterator[Iterator[Event]]":
    """The events of each cell in turn."""
    from btpf.events import Registration
    from connectors.replay.recordings import recorded_cells

    if nominal_ah is not None and not 0 < nominal_ah < 1e6:
        raise RigwatchError(f"--nominal-capacity is {nominal_ah:g}, and must be a capacity in Ah above zero")

    def with_nominal(events: "Iterator[Event]") -> "Iterator[Event]":
        for at, event in enumerate(events):
            if isinstance(event, Registration):
                event = event.model_copy(update={"nominal_capacity_ah": nominal_ah})
            elif not at:
                yield Registration(cell_id=event.cell_id, nominal_capacity_ah=nominal_ah)
            yield event

    for events in recorded_cells(paths, settings_of(context).files, cell):
        yield events() if nominal_ah is None else with_nominal(events())


def _studies(
    context: typer.Context, paths: list[Path], cell: str | None, nominal_ah: float | None
) -> "Iterator[Study]":
    from btpf.pulses import study_of

    protocols = settings_of(context).protocol_settings
    for events in _events(context, paths, cell, nominal_ah):
        yield study_of(events, protocols.segmentation_for, protocols.soh_basis_for)


def _print(table: str, rows: Iterable[object]) -> bool:
    """Print rows with the columns that `export` gives the table. False if there were none."""
    from itertools import chain
    from operator import attrgetter

    from connectors.store.export import columns_of
    from connectors.text.csv_output import write_csv

    columns, rest = list(columns_of(table)), iter(rows)
    first = next(rest, None)  # so that a file which cannot be read leaves no header behind
    write_csv(sys.stdout, columns, [] if first is None else map(attrgetter(*columns), chain([first], rest)))
    return first is not None
