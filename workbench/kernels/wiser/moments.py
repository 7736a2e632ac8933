"""One round of the paper's moment estimator: equation (4) of German et al. (2022).

A round minimises tr(PRPR) over (tau, Sigma), where R = rr' - V(tau, Sigma), and P and r are held fixed.
`fix_weights` and `fix_residuals` store those two once, and `moments` then evaluates the objective often.

Each kernel takes a block, and then the three arrays that a round keeps for it: `row_terms`, `subject_terms`
(see `woodbury.py`) and each subject's score. The letters are explained in `__init__.py`.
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
from workbench.kernels.wiser.tiles import complete_matrix_sums, complete_sums, subject_sum, weight_of_sums
from workbench.kernels.wiser.woodbury import (
    C_MATRIX,
    LEVERAGE,
    M_MATRIX,
    N_MATRIX,
    PRECISION,
    RESIDUAL,
    U_VECTOR,
    add_mean_information,
    add_variance_information,
    invert_covariance,
    set_residuals,
    set_sigma_score,
    transposed_congruence,
)


@kernel
def fix_weights(
    x: Floats, z: Floats, w: Floats, starts: Ints, weights: Floats, folded: bool,
    row_terms: Floats, subject_terms: Floats, scores: Floats, tau: Floats, root: Floats, with_matrices: bool,
) -> tuple[Floats]:  # fmt: skip
    """Store the round's P, at `tau` and Sigma = `root` `root`'.

    The result is (X, y)'P(X, y), from which the caller finds beta. It is empty without `with_matrices`.
    """
    q = z.shape[1]
    size = x.shape[1] if with_matrices else 0
    xs, zs, ws = as_lanes(x), as_lanes(z), as_lanes(w)
    weight = as_lanes(weights)
    sigma_root = zeros((q, q))
    fill(sigma_root, root)
    work = zeros((2, q, q))
    spare = work[0, 0]
    xaz = zeros((size, q))
    products = zeros((size, size))
    for tile in range(len(weight)):
        first, end = starts[tile], starts[tile + 1]
        xt, zt, wt = xs[first:end], zs[first:end], ws[first:end]
        of_rows = as_lanes(row_terms)[first:end]
        of_subjects = as_lanes(subject_terms)[tile]
        invert_covariance(zt, wt, tau, sigma_root, of_rows, of_subjects, work, folded)
        m = of_subjects[M_MATRIX]
        add_mean_information(products, xt, zt, of_rows, m, weight[tile], xaz, spare, folded)
    return (symmetric_total(products),)


@kernel
def fix_residuals(
    x: Floats, z: Floats, w: Floats, starts: Ints, weights: Floats, folded: bool,
    row_terms: Floats, subject_terms: Floats, scores: Floats, contrast: Floats,
) -> tuple[()]:  # fmt: skip
    """Store the round's Pr, and each subject's score for beta. `contrast` is (-beta, 1)."""
    p = x.shape[1] - 1
    work = zeros((2, 1, z.shape[1]))
    for tile in range(len(weights)):
        first, end = starts[tile], starts[tile + 1]
        xt, zt = as_lanes(x)[first:end], as_lanes(z)[first:end]
        of_rows = as_lanes(row_terms)[first:end]
        of_subjects = as_lanes(subject_terms)[tile]
        beta_score = as_lanes(scores)[tile, :p]
        set_residuals(xt, zt, contrast, of_rows, of_subjects, beta_score, work, folded)
    return ()


@kernel
def moments(
    x: Floats, z: Floats, w: Floats, starts: Ints, weights: Floats, folded: bool,
    row_terms: Floats, subject_terms: Floats, scores: Floats,
    tau_change: Floats, sigma: Floats, with_matrices: bool,
) -> tuple[float, Floats, Floats, Floats]:  # fmt: skip
    """The objective, on the scale of a log-likelihood, and its gradient in (tau, vech Sigma).

    `tau_change` is tau less the tau of the round's weights. The last two results are empty without
    `with_matrices`: the Gauss-Newton curvature, and the outer products of all scores, beta's too.
    """
    p, q, l = x.shape[1] - 1, z.shape[1], w.shape[1]
    k = q * (q + 1) // 2
    longest = starts[1]  # the rows of the first tile
    zs, ws = as_lanes(z), as_lanes(w)
    weight = as_lanes(weights)
    sigmas = zeros((q, q))
    fill(sigmas, sigma)

    # Room for one tile at a time
    ratios = zeros((longest,))
    work = zeros((4, q, q))
    h = zeros((l + 1, k))
    pairs = zeros((k, k))

    # The sums over tiles
    value = repeat(0.0)
    gradient = zeros((l + k,))
    information = zeros((l + k if with_matrices else 0, l + k))
    meat = zeros((p + l + k if with_matrices else 0, p + l + k))

    for tile in range(len(weight)):
        first, end = starts[tile], starts[tile + 1]
        zt, wt = zs[first:end], ws[first:end]
        of_rows = as_lanes(row_terms)[first:end]
        of_subjects = as_lanes(subject_terms)[tile]
        score = as_lanes(scores)[tile]
        variance_score = score[p:]
        sums_weight = weight_of_sums(weight[tile], folded)

        value += sums_weight * _tile_objective(
            zt, wt, tau_change, sigmas, of_rows, of_subjects, ratios, variance_score, work, folded
        )
        add_scaled(gradient, variance_score, sums_weight)
        if with_matrices:
            add_variance_information(
                information, zt, wt, ratios, of_rows, of_subjects, weight[tile], h, pairs, folded
            )
            add_outer(meat, score, sums_weight)
    return total(value), vector_total(gradient), symmetric_total(information), symmetric_total(meat)


@inner
def _tile_objective(
    z: LaneArray, w: LaneArray, tau_change: Floats, sigma: LaneArray, row_terms: LaneArray,
    subject_terms: LaneArray, ratios: LaneArray, score: LaneArray, work: LaneArray, folded: bool,
) -> Lanes:  # fmt: skip
    """tr(PRPR) / 4 for one tile, less a constant. It also fills `score`, and `ratios` with a_j d_j.

    Here D and V are at the new (tau, Sigma), while A, M, N and C belong to the fixed P. With H = Z'ADAZ,

        the diagonal of PVP is a_j^2 (d_j (1 - 2 k_j) + z_j'(MHM + N Sigma N')z_j),
        Z'PVPZ = N'HN + C Sigma C.
    """
    q, l = z.shape[1], w.shape[1]
    m = subject_terms[M_MATRIX]
    n = subject_terms[N_MATRIX]
    c = subject_terms[C_MATRIX]
    u = subject_terms[U_VECTOR]
    h, low_rank, term, spare = work[0], work[1], work[2], work[3]

    # The ratios and H. A round starts at the tau of its weights, where no exp is needed.
    tau_moved = False
    for change in tau_change:
        tau_moved |= change != 0
    clear_matrix(h)
    for j in range(len(z)):
        ratio = exp(dot(w[j], tau_change)) if tau_moved else repeat(1.0)
        ratios[j] = ratio
        add_outer(h, z[j], ratio * row_terms[j, PRECISION])
    complete_matrix_sums(h, folded)
    mirror(h)

    # `low_rank` becomes MHM + N Sigma N'
    congruence(low_rank, m, h, spare)
    value = trace_product(low_rank, h) - 2.0 * quadratic(sigma, u)
    transposed_congruence(term, n, sigma, spare)
    for a in range(q):
        add_scaled(low_rank[a], term[a], repeat(1.0))

    # `h` becomes Z'PVPZ, which gives the score of Sigma
    congruence(h, n, h, spare)
    congruence(term, c, sigma, spare)
    value += 2.0 * trace_product(h, sigma) + trace_product(term, sigma)
    for a in range(q):
        add_scaled(h[a], term[a], repeat(1.0))
    set_sigma_score(score[l:], h, u)

    # The diagonal of PVP gives the score of tau, and the rest of the objective
    clear(score[:l])
    value_of_rows = repeat(0.0)
    for j in range(len(z)):
        precision = row_terms[j, PRECISION]
        e = row_terms[j, RESIDUAL]
        ratio = ratios[j]
        observed = precision * e * e
        diagonal = ratio * (1.0 - 2.0 * row_terms[j, LEVERAGE])
        value_of_rows += ratio * (diagonal - 2.0 * observed)
        add_scaled(score, w[j], 0.5 * ratio * (diagonal - observed + precision * quadratic(low_rank, z[j])))
    complete_sums(score[:l], folded)
    return 0.25 * (value + subject_sum(value_of_rows, folded))
