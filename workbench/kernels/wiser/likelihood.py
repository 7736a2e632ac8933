"""The Gaussian likelihood, whose maximum is the fixed point of WiSER's rounds."""

from workbench.arrays import Floats, Ints
from workbench.kernels.jit import kernel
from workbench.kernels.lane_algebra import add_outer, add_scaled, clear, fill, symmetric_total, vector_total
from workbench.kernels.lanes import as_lanes, repeat, total, zeros
from workbench.kernels.wiser.folding import once, pool
from workbench.kernels.wiser.woodbury import (
    PER_ROW,
    PER_SUBJECT,
    add_mean_information,
    add_variance_information,
    residuals,
    set_sigma_score,
    weigh,
)


@kernel
def likelihood(
    x: Floats, z: Floats, w: Floats, starts: Ints, weights: Floats, folded: bool,
    contrast: Floats, tau: Floats, root: Floats, matrices: bool,
) -> tuple[float, Floats, Floats, Floats, Floats]:  # fmt: skip
    """Minus the log-likelihood, less its constant; its gradient; and three matrices, if asked for.

    They are the information about beta, that about (tau, vech Sigma), and the sum of the outer products
    of the subjects' scores.
    """
    p, q, l = x.shape[1] - 1, z.shape[1], w.shape[1]
    k = q * (q + 1) // 2
    xs, zs, ws, weight = as_lanes(x), as_lanes(z), as_lanes(w), as_lanes(weights)
    rows, ones = zeros((starts[1], PER_ROW)), zeros((starts[1],))
    pieces, work, roots = zeros((PER_SUBJECT, q, q)), zeros((4, q, q)), zeros((q, q))
    xaz, h, pairs, score = zeros((p, q)), zeros((l + 1, k)), zeros((k, k)), zeros((p + l + k,))
    value, gradient = repeat(0.0), zeros((p + l + k,))
    mean, variance = zeros((matrices * p, p)), zeros((matrices * (l + k), l + k))
    meat = zeros((matrices * len(score), len(score)))
    fill(roots, root)
    for j in range(len(ones)):
        ones[j] = repeat(1.0)

    beta_score, tau_score, sigma_score = score[:p], score[p : p + l], score[p + l :]
    for t in range(len(weight)):
        low, high = starts[t], starts[t + 1]
        xt, zt, wt, share = xs[low:high], zs[low:high], ws[low:high], once(weight[t], folded)
        value += share * weigh(zt, wt, tau, roots, rows, pieces, work, folded)
        value += share * residuals(xt, zt, contrast, rows, pieces, beta_score, work, folded)
        clear(tau_score)
        for j in range(len(wt)):
            add_scaled(tau_score, wt[j], 0.5 * (1.0 - rows[j, 2] - rows[j, 0] * rows[j, 1] * rows[j, 1]))
        pool(tau_score, folded)
        set_sigma_score(sigma_score, pieces[2], pieces[3, 0])
        add_scaled(gradient, score, share)
        if matrices:
            add_mean_information(mean, xt, zt, rows, pieces[0], weight[t], xaz, work[0, 0], folded)
            add_variance_information(variance, zt, wt, ones, rows, pieces, weight[t], h, pairs, folded)
            add_outer(meat, score, share)
    return (
        total(value) / 2,
        vector_total(gradient),
        symmetric_total(mean),
        symmetric_total(variance),
        symmetric_total(meat),
    )
