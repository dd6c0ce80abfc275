"""A Gaussian process over cells: alike in their fade, their conditions or their group means alike in their life."""

from typing import Final

import numpy as np
from numpy.typing import NDArray

from btpf.packing import Floats

# The prior variance of each part of the kernel.
CONSTANT: Final = 0.1
LINEAR: Final = 0.15
SMOOTH: Final = 0.015
SAME_GROUP: Final = 0.01
NOISE: Final = 0.02
UPDATES: Final = 6


def regress(
    blocks: tuple[Floats, ...], groups: NDArray[np.intp], values: Floats, noise: Floats, measured: NDArray[np.bool_]
) -> tuple[float, float]:
    """The mean and variance of the value of one more cell, which is the last row of `groups` and of each block.

    A block holds inputs in units of their spread. A negative group is none. `noise` is each value's own variance.
    The weights of the kernel's parts are fitted to the `measured` values alone.
    """
    count = len(values)
    parts, priors = [np.ones((count + 1, count + 1))], [CONSTANT]
    for block in blocks:
        inputs = (block - block.mean(axis=0))[:, np.ptp(block, axis=0) > 1e-9]
        if width := inputs.shape[1]:
            products = inputs @ inputs.T
            lengths = np.diag(products)
            parts += [products / width, np.exp((2 * products - lengths[:, None] - lengths) / (8 * width))]
            priors += [LINEAR, SMOOTH]
    kernels = np.array([*parts, (groups[:, None] == groups) & (groups >= 0), np.eye(count + 1)])
    known = np.flatnonzero(measured)
    weights = _weights(kernels[:, known[:, None], known], values[known], np.array([*priors, SAME_GROUP, NOISE]))
    kernel = np.tensordot(weights, kernels, 1)
    shares = np.linalg.solve(kernel[:-1, :-1] + np.diag(noise), kernel[:-1, -1])
    return float(values.mean() + shares @ (values - values.mean())), float(kernel[-1, -1] - shares @ kernel[:-1, -1])


def _weights(kernels: Floats, values: Floats, priors: Floats) -> Floats:
    """MacKay's updates of the evidence, with each prior as one more observation."""
    if len(values) < 2:
        return priors
    weights, flat, centred = priors, kernels.reshape(len(priors), -1), values - values.mean()
    for _ in range(UPDATES):
        inverse = np.linalg.inv((weights @ flat).reshape(len(values), -1))
        dual = inverse @ centred
        weights = (weights**2 * (flat @ np.outer(dual, dual).ravel()) + priors) / (
            weights * (flat @ inverse.ravel()) + 1
        )
    return weights
