"""Satterthwaite's degrees of freedom for a GLMM with few subjects, or few levels of some factor.

They come from the linear mixed model that approximates the fit at its modes. That model has V = W⁻¹ + ZΣZ',
for the GLM's weights W. If the counts are large and the design is balanced, the result is the exact t test on
the subjects' own estimates.

Below, Φ = (X'V⁻¹X)⁻¹ = FF', M = Z'V⁻¹Z and C = Z'V⁻¹XF. E and D are directions in which Σ can change.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats
from workbench.errors import InputError
from workbench.estimators.common.degrees import Satterthwaite
from workbench.estimators.common.families import LINKS
from workbench.estimators.common.weights import row_weights, subject_weights
from workbench.estimators.glmm.design import RandomDesign
from workbench.estimators.glmm.problem import Problem
from workbench.estimators.glmm.several_factors import SeveralFactors
from workbench.estimators.glmm.solve import Solution

_MAX_FINITE_DF = 1e6
# Changes of Σ, as shares of M⁻¹, which is the scale on which the likelihood depends on it.
_FLOOR = 1e-6  # keeps a singular Σ invertible
_DIFFERENCE = 1e-4


class _WithKnownDispersion(Satterthwaite):
    """A contrast within subjects may not depend on Σ at all, and then keeps the normal law."""

    def _df_of_whitened(self, whitened: Floats) -> Floats:
        df = super()._df_of_whitened(whitened)
        return np.where(df < _MAX_FINITE_DF, df, np.inf)

    def joint(self, contrasts: Floats) -> tuple[float, float]:
        with np.errstate(divide="ignore"):
            return super().joint(contrasts)


class _LinearModel(NamedTuple):
    """How the approximating model depends on Σ, along k directions."""

    root: Floats  # (p, p) F
    changes: Floats  # (k, p, p) C'EC; Φ changes by F times this times F'
    by_ml: Floats  # (k, k) tr(EMDM), which is twice the information on Σ
    lost: Floats  # (k, k) 2 tr(C'EMDC)
    precision: float  # the relative error of those


def satterthwaite(problem: Problem, solution: Solution, covariance: Floats) -> tuple[Satterthwaite, Floats]:
    """The degrees of freedom, and the coefficients' `covariance` with its downward bias corrected.

    Maximum likelihood underestimates Σ. One scoring step of the restricted likelihood says by how much.
    """
    w = _glm_weights(problem, solution)
    root = problem.root(solution.maximum.point.parameters)
    if isinstance(problem.integrator, SeveralFactors):
        model = _with_several_factors(problem, problem.integrator.design, w, root @ root)
    else:
        model = _with_one_factor(problem, w, root @ root)
    spread = _spread(model)
    root = problem.to_coefficients @ model.root

    bias = np.tensordot(0.5 * spread.trace(axis1=1, axis2=2), spread, 1)
    values, vectors = np.linalg.eigh(bias)
    added_root = root @ vectors * np.sqrt(values.clip(0))  # the correction never lowers a variance
    return _WithKnownDispersion(root, spread), covariance + added_root @ added_root.T


def _glm_weights(problem: Problem, solution: Solution) -> Floats:
    """(N,) each row's information on its linear predictor."""
    eta = solution.linear_predictor
    link = LINKS[problem.link]
    mean = link.mean(eta)
    if not problem.family.has_trials:  # under the log link, the slope equals the mean
        return mean / (1 + solution.alpha * mean)
    return problem.trials * link.slope(eta) ** 2 / np.maximum(problem.family.variance(mean), 1e-15)


def _spread(model: _LinearModel) -> Floats:
    """(k, p, p) the independent errors of Φ, as `Satterthwaite` takes them."""
    by_reml = model.by_ml - model.lost + np.einsum("jab,kab->jk", model.changes, model.changes)
    values, vectors = np.linalg.eigh(by_reml / 2)
    negligible = model.precision * model.by_ml.trace()
    informed = values > negligible
    ml_rank = (np.linalg.eigvalsh(model.by_ml) > 1000 * negligible).sum()
    if informed.sum() < ml_rank:
        raise InputError(
            "The fixed terms account for every difference between subjects, or between the levels of another "
            "factor, which leaves no degrees of freedom. Use fewer terms that describe them, or leave out df."
        )
    return np.tensordot(vectors[:, informed] / np.sqrt(values[informed]), model.changes, (0, 0))


