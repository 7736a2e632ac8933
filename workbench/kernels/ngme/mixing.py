"""The loops behind the Gibbs sampler's scores, which are the derivatives of the log-likelihood.

A shock of a random part is x = μ (V − E V) + √V N, where V is the mixing variable, N is standard normal, and
x and μ have length d. A name `by_a` means the derivative with respect to a.
"""

import math

import numpy as np
from scipy.special import erfcx

from workbench.arrays import Floats, Ints
from workbench.kernels.jit import kernel


def _mills_polynomial() -> Floats:
    """Mills's ratio at z, over t = 4 / (4 + z), as a polynomial in 2 t − 1. It is good to about 1e-10."""
    series = np.polynomial.chebyshev
    t = (series.chebpts1(15) + 1) / 2
    ratios = math.sqrt(math.pi / 2) * erfcx((4 / t - 4) / math.sqrt(2)) / t
    return np.array(series.cheb2poly(series.chebfit(2 * t - 1, ratios, 14))[::-1], dtype=float)


_MILLS_COEFFICIENTS = tuple(_mills_polynomial())
_SMALLEST_TERM = 1e-9  # of a series that starts at 1
_NEGLIGIBLE_LOG_WEIGHT = 60  # this far below the largest


@kernel
def inverse_gaussian_quantile_slope(v: Floats, h: Floats, nu: float) -> Floats:
    """d log V / d log ν at a fixed quantile of GIG(−½, ν, ν h²)."""
    slopes = np.empty(len(v))
    for k in range(len(v)):
        root = math.sqrt(nu * v[k])
        t = 4 * root / (4 * root + nu * (v[k] + h[k]))
        total = 0.0
        for coefficient in _MILLS_COEFFICIENTS:
            total = total * (2 * t - 1) + coefficient
        slopes[k] = 1 - 2 * root * t * total
    return slopes


@kernel
def gamma_quantile_slope(x: Floats, shape: Floats, digamma: Floats) -> Floats:
    """d log x / d log shape at a fixed quantile of the gamma law with mean 1. `digamma` is of the shape."""
    slopes = np.empty(len(x))
    for k in range(len(x)):
        a = shape[k]
        value = x[k] * shape[k]
        if value > a + 12 + 5 * math.sqrt(a):  # the tail is all but exponential, with this mean excess
            excess = value / (value - a + 1)
            slopes[k] = excess * (math.log(value + excess) - digamma[k]) / x[k] - 1
            continue
        # The series of the incomplete gamma function, differentiated by its shape.
        term = 1.0
        gap = digamma[k] + 1 / a - math.log(value)
        total = 0.0
        n = 1
        while term > _SMALLEST_TERM:
            total += term * gap
            share = 1 / (a + n)
            term = term * value * share
            gap += share
            n += 1
        slopes[k] = total - 1
    return slopes


@kernel
def shock_scores(
    mean: Floats, covariance: Floats, excess: Floats, precision: Floats, skew: Floats, offsets: Ints
) -> tuple[Floats, Floats, Floats, Floats]:
    """Derivatives of log p(Y | V), from the shocks' posterior `mean` (n, d) and `covariance` (n, d, d).

    `excess` (n,) is V − E V. Returned are each subject's derivatives by A (m, d, d), where x becomes
    (I + A) x, and by μ (m, d); then each shock's by its `excess` and by its variance, both (n,).
    """
    n, d = mean.shape
    m = len(offsets) - 1
    by_root = np.empty((m, d, d))
    by_skew = np.empty((m, d))
    by_excess = np.zeros(n)
    by_variance = np.zeros(n)
    for a in range(d):
        for k in range(n):
            by_mean = (mean[k, a] - skew[a] * excess[k]) * precision[k]
            by_excess[k] += skew[a] * by_mean
            by_variance[k] += (
                by_mean * by_mean + (covariance[k, a, a] * precision[k] - 1) * precision[k]
            ) / 2
        for b in range(d):
            for i in range(m):
                root_sum = skew_sum = 0.0
                for k in range(np.uint64(offsets[i]), np.uint64(offsets[i + 1])):
                    by_mean = (mean[k, a] - skew[a] * excess[k]) * precision[k]
                    root_sum += by_mean * mean[k, b] + covariance[k, a, b] * precision[k] - (a == b)
                    skew_sum += by_mean * excess[k]
                by_root[i, a, b] = root_sum
                by_skew[i, a] = skew_sum
    return by_root, by_skew, by_excess, by_variance


