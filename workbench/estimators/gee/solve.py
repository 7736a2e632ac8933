"""Solve one GEE: Fisher scoring for the coefficients, in turn with moments for the correlation."""

from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats
from workbench.data.size_limits import show_step
from workbench.estimators.common.scoring import has_bounded_link, no_solution, require_probabilities
from workbench.estimators.gee.correlation import (
    MomentRules,
    WorkingCorrelation,
    estimate_correlation,
    no_correlation,
)
from workbench.estimators.gee.problem import Problem
from workbench.kernels.gee.blocks import INDEPENDENCE, WEIGHT, WorkingModel

# Tolerances are root mean square changes of the linear predictor.
TOLERANCE = 1e-8
_START_TOLERANCE = 1e-3
_INNER_TOLERANCE = 1e-2  # of the scoring under one correlation, which is about to change again
_MAX_ITERATIONS = 200
_UNDAMPED_ITERATIONS = 50
_MIN_DAMPING = 1 / 16  # with less, a short step would be no sign of convergence
_MAX_CORRELATION = 0.999


class Solution(NamedTuple):
    coefficients: Floats  # (1, p) in the Problem's units
    correlation: WorkingCorrelation
    rescaled: bool  # an unstructured correlation needed each time's own variance
    iterations: int
    converged: bool


def solve(problem: Problem) -> Solution:
    """Start from the fit under independence, and go on until the coefficients no longer move."""
    layout = problem.layout
    schedule = problem.schedule
    model = problem.model
    coefficients = fit_glm(problem, TOLERANCE if model.structure == INDEPENDENCE else _START_TOLERANCE)
    rules = _range_of_alpha(problem)
    alpha = no_correlation(schedule)
    last_change = np.zeros(alpha.shape)
    damping = 1.0
    converged = False
    iterations = 0
    while not converged and iterations < _MAX_ITERATIONS:
        iterations += 1
        show_step(f"iteration {iterations}")
        residuals = layout.residuals(model, coefficients)
        correlation = estimate_correlation(layout, schedule, rules, residuals, layout.weights, alpha)
        if correlation.constrained and schedule.correlation == "unstructured" and not rules.unit_diagonal:
            rules = rules._replace(unit_diagonal=True)
            continue
        if iterations > _UNDAMPED_ITERATIONS:
            change = correlation.alpha - alpha
            if (change * last_change).sum() < 0:  # α swings to and fro, as it can near the edge of its range
                damping = max(damping / 2, _MIN_DAMPING)
            last_change = change
            correlation = correlation._replace(alpha=alpha + damping * change)
        alpha = correlation.alpha
        previous = coefficients.copy()
        first_step = layout.update_coefficients(model, alpha, coefficients, _INNER_TOLERANCE)
        if first_step is None:
            coefficients = previous
            break
        converged = first_step < TOLERANCE
    _require_probabilities(problem, coefficients[0])
    if not converged:
        fit_glm(problem, TOLERANCE)  # a separation of very few rows slips past a loose tolerance
    return Solution(coefficients, correlation, rules.unit_diagonal, iterations, converged)


def fit_glm(problem: Problem, tolerance: float = TOLERANCE) -> Floats:
    """(1, p) coefficients under independence. Only separation keeps this concave problem from a solution."""
    coefficients = np.zeros((1, problem.layout.n_terms))
    model = WorkingModel(problem.model.family, INDEPENDENCE, link=problem.model.link)
    alpha = np.zeros((1, 1))
    if problem.layout.update_coefficients(model, alpha, coefficients, tolerance) is None:
        _require_probabilities(problem, coefficients[0])
        raise no_solution(problem.panel, problem.family, problem.transform @ coefficients[0])
    return coefficients


def _range_of_alpha(problem: Problem) -> MomentRules:
    """The values of α for which every subject's correlation matrix is positive definite."""
    if problem.schedule.correlation == "exchangeable":
        lowest = -_MAX_CORRELATION / (problem.panel.max_count - 1)
    else:
        lowest = -_MAX_CORRELATION if problem.schedule.regular else 0.0
    return MomentRules(lowest, _MAX_CORRELATION)


def _require_probabilities(problem: Problem, coefficients: Floats) -> None:
    if has_bounded_link(problem.family, problem.link):
        counted = problem.layout.table[WEIGHT] > 0
        require_probabilities(problem.link, problem.layout.linear_predictor(coefficients)[counted])
