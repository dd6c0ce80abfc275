"""`rigwatch cells`: correcting what is known of cells. Their whole history follows each correction."""

import sys
from collections.abc import Sequence
from contextlib import closing
from fnmatch import fnmatchcase
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from btpf.errors import RigwatchError
from rigwatch.options import KafkaOption, StoreOption, say, settings_of

if TYPE_CHECKING:
    from btpf.events import Edit

commands = typer.Typer()
group = typer.Typer(no_args_is_help=True, help="List cells, correct them, and write notes. Every edit can be undone.")
commands.add_typer(group, name="cells")

CellArgument = Annotated[str, typer.Argument(metavar="CELL", help="A cell's id.")]
PatternArgument = Annotated[str, typer.Argument(metavar="CELL", help="A cell's id. `*` and `?` are wildcards.")]


@group.command("list")
def list_cells(context: typer.Context, store: StoreOption = None, kafka: KafkaOption = None) -> None:
    """Print the cells as CSV, with what is known of each.

    Example: rigwatch cells list --store lab.db
    """
    from connectors.text.csv_output import write_csv
    from rigwatch.running.cell_table import cell_table

    write_csv(sys.stdout, *cell_table(settings_of(context), store, kafka))


@group.command("set")
def set_values(
    context: typer.Context,
    cell: PatternArgument,
    values: Annotated[
        list[str],
        typer.Argument(
            metavar="NAME=VALUE", help="Columns of the cell list. An empty value takes back an earlier set."
        ),
    ],
    store: StoreOption = None,
    kafka: KafkaOption = None,
) -> None:
    """Set a cell's nominal capacity, chemistry, labels and the like. This wins over the cell list.

    Example: rigwatch cells set cell-07 nominal_capacity_ah=1.1 batch=B --store lab.db
    """
    from btpf import edits

    pairs = [value.partition("=") for value in values]
    for name, equals, _ in pairs:
        if not name.strip() or not equals:
            raise RigwatchError(f"write {name!r} as NAME=VALUE, such as nominal_capacity_ah=1.1")
    given = {name.strip(): value.strip() for name, _, value in pairs if value.strip()}
    unset = [name.strip() for name, _, value in pairs if not value.strip()]
    _apply(
        context, [edits.set_values(one, given, unset) for one in _cells(context, [cell], store, kafka)], store, kafka
    )


@group.command()
def rename(
    context: typer.Context,
    cell: CellArgument,
    new: Annotated[str, typer.Argument(metavar="NEW", help="Its new id.")],
    store: StoreOption = None,
    kafka: KafkaOption = None,
) -> None:
    """Give a cell another id. Data that still comes under the old one goes to it.

    Example: rigwatch cells rename cell-70 cell-07 --store lab.db
    """
    from btpf import edits

    _apply(context, [edits.rename(cell, new)], store, kafka)


@group.command()
def merge(
    context: typer.Context,
    cell: CellArgument,
    into: Annotated[str, typer.Argument(metavar="INTO", help="The cell that takes it in, and keeps its id.")],
    store: StoreOption = None,
    kafka: KafkaOption = None,
) -> None:
    """Make one cell of two. Their data is put in the order of its dates.

    Example: rigwatch cells merge cell-07-test2 cell-07 --store lab.db
    """
    from btpf import edits

    _apply(context, [edits.merge(cell, into)], store, kafka)


@group.command()
def exclude(
    context: typer.Context,
    cell: PatternArgument,
    cycles: Annotated[str, typer.Argument(metavar="CYCLES", help="Such as 7 or 3,10-12.")],
    reason: Annotated[str, typer.Option(metavar="TEXT", help="Why, for the log of edits.")] = "",
    store: StoreOption = None,
    kafka: KafkaOption = None,
) -> None:
    """Keep cycles out of SoH, references, predictions and alerts. They stay listed.

    Example: rigwatch cells exclude cell-07 41-43 --reason "chamber fault" --store lab.db
    """
    from btpf import edits

    _apply(context, [edits.exclude(one, cycles, reason) for one in _cells(context, [cell], store, kafka)], store, kafka)


@group.command()
def note(
    context: typer.Context,
    cell: PatternArgument,
    text: Annotated[str, typer.Argument(metavar="TEXT", help="The note.")],
    cycle: Annotated[int | None, typer.Option(min=0, help="The cycle that it is about, if not the present.")] = None,
    store: StoreOption = None,
    kafka: KafkaOption = None,
) -> None:
    """Write a note on a cell's time line.

    Example: rigwatch cells note cell-07 "Moved to chamber 2" --store lab.db
    """
    from btpf import edits

    _apply(context, [edits.note(one, text, cycle) for one in _cells(context, [cell], store, kafka)], store, kafka)


