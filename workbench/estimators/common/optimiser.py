"""Maximise a smooth function from its exact gradient: the optimiser for a model that has none of its own.

It takes BFGS steps, and now and then renews the Hessian by differences of the gradient. The parameters should
be scaled so that a change of 1 is large, as it is in a linear predictor.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.blas import dasum
from scipy.linalg.lapack import dsyevd

from workbench.arrays import Floats
from workbench.data.size_limits import show_step
from workbench.kernels.bfgs import (
    curvature_along_axes,
    invert_curvature,
    newton_step,
    step_along_axes,
    update_covariance,
)

MAX_STEPS = 400
_TOLERANCE = 1e-10  # the squared distance from the maximum, in standard errors
_SMALL_INCREASE = 1e-3  # below this, slopes measure an increase better than two large values do
_SUFFICIENT_INCREASE = 0.05  # the part of its predicted increase that a step must achieve
_MAX_STEP_CUTS = 25


class Point(NamedTuple):
    """The function at some parameters."""

    parameters: Floats  # (k,)
    value: float
    gradient: Floats  # (k,)
    state: Any = None  # what the model keeps for a warm start nearby, such as the modes of random effects


Evaluate = Callable[[Floats, Point], Point]  # the function at these parameters, given a nearby point


class Maximum(NamedTuple):
    """Where the search ended."""

    point: Point
    covariance: Floats  # (k, k) minus the inverse Hessian
    steps: int
    converged: bool


def maximise(evaluate: Evaluate, start: Point, covariance: Floats, *, good_guess: bool = False) -> Maximum:
    """Search from `start`. `covariance` is a guess that sets the size of the first differences.

    A `good_guess` takes the place of the first Hessian. Convergence is judged only with a fresh Hessian, and
    never at a saddle.
    """
    if not math.isfinite(start.value):
        return Maximum(start, covariance, 0, converged=False)
    max_age = max(15, 4 * len(covariance))
    age = 1 if good_guess else max_age  # BFGS steps since the Hessian was computed
    current = start
    covariance = covariance.copy()  # BFGS steps change it in place
    for steps in range(MAX_STEPS):
        show_step(f"iteration {steps + 1}")
        step, squared_distance = newton_step(covariance, current.parameters, current.gradient)
        if age >= max_age or squared_distance < _TOLERANCE:
            covariance, upward = _inverse_curvature(evaluate, current, covariance)
            age = 0
            step, squared_distance = newton_step(covariance, current.parameters, current.gradient)
            if squared_distance < 100 * _TOLERANCE:
                higher = None if upward is None else _leave_saddle(evaluate, current, upward)
                if higher is None:
                    return Maximum(current, covariance, steps, converged=True)
                current = higher
                age = max_age
                continue
        higher = _line_search(evaluate, current, step)
        if higher is not None:
            step = higher.parameters - current.parameters
            update_covariance(covariance, step, current.gradient - higher.gradient)
            current = higher
            age += 1
        elif age == 0:
            return Maximum(current, covariance, steps, converged=False)
        else:
            age = max_age  # try again with a fresh Hessian
    return Maximum(current, covariance, MAX_STEPS, converged=False)


def _inverse_curvature(evaluate: Evaluate, point: Point, guess: Floats) -> tuple[Floats, Floats | None]:
    """Minus the inverse Hessian, made positive definite, and a direction of upward curvature if there is one.

    Differences follow the principal axes of `guess`, because with large counts the curvature within subjects
    is millions of times that between them.
    """
    variances, columns = eigen(guess)
    axes = columns.T
    neighbours, steps = step_along_axes(point.parameters, variances, axes)
    gradients = np.array([evaluate(neighbour, point).gradient for neighbour in neighbours])
    if not math.isfinite(dasum(gradients.ravel())):
        return guess, None
    values, vectors = eigen(curvature_along_axes(point.gradient - gradients, axes, steps))
    covariance, root = invert_curvature(values, vectors.T, axes)
    return covariance, root[0] if values[0] < 0 else None


def eigen(matrix: Floats) -> tuple[Floats, Floats]:
    """`numpy.linalg.eigh`, whose wrapper would cost more than the work."""
    values, vectors, _ = dsyevd(matrix, lower=True)
    return values, vectors


def _line_search(evaluate: Evaluate, point: Point, step: Floats) -> Point | None:
    """Cut the step until it achieves enough of its predicted increase. None if it never does."""
    for _ in range(_MAX_STEP_CUTS):
        trial = evaluate(point.parameters + step, point)
        predicted_increase = float(point.gradient.dot(step))
        increase = trial.value - point.value
        if predicted_increase < _SMALL_INCREASE and abs(increase) < 10 * _SMALL_INCREASE:
            increase = (predicted_increase + float(trial.gradient.dot(step))) / 2
        if increase > _SUFFICIENT_INCREASE * predicted_increase:
            return trial
        if math.isfinite(increase):  # go to the top of the parabola through both points
            step = step * max(0.1, predicted_increase / (predicted_increase - increase) / 2)
        else:
            step = step * 0.1
    return None


def _leave_saddle(evaluate: Evaluate, point: Point, upward: Floats) -> Point | None:
    """A higher point along `upward`. None if its curvature was only the rounding error of a flat ridge."""
    step = upward / max(1.0, math.hypot(*upward))
    for length in (1.0, 0.3, 0.1, 0.03, 0.01):
        trial = evaluate(point.parameters + length * step, point)
        if trial.value > point.value + 1e-7:
            return trial
    return None
