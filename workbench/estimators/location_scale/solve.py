"""Maximise the location-scale likelihood by BFGS, with more quadrature nodes until they change nothing.

`curvature` is the current approximation to minus the Hessian. Distances from the maximum are squared, and
are measured in standard errors by that matrix. `likelihood.py` explains θ and K.
"""

from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats
from workbench.data.size_limits import show_step
from workbench.estimators.location_scale.likelihood import LikelihoodValue, Problem

FIRST_NODES = 16
MAX_NODES = 256
_NODES_TO_CHECK_MAX = MAX_NODES + 48  # with twice as many, the smallest weights would underflow
_TOLERANCE = 1e-11  # on the distance from the maximum
_QUADRATURE_SHIFT = 1e-6  # the distance that more nodes may move the maximum
_QUADRATURE_LOGLIK = 1e-4  # and how much they may change the log-likelihood
_MAX_ROUNDS = 12
_MAX_STEPS = 40  # in one round
_MAX_SCORING_STEPS = 10
_MAX_BACKTRACKS = 25
_MIN_EIGENVALUE = 1e-7  # of the information, once it is scaled to a unit diagonal
_MAX_START_VARIANCE = 4.0  # of the random scale


class Solution(NamedTuple):
    value: LikelihoodValue  # at the maximum
    information: Floats  # minus the Hessian
    iterations: int
    converged: bool
    quadrature_settled: bool


def starting_value(problem: Problem) -> LikelihoodValue:
    """WiSER's fit, moved off any boundary, with a moment estimate of the random scale's variance."""
    # The gradient in a column of zeros is zero, so no step could ever leave it.
    variances = problem.scaling.start_variances
    variances = np.where(variances > 1e-6, variances, 0.1 / problem.panel.counts.mean())
    factor = np.diag(np.sqrt([*variances, 0]))
    coefficients = np.zeros(problem.n_coefficients)
    without_scale = problem.evaluate(np.concatenate([coefficients, factor[problem.free_entries]]), nodes=1)
    if not problem.has_random_scale:
        return without_scale

    scale_variance = _scale_variance(problem, without_scale)
    factor[-1, -1] = np.sqrt(scale_variance)
    coefficients[problem.tau] = -scale_variance / 2 * problem.w.mean(axis=1)  # WiSER's τ holds log E exp(s)
    return problem.evaluate(np.concatenate([coefficients, factor[problem.free_entries]]), FIRST_NODES)


def _scale_variance(problem: Problem, without_scale: LikelihoodValue) -> float:
    """A moment estimate of v, the variance of the random scale s, and at least its standard error.

    At v = 0, E[∇²g / g] in s has the mean I²(exp(v) − 1), for a subject whose information on s is I.
    """
    weights, counts = problem.weights, problem.panel.counts
    first, second = problem.effect_derivatives(without_scale)
    score = first[:, -1]
    excess = second[:, -1, -1]
    information = counts * (weights @ (score**2 - excess)) / (weights @ counts)
    total = weights @ information**2
    return min(np.log1p(max(weights @ excess / total, total**-0.5)), _MAX_START_VARIANCE)


def maximise(problem: Problem, value: LikelihoodValue) -> Solution:
    """Rounds of BFGS. Each ends by checking the quadrature, and then the maximum by the true Hessian."""
    curvature = _scoring_curvature(problem, value)
    iterations = 0
    converged = False
    settled = True
    for _ in range(_MAX_ROUNDS):
        value, curvature, steps = _bfgs(problem, value, curvature, use_scoring=iterations == 0)
        iterations += steps
        if value.nodes > 1:  # one node is exact where there is no random scale
            can_refine = value.nodes < MAX_NODES
            finer = problem.evaluate(value.theta, 2 * value.nodes if can_refine else _NODES_TO_CHECK_MAX)
            settled = _rules_agree(value, finer, curvature)
            if can_refine and not settled:
                value = finer
                continue
        information = _observed_information(problem, value, curvature)
        if not np.isfinite(information).all():
            break
        curvature, was_definite = _made_definite(information)
        converged = was_definite and _distance(value.gradient, curvature) < 1e3 * _TOLERANCE
        stalled = steps == 0 and iterations > 0
        if converged or stalled:
            break
    return Solution(value, curvature, iterations, converged, settled)


def _rules_agree(value: LikelihoodValue, finer: LikelihoodValue, curvature: Floats) -> bool:
    return (
        abs(finer.loglik - value.loglik) < _QUADRATURE_LOGLIK
        and _distance(finer.gradient - value.gradient, curvature) < _QUADRATURE_SHIFT
    )