def _with_one_factor(problem: Problem, w: Floats, sigma: Floats) -> _LinearModel:
    """M has a block for each subject, so everything is a sum over subjects."""
    q = problem.q
    panel = problem.panel
    weights = subject_weights(panel)
    z_and_x = np.vstack((problem.z, problem.x))
    by_effect = [np.add.reduceat(z_and_x * (w * z), panel.offsets[:-1], axis=1) for z in problem.z]
    sums = np.array(by_effect).transpose(2, 0, 1)  # (m, q, q + p) Z'W[Z X]

    # By Woodbury's identity, Z'V⁻¹ = (I + Z'WZ Σ)⁻¹ Z'W.
    solved = np.linalg.solve(np.eye(q) + sums[:, :, :q] @ sigma, sums)
    m = solved[:, :, :q]
    zx = solved[:, :, q:]
    absorbed = np.tensordot(weights[:, None, None] * sums[:, :, q:], sigma @ zx, ((0, 1), (0, 1)))
    root = _inverse_root((problem.x * (w * row_weights(panel))) @ problem.x.T - absorbed)

    c = zx @ root
    directions = problem.directions.reshape(-1, 1, q, q)
    e_c = directions @ c
    e_m = directions @ m
    return _LinearModel(
        root,
        changes=np.einsum("m,mqa,kmqb->kab", weights, c, e_c, optimize=True),
        by_ml=np.einsum("m,jmab,kmba->jk", weights, e_m, e_m, optimize=True),
        lost=2 * np.einsum("m,jmab,kmab->jk", weights, e_c, m @ e_c, optimize=True),
        precision=1e-12,
    )


def _with_several_factors(problem: Problem, design: RandomDesign, w: Floats, sigma: Floats) -> _LinearModel:
    """M is too large to form. Its products need only solves, and tr(EMDM) is minus a derivative of tr(EM)."""
    scale = _scale_of_sigma(problem, design, w, sigma)
    sigma = sigma + _FLOOR * scale
    directions = _positive_directions(problem, scale)
    by_ml = problem.weight_unit * _information_by_differences(problem, design, w, sigma, directions)
    sizes = np.sqrt(by_ml.diagonal())  # factors with few levels must not be lost beside those with many
    directions /= sizes[:, None, None]

    a = design.scaled(_lower_root(sigma))
    by_inverse_v = partial(design.by_inverse_v, a, w, design.factorise(a, w))

    def by_m(column: Floats) -> Floats:
        return design.transposed_times(design.z, by_inverse_v(design.times(design.z, column)))

    v_x = np.array([by_inverse_v(column) for column in problem.x])
    root = _inverse_root((problem.x * row_weights(problem.panel)) @ v_x.T)
    c = np.column_stack([design.transposed_times(design.z, column) for column in root.T @ v_x])
    parts = list(zip(problem.columns, design.by_factor(c), strict=True))
    e_c = np.array([design.by_effect([e[own, own] @ part for own, part in parts]) for e in directions])
    weighted = problem.weight_unit * design.effect_weights[:, None] * e_c
    lost = [2 * np.tensordot(weighted, np.column_stack([by_m(v) for v in one.T.copy()])) for one in e_c]
    return _LinearModel(root, c.T @ weighted, by_ml / np.outer(sizes, sizes), np.array(lost), precision=1e-6)


def _scale_of_sigma(problem: Problem, design: RandomDesign, w: Floats, sigma: Floats) -> Floats:
    """(q, q) the inverse of a level's average block of M."""
    n_levels = np.empty(problem.q)
    for columns, weights in zip(problem.columns, design.by_factor(design.effect_weights), strict=True):
        n_levels[columns] = weights[:, 0].sum()
    rough = sigma.diagonal() + n_levels / (design.row_weights @ w)
    average = _sum_of_blocks(problem, design, w, sigma + _FLOOR * np.diag(rough)) / n_levels
    return np.asarray(np.linalg.inv(average), float)


def _positive_directions(problem: Problem, scale: Floats) -> Floats:
    """(k, q, q) a basis of the changes of Σ, each of which keeps it positive definite."""
    axes = _lower_root(scale).T
    rows, columns = problem.entries
    vectors = (axes[rows] + axes[columns]) / 2
    return vectors[:, :, None] * vectors[:, None, :]


def _information_by_differences(
    problem: Problem, design: RandomDesign, w: Floats, sigma: Floats, directions: Floats
) -> Floats:
    """(k, k) tr(EMDM), by one-sided differences of the second order."""

    def traces(change: Floats) -> Floats:
        return np.tensordot(directions, _sum_of_blocks(problem, design, w, sigma + _DIFFERENCE * change))

    here = traces(np.zeros_like(sigma))
    slopes = np.array([4 * traces(d) - traces(2 * d) - 3 * here for d in directions]) / (2 * _DIFFERENCE)
    return -(slopes + slopes.T) / 2


def _sum_of_blocks(problem: Problem, design: RandomDesign, w: Floats, sigma: Floats) -> Floats:
    """(q, q) the sum of the levels' own blocks of M, with zeros between uncorrelated effects.

    With A = ZR and RR' = Σ, MR = Z'WA(I + A'WA)⁻¹.
    """
    root = _lower_root(sigma)
    a = design.scaled(root)
    m_root = design.in_root(w, design.times_symmetric(a, design.factorise(a, w).inverse()))
    is_free = problem.directions.any(axis=0).reshape(sigma.shape)
    total = (m_root * is_free) @ np.linalg.inv(root)
    return (total + total.T) / 2


def _lower_root(matrix: Floats) -> Floats:
    return np.asarray(np.linalg.cholesky(matrix), float)


def _inverse_root(information: Floats) -> Floats:
    """F, with FF' the inverse of the `information`."""
    return np.linalg.inv(np.linalg.cholesky(information)).T
