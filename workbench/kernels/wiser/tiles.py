"""Lay subjects side by side.

A tile holds `WIDTH` subjects, one in each lane, and has as many rows as the longest of them. Subjects
come longest first. A block is a run of tiles: arrays x, z and w of shape (rows, columns, WIDTH), with
y as the last column of x; `starts` (tiles + 1,), the first row of each tile; and `weights`
(tiles, WIDTH). Unused places hold zeros, which add nothing to any score.
"""

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.kernels.jit import kernel
from workbench.kernels.lane_algebra import add_outer, dot, symmetric_total
from workbench.kernels.lanes import WIDTH, LaneArray, Lanes, as_lanes, four_rows, inner, zeros


@inner
def _transpose(out: Floats, a: int, column: Floats, first_rows: Ints, counts: Ints) -> None:
    """Fill column `a` of a tile."""
    rows = as_lanes(out)
    shared = counts[-1] // 4 * 4  # rows that even the shortest subject has
    for j in range(0, shared, 4):
        rows[j, a], rows[j + 1, a], rows[j + 2, a], rows[j + 3, a] = four_rows(column, first_rows, j)
    for j in range(shared, len(out)):
        for lane in range(WIDTH):
            out[j, a, lane] = column[np.uint64(first_rows[lane] + j)] if j < counts[lane] else 0.0


@inner
def _shift_and_add(gram: LaneArray, rows: LaneArray, shift: Floats, weight: Lanes) -> None:
    for j in range(len(rows)):
        for a in range(1, len(shift)):
            rows[j, a] -= shift[a] * rows[j, 0]
        add_outer(gram, rows[j], weight)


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
        low, high = starts[t], starts[t + 1]
        for a in range(size):
            _transpose(out[low:high], a, columns[a] if a < len(columns) else last, first_rows[t], counts[t])
        _shift_and_add(gram, rows[low:high], shift, weight[t])
    return symmetric_total(gram)


@kernel
def transform(tiles: Floats, lower: Floats) -> None:
    """Replace each row v by `lower` @ v, for a lower triangular matrix."""
    rows = as_lanes(tiles)
    for j in range(len(rows)):
        for a in range(len(lower) - 1, -1, -1):
            rows[j, a] = dot(rows[j], lower[a, : a + 1])
