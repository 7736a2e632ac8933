"""The log-likelihood of an MMRM with β profiled out, and its exact derivatives in the covariance parameters.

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
from workbench.kernels.mmrm import DESIGN, RESIDUAL, pattern_products, solve_patterns

_LOG_2_PI = math.log(2 * math.pi)
_MANY_VISITS = 16  # beyond which an array of T⁴ numbers is worth avoiding


class Problem(NamedTuple):
    """The prepared data of a fit, in internal units."""

    arms: Sequence[Patterns]  # one for each covariance
    structure: Structure
    reml: bool
    n_obs: float  # weighted


class GlsFit(NamedTuple):
    """Generalised least squares at one value of the covariance parameters."""

    theta: Floats  # (arms, k)
    loglik: float
    transform: Floats  # (p + 1, p + 1) [X y] times this is [XR r], with RR' = Φ
    precisions: list[Floats]  # for each arm, (G, T, T) each pattern's V⁻¹
    solved: list[Floats]  # for each arm, (R, T, p + 1) V⁻¹[X y]

    @property
    def beta(self) -> Floats:
        return -self.transform[:-1, -1]

    @property
    def root(self) -> Floats:
        """R, the root of the covariance Φ of β."""
        return self.transform[:-1, :-1]


class ThetaDerivatives(NamedTuple):
    """Derivatives in all K covariance parameters, arm after arm."""

    score: Floats  # (K,)
    expected: Floats  # (K, K) information
    observed: Floats  # (K, K) information
    sensitivity: Floats  # (K, p, p) R'X'V⁻¹V_iV⁻¹XR, so that R times it times R' is the derivative of Φ


def evaluate(problem: Problem, theta: Floats) -> GlsFit | None:
    """The fit at (arms, k) `theta`, or None if the covariance of some pattern is not positive definite."""
    width = problem.arms[0].rows.shape[2]
    gram = np.zeros((width, width))  # [X y]'V⁻¹[X y]
    log_det = 0.0
    all_precisions = []
    all_solved = []
    for arm, arm_theta in zip(problem.arms, theta, strict=True):
        sigma = problem.structure.matrix(arm_theta)
        precisions = np.zeros((len(arm.seen), *sigma.shape))
        solved = np.zeros(arm.rows.shape)
        log_det += solve_patterns(sigma, arm.seen, arm.counts, arm.bounds, arm.rows, precisions, solved)
        gram += arm.rows.reshape(-1, width).T @ solved.reshape(-1, width)
        all_precisions.append(precisions)
        all_solved.append(solved)

    factor, failed = dpotrf(gram)  # NumPy's own wrappers would cost more than the work
    if failed or not math.isfinite(log_det):
        return None
    *pivots, residual_length = factor.diagonal().tolist()
    transform = dtrtri(factor)[0]
    transform[:, -1] *= residual_length
    deviance = log_det + residual_length**2 + problem.n_obs * _LOG_2_PI
    if problem.reml:
        deviance += 2 * sum(map(math.log, pivots)) - len(pivots) * _LOG_2_PI
    return GlsFit(theta, -deviance / 2, transform, all_precisions, all_solved)


def differentiate(problem: Problem, gls: GlsFit) -> ThetaDerivatives:
    n_arms, k = gls.theta.shape
    size = n_arms * k
    p = len(gls.transform) - 1
    score = np.empty(size)
    traces = np.zeros((size, size))  # the part of tr(S V_i S V_j) that is a sum over patterns
    quadratic = np.zeros((size, size))  # and that of the observed information's other terms
    products = np.empty((size, p + 1, p + 1))  # [XR r]'V⁻¹V_iV⁻¹[XR r]
    for arm in range(n_arms):
        own = slice(arm * k, (arm + 1) * k)
        score[own], traces[own, own], quadratic[own, own], products[own] = _arm_sums(problem, gls, arm)

    # The corrections for β, which is shared by the arms.
    sensitivity = products[:, :p, :p].reshape(-1, p * p)
    through_beta = products[:, :p, p]
    expected = (traces + sensitivity @ sensitivity.T if problem.reml else traces) / 2
    observed = quadratic - through_beta @ through_beta.T - expected
    return ThetaDerivatives(score, expected, observed, sensitivity.reshape(-1, p, p))


def _arm_sums(problem: Problem, gls: GlsFit, arm: int) -> tuple[Floats, Floats, Floats, Floats]:
    """One arm's parts of `score`, `traces`, `quadratic` and `products` in `differentiate`."""
    patterns = problem.arms[arm]
    theta = gls.theta[arm]
    precisions = gls.precisions[arm]
    width = len(gls.transform)
    derivatives = problem.structure.derivatives(theta)
    flat = derivatives.reshape(len(theta), -1)

    columns = (gls.solved[arm].reshape(-1, width) @ gls.transform).reshape(patterns.rows.shape)  # V⁻¹[XR r]
    sums = np.empty((2, *precisions.shape))
    pattern_products(columns, patterns.bounds, sums)
    lost = sums[DESIGN] if problem.reml else 0.0  # the diagonal blocks of V⁻¹ - S
    kept = patterns.counts[:, None, None] * precisions - lost  # and those of S
    sigma_score = (sums[RESIDUAL] - kept).sum(axis=0) / 2

    sums[DESIGN] = kept - lost  # so that one call gives both kinds of trace
    traces = _traces(sums, precisions, derivatives)
    quadratic = traces[RESIDUAL] - problem.structure.curvature(theta, sigma_score)
    products = (flat @ _by_pair_of_visits(columns)).reshape(-1, width, width)
    return flat @ sigma_score.ravel(), traces[DESIGN], quadratic, products


