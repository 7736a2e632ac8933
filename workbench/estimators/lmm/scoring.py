"""Fisher scoring for r fits at once, with Λ kept positive semi-definite."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.estimators.lmm.likelihood import Sums

MAX_ITERATIONS = 500
_RIDGE = 1e-10  # so that a direction of Λ about which the data say nothing stays where it is
_ENOUGH = 0.25  # the share of its first-order promise that a step must keep
_QUADRATIC = 1e-3  # below this promise, slopes measure the gain better than two large log-likelihoods do


class Solution(NamedTuple):
    beta: Floats  # (r, p)
    cov: Floats  # (r, q, q) Λ
    variance: Floats  # (r,) σ²
    converged: np.ndarray  # (r,)
    iterations: int


def maximise(
    sums_at: Callable[[Ints, Floats, Floats, int], Sums], beta: Floats, cov: Floats, tolerance: float
) -> Solution:
    """Climb from (r, p) `beta` and (r, q, q) `cov`. `sums_at` takes fits, their β and Λ, and the iteration.

    A fit has converged once its step is shorter than `tolerance` standard errors; it takes that step too.
    """
    r = len(beta)
    beta, cov, beta_step, cov_step = beta.copy(), cov.copy(), np.zeros_like(beta), np.zeros_like(cov)
    loglik, promise, length, variance = (
        np.full(r, -np.inf),
        np.full(r, np.inf),
        np.ones(r),
        np.full(r, np.nan),
    )
    converged, active, iteration = np.zeros(r, dtype=bool), np.arange(r), 0
    while len(active) and iteration < MAX_ITERATIONS:
        trial_beta = beta[active] + length[active, None] * beta_step[active]
        trial_cov = cov[active] + length[active, None, None] * cov_step[active]
        with np.errstate(all="ignore"):
            sums = sums_at(active, trial_beta, trial_cov, iteration)
            mean_slope = (promise[active] + _slope(sums, beta_step[active], cov_step[active])) / 2
            gain = np.where(
                promise[active] < _QUADRATIC, mean_slope, (sums.loglik - loglik[active]) / length[active]
            )
            better = np.isfinite(sums.loglik) & (gain >= _ENOUGH * promise[active])
        length[active] = np.where(better, 1, length[active] / 2)
        if better.any():
            moved, sums = active[better], Sums(*(each[better] for each in sums))
            beta[moved], cov[moved], loglik[moved] = trial_beta[better], trial_cov[better], sums.loglik
            beta_step[moved] = np.linalg.solve(sums.beta_information, sums.beta_score[:, :, None])[:, :, 0]
            cov_step[moved] = _cov_step(sums, cov[moved])
            promise[moved] = _slope(sums, beta_step[moved], cov_step[moved])
            variance[moved] = sums.variance - (sums.outer * cov_step[moved]).sum(axis=(1, 2)) / sums.n
            variance[moved] -= (sums.beta_score * beta_step[moved]).sum(axis=1) / sums.n
            converged[moved] = promise[moved] < tolerance**2
        active = active[~converged[active] & (length[active] > 1e-9)]
        iteration += 1
    beta[converged] += beta_step[converged]
    cov[converged] += cov_step[converged]
    return Solution(beta, cov, variance, converged, iteration)


def _slope(sums: Sums, beta_step: Floats, cov_step: Floats) -> Floats:
    """The derivative of the log-likelihood along a step."""
    along_beta = (sums.beta_score * beta_step).sum(axis=1) / sums.variance
    return along_beta + (sums.cov_score * cov_step).sum(axis=(1, 2))


@cache
def _symmetric_basis(q: int) -> Floats:
    """(k, q, q) an orthonormal basis of the symmetric matrices."""
    rows, columns = np.triu_indices(q)
    basis, k = np.zeros((len(rows), q, q)), np.arange(len(rows))
    basis[k, rows, columns] = basis[k, columns, rows] = np.where(rows == columns, 1, np.sqrt(0.5))
    return basis


def whitening(sums: Sums) -> Floats:
    """(r, q, q) B with B'GB = I. For X in Λ = BXB', the information is near a multiple of the identity."""
    values, vectors = np.linalg.eigh(sums.precision)
    return vectors / np.sqrt(np.maximum(values, 1e-14 * values[:, -1:] + 1e-100))[:, None]


def directions_of(white: Floats) -> Floats:
    """(r, k, q, q) the changes in Λ that unit changes in X make."""
    return white[:, None] @ _symmetric_basis(white.shape[1]) @ white.mT[:, None]


def _cov_step(sums: Sums, cov: Floats) -> Floats:
    """The step to the top of scoring's quadratic model, among positive semi-definite Λ."""
    basis, white = _symmetric_basis(cov.shape[1]), whitening(sums)
    directions = directions_of(white)
    information = sums.cov_information(directions) + _RIDGE / sums.n[:, None, None] * np.eye(len(basis))
    score = (directions * sums.cov_score[:, None]).sum(axis=(2, 3))
    step = np.tensordot(np.linalg.solve(information, score[:, :, None])[:, :, 0], basis, 1)
    # V is linear in (Σ, σ²), not in Λ. Allowing for the step's change in σ² solves a balanced design at once.
    change = -(white @ step @ white.mT * sums.trace).sum(axis=(1, 2)) / sums.n
    inverse = np.linalg.inv(white)
    target = inverse @ cov @ inverse.mT + step / np.maximum(1 + change, 0.1)[:, None, None]
    outside = np.linalg.eigvalsh(target)[:, 0] < 0
    if outside.any():
        target[outside] = _nearest_in_cone(target[outside], information[outside])
    return white @ target @ white.mT - cov


def _nearest_in_cone(target: Floats, metric: Floats) -> Floats:
    """The positive semi-definite matrices nearest to `target`, by Douglas-Rachford splitting.

    `metric` is in the coordinates of `_symmetric_basis`. Whitening made it nearly round, so few steps do.
    """
    r, q, _ = target.shape
    basis = _symmetric_basis(q).reshape(-1, q * q)
    values = np.linalg.eigvalsh(metric)
    balance = np.sqrt(np.maximum(values[:, 0], 1e-3 * values[:, -1]) * values[:, -1])[:, None, None]
    pull = basis.T @ np.linalg.solve(metric + balance * np.eye(len(basis)), metric) @ basis
    point = target.copy()
    for _ in range(1000):
        values, vectors = np.linalg.eigh(point)
        inside = (vectors * np.maximum(values, 0)[:, None]) @ vectors.mT
        reflected = 2 * inside - point
        change = inside - point + (pull @ (target - reflected).reshape(r, q * q, 1)).reshape(r, q, q)
        if (np.abs(change).max(axis=(1, 2)) <= 1e-13 * np.abs(target).max(axis=(1, 2))).all():
            break
        point += 1.8 * change
    return inside
