"""Lay subjects side by side.

A tile holds `WIDTH` subjects, one in each lane, and has as many rows as the longest of them. Subjects
come longest first. A block is a run of tiles: arrays x, z and w of shape (rows, columns, WIDTH), with
y as the last column of x; `starts` (tiles + 1,), the first row of each tile; and `weights`
(tiles, WIDTH). Unused places hold zeros, which add nothing to any score.

A subject that is far longer than the next would leave its tile almost empty. It gets a tile of its own, with
a run of its rows and its weight in every lane. A block is `folded` if it holds such tiles, and no others.
"""

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.kernels.jit import kernel
from workbench.kernels.lane_algebra import add_cross, add_outer, dot, symmetric_total
from workbench.kernels.lanes import WIDTH, LaneArray, Lanes, as_lanes, four_rows, inner, repeat, zeros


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
        add_outer(gram, rows[j, : len(gram)], weight)


@kernel
def pack(
    out: Floats, columns: Floats, last: Floats, first_rows: Ints, counts: Ints, starts: Ints,
    shift: Floats, weights: Floats, matrices: bool,
) -> Floats:  # fmt: skip
    """Copy `columns` (c, N), and then `last` (N,) if `out` has room, into tiles.

    `first_rows` and `counts` (tiles, WIDTH) locate each lane's rows. Column a loses `shift[a]` times
    column 0, since a large mean would swamp the cross-products. With `matrices`, those are returned.
    """
    size = out.shape[1]
    rows, weight, gram = as_lanes(out), as_lanes(weights), zeros((matrices * size, size))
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


@kernel
def lane_products(left: Floats, right: Floats, starts: Ints) -> Floats:
    """(tiles, a, b, WIDTH) the sum of uv' over the rows of each lane, for u in `left` and v in `right`."""
    out = np.zeros((len(starts) - 1, left.shape[1], right.shape[1], WIDTH))
    sums, us, vs = as_lanes(out), as_lanes(left), as_lanes(right)
    for t in range(len(out)):
        for j in range(starts[t], starts[t + 1]):
            add_cross(sums[t], us[j], vs[j], repeat(1.0))
    return out
