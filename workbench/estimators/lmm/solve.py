"""Maximise the likelihood of a linear mixed model by Fisher scoring, with Λ kept positive semi-definite.

`solve` makes one fit. `maximise` is the iteration, and can advance r fits at once, as resampling needs.
Everything here is in internal units, and `cov` is Λ = Σ / σ².
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dsyev

from workbench.arrays import Floats, Ints
from workbench.data.size_limits import WIDE, show_step
from workbench.errors import InputError
from workbench.estimators.lmm.block_diagonal import BlockDiagonal
from workbench.estimators.lmm.cross_products import CrossProducts
from workbench.estimators.lmm.likelihood import evaluate, evaluate_one
from workbench.kernels.lmm_scoring import (
    LikelihoodSums,
    LineSearch,
    fill_coordinates,
    fill_scoring_steps,
    fill_trials,
    judge_trials,
    move_to_trials,
)

MAX_ITERATIONS = 300
NEGLIGIBLE = 1e-8  # as a share of a subject's variance, or of the information that it could carry
_TOLERANCE = 1e-6  # the length of the last step, in standard errors
_MIN_LENGTH = 1e-9  # a fit whose step has been cut to this share is given up
_SCORING_STEPS = 12  # then Newton's: with few subjects the information may be far from the curvature
_DIFFERENCE = 1e-5  # the step of a finite difference, in about standard errors

# The sums for some of the fits, from their numbers, the iteration, and their β and Λ.
SumsAt = Callable[[Ints, int, Floats, Floats], LikelihoodSums]


class Solution(NamedTuple):
    """Where each of r fits ended."""

    beta: Floats  # (r, p)
    cov: Floats  # (r, q, q) Λ
    variance: Floats  # (r,) σ²
    converged: np.ndarray  # (r,)
    iterations: int


class CovarianceCoordinates(NamedTuple):
    """Coordinates S for Λ = BSB', in which the information is well conditioned."""

    basis: Floats  # (r, q, q) B, with B'GB = I in each block
    directions: Floats  # (r, k, q, q) the change in Λ for a unit change in each free entry of S
    information: Floats  # (r, k, k) Fisher's, along the directions, with σ² profiled out


def covariance_coordinates(sums: LikelihoodSums, structure: BlockDiagonal) -> CovarianceCoordinates:
    r, q, _ = sums.outer.shape
    k = len(structure.rows)
    coordinates = CovarianceCoordinates(np.zeros((r, q, q)), np.zeros((r, k, q, q)), np.zeros((r, k, k)))
    fill_coordinates(sums, structure.rows, structure.columns, *coordinates)
    return coordinates


def starting_values(blocks: list[CrossProducts]) -> tuple[Floats, Floats]:
    """β by least squares, and a Λ that shares out the variance that is not noise within subjects.

    Λ = 0 would be simpler, but in small samples it can be a local maximum.
    """
    p, q, _ = blocks[0].design.shape
    n = sum(block.n_obs[0] for block in blocks)
    within = np.sum([block.within[0] for block in blocks], axis=0) / n

    # Regress y on X within subjects, where X may lack full rank.
    values, vectors = np.linalg.eigh(within[:p, :p])
    spanned = values > 1e-12
    unexplained = within[p, p] - ((within[p, :p] @ vectors)[spanned] ** 2 / values[spanned]).sum()
    df = sum(block.within_df[0] for block in blocks) - spanned.sum()
    has_df = df > 1e-6
    if has_df and unexplained < 1e-14:
        raise InputError(
            "The model fits the response exactly within subjects, so there is no noise to estimate. "
            "Check that the response varies within subjects, and is not among the predictors."
        )
    noise = min(unexplained * n / df, 0.9) if has_df else 0.5  # the internal response has variance 1
    return np.zeros(p), (1 / noise - 1) / q * np.eye(q)


