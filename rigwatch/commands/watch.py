"""The `watch` command."""

import time
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Annotated

import typer

from rigwatch.options import DefinitionsOption, KafkaOption, StoreOption, say, settings_of

commands = typer.Typer()


@commands.command()
def watch(
    context: typer.Context,
    folder: Annotated[Path, typer.Argument(exists=True, file_okay=False, help="Where the cyclers export to.")],
    store: StoreOption = None,
    kafka: KafkaOption = None,
    definition: DefinitionsOption = None,
    interval: Annotated[float, typer.Option(metavar="SECONDS", min=0.01, help="The pause between polls.")] = 1.0,
    once: Annotated[bool, typer.Option("--once", help="Send what is there now, and exit.")] = False,
    serve: Annotated[bool, typer.Option("--serve", help="With --store: show the built-in page, on loopback.")] = False,
    port: Annotated[int, typer.Option(min=0, max=65535, help="The page's port; 0 picks a free one.")] = 8750,
    positions: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Where to keep what has been sent. By default beside the store, if any."),
    ] = None,
) -> None:
    """Follow the files that cyclers are writing.

    The folder is only read. After a restart or an outage, watching goes on from the last row that was delivered.

    Example: rigwatch watch exports --store lab.db --serve
    """
    from btpf.errors import RigwatchError
    from connectors.files.watch.positions import Positions, default_positions_path
    from connectors.files.watch.watcher import Watcher
    from rigwatch.running.stopping import stop_on_signals
    from rigwatch.running.wiring import open_destination

    settings = settings_of(context)
    if serve and not store:
        raise RigwatchError("--serve shows a store, so it goes with --store. With Kafka, use Grafana")
    with ExitStack() as stack:
        stop = stack.enter_context(stop_on_signals())
        if store or kafka:
            kept = stack.enter_context(closing(Positions(positions or default_positions_path(store, kafka), folder)))
        if store and not store.exists():
            kept.forget_all()
        destination = stack.enter_context(
            open_destination(settings, store=store, kafka=kafka, definitions=definition or (), live=not once, stop=stop)
        )
        watcher = Watcher(folder, settings.files, kept, destination, once=once, stop=stop, tell=say)
        if once:
            watcher.poll(time.time())
            return
        if serve and store:
            from dashboards.page import serve_page

            say(f"The page is at {stack.enter_context(serve_page(store, '127.0.0.1', port, settings.web))}")
        say(f"Watching {folder} (Ctrl+C stops it)")
        watcher.run(interval)
