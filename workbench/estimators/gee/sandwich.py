"""The robust covariance of each group's coefficients."""

from typing import Literal

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.data.memory import require_memory
from workbench.errors import InputError
from workbench.estimators.gee.problem import Problem
from workbench.estimators.gee.rows import Rows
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
    layout, (count, p), m = problem.layout, coefficients.shape, len(labels)
    if corrected:
        require_memory(
            8 * m * (p + 1) ** 2, "The small-sample correction", "So many subjects do not need it."
        )
    if not isinstance(layout, Rows):
        groups, subjects = np.zeros((count, p + 1, p + 1)), np.zeros((m, p + 1 if corrected else 1, p + 1))
        given = layout.data, layout.starts, model._replace(ridge=0.0), alpha
        add_products(*given, coefficients, labels, labels, groups)
        add_products(*given, coefficients, labels, np.arange(m), subjects)
    elif corrected:
        subjects = layout.subject_products(model, alpha[0], coefficients)
        groups = subjects.sum(axis=0, keepdims=True)
    else:
        return (problem.transform @ layout.sandwich(model, alpha[0], coefficients) @ problem.transform.T)[
            None
        ]
    covariances = np.zeros((count, p, p))
    lone = add_influences(
        groups, subjects, labels, layout.table[WEIGHT][layout.firsts], penalties, covariances
    )
    if lone >= 0 and corrected:
        raise InputError(
            f"Subject {problem.panel.subjects[problem.order[lone]]} alone determines a coefficient, so the "
            "Mancl-DeRouen correction does not exist. Drop that term, or use errors='sandwich'."
        )
    return problem.transform @ covariances @ problem.transform.T * (np.nan if lone >= 0 else 1.0)
