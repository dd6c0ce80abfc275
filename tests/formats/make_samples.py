"""Makes the samples of the result, cell state, definition, store and pack formats, from simulated cells.

    python -m tests.formats.make_samples tests/formats/v3

A released folder is never made again: its files stand for what users have stored.
"""

import shutil
import sqlite3
import sys
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

from btpf import edits
from btpf.definition import Definitions, Published
from btpf.events import AlertAction, End, FinishedCurve, MeasuredCapacity, Sources, event_json
from btpf.results import DeadLetter, Notice, pack_results
from connectors.archive.backup import copy_store
from connectors.definitions import save_definition
from rigwatch.running.learning import Publisher, learn_from_store
from rigwatch.settings.tables import Settings
from rigwatch.simulator import SimulatedRig
from selection_offline import select
from stream_app.embedded import EmbeddedRuntime
from stream_app.processor import Processor
from stream_app.projects.packs import write_pack
from stream_app.settings import ProcessingSettings
from stream_app.state import pack_state
from tests.btpf.test_checkups import Lab
from tests.campaign_support import fill, stepped
from tests.schedules import Schedule, run

STORED_EVENTS = 7  # the state has seen this many, and stops in the middle of a cycle


def study():
    """Two check-ups with pulses, and ageing cycles between and after them."""
    return Lab().slow().pulses((0.6, 0.4)).cycles(4).fade(0.95, ohm=0.024).slow().pulses((0.6, 0.4)).cycles(4)


def main(folder):
    folder.mkdir(exist_ok=True)
    with TemporaryDirectory() as name:
        scratch = Path(name)
        SimulatedRig(cells=8, seed=1, life_cycles=200, sample_interval_s=300).write_dataset(scratch / "cells")
        recipes = ("eis-soh", "qv-life")
        definitions = [select(scratch / "cells", one, scratch / one, report=False).definition for one in recipes]

        rig = SimulatedRig(cells=1, life_cycles=10, cycles=18, sample_interval_s=600)
        cell_id = rig.cell_ids[0]
        events = [
            *rig.events(cell_id),
            FinishedCurve(cell_id=cell_id, cycle=19, kind="charge_rest", time_s=[0, 60], voltage_v=[4.19, 4.18]),
            MeasuredCapacity(cell_id=cell_id, cycle=19, capacity_ah=1.2),
            AlertAction(cell_id=cell_id, action="acknowledge", unix_time_s=rig.start_unix_time_s),
            End(cell_id=cell_id),
        ]

        state, results = run(events[:STORED_EVENTS], definitions=Definitions(map(Published, definitions)))
        letter = DeadLetter(reason="not JSON", payload=b"{", time_s=rig.start_unix_time_s)
        notice = Notice(cell_id=cell_id, time_s=rig.start_unix_time_s, cycle=1, kind="gap", message="simulated")
        later = [*run(study().events())[1], *run(events, state=state)[1], letter, notice, definitions[0].info()]
        one_of_each = {type(result): result for result in [*later, *results]}
        (folder / "results.msgpack").write_bytes(pack_results(list(one_of_each.values())))
        (folder / "cell-state.msgpack").write_bytes(pack_state(state))

        make_store(folder, scratch, definitions, letter)
        make_campaign(folder, scratch)


def make_campaign(folder, scratch):
    list(learn_from_store(store := fill(scratch / "campaign.db", *stepped(75)), Settings()))
    (published,) = Publisher(store, Settings()).live().published
    shutil.rmtree(folder / "definition", ignore_errors=True)
    save_definition(published.definition, folder / "definition")


def make_store(folder, scratch, definitions, letter):
    """With every kind of edit, a sealed piece, and samples that a killed process had made safe but not processed."""
    shutil.rmtree(folder / "store", ignore_errors=True)
    rig = SimulatedRig(cells=1, life_cycles=200, cycles=14, sample_interval_s=45)
    cell_id, samples = rig.cell_ids[0], Schedule().cycles(1).rest(2).samples()
    corrections = [
        Sources(cell_id="removed", order=[""], names={"": "removed.csv"}),
        edits.set_values(cell_id, {"batch": "A"}),
        edits.exclude(cell_id, "2", "a reason"),
        edits.note(cell_id, "a note", cycle=3),
        edits.rename(cell_id, "renamed"),
        edits.set_values("a", {"project": "Study"}),
        edits.exclude("a", "4", "a reason"),
        edits.remove("removed").model_copy(update={"edit_id": "removal"}),
    ]
    (folder / "history-events.jsonl").write_bytes(b"".join(event_json(event) + b"\n" for event in corrections))
    processor = Processor(ProcessingSettings(reading_interval_s=3600))
    with closing(EmbeddedRuntime(scratch / "lab.db", processor, definitions)) as runtime:
        runtime.send([*rig.events(cell_id), End(cell_id=cell_id), samples.model_copy(update={"cell_id": "removed"})])
        runtime.send([*study().events(), *corrections])
        runtime.set_aside(letter)
    write_pack(scratch / "lab.db", "Study", ["a"], folder / "study.rigpack")
    with closing(EmbeddedRuntime(scratch / "lab.db", Processor(), gather=True)) as runtime:
        for rows in (samples.rows(0, 3), samples.rows(3, 4)):
            runtime.send(rows.model_copy(update={"cell_id": f"live-{number}"}) for number in range(8))
            runtime.flush()
        copy_store(scratch / "lab.db", folder / "store" / "store.sqlite")
    with closing(sqlite3.connect(folder / "store" / "store.sqlite")) as connection:
        connection.execute("PRAGMA journal_mode = DELETE")
        connection.execute("PRAGMA page_size = 512")
        connection.execute("VACUUM")
        connection.execute("PRAGMA journal_mode = WAL")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
