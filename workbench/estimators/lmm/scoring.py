"""Fisher scoring for r fits at once, with Λ kept positive semi-definite."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.estimators.lmm.shape import Shape
from workbench.kernels.lmm_scoring import (
    Search,
    Sums,
    fill_axes,
    fill_scoring_steps,
    fill_trials,
    judge_trials,
    move,
)

MAX_ITERATIONS = 300
NEGLIGIBLE = 1e-8  # as a share of a subject's variance, or of the information that it could carry
_SCORING_STEPS = 12  # then Newton's: with few subjects the information may be far from the curvature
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
    search = Search(
        beta=beta.copy(),
        cov=cov.copy(),
        loglik=np.full(r, -np.inf),
        variance=np.full(r, np.nan),
        beta_step=np.zeros(beta.shape),
        cov_step=np.zeros(cov.shape),
        promise=np.full(r, np.inf),
        length=np.ones(r),
    )
    converged, active, iteration = np.zeros(r, dtype=bool), np.arange(r), 0
    while len(active) and iteration < MAX_ITERATIONS:
        moved, better = active, np.empty(len(active), dtype=bool)
        beta, cov = search.beta[: len(active)].copy(), search.cov[: len(active)].copy()
        fill_trials(search, active, beta, cov)
        with np.errstate(all="ignore"):
            sums = sums_at(active, iteration, beta, cov)
        judge_trials(search, active, sums, better)
        if np.count_nonzero(better) < len(active):
            moved, beta, cov = active[better], beta[better], cov[better]
            sums = Sums(*(each[better] for each in sums))
        if len(moved):
            if iteration < _SCORING_STEPS:
                steps = _scoring_step(sums, cov, shape)
            else:
                steps = _newton_step(sums, cov, shape, partial(sums_at, moved, iteration, beta))
            move(search, moved, sums, beta, cov, *steps)
            converged = search.promise < tolerance**2
        active = (~converged & (search.length > 1e-9)).nonzero()[0]
        iteration += 1
    np.add(search.beta, search.beta_step, out=search.beta, where=converged[:, None])
    np.add(search.cov, search.cov_step, out=search.cov, where=converged[:, None, None])
    return Solution(search.beta, search.cov, search.variance, search.loglik, converged, iteration)


class Axes(NamedTuple):
    """Coordinates X, with Λ = BXB', in which the information is well conditioned."""

    white: Floats  # (r, q, q) B, with B'GB = I in each block
    directions: Floats  # (r, k, q, q) the change in Λ for a unit change in each free entry of X
    information: Floats  # (r, k, k) Fisher's, along the directions, with σ² profiled out


def axes_of(sums: Sums, shape: Shape) -> Axes:
    (r, q, _), k = sums.outer.shape, len(shape.rows)
    axes = Axes(np.zeros((r, q, q)), np.zeros((r, k, q, q)), np.zeros((r, k, k)))
    fill_axes(sums, shape.rows, shape.columns, *axes)
    return axes


def _along(directions: Floats, matrices: Floats) -> Floats:
    return (directions * matrices[:, None]).sum(axis=(2, 3))


def _solve(matrices: Floats, vectors: Floats) -> Floats:
    return np.asarray(np.linalg.solve(matrices, vectors[:, :, None])[:, :, 0], float)


def _scoring_step(sums: Sums, cov: Floats, shape: Shape) -> tuple[Floats, Floats]:
    white, directions, information = axes_of(sums, shape)
    beta_step, step = np.empty(sums.beta_score.shape), np.empty(directions.shape[:2])
    cov_step, outside = np.zeros(cov.shape), np.empty(len(cov), dtype=bool)
    fill_scoring_steps(sums, cov, directions, information, beta_step, step, cov_step, outside)
    if np.count_nonzero(outside):
        cov_step[outside] = _confined(
            cov[outside], shape, white[outside], step[outside], information[outside]
        )[1]
    return beta_step, cov_step


def _newton_step(
    sums: Sums, cov: Floats, shape: Shape, sums_at: Callable[[Floats], Sums]
) -> tuple[Floats, Floats]:
    """The curvature in Λ, and how β follows Λ, come from differences of the scores."""
    white, directions, information = axes_of(sums, shape)
    score, beta_score = _along(directions, sums.cov_score), sums.beta_score / sums.variance[:, None]
    nudged = [sums_at(cov + _NUDGE * each) for each in directions.swapaxes(0, 1)]
    hessian = np.stack([_along(directions, each.cov_score) - score for each in nudged], axis=2) / _NUDGE
    beta_scores = [each.beta_score / each.variance[:, None] for each in nudged]
    crossed = np.stack([each - beta_score for each in beta_scores], axis=2) / _NUDGE
    follows = np.linalg.solve(sums.beta_information, crossed) * sums.variance[:, None, None]
    curvature = -(hessian + hessian.mT) / 2 - crossed.mT @ follows

    # The curvature is kept within bounds, as a share of the information, so that it is positive definite.
    values, vectors = np.linalg.eigh(information)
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
