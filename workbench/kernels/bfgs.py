"""A maximiser's step, and its inverse Hessian: the BFGS update, and renewal by differences of the gradient.

Axes and eigenvectors are the rows of their matrices.
"""

import math

import numpy as np

from workbench.arrays import Floats
from workbench.kernels.dense import add_column_products, apply, cross, dot, product
from workbench.kernels.jit import kernel

_DIFFERENCE = 1e-4  # the step of a finite difference, in standard errors
_MAX_DIFFERENCE = 1e-5  # the same, in the parameters' own units
_MIN_CURVATURE = 1e-9
_MAX_STEP_LENGTH = 1.5


@kernel(no_cfunc_wrapper=True)
def newton_step(covariance: Floats, parameters: Floats, gradient: Floats) -> tuple[Floats, float]:
    """The step to the maximum of the quadratic approximation, which is cut if it is long.

    Also the squared distance to that maximum, in standard errors.
    """
    step = apply(covariance, gradient)
    squared_distance = dot(step, gradient)
    length = math.sqrt(dot(step, step))
    max_length = _MAX_STEP_LENGTH * max(1.0, math.sqrt(dot(parameters, parameters)) / 4)
    if length > max_length:
        for j in range(len(step)):
            step[j] *= max_length / length
    return step, squared_distance


@kernel(no_cfunc_wrapper=True)
def step_along_axes(parameters: Floats, variances: Floats, axes: Floats) -> tuple[Floats, Floats]:
    """A neighbour along each axis, and the steps to them as multiples of the axes, which are scaled in place.

    An axis gets the length of its standard error, up to 1. The `variances` along them must rise.
    """
    size = len(parameters)
    neighbours = np.empty((size, size))
    steps = np.empty(size)
    for i in range(size):
        sd = math.sqrt(max(variances[i], 1e-16 * variances[-1]))
        difference = min(_DIFFERENCE * sd, _MAX_DIFFERENCE)
        length = min(sd, 1.0)
        steps[i] = difference / length
        for j in range(size):
            neighbours[i, j] = parameters[j] + difference * axes[i, j]
            axes[i, j] *= length
    return neighbours, steps


@kernel(no_cfunc_wrapper=True)
def curvature_along_axes(gradient_drops: Floats, axes: Floats, steps: Floats) -> Floats:
    """Minus the Hessian in the coordinates of `axes`, from what each step along them did to the gradient."""
    curvature = cross(gradient_drops, axes)
    for i in range(len(steps)):
        for j in range(i + 1):
            curvature[i, j] = curvature[j, i] = (curvature[i, j] / steps[i] + curvature[j, i] / steps[j]) / 2
    return curvature


@kernel(no_cfunc_wrapper=True)
def invert_curvature(values: Floats, vectors: Floats, axes: Floats) -> tuple[Floats, Floats]:
    """From the spectrum of that curvature, made positive: its inverse in the parameters, as A'A, and A."""
    size = len(values)
    root = product(vectors, axes)
    for i in range(size):
        sd = 1 / math.sqrt(max(abs(values[i]), _MIN_CURVATURE))
        for j in range(size):
            root[i, j] *= sd
    covariance = np.zeros((size, size))
    add_column_products(covariance, 1.0, root)
    return covariance, root


@kernel(no_cfunc_wrapper=True)
def update_covariance(covariance: Floats, step: Floats, gradient_drop: Floats) -> None:
    """Change minus the inverse Hessian, in place, to agree with what one step did to the gradient."""
    size = len(step)
    predicted_step = np.empty(size)
    curvature = predicted_curvature = 0.0
    for i in range(size):
        entry = 0.0
        for j in range(size):
            entry += covariance[i, j] * gradient_drop[j]
        predicted_step[i] = entry
        curvature += step[i] * gradient_drop[i]
        predicted_curvature += entry * gradient_drop[i]

    is_concave = curvature > 1e-10 * predicted_curvature
    stretch = 1 + predicted_curvature / curvature
    for i in range(size):
        for j in range(size):
            if is_concave:
                mixed = step[i] * predicted_step[j] + predicted_step[i] * step[j]
                covariance[i, j] += (stretch * step[i] * step[j] - mixed) / curvature
            else:  # the maximum is further than it seemed, so go faster
                covariance[i, j] *= 2
