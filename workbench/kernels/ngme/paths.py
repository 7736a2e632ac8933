"""Paths of a process, as sums of its response to each shock. It shares nothing with the fitted operators."""

import math

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.kernels.jit import kernel
from workbench.kernels.ngme.codes import EXPONENTIAL, INTEGRATED_RANDOM_WALK, MATERN


@kernel
def convolve(
    nodes: Floats, starts: Ints, shocks: Floats, operator: int, kappa: float
) -> tuple[Floats, Floats]:
    """The process of unit scale and its slope at the nodes. Shock k strikes midway from node k to k + 1.

    At a lag s the response is ∝ exp(−κ s) (exponential), exp(−κ |s|) (Matérn), or s exp(−κ s).
    """
    value, slope = np.zeros(len(nodes)), np.zeros(len(nodes))
    half_decay = np.empty(len(nodes))
    for i in range(len(starts) - 1):
        rise = 0.0
        for k in range(starts[i], starts[i + 1] - 1):
            gap = nodes[k + 1] - nodes[k]
            half_decay[k] = half = math.exp(-kappa * gap / 2)
            if operator == EXPONENTIAL:
                size = math.sqrt(-math.expm1(-2 * kappa * gap) / gap)
                value[k + 1], slope[k + 1] = half * half * value[k] + size * shocks[k], math.nan
            elif operator == MATERN:
                value[k + 1] = half * (half * value[k] + math.sqrt(kappa) * shocks[k])
            else:
                kick = shocks[k] * (
                    1.0 if operator == INTEGRATED_RANDOM_WALK else 2 * kappa * math.sqrt(kappa)
                )
                value[k + 1] = half * (half * (value[k] + gap * rise) + kick * gap / 2)
                rise = half * (half * rise + kick)
                slope[k + 1] = rise - kappa * value[k + 1]
        if operator == MATERN:
            future = 0.0
            for k in range(starts[i + 1] - 2, starts[i] - 1, -1):
                future = half_decay[k] * (half_decay[k] * future + math.sqrt(kappa) * shocks[k])
                value[k], slope[k] = value[k] + future, kappa * (future - value[k])
    return value, slope
