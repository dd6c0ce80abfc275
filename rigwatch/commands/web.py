"""`serve` and `listen`: the built-in page, and the HTTP endpoint for events."""

from typing import Annotated

import typer

from rigwatch.options import DefinitionsOption, KafkaOption, RequiredStoreOption, StoreOption, say, settings_of

commands = typer.Typer()

HostOption = Annotated[
    str, typer.Option(metavar="ADDRESS", help="The address to listen on. Any but loopback needs RIGWATCH_WEB__TOKEN.")
]
PortOption = Annotated[int, typer.Option(min=0, max=65535, help="The port to listen on; 0 picks a free one.")]


@commands.command()
def serve(
    context: typer.Context,
    store: RequiredStoreOption,
    host: HostOption = "127.0.0.1",
    port: PortOption = 8750,
    kafka: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="For a sink's store: where changes go, if not to the sink's servers."),
    ] = None,
    read_only: Annotated[bool, typer.Option("--read-only", help="Allow no changes from the page.")] = False,
) -> None:
    """Show a store on the built-in page, live while other commands write to it.

    Example: rigwatch serve --store lab.db
    """
    from contextlib import nullcontext

    from rigwatch.running.background import rebuilding_beside
    from rigwatch.running.page import open_page
    from rigwatch.running.stopping import stop_on_signals
    from rigwatch.running.wiring import open_runtime

    settings = settings_of(context)
    if read_only:
        settings = settings.model_copy(update={"web": settings.web.model_copy(update={"read_only": True})})
    with (
        stop_on_signals() as stop,
        open_page(settings, store, host, port, kafka=kafka) as url,
        nullcontext()
        if settings.web.read_only
        else rebuilding_beside(store, lambda: open_runtime(settings, store, stop=stop)),
    ):
        if not store.exists():
            say(f"There is no store at {store} yet: the page will show it once it is written.")
        say(f"The page is at {url} (Ctrl-C stops it)")
        while not stop.wait(0.5):  # on Windows a wait without a timeout does not see Ctrl-C
            pass


@commands.command()
def listen(
    context: typer.Context,
    store: StoreOption = None,
    kafka: KafkaOption = None,
    definitions: DefinitionsOption = None,
    host: HostOption = "127.0.0.1",
    port: PortOption = 8751,
) -> None:
    """Take JSON events over HTTP, from rigs scripted in any language.

    Example: rigwatch listen --store lab.db
    """
    from connectors.web.endpoint import endpoint_app
    from connectors.web.guard import token_for
    from connectors.web.server import serving
    from rigwatch.running.stopping import stop_on_signals
    from rigwatch.running.supervision import supervised
    from rigwatch.running.wiring import open_destination

    settings = settings_of(context, store)
    token_for(host, settings.web)  # refuse before a store is made or a broker is waited for
    with (
        stop_on_signals() as stop,
        open_destination(settings, store=store, kafka=kafka, definitions=definitions or (), stop=stop) as destination,
        serving(endpoint_app(destination, settings.web), host, port, settings.web) as url,
        supervised(f"listen {url.rpartition(':')[2]}", settings, store=store, kafka=kafka) as supervisor,
    ):
        say(f"POST events to {url}/events (Ctrl-C stops it)")
        while not stop.wait(0.5):
            supervisor.alive(())
