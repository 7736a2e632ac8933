"""Cholesky factors of small dense matrices, in place and with no allocation.

At the sizes met for each subject (1 to about 10), a call to LAPACK costs more than these loops do.
A `factor` is the lower-triangular L of A = L L', as `cholesky` leaves it.
"""

import math

from workbench.arrays import Floats
from workbench.kernels.jit import kernel


@kernel
def cholesky(matrix: Floats) -> bool:
    """Overwrite a symmetric matrix with its factor, reading the lower triangle and zeroing the upper.

    Returns False, with the matrix spoilt, if it is not finite and positive definite.
    """
    size = len(matrix)
    for j in range(size):
        pivot = matrix[j, j]
        for k in range(j):
            pivot -= matrix[j, k] * matrix[j, k]
        if not 0.0 < pivot < math.inf:
            return False
        root = math.sqrt(pivot)
        matrix[j, j] = root
        for i in range(j + 1, size):
            entry = matrix[i, j]
            for k in range(j):
                entry -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = entry / root
            matrix[j, i] = 0.0
    return True


@kernel
def solve_lower(factor: Floats, vector: Floats) -> None:
    """Overwrite `vector` with L⁻¹ vector."""
    for i in range(len(factor)):
        entry = vector[i]
        for k in range(i):
            entry -= factor[i, k] * vector[k]
        vector[i] = entry / factor[i, i]


@kernel
def solve_lower_transposed(factor: Floats, vector: Floats) -> None:
    """Overwrite `vector` with L'⁻¹ vector."""
    size = len(factor)
    for i in range(size - 1, -1, -1):
        entry = vector[i]
        for k in range(i + 1, size):
            entry -= factor[k, i] * vector[k]
        vector[i] = entry / factor[i, i]


@kernel
def cholesky_solve(factor: Floats, vector: Floats) -> None:
    """Overwrite `vector` with A⁻¹ vector."""
    solve_lower(factor, vector)
    solve_lower_transposed(factor, vector)


@kernel
def invert_lower(factor: Floats) -> None:
    """Overwrite the factor with L⁻¹."""
    size = len(factor)
    for j in range(size):
        factor[j, j] = 1.0 / factor[j, j]
        for i in range(j + 1, size):
            entry = 0.0
            for k in range(j, i):
                entry -= factor[i, k] * factor[k, j]
            factor[i, j] = entry / factor[i, i]


@kernel
def cholesky_inverse(factor: Floats) -> None:
    """Overwrite the factor with A⁻¹, both triangles."""
    invert_lower(factor)
    size = len(factor)
    for j in range(size):
        for i in range(j, size):
            entry = 0.0
            for k in range(i, size):
                entry += factor[k, i] * factor[k, j]
            factor[i, j] = entry
            factor[j, i] = entry


@kernel
def log_determinant(factor: Floats) -> float:
    """log det A."""
    total = 0.0
    for i in range(len(factor)):
        total += math.log(factor[i, i])
    return 2.0 * total
