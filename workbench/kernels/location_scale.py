"""The location-scale likelihood of each subject, as an integral over the random scale alone.

The random scale is s = σu with u standard normal, and the random effects are γ = au + Fε with ε standard
normal. Given u, a subject follows a Gaussian mixed model whose density g needs only

    A = Z'D⁻¹Z,   b = Z'D⁻¹r,   r'D⁻¹r,   where r = y − Xβ and D = diag exp(Wτ).

F is first rotated into B, so that B'AB = diag(λ). With κ = exp(−s), ε is then a posteriori independent
normal with variances d = 1 / (1 + κλ) and means m = κdt, where t = B'(b − Aau), and a node costs O(q).

By Price's theorem, the derivative of an expectation with respect to the covariance Ω of (γ, s) is half
the expected Hessian. So the score of Ω is ½ E[∇²g / g], which inverts nothing and holds on every boundary.
"""

import math
from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.kernels.jit import kernel

Index = np.uint64  # unsigned, so that loops over rows vectorise


class Scratch(NamedTuple):
    """One subject's working arrays, for q random effects and K nodes."""

    gram: Floats  # (q, q) A
    cross: Floats  # (q,) b
    basis: Floats  # (q, q) B
    image: Floats  # (q, q) AB
    spectrum: Floats  # (q,) λ
    t0: Floats  # (q,) B'b
    t1: Floats  # (q,) B'Aa, so that t = t0 − u t1
    ones: Floats  # (K,)
    u: Floats  # (K,)
    weight: Floats  # (K,) posterior probability
    kappa: Floats  # (K,)
    g_s: Floats  # (K,) derivative of log g in s, at a fixed mean of γ
    g_ss: Floats  # (K,)
    m: Floats  # (q, K)
    d: Floats  # (q, K)
    gamma: Floats  # (q, K) posterior mean of γ, less `centre`
    h: Floats  # (q, K) derivative of log g in the mean of γ
    centre: Floats  # (q,) E[κγ] / E[κ]
    spread: Floats  # (q, q) E[κ (γ − centre)(γ − centre)'], lower triangle
    rows: Floats  # (2, longest series)


def make_scratch(q: int, nodes: int, longest: int) -> Scratch:
    shapes: dict[str, tuple[int, ...]] = {
        **dict.fromkeys(("gram", "basis", "image", "spread"), (q, q)),
        **dict.fromkeys(("cross", "spectrum", "t0", "t1", "centre"), (q,)),
        **dict.fromkeys(("ones", "u", "weight", "kappa", "g_s", "g_ss"), (nodes,)),
        **dict.fromkeys(("m", "d", "gamma", "h"), (q, nodes)),
        "rows": (2, longest),
    }
    return Scratch(**{name: np.ones(shape) for name, shape in shapes.items()})


class Sums(NamedTuple):
    """The scalars of a subject: its number of rows, and r'D⁻¹r, a'b and a'Aa."""

    n: float
    rr: float
    ab: float
    aa: float


# Nothing here allocates, and passing the Scratch or counting references to it would take most of the time.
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
    at: Scratch,
    out: Floats,
) -> None:
    """Fill a row of `out` for each subject of `offsets`.

    x, z and w have a row for each column of the design, `precision` is exp(−Wτ), `loading` is a and
    `factor` is F. `rule` holds Gauss–Hermite nodes and the logs of their weights over the normal density.
    A row of `out` is: the log-likelihood without its terms in 2π and Wτ; the scores of β and τ; E[∇g / g],
    with s last; and the lower triangle of E[∇²g / g], row by row.
    """
    first_within, first_effect = 1 + len(x), 1 + len(x) + len(w)
    for i in range(len(offsets) - 1):
        start, n = np.uint64(offsets[i]), np.uint64(offsets[i + 1] - offsets[i])
        rr = _cross_products(z, residual, precision, start, n, at)
        _diagonalise(factor, at)
        ab, aa = _project(loading, at)
        out[i, 0] = _posterior(Sums(float(n), rr, ab, aa), sigma, rule, at)
        mean_kappa = _effect_moments(loading, at)
        _effect_scores(mean_kappa, at, out[i, first_effect:])
        _row_scores(z, residual, precision, start, n, mean_kappa, at)
        _sum_rows(x, start, n, at.rows[0], out[i, 1:first_within])
        _sum_rows(w, start, n, at.rows[1], out[i, first_within:first_effect])


@_helper
def _cross_products(z: Floats, r: Floats, precision: Floats, start: Index, n: Index, at: Scratch) -> float:
    for a in range(len(z)):
        for b in range(a + 1):
            total = 0.0
            for j in range(start, start + n):
                total += z[a, j] * z[b, j] * precision[j]
            at.gram[a, b] = at.gram[b, a] = total
        total = 0.0
        for j in range(start, start + n):
            total += z[a, j] * r[j] * precision[j]
        at.cross[a] = total
    total = 0.0
    for j in range(start, start + n):
        total += r[j] * r[j] * precision[j]
    return total


