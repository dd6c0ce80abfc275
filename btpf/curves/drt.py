"""The distribution of relaxation times, by non-negative least squares with a penalty on its slope.

Z(ω) = R + jωL + ∫ γ(τ) / (1 + jωτ) d ln τ
"""

from functools import lru_cache
from typing import Final

import numpy as np

from btpf.packing import Floats

SLOW_TIME_CONSTANTS: Final = 8  # over one more decade, to take up the diffusion tail that no sweep closes


def distribution(
    frequency_hz: Floats, real_ohm: Floats, imaginary_ohm: Floats, tau_s: Floats, smoothing: float
) -> Floats:
    """γ in ohm at each of the rising time constants.

    It minimises the mean squared misfit plus `smoothing` times ∫ (dγ / d ln τ)² d ln τ. Both terms scale alike with
    the impedance and neither with the number of frequencies, so one `smoothing` means the same for any cell.
    """
    from scipy.optimize import nnls  # slow to import, and only DRT definitions need it

    orthogonal, triangular = _factored_system(frequency_hz.tobytes(), tau_s.tobytes(), smoothing)
    projected = np.concatenate((real_ohm, imaginary_ohm)) @ orthogonal
    solution: Floats = nnls(triangular, projected, maxiter=50 * len(projected))[0]
    return solution[: len(tau_s)]


@lru_cache(maxsize=32)
def _factored_system(frequencies: bytes, time_constants: bytes, smoothing: float) -> tuple[Floats, Floats]:
    omega = 2 * np.pi * np.frombuffer(frequencies)
    tau_s = np.frombuffer(time_constants)
    tau_s = np.concatenate((tau_s, tau_s[-1] * np.logspace(0, 1, SLOW_TIME_CONSTANTS + 1)[1:]))
    log_tau = np.log(tau_s)
    response = np.column_stack(
        (np.gradient(log_tau) / (1 + 1j * np.outer(omega, tau_s)), np.ones_like(omega), 1j * omega / omega[-1])
    )
    slope = np.diff(np.eye(len(tau_s), response.shape[1]), axis=0) / np.sqrt(np.diff(log_tau))[:, None]
    orthogonal, triangular = np.linalg.qr(
        np.vstack((response.real, response.imag, np.sqrt(smoothing * len(omega)) * slope))
    )
    return orthogonal[: 2 * len(omega)], triangular
