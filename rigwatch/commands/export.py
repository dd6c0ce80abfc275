"""The `export` command."""

import io
import sqlite3
import sys
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, BinaryIO, Final

import typer

from btpf.errors import RigwatchError, suggest
from rigwatch import selection_options as choose
from rigwatch.commands.checkups import NegativeOption, PositiveOption, give_electrodes
from rigwatch.options import RequiredStoreOption, say, settings_of

if TYPE_CHECKING:
    from btpf.results import CellStatus
    from connectors.store.selection import Selection

commands = typer.Typer()

_FROM_ARCHIVE: Final = ("samples", "curves")


def _only_if_typed(context: typer.Context, parameter: typer.CallbackParam, value: Any) -> Any:
    """A `cycles` or `out` at the top of a settings file is meant for `simulate`."""
    source = context.get_parameter_source(parameter.name or "")
    return value if source is not None and source.name == "COMMANDLINE" else None


@commands.command()
def export(
    context: typer.Context,
    table: Annotated[
        str,
        typer.Argument(
            help="summary, cycles, checkups, pulses, rates, modes, predictions, forecasts, decisions, alerts, "
            "readings, notices, statuses, samples, curves or workbook."
        ),
    ],
    store: RequiredStoreOption,
    cell: choose.Cells = None,
    cycles: Annotated[
        str | None,
        typer.Option(
            metavar="LIST", callback=_only_if_typed, help="For samples and curves: only these cycles, such as 1,50-52."
        ),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            callback=_only_if_typed,
            help="Write this file. Samples and curves are Parquet if it ends in .parquet.",
        ),
    ] = None,
    project: choose.Projects = None,
    owner: choose.Owners = None,
    rig: choose.Rigs = None,
    chemistry: choose.Chemistries = None,
    group: choose.Groups = None,
    by: choose.By = "",
    label: choose.Labels = None,
    status: choose.Status = None,
    positive: PositiveOption = None,
    negative: NegativeOption = None,
) -> None:
    """Print a store's results, samples or curves as CSV.

    Samples are in the Battery Data Format. A workbook is an Excel file with all results, and needs --out.

    Example: rigwatch export predictions --store lab.db > predictions.csv
    """
    from connectors.store import open_store
    from connectors.store.export import export_csv, table_names
    from connectors.store.selection import select_cells

    if table not in (choices := [*table_names(), *_FROM_ARCHIVE, "workbook"]):
        raise RigwatchError(f"cannot export {table!r}: {suggest(table, choices)}")
    as_parquet = out is not None and out.suffix.lower() == ".parquet"
    if table not in _FROM_ARCHIVE and (cycles is not None or as_parquet):
        raise RigwatchError(f"{'Parquet' if as_parquet else '--cycles'} goes with samples and curves, not with {table}")
    if out is not None and out.resolve() == store.resolve():
        raise RigwatchError(f"{out} is the store itself: give --out another file")
    selection = choose.selection_of(context)
    if table == "workbook":
        _export_workbook(store, settings_of(context).web.stale_after_s, selection, out)
        return
    with closing(open_store(store)) as connection:
        connection.execute("BEGIN")  # all that is read is of one moment
        cells = select_cells(connection, selection)
        if table == "modes":
            give_electrodes(connection, positive, negative)
        with _output(out) as output:
            if table in _FROM_ARCHIVE:
                _export_archive(connection, table, cells, cycles, output, as_parquet)
            elif out is None:
                export_csv(connection, table, sys.stdout)
            else:
                with io.TextIOWrapper(output, encoding="utf-8", newline="") as text:
                    export_csv(connection, table, text)


def _export_archive(
    connection: sqlite3.Connection,
    table: str,
    cells: Sequence["CellStatus"],
    cycles: str | None,
    output: BinaryIO,
    as_parquet: bool,
) -> None:
    from btpf.edits import parse_cycles
    from connectors.archive.export import export_curves, export_samples
    from connectors.archive.reader import ArchiveReader

    reader, cell_ids = ArchiveReader(connection), [cell.cell_id for cell in cells]
    if lacking := [one for one in cell_ids if not reader.is_whole(one)]:
        say(f"The archive lacks some or all of the data of {', '.join(lacking[:10])}.")
    last = max((cell.cycle or 0 for cell in cells), default=0)
    runs = None if cycles is None else parse_cycles(cycles)
    chosen = None if runs is None else {n for first, end in runs for n in range(first, min(end, last) + 1)}
    (export_samples if table == "samples" else export_curves)(reader, cell_ids, chosen, output, as_parquet)


def _export_workbook(store: Path, stale_after_s: float, selection: "Selection", out: Path | None) -> None:
    from dashboards.page.report.workbook import write_workbook
    from dashboards.page.snapshot import Scope, snapshot_of
    from dashboards.page.views.compare import Question

    if out is None:
        raise RigwatchError("a workbook is a file: give --out FILE.xlsx")
    with snapshot_of(store, stale_after_s, scope=Scope(selection)) as snapshot:
        snapshot.selection.check(snapshot.visible)
        write_workbook(snapshot, out, Question())


@contextmanager
def _output(out: Path | None) -> Iterator[BinaryIO]:
    """A file gets its name only once it is whole."""
    if out is None:
        yield sys.stdout.buffer
        return
    partial = out.with_name(f"{out.name}.partial")
    try:
        with partial.open("wb") as file:
            yield file
        partial.replace(out)
    except OSError as error:
        raise RigwatchError(f"cannot write {out}: {error.strerror or error}") from None
    finally:
        if partial.exists():
            partial.unlink()
