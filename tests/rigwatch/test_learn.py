"""Learning from a store: `learn`, `select STORE`, `definitions` and `watch --learn`."""

import csv
import io
import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from btpf.events import MeasuredCapacity, Registration, Samples
from connectors.definitions import load_definition
from connectors.kafka.definitions import live_definitions
from connectors.learning import decisions, earlier_definitions, readiness
from connectors.store.connection import open_store
from connectors.store.facts import set_fact
from rigwatch.running.learning import BackgroundLearner, learn_from_store, restore_definition
from rigwatch.settings.tables import Settings
from rigwatch.simulator.rig import SimulatedRig
from stream_app.embedded import EmbeddedRuntime
from stream_app.processor import Processor
from tests.method_support import faded, read_table, write_table
from tests.servers.stack import Stack
from tests.support import rigwatch


def feed(store, cells, **registration):
    with closing(EmbeddedRuntime(store, Processor())) as runtime:
        for cell_id, capacities_ah in cells.items():
            runtime.send([Registration(cell_id=cell_id, nominal_capacity_ah=1.0, **registration)])
            runtime.send(
                MeasuredCapacity(cell_id=cell_id, source=cell_id, index=index, cycle=index + 1, capacity_ah=capacity_ah)
                for index, capacity_ah in enumerate(capacities_ah)
            )


def finished(*lives, prefix="c"):
    return {f"{prefix}{life}": faded(life) for life in lives}


def ask(store, question):
    with closing(open_store(store)) as connection:
        return question(connection)


def learn_life(store, **options):
    return [one for one in learn_from_store(store, Settings(), **options) if one.task == "life"]


def table(*arguments):
    return list(csv.DictReader(io.StringIO(rigwatch(*arguments).stdout)))


def test_it_waits_for_three_cells_publishes_and_then_has_nothing_new(tmp_path):
    store = tmp_path / "lab.sqlite"
    feed(store, finished(60, 90) | {"running": faded(100, 50)})
    (group,) = ask(store, readiness)
    assert (group.finished, group.cells, group.enough, group.life_is_due) == (2, 3, False, False)
    assert [one.outcome for one in learn_life(store)] == ["waiting"]

    feed(store, finished(120))
    assert "enough to learn life from" in ask(store, readiness)[0].message
    assert learn_life(store, dry_run=True)[0].outcome == "published" and not ask(store, earlier_definitions)
    said = rigwatch("learn", "--store", store).stderr
    assert "on the 2 cells that finished later" in said and "the usual life" in said and "now published" in said
    rows = [row for row in table("export", "predictions", "--store", store) if row["cell_id"] == "running"]
    assert int(rows[0]["cycle"]) < 10 and float(rows[-1]["value"]) == pytest.approx(100, rel=0.15)
    assert not ask(store, readiness)[0].life_is_due
    (again,) = learn_life(store)
    assert again.outcome == "kept" and "same cells" in again.message


def test_batch_mates_bring_a_better_definition_and_the_earlier_can_come_back(tmp_path):
    store = tmp_path / "lab.sqlite"
    feed(store, finished(60, 90, 120))
    (first,) = learn_life(store)
    feed(store, {f"late{life}": np.linspace(1, 0.78, life).tolist() for life in (150, 170, 200, 230)})
    (second,) = learn_life(store)
    assert second.outcome == "published" and f"knows all that {first.definition} did" in second.message

    listed = table("definitions", "list", "--store", store)
    assert [(row["definition"], row["live_cells"]) for row in listed] == [
        (second.definition, "0"),
        (first.definition, "4"),
    ]
    compared = table("definitions", "compare", first.definition, second.definition, "--store", store)
    assert (compared[0]["name"], compared[0]["kind"], compared[0]["cells"]) == (second.definition, "in use", "7")
    assert "in use again" in restore_definition(store, first.definition, Settings())
    assert [kept.info.definition for kept in ask(store, earlier_definitions) if kept.in_use] == [first.definition]
    assert not ask(store, readiness)[0].life_is_due
    rigwatch("definitions", "save", second.definition, "--store", store, "--out", tmp_path / "saved")
    assert load_definition(tmp_path / "saved").id == second.definition
    refused = rigwatch("definitions", "restore", "capacity-life-0", "--store", store, check=False)
    assert refused.returncode and "never had" in refused.stderr and "Traceback" not in refused.stderr


