"""The inverse of V for one tile, by Woodbury's identity, and the information matrices that follow from it.

The likelihood and the moment equations both need these. The letters are explained in `__init__.py`.
The inverse is never formed. It is held in two arrays, `row_terms` and `subject_terms`.
"""

from workbench.arrays import Floats
from workbench.kernels.lane_algebra import (
    add_cross,
    add_outer,
    add_scaled,
    clear,
    clear_matrix,
    congruence,
    dot,
    invert,
    kronecker,
    mirror,
    multiply,
    quadratic,
    vech_outer,
)
from workbench.kernels.lanes import LaneArray, Lanes, exp, inner, repeat
from workbench.kernels.wiser.tiles import complete_matrix_sums, complete_sums, subject_sum, weight_of_sums

# The columns of `row_terms`, which has the shape (rows, N_ROW_TERMS).
PRECISION = 0  # a_j
RESIDUAL = 1  # e_j
LEVERAGE = 2  # k_j
N_ROW_TERMS = 3

# The parts of `subject_terms`, which has the shape (N_SUBJECT_TERMS, q, q).
M_MATRIX = 0
N_MATRIX = 1
C_MATRIX = 2
U_VECTOR = (3, 0)  # a vector needs only the first row of its matrix
N_SUBJECT_TERMS = 4


@inner
def transposed_congruence(out: LaneArray, t: LaneArray, s: LaneArray, spare: LaneArray) -> None:
    """out = TST' for a symmetric S, which may be `out` itself."""
    for a in range(len(t)):
        for b in range(len(t)):
            spare[a, b] = dot(t[a], s[b])
    for a in range(len(t)):
        for b in range(a + 1):
            out[a, b] = out[b, a] = dot(spare[a], t[b])


@inner
def invert_covariance(
    z: LaneArray, w: LaneArray, tau: Floats, sigma_root: LaneArray,
    row_terms: LaneArray, subject_terms: LaneArray, work: LaneArray, folded: bool,
) -> Lanes:  # fmt: skip
    """Fill in the terms that do not depend on beta (a, k, M, N and C), and return log|V|.

    `sigma_root` is an L with LL' = Sigma. Then M = L (I + L'GL)^-1 L', which holds for a singular Sigma
    too, and log|V| = log|D| + log|I + L'GL|. `work` is room for two q x q matrices.
    """
    m = subject_terms[M_MATRIX]
    n = subject_terms[N_MATRIX]
    c = subject_terms[C_MATRIX]
    g, spare = work[0], work[1]

    # a, G and log|D|
    clear_matrix(g)
    log_determinant = repeat(0.0)
    for j in range(len(z)):
        log_variance = dot(w[j], tau)
        log_determinant += log_variance
        row_terms[j, PRECISION] = exp(0.0 - log_variance)  # Lanes have no unary minus
        add_outer(g, z[j], row_terms[j, PRECISION])
    log_determinant = subject_sum(log_determinant, folded)
    complete_matrix_sums(g, folded)
    mirror(g)

    # M, built in place: L'GL, then I + L'GL, then its inverse, then M itself
    congruence(m, sigma_root, g, spare)
    for a in range(len(g)):
        m[a, a] += 1.0
    log_determinant += invert(m)
    transposed_congruence(m, sigma_root, m, spare)

    # N, C and k
    for a in range(len(g)):
        for b in range(len(g)):
            identity = 1.0 if a == b else 0.0
            n[a, b] = identity - dot(m[a], g[b])
    multiply(c, g, n)
    for j in range(len(z)):
        row_terms[j, LEVERAGE] = row_terms[j, PRECISION] * quadratic(m, z[j])
    return log_determinant


@inner
def set_residuals(
    x: LaneArray, z: LaneArray, contrast: Floats, row_terms: LaneArray, subject_terms: LaneArray,
    beta_score: LaneArray, work: LaneArray, folded: bool,
) -> Lanes:  # fmt: skip
    """Fill in the terms that depend on beta (e and u) and `beta_score` = -X'Pr, and return r'Pr.

    `invert_covariance` must have run. `contrast` is (-beta, 1), so that a row of x times it is r_j.
    """
    zar, effects = work[0, 0], work[1, 0]  # room for Z'Ar, and for the predicted random effects M Z'Ar
    u = subject_terms[U_VECTOR]

    clear(zar)
    for j in range(len(x)):
        row_terms[j, RESIDUAL] = dot(x[j], contrast)  # r_j for now, and e_j below
        add_scaled(zar, z[j], row_terms[j, PRECISION] * row_terms[j, RESIDUAL])
    complete_sums(zar, folded)

    clear(u)
    for a in range(len(u)):
        add_scaled(u, subject_terms[N_MATRIX, a], zar[a])  # u = N'Z'Ar
        effects[a] = dot(subject_terms[M_MATRIX, a], zar)

    clear(beta_score)
    squares = repeat(0.0)  # e'Ae
    for j in range(len(x)):
        e = row_terms[j, RESIDUAL] - dot(z[j], effects)
        row_terms[j, RESIDUAL] = e
        squares += row_terms[j, PRECISION] * e * e
        add_scaled(beta_score, x[j, : len(beta_score)], 0.0 - row_terms[j, PRECISION] * e)
    complete_sums(beta_score, folded)
    return subject_sum(squares, folded) + dot(effects, u)


