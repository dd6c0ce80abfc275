"""The segmenter against the cycler's own capacities, over the whole life of four real cells."""

import numpy as np
import pandas as pd
import pytest

from btpf.events import End, Samples
from btpf.observer import final_cycles
from btpf.segmentation.settings import SegmentationSettings


def finished_cycles(folder, cell_id, columns):
    table = pd.read_parquet(folder / f"{cell_id}.parquet").rename(columns={"step": "step_id"}).astype(float)
    table = table[columns or table.columns]
    events = [
        Samples(
            cell_id=cell_id, index=start, **{name: table[name].to_numpy()[start : start + 50_000] for name in table}
        )
        for start in range(0, len(table), 50_000)
    ]
    return [cycle for cycle in final_cycles([*events, End(cell_id=cell_id)], SegmentationSettings()) if cycle.complete]


@pytest.mark.parametrize("columns", [None, ["test_time_s", "current_a", "voltage_v"]], ids=["all columns", "bare"])
def test_finished_cycles_are_within_a_milliampere_hour(shared, columns):
    folder = shared / "data" / "calce_cs2"
    errors_ah = []
    for cell_id, expected in pd.read_csv(folder / "expected_cycles.csv").query("reached_cutoff").groupby("cell_id"):
        found = finished_cycles(folder, cell_id, columns)
        assert len(found) == len(expected)
        assert columns or [cycle.cycle for cycle in found] == list(expected.cycle)
        errors_ah += list(np.abs([cycle.discharge_capacity_ah for cycle in found] - expected.discharge_capacity_ah))
    assert np.mean(np.less(errors_ah, 1e-3)) >= 0.999
