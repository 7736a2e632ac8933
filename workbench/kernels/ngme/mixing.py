"""Passes over the shocks of one random part: x = μ (V − E V) + √V N, with x and μ of length d."""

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


_MILLS = tuple(_mills_polynomial())


@kernel
def inverse_gaussian_flow(v: Floats, h: Floats, nu: float) -> Floats:
    """d log V / d log ν at a fixed quantile of GIG(−½, ν, ν h²)."""
    flow = np.empty(len(v))
    for k in range(len(v)):
        root = math.sqrt(nu * v[k])
        t = 4 * root / (4 * root + nu * (v[k] + h[k]))
        total = 0.0
        for coefficient in _MILLS:
            total = total * (2 * t - 1) + coefficient
        flow[k] = 1 - 2 * root * t * total
    return flow


@kernel
def gamma_flow(x: Floats, shape: Floats, digamma: Floats) -> Floats:
    """d log x / d log shape at a fixed quantile of the gamma law with mean 1. `digamma` is of the shape."""
    flow = np.empty(len(x))
    for k in range(len(x)):
        a, value = shape[k], x[k] * shape[k]
        if value > a + 12 + 5 * math.sqrt(a):  # the tail is all but exponential, with this mean excess
            excess = value / (value - a + 1)
            flow[k] = excess * (math.log(value + excess) - digamma[k]) / x[k] - 1
            continue
        # The series of the incomplete gamma function, differentiated by its shape.
        term, gap, total, n = 1.0, digamma[k] + 1 / a - math.log(value), 0.0, 1
        while term > 1e-9:
            total += term * gap
            share = 1 / (a + n)
            term, gap, n = term * value * share, gap + share, n + 1
        flow[k] = total - 1
    return flow


@kernel
def shock_scores(
    mean: Floats, covariance: Floats, excess: Floats, precision: Floats, skew: Floats, offsets: Ints
) -> tuple[Floats, Floats, Floats, Floats]:
    """Derivatives of log p(Y | V), from the shocks' posterior `mean` (n, d) and `covariance` (n, d, d).

    `excess` (n,) is V − E V. Returned are each subject's derivatives by A (m, d, d), where x becomes
    (I + A) x, and by μ (m, d); then each shock's by its `excess` and by its variance, both (n,).
    """
    (n, d), m = mean.shape, len(offsets) - 1
    by_root, by_skew = np.empty((m, d, d)), np.empty((m, d))
    by_excess, by_variance = np.zeros(n), np.zeros(n)
    for a in range(d):
        for k in range(n):
            pull = (mean[k, a] - skew[a] * excess[k]) * precision[k]
            by_excess[k] += skew[a] * pull
            by_variance[k] += (pull * pull + (covariance[k, a, a] * precision[k] - 1) * precision[k]) / 2
        for b in range(d):
            for i in range(m):
                root = tilt = 0.0
                for k in range(np.uint64(offsets[i]), np.uint64(offsets[i + 1])):
                    pull = (mean[k, a] - skew[a] * excess[k]) * precision[k]
                    root += pull * mean[k, b] + covariance[k, a, b] * precision[k] - (a == b)
                    tilt += pull * excess[k]
                by_root[i, a, b], by_skew[i, a] = root, tilt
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
    by_root, by_skew, by_nu = np.zeros((m, d, d)), np.zeros((m, d)), np.zeros(m)
    weight, pull, shrink = np.empty(len(v)), np.empty((d, len(v))), np.empty((d, len(v)))
    for i in range(m):
        for g in range(len(v)):
            weight[g] = log_prior[g]
        for a in range(d):
            for g in range(len(v)):
                mean = skew[i, a] * excess[g]
                gap = linear[i, a] - information[i, a] * mean
                shrink[a, g] = 1 / (1 + information[i, a] * v[g])
                pull[a, g] = gap * shrink[a, g]
                weight[g] += (mean * (linear[i, a] + gap) + v[g] * gap * pull[a, g]) / 2
        highest = -math.inf
        for g in range(len(v)):
            highest = max(highest, weight[g])
        for g in range(len(v)):
            weight[g] = math.exp(weight[g] - highest) if weight[g] > highest - 60 else 0.0
        for a in range(d):
            for g in range(len(v)):
                weight[g] *= math.sqrt(shrink[a, g])
        total = shape = 0.0
        for g in range(len(v)):
            total += weight[g]
            shape += weight[g] * score[g]
        by_nu[i] = shape / total
        for a in range(d):
            tilt = shift = spread = 0.0
            for g in range(len(v)):
                tilt += weight[g] * pull[a, g] * excess[g]
                shift += weight[g] * pull[a, g]
                spread += weight[g] * (1 - shrink[a, g])
            by_skew[i, a] = tilt / total
            by_nu[i] -= centre_slope * skew[i, a] * shift / total
            for b in range(d):
                root = 0.0
                for g in range(len(v)):
                    root += weight[g] * pull[a, g] * (skew[i, b] * excess[g] + v[g] * pull[b, g])
                by_root[i, a, b] = (root - spread * (a == b)) / total
    return by_root, by_skew, by_nu
