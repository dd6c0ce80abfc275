"""`rigwatch alerts` and `rigwatch end`: what an engineer tells the stream about cells."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from rigwatch.options import KafkaOption, StoreOption, say, settings_of

commands = typer.Typer()
group = typer.Typer(no_args_is_help=True, help="Acknowledge and silence alerts.")
commands.add_typer(group, name="alerts")

CellsArgument = Annotated[
    list[str], typer.Argument(metavar="CELL", help="Cell ids. With --store, `*` and `?` are wildcards.")
]
RuleOption = Annotated[str | None, typer.Option(metavar="NAME", help="Only this rule, not all of them.")]


@group.command()
def acknowledge(
    context: typer.Context,
    cells: CellsArgument,
    rule: RuleOption = None,
    store: StoreOption = None,
    kafka: KafkaOption = None,
) -> None:
    """Mark firing alerts as seen.

    Example: rigwatch alerts acknowledge cell-07 --rule soh_warning --store lab.db
    """
    _act(context, "acknowledge", cells, rule, None, store, kafka)


@group.command()
def unacknowledge(
    context: typer.Context,
    cells: CellsArgument,
    rule: RuleOption = None,
    store: StoreOption = None,
    kafka: KafkaOption = None,
) -> None:
    """Take back an acknowledgement.

    Example: rigwatch alerts unacknowledge cell-07 --rule soh_warning --store lab.db
    """
    _act(context, "unacknowledge", cells, rule, None, store, kafka)


@group.command()
def silence(
    context: typer.Context,
    cells: CellsArgument,
    rule: RuleOption = None,
    hours: Annotated[float, typer.Option(min=0, max=100_000, help="For how long.")] = 24.0,
    store: StoreOption = None,
    kafka: KafkaOption = None,
) -> None:
    """Tell nobody of these cells' alerts for a time. What still fires when it is over is sent then.

    Example: rigwatch alerts silence 'cell-*' --hours 8 --store lab.db
    """
    _act(context, "silence", cells, rule, hours, store, kafka)


@group.command()
def unsilence(
    context: typer.Context,
    cells: CellsArgument,
    rule: RuleOption = None,
    store: StoreOption = None,
    kafka: KafkaOption = None,
) -> None:
    """End a silence early.

    Example: rigwatch alerts unsilence cell-07 --store lab.db
    """
    _act(context, "unsilence", cells, rule, None, store, kafka)


@commands.command()
def end(context: typer.Context, cells: CellsArgument, store: StoreOption = None, kafka: KafkaOption = None) -> None:
    """Say that cells' tests are over.

    Their last cycle is then reported, and their silence raises no alert.

    Example: rigwatch end cell-07 --store lab.db
    """
    from rigwatch.running.answers import end_tests

    say(end_tests(settings_of(context), cells, store=store, kafka=kafka))


def _act(
    context: typer.Context,
    action: Literal["acknowledge", "unacknowledge", "silence", "unsilence"],
    cells: list[str],
    rule: str | None,
    hours: float | None,
    store: Path | None,
    kafka: str | None,
) -> None:
    from rigwatch.running.answers import answer_alerts

    say(answer_alerts(settings_of(context), action, cells, rule, hours, store=store, kafka=kafka))