@kernel
def subject_products(columns: Floats, vector: Floats, offsets: Ints) -> Floats:
    """(m, p) each subject's X' vector, for `columns` (p, N)."""
    products = np.empty((len(offsets) - 1, len(columns)))
    for a in range(len(columns)):
        for i in range(len(offsets) - 1):
            total = 0.0
            for j in range(np.uint64(offsets[i]), np.uint64(offsets[i + 1])):
                total += columns[a, j] * vector[j]
            products[i, a] = total
    return products


@kernel
def integrate_effects(
    information: Floats,
    linear: Floats,
    skew: Floats,
    v: Floats,
    excess: Floats,
    log_prior: Floats,
    score: Floats,
    centre_slope: float,
) -> tuple[Floats, Floats, Floats]:
    """Scores by A, μ and log ν, as in `shock_scores`, averaged over each subject's V on a grid.

    The data give subject i's shock x the log-likelihood Σ_a linear[i, a] x_a − information[i, a] x_a² / 2,
    on axes where μ is skew[i]. The grid has the values `v`, with `score` the prior's by log ν.
    """
    m, d = linear.shape
    by_root = np.zeros((m, d, d))
    by_skew = np.zeros((m, d))
    by_nu = np.zeros(m)
    weight = np.empty(len(v))  # the posterior of V on the grid, up to a constant
    by_mean = np.empty((d, len(v)))  # the derivative of log p(data | V) by the mean of x
    shrink = np.empty((d, len(v)))  # the posterior variance of x over its prior variance
    for i in range(m):
        # The weights, first as logarithms.
        for g in range(len(v)):
            weight[g] = log_prior[g]
        for a in range(d):
            for g in range(len(v)):
                mean = skew[i, a] * excess[g]
                gap = linear[i, a] - information[i, a] * mean
                shrink[a, g] = 1 / (1 + information[i, a] * v[g])
                by_mean[a, g] = gap * shrink[a, g]
                weight[g] += (mean * (linear[i, a] + gap) + v[g] * gap * by_mean[a, g]) / 2
        highest = -math.inf
        for g in range(len(v)):
            highest = max(highest, weight[g])
        for g in range(len(v)):
            matters = weight[g] > highest - _NEGLIGIBLE_LOG_WEIGHT
            weight[g] = math.exp(weight[g] - highest) if matters else 0.0
        for a in range(d):
            for g in range(len(v)):
                weight[g] *= math.sqrt(shrink[a, g])

        # The weighted means of the scores.
        total = shape = 0.0
        for g in range(len(v)):
            total += weight[g]
            shape += weight[g] * score[g]
        by_nu[i] = shape / total
        for a in range(d):
            skew_sum = shift = spread = 0.0
            for g in range(len(v)):
                skew_sum += weight[g] * by_mean[a, g] * excess[g]
                shift += weight[g] * by_mean[a, g]
                spread += weight[g] * (1 - shrink[a, g])
            by_skew[i, a] = skew_sum / total
            by_nu[i] -= centre_slope * skew[i, a] * shift / total
            for b in range(d):
                root = 0.0
                for g in range(len(v)):
                    root += weight[g] * by_mean[a, g] * (skew[i, b] * excess[g] + v[g] * by_mean[b, g])
                by_root[i, a, b] = (root - spread * (a == b)) / total
    return by_root, by_skew, by_nu
