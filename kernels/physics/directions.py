"""Unit vectors from angles, in bulk. NumPy's sine and cosine take one float64 at a time."""

import numpy as np

from ..simd import WIDTH, Array, kernel, load, sincos, store


@kernel
def _fill(phi: Array, theta: Array, x: Array, y: Array, z: Array) -> None:
    for i in range(0, len(phi), WIDTH):
        (sin, cos), (across, along) = sincos(load(phi, i)), sincos(load(theta, i))
        store(x, i, across * cos)
        store(y, i, across * sin)
        store(z, i, along)


def directions(phi: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """Their x, y and z, a row each."""
    rows = np.zeros((5, -(-len(phi) // WIDTH) * WIDTH))
    rows[0, : len(phi)], rows[1, : len(phi)] = phi, theta
    _fill(*rows)
    return rows[2:, : len(phi)]
