"""The options by which a command selects cells. They are spelt like the parameters of the page's address."""

from typing import TYPE_CHECKING, Annotated, Any, Final

import typer

if TYPE_CHECKING:
    from connectors.store.selection import Selection

_PANEL: Final = "Which cells"


def _only_if_typed(context: typer.Context, parameter: typer.CallbackParam, value: Any) -> Any:
    """A `rig` or `chemistry` at the top of a settings file is meant for other commands, and must hide no cell."""
    source = context.get_parameter_source(parameter.name or "")
    return value if source is not None and source.name == "COMMANDLINE" else None


def _option(metavar: str, words: str) -> Any:
    return typer.Option(metavar=metavar, help=words, callback=_only_if_typed, rich_help_panel=_PANEL)


Cells = Annotated[
    list[str] | None,
    typer.Option(metavar="ID", help="Only this cell. `*` and `?` are wildcards.", rich_help_panel=_PANEL),
]
Projects = Annotated[list[str] | None, _option("NAME", "Only this project. Each of these options may be repeated.")]
Owners = Annotated[list[str] | None, _option("NAME", "Only this owner's cells.")]
Rigs = Annotated[list[str] | None, _option("NAME", "Only this rig.")]
Chemistries = Annotated[list[str] | None, _option("NAME", "Only this chemistry.")]
Groups = Annotated[list[str] | None, _option("NAME", "Only this group.")]
By = Annotated[
    str,
    typer.Option(metavar="LABEL", help="The label that makes the groups, such as protocol.", rich_help_panel=_PANEL),
]
Labels = Annotated[
    list[str] | None, _option("NAME=VALUE", "Only the cells with this value in a column of the cell list.")
]
Status = Annotated[
    str | None, _option("running|finished", "Only the cells that still run, or those that have finished.")
]


def selection_of(context: typer.Context) -> "Selection":
    """The selection that the command's options of these kinds make."""
    from connectors.store.selection import PARAMETERS, Selection

    given = {name: context.params.get(name) or () for name in PARAMETERS}
    return Selection.parse({name: [value] if isinstance(value, str) else value for name, value in given.items()})
