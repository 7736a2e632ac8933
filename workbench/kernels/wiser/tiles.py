"""Lay subjects side by side.

A tile holds `WIDTH` subjects, one in each lane, and has as many rows as the longest of them. A block
is a run of tiles, longest first: arrays x, z and w of shape (rows, columns, WIDTH), with y as the last column of x;
`starts` (tiles + 1,), the first row of each tile; and `weights` (tiles, WIDTH). Unused places hold
zeros, which add nothing to any score.
"""

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.kernels.jit import kernel
from workbench.kernels.lane_algebra import add_outer, dot, symmetric_total
from workbench.kernels.lanes import WIDTH, LaneArray, as_lanes, gather, inner, zeros

_STRETCH = 32  # rows transposed at a time, so that they stay in the nearest cache


@inner
def _gather_column(
    out: LaneArray, a: int, column: Floats, positions: Ints, mask: LaneArray, shift: float
) -> None:
    for j in range(len(out)):
        value = mask[j] * gather(column, positions[j])
        out[j, a] = value - shift * out[j, 0] if a else value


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
    positions, used = np.empty((_STRETCH, WIDTH), np.int64), np.empty((_STRETCH, WIDTH))
    mask = as_lanes(used)
    for t in range(len(counts)):
        for low in range(starts[t], starts[t + 1], _STRETCH):
            stretch = rows[low : min(low + _STRETCH, starts[t + 1])]
            for j in range(len(stretch)):
                visit = low - starts[t] + j
                for lane in range(WIDTH):
                    used[j, lane] = visit < counts[t, lane]
                    positions[j, lane] = first_rows[t, lane] + (visit if visit < counts[t, lane] else 0)
            for a in range(size):
                _gather_column(
                    stretch, a, columns[a] if a < len(columns) else last, positions, mask, shift[a]
                )
            for j in range(len(stretch)):
                add_outer(gram, stretch[j], weight[t])
    return symmetric_total(gram)


@kernel
def transform(tiles: Floats, lower: Floats) -> None:
    """Replace each row v by `lower` @ v, for a lower triangular matrix."""
    rows = as_lanes(tiles)
    for j in range(len(rows)):
        for a in range(len(lower) - 1, -1, -1):
            rows[j, a] = dot(rows[j], lower[a, : a + 1])
