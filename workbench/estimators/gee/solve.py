"""Solve one GEE: Fisher scoring for the coefficients, in turn with moments for the correlation."""

from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats
from workbench.data.width import show_step
from workbench.errors import InputError
from workbench.estimators.gee.correlation import Estimate, Rules, estimate_correlation, independent
from workbench.estimators.gee.problem import Problem
from workbench.kernels.gee.blocks import INDEPENDENCE, WEIGHT, Model

TOLERANCE = 1e-8  # of the root mean square change of the linear predictor
_MOST_ITERATIONS = 200
_EDGE = 0.999


class Solution(NamedTuple):
    coefficients: Floats  # (1, p)
    correlation: Estimate
    rescaled: bool  # an unstructured correlation needed each time's own variance
    iterations: int
    converged: bool


def solve(problem: Problem) -> Solution:
    layout, schedule, model = problem.layout, problem.schedule, problem.model
    coefficients = fit_glm(problem, TOLERANCE if model.structure == INDEPENDENCE else 1e-3)
    if schedule.correlation == "exchangeable":
        rules = Rules(-_EDGE / (layout.counts.max() - 1), _EDGE)
    else:
        rules = Rules(-_EDGE if schedule.regular else 0.0, _EDGE)
    alpha, converged, iterations = independent(schedule), False, 0
    while not converged and iterations < _MOST_ITERATIONS:
        iterations += 1
        show_step(f"iteration {iterations}")
        residuals = layout.residuals(model, coefficients)
        found = estimate_correlation(layout, schedule, rules, residuals, layout.weights, alpha)
        if found.constrained and schedule.correlation == "unstructured" and not rules.unit_diagonal:
            rules = rules._replace(unit_diagonal=True)
            continue
        alpha, before = found.alpha, coefficients.copy()
        moved = layout.score(model, alpha, coefficients, 1e-2)
        if moved is None:
            coefficients = before
            break
        converged = moved < TOLERANCE
    if _reaches_one(problem, coefficients[0]):
        raise _no_solution(problem, coefficients[0])
    if not converged:
        fit_glm(problem, TOLERANCE)  # a separation of very few rows slips past a loose tolerance
    return Solution(coefficients, found, rules.unit_diagonal, iterations, converged)


def fit_glm(problem: Problem, tolerance: float = TOLERANCE) -> Floats:
    """(1, p) coefficients under independence. Only separation keeps this concave problem from a solution."""
    coefficients = np.zeros((1, problem.layout.n_terms))
    model, alpha = Model(problem.model.family, INDEPENDENCE, link=problem.model.link), np.zeros((1, 1))
    if problem.layout.score(model, alpha, coefficients, tolerance) is None:
        raise _no_solution(problem, coefficients[0])
    return coefficients


def _reaches_one(problem: Problem, coefficients: Floats) -> bool:
    """Whether a binomial log link has met the edge of its range."""
    if (problem.family, problem.link) != ("binomial", "log"):
        return False
    return bool(problem.layout.linear(coefficients)[problem.layout.table[WEIGHT] > 0].max() > -1e-4)


def _no_solution(problem: Problem, coefficients: Floats) -> InputError:
    panel = problem.panel
    if _reaches_one(problem, coefficients):
        return InputError(
            'Under the log link some fitted probabilities reach 1. For risk ratios, use family="poisson", '
            "whose sandwich errors also hold for a response of 0 or 1."
        )
    if problem.family == "gamma" and coefficients.any():
        return InputError(
            "The response is too skewed for the gamma family: a few rows decide the fit, which does not "
            "settle. Fit its logarithm with family='gaussian'."
        )
    if problem.family == "gaussian" or not coefficients.any():
        return InputError(
            "The rows that carry weight do not determine every coefficient. Check the weights and the "
            "offset, or take a term out of the formula."
        )
    effects = np.abs(problem.transform @ coefficients) * np.ptp(panel.x, axis=0)
    names = [name for name, effect in zip(panel.x_names, effects, strict=True) if effect > effects.max() / 4]
    what = "the response" if problem.family == "binomial" else "counts of zero"
    return InputError(
        f"Separation: {' and '.join(names) or 'the intercept'} can predict {what} perfectly in some or all "
        "rows, so no finite estimate exists. Drop the term, or merge its sparse levels."
    )