def test_nothing_is_published_that_does_not_beat_the_baselines(tmp_path):
    store = tmp_path / "lab.sqlite"
    feed(store, {f"c{n}": np.linspace(1, 0.78, life).tolist() for n, life in enumerate((80, 100, 130))})
    (decision,) = learn_life(store)
    assert decision.outcome == "kept" and "better than a straight trend" in decision.message
    assert not ask(store, earlier_definitions)


def test_one_chemistry_teaches_nothing_to_another_nor_to_cells_without_one(tmp_path):
    store = tmp_path / "lab.sqlite"
    feed(store, finished(60, 90, 120))
    feed(store, finished(70, 100, 130, prefix="lfp"), chemistry="LFP")
    feed(store, {"nmc": faded(100, 50)}, chemistry="NMC")
    made = {one.chemistry: one for one in learn_life(store)}
    assert {name: one.outcome for name, one in made.items()} == {"": "published", "LFP": "published", "NMC": "waiting"}
    feed(store, {})
    used = {(row["cell_id"][:3], row["definition"]) for row in table("export", "predictions", "--store", store)}
    assert {name for cell, name in used if cell == "lfp"} == {made["LFP"].definition}
    assert "nmc" not in dict(used)


def test_another_end_of_life_is_remembered(tmp_path):
    store = tmp_path / "lab.sqlite"
    feed(store, {f"c{life}": faded(life, life - 8) for life in (100, 130, 160)})
    assert learn_life(store)[0].outcome == "waiting"
    assert learn_life(store, end_of_life=0.9)[0].outcome == "published"
    assert [(group.end_of_life, group.finished) for group in ask(store, readiness)] == [(0.9, 3)]


def test_the_background_learner_says_its_outcome_and_its_failure(tmp_path):
    store, said = tmp_path / "lab.sqlite", []
    feed(store, finished(60, 90, 120))
    with closing(sqlite3.connect(store, isolation_level=None)) as connection:
        connection.execute("ALTER TABLE published RENAME COLUMN body TO damaged")
    with closing(BackgroundLearner(store, Settings(), said.append)) as learner:
        assert learner.request() and not learner.request()
        learner.wait()
        assert said[0].startswith("Learning failed") and ask(store, decisions)[0].outcome == "failed"
        with closing(sqlite3.connect(store, isolation_level=None)) as connection:
            connection.execute("ALTER TABLE published RENAME COLUMN damaged TO body")
        learner.run()
    assert "now published" in said[1]


def test_spectra_in_a_store_teach_soh_with_no_finished_cell(tmp_path):
    store, rig = tmp_path / "lab.sqlite", SimulatedRig(cells=4, cycles=110, life_cycles=170, sample_interval_s=300)
    with closing(EmbeddedRuntime(store, Processor())) as runtime:
        for cell_id in rig.cell_ids:
            runtime.send(rig.events(cell_id))
    made = {one.task: one for one in learn_from_store(store, Settings())}
    assert made["soh"].outcome == "published" and "the last check" in made["soh"].message
    assert [one.outcome for one in learn_from_store(store, Settings()) if one.task == "soh"] == ["kept"]
    rigwatch("select", store, "--recipe", "eis-soh", "--out", tmp_path / "out")
    assert load_definition(tmp_path / "out").training_cells == 4


