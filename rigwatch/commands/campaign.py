"""`rigwatch decide` and `rigwatch conditions`: what a campaign's lives mean for its tests."""

import math
import sys
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Final

import typer

from btpf.errors import RigwatchError
from rigwatch import selection_options as choose
from rigwatch.options import RequiredStoreOption, say

if TYPE_CHECKING:
    from msgspec import Struct

    from btpf.results import CellStatus
    from connectors.campaign.lives import CellLife

commands = typer.Typer()

_UNITS: Final = ("cycles", "days")
_FACTOR_COLUMNS: Final = (
    "condition lowest highest cells finished life_ratio life_ratio_lower life_ratio_upper p_value"
    " activation_energy_ev activation_energy_ev_lower activation_energy_ev_upper held finding"
)


@commands.command()
def decide(
    context: typer.Context,
    store: RequiredStoreOption,
    target: Annotated[
        float | None, typer.Option(metavar="LIFE", help="The target life, in place of the cell list's target_life.")
    ] = None,
    unit: Annotated[
        str, typer.Option(metavar="cycles|days", help="The unit of --target, if not that of most cells.")
    ] = "",
    each_group: Annotated[
        bool, typer.Option("--each-group", help="Print a row for each group, not each cell.")
    ] = False,
    cell: choose.Cells = None,
    project: choose.Projects = None,
    owner: choose.Owners = None,
    rig: choose.Rigs = None,
    chemistry: choose.Chemistries = None,
    group: choose.Groups = None,
    by: choose.By = "",
    label: choose.Labels = None,
    status: choose.Status = None,
) -> None:
    """The chance of a target life, the tests that can stop now, and when channels are free, as CSV.

    Example: rigwatch decide --store lab.sqlite --target 800
    """
    from connectors.campaign import decisions

    if target is not None and not 0 < target < math.inf:
        raise RigwatchError(f"--target is {target:g}, and a life is a number above zero, such as 800")
    if unit and target is None:
        raise RigwatchError("--unit goes with --target. The cell list's target_life is in each cell's own unit")
    found = decisions.decide(_lives(context, store, unit), target, unit)
    if each_group:
        _print(decisions.GroupDecision, found.groups)
    else:
        _print(decisions.CellDecision, found.cells)
    say(f"{found.summary}.")
    if not any(one.target_life for one in found.cells):
        say("No cell has a target life. Give --target, or the column target_life in the cell list.")
    if each_group and not found.groups:
        say("No cell has a group. Give the column group in the cell list.")


@commands.command()
def conditions(
    context: typer.Context,
    store: RequiredStoreOption,
    table: Annotated[
        str,
        typer.Option(metavar="NAME[,NAME]", help="Print the median life at each level of one condition, or of two."),
    ] = "",
    unit: Annotated[
        str, typer.Option(metavar="cycles|days", help="Take the cells whose lives are in this unit, not the most.")
    ] = "",
    cell: choose.Cells = None,
    project: choose.Projects = None,
    owner: choose.Owners = None,
    rig: choose.Rigs = None,
    chemistry: choose.Chemistries = None,
    group: choose.Groups = None,
    by: choose.By = "",
    label: choose.Labels = None,
    status: choose.Status = None,
) -> None:
    """Life against each test condition of the cell list, with running cells counted as running, as CSV.

    Example: rigwatch conditions --store lab.sqlite --table temperature_c,soc
    """
    from connectors.campaign.conditions import NO_CONDITIONS, Square, life_by_conditions, two_factors
    from connectors.campaign.tables import rounded
    from connectors.text.csv_output import write_csv

    found = life_by_conditions(_lives(context, store, unit), unit)
    if found.end_of_life is None or unit not in ("", found.unit):
        raise RigwatchError(f"no cell has a measured capacity{f' and a life in {unit}' * bool(unit)} yet")
    names = [name.strip() for name in table.split(",") if name.strip()]
    if len(names) > 2 or len(set(names)) < len(names):
        raise RigwatchError("--table takes one condition or two different ones, such as temperature_c,soc")
    if names:
        _print(Square, two_factors(found, *names).squares, names)
    else:
        rows = []
        for one in found.factors:
            energy = (
                (one.arrhenius.slope, one.arrhenius.slope_lower, one.arrhenius.slope_upper) if one.arrhenius else None
            )
            numbers = (*(one.life_ratio or [None] * 3), one.effect.p_value, *(energy or [None] * 3))
            words = " ".join(one.effect.held), one.finding
            rows.append([one.name, one.lowest, one.highest, one.cells, one.finished, *map(rounded, numbers), *words])
        write_csv(sys.stdout, _FACTOR_COLUMNS.split(), rows)
    caution = f"; {found.caution}" if found.caution else ""
    say(f"Lives are in {found.unit}, to {100 * found.end_of_life:.4g} % SoH{caution}.")
    if not found.factors:
        say(f"There is no condition to compare: {NO_CONDITIONS}.")


def _lives(context: typer.Context, store: Path, unit: str) -> list[tuple["CellStatus", "CellLife"]]:
    from connectors.campaign.lives import life_of
    from connectors.store import open_store
    from connectors.store.selection import select_cells

    if unit not in ("", *_UNITS):
        raise RigwatchError(f"--unit is {unit!r}: give {' or '.join(_UNITS)}")
    with closing(open_store(store)) as connection:
        connection.execute("BEGIN")  # all that is read is of one moment
        return [(one, life_of(connection, one)) for one in select_cells(connection, choose.selection_of(context))]


def _print(kind: type["Struct"], rows: Sequence["Struct"], levels: Sequence[str] = ()) -> None:
    """`levels` names the conditions of a table, whose rows begin with the levels of two."""
    from connectors.store.export import as_text
    from connectors.text.csv_output import write_csv

    fields = kind.__struct_fields__
    fields = (*fields[: len(levels)], *fields[2:]) if levels else fields
    header = [*map(as_text, levels), *fields[len(levels) :]]
    write_csv(
        sys.stdout, header, ([_number_or_text(getattr(row, name), bool(levels)) for name in fields] for row in rows)
    )


def _number_or_text(value: object, is_level: bool) -> object:
    """A level such as -10 is a number, and must not get the apostrophe that guards text."""
    try:
        return float(value) if is_level and isinstance(value, str) else value
    except ValueError:
        return value
