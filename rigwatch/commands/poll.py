"""`rigwatch poll`."""

from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from rigwatch.options import DefinitionsOption, KafkaOption, StoreOption, poll_positions_beside, say, settings_of

commands = typer.Typer()


def _default_positions(store: Path | None) -> Path:
    """Where the file is missing, it is made from one in the working folder, or from what a backup holds."""
    from connectors.store import open_store
    from connectors.store.facts import fact

    in_folder = Path("rigwatch-poll.json")
    if store is None:
        return in_folder
    if not (beside := poll_positions_beside(store)).exists():
        beside.parent.mkdir(parents=True, exist_ok=True)
        if in_folder.is_file():
            beside.write_bytes(in_folder.read_bytes())
        elif store.is_file():
            with closing(open_store(store)) as connection:
                if kept := fact(connection, "poll positions"):
                    beside.write_text(kept, encoding="utf-8")
    return beside


@commands.command()
def poll(
    context: typer.Context,
    store: StoreOption = None,
    kafka: KafkaOption = None,
    definition: DefinitionsOption = None,
    poll_positions: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Where each channel's test is remembered. By default beside the store, if any."
        ),
    ] = None,
) -> None:
    """Read the Arbin and Maccor cyclers that rigwatch.toml lists, until stopped. It never changes a test.

    Example: rigwatch poll --store lab.db
    """
    from connectors.cyclers.polling import Poller
    from rigwatch.running.stopping import stop_on_signals
    from rigwatch.running.supervision import supervised
    from rigwatch.running.wiring import open_destination

    settings = settings_of(context)
    poller = Poller(settings.cyclers, poll_positions or _default_positions(store))
    with (
        stop_on_signals() as stop,
        open_destination(settings, store=store, kafka=kafka, definitions=definition or (), stop=stop) as destination,
        supervised("poll", settings, store=store, kafka=kafka) as supervisor,
    ):
        say(f"Polling {', '.join(cycler.rig for cycler in settings.cyclers)}. Ctrl-C stops.")
        poller.run(destination, stop, supervisor.alive)
