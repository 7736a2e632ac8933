"""The eigenvalues and eigenvectors of a small symmetric matrix, in place and with no allocation."""

import math

from workbench.arrays import Floats
from workbench.kernels.linking import in_place

_MAX_SWEEPS = 30


@in_place
def diagonalise(matrix: Floats, vectors: Floats) -> None:
    """Jacobi's method: `matrix` gets the eigenvalues, and the columns of `vectors` the eigenvectors."""
    q = len(matrix)
    for a in range(q):
        for b in range(q):
            vectors[a, b] = a == b
    for _ in range(_MAX_SWEEPS):
        is_diagonal = True
        for a in range(q):
            for b in range(a):
                if matrix[a, b] * matrix[a, b] > 1e-30 * abs(matrix[a, a] * matrix[b, b]):
                    _rotate(matrix, vectors, a, b)
                    is_diagonal = False
        if is_diagonal:
            break


@in_place
def _rotate(matrix: Floats, vectors: Floats, a: int, b: int) -> None:
    """Turn axes a and b by the smaller angle that makes `matrix[a, b]` zero."""
    half_gap = (matrix[a, a] - matrix[b, b]) / (2 * matrix[a, b])
    tangent = math.copysign(1.0, half_gap) / (abs(half_gap) + math.sqrt(half_gap * half_gap + 1))
    cosine = 1 / math.sqrt(tangent * tangent + 1)
    sine = tangent * cosine
    at_a = matrix[a, a] + tangent * matrix[a, b]
    at_b = matrix[b, b] - tangent * matrix[a, b]
    for c in range(len(matrix)):
        first, second = matrix[a, c], matrix[b, c]
        matrix[a, c] = matrix[c, a] = cosine * first + sine * second
        matrix[b, c] = matrix[c, b] = cosine * second - sine * first
        first, second = vectors[c, a], vectors[c, b]
        vectors[c, a] = cosine * first + sine * second
        vectors[c, b] = cosine * second - sine * first
    matrix[a, a] = at_a
    matrix[b, b] = at_b
    matrix[a, b] = matrix[b, a] = 0.0
