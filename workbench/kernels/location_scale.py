"""The location-scale likelihood of each subject, as an integral over the random scale alone.

The random scale is s = σu with u standard normal, and the random effects are γ = au + Fε with ε standard
normal. Given u, a subject follows a Gaussian mixed model whose density g needs only

    A = Z'D⁻¹Z,   b = Z'D⁻¹r,   r'D⁻¹r,   where r = y − Xβ and D = diag exp(Wτ).

So γ is integrated out exactly, and u by adaptive Gauss–Hermite quadrature.

F is first rotated into B, so that B'AB = diag(λ). With κ = exp(−s), ε is then a posteriori independent
normal with variances d = 1 / (1 + κλ) and means m = κdt, where t = B'(b − Aau), and a node costs O(q).

By Price's theorem, the derivative of an expectation with respect to the covariance Ω of (γ, s) is half
the expected Hessian. So the score of Ω is ½ E[∇²g / g], which inverts nothing and holds on every boundary.
E is the posterior mean throughout.
"""

import math
from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.kernels.jit import kernel

Index = np.uint64  # unsigned, so that loops over rows vectorise

LOGLIK = 0  # the first column of the result of `integrate`
_NODE, _LOG_WEIGHT = 0, 1  # the rows of a quadrature rule
_MEAN, _LOG_VARIANCE = 0, 1  # the rows of `row_scores`
_MAX_SWEEPS = 30  # of Jacobi rotations
_MAX_MODE_STEPS = 60


class Workspace(NamedTuple):
    """One subject's working arrays, for q random effects and K nodes."""

    gram: Floats  # (q, q) A
    cross: Floats  # (q,) b
    basis: Floats  # (q, q) B
    gram_basis: Floats  # (q, q) AB
    eigenvalues: Floats  # (q,) λ
    t0: Floats  # (q,) B'b
    t1: Floats  # (q,) B'Aa, so that t = t0 − u t1
    ones: Floats  # (K,)
    u: Floats  # (K,) the nodes
    weight: Floats  # (K,) posterior probability
    kappa: Floats  # (K,)
    g_s: Floats  # (K,) derivative of log g in s, at a fixed mean of γ
    g_ss: Floats  # (K,) its second derivative
    m: Floats  # (q, K)
    d: Floats  # (q, K)
    gamma: Floats  # (q, K) posterior mean of γ, less `centre`
    h: Floats  # (q, K) derivative of log g in the mean of γ
    centre: Floats  # (q,) E[κγ] / E[κ]
    spread: Floats  # (q, q) E[κ (γ − centre)(γ − centre)'], lower triangle
    row_scores: Floats  # (2, longest series) derivatives in each row's mean and log variance


def make_workspace(q: int, nodes: int, longest: int) -> Workspace:
    shapes: dict[str, tuple[int, ...]] = {
        **dict.fromkeys(("gram", "basis", "gram_basis", "spread"), (q, q)),
        **dict.fromkeys(("cross", "eigenvalues", "t0", "t1", "centre"), (q,)),
        **dict.fromkeys(("ones", "u", "weight", "kappa", "g_s", "g_ss"), (nodes,)),
        **dict.fromkeys(("m", "d", "gamma", "h"), (q, nodes)),
        "row_scores": (2, longest),
    }
    return Workspace(**{name: np.ones(shape) for name, shape in shapes.items()})


class SubjectScalars(NamedTuple):
    """The sums over a subject's rows that are single numbers."""

    n: float  # the number of rows
    rr: float  # r'D⁻¹r
    ab: float  # a'b
    aa: float  # a'Aa


# Nothing here allocates, and passing the Workspace or counting references to it would take most of the time.
_helper = kernel(_nrt=False, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)


