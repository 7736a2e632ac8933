"""Climb the likelihood: Fisher scoring from afar, and Newton's steps near the top."""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv, dpotrf

from workbench.arrays import Floats
from workbench.errors import InputError
from workbench.estimators.mmrm.likelihood import Point, Problem, Slopes, differentiate, evaluate
from workbench.estimators.mmrm.patterns import Patterns
from workbench.estimators.mmrm.structures import Structure

_MOST_STEPS = 500
_TOLERANCE = 1e-5  # the length of the next step, in standard errors
_NEAR = 2.0  # and the length below which Newton's step is the better one
_ENOUGH = 0.1  # the share of its first-order promise that a step must keep
_ROUNDING = 1e-6  # a smaller promise than this is lost in the rounding of the log-likelihood
# Several maxima occur if few subjects have some pair of visits, or if a wrong mean slows the climb.
_FEW_PAIRS, _SLOW = 10, 6
_OTHER_STARTS = (0.9, 0.0, -0.8)  # correlations of neighbouring visits


class Solution(NamedTuple):
    point: Point
    slopes: Slopes
    converged: bool
    iterations: int


def maximise(problem: Problem) -> Solution:
    """Climb from the residuals' own moments. If there may be several maxima, try other starts too."""
    best = _climb(problem, [arm.moments for arm in problem.arms])
    thin = min(arm.together[arm.together > 0].min() for arm in problem.arms) < _FEW_PAIRS
    if best.converged and (thin or best.iterations > _SLOW):
        visits = np.arange(len(problem.arms[0].moments))
        for correlation in _OTHER_STARTS:
            pattern = correlation ** np.abs(visits - visits[:, None])
            sds = (np.sqrt(arm.moments.diagonal()) for arm in problem.arms)
            other = _climb(problem, [pattern * np.outer(each, each) for each in sds])
            if other.converged and other.point.loglik > best.point.loglik + _ROUNDING:
                best = other
    return best


def _start(structure: Structure, arm: Patterns, moments: Floats) -> Floats:
    """Moments from different subjects need not fit together, so covariances are shrunk until they do."""
    variances = np.diag(moments.diagonal())
    margin = 1e-6 if len(arm.counts) == 1 else 0.02  # the least eigenvalue of the correlations
    for share in (1, 0.9, 0.7, 0.4, 0.1, 0):
        theta = structure.start(share * moments + (1 - share) * variances, arm.together)
        sigma = structure.matrix(theta)
        if not dpotrf(sigma - margin * np.diag(sigma.diagonal()))[1]:
            break
    return theta


def _climb(problem: Problem, moments: list[Floats]) -> Solution:
    starts = [_start(problem.structure, *each) for each in zip(problem.arms, moments, strict=True)]
    if (point := evaluate(problem, np.array(starts))) is None:
        raise InputError("The columns of the mean are too nearly collinear. Take a term out of the formula.")
    slopes = differentiate(problem, point)
    for iteration in range(_MOST_STEPS):
        if (step := _solve(slopes.expected, slopes.score)) is None:
            break
        newton = _solve(slopes.observed, slopes.score) if step @ slopes.score < _NEAR**2 else None
        step = step if newton is None else newton
        promise = float(step @ slopes.score)
        if promise < _TOLERANCE**2:
            return Solution(point, slopes, newton is not None, iteration)
        if (higher := _search(problem, point, step.reshape(point.theta.shape), promise)) is None:
            break
        point, slopes = higher, differentiate(problem, higher)
    return Solution(point, slopes, False, iteration)


def _solve(information: Floats, score: Floats) -> Floats | None:
    *_, step, failed = dposv(information, score)
    return None if failed else step


def _search(problem: Problem, point: Point, step: Floats, promise: float) -> Point | None:
    """Halve the step until it gains enough."""
    for halvings in range(30):
        length = 0.5**halvings
        with np.errstate(invalid="ignore"):  # the root of a negative variance
            trial = evaluate(problem, point.theta + length * step)
        if trial and (promise < _ROUNDING or trial.loglik - point.loglik >= _ENOUGH * length * promise):
            return trial
    return None