@inner
def set_sigma_score(out: LaneArray, expected: LaneArray, u: LaneArray) -> None:
    """The derivative in vech(Sigma) of a function whose derivative in Sigma is (expected - uu') / 2."""
    entry = 0
    for a in range(len(u)):
        for b in range(a, len(u)):
            factor = 0.5 if a == b else 1.0  # a covariance stands twice in Sigma
            out[entry] = factor * (expected[a, b] - u[a] * u[b])
            entry += 1


@inner
def add_variance_information(
    out: LaneArray, z: LaneArray, w: LaneArray, ratios: LaneArray, row_terms: LaneArray,
    subject_terms: LaneArray, weight: Lanes, h: LaneArray, pairs: LaneArray, folded: bool,
) -> None:  # fmt: skip
    """Add tr(P dV P dV) / 2 for each pair in (tau, vech Sigma) to the lower triangle of `out`.

    `ratios` are a_j d_j: the modelled variances over those in P. With H_s = sum_j w_js a_j^2 d_j z_j z_j',
    the entries come from

        tau_s with tau_t     sum_j w_js w_jt (a_j d_j)^2 (1 - 2 k_j) + tr(M H_s M H_t)
        tau_s with Sigma     N'H_s N
        Sigma with Sigma     the Kronecker product of C with itself

    `h` (l + 1, k) is room for each vech(H_s) and a spare vector, and `pairs` (k, k) for a Kronecker product.
    """
    l = w.shape[1]
    k = len(pairs)
    spare = h[l]
    half_weight = 0.5 * weight

    # The sum over rows in tau with tau, and each H_s
    clear_matrix(h)
    for j in range(len(z)):
        ratio = ratios[j]
        add_outer(out, w[j], half_weight * ratio * ratio * (1.0 - 2.0 * row_terms[j, LEVERAGE]))
        vech_outer(spare, z[j])
        add_cross(h, w[j], spare, ratio * row_terms[j, PRECISION])
    complete_matrix_sums(h, folded)
    sums_weight = weight_of_sums(weight, folded)

    # The trace in tau with tau
    kronecker(pairs, subject_terms[M_MATRIX], sums_weight)
    for s in range(l):
        for a in range(k):
            spare[a] = dot(pairs[a], h[s])
        for t in range(s + 1):
            out[s, t] += dot(h[t], spare)

    # tau with Sigma
    kronecker(pairs, subject_terms[N_MATRIX], sums_weight)
    for a in range(k):
        for s in range(l):
            out[l + a, s] += dot(pairs[a], h[s])

    # Sigma with Sigma
    kronecker(pairs, subject_terms[C_MATRIX], sums_weight)
    for a in range(k):
        for b in range(a + 1):
            out[l + a, l + b] += pairs[a, b]


@inner
def add_mean_information(
    out: LaneArray, x: LaneArray, z: LaneArray, row_terms: LaneArray, m: LaneArray, weight: Lanes,
    xaz: LaneArray, spare: LaneArray, folded: bool,
) -> None:  # fmt: skip
    """Add X'PX = X'AX - X'AZ M Z'AX to the lower triangle of `out`, for as many columns of x as it has.

    `xaz` is room for X'AZ, and `spare` for a vector of length q.
    """
    p = len(out)
    clear_matrix(xaz)
    for j in range(len(x)):
        add_outer(out, x[j, :p], weight * row_terms[j, PRECISION])
        add_cross(xaz, x[j, :p], z[j], row_terms[j, PRECISION])
    complete_matrix_sums(xaz, folded)
    for a in range(p):
        for b in range(len(m)):
            spare[b] = weight_of_sums(weight, folded) * dot(m[b], xaz[a])
        for b in range(a + 1):
            out[a, b] -= dot(xaz[b], spare)
