"""The sums behind WiSER's least-squares starting values: Section 4 of German et al. (2022).

The columns are orthonormal by now, so the last column of x holds the OLS residuals r, with unit variance.
"""

from workbench.arrays import Floats, Ints
from workbench.kernels.jit import kernel
from workbench.kernels.lane_algebra import (
    add_outer,
    add_scaled,
    clear,
    clear_matrix,
    dot,
    fill,
    kronecker,
    mirror,
    quadratic,
    symmetric_total,
    vech_outer,
    vector_total,
)
from workbench.kernels.lanes import as_lanes, at_least, exp, log, repeat, zeros
from workbench.kernels.wiser.tiles import complete_matrix_sums, complete_sums, weight_of_sums

_MIN_SQUARE = 1e-16  # a residual that is exactly zero must not decide the start


@kernel
def start_sums(
    x: Floats, z: Floats, w: Floats, starts: Ints, weights: Floats, folded: bool
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """The normal equations for Sigma, and the sums that regress log(r^2) on W.

    Sigma is found by fitting Z Sigma Z' to rr' off the diagonal, since the diagonal also holds the
    within-subject variance. With v_j = vech(z_j z_j'), the results are

        all_pairs     tr(Z'Z dSigma Z'Z dSigma) / 2: the left side, from all pairs of rows
        same_row      the sum of v_j v_j': the part of that from the diagonal
        right_side    vech(Z'rr'Z) less the sum of r_j^2 v_j
        w_logs        W'log(r^2)
        w_sums        W'1
    """
    p, q, l = x.shape[1] - 1, z.shape[1], w.shape[1]
    k = q * (q + 1) // 2
    xs, zs, ws = as_lanes(x), as_lanes(z), as_lanes(w)
    weight = as_lanes(weights)

    # Room for one tile at a time
    zz = zeros((q, q))
    zr = zeros((q,))
    v = zeros((k,))
    pairs = zeros((k, k))

    # The sums over tiles
    all_pairs = zeros((k, k))
    same_row = zeros((k, k))
    right_side = zeros((k,))
    w_logs = zeros((l,))
    w_sums = zeros((l,))

    for tile in range(len(weight)):
        clear_matrix(zz)
        clear(zr)
        for j in range(starts[tile], starts[tile + 1]):
            r = xs[j, p]
            add_outer(zz, zs[j], repeat(1.0))
            add_scaled(zr, zs[j], r)
            vech_outer(v, zs[j])
            add_outer(same_row, v, weight[tile])
            add_scaled(right_side, v, 0.0 - weight[tile] * r * r)
            add_scaled(w_logs, ws[j], weight[tile] * log(at_least(r * r, _MIN_SQUARE)))
            add_scaled(w_sums, ws[j], weight[tile])
        complete_matrix_sums(zz, folded)
        complete_sums(zr, folded)
        mirror(zz)

        sums_weight = weight_of_sums(weight[tile], folded)
        kronecker(pairs, zz, sums_weight)
        for a in range(k):
            add_scaled(all_pairs[a], pairs[a], repeat(1.0))
        vech_outer(v, zr)
        add_scaled(right_side, v, sums_weight)
    return (
        symmetric_total(all_pairs),
        symmetric_total(same_row),
        vector_total(right_side),
        vector_total(w_logs),
        vector_total(w_sums),
    )


@kernel
def excess_squares(x: Floats, z: Floats, sigma: Floats, out: Floats) -> None:
    """Fill `out` with r^2 - diag(Z Sigma Z'), which is what the within-subject variance must explain."""
    xs, zs = as_lanes(x), as_lanes(z)
    excess = as_lanes(out)
    sigmas = zeros(sigma.shape)
    fill(sigmas, sigma)
    for j in range(len(xs)):
        r = xs[j, -1]
        excess[j] = r * r - quadratic(sigmas, zs[j])


@kernel
def gauss_newton_sums(
    w: Floats, excess: Floats, starts: Ints, weights: Floats, tau: Floats
) -> tuple[Floats, Floats]:
    """The two sides of the normal equations, for one Gauss-Newton step that fits exp(W tau) to `excess`."""
    ws = as_lanes(w)
    targets = as_lanes(excess)
    weight = as_lanes(weights)
    left_side = zeros((len(tau), len(tau)))
    right_side = zeros((len(tau),))
    for tile in range(len(weight)):
        for j in range(starts[tile], starts[tile + 1]):
            variance = exp(dot(ws[j], tau))
            add_outer(left_side, ws[j], weight[tile] * variance * variance)
            add_scaled(right_side, ws[j], weight[tile] * variance * (targets[j] - variance))
    return symmetric_total(left_side), vector_total(right_side)
