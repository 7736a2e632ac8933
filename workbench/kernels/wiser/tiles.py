"""The layout in memory that lets WiSER's kernels work on `WIDTH` subjects at once.

A *tile* holds `WIDTH` subjects, one in each SIMD lane, and has as many rows as the longest of them.
Subjects come longest first. Unused places hold zeros, which add nothing to any score.

A *block* is a run of tiles, and is what one call of a kernel takes:

    x, z, w    (rows, columns, WIDTH) the three designs, with y as the last column of x
    starts     (tiles + 1,) the first row of each tile
    weights    (tiles, WIDTH) the weight of each subject
    folded     see below

A subject that is far longer than the next would leave its tile almost empty. It gets a *folded* tile of its
own: each lane has a part of its rows, and its full weight. A block holds either only folded tiles or none.
"""

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.kernels.jit import kernel
from workbench.kernels.lane_algebra import add_cross, add_outer, dot, symmetric_total
from workbench.kernels.lanes import (
    WIDTH,
    LaneArray,
    Lanes,
    as_lanes,
    four_rows,
    inlined,
    inner,
    repeat,
    total,
    zeros,
)


@inlined
def subject_sum(lane_sum: Lanes, folded: bool) -> Lanes:
    """The sum over a subject's rows, from the sum over a lane's rows. They differ only in a folded tile."""
    return repeat(total(lane_sum)) if folded else lane_sum


@inner
def complete_sums(lane_sums: LaneArray, folded: bool) -> None:
    """`subject_sum` for each entry of a vector, in place."""
    if folded:
        for a in range(len(lane_sums)):
            lane_sums[a] = repeat(total(lane_sums[a]))


@inner
def complete_matrix_sums(lane_sums: LaneArray, folded: bool) -> None:
    """`subject_sum` for each entry of a matrix, in place."""
    if folded:
        for a in range(len(lane_sums)):
            complete_sums(lane_sums[a], folded)


@inlined
def weight_of_sums(weight: Lanes, folded: bool) -> Lanes:
    """The weight of a term that comes from a subject's complete sums.

    A folded tile has such a term in every lane, and must count it only once. A term of a single row is in
    one lane only, and takes `weight` itself.
    """
    return weight * (1.0 / WIDTH if folded else 1.0)


@kernel
def pack(
    out: Floats, columns: Floats, response: Floats, first_rows: Ints, counts: Ints, starts: Ints,
    shift: Floats, weights: Floats, with_gram: bool,
) -> Floats:  # fmt: skip
    """Copy `columns` (c, N) into the tiles `out`, and then `response` (N,) if `out` has one more column.

    `first_rows` and `counts` (tiles, WIDTH) locate each lane's rows. From column a we subtract `shift[a]`
    times column 0, the intercept, since a large mean would cost the cross-products their precision.
    The result is those weighted cross-products, or an empty matrix without `with_gram`.
    """
    n_columns = out.shape[1]
    rows = as_lanes(out)
    weight = as_lanes(weights)
    gram = zeros((n_columns if with_gram else 0, n_columns))
    for tile in range(len(counts)):
        first, end = starts[tile], starts[tile + 1]
        for a in range(n_columns):
            column = columns[a] if a < len(columns) else response
            _fill_column(out[first:end], a, column, first_rows[tile], counts[tile])
        _shift_and_add_gram(gram, rows[first:end], shift, weight[tile])
    return symmetric_total(gram)


@inner
def _fill_column(tile: Floats, a: int, column: Floats, first_rows: Ints, counts: Ints) -> None:
    """Fill column `a` of a tile: four rows at a time while every lane has them, and then one by one."""
    rows = as_lanes(tile)
    n_shared = counts[-1] // 4 * 4  # the last lane has the shortest subject
    for j in range(0, n_shared, 4):
        rows[j, a], rows[j + 1, a], rows[j + 2, a], rows[j + 3, a] = four_rows(column, first_rows, j)
    for j in range(n_shared, len(tile)):
        for lane in range(WIDTH):
            tile[j, a, lane] = column[np.uint64(first_rows[lane] + j)] if j < counts[lane] else 0.0


@inner
def _shift_and_add_gram(gram: LaneArray, rows: LaneArray, shift: Floats, weight: Lanes) -> None:
    for j in range(len(rows)):
        for a in range(1, len(shift)):
            rows[j, a] -= shift[a] * rows[j, 0]
        add_outer(gram, rows[j, : len(gram)], weight)


@kernel
def transform(tiles: Floats, lower: Floats) -> None:
    """Replace each row v by `lower` @ v, for a lower triangular matrix."""
    rows = as_lanes(tiles)
    for j in range(len(rows)):
        for a in range(len(lower) - 1, -1, -1):  # backwards, since entry a needs the old entries before it
            rows[j, a] = dot(rows[j], lower[a, : a + 1])


@kernel
def lane_products(left: Floats, right: Floats, starts: Ints) -> Floats:
    """(tiles, a, b, WIDTH) the sum of uv' over the rows of each lane, for u in `left` and v in `right`."""
    out = np.zeros((len(starts) - 1, left.shape[1], right.shape[1], WIDTH))
    sums = as_lanes(out)
    left_rows, right_rows = as_lanes(left), as_lanes(right)
    for tile in range(len(out)):
        for j in range(starts[tile], starts[tile + 1]):
            add_cross(sums[tile], left_rows[j], right_rows[j], repeat(1.0))
    return out
