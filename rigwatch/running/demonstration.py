"""The demo: a simulated ageing study and a live rig, through the whole embedded path."""

import math
import threading
from pathlib import Path
from typing import Final

from rich.console import Console

from btpf.definition import Published
from btpf.events import Registration
from rigwatch.options import say
from rigwatch.overview import show_overview
from rigwatch.running.learning import Publisher, learn_from_store
from rigwatch.running.page import open_page
from rigwatch.running.study_tables import show_study
from rigwatch.running.watching import WatchJob, watch_once
from rigwatch.running.wiring import open_destination
from rigwatch.settings.tables import Settings
from rigwatch.simulator import SimulatedRig
from rigwatch.simulator.campaign import FILES_FOLDER, SimulatedCampaign
from rigwatch.simulator.live import run_live
from selection_offline import select
from stream_app.alerts.ageing import FadeRule, LifeRule
from stream_app.alerts.channel import TemperatureRule

_RECIPES: Final = ("eis-soh", "qv-life")
_TRAINING: Final = SimulatedRig(
    cells=12, seed=1, name="training", life_cycles=130, sample_interval_s=240, eis_every_cycles=10
)
_RIG: Final = SimulatedRig(
    cells=12, seed=2, life_cycles=130, rpt_every_cycles=0, sample_interval_s=240, faults={7: "knee", 12: "hot"}
)
_TEST_AGE_S: Final = 16 * 86_400.0  # long enough for the weakest cells to have aged out, and not the others
_WATCHED_CATCH_UP_S: Final = 30.0
_STUDY: Final = SimulatedCampaign(cells=12, checkups=6, cycles_between=15, chemistry="simulated-study")
_SHOWN_CELL: Final = "cycled-02"
_TARGET_CYCLES: Final = 80
_RULES: Final = (TemperatureRule(above_c=55, severity="critical"), LifeRule(below=70), FadeRule(severity="info"))


def run_demo(folder: Path, port: int, stop: threading.Event, watched: bool) -> None:
    """Run the demo in the folder. If it is `watched`, the rig catches up slowly and then runs on until `stop`."""
    settings, store = Settings.model_construct(rules=_RULES), folder / "demo.db"  # the lab's own could notify people
    say("Everything in this demo is simulated, and says nothing of the accuracy on real cells.\n")
    say(f"1/4  Reading the cycler files of an ageing study: {_STUDY.cells} cells, cycled or on a shelf, with check-ups")
    _STUDY.write(folder / "study")
    watch_once(WatchJob(folder / "study" / FILES_FOLDER, store, None, (), None, None, learn=False), settings, stop)
    if stop.is_set():
        return
    say("2/4  Learning from that campaign while it runs, as `rigwatch watch --learn` does by itself")
    for decision in learn_from_store(store, settings):
        say(f"     {decision.message}")
        if decision.outcome == "published":
            break  # the life forecast, which comes first

    say("3/4  Selecting two points from a dataset of aged cells: for health from EIS, and for life from the discharge")
    _TRAINING.write_dataset(folder / "training")
    for recipe in _RECIPES:
        if stop.is_set():
            return
        definition = select(folder / "training", recipe, folder / recipe).definition
        Publisher(store, settings).replace(Published(definition, rig=f"simulated-{_RIG.name}"), [])
        say(f"     {recipe}: {definition.info().points}. Report: {folder / recipe / 'report.html'}")

    with open_page(settings, store, "127.0.0.1", port) as url:
        say(f"4/4  Streaming a rig of {_RIG.cells} new cells")
        say(f"\nOpen {url} to watch. Ctrl-C ends the demo." if watched else f"     The page is at {url} meanwhile")
        with open_destination(settings, store=store, kafka=None, definitions=[], stop=stop) as to:
            to.send(Registration(cell_id=cell_id, labels={"group": "new"}) for cell_id in _RIG.cell_ids)
            speed = _TEST_AGE_S / _WATCHED_CATCH_UP_S if watched else math.inf
            run_live(_RIG, to, stop, age_s=_TEST_AGE_S, speed=speed, follow=watched, notify=False)
        show_overview(store, Console())
        show_study(store, _STUDY.chemistry, _SHOWN_CELL, _TARGET_CYCLES, Console())
        while watched and not stop.wait(0.5):  # on Windows, Ctrl-C does not end a wait that has no timeout
            pass
