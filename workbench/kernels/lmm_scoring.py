"""The steps and the line search of the linear mixed model's Fisher scoring, for r fits at once.

The matrices are small, so in NumPy these steps would cost far more in calls than in arithmetic. The
symbols are those of kernels/lmm.py. `fits` lists the fits that are still searching: the k-th row of a
`LikelihoodSums` belongs to row `fits[k]` of the `LineSearch`.
"""

import math
from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.kernels.eigen import diagonalise
from workbench.kernels.jit import kernel
from workbench.kernels.lanes import inner
from workbench.kernels.linalg import cholesky

_RIDGE = 1e-10  # so that a direction of Λ about which the data say nothing stays where it is
_MIN_SHARE = 0.25  # of its predicted increase, which a step must reach
_AMPLE_INCREASE = 0.1  # of the log-likelihood; a step that reaches this is taken whatever was predicted
_SMALL_INCREASE = 1e-3  # below this, slopes measure an increase better than two large log-likelihoods do
_MIN_VARIANCE = 1e-16  # a fit whose σ² falls below this has no maximum, and is given up


class LikelihoodSums(NamedTuple):
    """The weighted sums over subjects that give the log-likelihood, its score and its information.

    Each has a first axis over the fits. Here V stands for all of a subject's rows, and r is their residual.
    """

    n: Floats  # the degrees of freedom of σ²
    log_det: Floats  # log|V|
    squares: Floats  # r'V⁻¹r
    beta_score: Floats  # X'V⁻¹r
    beta_information: Floats  # X'V⁻¹X
    outer: Floats  # uu'
    precision: Floats  # G = Z'V⁻¹Z
    trace: Floats  # the derivative of log_det in Λ, which under ML is G again
    products: Floats  # [a, b, c, d] holds G[a, b] G[c, d]

    @property
    def variance(self) -> Floats:
        """The σ² that maximises the likelihood at this β and Λ."""
        return self.squares / self.n

    @property
    def loglik(self) -> Floats:
        return -0.5 * (self.log_det + self.n * (np.log(2 * np.pi * self.variance) + 1))

    @property
    def cov_score(self) -> Floats:
        """The derivative of the log-likelihood in Λ."""
        return 0.5 * (self.outer / self.variance[:, None, None] - self.trace)


class LineSearch(NamedTuple):
    """Where each fit stands, and the step that it will try."""

    beta: Floats
    cov: Floats  # Λ
    loglik: Floats
    variance: Floats  # σ² after the step
    beta_step: Floats
    cov_step: Floats
    predicted_increase: Floats  # the slope of the log-likelihood along the step
    length: Floats  # the share of the step to try


@kernel
def fill_trials(search: LineSearch, fits: Ints, beta: Floats, cov: Floats) -> None:
    """Put the point that each of `fits` tries next in `beta` and `cov`."""
    for k, fit in enumerate(fits):
        for j in range(beta.shape[1]):
            beta[k, j] = search.beta[fit, j] + search.length[fit] * search.beta_step[fit, j]
        for a in range(cov.shape[1]):
            for b in range(cov.shape[1]):
                cov[k, a, b] = search.cov[fit, a, b] + search.length[fit] * search.cov_step[fit, a, b]


@kernel
def judge_trials(search: LineSearch, fits: Ints, sums: LikelihoodSums, accepted: np.ndarray) -> None:
    """Mark in `accepted` the trials that raised the likelihood enough, and halve the steps of the others."""
    for k, fit in enumerate(fits):
        length = search.length[fit]
        variance = sums.squares[k] / sums.n[k]
        loglik = -0.5 * (sums.log_det[k] + sums.n[k] * (np.log(2 * math.pi * variance) + 1))
        predicted = length * search.predicted_increase[fit]
        increase = loglik - search.loglik[fit]
        if predicted < _SMALL_INCREASE:  # the trapezoid rule, on the slopes at both ends of the step
            final_slope, _ = _slope(sums, k, search.beta_step[fit], search.cov_step[fit])
            increase = (predicted + length * final_slope) / 2

        accepted[k] = math.isfinite(loglik) and increase >= min(_MIN_SHARE * predicted, _AMPLE_INCREASE)
        if not accepted[k]:
            search.length[fit] = length / 2
        elif variance < _MIN_VARIANCE:
            accepted[k] = False
            search.length[fit] = 0.0
        else:
            search.length[fit] = 1.0
            search.loglik[fit] = loglik


@kernel
def move_to_trials(
    search: LineSearch, fits: Ints, sums: LikelihoodSums,
    beta: Floats, cov: Floats, beta_step: Floats, cov_step: Floats,
) -> None:  # fmt: skip
    """Record the new point of each of `fits`, and its next step."""
    for k, fit in enumerate(fits):
        for j in range(beta.shape[1]):
            search.beta[fit, j] = beta[k, j]
            search.beta_step[fit, j] = beta_step[k, j]
        for a in range(cov.shape[1]):
            for b in range(cov.shape[1]):
                search.cov[fit, a, b] = cov[k, a, b]
                search.cov_step[fit, a, b] = cov_step[k, a, b]
        search.predicted_increase[fit], search.variance[fit] = _slope(sums, k, beta_step[k], cov_step[k])


