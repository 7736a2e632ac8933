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


@kernel
def copula_logliks(
    data: Floats, starts: Ints, counts: Ints, structure: int, alpha: Floats, limits: Floats
) -> Floats:
    """(m,) log probabilities, for `limits` (2, slots, WIDTH). `alpha` is R, or [[α]] with α ≥ 0."""
    out = np.zeros(len(counts))
    size = counts[0] if structure == UNSTRUCTURED else 0
    means, cov = np.zeros(size), np.zeros((size, size))
    for i in range(len(counts)):
        top, lane = starts[i // WIDTH], i % WIDTH
        visits, own = data[top : top + counts[i], :, lane], limits[:, top : top + counts[i], lane]
        if structure == UNSTRUCTURED:
            out[i] = _by_elimination(visits, own, alpha, means, cov)
        else:
            out[i] = _by_filter(visits, own, structure, alpha[0, 0])
    return out


@inner
def _observe(lower: float, upper: float, mean: float, variance: float) -> tuple[float, float, float]:
    """log P(lower < z < upper) for a normal z, its slope in the mean, and minus its curvature."""
    scale = 1.0 / math.sqrt(variance)
    a, b = (lower - mean) * scale, (upper - mean) * scale
    if a + b < 0:  # erfc is accurate in the upper tail
        a, b, scale = -b, -a, -scale
    beyond = max(a - _FARTHEST, 0.0)
    a, b = a - beyond, b - beyond
    chance, slope = 0.5 * math.erfc(a / math.sqrt(2.0)), math.exp(-0.5 * a * a)
    bend = a * slope if slope > 0 else 0.0
    if b < math.inf:
        density = math.exp(-0.5 * b * b)
        chance, slope, bend = (
            chance - 0.5 * math.erfc(b / math.sqrt(2.0)),
            slope - density,
            bend - b * density,
        )
    slope, bend = slope / (math.sqrt(2.0 * math.pi) * chance), bend / (math.sqrt(2.0 * math.pi) * chance)
    return math.log(chance) - _FARTHEST * beyond, scale * slope, min(slope * slope - bend, 1.0) / variance


@inner
def _by_filter(visits: Floats, limits: Floats, structure: int, alpha: float) -> float:
    """z is a signal plus noise, as in `whiten`."""
    signal = alpha if structure == EXCHANGEABLE else 1.0 if structure == AR1 else 0.0
    total, state, uncertainty = 0.0, 0.0, signal
    for t in range(len(visits)):
        if structure == AR1:
            rho = alpha ** visits[t, GAP]
            state, uncertainty = rho * state, 1.0 + rho * rho * (uncertainty - 1.0)
        loglik, slope, curvature = _observe(limits[0, t], limits[1, t], state, uncertainty + 1.0 - signal)
        total += loglik
        state += uncertainty * slope
        uncertainty -= uncertainty * uncertainty * curvature
    return total


@inner
def _by_elimination(visits: Floats, limits: Floats, alpha: Floats, means: Floats, cov: Floats) -> float:
    n, total = len(visits), 0.0
    for t in range(n):
        means[t] = 0.0
        for s in range(t + 1):
            cov[t, s] = alpha[int(visits[t, OCCASION]), int(visits[s, OCCASION])]
    for t in range(n):
        loglik, slope, curvature = _observe(limits[0, t], limits[1, t], means[t], cov[t, t])
        total += loglik
        for a in range(t + 1, n):
            means[a] += cov[a, t] * slope
            for b in range(t + 1, a + 1):
                cov[a, b] -= cov[a, t] * cov[b, t] * curvature
    return total
