"""WiSER's optimiser: damped scoring steps that keep Sigma positive semi-definite.

It minimises both the Gaussian likelihood and the objective of a round. It works in vech(Sigma) itself and
not in a Cholesky factor, so it can end exactly on the boundary.
"""

from collections.abc import Callable
from math import isfinite, log1p, sqrt
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg.lapack import dposv

from workbench.arrays import Floats
from workbench.data.size_limits import show_step
from workbench.estimators.common.symmetric import is_definite, nearest_semidefinite

TOLERANCE = 1e-4  # standard errors; the last step is still taken, and leaves about a tenth of this
_MAX_STEPS = 200
_MAX_HALVINGS = 30
_MAX_TAU_STEP = 2.0  # such a step changes a typical log variance by this much
_LONG_STEP = 0.1  # after a step this long, on orthonormal columns, the information is computed afresh
_REFRESH_EVERY = 15  # steps, since BFGS updates can wear the information down to a singular matrix
_USUAL_SHRINKAGE = 20  # each step is usually shorter than the one before by more than this factor
_ARMIJO = 1e-4  # the share of the predicted decrease that a step must achieve


class Evaluation(NamedTuple):
    """An objective at one point. The two matrices are empty unless they were asked for."""

    value: float
    gradient: Floats
    information: Floats
    meat: Floats  # the sum of the outer products of the subjects' scores


class Objective(NamedTuple):
    """A function on the scale of minus a log-likelihood, of a point that ends with tau and vech(Sigma)."""

    evaluate: Callable[[Floats, bool], Evaluation]  # at a point, with or without the matrices
    tau: slice  # where tau is in a point
    intercept: Floats  # (l,) the change in tau that adds 1 to every log variance
    n_rows: float


class Solution(NamedTuple):
    """Where a minimisation, or a series of rounds, ended."""

    point: Floats
    steps: int
    evaluation: Evaluation  # at the point, or one negligible step before it
    on_boundary: bool = False
    failure: str = ""  # why it did not converge
    working: Floats | None = None  # after rounds, the (tau, vech Sigma) of the last one's weights
    earlier_round_failed: bool = False


@np.errstate(all="ignore")  # a fit that diverges may overflow, and then reports its failure
def minimise(
    objective: Objective, point: Floats, tolerance: float = TOLERANCE, for_sandwich: bool = False
) -> Solution:
    """Take steps from `point` until the next one is below `tolerance` standard errors.

    Scoring alone converges linearly, as the information is not the Hessian. So once steps are short,
    the information is corrected by BFGS updates in place of being recomputed: fewer and cheaper passes.
    With `for_sandwich`, a pass that is likely to be the last computes its matrices too, to save another.
    """
    current = objective.evaluate(point, True)
    curvature = current.information
    on_boundary = False
    for steps in range(1, _MAX_STEPS + 1):
        show_step(f"step {steps}")
        try:
            step, on_boundary = _constrained_step(point, current.gradient, curvature, objective.tau.stop)
        except LinAlgError:
            return Solution(point, steps, current, on_boundary, "The information matrix became singular.")

        # Where a variance tends to zero so does its information, and a long step is few standard errors.
        tau_length = sqrt(step[objective.tau] @ step[objective.tau])
        standard_errors = sqrt(abs(step @ curvature @ step))
        if standard_errors < tolerance and tau_length < _LONG_STEP:
            return Solution(point + step, steps, current, on_boundary)

        step *= _MAX_TAU_STEP / max(_MAX_TAU_STEP, tau_length)
        rounding = 1e-10 * (abs(current.value) + objective.n_rows)
        likely_last = for_sandwich and standard_errors < _USUAL_SHRINKAGE * tolerance
        for _ in range(_MAX_HALVINGS):
            move = _linear_in_variances(step, objective)
            refresh = move @ move > _LONG_STEP**2 or steps % _REFRESH_EVERY == 0
            trial = objective.evaluate(point + move, bool(refresh or likely_last))
            if trial.value <= current.value + _ARMIJO * (current.gradient @ step) + rounding:
                break
            step /= 2
        else:
            return Solution(point, steps, current, on_boundary, "No step improved the fit.")

        if refresh:
            curvature = trial.information
        else:
            curvature = _bfgs_update(curvature, move, trial.gradient - current.gradient)
        point = point + move
        current = trial
    return Solution(point, _MAX_STEPS, current, on_boundary, f"It was still moving after {_MAX_STEPS} steps.")


def _constrained_step(
    point: Floats, gradient: Floats, curvature: Floats, sigma_start: int
) -> tuple[Floats, bool]:
    """The quadratic model's best step that keeps Sigma semi-definite, and whether that constraint binds."""
    _, step, singular = dposv(curvature, -gradient)
    if singular or not isfinite(step @ step):
        raise LinAlgError
    others, sigma = slice(sigma_start), slice(sigma_start, None)
    new_sigma = point[sigma] + step[sigma]
    if is_definite(new_sigma):
        return step, False

    # Profile out the other parameters, project Sigma in the metric that is left, and let the others follow.
    regression = np.linalg.solve(curvature[others, others], curvature[others, sigma])
    metric = curvature[sigma, sigma] - curvature[sigma, others] @ regression
    correction = nearest_semidefinite(new_sigma, metric) - new_sigma
    return step + np.concatenate((-regression @ correction, correction)), True


def _linear_in_variances(step: Floats, objective: Objective) -> Floats:
    """V is linear in the variances, so a step of s in tau's intercept means a factor of 1 + s, not exp(s)."""
    rise = float(objective.intercept @ step[objective.tau])
    log_factor = log1p(max(rise, -0.95))
    move = step.copy()
    move[objective.tau] += (log_factor - rise) * objective.intercept
    return move


def _bfgs_update(curvature: Floats, move: Floats, gradient_change: Floats) -> Floats:
    """No update is made if the objective curves little or the wrong way, as it may along the boundary."""
    expected_change = curvature @ move
    expected = move @ expected_change
    observed = move @ gradient_change
    if observed < 0.2 * expected:
        return curvature
    added = gradient_change[:, None] * (gradient_change / observed)
    removed = expected_change[:, None] * (expected_change / expected)
    return curvature + added - removed
