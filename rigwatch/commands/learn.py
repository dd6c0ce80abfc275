"""`rigwatch learn`, and `rigwatch definitions` for those that a store has had."""

from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from rigwatch.options import RequiredStoreOption, say, settings_of

commands = typer.Typer()
group = typer.Typer(
    no_args_is_help=True,
    help="The definitions that a store has had.\n\nExample: rigwatch definitions list --store lab.sqlite",
)
commands.add_typer(group, name="definitions")

PublishOption = Annotated[
    str | None,
    typer.Option(metavar="HOST:PORT", help="Publish to Kafka. A store that `sink` writes knows its servers already."),
]
IdArgument = Annotated[str, typer.Argument(metavar="ID", help="As `definitions list` gives it.")]


@commands.command()
def learn(
    context: typer.Context,
    store: RequiredStoreOption,
    kafka: PublishOption = None,
    end_of_life: Annotated[
        float | None,
        typer.Option(
            min=0.05,
            max=0.99,
            metavar="SHARE",
            help="The SoH at which life ends. It holds for every view and export from then on, and is 0.8 at first.",
        ),
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Say what would be published, and change nothing.")
    ] = False,
) -> None:
    """Learn from the cells of a store, finished and running, and publish what stands up to the plain baselines.

    Example: rigwatch learn --store lab.sqlite
    """
    from rich.console import Console
    from rich.text import Text

    from rigwatch.running.learning import learn_from_store

    settings, published = settings_of(context), False
    kafka = _typed_kafka(context, kafka)
    with Console(stderr=True).status("Opening the store") as status:
        for decision in learn_from_store(
            store,
            settings,
            kafka,
            end_of_life=end_of_life,
            dry_run=dry_run,
            progress=lambda step: status.update(Text(step)),
        ):
            say(decision.message)
            published |= bool(decision.definition)
    if dry_run:
        say("This was a dry run, so nothing was changed.")
    elif published:
        _rebuild(context, store, kafka)


@group.command("list")
def list_definitions(store: RequiredStoreOption) -> None:
    """Every definition that the store has had, the newest first, with its errors, as CSV.

    Example: rigwatch definitions list --store lab.sqlite
    """
    import sys
    from datetime import datetime

    from connectors.learning import earlier_definitions
    from connectors.store.connection import open_store
    from connectors.text.csv_output import write_csv

    def rows() -> Iterator[list[object]]:
        with closing(open_store(store)) as connection:
            for kept in earlier_definitions(connection):
                info = kept.info
                since = datetime.fromtimestamp(kept.kept_s).astimezone().isoformat(timespec="seconds")
                errors = [
                    None if error is None else round(error, 4) for error in (info.validated_mape, kept.live_error)
                ]
                yield [
                    *(info.definition, kept.in_use, since if kept.kept_s else "", info.rig, info.chemistry),
                    *(info.target, info.points, info.training_cells, *errors, kept.live_cells),
                ]

    columns = "definition in_use published rig chemistry target points training_cells validated_error live_error"
    write_csv(sys.stdout, [*columns.split(), "live_cells"], list(rows()))


@group.command()
def compare(
    context: typer.Context,
    ids: Annotated[list[str], typer.Argument(metavar="ID...", help="As `definitions list` gives them.")],
    store: RequiredStoreOption,
) -> None:
    """Score definitions on the same held-out cells of the store, the best first, as CSV.

    Example: rigwatch definitions compare capacity-life-1a2b3c4d qv-life-5e6f7a8b --store lab.sqlite
    """
    import sys

    from connectors.learning.earlier import publications_of
    from connectors.store.connection import open_store
    from connectors.text.csv_output import write_csv
    from rigwatch.running.learning import Publisher
    from selection_offline.automatic.comparing import compare_definitions

    with closing(open_store(store)) as connection:
        published = [one for name in ids for one in publications_of(connection, name)]
        cells, scores = compare_definitions(connection, published, Publisher(store, settings_of(context)).live())
    rows = [
        [one.name, "earlier" if one.kind == "candidate" else one.kind, round(one.error, 4), cells] for one in scores
    ]
    write_csv(sys.stdout, ["name", "kind", "error", "cells"], rows)


@group.command()
def restore(
    context: typer.Context, definition_id: IdArgument, store: RequiredStoreOption, kafka: PublishOption = None
) -> None:
    """Bring an earlier definition back into use, for the cells that it was published for.

    Example: rigwatch definitions restore capacity-life-1a2b3c4d --store lab.sqlite
    """
    from rigwatch.running.learning import restore_definition

    kafka = _typed_kafka(context, kafka)
    say(restore_definition(store, definition_id, settings_of(context), kafka))
    _rebuild(context, store, kafka)


@group.command()
def withdraw(
    context: typer.Context, definition_id: IdArgument, store: RequiredStoreOption, kafka: PublishOption = None
) -> None:
    """Take a definition out of use. The predictions that it made stay under its name.

    Example: rigwatch definitions withdraw capacity-life-1a2b3c4d --store lab.sqlite
    """
    from rigwatch.running.learning import withdraw_definition

    kafka = _typed_kafka(context, kafka)
    say(withdraw_definition(store, definition_id, settings_of(context), kafka))
    _rebuild(context, store, kafka)


@group.command()
def save(
    definition_id: IdArgument,
    store: RequiredStoreOption,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the definition.")],
) -> None:
    """Write a definition of the store to a folder, from which `publish` can give it to another installation.

    Example: rigwatch definitions save capacity-life-1a2b3c4d --store lab.sqlite --out definitions/life
    """
    from connectors.definitions import save_definition
    from connectors.learning.earlier import publications_of
    from connectors.store.connection import open_store

    with closing(open_store(store)) as connection:
        save_definition(publications_of(connection, definition_id)[0].definition, out)
    say(f"Wrote {definition_id} to {out}")


def _typed_kafka(context: typer.Context, kafka: str | None) -> str | None:
    """A settings file that names Kafka must not send what an embedded store has taught to that installation."""
    source = context.get_parameter_source("kafka")
    return kafka if source is not None and source.name == "COMMANDLINE" else None


def _rebuild(context: typer.Context, store: Path, kafka: str | None) -> None:
    from rigwatch.running.editing import publish_to_store
    from rigwatch.running.learning import Publisher

    settings = settings_of(context)
    if Publisher(store, settings, kafka).kafka is None:
        publish_to_store(settings, [], store)
