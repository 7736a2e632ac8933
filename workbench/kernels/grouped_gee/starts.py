"""The first groups of a grouped GEE: each subject's own least-squares coefficients, and k-means of them."""

import math

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.kernels.jit import kernel
from workbench.kernels.lanes import WIDTH, Lanes, as_lanes, at_least, at_most, inlined, repeat
from workbench.kernels.linalg import cholesky, cholesky_solve

_MIN_INFORMATION = 0.05  # in rows: with less, a subject's own coefficient is mostly noise
_MAX_SWEEPS = 100
_MIN_GAIN = 1e-12  # a point moves only for a gain above rounding error
_SQUARES, _MOVES = range(2)  # what a sweep gives for each run


@kernel
def own_coefficients(x: Floats, y: Floats, firsts: Ints, counts: Ints) -> tuple[Floats, int]:
    """(m, p): each subject's regression of y on the orthonormal x (p, N), and how many were shrunk.

    A subject with too few rows, or with a covariate that hardly varies, gets a prior worth one row.
    """
    p = len(x)
    coefficients = np.zeros((len(counts), p))
    factor = np.zeros((p, p))
    n_shrunk = 0
    for i in range(len(counts)):
        rows = range(np.uint64(firsts[i]), np.uint64(firsts[i] + counts[i]))
        for prior_rows in range(2):  # first without the prior
            for a in range(p):
                coefficients[i, a] = 0.0
                for t in rows:
                    coefficients[i, a] += x[a, t] * y[t]
                for b in range(a + 1):
                    entry = float(prior_rows) if a == b else 0.0
                    for t in rows:
                        entry += x[a, t] * x[b, t]
                    factor[a, b] = entry
            determined = cholesky(factor) and counts[i] >= p + 2
            for a in range(p):
                determined = determined and factor[a, a] ** 2 >= _MIN_INFORMATION
            if determined:
                break
            if prior_rows == 0:
                n_shrunk += 1
        cholesky_solve(factor, coefficients[i])
    return coefficients, n_shrunk


@kernel
def kmeans(points: Floats, seeds: Ints, runs: int) -> tuple[Ints, float]:
    """The labels and the sum of squares of the best run. No cluster is ever empty.

    It transfers single points, as Hartigan does, which finds better minima than Lloyd's algorithm. `WIDTH`
    runs go side by side until `runs` of them have settled. `seeds` (clusters, WIDTH) are distinct points,
    each run's first centres. Lanes cannot branch, so membership is a number, 0 or 1.
    """
    m, p = points.shape
    n_clusters = len(seeds)
    membership = np.zeros((m, n_clusters, WIDTH))
    first_centres = np.zeros((n_clusters, p, WIDTH))
    for g in range(n_clusters):
        for lane in range(WIDTH):
            membership[seeds[g, lane], g, lane] = 1.0
            for j in range(p):
                first_centres[g, j, lane] = points[seeds[g, lane], j]
    member = as_lanes(membership)
    centres = as_lanes(first_centres)
    sizes = as_lanes(np.ones((n_clusters, WIDTH)))
    costs = as_lanes(np.zeros((n_clusters, WIDTH)))
    sweep = np.zeros((2, WIDTH))
    best = 0
    for _ in range(_MAX_SWEEPS):
        moves = squares = repeat(0.0)
        for i in range(m):
            # What the point adds to each cluster's sum of squares: nothing, if it is alone there.
            lowest_cost = repeat(math.inf)
            for g in range(n_clusters):
                distance = repeat(0.0)
                for j in range(p):
                    distance += (points[i, j] - centres[g, j]) * (points[i, j] - centres[g, j])
                squares += member[i, g] * distance
                others = sizes[g] - member[i, g]
                factor = sizes[g] / at_least(sizes[g] + 1.0 - 2.0 * member[i, g], 1.0)
                costs[g] = distance * factor * at_most(others, 1.0) - _MIN_GAIN * member[i, g]
                lowest_cost = at_most(lowest_cost, costs[g])
            # It joins the first cluster of the lowest cost, and the centres follow.
            unplaced = repeat(1.0)
            for g in range(n_clusters):
                joins = unplaced * _is_zero(costs[g] - lowest_cost)
                unplaced -= joins
                change = joins - member[i, g]
                moves += change * change
                member[i, g] = joins
                sizes[g] += change
                pull = change / sizes[g]
                for j in range(p):
                    centres[g, j] += pull * (points[i, j] - centres[g, j])
        as_lanes(sweep)[_SQUARES] = squares
        as_lanes(sweep)[_MOVES] = moves
        n_settled = 0
        for lane in range(WIDTH):
            if sweep[_MOVES, lane] == 0:
                if n_settled == 0 or sweep[_SQUARES, lane] < sweep[_SQUARES, best]:
                    best = lane
                n_settled += 1
        if n_settled >= runs:
            break
    labels = np.zeros(m, np.int64)
    for i in range(m):
        for g in range(n_clusters):
            labels[i] += g * int(membership[i, g, best])
    return labels, sweep[_SQUARES, best]


@inlined
def _is_zero(x: Lanes) -> Lanes:
    """1 where x is 0, and 0 where it is positive."""
    return 1.0 - at_most(x * 1e300, 1.0)