@inner
def _slope(sums: LikelihoodSums, k: int, beta_step: Floats, cov_step: Floats) -> tuple[float, float]:
    """The derivative of fit k's log-likelihood along a step, and σ² after that step."""
    along_beta = 0.0
    along_cov = _inner_product(sums.outer[k], cov_step)
    for j in range(len(beta_step)):
        along_beta += sums.beta_score[k, j] * beta_step[j]
    variance = sums.squares[k] / sums.n[k]
    log_det_change = _inner_product(sums.trace[k], cov_step)
    slope = (along_beta + along_cov / 2) / variance - log_det_change / 2
    return slope, (sums.squares[k] - along_beta - along_cov) / sums.n[k]


@kernel
def fill_coordinates(
    sums: LikelihoodSums, rows: Ints, columns: Ints, basis: Floats, directions: Floats, information: Floats
) -> None:
    """Fill in the arrays of `CovarianceCoordinates`, which start as zeros.

    `rows` and `columns` list the free entries of Λ.
    """
    r, size, q, _ = directions.shape
    spare = np.zeros(basis.shape[1:])
    for k in range(r):
        # B, from the diagonal blocks of G.
        spare.fill(0.0)
        for i in range(size):
            spare[rows[i], columns[i]] = spare[columns[i], rows[i]] = sums.precision[k, rows[i], columns[i]]
        _inverse_root(spare, basis[k])

        # D_i = B E_i B', where E_i has ones at the i-th free entry and at its mirror image.
        for i in range(size):
            for a in range(q):
                for b in range(q):
                    entry = basis[k, a, rows[i]] * basis[k, b, columns[i]]
                    directions[k, i, a, b] += entry
                    if rows[i] != columns[i]:
                        directions[k, i, b, a] += entry

        # The information is Σ tr(G D_i G D_j) / 2, less what estimating σ² takes from it.
        for i in range(size):
            for b in range(q):
                for d in range(q):
                    spare[b, d] = _inner_product(sums.products[k, :, b, :, d], directions[k, i])
            mean_trace = _inner_product(sums.trace[k], directions[k, i]) / sums.n[k]
            for j in range(size):
                profiled = mean_trace * _inner_product(sums.trace[k], directions[k, j])
                information[k, i, j] = (_inner_product(spare, directions[k, j]) - profiled) / 2


@kernel
def fill_scoring_steps(
    sums: LikelihoodSums, cov: Floats, directions: Floats, information: Floats,
    beta_step: Floats, step: Floats, cov_step: Floats, indefinite: np.ndarray,
) -> None:  # fmt: skip
    """Fill in each fit's scoring step: in β, along the `directions` (`step`), and in Λ (`cov_step`).

    `cov_step` starts as zeros. `indefinite` marks the steps after which Λ is not positive definite.
    A small ridge is added to `information`.
    """
    r, size, q, _ = directions.shape
    for k in range(r):
        for j in range(beta_step.shape[1]):
            beta_step[k, j] = sums.beta_score[k, j]
        _solve(sums.beta_information[k].copy(), beta_step[k])

        for i in range(size):
            information[k, i, i] += _RIDGE / sums.n[k]
            explained = _inner_product(sums.outer[k], directions[k, i]) * sums.n[k] / sums.squares[k]
            step[k, i] = (explained - _inner_product(sums.trace[k], directions[k, i])) / 2
        _solve(information[k].copy(), step[k])

        # V is linear in (Σ, σ²), not in Λ. Allowing for the change in σ² solves a balanced design at once.
        variance_ratio = 1.0
        new_cov = cov[k].copy()
        for i in range(size):
            variance_ratio -= step[k, i] * _inner_product(sums.trace[k], directions[k, i]) / sums.n[k]
        for i in range(size):
            step[k, i] /= max(variance_ratio, 0.1)
            for a in range(q):
                for b in range(q):
                    cov_step[k, a, b] += step[k, i] * directions[k, i, a, b]
                    new_cov[a, b] += step[k, i] * directions[k, i, a, b]
        indefinite[k] = not cholesky(new_cov)


@inner
def _inner_product(first: Floats, second: Floats) -> float:
    """The sum of the products of the entries of two square matrices."""
    result = 0.0
    for a in range(len(first)):
        for b in range(len(first)):
            result += first[a, b] * second[a, b]
    return result


@inner
def _solve(matrix: Floats, vector: Floats) -> None:
    """Overwrite `vector` with the solution of a symmetric system.

    This uses elimination and not Cholesky's method, because rounding may have left `matrix` indefinite.
    """
    size = len(vector)
    for a in range(size):
        for b in range(a + 1, size):
            multiplier = matrix[a, b] / matrix[a, a]
            vector[b] -= multiplier * vector[a]
            for c in range(np.uint64(b), np.uint64(size)):
                matrix[b, c] -= multiplier * matrix[a, c]
    for a in range(size - 1, -1, -1):
        for b in range(a + 1, size):
            vector[a] -= matrix[a, b] * vector[b]
        vector[a] /= matrix[a, a]


@inner
def _inverse_root(matrix: Floats, out: Floats) -> None:
    """Turn `out` from zeros into a B with B' matrix B = I: each eigenvector over the root of its value."""
    q = len(matrix)
    diagonalise(matrix, out)
    largest = 0.0
    for a in range(q):
        largest = max(largest, matrix[a, a])
    for a in range(q):
        for b in range(q):
            out[b, a] /= math.sqrt(max(matrix[a, a], 1e-14 * largest + 1e-100))