def test_a_store_that_copies_kafka_publishes_to_kafka(kafka, topic_prefix, tmp_path):
    store, stack = tmp_path / "lab.sqlite", Stack(kafka.address, None, topic_prefix, tmp_path, partitions=1)
    feed(store, finished(60, 90, 120))
    with closing(open_store(store, read_only=False)) as connection:
        set_fact(connection, "kafka", kafka.address)
    assert "now published" in rigwatch("learn", "--store", store, env=stack.environment).stderr
    assert [one.definition.recipe_name for one in live_definitions(stack.cluster)] == ["capacity-life"]
    assert not ask(store, earlier_definitions)
    assert "same cells" in rigwatch("learn", "--store", store, env=stack.environment).stderr


def write_exports(folder, rig, starts, until_cycle):
    """Each cell's file as it stands when the campaign's first cell would be at that cycle."""
    for cell_id, start in zip(rig.cell_ids, starts, strict=True):
        late = replace(rig, start_unix_time_s=rig.start_unix_time_s + 12_000 * start)
        blocks = [event for event in late.events(cell_id) if isinstance(event, Samples)]
        names = ("test_time_s", "unix_time_s", "voltage_v", "current_a", "cycle")
        rows = np.vstack([np.column_stack([getattr(block, name) for name in names]) for block in blocks])
        if len(rows := rows[rows[:, -1] <= until_cycle - start]):
            head = "Test Time / s,Unix Time / s,Voltage / V,Current / A,Cycle Count / 1"
            np.savetxt(folder / f"{cell_id}.csv", rows, "%.14g", ",", header=head, comments="")


def test_watch_learns_by_itself_in_a_campaign_with_staggered_starts(tmp_path):
    folder, store = tmp_path / "exports", tmp_path / "lab.sqlite"
    folder.mkdir()
    rig = SimulatedRig(cells=7, life_cycles=70, sample_interval_s=300, rpt_every_cycles=0, eis_every_cycles=0)
    starts = (0, 5, 10, 15, 20, 90, 100)
    write_table(folder / "cells.csv", ({"cell_id": name, "nominal_capacity_ah": 2.0} for name in rig.cell_ids))
    write_exports(folder, rig, starts, 35)
    assert "published" not in rigwatch("watch", folder, "--store", store, "--once", "--learn").stderr

    write_exports(folder, rig, starts, 135)
    assert "now published" in rigwatch("watch", folder, "--store", store, "--once", "--learn").stderr
    rows = table("export", "predictions", "--store", store)
    for cell_id in rig.cell_ids[-2:]:
        own = [row for row in rows if row["cell_id"] == cell_id and row["definition"].startswith("capacity-life")]
        assert int(own[0]["cycle"]) <= 5 and int(own[-1]["cycle"]) >= 33
        assert float(own[-1]["lower"]) <= rig.life(cell_id) <= float(own[-1]["upper"])


def test_three_finished_calce_cells_give_the_fourth_its_life_with_no_files(shared, tmp_path):
    import pyarrow.parquet as pq

    source, folder, store = shared / "data/calce_cs2", tmp_path / "data", tmp_path / "lab.sqlite"
    folder.mkdir()
    cells = read_table(source / "cells.csv")
    write_table(
        folder / "cells.csv", ({name: cell[name] for name in ("cell_id", "nominal_capacity_ah")} for cell in cells)
    )
    for cell in cells:
        samples = pq.read_table(source / f"{cell['cell_id']}.parquet")
        pq.write_table(
            samples[: len(samples) // 2] if cell is cells[-1] else samples, folder / f"{cell['cell_id']}.parquet"
        )
    rigwatch("replay", folder, "--store", store)
    shutil.rmtree(folder)
    assert "now published" in rigwatch("learn", "--store", store).stderr
    rows = table("export", "predictions", "--store", store, "--cell", cells[-1]["cell_id"])
    last, life = [row for row in rows if row["target"] == "life_cycles"][-1], float(cells[-1]["life_cycles"])
    assert float(last["remaining"]) > 0 and float(last["value"]) == pytest.approx(life, rel=0.15)
    assert float(last["lower"]) <= life <= float(last["upper"])
