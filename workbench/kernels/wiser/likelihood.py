"""The Gaussian likelihood of WiSER's model, with its gradient and the matrices of the sandwich.

WiSER assumes no distribution. But if its rounds are repeated until nothing changes, they end at the maximum
of this likelihood, so the default fit maximises it directly. The letters are explained in `__init__.py`.
"""

from workbench.arrays import Floats, Ints
from workbench.kernels.jit import kernel
from workbench.kernels.lane_algebra import add_outer, add_scaled, clear, fill, symmetric_total, vector_total
from workbench.kernels.lanes import LaneArray, as_lanes, inlined, repeat, total, zeros
from workbench.kernels.wiser.tiles import complete_sums, weight_of_sums
from workbench.kernels.wiser.woodbury import (
    C_MATRIX,
    LEVERAGE,
    M_MATRIX,
    N_ROW_TERMS,
    N_SUBJECT_TERMS,
    PRECISION,
    RESIDUAL,
    U_VECTOR,
    add_mean_information,
    add_variance_information,
    invert_covariance,
    set_residuals,
    set_sigma_score,
)


@kernel
def likelihood(
    x: Floats, z: Floats, w: Floats, starts: Ints, weights: Floats, folded: bool,
    contrast: Floats, tau: Floats, root: Floats, with_matrices: bool,
) -> tuple[float, Floats, Floats, Floats, Floats]:  # fmt: skip
    """Sum (log|V| + r'Pr) / 2 over a block: minus the log-likelihood, less its constant.

    `contrast` is (-beta, 1), and `root` is an L with LL' = Sigma. The results are that sum, its gradient,
    the information about beta, the information about (tau, vech Sigma), and the meat: the sum of the outer
    products of the subjects' scores. The last three are empty without `with_matrices`.
    """
    p, q, l = x.shape[1] - 1, z.shape[1], w.shape[1]
    k = q * (q + 1) // 2
    n_parameters = p + l + k
    longest = starts[1]  # the rows of the first tile
    xs, zs, ws = as_lanes(x), as_lanes(z), as_lanes(w)
    weight = as_lanes(weights)
    sigma_root = zeros((q, q))
    fill(sigma_root, root)

    # Room for one tile at a time
    row_terms = zeros((longest, N_ROW_TERMS))
    subject_terms = zeros((N_SUBJECT_TERMS, q, q))
    score = zeros((n_parameters,))
    beta_score, tau_score, sigma_score = score[:p], score[p : p + l], score[p + l :]
    work = zeros((4, q, q))
    spare = work[0, 0]
    xaz = zeros((p, q))
    h = zeros((l + 1, k))
    pairs = zeros((k, k))
    ratios = zeros((longest,))  # of the modelled variances to those in P, which are the same here
    for j in range(longest):
        ratios[j] = repeat(1.0)

    # The sums over tiles
    deviance = repeat(0.0)
    gradient = zeros((n_parameters,))
    mean_information = zeros((p if with_matrices else 0, p))
    variance_information = zeros((l + k if with_matrices else 0, l + k))
    meat = zeros((n_parameters if with_matrices else 0, n_parameters))

    for tile in range(len(weight)):
        first, end = starts[tile], starts[tile + 1]
        xt, zt, wt = xs[first:end], zs[first:end], ws[first:end]
        sums_weight = weight_of_sums(weight[tile], folded)

        log_determinant = invert_covariance(zt, wt, tau, sigma_root, row_terms, subject_terms, work, folded)
        deviance += sums_weight * log_determinant
        squares = set_residuals(xt, zt, contrast, row_terms, subject_terms, beta_score, work, folded)
        deviance += sums_weight * squares

        _set_tau_score(tau_score, wt, row_terms, folded)
        set_sigma_score(sigma_score, subject_terms[C_MATRIX], subject_terms[U_VECTOR])
        add_scaled(gradient, score, sums_weight)

        if with_matrices:
            m = subject_terms[M_MATRIX]
            add_mean_information(mean_information, xt, zt, row_terms, m, weight[tile], xaz, spare, folded)
            add_variance_information(
                variance_information, zt, wt, ratios, row_terms, subject_terms, weight[tile], h, pairs, folded
            )
            add_outer(meat, score, sums_weight)
    return (
        total(deviance) / 2,
        vector_total(gradient),
        symmetric_total(mean_information),
        symmetric_total(variance_information),
        symmetric_total(meat),
    )


@inlined
def _set_tau_score(out: LaneArray, w: LaneArray, row_terms: LaneArray, folded: bool) -> None:
    """The derivative in tau: the sum over rows of w_j (1 - k_j - a_j e_j^2) / 2."""
    clear(out)
    for j in range(len(w)):
        e = row_terms[j, RESIDUAL]
        add_scaled(out, w[j], 0.5 * (1.0 - row_terms[j, LEVERAGE] - row_terms[j, PRECISION] * e * e))
    complete_sums(out, folded)
