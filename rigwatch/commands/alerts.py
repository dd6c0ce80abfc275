"""`rigwatch alerts` and `rigwatch end`: what an engineer tells the stream about cells."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from rigwatch.options import KafkaOption, StoreOption, say, settings_of

if TYPE_CHECKING:
    from btpf.events import Event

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
def silence(
    context: typer.Context,
    cells: CellsArgument,
    rule: RuleOption = None,
    hours: Annotated[float, typer.Option(min=0, max=100_000, help="For how long.")] = 24.0,
    store: StoreOption = None,
    kafka: KafkaOption = None,
) -> None:
    """Tell nobody of these cells' alerts for a time. They still fire, and are shown and stored.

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
    from btpf.events import parse_event

    _send(context, "Ended the test of", cells, lambda cell: parse_event({"type": "end", "cell_id": cell}), store, kafka)


def _act(
    context: typer.Context,
    action: Literal["acknowledge", "silence", "unsilence"],
    cells: list[str],
    rule: str | None,
    hours: float | None,
    store: Path | None,
    kafka: str | None,
) -> None:
    from btpf.errors import RigwatchError, suggest
    from btpf.events import parse_event
    from stream_app.alerts import DEFAULT_RULES

    names = {known.title for known in (*DEFAULT_RULES, *settings_of(context).rules)}
    if rule is not None and rule not in names:
        raise RigwatchError(f"the settings have no rule {rule!r}: {suggest(rule, names)}")
    now_s = time.time()
    until_s = None if hours is None else now_s + 3600 * hours
    fields = {
        "type": "alert_action",
        "action": action,
        "rule": rule,
        "unix_time_s": now_s,
        "until_unix_time_s": until_s,
    }
    done = f"{action.capitalize()}d {rule or 'every rule'} for"
    _send(context, done, cells, lambda cell: parse_event({**fields, "cell_id": cell}), store, kafka)


def _send(
    context: typer.Context,
    done: str,
    cells: list[str],
    event_for: Callable[[str], "Event"],
    store: Path | None,
    kafka: str | None,
) -> None:
    from connectors.store.cells import matching_cells
    from rigwatch.running.wiring import open_destination

    if store is not None:
        cells = matching_cells(store, cells)
    with open_destination(settings_of(context), store=store, kafka=kafka, live=False) as destination:
        destination.send([event_for(cell) for cell in cells])
    say(f"{done} {', '.join(cells) if len(cells) <= 5 else f'{len(cells)} cells'}.")