def _bfgs(
    problem: Problem, value: LikelihoodValue, curvature: Floats, use_scoring: bool
) -> tuple[LikelihoodValue, Floats, int]:
    """Step to the maximum under one quadrature rule. Return it, the curvature there, and the steps taken.

    With `use_scoring`, the curvature is reset to the scores' outer product while the maximum is still far.
    """
    for steps in range(_MAX_STEPS):
        show_step(f"step {steps + 1} with {value.nodes} nodes")
        direction = _newton_step(value.gradient, curvature)
        distance = float(direction @ value.gradient)
        if not distance > _TOLERANCE:  # NaN stops it too
            return value, curvature, steps
        higher = _line_search(problem, value, direction)
        if higher is None:
            return value, curvature, steps

        step = higher.theta - value.theta
        gradient_change = value.gradient - higher.gradient
        value = higher
        is_far = distance > 4 * len(step)  # two standard errors in each parameter
        use_scoring = use_scoring and is_far and steps < _MAX_SCORING_STEPS
        if use_scoring:
            curvature = _scoring_curvature(problem, value)
        curvature = _damped_update(curvature, step, gradient_change)
    return value, curvature, _MAX_STEPS


def _damped_update(curvature: Floats, step: Floats, change: Floats) -> Floats:
    """The BFGS update. Powell's damping keeps it positive definite where the likelihood is not concave."""
    expected_change = curvature @ step
    expected = step @ expected_change
    observed = step @ change
    if observed < 0.2 * expected:
        change = expected_change + 0.8 * expected / (expected - observed) * (change - expected_change)
    added = np.outer(change, change) / (step @ change)
    removed = np.outer(expected_change, expected_change) / expected
    return curvature + added - removed


def _line_search(problem: Problem, value: LikelihoodValue, direction: Floats) -> LikelihoodValue | None:
    """Backtrack until Armijo's condition holds. The first trial moves no log variance by much more than 1."""
    log_variance_changes = np.concatenate([direction[problem.tau], problem.factor(direction)[-1]])
    step = direction / max(1.0, np.abs(log_variance_changes).max())
    for _ in range(_MAX_BACKTRACKS):
        trial = problem.evaluate(value.theta + step, value.nodes)
        increase = trial.loglik - value.loglik
        predicted_increase = float(step @ value.gradient)
        # Near the maximum, rounding and quadrature hide the increase, but the slopes at both ends show it.
        if increase > -1e-3 and predicted_increase < 1e-2:
            increase = (predicted_increase + float(step @ trial.gradient)) / 2
        if increase > 1e-4 * predicted_increase and np.isfinite(trial.gradient).all():
            return trial
        step = step * 0.4
    return None


def _scoring_curvature(problem: Problem, value: LikelihoodValue) -> Floats:
    """The outer product of the scores, with a ridge for when subjects are few."""
    meat = problem.meat(value)
    ridge = 0.1 * min(1.0, len(meat) / len(problem.weights))
    return meat + np.diag(ridge * np.diag(meat) + 1e-12)


def _observed_information(problem: Problem, value: LikelihoodValue, curvature: Floats) -> Floats:
    """Differences of the analytic gradient, over a ten-thousandth of a standard error."""
    step_sizes = 1e-4 / np.sqrt(np.diag(curvature))
    information = np.empty_like(curvature)
    for k, step in enumerate(np.diag(step_sizes)):
        if k % 50 == 0:
            show_step(f"information, parameter {k + 1} of {len(step_sizes)}")
        moved = problem.evaluate(value.theta + step, value.nodes)
        information[k] = (value.gradient - moved.gradient) / step_sizes[k]
    return (information + information.T) / 2


def _made_definite(information: Floats) -> tuple[Floats, bool]:
    """The matrix with its eigenvalues made positive, and whether they all were."""
    scale = np.sqrt(np.abs(np.diag(information)) + 1e-300)
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    vectors *= scale[:, None]
    positive = np.maximum(np.abs(values), _MIN_EIGENVALUE)
    return (vectors * positive) @ vectors.T, bool(values[0] > _MIN_EIGENVALUE)


def _newton_step(gradient: Floats, curvature: Floats) -> Floats:
    """NaN if the curvature is singular, as it becomes where the likelihood rises without end."""
    try:
        return np.linalg.solve(curvature, gradient).astype(float)
    except np.linalg.LinAlgError:
        return np.full_like(gradient, np.nan)


def _distance(gradient: Floats, curvature: Floats) -> float:
    """The squared length, in standard errors, of the Newton step that this gradient gives."""
    return float(gradient @ _newton_step(gradient, curvature))
