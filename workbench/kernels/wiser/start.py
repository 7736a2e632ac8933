"""The least-squares starting values of Section 4. The last column of x holds the OLS residuals."""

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
from workbench.kernels.wiser.folding import once, pool, pool_matrix

_TINY = 1e-16  # residuals have unit variance, and one that is exactly zero must not decide the start


@kernel
def start_sums(
    x: Floats, z: Floats, w: Floats, starts: Ints, weights: Floats, folded: bool
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """The sums that fit Z Sigma Z' to rr' off the diagonal; then W'log(r^2), and W'1.

    With v_j = vech(z_j z_j'), the first three are tr(Z'Z dSigma Z'Z dSigma) / 2, the sum of v_j v_j',
    and vech(Z'rr'Z) less the sum of r_j^2 v_j.
    """
    p, q, l = x.shape[1] - 1, z.shape[1], w.shape[1]
    k = q * (q + 1) // 2
    xs, zs, ws, weight = as_lanes(x), as_lanes(z), as_lanes(w), as_lanes(weights)
    g, zr, zz, pairs = zeros((q, q)), zeros((q,)), zeros((k,)), zeros((k, k))
    whole, diagonal, right, logs, ones = zeros((k, k)), zeros((k, k)), zeros((k,)), zeros((l,)), zeros((l,))
    for t in range(len(weight)):
        clear_matrix(g)
        clear(zr)
        for j in range(starts[t], starts[t + 1]):
            r = xs[j, p]
            add_outer(g, zs[j], repeat(1.0))
            add_scaled(zr, zs[j], r)
            vech_outer(zz, zs[j])
            add_outer(diagonal, zz, weight[t])
            add_scaled(right, zz, 0.0 - weight[t] * r * r)
            add_scaled(logs, ws[j], weight[t] * log(at_least(r * r, _TINY)))
            add_scaled(ones, ws[j], weight[t])
        pool_matrix(g, folded)
        pool(zr, folded)
        mirror(g)
        kronecker(pairs, g, once(weight[t], folded))
        for a in range(k):
            add_scaled(whole[a], pairs[a], repeat(1.0))
        vech_outer(zz, zr)
        add_scaled(right, zz, once(weight[t], folded))
    return (
        symmetric_total(whole),
        symmetric_total(diagonal),
        vector_total(right),
        vector_total(logs),
        vector_total(ones),
    )


@kernel
def excess_squares(x: Floats, z: Floats, sigma: Floats, out: Floats) -> None:
    """Fill `out` with r^2 - diag(Z Sigma Z'), which is what the within-subject variance must explain."""
    xs, zs, excess, sigmas = as_lanes(x), as_lanes(z), as_lanes(out), zeros(sigma.shape)
    fill(sigmas, sigma)
    for j in range(len(xs)):
        excess[j] = xs[j, -1] * xs[j, -1] - quadratic(sigmas, zs[j])


@kernel
def gauss_newton_sums(
    w: Floats, excess: Floats, starts: Ints, weights: Floats, tau: Floats
) -> tuple[Floats, Floats]:
    """The normal equations of one step that fits exp(W tau) to `excess`."""
    ws, targets, weight = as_lanes(w), as_lanes(excess), as_lanes(weights)
    left, right = zeros((len(tau), len(tau))), zeros((len(tau),))
    for t in range(len(weight)):
        for j in range(starts[t], starts[t + 1]):
            d = exp(dot(ws[j], tau))
            add_outer(left, ws[j], weight[t] * d * d)
            add_scaled(right, ws[j], weight[t] * d * (targets[j] - d))
    return symmetric_total(left), vector_total(right)