@kernel(_nrt=False, no_cfunc_wrapper=True)
def integrate(
    x: Floats,
    z: Floats,
    w: Floats,
    residual: Floats,
    precision: Floats,
    offsets: Ints,
    sigma: float,
    loading: Floats,
    factor: Floats,
    rule: Floats,
    work: Workspace,
    out: Floats,
) -> None:
    """Fill a row of `out` for each subject of `offsets`.

    x, z and w have a row for each column of the design, `precision` is exp(−Wτ), `loading` is a and
    `factor` is F. `rule` holds Gauss–Hermite nodes and the logs of their weights over the normal density.
    A row of `out` has, in this order:

        the log-likelihood, without its terms in 2π and Wτ;
        the scores of β, and those of τ;
        E[∇g / g], with s last;
        the lower triangle of E[∇²g / g], row by row.
    """
    first_beta = LOGLIK + 1
    first_tau = first_beta + len(x)
    first_effect = first_tau + len(w)
    for i in range(len(offsets) - 1):
        start = np.uint64(offsets[i])
        n = np.uint64(offsets[i + 1] - offsets[i])
        rr = _cross_products(z, residual, precision, start, n, work)
        _diagonalise(factor, work)
        ab, aa = _project(loading, work)
        out[i, LOGLIK] = _quadrature(SubjectScalars(float(n), rr, ab, aa), sigma, rule, work)
        mean_kappa = _effect_moments(loading, work)
        _effect_scores(mean_kappa, work, out[i, first_effect:])
        _row_scores(z, residual, precision, start, n, mean_kappa, work)
        _sum_rows(x, start, n, work.row_scores[_MEAN], out[i, first_beta:first_tau])
        _sum_rows(w, start, n, work.row_scores[_LOG_VARIANCE], out[i, first_tau:first_effect])


@_helper
def _cross_products(
    z: Floats, r: Floats, precision: Floats, start: Index, n: Index, work: Workspace
) -> float:
    """Fill A and b, and return r'D⁻¹r."""
    for a in range(len(z)):
        for b in range(a + 1):
            total = 0.0
            for j in range(start, start + n):
                total += z[a, j] * z[b, j] * precision[j]
            work.gram[a, b] = work.gram[b, a] = total
        total = 0.0
        for j in range(start, start + n):
            total += z[a, j] * r[j] * precision[j]
        work.cross[a] = total
    total = 0.0
    for j in range(start, start + n):
        total += r[j] * r[j] * precision[j]
    return total


@_helper
def _diagonalise(factor: Floats, work: Workspace) -> None:
    """Fill B and AB: start from B = F, and rotate pairs of columns until B'AB is diagonal (Jacobi)."""
    q = len(factor)
    basis, gram_basis = work.basis, work.gram_basis
    for a in range(q):
        for b in range(q):
            total = 0.0
            for c in range(q):
                total += work.gram[a, c] * factor[c, b]
            basis[a, b] = factor[a, b]
            gram_basis[a, b] = total
    for _ in range(_MAX_SWEEPS):
        rotated = False
        for a in range(q):
            for b in range(a):
                aa = bb = ab = 0.0  # three entries of B'AB
                for c in range(q):
                    aa += basis[c, a] * gram_basis[c, a]
                    bb += basis[c, b] * gram_basis[c, b]
                    ab += basis[c, a] * gram_basis[c, b]
                if abs(ab) > 1e-14 * (abs(aa) + abs(bb)):
                    rotated = True
                    half = 0.5 * (bb - aa)
                    tangent = ab / (half + math.copysign(math.sqrt(half * half + ab * ab), half))
                    cosine = 1.0 / math.sqrt(1.0 + tangent * tangent)
                    for c in range(q):
                        left, right = cosine * basis[c, a], cosine * basis[c, b]
                        basis[c, a], basis[c, b] = left - tangent * right, right + tangent * left
                        left, right = cosine * gram_basis[c, a], cosine * gram_basis[c, b]
                        gram_basis[c, a], gram_basis[c, b] = left - tangent * right, right + tangent * left
        if not rotated:
            break


@_helper
def _project(loading: Floats, work: Workspace) -> tuple[float, float]:
    """Fill λ, t0 and t1, and return a'b and a'Aa."""
    ab = aa = 0.0
    for a in range(len(loading)):
        eigenvalue = t0 = t1 = 0.0
        for c in range(len(loading)):
            eigenvalue += work.basis[c, a] * work.gram_basis[c, a]
            t0 += work.basis[c, a] * work.cross[c]
            t1 += work.gram_basis[c, a] * loading[c]
            aa += loading[a] * work.gram[a, c] * loading[c]
        work.eigenvalues[a] = max(eigenvalue, 0.0)
        work.t0[a], work.t1[a] = t0, t1
        ab += loading[a] * work.cross[a]
    return ab, aa


