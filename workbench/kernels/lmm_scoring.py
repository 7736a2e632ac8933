"""The small matrices of the linear mixed model's Fisher scoring, for r fits at once.

In NumPy these steps would cost far more in calls than in arithmetic. Symbols are those of `lmm`.
"""

import math
from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.kernels.jit import kernel
from workbench.kernels.lanes import inner
from workbench.kernels.linalg import cholesky

_RIDGE = 1e-10  # so that a direction of Λ about which the data say nothing stays where it is
_ENOUGH = 0.25  # the share of its first-order promise that a step must keep,
_PLENTY = 0.1  # unless it gains this much log-likelihood
_QUADRATIC = 1e-3  # below this promise, slopes measure the gain better than two large log-likelihoods do
_NO_NOISE = 1e-16  # a fit whose σ² falls below this has no maximum, and is given up


class Sums(NamedTuple):
    """Weighted sums over subjects. Each has a first axis over the fits."""

    n: Floats  # the degrees of freedom of σ²
    log_det: Floats
    squares: Floats  # r'V⁻¹r
    beta_score: Floats  # X'V⁻¹r
    beta_information: Floats  # X'V⁻¹X
    outer: Floats  # uu'
    precision: Floats  # G = Z'V⁻¹Z
    trace: Floats  # the derivative of log_det in Λ: G again, but for REML
    products: Floats  # [a, b, c, d]: G[a, b] G[c, d]

    @property
    def variance(self) -> Floats:
        return self.squares / self.n

    @property
    def loglik(self) -> Floats:
        return -0.5 * (self.log_det + self.n * (np.log(2 * np.pi * self.variance) + 1))

    @property
    def cov_score(self) -> Floats:
        return 0.5 * (self.outer / self.variance[:, None, None] - self.trace)


class Search(NamedTuple):
    """Where each fit stands, and the step that it will try."""

    beta: Floats
    cov: Floats
    loglik: Floats
    variance: Floats  # after the step
    beta_step: Floats
    cov_step: Floats
    promise: Floats  # the slope of the log-likelihood along the step
    length: Floats  # the share of the step to try


@kernel
def fill_trials(search: Search, fits: Ints, beta: Floats, cov: Floats) -> None:
    """Put the point that each of `fits` tries next in `beta` and `cov`."""
    for k, fit in enumerate(fits):
        for j in range(beta.shape[1]):
            beta[k, j] = search.beta[fit, j] + search.length[fit] * search.beta_step[fit, j]
        for a in range(cov.shape[1]):
            for b in range(cov.shape[1]):
                cov[k, a, b] = search.cov[fit, a, b] + search.length[fit] * search.cov_step[fit, a, b]


@kernel
def judge_trials(search: Search, fits: Ints, sums: Sums, better: np.ndarray) -> None:
    """Mark the trials that gained enough in `better`, and halve the steps of the others."""
    for k, fit in enumerate(fits):
        length, variance = search.length[fit], sums.squares[k] / sums.n[k]
        loglik = -0.5 * (sums.log_det[k] + sums.n[k] * (np.log(2 * math.pi * variance) + 1))
        promised, gain = length * search.promise[fit], loglik - search.loglik[fit]
        if promised < _QUADRATIC:
            gain = (promised + length * _slope(sums, k, search.beta_step[fit], search.cov_step[fit])[0]) / 2
        better[k] = math.isfinite(loglik) and gain >= min(_ENOUGH * promised, _PLENTY)
        search.length[fit] = 1.0 if better[k] else length / 2
        if better[k] and variance < _NO_NOISE:
            better[k], search.length[fit] = False, 0.0
        if better[k]:
            search.loglik[fit] = loglik


@kernel
def move(
    search: Search, fits: Ints, sums: Sums, beta: Floats, cov: Floats, beta_step: Floats, cov_step: Floats
) -> None:
    """Put `fits` at their new points, with their next steps."""
    for k, fit in enumerate(fits):
        for j in range(beta.shape[1]):
            search.beta[fit, j], search.beta_step[fit, j] = beta[k, j], beta_step[k, j]
        for a in range(cov.shape[1]):
            for b in range(cov.shape[1]):
                search.cov[fit, a, b], search.cov_step[fit, a, b] = cov[k, a, b], cov_step[k, a, b]
        search.promise[fit], search.variance[fit] = _slope(sums, k, beta_step[k], cov_step[k])


@inner
def _slope(sums: Sums, k: int, beta_step: Floats, cov_step: Floats) -> tuple[float, float]:
    """The derivative of fit k's log-likelihood along a step, and σ² after it."""
    along_beta, along_cov = 0.0, _inner_product(sums.outer[k], cov_step)
    for j in range(len(beta_step)):
        along_beta += sums.beta_score[k, j] * beta_step[j]
    variance, spread = sums.squares[k] / sums.n[k], _inner_product(sums.trace[k], cov_step)
    slope = (along_beta + along_cov / 2) / variance - spread / 2
    return slope, (sums.squares[k] - along_beta - along_cov) / sums.n[k]


