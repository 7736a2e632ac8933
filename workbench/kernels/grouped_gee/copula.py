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
_ENDLESS = 40.0  # as good as infinite
LOWER, UPPER = range(2)  # the rows of `limits`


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
def normal_interval(a: float, b: float) -> tuple[float, float, float, float, float]:
    """log P(a < z < b) for a standard normal z; finite limits; and the density at each, over that chance.

    An interval far out in a tail is moved in, and its log chance falls in proportion to the distance.
    """
    beyond = max(a - _FARTHEST, 0.0) + min(b + _FARTHEST, 0.0)
    a = max(a - beyond, -_ENDLESS)
    b = min(b - beyond, _ENDLESS)
    side = -1.0 if a + b < 0 else 1.0  # erfc is accurate in the upper tail, so mirror the interval
    tail_a, density_a = _tail_and_density(side * a)
    tail_b, density_b = _tail_and_density(side * b)
    chance = side * (tail_a - tail_b)
    return math.log(chance) - _FARTHEST * abs(beyond), a, b, density_a / chance, density_b / chance


@inner
def _tail_and_density(z: float) -> tuple[float, float]:
    if z >= _ENDLESS:
        return 0.0, 0.0
    return 0.5 * math.erfc(z / math.sqrt(2.0)), math.exp(-0.5 * z * z) / math.sqrt(2.0 * math.pi)


@inner
def _observe(lower: float, upper: float, mean: float, variance: float) -> tuple[float, float, float]:
    """log P(lower < z < upper) for a normal z, its slope in the mean, and minus its curvature."""
    scale = 1.0 / math.sqrt(variance)
    log_chance, a, b, at_a, at_b = normal_interval((lower - mean) * scale, (upper - mean) * scale)
    first_moment = at_a - at_b  # the means of z and of z² - 1 over the interval
    second_moment = a * at_a - b * at_b
    curvature = min(first_moment * first_moment - second_moment, 1.0) / variance
    return log_chance, scale * first_moment, curvature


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
        loglik, slope, curvature = _observe(limits[LOWER, t], limits[UPPER, t], state, variance)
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
        loglik, slope, curvature = _observe(limits[LOWER, t], limits[UPPER, t], means[t], cov[t, t])
        total += loglik
        for a in range(t + 1, n):
            means[a] += cov[a, t] * slope
            for b in range(t + 1, a + 1):
                cov[a, b] -= cov[a, t] * cov[b, t] * curvature
    return total
