"""The linear mixed model's pass over subjects, which takes `WIDTH` of them at once."""

from typing import NamedTuple

from workbench.arrays import Floats
from workbench.kernels.lane_algebra import add_outer, dot, invert
from workbench.kernels.lanes import WIDTH, LaneArray, Lanes, as_lanes, repeat, sqrt, total
from workbench.kernels.linking import helper, long_loop, loop_body
from workbench.kernels.storage import flat, reshaped, zeros

# How much an evaluation finds. Each level has all that those before it have.
SCORE_ONLY = 0  # no X'V⁻¹X, which is by far the most expensive
EXPECTED = 1  # that too, for which a pass keeps each subject's w V⁻¹
DETAILED = 2  # a pass also keeps √w R'V⁻¹, G and u
OBSERVED = 3  # the observed information, for which it keeps w uu'

PRECISION, Z_SOLVED, G, OUTER = range(4)  # the q x q matrices that are kept
N_MATRICES = 4


class Subjects(NamedTuple):
    """The cross-products of m subjects. Empty subjects pad m to a multiple of WIDTH."""

    roots: Floats  # (q, q, m) R
    design: Floats  # (p, q, m) Q'X
    responses: Floats  # (s, q, m) Q'y; then further residuals, where a subject stands for unequal copies
    weights: Floats  # (m,)
    within: Floats  # (p + 1, p + 1) the weighted Gram matrix of A - QC
    n_obs: float  # the weighted number of rows


@helper
def sum_over_subjects(
    data: Subjects, cov: Floats, residuals: Floats, matrices: Floats, u: Floats, wanted: int
) -> tuple[float, float, Floats, Floats]:
    """Σ w log|V|, Σ w e'V⁻¹e, Σ w uu' and Σ w gg', where g is 1 and then G's lower triangle, row by row.

    `residuals` has the entries of an (s, q, m) array, and its first q m are overwritten with w V⁻¹e. What is
    `wanted` is put in `matrices` (N_MATRICES, q², m) and in `u` (q, m).
    """
    q, _, m = data.roots.shape
    size = 1 + q * (q + 1) // 2
    squares = as_lanes(zeros((6 * q + 3, q, WIDTH)))
    gg = as_lanes(zeros((size + 1, size, WIDTH)))
    log_det, sum_of_squares = _pass_over_tiles(
        _in_tiles(flat(data.roots), m), _in_tiles(data.weights, m)[0], cov, _in_tiles(residuals, m),
        _in_tiles(flat(matrices), m), _in_tiles(flat(u), m), wanted, squares, gg,
    )  # fmt: skip
    return log_det, sum_of_squares, _totals(squares[:q]), _totals(gg[:size])


@helper
def _in_tiles(entries: Floats, m: int) -> LaneArray:
    """The entries of an array whose last axis runs over m subjects, with a column for each tile."""
    return as_lanes(reshaped(entries, (len(entries) // m, m // WIDTH, WIDTH)))


@long_loop
def _pass_over_tiles(
    roots: LaneArray, weights: LaneArray, cov: Floats, residuals: LaneArray,
    matrices: LaneArray, us: LaneArray, wanted: int, squares: LaneArray, gg: LaneArray,
) -> tuple[float, float]:  # fmt: skip
    """The first two sums. The others are added to the first rows of `squares` and `gg`; the rest is spare."""
    q = len(us)
    outer = squares[:q]
    own_outer = squares[q : 2 * q]
    root = squares[2 * q : 3 * q]
    lambda_ = squares[3 * q : 4 * q]
    z_solved = squares[4 * q : 5 * q]
    precision = squares[5 * q : 6 * q]
    e = squares[6 * q]
    solved = squares[6 * q + 1]
    u = squares[6 * q + 2]
    g = gg[len(gg) - 1]
    for a in range(q):
        for b in range(q):
            lambda_[a, b] = repeat(cov[a * q + b])

    log_det = repeat(0.0)
    sum_of_squares = repeat(0.0)
    for tile in range(len(weights)):
        w = weights[tile]
        for a in range(q):
            for b in range(q):
                root[a, b] = roots[a * q + b, tile]
                own_outer[a, b] = repeat(0.0)
        log_det += w * _invert_covariance(root, lambda_, z_solved, precision)
        _fill_g(root, precision, z_solved, g)
        add_outer(gg, g, w)
        for first in range(len(residuals) - q, -1, -q):  # e itself comes last, so that its V⁻¹e and u stay
            for a in range(q):
                e[a] = residuals[first + a, tile]
            for a in range(q):
                solved[a] = dot(precision[a], e)
                u[a] = dot(z_solved[a], e)
            add_outer(own_outer, u, w)
            sum_of_squares += w * dot(e, solved)
        for a in range(q):
            residuals[a, tile] = w * solved[a]
            for b in range(a + 1):
                outer[a, b] += own_outer[a, b]
            if wanted >= DETAILED:
                us[a, tile] = u[a]
        if wanted >= EXPECTED:
            _keep(w, precision, z_solved, g, own_outer, matrices, tile, wanted)
    return total(log_det), total(sum_of_squares)


@loop_body
def place_in_g(a: int, b: int) -> int:
    """Where g holds G[a, b]."""
    row = a if a > b else b
    return 1 + row * (row + 1) // 2 + (a + b - row)


@loop_body
def _invert_covariance(root: LaneArray, cov: LaneArray, spare: LaneArray, precision: LaneArray) -> Lanes:
    """Put V⁻¹ in `precision`, and return log|V|."""
    for a in range(len(root)):
        for b in range(len(root)):
            spare[a, b] = dot(root[a], cov[b])
        for b in range(a + 1):
            precision[a, b] = precision[b, a] = dot(spare[a], root[b])
        precision[a, a] += repeat(1.0)
    return invert(precision)


@loop_body
def _fill_g(root: LaneArray, precision: LaneArray, z_solved: LaneArray, g: LaneArray) -> None:
    """Fill in R'V⁻¹ and g. R is upper triangular."""
    g[0] = repeat(1.0)
    place = 1
    for a in range(len(root)):
        for b in range(len(root)):
            entry = repeat(0.0)
            for c in range(a + 1):
                entry += root[c, a] * precision[c, b]
            z_solved[a, b] = entry
        for b in range(a + 1):
            entry = repeat(0.0)
            for c in range(b + 1):
                entry += z_solved[a, c] * root[c, b]
            g[place] = entry
            place += 1


@loop_body
def _keep(
    w: Lanes, precision: LaneArray, z_solved: LaneArray, g: LaneArray, outer: LaneArray,
    matrices: LaneArray, tile: int, wanted: int,
) -> None:  # fmt: skip
    q = len(precision)
    size = q * q
    root_w = sqrt(w)
    for a in range(q):
        for b in range(q):
            entry = a * q + b
            matrices[PRECISION * size + entry, tile] = w * precision[a, b]
            if wanted >= DETAILED:
                matrices[Z_SOLVED * size + entry, tile] = root_w * z_solved[a, b]
                matrices[G * size + entry, tile] = g[place_in_g(a, b)]
            if wanted == OBSERVED:
                matrices[OUTER * size + entry, tile] = outer[a, b] if b <= a else outer[b, a]


@helper
def _totals(lower: LaneArray) -> Floats:
    """The entries, row by row, of the symmetric matrix whose lower triangle sums the lanes of `lower`."""
    size = len(lower)
    out = zeros(size * size)
    for a in range(size):
        for b in range(a + 1):
            out[a * size + b] = out[b * size + a] = total(lower[a, b])
    return out
