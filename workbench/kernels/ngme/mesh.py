"""Lay a mesh of times for each subject, and discretise the process's differential operator on it.

Row k of an operator K has three entries. For a causal operator they multiply W at nodes k − 2, k − 1 and k,
and W is at rest until just before the first node. For the symmetric Matérn they multiply nodes k − 1, k and
k + 1, with Neumann ends. The shocks K W are independent, and shock k gathers the noise of a length h_k.
"""

import math

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.kernels.jit import kernel
from workbench.kernels.ngme.codes import EXPONENTIAL, INTEGRATED_RANDOM_WALK, MATERN

_GROWTH = 1.25  # outside a subject's visits, each cell is this many times as long as the one before


@kernel
def place_nodes(
    time: Floats, offsets: Ints, operator: int, shortest: float, longest: float, margin: float, room: int,
    heads: Floats,
) -> tuple[Floats, Ints]:  # fmt: skip
    """The nodes of all subjects, and where each subject's nodes start.

    Nodes lie at the visits. Gaps under `shortest` get no new node, and gaps over `longest` are split.
    A random walk's nodes start at 0. Other meshes reach `margin` back, and the symmetric one as far on.
    A subject whose `heads` are not NaN starts with those nodes. `room` bounds the number of nodes.
    """
    nodes = np.empty(room)
    starts = np.zeros(len(offsets), np.int64)
    n_margin = max(math.ceil(math.log1p(margin / longest * (_GROWTH - 1)) / math.log(_GROWTH)), 1)
    reach = np.empty(n_margin)  # how far each node of a margin lies from the nearest visit
    for k in range(n_margin):
        reach[k] = longest * (_GROWTH ** (k + 1) - 1) / (_GROWTH - 1)
    n = 0
    for i in range(len(offsets) - 1):
        first = time[offsets[i]]
        last = time[offsets[i + 1] - 1]
        if i < len(heads) and not math.isnan(heads[i, 0]):
            for k in range(heads.shape[1]):
                first = heads[i, k]
                nodes[n + k] = first
            n += heads.shape[1] - 1
        elif operator == INTEGRATED_RANDOM_WALK:
            first = 0.0
        else:
            for k in range(n_margin):
                nodes[n + k] = first - reach[n_margin - 1 - k]
            n += n_margin
        nodes[n] = first
        n += 1
        for j in range(offsets[i], offsets[i + 1]):
            gap = time[j] - nodes[n - 1]
            if gap >= shortest:
                pieces = math.ceil(gap / longest)
                for k in range(pieces):
                    nodes[n + k] = time[j] - gap * (pieces - 1 - k) / pieces
                n += pieces
        if nodes[n - 1] < last or nodes[n - 1] == first:  # every visit must lie in a cell
            nodes[n] = nodes[n - 1] + shortest
            n += 1
        if operator == MATERN:
            for k in range(n_margin):
                nodes[n + k] = nodes[n - 1] + reach[k]
            n += n_margin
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
    bands = np.zeros((3, len(after)))
    slopes = np.zeros((3, len(after)))
    determinants = np.zeros(len(starts) - 1)
    power = 0.5 if operator == EXPONENTIAL else 1.5
    size = 1 / scale
    if operator != INTEGRATED_RANDOM_WALK:
        size /= math.sqrt(2 * kappa) if operator == EXPONENTIAL else 2 * kappa**1.5
    for i in range(len(starts) - 1):
        pivot = 1.0
        pivot_slope = 0.0
        above = 0.0
        for k in range(starts[i], starts[i + 1]):
            if operator == EXPONENTIAL:
                half = kappa * after[k] / 2
                row = (0.0, half - 1, half + 1)  # κ + ∂
                change = (0.0, half, half)  # d row / d log κ
            else:
                back = 1 / before[k] if before[k] > 0 else 0.0
                ahead = 1 / after[k] if after[k] > 0 else 0.0
                mass = kappa * kappa * (before[k] + after[k]) / 2
                if operator == MATERN:  # κ² − ∂²
                    row = (-back, mass + back + ahead, -ahead)
                    change = (0.0, 2 * mass, 0.0)
                else:  # (κ + ∂)², with κ = 0 for the random walk
                    row = (back - kappa, mass - back - ahead, ahead + kappa)
                    change = (-kappa, 2 * mass, kappa)
            if operator == MATERN:  # the pivots of K = L D L'
                ratio = above / pivot
                pivot = row[1] - ratio * above
                pivot_slope = change[1] + ratio * ratio * pivot_slope
                above = row[2]
            else:  # K is triangular, so its pivots are its diagonal
                pivot = row[2]
                pivot_slope = change[2]
            determinants[i] += pivot_slope / pivot - power
            for a in range(3):
                if operator == MATERN or k - starts[i] + a >= 2:
                    bands[a, k] = size * row[a]
                    slopes[a, k] = size * (change[a] - power * row[a])
    return bands, slopes, determinants
