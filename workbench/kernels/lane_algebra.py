"""Small dense algebra on arrays of `Lanes`: one vector or matrix for each subject, in place."""

import numpy as np

from workbench.arrays import Floats
from workbench.kernels.jit import kernel
from workbench.kernels.lanes import LaneArray, Lanes, inlined, inner, log, repeat, total
from workbench.kernels.linking import loop_body


@inlined
def clear(u: LaneArray) -> None:
    for a in range(len(u)):
        u[a] = repeat(0.0)


@inner
def clear_matrix(s: LaneArray) -> None:
    for a in range(len(s)):
        clear(s[a])


@loop_body
def dot(u: LaneArray, v: LaneArray | Floats) -> Lanes:
    """u'v, over the length of v."""
    result = repeat(0.0)
    for a in range(len(v)):
        result += u[a] * v[a]
    return result


@inlined
def quadratic(s: LaneArray, u: LaneArray) -> Lanes:
    """u'Su, from the lower triangle of a symmetric S."""
    result = repeat(0.0)
    for a in range(len(u)):
        half = 0.5 * s[a, a] * u[a]
        for b in range(a):
            half += s[a, b] * u[b]
        result += half * u[a]
    return result + result


@loop_body
def add_scaled(out: LaneArray, u: LaneArray, scale: Lanes) -> None:
    """out += scale * u."""
    for a in range(len(u)):
        out[a] += scale * u[a]


@loop_body
def add_outer(out: LaneArray, u: LaneArray, scale: Lanes) -> None:
    """Add scale * uu' to the lower triangle of the leading block of `out`."""
    for a in range(len(u)):
        scaled = scale * u[a]
        for b in range(a + 1):
            out[a, b] += scaled * u[b]


@inlined
def add_cross(out: LaneArray, u: LaneArray, v: LaneArray, scale: Lanes) -> None:
    """out += scale * uv'."""
    for a in range(len(u)):
        add_scaled(out[a], v, scale * u[a])


@inlined
def vech_outer(out: LaneArray, u: LaneArray) -> None:
    """The lower triangle of uu', column by column."""
    k = np.uint64(0)
    for a in range(len(u)):
        for b in range(np.uint64(a), np.uint64(len(u))):
            out[k] = u[a] * u[b]
            k += np.uint64(1)


@inner
def mirror(s: LaneArray) -> None:
    """Copy the lower triangle to the upper."""
    for a in range(len(s)):
        for b in range(a):
            s[b, a] = s[a, b]


@inner
def multiply(out: LaneArray, left: LaneArray, right: LaneArray) -> None:
    """out = left' right."""
    for a in range(left.shape[1]):
        for b in range(right.shape[1]):
            entry = repeat(0.0)
            for c in range(len(left)):
                entry += left[c, a] * right[c, b]
            out[a, b] = entry


@inner
def congruence(out: LaneArray, t: LaneArray, s: LaneArray, spare: LaneArray) -> None:
    """out = T'ST for a symmetric S, which may be `out` itself."""
    multiply(spare, s, t)
    multiply(out, t, spare)


@inner
def kronecker(out: LaneArray, t: LaneArray, scale: Lanes) -> None:
    """scale * tr(E T' F T) / 2, for the unit matrices of vech: E by row, and F by column."""
    q = np.uint64(len(t))
    row = np.uint64(0)
    for a in range(q):
        for b in range(a, q):
            column = np.uint64(0)
            weight = 0.5 * scale if a == b else scale
            for c in range(q):
                left = weight * t[c, a]
                right = weight * t[c, b]
                out[row, column] = left * t[c, b]
                for d in range(c + np.uint64(1), q):
                    out[row, column + d - c] = left * t[d, b] + right * t[d, a]
                column += q - c
            row += np.uint64(1)


@inner
def trace_product(s: LaneArray, t: LaneArray) -> Lanes:
    """tr(S'T)."""
    result = repeat(0.0)
    for a in range(len(s)):
        result += dot(s[a], t[a])
    return result


@inner
def invert(s: LaneArray) -> Lanes:
    """Invert a positive definite matrix by Gauss-Jordan steps, and return its log-determinant."""
    determinant = repeat(1.0)
    for k in range(len(s)):
        determinant *= s[k, k]
        pivot = 1.0 / s[k, k]
        s[k, k] = repeat(1.0)
        for b in range(len(s)):
            s[k, b] *= pivot
        for a in range(len(s)):
            if a != k:
                factor = 0.0 - s[a, k]
                s[a, k] = repeat(0.0)
                add_scaled(s[a], s[k], factor)
    return log(determinant)


@inner
def fill(out: LaneArray, matrix: Floats) -> None:
    """Give every subject the same matrix."""
    for a in range(matrix.shape[0]):
        for b in range(matrix.shape[1]):
            out[a, b] = repeat(matrix[a, b])


@kernel(no_cpython_wrapper=True, no_cfunc_wrapper=True)
def vector_total(u: LaneArray) -> Floats:
    """The sum over subjects."""
    out = np.empty(len(u))
    for a in range(len(u)):
        out[a] = total(u[a])
    return out


@kernel(no_cpython_wrapper=True, no_cfunc_wrapper=True)
def symmetric_total(s: LaneArray) -> Floats:
    """The sum over subjects of symmetric matrices, from their lower triangles."""
    out = np.empty((len(s), len(s)))
    for a in range(len(s)):
        for b in range(a + 1):
            out[a, b] = out[b, a] = total(s[a, b])
    return out
