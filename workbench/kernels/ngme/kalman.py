"""The exact Gaussian likelihood, in time linear in the rows.

The state is the process and its slope. Random effects stay out of it: the filter whitens their columns
along with the others, and Woodbury's identity then removes them subject by subject.
"""

import math

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.kernels.jit import kernel
from workbench.kernels.lanes import inner
from workbench.kernels.linalg import cholesky, log_determinant, solve_lower
from workbench.kernels.ngme.codes import ABSENT, EXPONENTIAL, INTEGRATED_RANDOM_WALK

Step = tuple[float, float, float, float, float, float, float]


@kernel
def transition(operator: int, variance: float, kappa: float, gap: float) -> Step:
    """The state's transition matrix over `gap`, by rows, and then its noise's covariance (00, 01, 11)."""
    if operator == ABSENT:
        return 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    if operator == INTEGRATED_RANDOM_WALK:
        slope = variance * gap
        return 1.0, gap, 0.0, 1.0, slope * gap * gap / 3, slope * gap / 2, slope
    x = kappa * gap
    decay = math.exp(-x)
    left = variance * decay * decay
    if operator == EXPONENTIAL:
        return decay, 0.0, 0.0, 0.0, variance - left, 0.0, 0.0
    value = variance - left * (1 + 2 * x * (1 + x))
    slope = kappa * kappa * (variance - left * (1 - 2 * x * (1 - x)))
    cross = 2 * kappa * x * x * left
    return decay * (1 + x), decay * gap, -decay * kappa * x, decay * (1 - x), value, cross, slope


@kernel
def transitions(operator: int, variance: float, kappa: float, gaps: Floats) -> Floats:
    """(n, 7) `transition` over each gap."""
    steps = np.empty((len(gaps), 7))
    for j in range(len(gaps)):
        step = transition(operator, variance, kappa, gaps[j])
        for k in range(7):
            steps[j, k] = step[k]
    return steps


@kernel
def cross_products(
    columns: Floats,
    time: Floats,
    offsets: Ints,
    operator: int,
    scalars: Floats,
    factors: Floats,
    grams: Floats,
) -> tuple[Floats, Floats]:
    """log det V and C' V⁻¹ C, summed over subjects, at each of k points of the parameters.

    `columns` is (q + c, N): those of the random effects, then C. A row of `scalars` (k, 3) is the noise
    variance, the process variance and κ; `factors` (k, q, q) are roots of the random effects' covariance.
    Neighbouring points with equal `scalars` share one pass over the rows. Unless `grams` is empty, it gets
    each subject's products of all the columns, whitened by the last point's process and noise.
    """
    width, q = len(columns), factors.shape[1]
    determinants, products = np.zeros(len(scalars)), np.zeros((len(scalars), width - q, width - q))
    value, slope, error = np.empty(width), np.empty(width), np.empty(width)
    gram, loaded, core = np.empty((width, width)), np.empty((width, q)), np.empty((q, q))
    end = 0
    while end < len(scalars):
        begin, end = end, end + 1
        noise, variance, kappa = scalars[begin, 0], scalars[begin, 1], scalars[begin, 2]
        while end < len(scalars) and (scalars[end, 0], scalars[end, 1], scalars[end, 2]) == (
            noise,
            variance,
            kappa,
        ):
            end += 1
        shared, pending = 0.0, 1.0  # of the log determinant, and its factors that await one logarithm
        for i in range(len(offsets) - 1):
            # A random walk starts at rest at time 0. To a stationary process, 100/κ is an eternity.
            first = time[offsets[i]]
            gap = first if operator == INTEGRATED_RANDOM_WALK else 100 / kappa
            t00, t01, t10, t11, q00, q01, q11 = transition(operator, variance, kappa, gap)
            p00 = p01 = p11 = 0.0
            value[:], slope[:], gram[:] = 0.0, 0.0, 0.0
            for j in range(np.uint64(offsets[i]), np.uint64(offsets[i + 1])):
                if j > np.uint64(offsets[i]) and time[j] - time[j - np.uint64(1)] != gap:
                    gap = time[j] - time[j - np.uint64(1)]
                    t00, t01, t10, t11, q00, q01, q11 = transition(operator, variance, kappa, gap)
                a00, a01 = t00 * p00 + t01 * p01, t00 * p01 + t01 * p11
                p11 = t10 * (t10 * p00 + 2 * t11 * p01) + t11 * t11 * p11 + q11
                p00, p01 = a00 * t00 + a01 * t01 + q00, a00 * t10 + a01 * t11 + q01
                precision = 1 / (p00 + noise)
                pending *= p00 + noise
                if not 1e-100 < pending < 1e100:
                    shared, pending = shared + math.log(pending), 1.0
                gain0, gain1 = p00 * precision, p01 * precision
                p00, p01, p11 = gain0 * noise, gain1 * noise, p11 - gain1 * p01
                for a in range(width):
                    forecast = t00 * value[a] + t01 * slope[a]
                    error[a] = miss = columns[a, j] - forecast
                    slope[a] = t10 * value[a] + t11 * slope[a] + gain1 * miss
                    value[a] = forecast + gain0 * miss
                    for b in range(a + 1):
                        gram[a, b] += miss * precision * error[b]
            for a in range(width if len(grams) else 0):
                for b in range(a + 1):
                    grams[i, a, b] = grams[i, b, a] = gram[a, b]
            for point in range(begin, end):
                determinants[point] += _remove_effects(gram, factors[point], loaded, core, products[point])
        for point in range(begin, end):
            determinants[point] += shared + math.log(pending)
    return determinants, products


@inner
def _remove_effects(gram: Floats, factor: Floats, loaded: Floats, core: Floats, total: Floats) -> float:
    """Add C'C − C'ZF (I + F'Z'ZF)⁻¹ F'Z'C to `total`, and return log det(I + F'Z'ZF)."""
    width, q = loaded.shape
    for a in range(width):
        for b in range(q):
            loaded[a, b] = 0.0
            for k in range(q):
                loaded[a, b] += gram[max(a, k), min(a, k)] * factor[k, b]
    for a in range(q):
        for b in range(a + 1):
            core[a, b] = 1.0 if a == b else 0.0
            for k in range(q):
                core[a, b] += factor[k, a] * loaded[k, b]
    if not cholesky(core):
        return math.nan
    for a in range(q, width):
        solve_lower(core, loaded[a])
        for b in range(q, a + 1):
            entry = gram[a, b]
            for k in range(q):
                entry -= loaded[a, k] * loaded[b, k]
            total[a - q, b - q] += entry
            total[b - q, a - q] = total[a - q, b - q]
    return log_determinant(core)
