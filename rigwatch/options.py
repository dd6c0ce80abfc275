"""Options that several commands share, and what the commands get from them."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from rigwatch.settings.tables import Settings


def _typed(context: typer.Context, name: str | None) -> bool:
    source = context.get_parameter_source(name) if name else None
    return source is not None and source.name == "COMMANDLINE"


# One settings file serves both runtimes: what is typed wins, and otherwise Kafka does, once the file names it.
def _unless_kafka(context: typer.Context, parameter: typer.CallbackParam, value: Any) -> Any:
    has_kafka = _typed(context, "kafka") or ("kafka" in (context.default_map or {}) and not _typed(context, "store"))
    return None if has_kafka and not _typed(context, parameter.name) else value


def _unless_store(context: typer.Context, parameter: typer.CallbackParam, value: Any) -> Any:
    return None if _typed(context, "store") and not _typed(context, parameter.name) else value


StoreOption = Annotated[
    Path | None, typer.Option(metavar="FILE", callback=_unless_kafka, help="The SQLite store of the embedded runtime.")
]
RequiredStoreOption = Annotated[Path, typer.Option(metavar="FILE", help="The SQLite store of the embedded runtime.")]
KafkaOption = Annotated[
    str | None, typer.Option(metavar="HOST:PORT", callback=_unless_store, help="The Kafka bootstrap servers.")
]
DefinitionsOption = Annotated[
    list[Path] | None,
    typer.Option(
        "--definition",
        metavar="DIR",
        callback=_unless_kafka,
        help="With --store: a definition for every cell. May be repeated.",
    ),
]
CellOption = Annotated[
    str | None, typer.Option(metavar="ID", help="All the files are of this one cell, whatever their names.")
]


class LogFormat(StrEnum):
    TEXT = "text"
    JSON = "json"


BrokerOption = Annotated[str, typer.Option(metavar="HOST:PORT", help="The Kafka bootstrap servers.")]
BucketOption = Annotated[str, typer.Option(metavar="NAME", help="The InfluxDB bucket, or in 1.x the database.")]
MetricsPortOption = Annotated[
    int | None, typer.Option(min=0, max=65535, metavar="PORT", help="Serve /health and /metrics on this port.")
]
MetricsHostOption = Annotated[
    str, typer.Option(metavar="ADDRESS", help="The address for those. Any but loopback needs RIGWATCH_WEB__TOKEN.")
]
LogFormatOption = Annotated[LogFormat, typer.Option(help="One line of text or of JSON for each entry.")]


def settings_of(context: typer.Context, fed_store: Path | None = None) -> "Settings":
    """The settings that this run of the command uses. With no settings file, those of the store that it feeds."""
    from rigwatch.settings.tables import load_settings

    config = context.find_root().params.get("config")
    settings = load_settings(Path(config) if config else None)
    if fed_store is None:
        return settings
    from rigwatch.settings.in_force import settings_in_force

    return settings_in_force(settings, fed_store)


def poll_positions_beside(store: Path) -> Path:
    return store.with_name("rigwatch-poll.json")


def say(message: str) -> None:
    """Tell the user something, on standard error and as plain text."""
    typer.echo(message, err=True)
