"""The linear mixed model's pass over subjects, which takes `WIDTH` of them at once."""

from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats
from workbench.kernels.lane_algebra import add_outer, dot, invert, multiply
from workbench.kernels.lanes import WIDTH, LaneArray, Lanes, as_lanes, repeat, sqrt, total
from workbench.kernels.linking import helper, long_loop, loop_body

# The q x q matrices that a pass can keep for each subject: w V⁻¹, √w R'V⁻¹, G and w uu'.
PRECISION, Z_SOLVED, G, OUTER = range(4)
N_MATRICES = 4


class Subjects(NamedTuple):
    """The cross-products of m subjects. Empty subjects pad m to a multiple of WIDTH."""

    roots: Floats  # (q, q, m) R
    design: Floats  # (p, q, m) Q'X
    responses: Floats  # (s, q, m) Q'y; then further residuals, where a subject stands for unequal copies
    weights: Floats  # (m,)
    within: Floats  # (p + 1, p + 1) the weighted Gram matrix of A - QC
    n_obs: float  # the weighted number of rows


@long_loop
def sum_over_subjects(
    root_rows: Floats, weight_row: Floats, cov: Floats, residual_rows: Floats,
    kept_matrices: Floats, kept_u: Floats, is_kept: bool,
) -> tuple[float, float, Floats, Floats]:  # fmt: skip
    """Σ w log|V|, Σ w e'V⁻¹e, Σ w uu' and Σ w gg', where g is 1 and then G's lower triangle, row by row.

    The first of `residual_rows` (s, q, m) is overwritten with w V⁻¹e. If `is_kept`, this also fills in
    `kept_matrices` (N_MATRICES, q², m) and `kept_u` (q, m).
    """
    n_residuals, q, m = residual_rows.shape
    n_tiles = m // WIDTH
    roots = as_lanes(root_rows.reshape((q, q, n_tiles, WIDTH)))
    weights = as_lanes(weight_row.reshape((n_tiles, WIDTH)))
    residuals = as_lanes(residual_rows.reshape((n_residuals, q, n_tiles, WIDTH)))
    matrices = as_lanes(kept_matrices.reshape((N_MATRICES, q * q, n_tiles, WIDTH)))
    us = as_lanes(kept_u.reshape((q, n_tiles, WIDTH)))

    size = 1 + q * (q + 1) // 2
    root = _zeros(q, q)
    lambda_ = _zeros(q, q)
    z_solved = _zeros(q, q)
    precision = _zeros(q, q)
    own_outer = _zeros(q, q)
    outer = _zeros(q, q)
    gg = _zeros(size, size)
    g = _zeros(size, size)[0]
    e = _zeros(q, q)[0]
    solved = _zeros(q, q)[0]
    u = _zeros(q, q)[0]
    for a in range(q * q):
        lambda_[a // q, a % q] = repeat(cov[a])

    log_det = repeat(0.0)
    squares = repeat(0.0)
    for tile in range(n_tiles):
        w = weights[tile]
        for a in range(q):
            for b in range(q):
                root[a, b] = roots[a, b, tile]
                own_outer[a, b] = repeat(0.0)
        log_det += w * _invert_covariance(root, lambda_, z_solved, precision)
        multiply(z_solved, root, precision)
        _fill_g(root, z_solved, g)
        add_outer(gg, g, w)
        for s in range(n_residuals - 1, -1, -1):  # e itself comes last, so that its V⁻¹e and u stay
            for a in range(q):
                e[a] = residuals[s, a, tile]
            for a in range(q):
                solved[a] = dot(precision[a], e)
                u[a] = dot(z_solved[a], e)
            add_outer(own_outer, u, w)
            squares += w * dot(e, solved)
        for a in range(q):
            residuals[0, a, tile] = w * solved[a]
            for b in range(a + 1):
                outer[a, b] += own_outer[a, b]
        if is_kept:
            _keep(w, precision, z_solved, g, own_outer, matrices, tile)
            for a in range(q):
                us[a, tile] = u[a]
    return total(log_det), total(squares), _totals(outer), _totals(gg)


@helper
def _zeros(rows: int, columns: int) -> LaneArray:
    return as_lanes(np.zeros((rows, columns, WIDTH)))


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
def _fill_g(root: LaneArray, z_solved: LaneArray, g: LaneArray) -> None:
    g[0] = repeat(1.0)
    place = 1
    for a in range(len(root)):
        for b in range(a + 1):
            entry = repeat(0.0)
            for c in range(b + 1):  # R is upper triangular
                entry += z_solved[a, c] * root[c, b]
            g[place] = entry
            place += 1


@loop_body
def _keep(
    w: Lanes, precision: LaneArray, z_solved: LaneArray, g: LaneArray, outer: LaneArray,
    matrices: LaneArray, tile: int,
) -> None:  # fmt: skip
    q = len(precision)
    root_w = sqrt(w)
    for a in range(q):
        for b in range(q):
            entry = a * q + b
            matrices[PRECISION, entry, tile] = w * precision[a, b]
            matrices[Z_SOLVED, entry, tile] = root_w * z_solved[a, b]
            matrices[G, entry, tile] = g[place_in_g(a, b)]
            matrices[OUTER, entry, tile] = outer[a, b] if b <= a else outer[b, a]


@helper
def _totals(lower: LaneArray) -> Floats:
    """The entries, row by row, of the symmetric matrix whose lower triangle sums the lanes of `lower`."""
    size = len(lower)
    out = np.zeros(size * size)
    for a in range(size):
        for b in range(a + 1):
            out[a * size + b] = out[b * size + a] = total(lower[a, b])
    return out
