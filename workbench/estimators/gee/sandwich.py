"""The covariance of a GEE's coefficients: the sums that the shared sandwich needs."""

from functools import partial

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.data.panel import Panel
from workbench.estimators.common.clusters import Clusters, require_memory_for_matrices
from workbench.estimators.common.degrees import Degrees
from workbench.estimators.common.error_options import ErrorOptions
from workbench.estimators.common.families import FAMILIES
from workbench.estimators.common.sandwich import sandwich_covariance
from workbench.estimators.common.weights import without_zero_weights
from workbench.estimators.common.working_rows import dense_clusters
from workbench.estimators.gee.correlation import correlation_between, correlation_estimates
from workbench.estimators.gee.problem import Problem
from workbench.estimators.gee.schedule import Schedule
from workbench.estimators.gee.solve import Solution


def coefficient_covariance(
    problem: Problem, solution: Solution, options: ErrorOptions
) -> tuple[Floats, Degrees | None]:
    """(p, p) in the user's units, and the degrees of freedom if they are asked for."""
    panel = problem.panel
    if not options.needs_clusters:
        return _from_sums(problem, solution, options.is_robust), options.fixed_degrees(panel)
    has_identity_covariance = (problem.family, problem.schedule.correlation) == ("gaussian", "independence")
    if options.errors == "bell_mccaffrey" and not has_identity_covariance:
        return options.sandwich(_from_rows(problem, solution), panel)
    return options.sandwich(_from_products(problem, solution), panel)


def _from_sums(problem: Problem, solution: Solution, robust: bool) -> Floats:
    layout = problem.layout
    alpha = solution.correlation.alpha
    information, scores = layout.information_and_scores(problem.model, alpha, solution.coefficients)
    if problem.panel.weights is not None:  # a score is for all of a subject's copies
        scores = scores / np.sqrt(np.where(layout.copies > 0, layout.copies, 1.0))[:, None]
    meat = scores.T.dot(scores) if robust else solution.correlation.dispersion * _symmetric(information)
    return problem.transform.dot(sandwich_covariance(information, meat)).dot(problem.transform.T)


def _from_products(problem: Problem, solution: Solution) -> Clusters:
    layout = problem.layout
    p = layout.n_terms
    require_memory_for_matrices(layout.n_subjects, p)
    products = layout.subject_products(problem.model, solution.correlation.alpha, solution.coefficients)
    copies = layout.copies
    subjects = problem.panel.subjects[problem.order]
    if problem.panel.weights is not None:
        counted = copies > 0
        copies = copies[counted]
        subjects = subjects[counted]
        products = products[counted] / copies[:, None, None]
    information = _symmetric(products[:, :p, :p])
    return Clusters.from_information(information, products[:, p, :p], copies, problem.transform, subjects)


def _from_rows(problem: Problem, solution: Solution) -> Clusters:
    panel = without_zero_weights(problem.panel)
    alpha = correlation_estimates(problem.schedule, solution.correlation.alpha)
    correlation = partial(_correlation_matrices, panel, problem.schedule, alpha)
    coefficients = problem.to_user_units(solution.coefficients[0])
    return dense_clusters(panel, FAMILIES[problem.family], problem.link, coefficients, correlation)


def _correlation_matrices(panel: Panel, schedule: Schedule, alpha: Floats, rows: Ints) -> Floats:
    """(c, n, n) for subjects whose rows are numbered `rows` (c, n)."""
    n_subjects, n = rows.shape
    times = rows.astype(float) if panel.time is None else panel.time[rows]
    earlier, later = np.triu_indices(n, 1)
    values = correlation_between(schedule, alpha, times[:, earlier].ravel(), times[:, later].ravel())
    matrices = np.ones((n_subjects, n, n))
    matrices[:, earlier, later] = matrices[:, later, earlier] = values.reshape(n_subjects, -1)
    return matrices


def _symmetric(lower: Floats) -> Floats:
    return np.tril(lower) + np.tril(lower, -1).mT
