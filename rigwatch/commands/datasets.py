"""`rigwatch datasets`."""

from pathlib import Path
from typing import Annotated

import typer

from rigwatch.options import say

commands = typer.Typer()
group = typer.Typer(no_args_is_help=True, help="Public datasets.\n\nExample: rigwatch datasets fetch severson")
commands.add_typer(group, name="datasets")


@group.command()
def fetch(
    name: Annotated[str, typer.Argument(metavar="NAME", help="The dataset: severson.")],
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="A new folder for it. By default ./NAME.")] = None,
    mirror: Annotated[
        str | None, typer.Option(metavar="URL", help="A copy of the public repository to download from instead.")
    ] = None,
) -> None:
    """Download a public dataset, check it against its checksums, and build it in the layout that select reads.

    If it is interrupted, run it again: it carries on where it stopped.

    Example: rigwatch datasets fetch severson --out data/severson
    """
    from rich.console import Console
    from rich.progress import Progress

    from btpf.errors import RigwatchError, suggest
    from connectors.datasets.severson import CREDIT, PUBLIC_URL, fetch_severson

    if name != "severson":
        raise RigwatchError(f"there is no dataset {name!r} to fetch: {suggest(name, ['severson'])}")
    folder = out or Path(name)
    with Progress(console=Console(stderr=True)) as bar:
        task = bar.add_task("Downloading", total=None)

        def show(stage: str, done: int, total: int) -> None:
            bar.update(task, description=stage, completed=done, total=total)

        fetch_severson(folder, mirror or PUBLIC_URL, show)
    say(f"The dataset is in {folder}. {CREDIT}")