@_helper
def _evaluate_node(
    u: float, k: int, sums: SubjectScalars, sigma: float, work: Workspace
) -> tuple[float, float, float]:
    """Make u node k. Return the log of g times the density of u, its slope, and minus its curvature."""
    kappa = math.exp(-sigma * u)
    penalised = sums.rr - u * (2.0 * sums.ab - u * sums.aa)  # becomes the penalised sum of squares, over κ
    penalty = 0.0  # m'm
    determinant = 1.0  # the product of the d
    g_s = -0.5 * sums.n
    g_ss = 0.0
    # u also moves the mean of γ, along a. These give the derivatives of log g in that direction, over κ.
    along_twice = sums.aa  # minus the second derivative
    along_s = 0.0  # a part of the mixed derivative with s
    along = sums.ab - u * sums.aa  # the first derivative
    for c in range(len(work.t0)):
        d = 1.0 / (1.0 + kappa * work.eigenvalues[c])
        t = work.t0[c] - u * work.t1[c]
        m = kappa * d * t
        work.m[c, k] = m
        work.d[c, k] = d
        penalised -= t * m
        penalty += m * m
        determinant *= d
        g_s += 0.5 * (1.0 - d)
        g_ss += d * (m * m - 0.5 * (1.0 - d))
        along -= work.t1[c] * m
        along_s += work.t1[c] * m * d
        along_twice -= kappa * work.t1[c] * work.t1[c] * d
    squares = max(kappa * penalised - penalty, 0.0)  # of the residuals at the posterior mean of γ
    g_s += 0.5 * squares
    g_ss -= 0.5 * squares
    work.u[k] = u
    work.kappa[k] = kappa
    work.g_s[k], work.g_ss[k] = g_s, g_ss
    value = 0.5 * (math.log(determinant) - squares - penalty - u * (sums.n * sigma + u))
    curvature = 1.0 - sigma * sigma * g_ss + kappa * (2.0 * sigma * (along - along_s) + along_twice)
    slope = sigma * g_s + kappa * along - u
    return value, slope, curvature


@_helper
def _mode(sums: SubjectScalars, sigma: float, work: Workspace) -> tuple[float, float]:
    """The posterior mode of u and the SD that its curvature implies, by Newton steps within a bracket."""
    u = 0.0
    low, high = -math.inf, math.inf
    curvature = 1.0
    for _ in range(_MAX_MODE_STEPS):
        _value, slope, curvature = _evaluate_node(u, 0, sums, sigma, work)
        curvature = max(curvature, 0.5)
        if slope > 0:
            low = u
        else:
            high = u
        u += math.copysign(min(abs(slope) / curvature, 2.0 / sigma), slope)  # s moves by at most 2
        if not slope * slope > 1e-4 * curvature:  # the step was under 0.01 SD, or NaN
            break
        if not low < u < high:
            u = 0.5 * (low + high)
    return u, 1.0 / math.sqrt(curvature)


@_helper
def _quadrature(sums: SubjectScalars, sigma: float, rule: Floats, work: Workspace) -> float:
    """Place the nodes about the mode, give each its posterior probability, and return the log integral."""
    n_nodes = len(work.u)
    mode, sd = _mode(sums, sigma, work) if sigma > 0 else (0.0, 1.0)
    largest = -math.inf  # it is taken out of the logs, so that no exp overflows
    for k in range(n_nodes):
        log_weight = rule[_LOG_WEIGHT, k]
        log_integrand, _slope, _curvature = _evaluate_node(mode + sd * rule[_NODE, k], k, sums, sigma, work)
        work.weight[k] = log_weight + log_integrand
        largest = max(largest, work.weight[k])
    total = 0.0
    for k in range(n_nodes):
        work.weight[k] = math.exp(work.weight[k] - largest)
        total += work.weight[k]
    for k in range(n_nodes):
        work.weight[k] /= total
    return largest + math.log(total * sd)


@_helper
def _expect(work: Workspace, first: Floats, second: Floats, third: Floats) -> float:
    """The posterior mean of a product of three values at the nodes. For fewer, give `work.ones`."""
    total = 0.0
    for k in range(len(work.u)):
        total += work.weight[k] * first[k] * second[k] * third[k]
    return total


