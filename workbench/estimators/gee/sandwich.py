"""The robust covariance of each group's coefficients."""

from typing import Literal

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.data.memory import require_memory
from workbench.errors import InputError
from workbench.estimators.gee.problem import Problem
from workbench.kernels.gee.blocks import WEIGHT, Model
from workbench.kernels.gee.scoring import add_products

Errors = Literal["sandwich", "mancl_derouen"]


def sandwich(
    problem: Problem,
    model: Model,
    alpha: Floats,
    coefficients: Floats,
    labels: Ints,
    penalties: Floats,
    corrected: bool = False,
) -> Floats:
    """(groups, p, p) in the user's units: Σ u u' over subjects, where u = B⁻¹ score and B is the information.

    Mancl and DeRouen (2001) replace the residuals r by (I - H)⁻¹r. That is the same as leaving the subject's
    own information out of B, which needs no matrix as large as its series. A penalty counts as a prior,
    in the meat as in the bread, so a direction that the data leave open keeps a wide interval.
    """
    blocks, (count, p) = problem.blocks, coefficients.shape
    m, model = blocks.n_subjects, model._replace(ridge=0.0)

    def products(bins: Ints, shape: tuple[int, int]) -> Floats:
        out = np.zeros((*shape, p + 1))
        add_products(blocks.data, blocks.starts, model, alpha, coefficients, labels, bins, out)
        return out[:, :, :p]

    weights = np.maximum(blocks.table[WEIGHT, blocks.firsts], 1e-300)[:, None]
    bread = symmetric(products(labels, (count, p + 1))[:, :p]) + penalties[:, None, None] * np.eye(p)
    scores = products(np.arange(m), (m, 1))[:, 0] / weights
    if corrected:
        require_memory(32 * m * p * p, "The small-sample correction", "So many subjects do not need it.")
        own = symmetric(products(np.arange(m), (m, p + 1))[:, :p]) / np.maximum(weights, 1)[:, :, None]
        rest = bread[labels] - own
        _require_no_lone_subject(problem, rest, bread[labels])
        corrections = np.linalg.solve(rest, scores[:, :, None])[:, :, 0]
    covariances = np.empty((count, p, p))
    for g, inverse in enumerate(np.linalg.inv(bread)):
        members = labels == g if count > 1 else slice(None)
        influence = corrections[members] if corrected else scores[members] @ inverse
        covariances[g] = (weights[members] * influence).T @ influence + penalties[g] * inverse @ inverse
    return problem.transform @ covariances @ problem.transform.T


def symmetric(lower: Floats) -> Floats:
    """A stack of matrices, from their lower triangles."""
    full = lower + lower.swapaxes(1, 2)
    return full - lower * np.eye(lower.shape[1])


def _require_no_lone_subject(problem: Problem, rest: Floats, whole: Floats) -> None:
    lone = np.linalg.eigvalsh(rest)[:, 0] <= 1e-10 * np.trace(whole, axis1=1, axis2=2)
    if lone.any():
        raise InputError(
            f"Subject {problem.panel.subjects[problem.order[lone.argmax()]]} alone determines a coefficient, so "
            "the Mancl-DeRouen correction does not exist. Drop that term, or use errors='sandwich'."
        )
