"""Maximise the likelihood of an MMRM: by Fisher scoring far from the maximum, and Newton's method near it."""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv, dpotrf

from workbench.arrays import Floats
from workbench.errors import InputError
from workbench.estimators.mmrm.likelihood import GlsFit, Problem, ThetaDerivatives, differentiate, evaluate
from workbench.estimators.mmrm.patterns import Patterns
from workbench.estimators.mmrm.structures import Structure

_MAX_STEPS = 500
_MAX_HALVINGS = 30
_TOLERANCE = 1e-5  # the length of the next step, in standard errors
_NEWTON_DISTANCE = 2.0  # and the length below which Newton's step is the better one
_MIN_SHARE = 0.1  # of its predicted increase, which a step must reach
_ROUNDING = 1e-6  # a smaller increase than this is lost in the rounding of the log-likelihood
# Several maxima occur if few subjects have some pair of visits, or if a wrong mean makes the search slow.
_FEW_SUBJECTS = 10
_MANY_STEPS = 6
_OTHER_STARTS = (0.9, 0.0, -0.8)  # correlations of neighbouring visits


class Solution(NamedTuple):
    """Where the search ended, in internal units."""

    gls: GlsFit
    derivatives: ThetaDerivatives
    converged: bool
    iterations: int


def solve(problem: Problem) -> Solution:
    """Start from the residuals' own moments. If there may be several maxima, try other starts too."""
    first = _maximise(problem, [arm.moments for arm in problem.arms])
    has_rare_pair = any(np.count_nonzero(arm.together[arm.together < _FEW_SUBJECTS]) for arm in problem.arms)
    if first.converged and (has_rare_pair or first.iterations > _MANY_STEPS):
        return _multistart(problem, first)
    return first


def _multistart(problem: Problem, best: Solution) -> Solution:
    """The highest of `best` and the maxima that are reached from some AR(1) correlations."""
    visits = np.arange(len(problem.arms[0].moments))
    lags = np.abs(visits - visits[:, None])
    sds_by_arm = [np.sqrt(arm.moments.diagonal()) for arm in problem.arms]
    for correlation in _OTHER_STARTS:
        other = _maximise(problem, [correlation**lags * np.outer(sds, sds) for sds in sds_by_arm])
        if other.converged and other.gls.loglik > best.gls.loglik + _ROUNDING:
            best = other
    return best


def _maximise(problem: Problem, moments: list[Floats]) -> Solution:
    """Iterate from parameters near each arm's (T, T) `moments`."""
    starts = [_start(problem.structure, arm, own) for arm, own in zip(problem.arms, moments, strict=True)]
    return maximise_from(problem, np.array(starts))


def maximise_from(problem: Problem, theta: Floats) -> Solution:
    """Iterate from the (arms, k) parameters `theta`."""
    gls = evaluate(problem, theta)
    if gls is None:
        raise InputError("The columns of the mean are too nearly collinear. Take a term out of the formula.")
    derivatives = differentiate(problem, gls)
    for iteration in range(_MAX_STEPS):
        step, is_newton = _next_step(derivatives)
        if step is None:
            break
        predicted_increase = float(step.dot(derivatives.score))
        if predicted_increase < _TOLERANCE**2:
            # Without Newton's step the observed information is not positive definite: this is no maximum.
            return Solution(gls, derivatives, is_newton, iteration)
        higher = _line_search(problem, gls, step.reshape(gls.theta.shape), predicted_increase)
        if higher is None:
            break
        gls = higher
        derivatives = differentiate(problem, gls)
    return Solution(gls, derivatives, False, iteration)


def _start(structure: Structure, arm: Patterns, moments: Floats) -> Floats:
    """Parameters near `moments` whose Σ is safely positive definite.

    Moments from different subjects need not fit together, so the covariances are shrunk until they do.
    """
    identity = np.eye(len(moments))
    variances = moments * identity
    margin = 1e-6 if len(arm.counts) == 1 else 0.02  # the smallest eigenvalue of the correlations
    for share in (1, 0.9, 0.7, 0.4, 0.1, 0):
        theta = structure.start(share * moments + (1 - share) * variances, arm.together)
        sigma = structure.matrix(theta)
        _, failed = dpotrf(sigma * (1 - margin * identity))
        if not failed:
            break
    return theta


def _next_step(derivatives: ThetaDerivatives) -> tuple[Floats | None, bool]:
    """The step, or None if the expected information is singular, and whether it is Newton's."""
    scoring = _solve_definite(derivatives.expected, derivatives.score)
    if scoring is not None and scoring.dot(derivatives.score) < _NEWTON_DISTANCE**2:
        newton = _solve_definite(derivatives.observed, derivatives.score)
        if newton is not None:
            return newton, True
    return scoring, False


def _solve_definite(information: Floats, score: Floats) -> Floats | None:
    _, step, failed = dposv(information, score)
    return None if failed else step


def _line_search(problem: Problem, gls: GlsFit, step: Floats, predicted_increase: float) -> GlsFit | None:
    """Halve the step until it raises the likelihood enough. None if it never does."""
    for halvings in range(_MAX_HALVINGS):
        length = 0.5**halvings
        trial = evaluate(problem, gls.theta + length * step)
        if trial is None:
            continue
        increase = trial.loglik - gls.loglik
        if predicted_increase < _ROUNDING or increase >= _MIN_SHARE * length * predicted_increase:
            return trial
    return None
