"""Maximise the likelihood of a GLM by Fisher scoring, on an orthonormal design."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs, dtrtri
from scipy.optimize import brentq

from workbench.arrays import Floats
from workbench.data.checks import require_full_rank
from workbench.data.orthonormal import orthonormal
from workbench.data.panel import Panel
from workbench.data.size_limits import show_step
from workbench.errors import InputError
from workbench.estimators.common.families import FAMILIES, LINKS, Family, NegativeBinomial, per_trial
from workbench.estimators.common.scoring import (
    has_bounded_link,
    no_solution,
    require_probabilities,
    starting_predictor,
)
from workbench.estimators.common.weights import row_weights

# Steps are measured by the root mean square change of the linear predictor.
_TOLERANCE = 1e-9
_MAX_STEP_LENGTH = 2.0
_MAX_STEPS = 200
_MAX_HALVINGS = 40
_ROUNDING = 1e-12  # the share by which a deviance may rise in a step that is accepted
_MIN_PROBABILITY = 1e-15
_ALPHA_TOLERANCE = 1e-8  # relative
_MAX_ALPHA_ROUNDS = 100


@dataclass(frozen=True)
class Problem:
    """A regression on a design Q with Q'Q = N I."""

    design: Floats  # (N, p) Q
    y: Floats  # (N,) a binomial response is a proportion
    weights: Floats  # (N,) copies, times the sampling weight, times the trials
    offset: Floats | float
    link: str


class Point(NamedTuple):
    """The rows at one value of the coefficients of Q."""

    coefficients: Floats
    eta: Floats
    means: Floats
    slopes: Floats  # dμ/dη
    variances: Floats  # for one trial and a dispersion of 1
    deviance: float  # NaN if a mean is outside its range


class Scoring(NamedTuple):
    point: Point
    factor: Floats | None  # the upper Cholesky factor of the information; None if no solution was found
    steps: int


class Solution(NamedTuple):
    problem: Problem
    family: Family  # with its estimate of α, if it is the negative binomial
    point: Point
    to_user: Floats  # (p, p) the user's coefficients are this times those of Q
    whitener: Floats  # (p, p) W, with WW' equal to the inverse information, for a dispersion of 1
    iterations: int
    converged: bool


def solve(panel: Panel, family: str, link: str) -> Solution:
    """Fit a Panel whose rows all have some weight, or raise the reason that there is no solution."""
    basis = orthonormal(panel.x)
    if not basis.clears(1e-7):
        require_full_rank(panel.x, panel.x_names)
    to_user = dtrtri(basis.triangle)[0]
    offset = 0.0 if panel.linear_offset is None else panel.linear_offset
    weights = row_weights(panel) * (1.0 if panel.trials is None else panel.trials)
    problem = Problem(basis.columns @ basis.mix, per_trial(panel), weights, offset, link)
    start = basis.regress(starting_predictor(panel, family, link) - offset)

    law = FAMILIES[family]
    scoring = _least_squares(problem, start) if family == "gaussian" else fisher_scoring(problem, law, start)
    converged = True
    if isinstance(law, NegativeBinomial):
        law, scoring, converged = _with_overdispersion(problem, scoring)
    if has_bounded_link(family, link):
        require_probabilities(link, scoring.point.eta)
    if scoring.factor is None:
        raise no_solution(panel, family, to_user @ (scoring.point.coefficients - start))
    return Solution(problem, law, scoring.point, to_user, dtrtri(scoring.factor)[0], scoring.steps, converged)


def fisher_scoring(problem: Problem, family: Family, start: Floats) -> Scoring:
    """Each step is halved until the deviance falls. Under separation the last point is near the limit."""
    point = _evaluate(problem, family, start)
    for steps in range(1, _MAX_STEPS + 1):
        show_step(f"iteration {steps}")
        factor, direction = _scoring_step(problem, point)
        if factor is None:
            break
        length = math.sqrt(direction @ direction)
        if length < _TOLERANCE:
            return Scoring(point, factor, steps)
        better = _search_line(problem, family, point, direction * min(1.0, _MAX_STEP_LENGTH / length))
        if better is None:
            break
        point = better
    return Scoring(point, None, steps)


