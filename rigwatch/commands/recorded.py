"""`rigwatch replay` and `rigwatch cycles`."""

import logging
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from btpf.errors import RigwatchError
from rigwatch.options import CellOption, DefinitionsOption, KafkaOption, StoreOption, say, settings_of

if TYPE_CHECKING:
    from btpf.results import Cycle

logger = logging.getLogger(__name__)

commands = typer.Typer()

PathsArgument = Annotated[list[Path], typer.Argument(metavar="PATH", help="Datasets, files, or folders of files.")]


@commands.command()
def replay(
    context: typer.Context,
    paths: PathsArgument,
    store: StoreOption = None,
    kafka: KafkaOption = None,
    definition: DefinitionsOption = None,
    cell: CellOption = None,
    speed: Annotated[
        float | None, typer.Option(metavar="N", help="At N times real time, and not at full speed.")
    ] = None,
    notify: Annotated[bool, typer.Option(help="Tell people of the alerts that fire.")] = False,
) -> None:
    """Send recorded data through the stream.

    It shows what your definitions and alert rules would have said. What a store has already seen is skipped, so a
    replay that was stopped can be run again; to try other settings, use a new store.

    Example: rigwatch replay my-cells --definition eis-soh --store lab.db
    """
    from rich.console import Console

    from connectors.replay.recordings import recorded_cells
    from rigwatch.overview import show_overview
    from rigwatch.running.replaying import replay_cells
    from rigwatch.running.stopping import stop_on_signals
    from rigwatch.running.wiring import open_destination

    settings = settings_of(context, store)
    cells = recorded_cells(paths, settings.files, cell, as_sent=True)
    with (
        stop_on_signals() as stop,
        open_destination(
            settings, store=store, kafka=kafka, definitions=definition or (), live=False, stop=stop
        ) as destination,
    ):
        failures = replay_cells(cells, destination, stop, speed, notify)
    if stop.is_set():
        say("Stopped before the end. The same command goes on from here.")
        raise typer.Exit(1)
    if len(failures) < len(cells):
        if store is None:
            say(f"Sent the events of {len(cells)} cell(s) to Kafka.")
        else:
            show_overview(store, Console(stderr=True))
            _tell_doubts(store)
    if failures:
        raise RigwatchError("\n".join(failures))


def _tell_doubts(store: Path) -> None:
    from contextlib import closing

    from connectors.store import open_store
    from connectors.store.queries.doubts import first_doubts

    with closing(open_store(store)) as connection:
        for cell_id, message, cycle in first_doubts(connection):
            logger.warning("%s, first in cycle %s: %s", cell_id, cycle, message)


@commands.command()
def cycles(context: typer.Context, paths: PathsArgument, cell: CellOption = None) -> None:
    """Print one CSV row for each cycle in cycler files.

    A row has the cycle's capacities, energies, efficiencies, times, resistance and more. Where a figure is blank, or
    where the data had to be corrected, the column `note` says why.

    Example: rigwatch cycles cell-07.xlsx > cycles.csv
    """
    from functools import partial
    from itertools import chain
    from operator import attrgetter

    from btpf.audit.findings import DOUBTED
    from btpf.audit.ledger import Ledger, audited
    from btpf.observer import final_cycles
    from connectors.replay.recordings import recorded_cells
    from connectors.store.export import EXPORTS
    from connectors.text.csv_output import write_csv

    settings = settings_of(context)
    columns = [name for name in EXPORTS["cycles"].columns.split() if name != "soh"]
    cells = recorded_cells(paths, settings.files, cell)
    cycles_of = partial(final_cycles, settings=settings.protocol_settings.segmentation_for)

    def all_cycles() -> Iterator["Cycle"]:
        for events in cells:
            yield from audited(events(), cycles_of, ledger := Ledger())
            for finding in ledger.findings():
                logger.warning("%s: %s%s", finding.file, DOUBTED, finding.message)

    found = all_cycles()
    first = next(found, None)  # so that a file which cannot be read leaves no header behind
    write_csv(sys.stdout, columns, map(attrgetter(*columns), chain([first], found)) if first else [])
    if first is None:
        say("No cycle was found: the data has no charge or discharge.")