def solve(
    blocks: Iterable[CrossProducts],
    beta: Floats,
    cov: Floats,
    structure: BlockDiagonal,
    *,
    reml: bool = False,
    tolerance: float = _TOLERANCE,
) -> Solution:
    """One fit, from `beta` and `cov`.

    Each iteration passes over `blocks` afresh, so they need not be in memory together.
    """
    # Under ML, X'V⁻¹X only scales the step. So a wide design reuses it for as long as Λ has hardly moved.
    reuses_information = len(beta) >= WIDE and not reml
    last_information: Floats | None = None
    last_cov = cov

    def sums_at(fits: Ints, iteration: int, betas: Floats, covs: Floats) -> LikelihoodSums:
        nonlocal last_information, last_cov
        show_step(f"iteration {iteration + 1}")
        if last_information is not None and _is_near(covs[0], last_cov):
            return evaluate(blocks, fits, betas, covs, last_information)
        sums = evaluate_one(blocks, betas[0], covs[0], reml)
        if reuses_information:
            last_information = sums.beta_information
            last_cov = covs[0] + np.eye(len(cov)) / sums.n[0]
        return sums

    return maximise(sums_at, beta[None], cov[None], structure, tolerance)


def _is_near(cov: Floats, known: Floats) -> bool:
    """Whether Λ is within 5% of a known one in every direction. Every V, and so X'V⁻¹X, then is too."""
    return all(smallest_eigenvalue(0.05 * known + sign * (cov - known)) > 0 for sign in (1, -1))


def smallest_eigenvalue(matrix: Floats) -> float:
    values, _, _ = dsyev(matrix)  # NumPy's own wrapper would cost more than the work
    return values[0]


def maximise(
    sums_at: SumsAt, beta: Floats, cov: Floats, structure: BlockDiagonal, tolerance: float
) -> Solution:
    """Iterate r fits from (r, p) `beta` and (r, q, q) `cov`, halving any step that gains too little.

    A fit has converged once its step is shorter than `tolerance` standard errors. It takes that step too.
    """
    search = _new_search(beta, cov)
    converged = np.zeros(len(beta), dtype=bool)
    active = np.arange(len(beta))
    iteration = 0
    while len(active) and iteration < MAX_ITERATIONS:
        moved, beta, cov, sums = _try_steps(search, active, sums_at, iteration)
        if len(moved):
            if iteration < _SCORING_STEPS:
                beta_step, cov_step = _scoring_step(sums, cov, structure)
            else:
                sums_at_cov = partial(sums_at, moved, iteration, beta)
                beta_step, cov_step = _newton_step(sums, cov, structure, sums_at_cov)
            move_to_trials(search, moved, sums, beta, cov, beta_step, cov_step)
            converged = search.predicted_increase < tolerance**2
        active = (~converged & (search.length > _MIN_LENGTH)).nonzero()[0]
        iteration += 1
    np.add(search.beta, search.beta_step, out=search.beta, where=converged[:, None])
    np.add(search.cov, search.cov_step, out=search.cov, where=converged[:, None, None])
    return Solution(search.beta, search.cov, search.variance, converged, iteration)


def _new_search(beta: Floats, cov: Floats) -> LineSearch:
    """A search whose first trial is the start itself, which it accepts if the likelihood is finite."""
    r = len(beta)
    return LineSearch(
        beta=beta.copy(),
        cov=cov.copy(),
        loglik=np.full(r, -np.inf),
        variance=np.full(r, np.nan),
        beta_step=np.zeros(beta.shape),
        cov_step=np.zeros(cov.shape),
        predicted_increase=np.full(r, np.inf),
        length=np.ones(r),
    )


def _try_steps(
    search: LineSearch, fits: Ints, sums_at: SumsAt, iteration: int
) -> tuple[Ints, Floats, Floats, LikelihoodSums]:
    """Try the step of each of `fits`. Return those whose step is accepted, with their new β, Λ and sums."""
    beta = np.empty((len(fits), search.beta.shape[1]))
    cov = np.empty((len(fits), *search.cov.shape[1:]))
    fill_trials(search, fits, beta, cov)
    with np.errstate(all="ignore"):
        sums = sums_at(fits, iteration, beta, cov)
    accepted = np.empty(len(fits), dtype=bool)
    judge_trials(search, fits, sums, accepted)
    if np.count_nonzero(accepted) == len(fits):
        return fits, beta, cov, sums
    return fits[accepted], beta[accepted], cov[accepted], LikelihoodSums(*(part[accepted] for part in sums))