@_helper
def _effect_moments(loading: Floats, work: Workspace) -> float:
    """Fill γ and h = κ(b − Aγ) at each node, and γ's `centre` and `spread`. Return E[κ]."""
    q, n_nodes = work.m.shape
    for a in range(q):
        for k in range(n_nodes):
            work.gamma[a, k] = loading[a] * work.u[k]
            work.h[a, k] = work.cross[a] * work.kappa[k]
        for c in range(q):
            for k in range(n_nodes):
                work.gamma[a, k] += work.basis[a, c] * work.m[c, k]
    mean_kappa = _expect(work, work.kappa, work.ones, work.ones)

    # The spread between the nodes
    for a in range(q):
        for c in range(q):
            for k in range(n_nodes):
                work.h[c, k] -= work.gram[c, a] * work.gamma[a, k] * work.kappa[k]
        work.centre[a] = _expect(work, work.kappa, work.gamma[a], work.ones) / mean_kappa
        for k in range(n_nodes):
            work.gamma[a, k] -= work.centre[a]
        for b in range(a + 1):
            work.spread[a, b] = _expect(work, work.kappa, work.gamma[a], work.gamma[b])

    # The spread within a node, B diag(d) B'
    for c in range(q):
        variance = _expect(work, work.kappa, work.d[c], work.ones)
        for a in range(q):
            for b in range(a + 1):
                work.spread[a, b] += work.basis[a, c] * work.basis[b, c] * variance
    return mean_kappa


@_helper
def _effect_scores(mean_kappa: float, work: Workspace, out: Floats) -> None:
    """Fill `out` with E[∇g / g], and then the lower triangle of E[∇²g / g] = E[∇log g ∇log g' + ∇²log g].

    In the mean of γ, ∇²log g = −κA + κ² AB diag(d) B'A. The derivative of h in s is −h + κ AB (m d).
    """
    q = len(work.h)
    ones = work.ones
    second = out[q + 1 :]
    scale_row = second[q * (q + 1) // 2 :]  # the triangle's last row, which is that of s
    out[q] = _expect(work, work.g_s, ones, ones)
    scale_row[q] = _expect(work, work.g_s, work.g_s, ones) + _expect(work, work.g_ss, ones, ones)
    for a in range(q):
        out[a] = _expect(work, work.h[a], ones, ones)
        scale_row[a] = _expect(work, work.h[a], work.g_s, ones) - out[a]
        for b in range(a + 1):
            product = _expect(work, work.h[a], work.h[b], ones)
            second[a * (a + 1) // 2 + b] = product - mean_kappa * work.gram[a, b]
    for c in range(q):
        kappa2_d = _expect(work, work.kappa, work.kappa, work.d[c])
        kappa_m_d = _expect(work, work.kappa, work.m[c], work.d[c])
        for a in range(q):
            scale_row[a] += work.gram_basis[a, c] * kappa_m_d
            for b in range(a + 1):
                second[a * (a + 1) // 2 + b] += work.gram_basis[a, c] * work.gram_basis[b, c] * kappa2_d


@_helper
def _row_scores(
    z: Floats, r: Floats, precision: Floats, start: Index, n: Index, mean_kappa: float, work: Workspace
) -> None:
    """The derivatives in each row's mean and log variance, from E[κe] and E[κe²], where e = r − z'γ."""
    mean = work.row_scores[_MEAN]  # holds r − z'centre until the last loop
    within = work.row_scores[_LOG_VARIANCE]  # holds z'spread z until the last loop
    for j in range(n):
        mean[j] = r[start + j]
        within[j] = 0.0
    for a in range(len(z)):
        for j in range(n):
            mean[j] -= work.centre[a] * z[a, start + j]
        for b in range(a + 1):
            entry = work.spread[a, b] if a == b else 2.0 * work.spread[a, b]
            for j in range(n):
                within[j] += entry * z[a, start + j] * z[b, start + j]
    for j in range(n):
        within[j] = 0.5 * (precision[start + j] * (within[j] + mean_kappa * mean[j] * mean[j]) - 1.0)
        mean[j] *= mean_kappa * precision[start + j]


@_helper
def _sum_rows(design: Floats, start: Index, n: Index, row_scores: Floats, out: Floats) -> None:
    """The chain rule, from the rows' linear predictors to the coefficients."""
    for a in range(len(design)):
        total = 0.0
        for j in range(n):
            total += design[a, start + j] * row_scores[j]
        out[a] = total
