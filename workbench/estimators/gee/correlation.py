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

_MIN_EIGENVALUE = 0.01  # of an unstructured correlation
_MIN_DISPERSION = 1e-20
_NEAR_ZERO = 1e-7  # the derivatives in an AR(1) α divide by it
_MAX_NEWTON_STEPS = 60


class MomentRules(NamedTuple):
    """How moments become a correlation."""

    lowest: float  # the range of an exchangeable or AR(1) α
    highest: float
    dispersion: float | None = None  # None estimates it
    unit_diagonal: bool = False  # unstructured: divide by each time's own variance, not by the dispersion


class WorkingCorrelation(NamedTuple):
    """An estimate of the correlation, with the dispersion that goes with it."""

    alpha: Floats  # R if unstructured, else [[α]]
    dispersion: float
    constrained: bool = False  # the moments lay outside the allowed range


def no_correlation(schedule: Schedule) -> Floats:
    """The `alpha` of independent visits."""
    return np.eye(len(schedule.times)) if schedule.correlation == "unstructured" else np.zeros((1, 1))


def estimate_correlation(
    layout: Layout, schedule: Schedule, rules: MomentRules, residuals: Floats, weights: Floats, last: Floats
) -> WorkingCorrelation:
    """The least-squares fit of R to the products of the layout's residuals. `last` is the previous alpha."""
    mean_square, mean_product = layout.pair_moments(residuals, weights)
    dispersion = rules.dispersion or mean_square
    if schedule.correlation == "independence" or not dispersion > _MIN_DISPERSION:
        return WorkingCorrelation(last, dispersion)
    if schedule.correlation == "unstructured":
        products = layout.occasion_moments(residuals, weights, len(schedule.times))
        return _unstructured(layout, products, rules, dispersion)
    if schedule.correlation == "exchangeable":
        alpha = min(max(mean_product / dispersion, rules.lowest), rules.highest)
    else:
        alpha = _ar1(layout, rules, residuals, weights, dispersion, float(last[0, 0]))
    constrained = alpha in (rules.lowest, rules.highest)
    return WorkingCorrelation(np.array(alpha, ndmin=2), dispersion, constrained)


def _ar1(
    layout: Layout, rules: MomentRules, residuals: Floats, weights: Floats, dispersion: float, alpha: float
) -> float:
    """Newton's method from `alpha`. A step that would leave the bracket of the minimum bisects it instead."""
    low = rules.lowest
    high = rules.highest
    for _ in range(_MAX_NEWTON_STEPS):
        if not abs(alpha) > _NEAR_ZERO:
            alpha = _NEAR_ZERO
        slope, curvature = layout.ar1_derivatives(residuals, weights, dispersion, alpha)
        if slope < 0:
            low = alpha
        else:
            high = alpha
        if high - low < 2 * _NEAR_ZERO:
            break
        step = -slope / curvature if curvature > 0 else np.inf
        if not low <= alpha + step <= high:
            alpha = (low + high) / 2
            continue
        alpha += step
        if abs(step) < 1e-6:  # convergence is quadratic, so the error is now far smaller
            return alpha
    if low == rules.lowest:
        return low
    return high if high == rules.highest else alpha


def _unstructured(
    layout: Layout, matrix: Floats, rules: MomentRules, dispersion: float
) -> WorkingCorrelation:
    """Scale the `matrix` of mean products, and shrink it toward independence if it is not safely definite."""
    if rules.unit_diagonal:
        sds = np.sqrt(matrix.diagonal() + 1e-300)
        matrix /= sds[:, None] * sds
    else:
        matrix /= dispersion
    matrix.flat[:: len(matrix) + 1] = 1.0
    identity = np.eye(len(matrix))
    if cholesky(matrix - _MIN_EIGENVALUE * identity):
        return WorkingCorrelation(matrix, dispersion)
    # Only the parts of R that some subject uses must be positive definite.
    smallest = min(np.linalg.eigvalsh(matrix[np.ix_(times, times)])[0] for times in layout.patterns)
    if smallest < _MIN_EIGENVALUE:
        shrinkage = (_MIN_EIGENVALUE - smallest) / (1 - smallest)
        shrunk = (1 - shrinkage) * matrix + shrinkage * identity
        return WorkingCorrelation(shrunk, dispersion, constrained=True)
    return WorkingCorrelation(matrix, dispersion)


def correlation_terms(schedule: Schedule, group: int | None = None) -> tuple[Term, ...]:
    """The rows that a correlation adds to a fit's table."""
    if schedule.correlation == "independence":
        return ()
    if schedule.correlation != "unstructured":
        return (Term("correlation", "alpha", group),)
    pairs = combinations(schedule.labels, 2)
    return terms("correlation", (f"alpha({first},{second})" for first, second in pairs), group)


def correlation_estimates(schedule: Schedule, alpha: Floats) -> Floats:
    """The values of `correlation_terms`."""
    if schedule.correlation in ("exchangeable", "ar1"):
        return alpha[0]
    if schedule.correlation == "independence":
        return np.empty(0)
    above_diagonal = ~np.tri(len(alpha), dtype=bool)
    return alpha[above_diagonal]


def correlation_between(schedule: Schedule, alpha: Floats, earlier: Floats, later: Floats) -> Floats:
    """The working correlation between pairs of times. `alpha` holds the `correlation_estimates`."""
    if schedule.correlation == "independence":
        return np.zeros(len(earlier))
    if schedule.correlation == "unstructured":
        matrix = np.zeros((len(schedule.times),) * 2)
        matrix[np.triu_indices_from(matrix, 1)] = alpha
        return matrix[np.searchsorted(schedule.times, earlier), np.searchsorted(schedule.times, later)]
    if schedule.correlation == "exchangeable":
        return np.full(len(earlier), alpha[0])
    steps = (later - earlier) / schedule.step
    return alpha[0] ** (np.rint(steps) if schedule.regular else steps)