@_helper
def _diagonalise(factor: Floats, at: Scratch) -> None:
    """Jacobi rotations of F's columns, until B'AB is diagonal."""
    q, basis, image = len(factor), at.basis, at.image
    for a in range(q):
        for b in range(q):
            total = 0.0
            for c in range(q):
                total += at.gram[a, c] * factor[c, b]
            basis[a, b], image[a, b] = factor[a, b], total
    for _ in range(30):
        rotated = False
        for a in range(q):
            for b in range(a):
                aa = bb = ab = 0.0
                for c in range(q):
                    aa += basis[c, a] * image[c, a]
                    bb += basis[c, b] * image[c, b]
                    ab += basis[c, a] * image[c, b]
                if abs(ab) > 1e-14 * (abs(aa) + abs(bb)):
                    rotated, half = True, 0.5 * (bb - aa)
                    tangent = ab / (half + math.copysign(math.sqrt(half * half + ab * ab), half))
                    cosine = 1.0 / math.sqrt(1.0 + tangent * tangent)
                    for c in range(q):
                        left, right = cosine * basis[c, a], cosine * basis[c, b]
                        basis[c, a], basis[c, b] = left - tangent * right, right + tangent * left
                        left, right = cosine * image[c, a], cosine * image[c, b]
                        image[c, a], image[c, b] = left - tangent * right, right + tangent * left
        if not rotated:
            break


@_helper
def _project(loading: Floats, at: Scratch) -> tuple[float, float]:
    """Fill λ, t0 and t1, and return a'b and a'Aa."""
    ab = aa = 0.0
    for a in range(len(loading)):
        value = t0 = t1 = 0.0
        for c in range(len(loading)):
            value += at.basis[c, a] * at.image[c, a]
            t0 += at.basis[c, a] * at.cross[c]
            t1 += at.image[c, a] * loading[c]
            aa += loading[a] * at.gram[a, c] * loading[c]
        at.spectrum[a], at.t0[a], at.t1[a] = max(value, 0.0), t0, t1
        ab += loading[a] * at.cross[a]
    return ab, aa


@_helper
def _visit(u: float, k: int, sums: Sums, sigma: float, at: Scratch) -> tuple[float, float, float]:
    """Make u node k. Return the log of g times the density of u, its slope, and minus its curvature."""
    kappa = math.exp(-sigma * u)
    penalised = sums.rr - u * (2.0 * sums.ab - u * sums.aa)
    penalty, determinant, g_s, g_ss = 0.0, 1.0, -0.5 * sums.n, 0.0
    along, along_s, along_twice = sums.ab - u * sums.aa, 0.0, sums.aa  # derivatives along a, over κ
    for c in range(len(at.t0)):
        d, t = 1.0 / (1.0 + kappa * at.spectrum[c]), at.t0[c] - u * at.t1[c]
        m = kappa * d * t
        at.m[c, k], at.d[c, k] = m, d
        penalised -= t * m
        penalty += m * m
        determinant *= d
        g_s += 0.5 * (1.0 - d)
        g_ss += d * (m * m - 0.5 * (1.0 - d))
        along -= at.t1[c] * m
        along_s += at.t1[c] * m * d
        along_twice -= kappa * at.t1[c] * at.t1[c] * d
    squares = max(kappa * penalised - penalty, 0.0)  # of the residuals at the posterior mean of γ
    g_s, g_ss = g_s + 0.5 * squares, g_ss - 0.5 * squares
    at.u[k], at.kappa[k], at.g_s[k], at.g_ss[k] = u, kappa, g_s, g_ss
    value = 0.5 * (math.log(determinant) - squares - penalty - u * (sums.n * sigma + u))
    bend = 1.0 - sigma * sigma * g_ss + kappa * (2.0 * sigma * (along - along_s) + along_twice)
    return value, sigma * g_s + kappa * along - u, bend


@_helper
def _mode(sums: Sums, sigma: float, at: Scratch) -> tuple[float, float]:
    """The posterior mode of u and the SD that its curvature implies, by Newton steps within a bracket."""
    u, below, above, bend = 0.0, -math.inf, math.inf, 1.0
    for _ in range(60):
        slope, bend = _visit(u, 0, sums, sigma, at)[1:]
        bend = max(bend, 0.5)
        below, above = (u, above) if slope > 0 else (below, u)
        u += math.copysign(min(abs(slope) / bend, 2.0 / sigma), slope)
        if not slope * slope > 1e-4 * bend:
            break
        if not below < u < above:
            u = 0.5 * (below + above)
    return u, 1.0 / math.sqrt(bend)


