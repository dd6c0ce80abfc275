import numpy as np
import pytest

from btpf.cell import Curve
from btpf.curves.screening import screen
from btpf.curves.types import CURVE_TYPES, Sampling
from tests.method_support import CELL, moment

HERTZ = np.logspace(-2, 5, 71)
TAU_S = tuple(1 / (2 * np.pi * HERTZ[::-1]))
LOG_STEP = np.log(TAU_S[1] / TAU_S[0])
UP_V, TIMES_S = np.linspace(3, 4, 401), np.arange(0.0, 900, 5)


def spectrum(impedance, frequency_hz=HERTZ):
    return Curve("eis", moment(1), frequency_hz, impedance.real, impedance.imag)


def rc(ohms, tau_s, frequency_hz=HERTZ):
    return ohms / (1 + 2j * np.pi * frequency_hz * tau_s)


CURVES = {
    "charge": Curve("charge", moment(1), UP_V, (UP_V - 3) ** 2),
    "discharge": Curve("discharge", moment(1), UP_V[::-1], (4 - UP_V[::-1]) ** 2),
    "charge_rest": Curve("charge_rest", moment(1), TIMES_S, 4 + 0.1 * np.exp(-TIMES_S / 300)),
    "discharge_rest": Curve("discharge_rest", moment(1), TIMES_S, 3 - 0.1 * np.exp(-TIMES_S / 300)),
    "eis": spectrum(0.1 + rc(0.2, 1 / (2 * np.pi))),
}
KNOWN = {
    "qv": ((3.2, 3.7), (0.64, 0.09)),
    "dqdv": ((3.2, 3.7), (-1.6, -0.6)),
    "dvdq": ((0.25, 0.64), (-1.0, -0.625)),
    "charge-qv": ((3.2, 3.7), (0.04, 0.49)),
    "charge-dqdv": ((3.2, 3.7), (0.4, 1.4)),
    "charge-dvdq": ((0.25, 0.64), (1.0, 0.625)),
    "eis-real": ((1.0, 10.0), (0.2, 0.1 + 0.2 / 101)),
    "eis-imaginary": ((1.0, 10.0), (-0.1, -2 / 101)),
    "charge-relaxation": ((0.0, 302.0), (4.1, 4 + 0.1 * np.exp(-302 / 300))),
    "discharge-relaxation": ((0.0, 302.0), (2.9, 3 - 0.1 * np.exp(-302 / 300))),
}


@pytest.mark.parametrize("name", sorted(CURVE_TYPES.keys() - {"drt"}))
def test_every_type_reads_a_known_curve_and_nothing_beyond_it(name):
    curve_type, (points, values) = CURVE_TYPES[name], KNOWN[name]
    found = Sampling(name, (*points, 1e7), curve_type.smoothings[0]).read(screen(CURVES[curve_type.kind], CELL))
    assert found[:2] == pytest.approx(values, rel=2e-3)
    assert np.isnan(found[2])


def test_a_frequency_that_an_instrument_rounded_is_the_same_frequency():
    sent = spectrum(np.array([0.2 - 0.1j, 0.1 - 0.01j]), np.array([6.98, 597.0]))
    found = Sampling("eis-imaginary", (6.975, 60.0, 596.72)).read(sent)
    assert found[[0, 2]].tolist() == [-0.1, -0.01]
    assert np.isnan(found[1]), "nothing is made up between two frequencies that lie decades apart"


def test_the_drt_of_two_rc_elements_has_their_time_constants_and_resistances():
    impedance = 0.05 + 2j * np.pi * HERTZ * 1e-7 + rc(0.1, 1e-3) + rc(0.3, 0.5)
    gamma, tau_s = Sampling("drt", TAU_S, 1e-7).read(spectrum(impedance)), np.array(TAU_S)
    for ohms, true_tau_s in ((0.1, 1e-3), (0.3, 0.5)):
        near = np.abs(np.log10(tau_s / true_tau_s)) < 1
        assert gamma[near].sum() * LOG_STEP == pytest.approx(ohms, rel=0.02)
        assert np.exp(np.average(np.log(tau_s[near]), weights=gamma[near])) == pytest.approx(true_tau_s, rel=0.05)


@pytest.mark.parametrize(("noise_ohm", "smoothing", "tolerance"), [(0, 1e-7, 0.01), (1e-3, 1e-4, 0.1)])
def test_the_drt_of_a_zarc_matches_its_closed_form(noise_ohm, smoothing, tolerance):
    exponent, noise = 0.7, noise_ohm * np.random.default_rng(0).normal(size=(2, len(HERTZ)))
    impedance = 0.1 + 1 / (1 + (2j * np.pi * HERTZ * 0.01) ** exponent) + noise[0] + 1j * noise[1]
    angle = (1 - exponent) * np.pi
    exact = np.sin(angle) / (2 * np.pi) / (np.cosh(exponent * np.log(np.array(TAU_S) / 0.01)) - np.cos(angle))
    assert Sampling("drt", TAU_S, smoothing).read(spectrum(impedance)) == pytest.approx(
        exact, abs=tolerance * exact.max()
    )


def test_the_drt_does_not_depend_on_the_size_of_the_cell_or_the_density_of_the_sweep():
    sampling, sparse_hz = Sampling("drt", TAU_S, 1e-2), HERTZ[::2]
    gamma = sampling.read(spectrum(0.1 + rc(1, 0.01)))
    small = sampling.read(spectrum(1e-3 * (0.1 + rc(1, 0.01, sparse_hz)), sparse_hz))
    assert 1e3 * small == pytest.approx(gamma, abs=0.02 * gamma.max())


def test_a_sweep_that_was_cut_short_has_no_drt():
    assert np.isnan(Sampling("drt", TAU_S, 1e-2).read(spectrum(rc(1, 0.01, HERTZ[20:]), HERTZ[20:]))).all()
