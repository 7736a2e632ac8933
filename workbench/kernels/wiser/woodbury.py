"""What both objectives need of one tile: the pieces of V^-1, and the information about V."""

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
from workbench.kernels.wiser.folding import once, pool, pool_matrix, pooled

PER_ROW = 3  # `rows` holds a_j, e_j and k_j
PER_SUBJECT = 4  # `pieces` holds q x q matrices: M, N, C, and one whose first row is u


@inner
def transformed(out: LaneArray, t: LaneArray, s: LaneArray, spare: LaneArray) -> None:
    """out = TST' for a symmetric S, which may be `out` itself."""
    for a in range(len(t)):
        for b in range(len(t)):
            spare[a, b] = dot(t[a], s[b])
    for a in range(len(t)):
        for b in range(a + 1):
            out[a, b] = out[b, a] = dot(spare[a], t[b])


@inner
def weigh(
    z: LaneArray,
    w: LaneArray,
    tau: Floats,
    root: LaneArray,
    rows: LaneArray,
    pieces: LaneArray,
    work: LaneArray,
    folded: bool,
) -> Lanes:
    """Fill in a, k, M, N and C, and return log|V|. `root` is an L with LL' = Sigma.

    M is L (I + L'GL)^-1 L', which holds for a singular Sigma too.
    """
    m, n, c, g, spare = pieces[0], pieces[1], pieces[2], work[0], work[1]
    clear_matrix(g)
    log_determinant = repeat(0.0)
    for j in range(len(z)):
        log_variance = dot(w[j], tau)
        log_determinant += log_variance
        rows[j, 0] = exp(0.0 - log_variance)
        add_outer(g, z[j], rows[j, 0])

    log_determinant = pooled(log_determinant, folded)
    pool_matrix(g, folded)
    mirror(g)
    congruence(m, root, g, spare)
    for a in range(len(g)):
        m[a, a] += 1.0
    log_determinant += invert(m)
    transformed(m, root, m, spare)
    for a in range(len(g)):
        for b in range(len(g)):
            n[a, b] = (1.0 if a == b else 0.0) - dot(m[a], g[b])
    multiply(c, g, n)
    for j in range(len(z)):
        rows[j, 2] = rows[j, 0] * quadratic(m, z[j])
    return log_determinant


@inner
def residuals(
    x: LaneArray, z: LaneArray, contrast: Floats, rows: LaneArray, pieces: LaneArray, score: LaneArray,
    work: LaneArray, folded: bool,
) -> Lanes:  # fmt: skip
    """After `weigh`, fill in e, u and beta's `score`, -X'Pr; and return r'Pr. `contrast` is (-beta, 1)."""
    zar, effects, u = work[0, 0], work[1, 0], pieces[3, 0]
    clear(zar)
    for j in range(len(x)):
        rows[j, 1] = dot(x[j], contrast)
        add_scaled(zar, z[j], rows[j, 0] * rows[j, 1])
    pool(zar, folded)
    clear(u)
    for a in range(len(u)):
        add_scaled(u, pieces[1, a], zar[a])
        effects[a] = dot(pieces[0, a], zar)

    clear(score)
    squares = repeat(0.0)
    for j in range(len(x)):
        rows[j, 1] = e = rows[j, 1] - dot(z[j], effects)
        squares += rows[j, 0] * e * e
        add_scaled(score, x[j, : len(score)], 0.0 - rows[j, 0] * e)
    pool(score, folded)
    return pooled(squares, folded) + dot(effects, u)


@inner
def set_sigma_score(out: LaneArray, expected: LaneArray, u: LaneArray) -> None:
    """The derivative in vech(Sigma) of a function whose derivative in Sigma is (expected - uu') / 2."""
    k = 0
    for a in range(len(u)):
        for b in range(a, len(u)):
            out[k] = (0.5 if a == b else 1.0) * (expected[a, b] - u[a] * u[b])
            k += 1


@inner
def add_variance_information(
    out: LaneArray, z: LaneArray, w: LaneArray, ratios: LaneArray, rows: LaneArray, pieces: LaneArray,
    weight: Lanes, h: LaneArray, pairs: LaneArray, folded: bool,
) -> None:  # fmt: skip
    """Add tr(P dV P dV) / 2 for each pair in (tau, vech Sigma) to the lower triangle of `out`.

    `ratios` are a_j d_j: the modelled variances over those in P. With H_s = sum_j w_js a_j^2 d_j z_j z_j',
    the entries of tau_s are a diagonal part plus tr(M H_s M H_t), and N'H_s N; those of Sigma, C x C.
    `h` (l + 1, k) and `pairs` (k, k) are room to work in.
    """
    l, k = w.shape[1], len(pairs)
    spare, half = h[l], 0.5 * weight
    clear_matrix(h)
    for j in range(len(z)):
        ratio = ratios[j]
        add_outer(out, w[j], half * ratio * ratio * (1.0 - 2.0 * rows[j, 2]))
        vech_outer(spare, z[j])
        add_cross(h, w[j], spare, ratio * rows[j, 0])

    pool_matrix(h, folded)
    share = once(weight, folded)
    kronecker(pairs, pieces[0], share)
    for s in range(l):
        for a in range(k):
            spare[a] = dot(pairs[a], h[s])
        for t in range(s + 1):
            out[s, t] += dot(h[t], spare)
    kronecker(pairs, pieces[1], share)
    for a in range(k):
        for s in range(l):
            out[l + a, s] += dot(pairs[a], h[s])
    kronecker(pairs, pieces[2], share)
    for a in range(k):
        for b in range(a + 1):
            out[l + a, l + b] += pairs[a, b]


@inner
def add_mean_information(
    out: LaneArray, x: LaneArray, z: LaneArray, rows: LaneArray, m: LaneArray, weight: Lanes, xaz: LaneArray,
    spare: LaneArray, folded: bool,
) -> None:  # fmt: skip
    """Add X'PX = X'AX - X'AZ M Z'AX to the lower triangle of `out`, for as many columns of x as it has."""
    p = len(out)
    clear_matrix(xaz)
    for j in range(len(x)):
        add_outer(out, x[j, :p], weight * rows[j, 0])
        add_cross(xaz, x[j, :p], z[j], rows[j, 0])
    pool_matrix(xaz, folded)
    for a in range(p):
        for b in range(len(m)):
            spare[b] = once(weight, folded) * dot(m[b], xaz[a])
        for b in range(a + 1):
            out[a, b] -= dot(xaz[b], spare)
