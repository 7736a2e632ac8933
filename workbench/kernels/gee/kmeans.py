"""k-means by Hartigan's transfers of single points, which find better minima than Lloyd's algorithm."""

import math

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.kernels.jit import kernel
from workbench.kernels.lanes import WIDTH, Lanes, as_lanes, at_least, at_most, inlined, repeat

_MOST_SWEEPS = 100
_LOYALTY = 1e-12  # a point moves only for a gain above rounding error


@kernel
def kmeans(points: Floats, seeds: Ints, runs: int) -> tuple[Ints, float]:
    """The labels and the sum of squares of the best run. No cluster is ever empty.

    `WIDTH` runs go side by side until `runs` of them have settled. `seeds` (clusters, WIDTH) are distinct
    points, each run's first centres. A point's share in a cluster is 0 or 1.
    """
    (m, p), count = points.shape, len(seeds)
    shares, first = np.zeros((m, count, WIDTH)), np.zeros((count, p, WIDTH))
    for g in range(count):
        for lane in range(WIDTH):
            shares[seeds[g, lane], g, lane] = 1.0
            for j in range(p):
                first[g, j, lane] = points[seeds[g, lane], j]
    outcome, best = np.zeros((2, WIDTH)), 0
    member, centres = as_lanes(shares), as_lanes(first)
    sizes, costs = as_lanes(np.ones((count, WIDTH))), as_lanes(np.zeros((count, WIDTH)))
    for _ in range(_MOST_SWEEPS):
        moves = squares = repeat(0.0)
        for i in range(m):
            # What the point adds to each cluster's sum of squares: nothing, if it is alone there.
            least = repeat(math.inf)
            for g in range(count):
                distance = repeat(0.0)
                for j in range(p):
                    distance += (points[i, j] - centres[g, j]) * (points[i, j] - centres[g, j])
                squares += member[i, g] * distance
                others = sizes[g] - member[i, g]
                factor = sizes[g] / at_least(sizes[g] + 1.0 - 2.0 * member[i, g], 1.0)
                costs[g] = distance * factor * at_most(others, 1.0) - _LOYALTY * member[i, g]
                least = at_most(least, costs[g])
            unplaced = repeat(1.0)
            for g in range(count):
                joins = unplaced * _is_zero(costs[g] - least)
                unplaced -= joins
                change = joins - member[i, g]
                moves += change * change
                member[i, g] = joins
                sizes[g] += change
                pull = change / sizes[g]
                for j in range(p):
                    centres[g, j] += pull * (points[i, j] - centres[g, j])
        as_lanes(outcome)[0], as_lanes(outcome)[1] = squares, moves
        settled = 0
        for lane in range(WIDTH):
            if outcome[1, lane] == 0:
                best = lane if settled == 0 or outcome[0, lane] < outcome[0, best] else best
                settled += 1
        if settled >= runs:
            break
    labels = np.zeros(m, np.int64)
    for i in range(m):
        for g in range(count):
            labels[i] += g * int(shares[i, g, best])
    return labels, outcome[0, best]


@inlined
def _is_zero(x: Lanes) -> Lanes:
    """1 where x is 0, and 0 where it is positive."""
    return 1.0 - at_most(x * 1e300, 1.0)
