"""The sparse columns of a Cholesky factor L whose last columns are dense, and the same entries of (LL')⁻¹.

Column j owns the entries `starts[j]:starts[j + 1]`, which lie in the ascending `rows`, the diagonal first.
From `splits[j]` on they lie in the rows of the dense corner, and are called the coupling C. The pattern must
already hold all the entries that elimination fills.
"""

import math

from workbench.arrays import Floats, Ints
from workbench.kernels.jit import kernel


@kernel(inline="always")
def _find(rows: Ints, first: int, end: int, row: int) -> int:
    """The entry in `first:end` that lies in `row`. Under nesting it is the first."""
    while rows[first] != row:
        middle = (first + end) // 2
        if rows[middle] <= row:
            first = middle
        else:
            end = middle
    return first


@kernel
def eliminate(starts: Ints, splits: Ints, rows: Ints, values: Floats) -> None:
    """Overwrite the sparse columns of a positive definite matrix with those of L."""
    for j in range(len(splits)):
        end = starts[j + 1]
        root = math.sqrt(values[starts[j]])
        for entry in range(starts[j], end):
            values[entry] /= root
        for entry in range(starts[j] + 1, splits[j]):
            column = rows[entry]
            target = starts[column] - 1
            for lower in range(entry, end):
                target = _find(rows, target + 1, starts[column + 1], rows[lower])
                values[target] -= values[entry] * values[lower]


@kernel
def subtract_coupling(starts: Ints, splits: Ints, rows: Ints, values: Floats, corner: Floats) -> None:
    """Subtract CC' from the upper triangle of the `corner`."""
    n_sparse = len(splits)
    for j in range(n_sparse):
        for entry in range(splits[j], starts[j + 1]):
            line = corner[rows[entry] - n_sparse]
            for lower in range(entry, starts[j + 1]):
                line[rows[lower] - n_sparse] -= values[entry] * values[lower]


@kernel
def forward_solve(starts: Ints, ends: Ints, rows: Ints, values: Floats, vector: Floats) -> None:
    """The steps of L⁻¹ vector in the sparse columns, up to their `ends`, in place. They come first."""
    for j in range(len(ends)):
        solved = vector[j] / values[starts[j]]
        vector[j] = solved
        for entry in range(starts[j] + 1, ends[j]):
            vector[rows[entry]] -= values[entry] * solved


@kernel
def backward_solve(starts: Ints, ends: Ints, rows: Ints, values: Floats, vector: Floats) -> None:
    """The steps of L'⁻¹ vector in the sparse columns, up to their `ends`, in place. They come last."""
    for j in range(len(ends) - 1, -1, -1):
        rest = vector[j]
        for entry in range(starts[j] + 1, ends[j]):
            rest -= values[entry] * vector[rows[entry]]
        vector[j] = rest / values[starts[j]]


@kernel
def multiply_coupling(
    starts: Ints, splits: Ints, rows: Ints, values: Floats, corner: Floats, out: Floats
) -> None:
    """Write the symmetric `corner` times C into the coupling's entries of `out`."""
    n_sparse = len(splits)
    for j in range(n_sparse):
        for entry in range(splits[j], starts[j + 1]):
            line = corner[rows[entry] - n_sparse]
            product = 0.0
            for other in range(splits[j], starts[j + 1]):
                product += line[rows[other] - n_sparse] * values[other]
            out[entry] = product


@kernel
def invert_sparse(starts: Ints, splits: Ints, rows: Ints, values: Floats, inverse: Floats) -> None:
    """Takahashi's recursion for G = (LL')⁻¹: below the diagonal, column j of G is -G L[:, j] / L[j, j].

    `inverse` starts as zeros, with the corner of G times C in the coupling's entries.
    """
    for j in range(len(splits) - 1, -1, -1):
        first = starts[j]
        end = starts[j + 1]
        for entry in range(first + 1, splits[j]):
            column = rows[entry]
            known = starts[column]
            inverse[entry] += inverse[known] * values[entry]
            for lower in range(entry + 1, end):
                known = _find(rows, known + 1, starts[column + 1], rows[lower])
                inverse[lower] += inverse[known] * values[entry]
                inverse[entry] += inverse[known] * values[lower]
        reciprocal = 1 / values[first]
        diagonal = reciprocal
        for entry in range(first + 1, end):
            inverse[entry] *= -reciprocal
            diagonal -= inverse[entry] * values[entry]
        inverse[first] = diagonal * reciprocal
