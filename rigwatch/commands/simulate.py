"""`rigwatch simulate`."""

from pathlib import Path
from typing import Annotated

import typer

from rigwatch.options import DefinitionsOption, KafkaOption, StoreOption, say, settings_of

commands = typer.Typer()


@commands.command()
def simulate(
    context: typer.Context,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Write a dataset into this new folder.")] = None,
    exports: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write cycler files and a cell list into this new folder.")
    ] = None,
    campaign: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Write an ageing study with check-ups and shelf cells into this new folder."),
    ] = None,
    store: StoreOption = None,
    kafka: KafkaOption = None,
    definition: DefinitionsOption = None,
    cells: Annotated[int, typer.Option(help="How many cells.")] = 12,
    cycles: Annotated[int | None, typer.Option(help="Cycles of each cell. By default, to its end of life.")] = None,
    seed: Annotated[int, typer.Option(help="The same seed gives the same cells.")] = 0,
    name: Annotated[str, typer.Option(help="Names the rig simulated-NAME and its cells sim-NAME-01...")] = "a",
    life_cycles: Annotated[int, typer.Option(help="The typical life to 80 % of nominal capacity.")] = 250,
    sample_interval_s: Annotated[float, typer.Option(help="The time between samples.")] = 60.0,
    faults: Annotated[bool, typer.Option(help="Make the last cell run hot, and the one before fade early.")] = False,
    days_ago: Annotated[float, typer.Option(min=0, max=3650, help="Live: how long ago the test began.")] = 30.0,
    speed: Annotated[
        float | None, typer.Option(metavar="N", help="Live: catch up at N times real time, not at full speed.")
    ] = None,
    follow: Annotated[bool, typer.Option(help="Live: having caught up with the present, go on in real time.")] = True,
    notify: Annotated[bool, typer.Option(help="Live: tell people of the simulated alerts.")] = False,
) -> None:
    """Simulate a rig: write it as a dataset or as cycler files, or run it live into a store or Kafka.

    A live rig sends what it has measured since its test began, and then goes on in real time until its last cell ends.

    Example: rigwatch simulate --store lab.db --cells 12 --faults
    """
    import math

    from btpf.errors import RigwatchError
    from rigwatch.simulator import Fault, SimulatedRig

    if campaign is not None:
        from rigwatch.simulator.campaign import FILES_FOLDER, TRUTH_FOLDER, SimulatedCampaign

        SimulatedCampaign(cells=cells, seed=seed).write(campaign)
        say(f"Wrote {cells} cells to {campaign / FILES_FOLDER}, and their true values to {campaign / TRUTH_FOLDER}.")
        return
    if out is None and exports is None and store is None and kafka is None:
        raise RigwatchError(
            "say where the data goes: --out DIR, --exports DIR, --campaign DIR, --store FILE or --kafka HOST:PORT"
        )
    faulty: dict[int, Fault] = {max(1, cells - 1): "knee", cells: "hot"} if faults else {}
    rig = SimulatedRig(
        cells=cells,
        cycles=cycles,
        seed=seed,
        name=name,
        life_cycles=life_cycles,
        sample_interval_s=sample_interval_s,
        faults=faulty,
    )
    if exports is not None:
        from rigwatch.simulator.exports import write_exports

        write_exports(exports, [(rig, {})])
        say(f"Wrote the files of {cells} simulated cells to {exports}.")
        return
    if out is not None:
        rig.write_dataset(out)
        say(f"Wrote {cells} simulated cells to {out}.")
        return

    from rigwatch.running.stopping import stop_on_signals
    from rigwatch.running.wiring import open_destination
    from rigwatch.simulator.live import run_live

    with (
        stop_on_signals() as stop,
        open_destination(
            settings_of(context), store=store, kafka=kafka, definitions=definition or (), stop=stop
        ) as destination,
    ):
        say(f"Running {cells} simulated cells. Ctrl-C stops.")
        catch_up = math.inf if speed is None else speed
        run_live(rig, destination, stop, age_s=days_ago * 86_400, speed=catch_up, follow=follow, notify=notify)
