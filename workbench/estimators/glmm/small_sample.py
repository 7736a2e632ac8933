"""Inference with few subjects, from the linear mixed model that approximates a fit at its modes.

That model has V = W⁻¹ + ZΣZ', for the GLM's weights W. If the counts are large and the design is balanced,
the result is the exact t test on the subjects' own estimates.
"""

import numpy as np

from workbench.arrays import Floats
from workbench.errors import InputError
from workbench.estimators.degrees import Satterthwaite
from workbench.estimators.gee.families import LINKS
from workbench.estimators.glmm.problem import Problem
from workbench.estimators.glmm.solve import Solution


class _WithKnownDispersion(Satterthwaite):
    """A contrast within subjects may not depend on Σ at all, and then keeps the normal law."""

    def df(self, contrasts: Floats) -> Floats:
        df = super().df(contrasts)
        return np.where(df < 1e6, df, np.inf)

    def joint(self, contrasts: Floats) -> tuple[float, float]:
        with np.errstate(divide="ignore"):
            return super().joint(contrasts)


def satterthwaite(problem: Problem, solution: Solution, covariance: Floats) -> tuple[Satterthwaite, Floats]:
    """The degrees of freedom, and the coefficients' `covariance` with its downward bias corrected.

    Maximum likelihood underestimates Σ. One scoring step of the restricted likelihood says by how much.
    """
    q, panel = problem.q, problem.panel
    weights = np.ones(panel.n_subjects) if panel.weights is None else panel.weights
    precision, crossed, information = _working_model(problem, solution, weights)
    root = np.linalg.inv(np.linalg.cholesky(information)).T
    crossed, directions = crossed @ root, problem.directions.reshape(-1, 1, q, q)

    # Along each direction E of Σ, Φ = RR' changes by R (Σ C'EC) R', where C = Z'V⁻¹XR.
    moved, turned = directions @ crossed, directions @ precision
    changes = np.einsum("m,mqa,kmqb->kab", weights, crossed, moved, optimize=True)
    plain = np.einsum("m,jmab,kmba->jk", weights, turned, turned, optimize=True)
    lost = 2 * np.einsum("m,jmab,kmab->jk", weights, moved, precision @ moved, optimize=True)
    sizes, axes = np.linalg.eigh((plain - lost + np.einsum("jab,kab->jk", changes, changes)) / 2)
    known = sizes > 1e-12 * plain.trace()
    if known.sum() < (np.linalg.eigvalsh(plain) > 1e-9 * plain.trace()).sum():
        raise InputError(
            "The fixed terms account for every difference between subjects, which leaves no degrees of "
            "freedom. Use fewer terms that describe subjects, or leave out df."
        )
    spread = np.tensordot(axes[:, known] / np.sqrt(sizes[known]), changes, (0, 0))
    sizes, axes = np.linalg.eigh(np.tensordot(0.5 * spread.trace(axis1=1, axis2=2), spread, 1))
    root = problem.to_coefficients @ root
    added = root @ axes * np.sqrt(sizes.clip(0))
    return _WithKnownDispersion(root, spread), covariance + added @ added.T


def _working_model(problem: Problem, solution: Solution, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """Each subject's Z'V⁻¹Z (m, q, q) and Z'V⁻¹X (m, q, p), and the total of X'V⁻¹X."""
    link, eta, q = LINKS[problem.link], solution.linear_predictor, problem.q
    w = mean = link.mean(eta)
    if problem.family == "binomial":
        w = problem.counts.sum(axis=0) * link.slope(eta) ** 2 / np.maximum(mean * (1 - mean), 1e-15)
    both, firsts = np.vstack((problem.z, problem.x)), problem.panel.offsets[:-1]
    sums = np.array([np.add.reduceat(both * (w * z), firsts, axis=1) for z in problem.z]).transpose(2, 0, 1)
    root = problem.root(solution.summit.point.parameters)
    solved = np.linalg.solve(np.eye(q) + sums[:, :, :q] @ root @ root, sums)
    absorbed = np.tensordot(
        weights[:, None, None] * sums[:, :, q:], root @ root @ solved[:, :, q:], ((0, 1), (0, 1))
    )
    information = (problem.x * (w * np.repeat(weights, problem.panel.counts))) @ problem.x.T - absorbed
    return solved[:, :, :q], solved[:, :, q:], information
