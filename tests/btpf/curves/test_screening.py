import numpy as np
import pytest

from btpf.cell import Curve
from btpf.curves.screening import UnusableCurveError, screen
from tests.method_support import CELL, VOLTAGES, moment

PASSED_AH = 4 - VOLTAGES
TIMES_S = np.arange(0.0, 1800, 120)
RELAXING_V = 4.15 + 0.04 * np.exp(-TIMES_S / 400)
HERTZ = np.logspace(4, -2, 40)
OHMS = 0.1 + 0.2 / (1 + 0.01j * HERTZ)


def curve(kind, *columns):
    return Curve(kind, moment(1), *(np.array(column, dtype=float) for column in columns))


def changed(values, place, value):
    values = values.copy()
    values[place] = value
    return values


@pytest.mark.parametrize(
    ("corrupt", "reason"),
    [
        (curve("discharge", VOLTAGES, changed(PASSED_AH, 20, 48.8)), "reaches 48.8 Ah"),
        (curve("discharge", VOLTAGES, changed(PASSED_AH, 1, -9.7)), "cannot be negative"),
        (curve("discharge", VOLTAGES, changed(PASSED_AH, 20, 0.9)), "runs backwards"),
        (curve("charge", VOLTAGES, PASSED_AH), "runs backwards"),
        (curve("discharge", VOLTAGES, 0 * PASSED_AH), "never changes"),
        (curve("discharge", VOLTAGES, changed(PASSED_AH, slice(5, None), np.nan)), "missing"),
        (curve("discharge", [3.5, 3.5], [0.0, 0.1]), "fewer than two"),
        (curve("charge_rest", TIMES_S, changed(RELAXING_V, -1, 4.04)), "not at rest"),
        (curve("charge_rest", TIMES_S, changed(RELAXING_V, 1, 4.3)), "not at rest"),
        (curve("eis", HERTZ, OHMS.real, -OHMS.imag), "send Im Z"),
        (curve("eis", HERTZ, 0 * HERTZ, OHMS.imag), "not above zero"),
        (curve("eis", HERTZ, changed(OHMS.real, 20, 5.0), OHMS.imag), "spikes at"),
    ],
)
def test_a_corrupt_curve_is_refused_with_its_reason(corrupt, reason):
    with pytest.raises(UnusableCurveError, match=reason):
        screen(corrupt, CELL)


def test_a_fast_recovery_after_a_deep_discharge_is_sound():
    recovering_v = 3.4 - 0.6 * np.exp(-TIMES_S / 200)
    assert screen(curve("discharge_rest", TIMES_S, recovering_v), CELL).y == pytest.approx(recovering_v)


def test_the_order_of_the_points_does_not_matter():
    order = np.random.default_rng(0).permutation(len(VOLTAGES))
    for rows in (order, slice(None, None, -1)):
        assert screen(curve("discharge", VOLTAGES[rows], PASSED_AH[rows]), CELL).y == pytest.approx(PASSED_AH[::-1])


def test_capacity_is_that_on_first_reaching_a_voltage():
    found = screen(curve("charge", [3.9, 4.0, 3.99, 4.1, np.nan, 4.2, 4.2, 4.2], np.arange(8) / 10), CELL)
    assert found.x == pytest.approx([3.9, 4.0, 4.1, 4.2])
    assert found.y == pytest.approx([0.0, 0.1, 0.3, 0.5])
