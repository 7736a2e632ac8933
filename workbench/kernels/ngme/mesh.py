"""Meshes, and the operators discretised on them.

Row k of an operator K has three entries. For a causal operator they multiply W at nodes k − 2, k − 1 and k,
and W is at rest until just before the first node. For the symmetric Matérn they multiply nodes k − 1, k and
k + 1, with Neumann ends. The shocks K W are independent, and shock k gathers the noise of a length h_k.
"""

import math

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.kernels.jit import kernel
from workbench.kernels.ngme.codes import EXPONENTIAL, INTEGRATED_RANDOM_WALK, MATERN

_GROWTH = 1.25  # of each cell over the one before, beyond a subject's visits


@kernel
def place_nodes(
    time: Floats, offsets: Ints, operator: int, shortest: float, longest: float, margin: float, room: int,
    heads: Floats,
) -> tuple[Floats, Ints]:  # fmt: skip
    """Nodes at each subject's times, merged within `shortest` and split beyond `longest`, and their offsets.

    A random walk's nodes start at 0. Other meshes reach `margin` back, and the symmetric one as far on.
    A subject whose `heads` are not NaN starts with those nodes. `room` bounds the number of nodes.
    """
    nodes, starts = np.empty(room), np.zeros(len(offsets), np.int64)
    beyond = max(math.ceil(math.log1p(margin / longest * (_GROWTH - 1)) / math.log(_GROWTH)), 1)
    reach = np.empty(beyond)
    for k in range(beyond):
        reach[k] = longest * (_GROWTH ** (k + 1) - 1) / (_GROWTH - 1)
    n = 0
    for i in range(len(offsets) - 1):
        first, last = time[offsets[i]], time[offsets[i + 1] - 1]
        if i < len(heads) and not math.isnan(heads[i, 0]):
            for k in range(heads.shape[1]):
                nodes[n + k] = first = heads[i, k]
            n += heads.shape[1] - 1
        elif operator == INTEGRATED_RANDOM_WALK:
            first = 0.0
        else:
            for k in range(beyond):
                nodes[n + k] = first - reach[beyond - 1 - k]
            n += beyond
        nodes[n] = first
        n += 1
        for j in range(offsets[i], offsets[i + 1]):
            gap = time[j] - nodes[n - 1]
            if gap >= shortest:
                pieces = math.ceil(gap / longest)
                for k in range(pieces):
                    nodes[n + k] = time[j] - gap * (pieces - 1 - k) / pieces
                n += pieces
        if nodes[n - 1] < last or nodes[n - 1] == first:
            nodes[n] = nodes[n - 1] + shortest
            n += 1
        if operator == MATERN:
            for k in range(beyond):
                nodes[n + k] = nodes[n - 1] + reach[k]
            n += beyond
        starts[i + 1] = n
    return nodes[:n].copy(), starts


@kernel
def locate(time: Floats, offsets: Ints, nodes: Floats, starts: Ints) -> Ints:
    """For each row, the node at which its cell begins."""
    cells = np.empty(len(time), np.int64)
    for i in range(len(offsets) - 1):
        k = starts[i]
        for j in range(offsets[i], offsets[i + 1]):
            while k + 2 < starts[i + 1] and nodes[k + 1] <= time[j]:
                k += 1
            cells[j] = k
    return cells


@kernel
def operator_bands(
    operator: int, before: Floats, after: Floats, starts: Ints, kappa: float, scale: float
) -> tuple[Floats, Floats, Floats]:
    """K and dK / d log κ as (3, nodes), and each subject's d log det K / d log κ.

    `before` and `after` are the lengths of the two cells under each row, and 0 where there is none.
    `scale` is the SD of a stationary process, or that of a random walk's slope after one unit of time.
    """
    bands, slopes = np.zeros((3, len(after))), np.zeros((3, len(after)))
    determinants = np.zeros(len(starts) - 1)
    power = 0.5 if operator == EXPONENTIAL else 1.5
    size = 1 / scale
    if operator != INTEGRATED_RANDOM_WALK:
        size /= math.sqrt(2 * kappa) if operator == EXPONENTIAL else 2 * kappa**1.5
    for i in range(len(starts) - 1):
        pivot, pivot_slope, above = 1.0, 0.0, 0.0
        for k in range(starts[i], starts[i + 1]):
            if operator == EXPONENTIAL:
                half = kappa * after[k] / 2
                row, change = (0.0, half - 1, half + 1), (0.0, half, half)
            else:
                back = 1 / before[k] if before[k] > 0 else 0.0
                ahead = 1 / after[k] if after[k] > 0 else 0.0
                mass = kappa * kappa * (before[k] + after[k]) / 2
                if operator == MATERN:  # κ² − ∂²
                    row, change = (-back, mass + back + ahead, -ahead), (0.0, 2 * mass, 0.0)
                else:  # (κ + ∂)², with κ = 0 for the random walk
                    row = (back - kappa, mass - back - ahead, ahead + kappa)
                    change = (-kappa, 2 * mass, kappa)
            if operator == MATERN:  # the pivots of K = L D L'
                ratio = above / pivot
                pivot, pivot_slope = row[1] - ratio * above, change[1] + ratio * ratio * pivot_slope
                above = row[2]
            else:
                pivot, pivot_slope = row[2], change[2]
            determinants[i] += pivot_slope / pivot - power
            for a in range(3):
                if operator == MATERN or k - starts[i] + a >= 2:
                    bands[a, k], slopes[a, k] = size * row[a], size * (change[a] - power * row[a])
    return bands, slopes, determinants
