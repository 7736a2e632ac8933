"""Long arrays of normal and t draws, several times faster than NumPy's."""

import math

import numpy as np

from workbench.arrays import Floats
from workbench.kernels.draws import uniform_to_normal, uniform_to_t
from workbench.kernels.lanes import WIDTH

_CHUNK = 2**15  # draws made at a time, so that they are still in the cache when they are transformed


def fill_normal(rng: np.random.Generator, out: Floats) -> None:
    """Fill a contiguous vector with standard normal draws."""
    paired = len(out) - len(out) % (2 * WIDTH)  # the kernel takes whole blocks, and NumPy draws the rest
    for first in range(0, paired, _CHUNK):
        chunk = out[first : min(first + _CHUNK, paired)]
        uniform_to_normal(rng.random(out=chunk).reshape(-1, 2, WIDTH))
    rng.standard_normal(out=out[paired:])


def fill_t(rng: np.random.Generator, out: Floats, df: float) -> None:
    """Fill a vector with independent draws from Student's t."""
    for first in range(0, len(out), _CHUNK):
        chunk = out[first : first + _CHUNK]
        pairs = rng.random((math.ceil(len(chunk) / WIDTH), 2, WIDTH))
        uniform_to_t(pairs, df)
        chunk[:] = pairs[:, 0].ravel()[: len(chunk)]
