"""Climb the likelihood by quasi-Newton steps, with more quadrature nodes until they change nothing."""

from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats
from workbench.data.width import show_step
from workbench.estimators.location_scale.likelihood import Likelihood, Point

FIRST_NODES, MOST_NODES = 16, 256
_TOLERANCE = 1e-11  # on the squared distance from the maximum, in standard errors
_QUADRATURE_SHIFT = 1e-6  # how far, in the same measure, twice the nodes may move the maximum
_QUADRATURE_LOGLIK = 1e-4
_STEPS, _ROUNDS = 40, 12


class Maximum(NamedTuple):
    point: Point
    information: Floats  # minus the Hessian
    iterations: int
    converged: bool
    exact: bool  # whether the quadrature settled


def start(likelihood: Likelihood) -> Point:
    """WiSER's fit, moved off any boundary, with a moment estimate of the random scale's variance."""
    q, weights, counts = likelihood.q, likelihood.weights, likelihood.panel.counts
    # The gradient in a column of zeros is zero, so no step could ever leave it.
    variances = likelihood.start_variances
    factor = np.diag(np.sqrt([*np.where(variances > 1e-6, variances, 0.1 / counts.mean()), 0]))
    shift = np.zeros(len(likelihood.origin))
    point = likelihood(np.concatenate([shift, factor[likelihood.free]]), 1)
    if q not in likelihood.free[0]:
        return point

    # At v = 0, E[∇²g / g] in s has mean I²(exp(v) − 1), for a subject whose information on s is I.
    first, second = likelihood.effect_derivatives(point)
    excess = second[:, q, q]
    information = counts * (weights @ (first[:, q] ** 2 - excess)) / (weights @ counts)
    total = weights @ information**2
    variance = min(np.log1p(max(weights @ excess / total, total**-0.5)), 4.0)
    factor[q, q] = np.sqrt(variance)
    shift[likelihood.within] = -variance / 2 * likelihood.w.mean(axis=1)  # WiSER's τ holds log E exp(s)
    return likelihood(np.concatenate([shift, factor[likelihood.free]]), FIRST_NODES)


def maximise(likelihood: Likelihood, point: Point) -> Maximum:
    """Rounds of BFGS. Each ends by checking the quadrature, and then the maximum by the true Hessian."""
    metric, iterations, converged, exact = _scoring_metric(likelihood, point), 0, False, True
    for _ in range(_ROUNDS):
        point, metric, steps = _climb(likelihood, point, metric, far=iterations == 0)
        iterations += steps
        if point.nodes > 1:
            finer = likelihood(point.theta, 2 * point.nodes if point.nodes < MOST_NODES else MOST_NODES + 48)
            exact = (
                abs(finer.loglik - point.loglik) < _QUADRATURE_LOGLIK
                and _distance(finer.gradient - point.gradient, metric) < _QUADRATURE_SHIFT
            )
            if not exact and point.nodes < MOST_NODES:
                point = finer
                continue
        information = _information(likelihood, point, metric)
        if not np.isfinite(information).all():
            break
        metric, definite = _positive(information)
        converged = definite and _distance(point.gradient, metric) < 1e3 * _TOLERANCE
        if converged or steps == 0 < iterations:
            break
    return Maximum(point, metric, iterations, converged, exact)


def _climb(likelihood: Likelihood, point: Point, metric: Floats, far: bool) -> tuple[Point, Floats, int]:
    """Steps until the top. While it is `far`, the scores' outer product is a better metric than BFGS's."""
    for steps in range(_STEPS):
        show_step(f"step {steps + 1} with {point.nodes} nodes")
        direction = np.linalg.solve(metric, point.gradient).astype(float)
        distance = float(direction @ point.gradient)
        if not distance > _TOLERANCE or (higher := _line_search(likelihood, point, direction)) is None:
            return point, metric, steps
        step, change, point = higher.theta - point.theta, point.gradient - higher.gradient, higher
        far = far and distance > 4 * len(step) and steps < 10
        if far:
            metric = _scoring_metric(likelihood, point)
        # Powell's damping keeps the metric positive definite where the likelihood is not concave.
        expected = metric @ step
        predicted, seen = step @ expected, step @ change
        if seen < 0.2 * predicted:
            change = expected + 0.8 * predicted / (predicted - seen) * (change - expected)
        metric = (
            metric + np.outer(change, change) / (step @ change) - np.outer(expected, expected) / predicted
        )
    return point, metric, _STEPS


def _line_search(likelihood: Likelihood, point: Point, direction: Floats) -> Point | None:
    log_variances = np.concatenate([direction[likelihood.within], likelihood.factor(direction)[-1]])
    step = direction / max(1.0, np.abs(log_variances).max())
    for _ in range(25):
        trial = likelihood(point.theta + step, point.nodes)
        gain, slope = trial.loglik - point.loglik, float(step @ point.gradient)
        # Near the top, rounding and quadrature hide the gain, but the slopes at both ends still show it.
        if gain > -1e-3 and slope < 1e-2:
            gain = (slope + float(step @ trial.gradient)) / 2
        if gain > 1e-4 * slope and np.isfinite(trial.gradient).all():
            return trial
        step = step * 0.4
    return None


def _scoring_metric(likelihood: Likelihood, point: Point) -> Floats:
    """The outer product of the scores, with a ridge for when subjects are few."""
    outer = likelihood.outer_product(point)
    ridge = 0.1 * min(1.0, len(outer) / len(likelihood.weights))
    return outer + np.diag(ridge * np.diag(outer) + 1e-12)


def _information(likelihood: Likelihood, point: Point, metric: Floats) -> Floats:
    """Differences of the analytic gradient, over a ten-thousandth of a standard error."""
    steps = 1e-4 / np.sqrt(np.diag(metric))
    slopes = np.diag(steps)
    for k, step in enumerate(steps):
        if k % 50 == 0:
            show_step(f"information, parameter {k + 1} of {len(steps)}")
        slopes[k] = (point.gradient - likelihood(point.theta + slopes[k], point.nodes).gradient) / step
    return (slopes + slopes.T) / 2


def _positive(information: Floats) -> tuple[Floats, bool]:
    """The matrix with its eigenvalues made positive, and whether they all were."""
    scale = np.sqrt(np.abs(np.diag(information)) + 1e-300)
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    vectors *= scale[:, None]
    return (vectors * np.maximum(np.abs(values), 1e-7)) @ vectors.T, bool(values[0] > 1e-7)


def _distance(gradient: Floats, metric: Floats) -> float:
    return float(gradient @ np.linalg.solve(metric, gradient))
