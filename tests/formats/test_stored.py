"""What users stored with a release opens whole in this one."""

import json
import shutil
import typing
from contextlib import closing
from pathlib import Path

import msgspec
import pytest

from btpf import edits
from btpf.definition import Definition
from btpf.errors import NewerFormatError
from btpf.events import Event, event_json, parse_event
from btpf.packing import pack
from btpf.results import Cycle, Result, pack_results, unpack_results
from connectors.archive.reader import ArchiveReader
from connectors.definitions import load_definition
from connectors.store import open_store
from stream_app.embedded import EmbeddedRuntime
from stream_app.processor import Processor
from stream_app.projects.packs import import_pack
from stream_app.state import pack_state, unpack_state
from tests.schedules import of_type, run

V1, V2, V3 = (Path(__file__).parent / f"v{version}" for version in (1, 2, 3))


def lines():
    return (V1 / "events.jsonl").read_bytes().splitlines()


def holds(now, then):
    """Whether everything that was stored is still there. Fields may have been added."""
    if isinstance(then, dict):
        return all(name in now and holds(now[name], value) for name, value in then.items())
    if isinstance(then, list):
        return len(now) == len(then) and all(map(holds, now, then))
    return now == then or (now != now and then != then)


def test_events_of_every_type():
    events = [parse_event(line) for line in lines()]
    assert {type(event) for event in events} <= set(typing.get_args(Event))
    assert holds([json.loads(event_json(event)) for event in events], [json.loads(line) for line in lines()])


@pytest.mark.parametrize("folder", [V1, V2, V3], ids=["v1", "v2", "v3"])
def test_results_of_every_type(folder):
    stored = (folder / "results.msgpack").read_bytes()
    assert {type(result) for result in unpack_results(stored)} <= set(typing.get_args(Result))
    assert holds(msgspec.msgpack.decode(pack_results(unpack_results(stored)))[1], msgspec.msgpack.decode(stored)[1])


@pytest.mark.parametrize("folder", [V1, V2, V3], ids=["v1", "v2", "v3"])
def test_a_cell_goes_on_from_its_state(folder):
    stored, events = (folder / "cell-state.msgpack").read_bytes(), [parse_event(line) for line in lines()]
    assert holds(msgspec.msgpack.decode(pack_state(unpack_state(stored)))[1], msgspec.msgpack.decode(stored)[1])
    resumed = of_type(run(events, state=unpack_state(stored))[1], Cycle)
    undisturbed = of_type(run(events)[1], Cycle)[10:]
    for name in ("cycle", "time_s", "start_s", "end_s", "charge_capacity_ah", "discharge_capacity_ah", "soh"):
        assert [getattr(one, name) for one in resumed] == pytest.approx([getattr(one, name) for one in undisturbed])


def test_a_store_goes_on_with_its_definitions_and_references(tmp_path):
    store = shutil.copy(V1 / "store.sqlite", tmp_path / "lab.db")
    with closing(EmbeddedRuntime(store, Processor())) as runtime:
        runtime.send(map(parse_event, lines()))
    with closing(open_store(store)) as connection:
        assert connection.execute("SELECT cycle FROM cycles").fetchall() == [(cycle,) for cycle in range(1, 20)]
        estimated = connection.execute("SELECT cycle FROM predictions WHERE target = 'capacity_ah'").fetchall()
        assert estimated == [(6,), (11,), (16,)]
        assert connection.execute("SELECT payload FROM dead_letters").fetchall() == [(b"{",)]


@pytest.mark.parametrize("folder", [V2, V3], ids=["v2", "v3"])
def test_a_store_with_an_archive_edits_and_waiting_samples_is_rebuilt_whole(tmp_path, folder):
    shutil.copytree(folder / "store", tmp_path / "store")
    store, query = (
        tmp_path / "store" / "store.sqlite",
        "SELECT cell_id, cycle, round(capacity_ah, 6), excluded FROM cycles WHERE cell_id != 'a'",
    )
    with closing(open_store(store)) as connection:
        before = connection.execute(query).fetchall()
        assert connection.execute("SELECT count(*) FROM journal").fetchone() == (1,)
        with closing(EmbeddedRuntime(store, Processor())) as runtime:
            runtime.send([edits.rebuild("renamed"), edits.undo("removed", "removal")])
        assert connection.execute("SELECT stale, whole FROM cells GROUP BY 1, 2").fetchall() == [("", 1)]
        assert connection.execute(f"{query} AND cell_id != 'removed'").fetchall() == before
        assert [cycle for _, cycle, _, excluded in before if excluded] == [2] and len(before) > 10
        reader = ArchiveReader(connection)
        assert [sum(one.size for one in reader.raw_samples(cell)) for cell in ("removed", "live-0")] == [222, 4]
        assert reader.sweeps("renamed") and list(reader.curves("renamed", [3]))
        assert connection.execute("SELECT message FROM notices WHERE kind = 'note'").fetchall() == [("a note",)]


@pytest.mark.parametrize("is_packed", [False, True], ids=["store", "pack"])
def test_a_study_keeps_its_checkups_and_edits_through_a_rebuild(tmp_path, is_packed):
    store = tmp_path / "store" / "store.sqlite"
    if is_packed:
        assert import_pack(V3 / "study.rigpack", store, 1e9) == ("Study", ["a"])
    else:
        shutil.copytree(V3 / "store", store.parent)
    for events in ([], [edits.rebuild("a")]):
        with closing(EmbeddedRuntime(store, Processor())) as runtime:
            runtime.send(events)
        with closing(open_store(store)) as connection:
            query = "SELECT checkup, round(soh, 3), pulses FROM checkups WHERE cell_id = 'a' AND NOT withdrawn"
            assert connection.execute(query).fetchall() == [(1, 1.0, 4), (2, 0.95, 4)]
            assert connection.execute("SELECT cycle FROM cycles WHERE cell_id = 'a' AND excluded").fetchall() == [(4,)]


def test_a_campaign_opens_with_its_id_and_its_cells():
    stored = json.loads((V3 / "definition" / "definition.json").read_bytes())
    definition = load_definition(V3 / "definition")
    assert definition.id == stored["id"] and Definition.from_bytes(definition.to_bytes()) == definition
    assert holds(msgspec.json.decode(msgspec.json.encode(definition.campaign)), stored["campaign"])
    assert (len(definition.campaign_cells), sum(one.finished for one in definition.campaign.references)) == (12, 4)


@pytest.mark.parametrize("folder", [V2, V3], ids=["v2", "v3"])
def test_edits_and_sources_as_events(folder):
    stored = (folder / "history-events.jsonl").read_bytes().splitlines()
    assert holds([json.loads(event_json(parse_event(line))) for line in stored], [json.loads(line) for line in stored])


@pytest.mark.parametrize("read", [unpack_results, unpack_state])
def test_a_newer_version_is_refused(read):
    with pytest.raises(NewerFormatError, match=r"version 99.*upgrade"):
        read(pack((99, {"anything": "at all"})))
