"""Schwarz's criterion for the number of groups.

Subjects always fit better in more groups, since each picks its best. So the fit is judged as a mixture, in
which a subject's group is unknown. Unless the likelihood can describe the dependence within subjects, groups
are found that describe it instead. So a few kinds of dependence are fitted, and the best one counts.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.special import logsumexp

from workbench.arrays import Floats
from workbench.estimators.gee.correlation import independent, values
from workbench.estimators.gee.problem import Problem
from workbench.estimators.gee.schedule import Schedule
from workbench.estimators.grouped_gee import frailty
from workbench.estimators.grouped_gee.alternate import Grouping
from workbench.estimators.grouped_gee.likelihood import (
    HIGHEST_CORRELATION,
    Copula,
    Likelihood,
    group_means,
    likelihood_for,
    misfits,
)

_FRAILTY_SDS = (1e-3, 4.0)

Candidate = tuple[Floats, int]  # (m, groups) log-likelihoods, and how many parameters the dependence has


def bic(problem: Problem, state: Grouping) -> float:
    """Up to a constant that is the same for every number of groups."""
    m, count = len(state.labels), len(state.coefficients)
    shares = np.bincount(state.labels, minlength=count) / m
    likelihood = likelihood_for(problem.family, problem.panel.y, counts=True)
    candidates = list(_correlated(problem, state, likelihood))
    if likelihood == Copula("poisson"):
        candidates += _with_frailty(problem, state)
    best = min(k * np.log(m) - 2 * logsumexp(logliks, axis=1, b=shares).sum() for logliks, k in candidates)
    return float(best + (state.coefficients.size + count - 1) * np.log(m))


def _correlated(problem: Problem, state: Grouping, likelihood: Likelihood) -> Iterator[Candidate]:
    """Under an exchangeable correlation and under the working one, for each group if the fit's was."""
    blocks, means = (
        problem.blocks,
        group_means(problem.family, problem.blocks, state.coefficients, state.labels),
    )
    dispersion = likelihood.dispersion(blocks, means)
    scores = likelihood.scores(blocks, means, dispersion)

    def correlation(schedule: Schedule, members: Floats) -> Floats:
        if schedule.correlation == "unstructured":
            weights = blocks.weights * blocks.spread(members)
            return likelihood.correlate(blocks, scores, schedule, weights, independent(schedule))

        def misfit(z: float) -> float:
            each = likelihood.misfit(blocks, scores, schedule.correlation, np.tanh([[z]]), dispersion)
            return float(each @ members)

        return np.tanh([[_least(misfit, (0, np.arctanh(HIGHEST_CORRELATION)), problem)]])

    sharing = np.eye(len(state.alpha))[:, state.labels % len(state.alpha)]
    working = [problem.schedule] if problem.schedule.correlation in ("ar1", "unstructured") else []
    for schedule in (Schedule("exchangeable"), *working):
        alpha = np.array([correlation(schedule, members) for members in sharing])
        found = misfits(likelihood, blocks, state.coefficients, schedule.correlation, alpha, dispersion)
        yield -found / 2, len(alpha) * len(values(schedule, alpha[0])) + (problem.family != "binomial")


def _with_frailty(problem: Problem, state: Grouping) -> list[Candidate]:
    blocks = problem.blocks
    sums = np.array([frailty.totals(blocks, group_means("poisson", blocks, b)) for b in state.coefficients])
    own = sums[state.labels, :, np.arange(blocks.n_subjects)].T

    def candidate(loglik: Callable[[Floats, float], Floats]) -> Candidate:
        sd = _least(lambda sd: -loglik(own, sd).sum(), _FRAILTY_SDS, problem)
        return np.column_stack([loglik(each, sd) for each in sums]), 1

    return [candidate(frailty.gamma_loglik), candidate(frailty.lognormal_loglik)]


def _least(misfit: Callable[[float], float], bounds: tuple[float, float], problem: Problem) -> float:
    """Where `misfit` is least, to a small part of a standard error."""
    from scipy.optimize import minimize_scalar

    options = {"xatol": 0.1 / np.sqrt(problem.panel.n_obs)}
    return float(minimize_scalar(misfit, bounds=bounds, method="bounded", options=options).x)
