"""The log-likelihood with β profiled out, and its exact derivatives in the covariance parameters.

V is the covariance of all rows, and V_i its derivative in parameter i. Φ = (X'V⁻¹X)⁻¹, r is the
residual of generalised least squares, and P = V⁻¹ - V⁻¹XΦX'V⁻¹. With S = P for REML and V⁻¹ for ML,

    score_i      = (r'V⁻¹V_iV⁻¹r - tr S V_i) / 2
    expected_ij  = tr(S V_i S V_j) / 2
    observed_ij  = r'V⁻¹V_i P V_jV⁻¹r - expected_ij - (the score along the second derivative of V)

Each trace is a sum over patterns of T x T matrices, with a correction of rank p for β.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from workbench.arrays import Floats
from workbench.estimators.mmrm.patterns import Patterns
from workbench.estimators.mmrm.structures import Structure
from workbench.kernels.mmrm import pattern_products, solve_patterns

_LOG_2_PI = math.log(2 * math.pi)
_MANY_VISITS = 16  # beyond which an array of T⁴ numbers is worth avoiding


class Problem(NamedTuple):
    arms: Sequence[Patterns]  # one for each covariance
    structure: Structure
    reml: bool
    n_obs: float  # weighted


class Point(NamedTuple):
    """Generalised least squares at one value of the parameters."""

    theta: Floats  # (arms, k)
    loglik: float
    mix: Floats  # (p + 1, p + 1) [X y] times this is [XR r], with RR' = Φ
    precisions: list[Floats]  # for each arm, (G, T, T) each pattern's V⁻¹
    solved: list[Floats]  # for each arm, (R, T, p + 1) V⁻¹[X y]

    @property
    def beta(self) -> Floats:
        return -self.mix[:-1, -1]

    @property
    def root(self) -> Floats:
        """R."""
        return self.mix[:-1, :-1]


class Slopes(NamedTuple):
    """Derivatives in all K parameters, arm after arm."""

    score: Floats  # (K,)
    expected: Floats  # (K, K) information
    observed: Floats  # (K, K)
    sensitivity: Floats  # (K, p, p) R'X'V⁻¹V_iV⁻¹XR, so that R times it times R' is the derivative of Φ


def evaluate(problem: Problem, theta: Floats) -> Point | None:
    """None if the covariance of some pattern is not positive definite."""
    width = problem.arms[0].rows.shape[2]
    gram, log_det, precisions, solved = np.zeros((width, width)), 0.0, [], []
    for arm, own in zip(problem.arms, theta, strict=True):
        precisions.append(np.zeros((len(arm.seen), *arm.together.shape)))
        solved.append(np.zeros(arm.rows.shape))
        sigma = problem.structure.matrix(own)
        log_det += solve_patterns(
            sigma, arm.seen, arm.counts, arm.bounds, arm.rows, precisions[-1], solved[-1]
        )
        gram += arm.rows.reshape(-1, width).T @ solved[-1].reshape(-1, width)
    factor, failed = dpotrf(gram)  # NumPy's own wrappers would cost more than the work
    if failed or not math.isfinite(log_det):
        return None
    mix, (*pivots, length) = dtrtri(factor)[0], factor.diagonal().tolist()
    mix[:, -1] *= length
    deviance = log_det + length**2 + problem.n_obs * _LOG_2_PI
    if problem.reml:
        deviance += 2 * sum(map(math.log, pivots)) - len(pivots) * _LOG_2_PI
    return Point(theta, -deviance / 2, mix, precisions, solved)


def differentiate(problem: Problem, point: Point) -> Slopes:
    structure, (n_arms, k), p = problem.structure, point.theta.shape, len(point.mix) - 1
    score, products = np.empty(n_arms * k), np.empty((n_arms * k, p + 1, p + 1))
    traces = np.zeros((2, n_arms * k, n_arms * k))  # of the expected information, and of r's quadratic form
    for a, arm in enumerate(problem.arms):
        theta, precisions, own = point.theta[a], point.precisions[a], slice(a * k, (a + 1) * k)
        derivatives = structure.derivatives(theta)
        flat = derivatives.reshape(k, -1)
        columns = (point.solved[a].reshape(-1, p + 1) @ point.mix).reshape(arm.rows.shape)  # V⁻¹[XR r]
        pattern_products(columns, arm.bounds, sums := np.empty((2, *precisions.shape)))
        lost, outer = sums[0] if problem.reml else 0.0, sums[1]
        kept = arm.counts[:, None, None] * precisions - lost  # the diagonal blocks of S
        slope = (outer - kept).sum(axis=0) / 2
        score[own] = flat @ slope.ravel()
        sums[0] = kept - lost
        traces[:, own, own] = _traces(sums, precisions, derivatives)
        traces[1, own, own] -= structure.curvature(theta, slope)
        products[own] = (flat @ _by_pair_of_visits(columns)).reshape(k, p + 1, p + 1)
    sensitivity, pull = products[:, :p, :p].reshape(-1, p * p), products[:, :p, p]
    expected = (traces[0] + sensitivity @ sensitivity.T if problem.reml else traces[0]) / 2
    return Slopes(score, expected, traces[1] - pull @ pull.T - expected, sensitivity.reshape(-1, p, p))


def _traces(lefts: Floats, right: Floats, derivatives: Floats) -> Floats:
    """(2, k, k) for each of two `lefts`, the sum over patterns of tr(left V_i right V_j)."""
    k, n_visits, _ = derivatives.shape
    flat, size = derivatives.reshape(k, -1), n_visits**2
    if n_visits > _MANY_VISITS and k <= n_visits + 1:
        sums = [(lefts @ (each @ right)).sum(axis=1).reshape(2, size) for each in derivatives]
        return flat @ np.stack(sums, axis=2)
    pairs = (lefts.reshape(2, -1, size).mT @ right.reshape(-1, size)).reshape(2, *(n_visits,) * 4)
    return flat @ pairs.transpose(0, 1, 3, 2, 4).reshape(2, size, size) @ flat.T


def _by_pair_of_visits(columns: Floats) -> Floats:
    """(T², k²) for each two visits, the cross-products of the k columns at one with those at the other."""
    n, n_visits, k = columns.shape
    flat = columns.reshape(n, -1)
    return (flat.T @ flat).reshape(n_visits, k, n_visits, k).transpose(0, 2, 1, 3).reshape(-1, k * k)


def second_order(problem: Problem, point: Point, theta_cov: Floats) -> Floats:
    """(p, p) R'QR, where Q sums `theta_cov`[i, j] X'V⁻¹V_iV⁻¹V_jV⁻¹X, for Kenward and Roger's method."""
    k, p = problem.structure.size, len(point.root)
    total = np.zeros((p, p))
    for a, (arm, theta, precisions) in enumerate(
        zip(problem.arms, point.theta, point.precisions, strict=True)
    ):
        derivatives, own = problem.structure.derivatives(theta), slice(a * k, (a + 1) * k)
        partners = np.tensordot(theta_cov[own, own], derivatives, 1)
        middle = np.zeros_like(precisions)
        for left, right in zip(derivatives, partners, strict=True):
            middle += left @ precisions @ right
        design = point.solved[a][:, :, :p]
        total += design.reshape(-1, p).T @ (middle.repeat(np.diff(arm.bounds), axis=0) @ design).reshape(
            -1, p
        )
    return point.root.T @ total @ point.root
