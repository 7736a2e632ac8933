"""Adjustments of p-values and intervals for a family of comparisons."""

from collections.abc import Callable
from typing import Literal

import numpy as np
from scipy.special import chdtrc, chdtri, fdtrc, ndtr, ndtri

from workbench.arrays import Floats
from workbench.estimators.common.contrasts import quantile, two_sided

Adjustment = Literal["none", "tukey", "dunnett", "holm", "bonferroni"]
# P(the largest |T| of the family exceeds t), given t and its degrees of freedom
_Tail = Callable[[float, float], float]

_NORMAL_STEP = 0.2
_NORMAL_GRID = np.arange(-8, 12, _NORMAL_STEP)
_N_SCALES = 160  # nodes for the estimated SD
_SCALE_TAIL = 1e-13  # the probability beyond those nodes
_LARGE_DF = 1e7  # as good as infinite
_N_DIRECTIONS = 2**16
_N_BINS = 256


def adjusted(
    method: Adjustment, statistics: Floats, df: Floats, covariance: Floats, level: float
) -> tuple[Floats, Floats]:
    """The adjusted p-values of m comparisons, and the level that each interval needs if all are to hold.

    Holm's method has no intervals of its own, and gets Bonferroni's.
    """
    m = len(statistics)
    p_values = two_sided(statistics, df)
    bonferroni = np.minimum(m * p_values, 1)
    bonferroni_levels = np.full(m, 1 - (1 - level) / m)
    if method == "bonferroni" or m == 1:
        return bonferroni, bonferroni_levels
    if method == "holm":
        return _holm(p_values), bonferroni_levels

    tail = _tukey_tail(m) if method == "tukey" else _dunnett_tail(covariance)
    tails = [tail(abs(t), nu) for t, nu in zip(statistics, df, strict=True)]
    critical = np.array([_critical_value(tail, nu, level, m) for nu in df])
    # Far in the tail the integrals are less accurate than these bounds.
    return np.clip(tails, p_values, bonferroni), 1 - two_sided(critical, df)


def _holm(p_values: Floats) -> Floats:
    order = np.argsort(p_values)
    stepped = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(stepped, 1)[np.argsort(order)]


def _critical_value(tail: _Tail, df: float, level: float, m: int) -> float:
    from scipy.optimize import brentq  # slow to load

    # The root lies between the unadjusted value and Bonferroni's, and may be at either.
    low = 0.5 * float(quantile(level, np.array(df)))
    high = 2 * float(quantile(1 - (1 - level) / m, np.array(df)))
    return float(brentq(lambda t: tail(t, df) - (1 - level), low, high, xtol=1e-9))


def _tukey_tail(n_pairs: int) -> _Tail:
    """The studentised range, by the trapezoidal rule. SciPy's own takes a hundred times as long.

    The range of k normals exceeds w with probability k ∫ φ(z) [Φ(z)^(k-1) - (Φ(z) - Φ(z - w))^(k-1)] dz.
    """
    k = (1 + np.sqrt(1 + 8 * n_pairs)) / 2  # the number of means that have so many pairs
    z = _NORMAL_GRID
    below = ndtr(z)
    weights = k * _NORMAL_STEP * np.exp(-z * z / 2) / np.sqrt(2 * np.pi)

    def tail(t: float, df: float) -> float:
        scales, probabilities = _estimated_sds(df)
        within = np.maximum(below - ndtr(z - np.sqrt(2) * t * scales[:, None]), 0)
        return float(probabilities @ (below ** (k - 1) - within ** (k - 1)) @ weights)

    return tail


def _estimated_sds(df: float) -> tuple[Floats, Floats]:
    """Nodes and weights for the law of sqrt(χ² / df), evenly spaced in its logarithm."""
    if df > _LARGE_DF:
        return np.ones(1), np.ones(1)
    ends = chdtri(df, [1 - _SCALE_TAIL, _SCALE_TAIL]) / df
    variances = np.geomspace(ends[0], ends[1], _N_SCALES)
    density = np.exp(df / 2 * (np.log(variances) - variances + 1))
    return np.sqrt(variances), density / density.sum()


def _dunnett_tail(covariance: Floats) -> _Tail:
    """The multivariate t law with the comparisons' own correlations, to about four decimals.

    T is a radius, whose square over m has the F law, times a direction (Genz and Bretz 2009, section 4.1).
    The radius is integrated exactly, and the direction over a fixed set of Sobol points.
    """
    from scipy.stats.qmc import Sobol  # slow to load

    m = len(covariance)
    se = np.sqrt(covariance.diagonal())
    eigenvalues, axes = np.linalg.eigh(covariance / np.outer(se, se))
    root = (axes * np.sqrt(eigenvalues.clip(0))) @ axes.T
    points = Sobol(m, seed=0).random(_N_DIRECTIONS) + 2.0**-31  # half of their spacing, so that none is 0
    normals = ndtri(points)
    reaches = np.abs(normals @ root).max(axis=1) / np.linalg.norm(normals, axis=1)
    reaches = np.sort(reaches).reshape(_N_BINS, -1).mean(axis=1)

    def tail(t: float, df: float) -> float:
        squares = (t / reaches) ** 2
        return float(np.mean(chdtrc(m, squares) if df > _LARGE_DF else fdtrc(m, df, squares / m)))

    return tail
