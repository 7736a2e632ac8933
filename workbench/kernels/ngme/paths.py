"""Simulate paths of the latent process, by adding up its response to each shock.

The data-generating processes use this. It shares no code with the discretised operators of the fit, so a
simulation study is an independent check of those.
"""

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
    value = np.zeros(len(nodes))
    slope = np.zeros(len(nodes))
    half_decay = np.empty(len(nodes))
    for i in range(len(starts) - 1):
        rise = 0.0  # slope + κ value
        for k in range(starts[i], starts[i + 1] - 1):
            gap = nodes[k + 1] - nodes[k]
            half = math.exp(-kappa * gap / 2)
            half_decay[k] = half
            if operator == EXPONENTIAL:
                size = math.sqrt(-math.expm1(-2 * kappa * gap) / gap)
                value[k + 1] = half * half * value[k] + size * shocks[k]
                slope[k + 1] = math.nan  # this process is not differentiable
            elif operator == MATERN:
                value[k + 1] = half * (half * value[k] + math.sqrt(kappa) * shocks[k])
            else:
                impulse = shocks[k]
                impulse *= 1.0 if operator == INTEGRATED_RANDOM_WALK else 2 * kappa * math.sqrt(kappa)
                value[k + 1] = half * (half * (value[k] + gap * rise) + impulse * gap / 2)
                rise = half * (half * rise + impulse)
                slope[k + 1] = rise - kappa * value[k + 1]
        if operator == MATERN:
            # The symmetric process also responds to later shocks, which a backward pass adds.
            future = 0.0
            for k in range(starts[i + 1] - 2, starts[i] - 1, -1):
                future = half_decay[k] * (half_decay[k] * future + math.sqrt(kappa) * shocks[k])
                earlier = value[k]
                value[k] = earlier + future
                slope[k] = kappa * (future - earlier)
    return value, slope
