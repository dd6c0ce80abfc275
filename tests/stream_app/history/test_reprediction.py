"""A new definition gives what a fresh run with it gives, and no sample is read for that."""

from contextlib import closing

import msgspec
import pytest

from btpf import edits
from btpf.events import End, Samples
from connectors.archive.samples import SampleArchive
from connectors.definitions import load_definition
from connectors.store import open_store
from connectors.store.queries.cells import statuses
from rigwatch.simulator import SimulatedRig
from stream_app.alerts.channel import TemperatureRule
from stream_app.processor import Processor
from tests.stream_app.history.lab import Lab

ALERTS = "SELECT rule, state, cycle, time_s, message FROM alerts WHERE NOT record_only ORDER BY time_s, rule"


def everything(lab):
    with closing(open_store(lab.store)) as connection:
        cells = [msgspec.to_builtins(status) for status in statuses(connection)]
    others = ("live_errors", "life_errors", "curve_views", "checkups")
    return lab.results(), cells, lab.query(ALERTS), [sorted(lab.query(f"SELECT * FROM {name}")) for name in others]


@pytest.mark.parametrize("rpt_every_cycles", [0, 10])
def test_a_late_definition_reads_no_samples(tmp_path, simulated_definitions, monkeypatch, rpt_every_cycles):
    rig = SimulatedRig(cells=1, cycles=45, life_cycles=35, sample_interval_s=300, rpt_every_cycles=rpt_every_cycles)
    events = [event for event in rig.events(rig.cell_ids[0]) if not isinstance(event, End)]
    last = max(at for at, event in enumerate(events) if isinstance(event, Samples))
    first, rest = (
        [*events[: last - 1], edits.exclude(rig.cell_ids[0], "12")],
        [*events[last - 1 :], End(cell_id=rig.cell_ids[0])],
    )
    definitions = [load_definition(folder) for folder in simulated_definitions]
    processor = Processor(rules=[TemperatureRule(above_c=10.0)])
    fresh = Lab(tmp_path, "fresh", processor=processor, definitions=definitions).send(*first)
    late = Lab(tmp_path, "late", processor=processor).send(*first)

    with monkeypatch.context() as patch:
        patch.setattr(SampleArchive, "read", lambda *_: pytest.fail("samples were read"))
        late.send(definitions=definitions)
    assert everything(late) == everything(fresh) and len(late.query(ALERTS)) > 1
    assert everything(late.send(*rest)) == everything(fresh.send(*rest))
    assert len(late.query("SELECT * FROM predictions")) == 9  # one for each sweep after the first