def _scoring_step(sums: LikelihoodSums, cov: Floats, structure: BlockDiagonal) -> tuple[Floats, Floats]:
    """The steps in β and in Λ by Fisher's information."""
    basis, directions, information = covariance_coordinates(sums, structure)
    beta_step = np.empty(sums.beta_score.shape)
    step = np.empty(directions.shape[:2])
    cov_step = np.zeros(cov.shape)
    indefinite = np.empty(len(cov), dtype=bool)
    fill_scoring_steps(sums, cov, directions, information, beta_step, step, cov_step, indefinite)
    if np.count_nonzero(indefinite):
        _, cov_step[indefinite] = _projected_step(
            cov[indefinite], structure, basis[indefinite], step[indefinite], information[indefinite]
        )
    return beta_step, cov_step


def _newton_step(
    sums: LikelihoodSums, cov: Floats, structure: BlockDiagonal, sums_at: Callable[[Floats], LikelihoodSums]
) -> tuple[Floats, Floats]:
    """The steps in β and in Λ by the observed curvature, which comes from differences of the scores."""
    basis, directions, information = covariance_coordinates(sums, structure)
    score, beta_score = _scores(sums, directions)
    score_changes = []
    beta_score_changes = []
    for direction in directions.swapaxes(0, 1):
        moved_score, moved_beta_score = _scores(sums_at(cov + _DIFFERENCE * direction), directions)
        score_changes.append(moved_score - score)
        beta_score_changes.append(moved_beta_score - beta_score)
    hessian = np.stack(score_changes, axis=2) / _DIFFERENCE
    cross_hessian = np.stack(beta_score_changes, axis=2) / _DIFFERENCE

    # Profile β out. `beta_slopes` (r, p, k) says how the best β moves along each direction of Λ.
    beta_slopes = np.linalg.solve(sums.beta_information, cross_hessian) * sums.variance[:, None, None]
    curvature = -(hessian + hessian.mT) / 2 - cross_hessian.mT @ beta_slopes
    curvature = _bounded_curvature(curvature, information)

    step = _solve_each(curvature, score + (beta_score[:, None] @ beta_slopes)[:, 0])
    step, cov_step = _projected_step(cov, structure, basis, step, curvature)
    beta_step = _solve_each(sums.beta_information, sums.beta_score) + (beta_slopes @ step[:, :, None])[..., 0]
    return beta_step, cov_step


def _scores(sums: LikelihoodSums, directions: Floats) -> tuple[Floats, Floats]:
    """The derivatives of the log-likelihood along the directions of Λ (r, k), and in β (r, p)."""
    along_directions = (directions * sums.cov_score[:, None]).sum(axis=(2, 3))
    return along_directions, sums.beta_score / sums.variance[:, None]


def _bounded_curvature(curvature: Floats, information: Floats) -> Floats:
    """The curvature, kept within a factor of 1,000 of the information, so that it is positive definite."""
    values, vectors = np.linalg.eigh(information)
    floor = 1e-7 * np.maximum(values[:, -1:], 1e-3)
    root = vectors * np.sqrt(np.maximum(values, floor))[:, None]
    ratios, vectors = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, curvature).mT))
    root = root @ vectors * np.sqrt(ratios.clip(1e-3, 1e3))[:, None]
    return root @ root.mT


def _solve_each(matrices: Floats, vectors: Floats) -> Floats:
    return np.asarray(np.linalg.solve(matrices, vectors[:, :, None])[:, :, 0], float)


def _projected_step(
    cov: Floats, structure: BlockDiagonal, basis: Floats, step: Floats, metric: Floats
) -> tuple[Floats, Floats]:
    """The step nearest to `step` that leaves Λ positive semi-definite: in the free entries of S, and in Λ."""
    inverse = np.linalg.inv(basis)
    current = (inverse @ cov @ inverse.mT)[:, structure.rows, structure.columns]
    target = current + step
    indefinite = np.linalg.eigvalsh(structure.matrix(target))[:, 0] < 0
    for fit in np.flatnonzero(indefinite):
        target[fit] = structure.nearest_semidefinite(target[fit], metric[fit])
    return target - current, basis @ structure.matrix(target) @ basis.mT - cov
