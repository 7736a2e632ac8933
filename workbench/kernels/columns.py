"""An affine map of a design's columns to nearly orthonormal ones, each a mix of those before it.

The columns are the rows of `matrix` (p, N), followed by `last` (N,) unless that is empty.
"""

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.kernels.dense import (
    add_column_products,
    add_combination,
    dot,
    inverse_factor,
    larger,
    multiply_by_upper,
    transposed,
)
from workbench.kernels.jit import kernel
from workbench.kernels.linking import long_loop
from workbench.kernels.storage import empty, zeros

_RIDGE = 1e-12  # keeps the Cholesky factor alive when rounding has made a Gram matrix singular
_CHUNK_ROWS = 4096  # handled at a time, so that they stay in the processor's cache
_MIN_SPREAD = 1e-9  # as a share of its mean; a column with less may be constant


@kernel(no_cfunc_wrapper=True)
def find_scaling(matrix: Floats, last: Floats, firsts: Ints) -> tuple[Floats, Floats, Floats, float]:
    """The `centre`, `mix`, `matrix` and `inflation` of a `ColumnScaling`.

    Columns are mixed only within parts: `firsts[j]` is the first column of the part that column j is in.
    """
    p, n = matrix.shape
    width = len(firsts)
    centre = zeros(width)
    _fill_centre(matrix, last, firsts, centre)
    gram = zeros((width, width))
    for start in range(0, n, _CHUNK_ROWS):
        chunk = empty((_CHUNK_ROWS if start + _CHUNK_ROWS < n else n - start, width))
        _fill_centred(matrix, last, centre, start, chunk)
        add_column_products(gram, 1 / n, chunk)
    for j in range(width):
        gram[j, j] += _RIDGE * gram[j, j] if gram[j, j] > 0 else _RIDGE
        for k in range(firsts[j]):
            gram[j, k] = 0.0
    lower = inverse_factor(gram)
    mix = transposed(lower)

    whole_map = transposed(lower)
    shift = zeros(width)
    add_combination(shift, 1.0, centre, mix)
    for j in range(width):
        whole_map[firsts[j], j] -= shift[j]
    inflation = 1.0
    for j in range(p):
        own = gram[j, j] * dot(mix[j, :p], mix[j])
        varies = gram[j, j] > _RIDGE and gram[j, j] > _MIN_SPREAD * _MIN_SPREAD * centre[j] * centre[j]
        inflation = larger(inflation, own if varies and firsts[j] == 0 else np.inf)
    return centre, mix, whole_map, inflation


@long_loop
def fill_scaled(matrix: Floats, last: Floats, centre: Floats, mix: Floats, start: int, out: Floats) -> None:
    """Put in `out` (n, width) the n scaled rows from `start` on."""
    for done in range(0, len(out), _CHUNK_ROWS):
        chunk = out[done : done + _CHUNK_ROWS]
        _fill_centred(matrix, last, centre, start + done, chunk)
        multiply_by_upper(chunk, mix)


@long_loop
def _fill_centre(matrix: Floats, last: Floats, firsts: Ints, centre: Floats) -> None:
    """The mean of each column whose part begins with an intercept, which can absorb the shift."""
    p, n = matrix.shape
    has_intercept = False
    for j in range(len(firsts)):
        column = matrix[j] if j < p else last
        total = 0.0
        n_ones = 0
        for row in range(n):
            total += column[row]
            n_ones += column[row] == 1
        if firsts[j] == j:
            has_intercept = n_ones == n and j < p
        elif has_intercept:
            centre[j] = total / n


@long_loop
def _fill_centred(matrix: Floats, last: Floats, centre: Floats, start: int, out: Floats) -> None:
    for done in range(0, len(out), 256):  # a wide `out` is then written while it is in the cache
        part = out[done : done + 256]
        for j in range(len(centre)):
            column = matrix[j, start + done :] if j < len(matrix) else last[start + done :]
            mean = centre[j]
            for row in range(len(part)):
                part[row, j] = column[row] - mean
