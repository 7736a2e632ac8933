"""Schwarz's criterion for the number of groups.

Subjects always fit better in more groups, since each picks its best. So the fit is judged as a mixture, in
which a subject's group is unknown. Unless the likelihood can describe the dependence within subjects, groups
are found that describe it instead. So a few kinds of dependence are fitted, and the best one counts.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, logsumexp, wrightomega, xlogy

from workbench.arrays import Floats
from workbench.estimators.common.quadrature import adaptive_rule
from workbench.estimators.gee.blocks import BlockLayout
from workbench.estimators.gee.correlation import correlation_estimates, no_correlation
from workbench.estimators.gee.problem import Problem
from workbench.estimators.gee.schedule import Schedule
from workbench.estimators.grouped_gee.likelihood import (
    MAX_CORRELATION,
    Copula,
    WorkingLikelihood,
    group_means,
    likelihood_for,
    misfits,
)
from workbench.estimators.grouped_gee.solve import Grouping
from workbench.kernels.gee.blocks import Y

_FRAILTY_SDS = (1e-3, 4.0)  # the range that is searched
_FRAILTY_NODES = 9


class _Dependence(NamedTuple):
    """One kind of dependence within subjects, fitted."""

    logliks: Floats  # (m, groups) of each subject, if it belonged to each group
    n_parameters: int


def bic(problem: Problem, state: Grouping) -> float:
    """Up to a constant that is the same for every number of groups."""
    n_subjects = len(state.labels)
    n_groups = len(state.coefficients)
    proportions = np.bincount(state.labels, minlength=n_groups) / n_subjects
    likelihood = likelihood_for(problem.family, problem.panel.y, counts=True)
    candidates = list(_by_correlation(problem, state, likelihood))
    if likelihood == Copula("poisson"):
        candidates += _by_frailty(problem, state)

    penalty = np.log(n_subjects)
    best = min(
        n_parameters * penalty - 2 * logsumexp(logliks, axis=1, b=proportions).sum()
        for logliks, n_parameters in candidates
    )
    return float(best + (state.coefficients.size + n_groups - 1) * penalty)


def _by_correlation(
    problem: Problem, state: Grouping, likelihood: WorkingLikelihood
) -> Iterator[_Dependence]:
    """Under an exchangeable correlation and under the working one, for each group if the fit's was."""
    blocks = problem.blocks
    means = group_means(problem.family, blocks, state.coefficients, state.labels)
    dispersion = likelihood.dispersion(blocks, means)
    scores = likelihood.scores(blocks, means, dispersion)

    def fit_alpha(schedule: Schedule, members: Floats) -> Floats:
        if schedule.correlation == "unstructured":
            weights = blocks.weights * blocks.at_each_visit(members)
            return likelihood.correlation(blocks, scores, schedule, weights, no_correlation(schedule))

        def misfit(fisher_z: float) -> float:
            alpha = np.tanh([[fisher_z]])
            return float(likelihood.misfit(blocks, scores, schedule.correlation, alpha, dispersion) @ members)

        return np.tanh([[_minimise(misfit, (0, np.arctanh(MAX_CORRELATION)), problem)]])

    n_correlations = len(state.alpha)
    memberships = np.eye(n_correlations)[:, state.labels % n_correlations]  # (correlations, m), 0 or 1
    schedules = [Schedule("exchangeable")]
    if problem.schedule.correlation in ("ar1", "unstructured"):
        schedules.append(problem.schedule)
    n_dispersions = 0 if problem.family == "binomial" else 1
    for schedule in schedules:
        alpha = np.array([fit_alpha(schedule, members) for members in memberships])
        misfit = misfits(likelihood, blocks, state.coefficients, schedule.correlation, alpha, dispersion)
        n_alphas = n_correlations * len(correlation_estimates(schedule, alpha[0]))
        yield _Dependence(-misfit / 2, n_alphas + n_dispersions)


def _by_frailty(problem: Problem, state: Grouping) -> list[_Dependence]:
    """Poisson counts whose means share a frailty within a subject: a random factor of mean 1.

    Such counts are more strongly correlated where their means are larger, which no working correlation can
    say. The factor meets the data only through a subject's total count and total mean.
    """
    blocks = problem.blocks
    means = (group_means(problem.family, blocks, beta) for beta in state.coefficients)
    by_group = np.array([frailty_totals(blocks, group) for group in means])
    in_own_group = by_group[state.labels, :, np.arange(blocks.n_subjects)].T

    def fit(loglik: Callable[[Floats, float], Floats]) -> _Dependence:
        sd = _minimise(lambda sd: -loglik(in_own_group, sd).sum(), _FRAILTY_SDS, problem)
        return _Dependence(np.column_stack([loglik(totals, sd) for totals in by_group]), 1)

    return [fit(gamma_frailty_loglik), fit(lognormal_frailty_loglik)]


def frailty_totals(blocks: BlockLayout, means: Floats) -> Floats:
    """(3, m): each subject's sums of y, of μ, and of log(μ^y / y!)."""
    y = blocks.data[:, Y]
    rows = blocks.weights * np.array([y, means, xlogy(y, means) - gammaln(y + 1)])
    return np.add.reduceat(rows, blocks.starts[:-1], axis=1).reshape(3, -1)[:, : blocks.n_subjects]


def gamma_frailty_loglik(totals: Floats, sd: float) -> Floats:
    """(m,) if the frailty is gamma, with this SD."""
    count, mean, constant = totals
    shape = sd**-2
    log_ratio = gammaln(count + shape) - gammaln(shape) - count * np.log(shape)
    return constant + log_ratio - (count + shape) * np.log1p(mean / shape)


def lognormal_frailty_loglik(totals: Floats, sd: float) -> Floats:
    """(m,) if the frailty's logarithm u is normal, with this SD; by adaptive Gauss-Hermite quadrature."""
    count, mean, constant = totals
    variance = sd**2
    upper_bound = variance * (count - 0.5)
    gap = wrightomega(np.log(variance * mean) + upper_bound).real  # the mode of u lies this far below it
    relative_width = 1 / np.sqrt(1 + gap)
    nodes, log_weights = adaptive_rule(_FRAILTY_NODES)
    u = upper_bound - gap + sd * relative_width * nodes[:, None]
    log_integrand = count * u - mean * np.exp(u) - (u + variance / 2) ** 2 / (2 * variance)
    return constant + logsumexp(log_integrand + log_weights[:, None], axis=0) + np.log(relative_width)


def _minimise(misfit: Callable[[float], float], bounds: tuple[float, float], problem: Problem) -> float:
    """Where `misfit` is least, to a small part of a standard error."""
    from scipy.optimize import minimize_scalar

    options = {"xatol": 0.1 / np.sqrt(problem.panel.n_obs)}
    return float(minimize_scalar(misfit, bounds=bounds, method="bounded", options=options).x)