@_helper
def _posterior(sums: Sums, sigma: float, rule: Floats, at: Scratch) -> float:
    """Place the nodes about the mode, give each its posterior probability, and return log E g."""
    count = len(at.u)
    mode, width = _mode(sums, sigma, at) if sigma > 0 else (0.0, 1.0)
    top, total = -math.inf, 0.0
    for k in range(count):
        at.weight[k] = rule[1, k] + _visit(mode + width * rule[0, k], k, sums, sigma, at)[0]
        top = max(top, at.weight[k])
    for k in range(count):
        at.weight[k] = math.exp(at.weight[k] - top)
        total += at.weight[k]
    for k in range(count):
        at.weight[k] /= total
    return top + math.log(total * width)


@_helper
def _expect(at: Scratch, first: Floats, second: Floats, third: Floats) -> float:
    """The posterior mean of a product."""
    total = 0.0
    for k in range(len(at.u)):
        total += at.weight[k] * first[k] * second[k] * third[k]
    return total


@_helper
def _effect_moments(loading: Floats, at: Scratch) -> float:
    """Fill h = κ(b − Aγ) at each node and the moments of γ, and return E[κ]."""
    q, count = at.m.shape
    for a in range(q):
        for k in range(count):
            at.gamma[a, k], at.h[a, k] = loading[a] * at.u[k], at.cross[a] * at.kappa[k]
        for c in range(q):
            for k in range(count):
                at.gamma[a, k] += at.basis[a, c] * at.m[c, k]
    mean_kappa = _expect(at, at.kappa, at.ones, at.ones)
    for a in range(q):
        for c in range(q):
            for k in range(count):
                at.h[c, k] -= at.gram[c, a] * at.gamma[a, k] * at.kappa[k]
        at.centre[a] = _expect(at, at.kappa, at.gamma[a], at.ones) / mean_kappa
        for k in range(count):
            at.gamma[a, k] -= at.centre[a]
        for b in range(a + 1):
            at.spread[a, b] = _expect(at, at.kappa, at.gamma[a], at.gamma[b])
    for c in range(q):
        variance = _expect(at, at.kappa, at.d[c], at.ones)
        for a in range(q):
            for b in range(a + 1):
                at.spread[a, b] += at.basis[a, c] * at.basis[b, c] * variance
    return mean_kappa


@_helper
def _effect_scores(mean_kappa: float, at: Scratch, out: Floats) -> None:
    """E[∇g / g], then E[∇²g / g] = E[∇log g ∇log g' + ∇²log g].

    In the mean of γ, ∇²log g = −κA + κ² AB diag(d) B'A. The derivative of h in s is −h + κ AB (m d).
    """
    q = len(at.h)
    second = out[q + 1 :]
    with_scale = second[q * (q + 1) // 2 :]
    out[q] = _expect(at, at.g_s, at.ones, at.ones)
    with_scale[q] = _expect(at, at.g_s, at.g_s, at.ones) + _expect(at, at.g_ss, at.ones, at.ones)
    for a in range(q):
        out[a] = _expect(at, at.h[a], at.ones, at.ones)
        with_scale[a] = _expect(at, at.h[a], at.g_s, at.ones) - out[a]
        for b in range(a + 1):
            product = _expect(at, at.h[a], at.h[b], at.ones)
            second[a * (a + 1) // 2 + b] = product - mean_kappa * at.gram[a, b]
    for c in range(q):
        variance, drift = _expect(at, at.kappa, at.kappa, at.d[c]), _expect(at, at.kappa, at.m[c], at.d[c])
        for a in range(q):
            with_scale[a] += at.image[a, c] * drift
            for b in range(a + 1):
                second[a * (a + 1) // 2 + b] += at.image[a, c] * at.image[b, c] * variance


@_helper
def _row_scores(
    z: Floats, r: Floats, precision: Floats, start: Index, n: Index, mean_kappa: float, at: Scratch
) -> None:
    """The derivatives in each row's mean and log variance, from E[κe] and E[κe²], where e = r − z'γ."""
    mean, within = at.rows[0], at.rows[1]
    for j in range(n):
        mean[j], within[j] = r[start + j], 0.0
    for a in range(len(z)):
        for j in range(n):
            mean[j] -= at.centre[a] * z[a, start + j]
        for b in range(a + 1):
            entry = at.spread[a, b] if a == b else 2.0 * at.spread[a, b]
            for j in range(n):
                within[j] += entry * z[a, start + j] * z[b, start + j]
    for j in range(n):
        within[j] = 0.5 * (precision[start + j] * (within[j] + mean_kappa * mean[j] * mean[j]) - 1.0)
        mean[j] *= mean_kappa * precision[start + j]


@_helper
def _sum_rows(design: Floats, start: Index, n: Index, rows: Floats, out: Floats) -> None:
    for a in range(len(design)):
        total = 0.0
        for j in range(n):
            total += design[a, start + j] * rows[j]
        out[a] = total