def _traces(lefts: Floats, right: Floats, derivatives: Floats) -> Floats:
    """(2, k, k) for each of two `lefts`, the sum over patterns of tr(left V_i right V_j)."""
    k, n_visits, _ = derivatives.shape
    flat = derivatives.reshape(k, -1)
    size = n_visits**2
    if n_visits > _MANY_VISITS and k <= n_visits + 1:
        sums = [(lefts @ (derivative @ right)).sum(axis=1).reshape(2, size) for derivative in derivatives]
        return flat @ np.stack(sums, axis=2)
    pairs = lefts.reshape(2, -1, size).mT @ right.reshape(-1, size)
    pairs = pairs.reshape(2, n_visits, n_visits, n_visits, n_visits)
    return flat @ pairs.transpose(0, 1, 3, 2, 4).reshape(2, size, size) @ flat.T


def _by_pair_of_visits(columns: Floats) -> Floats:
    """(T², k²) for each two visits, the cross-products of the k columns at one with those at the other."""
    n, n_visits, k = columns.shape
    flat = columns.reshape(n, -1)
    return (flat.T @ flat).reshape(n_visits, k, n_visits, k).transpose(0, 2, 1, 3).reshape(-1, k * k)


def second_order(problem: Problem, gls: GlsFit, theta_cov: Floats) -> Floats:
    """(p, p) R'QR, where Q sums `theta_cov`[i, j] X'V⁻¹V_iV⁻¹V_jV⁻¹X, for Kenward and Roger's method."""
    k = problem.structure.size
    p = len(gls.root)
    total = np.zeros((p, p))
    for arm, patterns in enumerate(problem.arms):
        own = slice(arm * k, (arm + 1) * k)
        precisions = gls.precisions[arm]
        derivatives = problem.structure.derivatives(gls.theta[arm])
        weighted_derivatives = np.tensordot(theta_cov[own, own], derivatives, 1)
        middle = np.zeros_like(precisions)
        for left, right in zip(derivatives, weighted_derivatives, strict=True):
            middle += left @ precisions @ right
        solved_design = gls.solved[arm][:, :, :p]
        right_part = middle.repeat(np.diff(patterns.bounds), axis=0) @ solved_design
        total += solved_design.reshape(-1, p).T @ right_part.reshape(-1, p)
    return gls.root.T @ total @ gls.root
