"""The objective of one round, equation (4): tr(PRPR) with R = rr' - V(tau, Sigma) and P held fixed.

These kernels take a block, and then three arrays in which a round keeps what it holds fixed, and each
subject's score.
"""

from workbench.arrays import Floats, Ints
from workbench.kernels.jit import kernel
from workbench.kernels.lane_algebra import (
    add_outer,
    add_scaled,
    clear,
    clear_matrix,
    congruence,
    dot,
    fill,
    mirror,
    quadratic,
    symmetric_total,
    trace_product,
    vector_total,
)
from workbench.kernels.lanes import LaneArray, Lanes, as_lanes, exp, inner, repeat, total, zeros
from workbench.kernels.wiser.folding import once, pool, pool_matrix, pooled
from workbench.kernels.wiser.woodbury import (
    add_mean_information,
    add_variance_information,
    residuals,
    set_sigma_score,
    transformed,
    weigh,
)


@kernel
def fix_weights(
    x: Floats, z: Floats, w: Floats, starts: Ints, weights: Floats, folded: bool,
    rows: Floats, pieces: Floats, scores: Floats, tau: Floats, root: Floats, matrices: bool,
) -> tuple[Floats]:  # fmt: skip
    """Store the pieces of a round's P, and with `matrices` return the cross-products of (X, y) under it."""
    size, q = matrices * x.shape[1], z.shape[1]
    xs, zs, ws, weight = as_lanes(x), as_lanes(z), as_lanes(w), as_lanes(weights)
    work, roots, xaz, products = zeros((2, q, q)), zeros((q, q)), zeros((size, q)), zeros((size, size))
    fill(roots, root)
    for t in range(len(weight)):
        low, high = starts[t], starts[t + 1]
        kept, own = as_lanes(rows)[low:high], as_lanes(pieces)[t]
        xt, zt = xs[low:high], zs[low:high]
        weigh(zt, ws[low:high], tau, roots, kept, own, work, folded)
        add_mean_information(products, xt, zt, kept, own[0], weight[t], xaz, work[0, 0], folded)
    return (symmetric_total(products),)


@kernel
def fix_residuals(
    x: Floats, z: Floats, w: Floats, starts: Ints, weights: Floats, folded: bool,
    rows: Floats, pieces: Floats, scores: Floats, contrast: Floats,
) -> tuple[()]:  # fmt: skip
    """Store the pieces of a round's Pr, and each subject's score for beta."""
    p, work = x.shape[1] - 1, zeros((2, 1, z.shape[1]))
    for t in range(len(weights)):
        low, high = starts[t], starts[t + 1]
        xt, zt, kept = as_lanes(x)[low:high], as_lanes(z)[low:high], as_lanes(rows)[low:high]
        residuals(xt, zt, contrast, kept, as_lanes(pieces)[t], as_lanes(scores)[t, :p], work, folded)
    return ()


@inner
def _misfit(
    z: LaneArray, w: LaneArray, change: Floats, sigma: LaneArray, rows: LaneArray, pieces: LaneArray,
    ratios: LaneArray, score: LaneArray, work: LaneArray, folded: bool,
) -> Lanes:  # fmt: skip
    """tr(PRPR) / 4 for one tile, less a constant. Fills `ratios` with a_j d_j, and `score`.

    With H = Z'ADAZ, the diagonal of PVP is a_j^2 (d_j (1 - 2 k_j) + z_j'(MHM + N Sigma N')z_j),
    and Z'PVPZ = N'HN + C Sigma C.
    """
    q, l = z.shape[1], w.shape[1]
    m, n, c, u = pieces[0], pieces[1], pieces[2], pieces[3, 0]
    h, low_rank, term, spare = work[0], work[1], work[2], work[3]
    moved = False
    for entry in change:
        moved |= entry != 0
    clear_matrix(h)
    for j in range(len(z)):
        ratios[j] = ratio = exp(dot(w[j], change)) if moved else repeat(1.0)
        add_outer(h, z[j], ratio * rows[j, 0])
    pool_matrix(h, folded)
    mirror(h)

    congruence(low_rank, m, h, spare)
    value = trace_product(low_rank, h) - 2.0 * quadratic(sigma, u)
    transformed(term, n, sigma, spare)
    for a in range(q):
        add_scaled(low_rank[a], term[a], repeat(1.0))
    congruence(h, n, h, spare)
    congruence(term, c, sigma, spare)
    value += 2.0 * trace_product(h, sigma) + trace_product(term, sigma)
    for a in range(q):
        add_scaled(h[a], term[a], repeat(1.0))
    set_sigma_score(score[l:], h, u)

    clear(score[:l])
    of_rows = repeat(0.0)
    for j in range(len(z)):
        precision, e, ratio = rows[j, 0], rows[j, 1], ratios[j]
        observed, diagonal = precision * e * e, ratio * (1.0 - 2.0 * rows[j, 2])
        of_rows += ratio * (diagonal - 2.0 * observed)
        add_scaled(score, w[j], 0.5 * ratio * (diagonal - observed + precision * quadratic(low_rank, z[j])))
    pool(score[:l], folded)
    return 0.25 * (value + pooled(of_rows, folded))


@kernel
def moments(
    x: Floats, z: Floats, w: Floats, starts: Ints, weights: Floats, folded: bool,
    rows: Floats, pieces: Floats, scores: Floats, change: Floats, sigma: Floats, matrices: bool,
) -> tuple[float, Floats, Floats, Floats]:  # fmt: skip
    """The objective, on the scale of a log-likelihood, and its gradient in (tau, vech Sigma).

    `change` is tau less that of the round's weights. With `matrices`, the results include the Gauss-Newton
    curvature, and the outer products of all scores, beta's too.
    """
    p, q, l = x.shape[1] - 1, z.shape[1], w.shape[1]
    k = q * (q + 1) // 2
    zs, ws, weight = as_lanes(z), as_lanes(w), as_lanes(weights)
    ratios, work, sigmas = zeros((starts[1],)), zeros((4, q, q)), zeros((q, q))
    h, pairs = zeros((l + 1, k)), zeros((k, k))
    value, gradient = repeat(0.0), zeros((l + k,))
    information = zeros((matrices * (l + k), l + k))
    meat = zeros((matrices * (p + l + k), p + l + k))
    fill(sigmas, sigma)
    for t in range(len(weight)):
        low, high = starts[t], starts[t + 1]
        zt, wt, kept, own = zs[low:high], ws[low:high], as_lanes(rows)[low:high], as_lanes(pieces)[t]
        score, share = as_lanes(scores)[t], once(weight[t], folded)
        value += share * _misfit(zt, wt, change, sigmas, kept, own, ratios, score[p:], work, folded)
        add_scaled(gradient, score[p:], share)
        if matrices:
            add_variance_information(information, zt, wt, ratios, kept, own, weight[t], h, pairs, folded)
            add_outer(meat, score, share)
    return total(value), vector_total(gradient), symmetric_total(information), symmetric_total(meat)
