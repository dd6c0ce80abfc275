from collections import Counter

import numpy as np
import pytest

from btpf.events import FinishedCurve, Samples
from connectors.datasets import open_dataset


@pytest.mark.parametrize(
    ("name", "cells", "counts", "covariates"),
    [
        ("severson", 124, {"discharge": 124 * 99}, set()),
        ("zhang_eis", 12, {"sweep": 2629, "capacity": 2629}, {"temperature_c"}),
        (
            "zhu_relaxation",
            130,
            {"charge_rest": 58_662, "capacity": 58_662},
            {"temperature_c", "charge_c_rate", "discharge_c_rate"},
        ),
        (
            "stroebl_nca",
            106,
            {"discharge": 1489, "capacity": 1489},
            {"ambient_c", "soc_max", "dod", "charge_c_rate", "discharge_c_rate", "throughput_ah"},
        ),
    ],
)
def test_sets_of_long_tables(shared, name, cells, counts, covariates):
    dataset = open_dataset(shared / "data" / name)
    found, names = Counter(), set()
    for cell in dataset.cells:
        for event in dataset.events(cell.cell_id):
            found[getattr(event, "kind", event.type)] += 1
            names.update(getattr(event, "covariates", ()))
            if isinstance(event, FinishedCurve) and event.kind == "discharge":
                assert (np.diff(event.voltage_v) < 0).all()
    assert found == {"registration": cells, "end": cells, **counts}
    assert names == covariates


def test_a_set_of_raw_samples(shared):
    dataset = open_dataset(shared / "data" / "calce_cs2")
    events = list(dataset.events("CS2_35"))
    assert [cell.life for cell in dataset.cells] == [596, 538, 624, 671]
    assert events[0].start_unix_time_s == pytest.approx(1_281_966_287, abs=14 * 3600)  # in the machine's time zone
    assert sum(event.size for event in events if isinstance(event, Samples)) == 260_931
    assert {event.type for event in events} == {"registration", "sources", "samples", "end"}
