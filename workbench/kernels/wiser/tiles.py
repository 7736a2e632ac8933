"""Lay subjects side by side.

A tile holds `WIDTH` subjects, one in each lane, and has as many rows as the longest of them. A block
is a run of tiles: arrays x, z and w of shape (rows, columns, WIDTH), with y as the last column of x;
`starts` (tiles + 1,), the first row of each tile; and `weights` (tiles, WIDTH). Unused places hold
zeros, which add nothing to any score.
"""

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.kernels.jit import kernel
from workbench.kernels.lane_algebra import add_outer, dot, symmetric_total
from workbench.kernels.lanes import WIDTH, as_lanes, zeros

_STRETCH = 32  # rows transposed at a time, so that they stay in the nearest cache


@kernel
def pack(
    out: Floats, columns: Floats, last: Floats, first_rows: Ints, counts: Ints, starts: Ints,
    shift: Floats, weights: Floats,
) -> Floats:  # fmt: skip
    """Copy `columns` (c, N), and then `last` (N,) if `out` has room, into tiles; return their Gram matrix.

    `first_rows` and `counts` (tiles, WIDTH) locate the subjects. Column a loses `shift[a]` times
    column 0, since a large mean would swamp the cross-products.
    """
    size = out.shape[1]
    rows, weight, gram = as_lanes(out), as_lanes(weights), zeros((size, size))
    for t in range(len(counts)):
        for low in range(starts[t], starts[t + 1], _STRETCH):
            high = min(low + _STRETCH, starts[t + 1])
            stretch, done = out[low:high], low - starts[t]
            for a in range(size):
                column = columns[a] if a < len(columns) else last
                for lane in range(WIDTH):
                    first = np.uint64(first_rows[t, lane] + done)
                    n = max(0, min(counts[t, lane] - done, high - low))
                    for j in range(n):
                        stretch[j, a, lane] = column[first + np.uint64(j)]
                    for j in range(n, high - low):
                        stretch[j, a, lane] = 0.0
            for j in range(low, high):
                row = rows[j]
                for a in range(1, size):
                    row[a] -= shift[a] * row[0]
                add_outer(gram, row, weight[t])
    return symmetric_total(gram)


@kernel
def transform(tiles: Floats, lower: Floats) -> None:
    """Replace each row v by `lower` @ v, for a lower triangular matrix."""
    rows = as_lanes(tiles)
    for j in range(len(rows)):
        for a in range(len(lower) - 1, -1, -1):
            rows[j, a] = dot(rows[j], lower[a, : a + 1])
