"""Orthonormal columns for a narrow design, where a call to LAPACK would cost more than the work."""

import math

import numpy as np

from workbench.arrays import Floats
from workbench.kernels.jit import kernel


@kernel
def orthonormalise(x: Floats, response: Floats) -> tuple[Floats, Floats, Floats]:
    """Modified Gram-Schmidt, in place: `x` (p, N) becomes Q with QQ' = N I, and `response` its residual.

    Returns the triangle R, for which the design was Q'R; its inverse; and the response's coefficients on Q.
    """
    p = len(x)
    triangle = np.zeros((p, p))
    for j in range(p):
        for k in range(j):
            triangle[k, j] = _remove_projection(x[j], x[k])
        triangle[j, j] = math.sqrt(_mean_product(x[j], x[j]))
        size = triangle[j, j]
        for t in range(x.shape[1]):
            x[j, t] /= size
    coefficients = np.zeros(p)
    for k in range(p):
        coefficients[k] = _remove_projection(response, x[k])
    return triangle, _invert_upper(triangle), coefficients


@kernel(no_cfunc_wrapper=True)
def is_clearly_independent(triangle: Floats) -> bool:
    """Whether a design's triangle R proves that no column is nearly a mix of those before it."""
    is_clear = True
    for j in range(len(triangle)):
        for k in range(j + 1):
            is_clear &= triangle[j, j] > 1e-7 * abs(triangle[k, j])
    return is_clear


@kernel(inline="always")
def _mean_product(first: Floats, second: Floats) -> float:
    n = len(first)
    mean = 0.0
    for t in range(n):
        mean += first[t] * second[t] / n
    return mean


@kernel(inline="always")
def _remove_projection(column: Floats, direction: Floats) -> float:
    """Overwrite `column` with its residual on a `direction` of mean square 1, and return the coefficient."""
    coefficient = _mean_product(direction, column)
    for t in range(len(column)):
        column[t] -= coefficient * direction[t]
    return coefficient


@kernel(inline="always")
def _invert_upper(triangle: Floats) -> Floats:
    p = len(triangle)
    inverse = np.zeros((p, p))
    for j in range(p):
        for i in range(j, -1, -1):
            entry = 1.0 if i == j else 0.0
            for k in range(i + 1, j + 1):
                entry -= triangle[i, k] * inverse[k, j]
            inverse[i, j] = entry / triangle[i, i]
    return inverse