@kernel
def fill_axes(
    sums: Sums, rows: Ints, columns: Ints, white: Floats, directions: Floats, information: Floats
) -> None:
    """Fill in the arrays of `Axes`, which start as zeros. `rows` and `columns` list the free entries of Λ."""
    (r, size, q, _), spare = directions.shape, np.zeros(white.shape[1:])
    for k in range(r):
        spare.fill(0.0)
        for i in range(size):
            spare[rows[i], columns[i]] = spare[columns[i], rows[i]] = sums.precision[k, rows[i], columns[i]]
        _whiten(spare, white[k])
        for i in range(size):
            for a in range(q):
                for b in range(q):
                    entry = white[k, a, rows[i]] * white[k, b, columns[i]]
                    directions[k, i, a, b] += entry
                    if rows[i] != columns[i]:
                        directions[k, i, b, a] += entry
        for i in range(size):
            for b in range(q):
                for d in range(q):
                    spare[b, d] = _inner_product(sums.products[k, :, b, :, d], directions[k, i])
            shared = _inner_product(sums.trace[k], directions[k, i]) / sums.n[k]
            for j in range(size):
                profiled = shared * _inner_product(sums.trace[k], directions[k, j])
                information[k, i, j] = (_inner_product(spare, directions[k, j]) - profiled) / 2


@kernel
def fill_scoring_steps(
    sums: Sums, cov: Floats, directions: Floats, information: Floats,
    beta_step: Floats, step: Floats, cov_step: Floats, outside: np.ndarray,
) -> None:  # fmt: skip
    """Fill in the steps in β, along the directions, and in Λ, and mark those that leave Λ not definite.

    This adds a small ridge to `information`.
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
        variance_ratio, target = 1.0, cov[k].copy()
        for i in range(size):
            variance_ratio -= step[k, i] * _inner_product(sums.trace[k], directions[k, i]) / sums.n[k]
        for i in range(size):
            step[k, i] /= max(variance_ratio, 0.1)
            for a in range(q):
                for b in range(q):
                    cov_step[k, a, b] += step[k, i] * directions[k, i, a, b]
                    target[a, b] += step[k, i] * directions[k, i, a, b]
        outside[k] = not cholesky(target)


@inner
def _inner_product(first: Floats, second: Floats) -> float:
    result = 0.0
    for a in range(len(first)):
        for b in range(len(first)):
            result += first[a, b] * second[a, b]
    return result


@inner
def _solve(matrix: Floats, vector: Floats) -> None:
    """Overwrite `vector` with the solution, by elimination. Rounding may have left `matrix` indefinite."""
    size = len(vector)
    for a in range(size):
        for b in range(a + 1, size):
            share = matrix[a, b] / matrix[a, a]
            vector[b] -= share * vector[a]
            for c in range(np.uint64(b), np.uint64(size)):
                matrix[b, c] -= share * matrix[a, c]
    for a in range(size - 1, -1, -1):
        for b in range(a + 1, size):
            vector[a] -= matrix[a, b] * vector[b]
        vector[a] /= matrix[a, a]


@inner
def _whiten(matrix: Floats, out: Floats) -> None:
    """Turn `out` from zeros into the eigenvectors over the roots of their values, by Jacobi's rotations."""
    q, largest = len(matrix), 0.0
    for a in range(q):
        out[a, a] = 1.0
    for _ in range(30):
        settled = True
        for a in range(q):
            for b in range(a):
                if matrix[a, b] * matrix[a, b] > 1e-30 * abs(matrix[a, a] * matrix[b, b]):
                    angle = math.atan(2 * matrix[a, b] / (matrix[a, a] - matrix[b, b])) / 2
                    _rotate(matrix, a, b, angle)
                    _rotate(matrix.T, a, b, angle)
                    _rotate(out, a, b, angle)
                    matrix[a, b], matrix[b, a], settled = 0.0, 0.0, False
        if settled:
            break
    for a in range(q):
        largest = max(largest, matrix[a, a])
    for a in range(q):
        for b in range(q):
            out[b, a] /= math.sqrt(max(matrix[a, a], 1e-14 * largest + 1e-100))


@inner
def _rotate(matrix: Floats, a: int, b: int, angle: float) -> None:
    cosine, sine = math.cos(angle), math.sin(angle)
    for c in range(len(matrix)):
        first, second = matrix[c, a], matrix[c, b]
        matrix[c, a], matrix[c, b] = cosine * first + sine * second, cosine * second - sine * first
