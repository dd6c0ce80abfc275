"""A simulated ageing study, with no settings, against what the simulator knows to be true."""

import sqlite3
from contextlib import closing

import openpyxl
import pytest
from pytest import approx

import rigwatch
from connectors.store.queries.cells import statuses
from rigwatch.simulator.campaign import SimulatedCampaign
from tests.rigwatch.test_real_checkups import command


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("campaign")
    truth = SimulatedCampaign(cells=3, checkups=5, cycles_between=12, seed=7).write(folder / "study")
    command("replay", folder / "study/exports", "--store", folder / "lab.db")
    electrodes = {name: folder / f"study/truth/{name}.csv" for name in ("positive", "negative")}
    return truth, folder / "lab.db", electrodes


def test_every_checkup_is_found_once_with_its_true_values(study):
    truth, store, _ = study
    found = rigwatch.read(store).checkups().to_pylist()
    assert [(row["cell_id"], row["checkup"], row["cycles_before"]) for row in found] == [
        (true.cell_id, true.checkup, true.cycles_before) for true in truth
    ]
    for name, limits in {"capacity_ah": {"rel": 0.005}, "resistance_ohm": {"rel": 0.02}, "day": {"abs": 0.02}}.items():
        assert [row[name] for row in found] == approx([getattr(true, name) for true in truth], **limits)


def test_the_modes_that_were_put_in_are_recovered(study):
    truth, store, electrodes = study
    rows = [row for row in rigwatch.read(store).modes(**electrodes).to_pylist() if row["direction"] == "discharge"]
    for name in ("lli", "lam_positive", "lam_negative"):
        assert [row[name] for row in rows] == approx([getattr(true, name) for true in truth], abs=0.01)


def test_soh_rests_on_the_last_checkup_and_a_shelf_cell_is_in_storage(study):
    truth, store, _ = study
    last = {true.cell_id: true for true in truth}
    with closing(sqlite3.connect(store)) as connection:
        cells = statuses(connection)
    for cell in cells:
        assert (cell.checkups, cell.soh_checkup, cell.ageing_cycles) == (5, 5, last[cell.cell_id].cycles_before)
        assert cell.soh == approx(last[cell.cell_id].capacity_ah / 2, abs=0.002)
        assert (cell.phase == "storage") == cell.cell_id.startswith("shelf")


def test_electrodes_that_a_store_keeps_reach_its_exports_and_its_workbook(study, tmp_path):
    _, store, electrodes = study
    assert command("export", "modes", "--store", store) == []
    command("modes", "--store", store, *(word for name, path in electrodes.items() for word in (f"--{name}", path)))
    assert len(command("export", "modes", "--store", store)) == 30
    command("export", "workbook", "--store", store, "--out", tmp_path / "lab.xlsx")
    book = openpyxl.load_workbook(tmp_path / "lab.xlsx")
    assert [book[name].max_row - 1 for name in ("Check-ups", "Modes", "Check-up rates")] == [15, 30, 15]


def test_the_derivative_of_a_slow_curve_adds_up_to_its_voltage_span(study):
    rows = rigwatch.read(study[1]).dqdv("shelf-03").to_pandas().query("checkup == 2 and direction == 'discharge'")
    step_ah = rows.capacity_ah.diff().mean()
    assert rows.dv_dq_v_per_ah.sum() * step_ah == approx(rows.voltage_v.iloc[-1] - rows.voltage_v.iloc[0], rel=0.05)
    assert (rows.dq_dv_ah_per_v * rows.dv_dq_v_per_ah).to_numpy() == approx(1, rel=1e-4)
