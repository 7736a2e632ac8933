"""The Kalman filter that gives the exact likelihood when all laws are normal, in time linear in the rows.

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

Transition = tuple[float, float, float, float, float, float, float]
NOISE_VARIANCE, PROCESS_VARIANCE, KAPPA = range(3)  # the columns of `scalars`
FORGETTING_TIME = 100  # over κ: after this long a stationary process has forgotten its start


@kernel
def transition(operator: int, variance: float, kappa: float, gap: float) -> Transition:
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
    width = len(columns)
    q = factors.shape[1]
    determinants = np.zeros(len(scalars))
    products = np.zeros((len(scalars), width - q, width - q))
    value = np.empty(width)  # the filtered state, with each column in turn taken as the response
    slope = np.empty(width)
    error = np.empty(width)
    gram = np.empty((width, width))
    loaded = np.empty((width, q))
    core = np.empty((q, q))
    end = 0
    while end < len(scalars):
        begin = end
        end = _end_of_equal_rows(scalars, begin)
        noise = scalars[begin, NOISE_VARIANCE]
        variance = scalars[begin, PROCESS_VARIANCE]
        kappa = scalars[begin, KAPPA]
        # The log determinant is shared + log(pending). Multiplying first saves a logarithm in each row.
        shared = 0.0
        pending = 1.0
        for i in range(len(offsets) - 1):
            # A random walk starts at rest at time 0, and a stationary process long ago.
            first = time[offsets[i]]
            gap = first if operator == INTEGRATED_RANDOM_WALK else FORGETTING_TIME / kappa
            t00, t01, t10, t11, q00, q01, q11 = transition(operator, variance, kappa, gap)
            p00 = p01 = p11 = 0.0  # the state's covariance P
            value[:] = 0.0
            slope[:] = 0.0
            gram[:] = 0.0
            for j in range(np.uint64(offsets[i]), np.uint64(offsets[i + 1])):
                if j > np.uint64(offsets[i]) and time[j] - time[j - np.uint64(1)] != gap:
                    gap = time[j] - time[j - np.uint64(1)]
                    t00, t01, t10, t11, q00, q01, q11 = transition(operator, variance, kappa, gap)
                # Predict: P becomes T P T' + Q.
                a00 = t00 * p00 + t01 * p01
                a01 = t00 * p01 + t01 * p11
                p11 = t10 * (t10 * p00 + 2 * t11 * p01) + t11 * t11 * p11 + q11
                p00 = a00 * t00 + a01 * t01 + q00
                p01 = a00 * t10 + a01 * t11 + q01
                # Update by the row.
                precision = 1 / (p00 + noise)
                pending *= p00 + noise
                if not 1e-100 < pending < 1e100:
                    shared += math.log(pending)
                    pending = 1.0
                gain0 = p00 * precision
                gain1 = p01 * precision
                p00, p01, p11 = gain0 * noise, gain1 * noise, p11 - gain1 * p01
                for a in range(width):
                    forecast = t00 * value[a] + t01 * slope[a]
                    innovation = columns[a, j] - forecast
                    error[a] = innovation
                    slope[a] = t10 * value[a] + t11 * slope[a] + gain1 * innovation
                    value[a] = forecast + gain0 * innovation
                    for b in range(a + 1):
                        gram[a, b] += innovation * precision * error[b]
            if len(grams):
                for a in range(width):
                    for b in range(a + 1):
                        grams[i, a, b] = grams[i, b, a] = gram[a, b]
            for point in range(begin, end):
                determinants[point] += _remove_effects(gram, factors[point], loaded, core, products[point])
        for point in range(begin, end):
            determinants[point] += shared + math.log(pending)
    return determinants, products


@inner
def _end_of_equal_rows(scalars: Floats, begin: int) -> int:
    """The first row after `begin` that differs from it, or the number of rows."""
    for row in range(begin + 1, len(scalars)):
        for column in range(scalars.shape[1]):
            if scalars[row, column] != scalars[begin, column]:
                return row
    return len(scalars)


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
