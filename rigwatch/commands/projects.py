"""`rigwatch projects`: closing a project, moving it to another store, and deleting it."""

from pathlib import Path
from typing import Annotated

import typer

from btpf.errors import RigwatchError
from rigwatch.options import KafkaOption, RequiredStoreOption, StoreOption, say, settings_of

commands = typer.Typer()
group = typer.Typer(no_args_is_help=True, help="Close a project, pack it into one file, import it, or purge it.")
commands.add_typer(group, name="projects")

NameArgument = Annotated[str, typer.Argument(metavar="NAME", help="As in the cell list's column `project`.")]


@group.command()
def close(context: typer.Context, name: NameArgument, store: StoreOption = None, kafka: KafkaOption = None) -> None:
    """End a project's tests, and take its cells off the rig. Nothing is deleted.

    Example: rigwatch projects close Acme --store lab.db
    """
    from rigwatch.running.projects import close_project

    say(close_project(settings_of(context), name, store=store, kafka=kafka))


@group.command()
def reopen(context: typer.Context, name: NameArgument, store: StoreOption = None, kafka: KafkaOption = None) -> None:
    """Bring a closed project's cells back to the rig.

    Example: rigwatch projects reopen Acme --store lab.db
    """
    from rigwatch.running.projects import reopen_project

    say(reopen_project(settings_of(context), name, store=store, kafka=kafka))


@group.command()
def pack(
    context: typer.Context,
    name: NameArgument,
    store: RequiredStoreOption,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The pack.")],
    replace: Annotated[bool, typer.Option("--replace", help="Write over a file of that name.")] = False,
) -> None:
    """Write a project into one file, with its results, data, edits and definitions.

    Example: rigwatch projects pack Acme --store lab.db --out acme.rigpack
    """
    from rigwatch.running.moving_projects import pack_project

    if out.exists() and (not replace or out.resolve() == store.resolve()):
        raise RigwatchError(f"{out} is already there. Choose another name, or add --replace if it is an earlier pack")
    say(pack_project(settings_of(context), name, store, out))


@group.command("import")
def import_(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(exists=True, dir_okay=False, help="What `projects pack` wrote.")],
    store: RequiredStoreOption,
    max_gb: Annotated[float, typer.Option(metavar="GB", min=0, help="A pack that unpacks to more is refused.")] = 20.0,
) -> None:
    """Add a packed project to a store. A pack that is damaged or does not fit changes nothing.

    Example: rigwatch projects import acme.rigpack --store customer.db
    """
    from rigwatch.running.moving_projects import import_project

    say(import_project(settings_of(context), file, store, max_gb))


@group.command()
def purge(
    context: typer.Context,
    name: NameArgument,
    store: RequiredStoreOption,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Do not ask first.")] = False,
    kafka: Annotated[
        str | None,
        typer.Option(
            metavar="HOST:PORT", help="For a sink's store: where the purge goes, if not to the sink's servers."
        ),
    ] = None,
) -> None:
    """Delete a project's cells for good, with their data and notes, and free the disk. This cannot be undone.

    Example: rigwatch projects purge Acme --store lab.db --yes
    """
    from rigwatch.running.moving_projects import cells_of_project, purge_project

    cells = cells_of_project(store, name, with_removed=True)
    try:
        is_agreed = yes or typer.confirm(f"Delete the {len(cells)} cell(s) of {name} for good?", err=True)
    except typer.Abort:
        is_agreed = False
    if not is_agreed:
        raise RigwatchError("nothing was deleted. In a script, give --yes")
    say(purge_project(settings_of(context), cells, store, kafka))