@group.command()
def rebuild(
    context: typer.Context,
    cells: Annotated[
        list[str] | None, typer.Argument(metavar="[CELL]", help="Cell ids or wildcards. Left out, every cell.")
    ] = None,
    store: StoreOption = None,
    kafka: KafkaOption = None,
) -> None:
    """Make cells' results again from the archive, with the present settings and definitions.

    Example: rigwatch cells rebuild cell-07 --store lab.db
    """
    from btpf import edits

    names = _cells(context, cells or ["*"], store, kafka)
    _apply(context, [edits.rebuild(one) for one in names], store, kafka)
    if store is not None:
        from connectors.archive.reader import ArchiveReader
        from connectors.store import open_store

        with closing(open_store(store)) as connection:
            if kept := [one for one in names if not ArchiveReader(connection).is_whole(one)]:
                raise RigwatchError(
                    f"{', '.join(kept[:10])} could not be rebuilt, and kept the results as they were. "
                    "`rigwatch export notices` says why"
                )


@group.command()
def remove(
    context: typer.Context,
    cells: Annotated[list[str], typer.Argument(metavar="CELL", help="Cell ids. `*` and `?` are wildcards.")],
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Do not ask first.")] = False,
    store: StoreOption = None,
    kafka: KafkaOption = None,
) -> None:
    """Take cells out of every view and export. They stay away, though their files remain.

    Example: rigwatch cells remove dummy-cell --store lab.db
    """
    from btpf import edits

    names = _cells(context, cells, store, kafka)
    if not yes:
        try:
            is_agreed = typer.confirm(f"Remove {', '.join(names)}? No more alerts will be raised for it", err=True)
        except typer.Abort:
            is_agreed = False
        if not is_agreed:
            raise RigwatchError("nothing was removed. In a script, give --yes")
    _apply(context, [edits.remove(one) for one in names], store, kafka)


@group.command()
def log(
    context: typer.Context,
    cell: Annotated[str | None, typer.Argument(metavar="[CELL]", help="Only this cell's.")] = None,
    store: StoreOption = None,
    kafka: KafkaOption = None,
) -> None:
    """Print the edits and notes as CSV, oldest first.

    Example: rigwatch cells log --store lab.db
    """
    from datetime import datetime

    from connectors.store.edits import logged
    from connectors.text.csv_output import write_csv
    from rigwatch.running.editing import known_edits

    with known_edits(settings_of(context), store, kafka) as known:
        entries = logged(known, cell)
    if cell is not None and not entries:
        _cells(context, [cell], store, kafka)
    times = (datetime.fromtimestamp(one.edit.unix_time_s).astimezone().isoformat(" ", "seconds") for one in entries)
    rows = (
        [one.edit.edit_id, time, one.cell_id, one.words, one.undone] for one, time in zip(entries, times, strict=True)
    )
    write_csv(sys.stdout, ["edit", "time", "cell_id", "what", "undone"], rows)


@group.command()
def undo(
    context: typer.Context,
    which: Annotated[
        str | None,
        typer.Argument(
            metavar="[EDIT]", help="An edit from `cells log`, or a cell for its latest. Left out, the latest."
        ),
    ] = None,
    store: StoreOption = None,
    kafka: KafkaOption = None,
) -> None:
    """Take back an edit or a note.

    Example: rigwatch cells undo --store lab.db
    """
    from btpf import edits
    from connectors.store.edits import logged
    from rigwatch.running.editing import known_edits

    with known_edits(settings_of(context), store, kafka) as known:
        entries = logged(known)
    standing = [one for one in entries if not one.undone and one.edit.action not in ("undo", "rebuild", "purge")]
    found = [one for one in entries if one.edit.edit_id == which]
    found = found or [one for one in standing if which in (None, one.cell_id)]
    found = found or [one for one in standing if which == one.edit.cell_id]
    if not found:
        raise RigwatchError(
            f"there is no edit {f'{which!r} ' if which else ''}to undo: `rigwatch cells log` lists them"
        )
    _apply(context, [edits.undo(found[-1].cell_id, found[-1].edit.edit_id)], store, kafka)
    say(f"Undone: {found[-1].words} ({found[-1].cell_id}).")


def _cells(context: typer.Context, patterns: Sequence[str], store: Path | None, kafka: str | None) -> list[str]:
    from connectors.store.edits import no_such_cell
    from rigwatch.running.editing import known_cells, known_edits

    settings, found = settings_of(context), list[str]()
    known = known_cells(settings, store, kafka)
    for pattern in patterns:
        matches = [pattern] if pattern in known else [one for one in known if fnmatchcase(one, pattern)]
        if not matches:
            with known_edits(settings, store, kafka) as edit_log:
                raise no_such_cell(pattern, edit_log, set(known))
        found += matches
    return list(dict.fromkeys(found))


def _apply(context: typer.Context, edits: Sequence["Edit"], store: Path | None, kafka: str | None) -> None:
    from btpf.edits import describe
    from rigwatch.running.editing import apply_edits

    apply_edits(settings_of(context), edits, store=store, kafka=kafka)
    for edit in edits:
        if edit.action not in ("undo", "rebuild"):
            say(f"{edit.cell_id}: {describe(edit)}. To take it back: rigwatch cells undo {edit.edit_id}")
