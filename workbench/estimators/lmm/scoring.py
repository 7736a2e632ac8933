"""Fisher scoring for r fits at once, with Λ kept positive semi-definite."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.estimators.lmm.likelihood import Sums
from workbench.estimators.lmm.shape import Shape

MAX_ITERATIONS = 300
NEGLIGIBLE = 1e-8  # as a share of a subject's variance, or of the information that it could carry
_SCORING_STEPS = 12  # then Newton's: with few subjects the information may be far from the curvature
_RIDGE = 1e-10  # so that a direction of Λ about which the data say nothing stays where it is
_ENOUGH = 0.25  # the share of its first-order promise that a step must keep,
_PLENTY = 0.1  # unless it gains this much log-likelihood
_QUADRATIC = 1e-3  # below this promise, slopes measure the gain better than two large log-likelihoods do
_NO_NOISE = 1e-16  # a fit whose σ² falls below this has no maximum, and is given up
_NUDGE = 1e-5  # of a finite difference, in about standard errors


class Solution(NamedTuple):
    beta: Floats  # (r, p)
    cov: Floats  # (r, q, q) Λ
    variance: Floats  # (r,) σ²
    loglik: Floats  # (r,) in working units
    converged: np.ndarray  # (r,)
    iterations: int


def maximise(
    sums_at: Callable[[Ints, int, Floats, Floats], Sums],
    beta: Floats,
    cov: Floats,
    shape: Shape,
    tolerance: float,
) -> Solution:
    """Climb from (r, p) `beta` and (r, q, q) `cov`. `sums_at` takes fits, the iteration, and their β and Λ.

    A fit has converged once its step is shorter than `tolerance` standard errors; it takes that step too.
    """
    r = len(beta)
    beta, cov, beta_step, cov_step = beta.copy(), cov.copy(), np.zeros_like(beta), np.zeros_like(cov)
    loglik, variance = np.full(r, -np.inf), np.full(r, np.nan)
    promise, length = np.full(r, np.inf), np.ones(r)  # each step's slope, and the share of it to try
    converged, active, iteration = np.zeros(r, dtype=bool), np.arange(r), 0
    while len(active) and iteration < MAX_ITERATIONS:
        trial_beta = beta[active] + length[active, None] * beta_step[active]
        trial_cov = cov[active] + length[active, None, None] * cov_step[active]
        with np.errstate(all="ignore"):
            sums = sums_at(active, iteration, trial_beta, trial_cov)
            promised = length[active] * promise[active]
            by_slopes = (promised + length[active] * _slope(sums, beta_step[active], cov_step[active])) / 2
            gain = np.where(promised < _QUADRATIC, by_slopes, sums.loglik - loglik[active])
            better = np.isfinite(sums.loglik) & (gain >= np.minimum(_ENOUGH * promised, _PLENTY))
        length[active] = np.where(better, 1, length[active] / 2)
        length[active[better & (sums.variance < _NO_NOISE)]] = 0
        better &= length[active] > 0
        if better.any():
            moved, sums = active[better], Sums(*(each[better] for each in sums))
            beta[moved], cov[moved], loglik[moved] = trial_beta[better], trial_cov[better], sums.loglik
            if iteration < _SCORING_STEPS:
                steps = _scoring_step(sums, cov[moved], shape)
            else:
                steps = _newton_step(sums, cov[moved], shape, partial(sums_at, moved, iteration, beta[moved]))
            beta_step[moved], cov_step[moved] = steps
            promise[moved], variance[moved] = _slope(sums, *steps), _variance_after(sums, *steps)
            converged[moved] = promise[moved] < tolerance**2
        active = active[~converged[active] & (length[active] > 1e-9)]
        iteration += 1
    beta[converged] += beta_step[converged]
    cov[converged] += cov_step[converged]
    return Solution(beta, cov, variance, loglik, converged, iteration)


def _slope(sums: Sums, beta_step: Floats, cov_step: Floats) -> Floats:
    """The derivative of the log-likelihood along a step."""
    along_beta = (sums.beta_score * beta_step).sum(axis=1) / sums.variance
    return along_beta + (sums.cov_score * cov_step).sum(axis=(1, 2))


def _variance_after(sums: Sums, beta_step: Floats, cov_step: Floats) -> Floats:
    explained = (sums.beta_score * beta_step).sum(axis=1) + (sums.outer * cov_step).sum(axis=(1, 2))
    return (sums.squares - explained) / sums.n


def whitening(sums: Sums, shape: Shape) -> Floats:
    """(r, q, q) B, with B'GB = I in each block. For X in Λ = BXB', the information is well conditioned."""
    white = np.zeros_like(sums.precision)
    for part in shape.parts:
        values, vectors = np.linalg.eigh(sums.precision[:, part, part])
        white[:, part, part] = vectors / np.sqrt(np.maximum(values, 1e-14 * values[:, -1:] + 1e-100))[:, None]
    return white


def directions_of(white: Floats, shape: Shape) -> Floats:
    """(r, k, q, q) the change in Λ for a unit change in each free entry of X."""
    return white[:, None] @ shape.units @ white.mT[:, None]


def _along(directions: Floats, matrices: Floats) -> Floats:
    return (directions * matrices[:, None]).sum(axis=(2, 3))


def _solve(matrices: Floats, vectors: Floats) -> Floats:
    return np.asarray(np.linalg.solve(matrices, vectors[:, :, None])[:, :, 0], float)


def _scoring_step(sums: Sums, cov: Floats, shape: Shape) -> tuple[Floats, Floats]:
    white = whitening(sums, shape)
    directions = directions_of(white, shape)
    ridge = _RIDGE / sums.n[:, None, None] * np.eye(directions.shape[1])
    information = sums.cov_information(directions) + ridge
    step = _solve(information, _along(directions, sums.cov_score))
    # V is linear in (Σ, σ²), not in Λ. Allowing for the step's change in σ² solves a balanced design at once.
    variance_ratio = 1 - (step * _along(directions, sums.trace)).sum(axis=1) / sums.n
    step /= np.maximum(variance_ratio, 0.1)[:, None]
    return _solve(sums.beta_information, sums.beta_score), _confined(cov, shape, white, step, information)[1]


def _newton_step(
    sums: Sums, cov: Floats, shape: Shape, sums_at: Callable[[Floats], Sums]
) -> tuple[Floats, Floats]:
    """The curvature in Λ, and how β follows Λ, come from differences of the scores."""
    white = whitening(sums, shape)
    directions = directions_of(white, shape)
    score, beta_score = _along(directions, sums.cov_score), sums.beta_score / sums.variance[:, None]
    nudged = [sums_at(cov + _NUDGE * each) for each in directions.swapaxes(0, 1)]
    hessian = np.stack([_along(directions, each.cov_score) - score for each in nudged], axis=2) / _NUDGE
    beta_scores = [each.beta_score / each.variance[:, None] for each in nudged]
    crossed = np.stack([each - beta_score for each in beta_scores], axis=2) / _NUDGE
    follows = np.linalg.solve(sums.beta_information, crossed) * sums.variance[:, None, None]
    curvature = -(hessian + hessian.mT) / 2 - crossed.mT @ follows

    # The curvature is kept within bounds, as a share of the information, so that it is positive definite.
    values, vectors = np.linalg.eigh(sums.cov_information(directions))
    root = vectors * np.sqrt(np.maximum(values, 1e-7 * np.maximum(values[:, -1:], 1e-3)))[:, None]
    shares, vectors = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, curvature).mT))
    root = root @ vectors * np.sqrt(shares.clip(1e-3, 1e3))[:, None]
    curvature = root @ root.mT

    step = _solve(curvature, score + (beta_score[:, None] @ follows)[:, 0])
    step, cov_step = _confined(cov, shape, white, step, curvature)
    return _solve(sums.beta_information, sums.beta_score) + (follows @ step[:, :, None])[:, :, 0], cov_step


def _confined(
    cov: Floats, shape: Shape, white: Floats, step: Floats, metric: Floats
) -> tuple[Floats, Floats]:
    """The step nearest to `step` that leaves Λ positive semi-definite: in X's free entries, and in Λ."""
    inverse = np.linalg.inv(white)
    here = (inverse @ cov @ inverse.mT)[:, shape.rows, shape.columns]
    target = here + step
    for k in np.flatnonzero(np.linalg.eigvalsh(shape.matrix(target))[:, 0] < 0):
        target[k] = shape.nearest(target[k], metric[k])
    return target - here, white @ shape.matrix(target) @ white.mT - cov
