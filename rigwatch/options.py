"""Options that several commands share, and what the commands get from them."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from rigwatch.settings import Settings

StoreOption = Annotated[Path | None, typer.Option(metavar="FILE", help="The SQLite store of the embedded runtime.")]
KafkaOption = Annotated[str | None, typer.Option(metavar="HOST:PORT", help="The Kafka bootstrap servers.")]
DefinitionsOption = Annotated[
    list[Path] | None,
    typer.Option("--definition", metavar="DIR", help="With --store: a definition for every cell. May be repeated."),
]


def settings_of(context: typer.Context) -> "Settings":
    """The settings that this run of the command uses."""
    from rigwatch.settings import load_settings

    return load_settings(context.find_root().params.get("config"))


def say(message: str) -> None:
    """Tell the user something, on standard error and as plain text."""
    typer.echo(message, err=True)
