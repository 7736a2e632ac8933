"""The robust covariance of each group's coefficients."""

from typing import Literal

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.data.memory import require_memory
from workbench.errors import InputError
from workbench.estimators.gee.problem import Problem
from workbench.kernels.gee.blocks import WEIGHT, Model
from workbench.kernels.gee.sandwich import add_influences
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
    """(groups, p, p) in the user's units.

    Mancl and DeRouen (2001) replace a subject's residuals r by (I - H)⁻¹r. That is the same as leaving its
    own information out of the bread, which needs no matrix as large as its series.
    """
    blocks, (count, p), m = problem.blocks, coefficients.shape, len(labels)
    if corrected:
        require_memory(
            8 * m * (p + 1) ** 2, "The small-sample correction", "So many subjects do not need it."
        )
    groups, subjects = np.zeros((count, p + 1, p + 1)), np.zeros((m, p + 1 if corrected else 1, p + 1))
    given = blocks.data, blocks.starts, model._replace(ridge=0.0), alpha
    add_products(*given, coefficients, labels, labels, groups)
    add_products(*given, coefficients, labels, np.arange(m), subjects)
    covariances = np.zeros((count, p, p))
    lone = add_influences(
        groups, subjects, labels, blocks.table[WEIGHT][blocks.firsts], penalties, covariances
    )
    if lone >= 0 and corrected:
        raise InputError(
            f"Subject {problem.panel.subjects[problem.order[lone]]} alone determines a coefficient, so the "
            "Mancl-DeRouen correction does not exist. Drop that term, or use errors='sandwich'."
        )
    return problem.transform @ covariances @ problem.transform.T * (np.nan if lone >= 0 else 1.0)
