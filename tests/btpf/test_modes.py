import numpy as np
import pytest
from pytest import approx

from btpf.checkups.modes import Electrode, Electrodes, modes_of
from btpf.errors import RigwatchError
from btpf.results import SlowCurve
from connectors.files.electrodes import read_electrodes
from rigwatch.simulator.electrochemistry import electrode_curves

OXIDE, GRAPHITE = electrode_curves()
SOC = OXIDE[:, 0]
PHOSPHATE = np.column_stack((SOC, 3.43 - 0.9 * np.exp(-SOC / 0.002) + 0.8 * np.exp((SOC - 1) / 0.002)))


def electrodes(positive):
    return Electrodes(Electrode.of(*positive.T, True, "p"), Electrode.of(*GRAPHITE.T, False, "n"))


def curve(number, losses, positive=OXIDE, top_v=4.2, direction="discharge"):
    """A slow curve with 10 mV of overvoltage and 0.3 mV of noise."""
    lithium_ah, positive_ah, negative_ah = np.array([2.28, 2.44, 2.6]) * (1 - np.array(losses))
    stored_ah = np.linspace(max(lithium_ah - positive_ah, 0), min(lithium_ah, negative_ah), 2000)
    voltage_v = np.interp(1 - (lithium_ah - stored_ah) / positive_ah, *positive.T)
    voltage_v += (0.01 if direction == "charge" else -0.01) - np.interp(stored_ah / negative_ah, *GRAPHITE.T)
    inside = ((voltage_v > 2.8) & (voltage_v < top_v)).nonzero()[0][:: 4 if direction == "charge" else -4]
    return SlowCurve(
        cell_id="a",
        time_s=0,
        checkup=number,
        direction=direction,
        cycle=number,
        current_a=0.1,
        capacity_ah=np.abs(stored_ah[inside] - stored_ah[inside[0]]),
        voltage_v=voltage_v[inside] + np.random.default_rng(number).normal(0, 3e-4, len(inside)),
    )


@pytest.mark.parametrize("direction", ["charge", "discharge"])
def test_modes_that_were_put_into_curves_are_recovered(direction):
    losses = [(0, 0, 0), (0.2, 0, 0), (0.05, 0.1, 0), (0.05, 0, 0.15), (0.25, 0.12, 0.2)]
    curves = [curve(number, own, direction=direction) for number, own in enumerate(losses, 1)]
    found = [(row.lli, row.lam_positive, row.lam_negative) for row, _ in modes_of(curves, electrodes(OXIDE))]
    assert found == [approx(own, abs=0.005) for own in losses]


def test_a_flat_positive_electrode_is_not_determined():
    curves = [curve(1, (0.1, 0, 0), PHOSPHATE, 3.6), curve(2, (0.2, 0.05, 0.05), PHOSPHATE, 3.6)]
    row = [row for row, _ in modes_of(curves, electrodes(PHOSPHATE))][-1]
    assert row.lam_positive is None and "does not determine the positive electrode" in row.note
    assert (row.lli, row.lam_negative) == approx((1 - 0.8 / 0.9, 0.05), abs=0.01)


def test_the_electrodes_of_another_cell_give_no_modes():
    ((row, _),) = modes_of([curve(1, (0, 0, 0))], electrodes(PHOSPHATE))
    assert (row.lli, row.lam_positive, row.lam_negative) == (None, None, None) and "check the electrodes" in row.note


@pytest.mark.parametrize(
    ("header", "rows", "cause"),
    [
        ("soc,voltage_v", GRAPHITE, "not swapped"),
        ("soc,voltage_v", OXIDE * [100, 1], "from 0 to 1"),
        ("soc,voltage_v", OXIDE * [1, 1000], "in volts"),
        ("soc,voltage_v", OXIDE[:3], "3 usable points"),
        ("soc,volts", OXIDE, "no column named voltage_v"),
    ],
)
def test_a_wrong_electrode_file_is_named_with_its_cause(tmp_path, header, rows, cause):
    np.savetxt(tmp_path / "p.csv", rows, "%.5f", ",", header=header, comments="")
    np.savetxt(tmp_path / "n.csv", GRAPHITE, "%.5f", ",", header="soc,voltage_v", comments="")
    with pytest.raises(RigwatchError, match=rf"p\.csv.*{cause}"):
        read_electrodes(tmp_path / "p.csv", tmp_path / "n.csv")
