"""Damped scoring steps that keep Sigma positive semi-definite."""

from collections.abc import Callable
from math import isfinite, log1p, sqrt
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg.lapack import dposv

from workbench.arrays import Floats
from workbench.data.width import show_step
from workbench.estimators.wiser.symmetric import is_definite, nearest_semidefinite

TOLERANCE = 1e-4  # standard errors; the last step is still taken, and leaves about a tenth of this
_MOST_STEPS = 200
_FAR = 0.1  # after a step this long, on orthonormal columns, the information is computed afresh
_STALE = 15  # and at every such number of steps, since updates can wear it down to a singular matrix
_NEARLY = 20  # each step is usually shorter than the one before by more than this factor
_LONGEST = 2.0  # of a step in tau: it changes a typical log variance by this much


class Evaluation(NamedTuple):
    value: float
    gradient: Floats
    information: Floats  # these two are empty unless they were asked for
    meat: Floats  # the sum of the outer products of the subjects' scores


class Objective(NamedTuple):
    """A function on the scale of minus a log-likelihood, of a point that ends with tau and vech(Sigma)."""

    evaluate: Callable[[Floats, bool], Evaluation]  # at a point, with or without the matrices
    tau: slice
    level: Floats  # (l,) the change in tau that adds 1 to every log variance
    n_rows: float


class Descent(NamedTuple):
    point: Floats
    steps: int
    last: Evaluation  # at the point, or one negligible step before it
    on_boundary: bool = False
    failure: str = ""  # why it did not converge
    working: Floats | None = None  # after rounds, the (tau, vech Sigma) of the last one's weights
    went_on: bool = False  # whether a round before the last one failed


@np.errstate(all="ignore")  # a descent that goes astray may overflow, and then reports its failure
def descend(
    objective: Objective, point: Floats, tolerance: float = TOLERANCE, sandwich: bool = False
) -> Descent:
    """Minimise until the next step is below `tolerance` standard errors.

    Scoring alone converges linearly, as the information is not the Hessian. So once steps are short,
    the information is corrected by BFGS updates in place of being recomputed: fewer and cheaper passes.
    With `sandwich`, a pass that is likely to be the last computes its matrices too, to save another.
    """
    here = objective.evaluate(point, True)
    curvature, on_boundary = here.information, False
    for steps in range(1, _MOST_STEPS + 1):
        show_step(f"step {steps}")
        try:
            step, on_boundary = _best_step(point, here.gradient, curvature, objective.tau.stop)
        except LinAlgError:
            return Descent(point, steps, here, on_boundary, "The information matrix became singular.")
        # Where a variance tends to zero so does its information, and a long step looks negligible.
        length = sqrt(step[objective.tau] @ step[objective.tau])
        size = sqrt(abs(step @ curvature @ step))
        if size < tolerance and length < _FAR:
            return Descent(point + step, steps, here, on_boundary)

        step *= _LONGEST / max(_LONGEST, length)
        rounding = 1e-10 * (abs(here.value) + objective.n_rows)
        for _ in range(30):
            move = _bend(step, objective)
            afresh = move @ move > _FAR**2 or steps % _STALE == 0
            there = objective.evaluate(point + move, bool(afresh or sandwich and size < _NEARLY * tolerance))
            if there.value <= here.value + 1e-4 * (here.gradient @ step) + rounding:
                break
            step /= 2
        else:
            return Descent(point, steps, here, on_boundary, "No step improved the fit.")
        curvature = there.information if afresh else _update(curvature, move, there.gradient - here.gradient)
        point, here = point + move, there
    return Descent(point, _MOST_STEPS, here, on_boundary, f"It was still moving after {_MOST_STEPS} steps.")


def _best_step(point: Floats, gradient: Floats, curvature: Floats, first: int) -> tuple[Floats, bool]:
    """The quadratic model's best step with Sigma, from `first` on, semi-definite; and whether that binds."""
    _, step, singular = dposv(curvature, -gradient)
    if singular or not isfinite(step @ step):
        raise LinAlgError
    free, sigma = slice(first), slice(first, None)
    target = point[sigma] + step[sigma]
    if is_definite(target):
        return step, False
    response = np.linalg.solve(curvature[free, free], curvature[free, sigma])
    metric = curvature[sigma, sigma] - curvature[sigma, free] @ response
    change = nearest_semidefinite(target, metric) - target
    return step + np.concatenate((-response @ change, change)), True


def _bend(step: Floats, objective: Objective) -> Floats:
    """V is linear in the variances, so a step of s in their level means a factor of 1 + s, not exp(s)."""
    rise = float(objective.level @ step[objective.tau])
    move = step.copy()
    move[objective.tau] += (log1p(max(rise, -0.95)) - rise) * objective.level
    return move


def _update(curvature: Floats, move: Floats, change: Floats) -> Floats:
    """BFGS, unless the objective curves little or the wrong way, as it may along the boundary."""
    expected = curvature @ move
    modelled, seen = move @ expected, move @ change
    if seen < 0.2 * modelled:
        return curvature
    return curvature + change[:, None] * (change / seen) - expected[:, None] * (expected / modelled)
