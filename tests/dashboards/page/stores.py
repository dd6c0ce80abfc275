"""Stores with chosen results in them."""

import time
from contextlib import closing

import numpy as np

from btpf import results
from btpf.events import Samples
from connectors.store.writer import StoreWriter
from rigwatch.running.wiring import open_destination
from rigwatch.settings.tables import Settings
from rigwatch.simulator import SimulatedRig

AWKWARD_NAMES = ["<script>", "a,b=c\\", "'; DROP", "=1+1", "<img src=x onerror=alert(1)>", '<b>&amp;</b> %{x} "µ"/#?']


def write(path, *items):
    with closing(StoreWriter(path)) as writer, writer.transaction():
        writer.write({}, items)
    return path


def status(cell_id, **changes):
    fields = {"time_s": time.time(), "has_clock": True, "rig": "north", "chemistry": "NMC", "activity": "charge"}
    return results.CellStatus(cell_id=cell_id, **{**fields, "cycle": 10, "soh": 0.95, **changes})


def firing(severity, message="SoH is 79 %", **changes):
    return (results.FiringAlert(f"soh_{severity}", severity, 1.7e9, message, **changes),)


def alert(cell_id, number=0, **changes):
    fields = {"cycle": 5, "rule": "soh_warning", "severity": "warning", "state": "firing", "message": "SoH is 84 %"}
    return results.Alert(cell_id=cell_id, number=number, **{**fields, "time_s": 1.7e9 + number, **changes})


def cycle(cell_id, number, soh):
    fields = {"complete": True, "capacity_ah": 2 * soh, "soh": soh, "coulombic_efficiency": 0.999}
    return results.Cycle(cell_id=cell_id, time_s=3600.0 * number, cycle=number, **fields)


def estimate(cell_id, number, soh, **changes):
    fields = {"definition": "eis-1", "target": "capacity_ah", "in_range": True, "feature": 1 - soh}
    fields |= {"value": 2 * soh, "lower": 2 * soh - 0.02, "upper": 2 * soh + 0.02}
    fields |= {"soh": soh, "soh_lower": soh - 0.01, "soh_upper": soh + 0.01}
    return results.Prediction(cell_id=cell_id, time_s=3600.0 * number, cycle=number, **{**fields, **changes})


def live_error(cell_id, number, error_ah):
    fields = {"estimated_ah": 2 + error_ah, "measured_ah": 2.0, "inside_interval": abs(error_ah) < 0.02}
    return results.LiveError(cell_id=cell_id, time_s=3600.0 * number, cycle=number, definition="eis-1", **fields)


def reading(cell_id, time_s, voltage_v=3.7):
    return results.Reading(
        cell_id=cell_id, time_s=time_s, cycle=1, activity="charge", voltage_v=voltage_v, current_a=1.0
    )


def definition(**changes):
    fields = {"definition": "eis-1", "recipe": "eis-soh", "target": "capacity_ah", "points": "1 Hz and 100 Hz"}
    return results.DefinitionInfo(**{**fields, "model": "line", "validated_mae": 0.01, "training_cells": 4, **changes})


def one_of_everything(name):
    """A cell with a result of every kind, and its name in every text that a user can choose."""
    arc = np.linspace(0, np.pi, 20)
    life = results.Prediction(
        cell_id=name,
        time_s=36000.0,
        cycle=10,
        definition="life-1",
        target="life_cycles",
        value=500.0,
        lower=420.0,
        upper=610.0,
        in_range=True,
        remaining=490.0,
        end_time_s=1907755200.0,
    )
    curve = results.CurveView(
        cell_id=name,
        time_s=36000.0,
        cycle=10,
        reference_cycle=1,
        definition="eis-1",
        log_x=False,
        x_label="Re Z / ohm",
        y_label="−Im Z / ohm",
        reference_x=2 - np.cos(arc),
        reference_y=np.sin(arc),
        latest_x=2.5 - np.cos(arc),
        latest_y=np.sin(arc),
        marks_x=np.array([1, 2, 1.5, 2.5]),
        marks_y=np.array([0, 1, 0, 1.0]),
    )
    return [
        status(name, channel=name, firing=firing("warning", name), no_prediction=name, life=life, voltage_v=3.7),
        *(cycle(name, number, 1 - number / 200) for number in range(1, 11)),
        *(estimate(name, number, 1 - number / 190) for number in range(2, 11)),
        *(reading(name, 1.7e9 + 600 * step, 3 + step % 10 / 10) for step in range(1000)),
        life,
        curve,
        live_error(name, 10, 0.01),
        alert(name, rule=name, message=name),
        definition(rig=name),
        results.Notice(cell_id=name, time_s=1.0, cycle=3, kind="gap", message=name),
        results.DeadLetter(reason=name, payload=name.encode() + b"\xff", cell_id=name, origin=name, time_s=1.7e9),
    ]


def campaign(lives, cycles=100):
    """Cells that fade in a straight line to 80 % at their life. `lives` has those of each protocol's cells."""
    items = []
    for protocol, own in lives.items():
        for place, life in enumerate(own):
            cell_id = f"{protocol}-{place}"
            items.append(status(cell_id, cycle=cycles, labels={"protocol": protocol}))
            items += [cycle(cell_id, number, 1 - 0.2 * number / life) for number in range(1, cycles + 1)]
    return items


def file_report(name, **changes):
    fields = {"folder": "exports", "time_s": time.time(), "state": "finished", "format": "Neware CSV", "rows": 1200}
    return results.FileReport(name=name, **{**fields, **changes})


def heartbeat(silent_s=0.0, **changes):
    fields = {"process": "watch exports", "host": "lab-pc", "interval_s": 30.0}
    return results.Heartbeat(time_s=time.time() - silent_s, **{**fields, **changes})


def hot_samples(cell_id, after_s=0.0, temperature_c=75.0):
    """A minute of a live cell, from `after_s` into its test."""
    time_s = after_s + np.arange(0.0, 60.0, 10.0)
    columns = {"voltage_v": 3.7 + time_s / 1e4, "current_a": np.ones(6), "temperature_c": np.full(6, temperature_c)}
    return Samples(cell_id=cell_id, test_time_s=time_s, **columns)


def feed(path, events):
    """Through the real runtime, so that the store has an archive and the cells have state."""
    with open_destination(Settings(), store=path, kafka=None, live=False) as destination:
        destination.send(events)
    return path


def simulated_lab(path, cycles=12):
    """A17 and A18 with samples and sweeps. A17's nominal capacity is too high, so its SoH alerts fire."""
    rig = SimulatedRig(cells=2, cycles=cycles, sample_interval_s=120, eis_every_cycles=4, rpt_every_cycles=0)
    events = []
    for own_id, cell_id, nominal_ah in zip(rig.cell_ids, ("A17", "A18"), (2.6, 2.0), strict=True):
        for event in rig.events(own_id):
            changes = {"cell_id": cell_id, "replayed": True}
            if event.type == "registration":
                changes |= {"nominal_capacity_ah": nominal_ah, "labels": {"protocol": "standard"}}
            if event.type != "end":
                events.append(event.model_copy(update=changes))
    return feed(path, events)
