"""The eigenvalues and eigenvectors of a small symmetric matrix, in place and with no allocation."""

import math

from workbench.arrays import Floats
from workbench.kernels.lanes import inner

_MAX_SWEEPS = 30


@inner
def diagonalise(matrix: Floats, vectors: Floats) -> None:
    """Jacobi's method: leave the eigenvalues in `matrix`, and turn `vectors` from zeros into eigenvectors."""
    q = len(matrix)
    for a in range(q):
        vectors[a, a] = 1.0
    for _ in range(_MAX_SWEEPS):
        is_diagonal = True
        for a in range(q):
            for b in range(a):
                if matrix[a, b] * matrix[a, b] > 1e-30 * abs(matrix[a, a] * matrix[b, b]):
                    angle = math.atan(2 * matrix[a, b] / (matrix[a, a] - matrix[b, b])) / 2
                    _rotate(matrix, a, b, angle)
                    _rotate(matrix.T, a, b, angle)
                    _rotate(vectors, a, b, angle)
                    matrix[a, b] = matrix[b, a] = 0.0
                    is_diagonal = False
        if is_diagonal:
            break


@inner
def _rotate(matrix: Floats, a: int, b: int, angle: float) -> None:
    """Rotate columns a and b by `angle`."""
    cosine = math.cos(angle)
    sine = math.sin(angle)
    for c in range(len(matrix)):
        first = matrix[c, a]
        second = matrix[c, b]
        matrix[c, a] = cosine * first + sine * second
        matrix[c, b] = cosine * second - sine * first
