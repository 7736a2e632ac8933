"""Maximise a smooth function from its exact gradient: BFGS, renewed by differences of the gradient."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats
from workbench.data.width import show_step

MOST_STEPS = 400
_ARRIVED = 1e-10  # the squared distance from the maximum, in standard errors
_QUADRATIC = 1e-3  # below this promise, slopes measure a gain better than two large values do
_LONGEST_STEP = 1.5  # as a root mean square change of the linear predictor
_NUDGE, _LONGEST_NUDGE = 1e-4, 1e-5  # of a difference: in standard errors, and in the linear predictor
_LEAST_CURVATURE = 1e-9


class Point(NamedTuple):
    parameters: Floats  # (k,)
    value: float
    gradient: Floats  # (k,)
    modes: Floats  # where the search for the modes starts at a nearby point
    spreads: Floats


Evaluate = Callable[[Floats, Point], Point]  # at these parameters, from a nearby point


class Summit(NamedTuple):
    point: Point
    covariance: Floats  # (k, k) minus the inverse Hessian
    steps: int
    converged: bool


def climb(evaluate: Evaluate, here: Point, covariance: Floats) -> Summit:
    """`covariance` is a guess that sets the size of the first differences.

    Convergence is judged only with a fresh Hessian, and never at a saddle.
    """
    age = patience = max(15, 4 * len(covariance))  # BFGS steps since the Hessian was last computed
    for steps in range(MOST_STEPS):
        show_step(f"iteration {steps + 1}")
        arrived = here.gradient @ covariance @ here.gradient < _ARRIVED
        if arrived or age >= patience:
            (covariance, upward), age = _inverse_curvature(evaluate, here, covariance), 0
            if here.gradient @ covariance @ here.gradient < 100 * _ARRIVED:
                if upward is None or (higher := _leave_saddle(evaluate, here, upward)) is None:
                    return Summit(here, covariance, steps, True)
                here, age = higher, patience
                continue
        there = _search_line(evaluate, here, covariance @ here.gradient)
        if there is None and age == 0:
            return Summit(here, covariance, steps, False)
        if there is None:
            age = patience
        else:
            covariance = _updated(
                covariance, there.parameters - here.parameters, here.gradient - there.gradient
            )
            here, age = there, age + 1
    return Summit(here, covariance, MOST_STEPS, False)


def _inverse_curvature(evaluate: Evaluate, here: Point, guess: Floats) -> tuple[Floats, Floats | None]:
    """Minus the inverse Hessian, made positive definite, and a direction of upward curvature if there is one.

    Differences follow the principal axes of `guess`, because with large counts the curvature within subjects
    is millions of times that between them.
    """
    variances, axes = np.linalg.eigh(guess)
    sds = np.sqrt(np.maximum(variances, 1e-16 * variances[-1]))
    nudges = np.minimum(_NUDGE * sds, _LONGEST_NUDGE)
    moved = np.array([evaluate(here.parameters + move, here).gradient for move in (axes * nudges).T])
    if not np.isfinite(moved).all():
        return guess, None
    scale = np.minimum(sds, 1.0)
    curvature = scale[:, None] * ((here.gradient - moved) / nudges[:, None]) @ (axes * scale)
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    root = (axes * scale) @ vectors / np.sqrt(np.maximum(np.abs(values), _LEAST_CURVATURE))
    return root @ root.T, root[:, 0] if values[0] < 0 else None


def _search_line(evaluate: Evaluate, here: Point, step: Floats) -> Point | None:
    """The first point that keeps a share of the promised gain, as the step is cut. None if there is none."""
    reach = _LONGEST_STEP * max(1.0, math.hypot(*here.parameters) / 4)
    step = step * min(1.0, reach / math.hypot(*step))
    for _ in range(25):
        there, promise = evaluate(here.parameters + step, here), float(here.gradient @ step)
        gain = there.value - here.value
        if promise < _QUADRATIC and abs(gain) < 10 * _QUADRATIC:
            gain = (promise + float(there.gradient @ step)) / 2
        if gain > 0.05 * promise:
            return there
        step = step * (max(0.1, promise / (promise - gain) / 2) if math.isfinite(gain) else 0.1)
    return None


def _leave_saddle(evaluate: Evaluate, here: Point, upward: Floats) -> Point | None:
    """A higher point along `upward`. None if its curvature was only the rounding error of a flat ridge."""
    step = upward / max(1.0, math.hypot(*upward))
    for length in (1.0, 0.3, 0.1, 0.03, 0.01):
        there = evaluate(here.parameters + length * step, here)
        if there.value > here.value + 1e-7:
            return there
    return None


def _updated(covariance: Floats, step: Floats, change: Floats) -> Floats:
    """The BFGS update, for a step that lowered the gradient by `change`."""
    bend, predicted = step @ change, covariance @ change
    expected = change @ predicted
    if not bend > 1e-10 * expected:  # the function is convex along this step: go faster
        return 2 * covariance
    crossed = (step / bend)[:, None] * ((0.5 + 0.5 * expected / bend) * step - predicted)
    return covariance + crossed + crossed.T