def _least_squares(problem: Problem, start: Floats) -> Scoring:
    """One step is exact."""
    family = FAMILIES["gaussian"]
    factor, direction = _scoring_step(problem, _evaluate(problem, family, start))
    point = _evaluate(problem, family, start + direction)
    if point.deviance <= 1e-26 * (problem.weights @ problem.y**2):
        raise InputError("The formula fits the response exactly, which leaves no errors to model.")
    return Scoring(point, factor, 1)


def _evaluate(problem: Problem, family: Family, coefficients: Floats) -> Point:
    link = LINKS[problem.link]
    eta = problem.design @ coefficients + problem.offset
    with np.errstate(all="ignore"):
        means = link.mean(eta)
        slopes = link.slope(eta)
        if family.has_trials and not has_bounded_link(family.name, problem.link):
            means = np.clip(means, _MIN_PROBABILITY, 1 - _MIN_PROBABILITY)
            slopes = np.maximum(slopes, _MIN_PROBABILITY)
        in_range = not family.has_trials or (means.min() > 0 and means.max() < 1)
        deviance = 2 * float(problem.weights @ family.half_deviance(problem.y, means)) if in_range else np.nan
        return Point(coefficients, eta, means, slopes, family.variance(means), deviance)


def _scoring_step(problem: Problem, point: Point) -> tuple[Floats | None, Floats]:
    """The factor of the information, and the step. None if some direction has no information."""
    with np.errstate(all="ignore"):
        precisions = problem.weights * point.slopes / point.variances
        information = (problem.design.T * (precisions * point.slopes)) @ problem.design
        score = (precisions * (problem.y - point.means)) @ problem.design
    factor, failed = dpotrf(information)
    informed = factor.diagonal() ** 2 >= 1e-8 + 1e-12 * information.diagonal()
    if failed or not informed.all() or not np.isfinite(score).all():
        return None, np.zeros_like(score)
    return factor, dpotrs(factor, score)[0]


def _search_line(problem: Problem, family: Family, point: Point, step: Floats) -> Point | None:
    allowed = point.deviance + _ROUNDING * (point.deviance + problem.weights @ (1 + problem.y))
    for _ in range(_MAX_HALVINGS):
        candidate = _evaluate(problem, family, point.coefficients + step)
        if candidate.deviance <= allowed:
            return _without_overshoot(problem, family, point, candidate)
        step = step / 2
    return None


def _without_overshoot(problem: Problem, family: Family, point: Point, candidate: Point) -> Point:
    """Go back by the secant rule if the step passed the maximum by far, as it can under a link that is not
    canonical. Near the maximum the deviance is too flat to show that, but the slope is not.
    """
    change = candidate.eta - point.eta
    before, after = (
        change @ (problem.weights * at.slopes / at.variances * (problem.y - at.means))
        for at in (point, candidate)
    )
    if not after < -before / 2 < 0:
        return candidate
    step = (candidate.coefficients - point.coefficients) * (before / (before - after))
    return _evaluate(problem, family, point.coefficients + step)


def _with_overdispersion(problem: Problem, scoring: Scoring) -> tuple[NegativeBinomial, Scoring, bool]:
    """From the Poisson fit, estimate α and β in turn. They are orthogonal, so few rounds are needed."""
    law = NegativeBinomial(0.0)
    steps = scoring.steps
    for _ in range(_MAX_ALPHA_ROUNDS):
        if scoring.factor is None:
            break
        alpha = _best_alpha(problem, scoring.point.means, law.alpha or 1.0)
        if abs(alpha - law.alpha) <= _ALPHA_TOLERANCE * max(alpha, 1e-4):
            return law, scoring._replace(steps=steps), True
        law = NegativeBinomial(alpha)
        scoring = fisher_scoring(problem, law, scoring.point.coefficients)
        steps += scoring.steps
    return law, scoring._replace(steps=steps), False


def alpha_score(alpha: float, problem: Problem, means: Floats) -> float:
    """The derivative of the negative binomial's log-likelihood in α."""
    return float(problem.weights @ NegativeBinomial(alpha).alpha_score(problem.y, means))


def _best_alpha(problem: Problem, means: Floats, guess: float) -> float:
    if alpha_score(0.0, problem, means) <= 0:
        return 0.0
    low = 0.0
    high = 2 * guess
    while alpha_score(high, problem, means) > 0:  # it ends, because some count is above zero
        low = high
        high *= 4
    return brentq(alpha_score, low, high, args=(problem, means), xtol=1e-14, rtol=1e-11)
