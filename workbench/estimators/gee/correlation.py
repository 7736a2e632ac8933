"""Moment estimates of the working correlation, from Pearson residuals."""

from itertools import combinations
from typing import Literal, NamedTuple

import numpy as np

from workbench.arrays import Floats
from workbench.data.terms import Term, terms
from workbench.estimators.gee.problem import Layout
from workbench.estimators.gee.schedule import Schedule
from workbench.kernels.linalg import cholesky

CorrelationName = Literal["independence", "exchangeable", "ar1", "unstructured"]

_LEAST_EIGENVALUE = 0.01
_NEAR_ZERO = 1e-7


class Rules(NamedTuple):
    """How moments become a correlation."""

    lowest: float  # the range of an exchangeable or AR(1) α
    highest: float
    dispersion: float | None = None  # None estimates it
    unit_diagonal: bool = False  # unstructured: divide by each time's own variance, not by the dispersion


class Estimate(NamedTuple):
    alpha: Floats  # R if unstructured, else [[α]]
    dispersion: float
    constrained: bool = False  # the moments lay outside the allowed range


def independent(schedule: Schedule) -> Floats:
    """The `alpha` of no correlation."""
    return np.eye(len(schedule.times)) if schedule.correlation == "unstructured" else np.zeros((1, 1))


def estimate_correlation(
    layout: Layout, schedule: Schedule, rules: Rules, residuals: Floats, weights: Floats, last: Floats
) -> Estimate:
    """The least-squares fit of R to the products of the layout's residuals, given the `last` one."""
    mean_square, mean_product = layout.pair_moments(residuals, weights)
    dispersion = rules.dispersion or mean_square
    if schedule.correlation == "independence" or not dispersion > 1e-20:
        return Estimate(last, dispersion)
    if schedule.correlation == "unstructured":
        return _unstructured(layout, len(schedule.times), rules, residuals, weights, dispersion)
    if schedule.correlation == "exchangeable":
        alpha = min(max(mean_product / dispersion, rules.lowest), rules.highest)
    else:
        alpha = _ar1(layout, rules, residuals, weights, dispersion, float(last[0, 0]))
    return Estimate(np.array([[alpha]]), dispersion, alpha in (rules.lowest, rules.highest))


def _ar1(
    layout: Layout, rules: Rules, residuals: Floats, weights: Floats, dispersion: float, alpha: float
) -> float:
    """Newton's method from `alpha`, in a bracket of the minimum."""
    low, high = rules.lowest, rules.highest
    for _ in range(60):
        alpha = alpha if abs(alpha) > _NEAR_ZERO else _NEAR_ZERO
        slope, curvature = layout.ar1_derivatives(residuals, weights, dispersion, alpha)
        low, high = (alpha, high) if slope < 0 else (low, alpha)
        if high - low < 2 * _NEAR_ZERO:
            break
        step = -slope / curvature if curvature > 0 else np.inf
        if not low <= alpha + step <= high:
            alpha = (low + high) / 2
            continue
        alpha += step
        if abs(step) < 1e-6:  # convergence is quadratic, so the error is now far smaller
            return alpha
    return rules.lowest if low == rules.lowest else rules.highest if high == rules.highest else alpha


def _unstructured(
    layout: Layout, size: int, rules: Rules, residuals: Floats, weights: Floats, dispersion: float
) -> Estimate:
    """The mean products of residuals, shrunk toward independence if they are not safely positive definite."""
    matrix, identity = layout.occasion_moments(residuals, weights, size), np.eye(size)
    if rules.unit_diagonal:
        sd = np.sqrt(matrix.diagonal() + 1e-300)
        matrix /= sd[:, None] * sd
    else:
        matrix /= dispersion
    matrix.flat[:: size + 1] = 1.0
    if not cholesky(matrix - _LEAST_EIGENVALUE * identity):
        # Only the parts of R that some subject uses must be positive definite.
        least = min(np.linalg.eigvalsh(matrix[np.ix_(times, times)])[0] for times in layout.patterns)
        if least < _LEAST_EIGENVALUE:
            share = (_LEAST_EIGENVALUE - least) / (1 - least)
            return Estimate((1 - share) * matrix + share * identity, dispersion, True)
    return Estimate(matrix, dispersion)


def correlation_terms(schedule: Schedule, group: int | None = None) -> tuple[Term, ...]:
    """The rows that a correlation adds to a fit's table."""
    if schedule.correlation != "unstructured":
        return () if schedule.correlation == "independence" else (Term("correlation", "alpha", group),)
    pairs = combinations(schedule.labels, 2)
    return terms("correlation", (f"alpha({a},{b})" for a, b in pairs), group)


def values(schedule: Schedule, alpha: Floats) -> Floats:
    """The estimates for `correlation_terms`."""
    if schedule.correlation in ("exchangeable", "ar1"):
        return alpha[0]
    return alpha[~np.tri(len(alpha), dtype=bool)]
