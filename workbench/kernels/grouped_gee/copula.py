"""The probability of a discrete series under a Gaussian copula: each z of N(0, R) lies between two limits.

It is a product over visits of the chance of each response, given the earlier ones. After each visit, the
law of z is replaced by the normal one with the same mean and covariance (Mendell and Elston 1974). The
result is approximate, but the chances of all series still add up to one.
"""

import math

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.kernels.gee.blocks import AR1, EXCHANGEABLE, GAP, OCCASION, UNSTRUCTURED
from workbench.kernels.jit import kernel
from workbench.kernels.lanes import WIDTH, inner

_FARTHEST = 30.0  # standard deviations; not far beyond this, erfc underflows
_LOWER, _UPPER = range(2)  # the rows of `limits`


@kernel
def copula_logliks(
    data: Floats, starts: Ints, counts: Ints, structure: int, alpha: Floats, limits: Floats
) -> Floats:
    """(m,) log probabilities, for `limits` (2, slots, WIDTH). `alpha` is R, or [[α]] with α ≥ 0."""
    out = np.zeros(len(counts))
    size = counts[0] if structure == UNSTRUCTURED else 0
    means = np.zeros(size)
    cov = np.zeros((size, size))
    for i in range(len(counts)):
        slots = slice(starts[i // WIDTH], starts[i // WIDTH] + counts[i])
        lane = i % WIDTH
        visits = data[slots, :, lane]
        own_limits = limits[:, slots, lane]
        if structure == UNSTRUCTURED:
            out[i] = _by_elimination(visits, own_limits, alpha, means, cov)
        else:
            out[i] = _by_filter(visits, own_limits, structure, alpha[0, 0])
    return out


@inner
def _observe(lower: float, upper: float, mean: float, variance: float) -> tuple[float, float, float]:
    """log P(lower < z < upper) for a normal z, its slope in the mean, and minus its curvature."""
    scale = 1.0 / math.sqrt(variance)
    a = (lower - mean) * scale
    b = (upper - mean) * scale
    if a + b < 0:  # erfc is accurate in the upper tail, so mirror the interval
        a, b = -b, -a
        scale = -scale
    beyond = max(a - _FARTHEST, 0.0)
    a -= beyond
    b -= beyond

    # P(a < z < b), and the mean of z and of z² - 1 over that interval.
    chance = 0.5 * math.erfc(a / math.sqrt(2.0))
    first_moment = math.exp(-0.5 * a * a)
    second_moment = a * first_moment if first_moment > 0 else 0.0
    if b < math.inf:
        density = math.exp(-0.5 * b * b)
        chance -= 0.5 * math.erfc(b / math.sqrt(2.0))
        first_moment -= density
        second_moment -= b * density
    first_moment /= math.sqrt(2.0 * math.pi) * chance
    second_moment /= math.sqrt(2.0 * math.pi) * chance
    curvature = min(first_moment * first_moment - second_moment, 1.0) / variance
    return math.log(chance) - _FARTHEST * beyond, scale * first_moment, curvature


@inner
def _by_filter(visits: Floats, limits: Floats, structure: int, alpha: float) -> float:
    """z is a signal plus noise, as in `gee.whiten`."""
    signal = 0.0  # its variance
    if structure == EXCHANGEABLE:
        signal = alpha
    elif structure == AR1:
        signal = 1.0
    total = 0.0
    state = 0.0
    uncertainty = signal
    for t in range(len(visits)):
        if structure == AR1:
            rho = alpha ** visits[t, GAP]
            state = rho * state
            uncertainty = 1.0 + rho * rho * (uncertainty - 1.0)
        variance = uncertainty + 1.0 - signal
        loglik, slope, curvature = _observe(limits[_LOWER, t], limits[_UPPER, t], state, variance)
        total += loglik
        state += uncertainty * slope
        uncertainty -= uncertainty * uncertainty * curvature
    return total


@inner
def _by_elimination(visits: Floats, limits: Floats, alpha: Floats, means: Floats, cov: Floats) -> float:
    """For an unstructured R: each visit updates the mean and covariance of all the later ones."""
    n = len(visits)
    total = 0.0
    for t in range(n):
        means[t] = 0.0
        for s in range(t + 1):
            cov[t, s] = alpha[int(visits[t, OCCASION]), int(visits[s, OCCASION])]
    for t in range(n):
        loglik, slope, curvature = _observe(limits[_LOWER, t], limits[_UPPER, t], means[t], cov[t, t])
        total += loglik
        for a in range(t + 1, n):
            means[a] += cov[a, t] * slope
            for b in range(t + 1, a + 1):
                cov[a, b] -= cov[a, t] * cov[b, t] * curvature
    return total
