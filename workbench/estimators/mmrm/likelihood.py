"""The log-likelihood of an MMRM with β profiled out, and its exact derivatives in the covariance parameters.

V is the covariance of all rows, and V_i its derivative in parameter i. Φ = (X'V⁻¹X)⁻¹, r is the
residual of generalised least squares, and P = V⁻¹ - V⁻¹XΦX'V⁻¹. With S = P for REML and V⁻¹ for ML,

    score_i      = (r'V⁻¹V_iV⁻¹r - tr S V_i) / 2
    expected_ij  = tr(S V_i S V_j) / 2
    observed_ij  = r'V⁻¹V_i P V_jV⁻¹r - expected_ij - (the score along the second derivative of V)

Each trace is a sum over the arms, with a correction of rank p for β.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from workbench.arrays import Floats
from workbench.estimators.mmrm.arms import Arm, ArmSums, DenseArm, Weighted
from workbench.estimators.mmrm.autoregressive import Ar1Arm
from workbench.estimators.mmrm.patterns import Patterns
from workbench.estimators.mmrm.structures import Structure

_LOG_2_PI = math.log(2 * math.pi)


class Problem(NamedTuple):
    """The prepared data of a fit, in internal units."""

    arms: Sequence[Patterns]  # one for each covariance
    structure: Structure
    reml: bool
    n_obs: float  # weighted
    algebra: Sequence[Arm]

    @classmethod
    def of(cls, arms: Sequence[Patterns], structure: Structure, reml: bool, n_obs: float) -> "Problem":
        algebra = [Ar1Arm(arm) if structure.is_ar1 else DenseArm(arm, structure) for arm in arms]
        return cls(arms, structure, reml, n_obs, algebra)


class GlsFit(NamedTuple):
    """Generalised least squares at one value of the covariance parameters."""

    theta: Floats  # (arms, k)
    loglik: float
    transform: Floats  # (p + 1, p + 1) [X y] times this is [XR r], with RR' = Φ
    arms: list[Weighted]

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
    arms = []
    log_det = 0.0
    for index, algebra in enumerate(problem.algebra):
        weighted = algebra.weigh(theta[index])
        if weighted is None:
            return None
        arms.append(weighted)
        log_det += weighted.log_det
    gram = reduce(np.add, [arm.gram for arm in arms])

    factor, failed = dpotrf(gram)  # NumPy's own wrappers would cost more than the work
    if failed:
        return None
    *pivots, residual_length = factor.diagonal().tolist()
    transform = dtrtri(factor)[0]
    transform[:, -1] *= residual_length
    deviance = log_det + residual_length**2 + problem.n_obs * _LOG_2_PI
    if problem.reml:
        deviance += 2 * sum(map(math.log, pivots)) - len(pivots) * _LOG_2_PI
    return GlsFit(theta, -deviance / 2, transform, arms)


def differentiate(problem: Problem, gls: GlsFit) -> ThetaDerivatives:
    p = len(gls.transform) - 1
    by_arm = zip(problem.algebra, gls.arms, strict=True)
    sums = _joined([algebra.sums(weighted, gls.transform, problem.reml) for algebra, weighted in by_arm])

    # The corrections for β, which is shared by the arms.
    sensitivity = sums.products[:, :p, :p].reshape(-1, p * p)
    through_beta = sums.products[:, :p, p]
    expected = 0.5 * (sums.traces + sensitivity.dot(sensitivity.T) if problem.reml else sums.traces)
    observed = sums.quadratic - through_beta.dot(through_beta.T) - expected
    return ThetaDerivatives(sums.score, expected, observed, sensitivity.reshape(-1, p, p))


def _joined(arms: list[ArmSums]) -> ArmSums:
    """The sums for the parameters of all arms."""
    if len(arms) == 1:
        return arms[0]
    k = len(arms[0].score)
    traces, quadratic = np.zeros((2, len(arms) * k, len(arms) * k))
    for index, arm in enumerate(arms):
        own = slice(index * k, (index + 1) * k)
        traces[own, own] = arm.traces
        quadratic[own, own] = arm.quadratic
    score = np.concatenate([arm.score for arm in arms])
    return ArmSums(score, traces, quadratic, np.concatenate([arm.products for arm in arms]))


def second_order(problem: Problem, gls: GlsFit, theta_cov: Floats) -> Floats:
    """(p, p) R'QR, where Q sums `theta_cov`[i, j] X'V⁻¹V_iV⁻¹V_jV⁻¹X, for Kenward and Roger's method."""
    k = problem.structure.size
    total = np.zeros(gls.root.shape)
    for arm, algebra in enumerate(problem.algebra):
        own = slice(arm * k, (arm + 1) * k)
        total += algebra.second_order(gls.arms[arm], gls.transform, theta_cov[own, own])
    return total
