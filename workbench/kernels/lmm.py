"""The linear mixed model's passes over subjects.

With Z = QR for each subject, the rows of A = [X y] split into C = Q'A, which has q rows, and the
rest, A - QC. The rest has covariance σ²I. C has σ²V, with V = I + RΛR' and Λ = Σ / σ², so the
likelihood needs no matrix larger than q x q, and no difference of large sums.
"""

import math

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.kernels.jit import kernel
from workbench.kernels.lane_algebra import add_outer, clear_matrix, dot, fill, invert, multiply
from workbench.kernels.lanes import LaneArray, Lanes, as_lanes, inlined, inner, repeat, total, zeros

_DEPENDENT = 1e-20  # a column of Z that keeps less than this share of its squared length adds no rank


@kernel
def split_rows(rows: Floats, z: Floats, offsets: Ints, roots: Floats, between: Floats) -> None:
    """Overwrite `z` (q, N) with Q and `rows` (N, p + 1) with A - QC, by Gram-Schmidt.

    Adds R to `roots` (q, q, m) and C to `between` (m, q, p + 1). Where a subject's Z lacks full rank,
    rows of both stay zero.
    """
    q, width = len(z), rows.shape[1]
    for i in range(len(offsets) - 1):
        first, last = np.uint64(offsets[i]), np.uint64(offsets[i + 1])
        for a in range(q):
            before = _dot(z, a, a, first, last)
            for _ in range(2):  # the second sweep removes what rounding left of the first
                for b in range(a):
                    overlap = _dot(z, a, b, first, last)
                    roots[b, a, i] += overlap
                    for j in range(first, last):
                        z[a, j] -= overlap * z[b, j]
            after = _dot(z, a, a, first, last)
            scale = 1 / math.sqrt(after) if after > _DEPENDENT * before else 0.0
            roots[a, a, i] = after * scale
            for j in range(first, last):
                z[a, j] *= scale
                entry = z[a, j]
                for c in range(width):
                    between[i, a, c] += entry * rows[j, c]
            for j in range(first, last):
                entry = z[a, j]
                for c in range(width):
                    rows[j, c] -= entry * between[i, a, c]


@inlined
def _dot(z: Floats, a: int, b: int, first: np.uint64, last: np.uint64) -> float:
    result = 0.0
    for j in range(first, last):
        result += z[a, j] * z[b, j]
    return result


@kernel
def subject_grams(rows: Floats, offsets: Ints, out: Floats) -> None:
    """Add the lower triangle of each subject's rows'rows, row by row, to its line of `out`."""
    for i in range(len(offsets) - 1):
        first, last = np.uint64(offsets[i]), np.uint64(offsets[i + 1])
        start = np.uint64(0)
        for a in range(rows.shape[1]):
            size = np.uint64(a + 1)
            for j in range(first, last):
                entry = rows[j, a]
                for b in range(size):
                    out[i, start + b] += entry * rows[j, b]
            start += size


@kernel
def likelihood_sums(
    root_tiles: Floats, relative_cov: Floats, weight_tiles: Floats, residual_tiles: Floats,
    scatter_tiles: Floats, precision_tiles: Floats, scalars: Floats, outer: Floats, products: Floats,
) -> None:  # fmt: skip
    """The weighted sums over subjects that Fisher scoring needs, for each of r fits at once.

    The last two axes of `*_tiles` run over subjects. With e a subject's residual (r, q), u = R'V⁻¹e
    and g = (1, R'V⁻¹R's lower triangle, row by row), this fills

        scalars (r, 2)       Σ w log|V| and Σ w e'V⁻¹e
        outer (r, q, q)      Σ w uu'
        products (r, ., .)   Σ w gg'

    and overwrites e with w V⁻¹e. Each of `scatter` (r, s, q) counts as a further e. `precision`
    (r, q, q) receives V⁻¹, unless it is empty.
    """
    roots, weights = as_lanes(root_tiles), as_lanes(weight_tiles)
    residuals, scatter = as_lanes(residual_tiles), as_lanes(scatter_tiles)
    precisions = as_lanes(precision_tiles)
    q, size = len(roots), products.shape[1]
    cov, root, spare, precision = zeros((q, q)), zeros((q, q)), zeros((q, q)), zeros((q, q))
    vectors, uu, g, gg = zeros((3, q)), zeros((q, q)), zeros((1, size)), zeros((size, size))
    for k in range(len(weights)):
        fill(cov, relative_cov[k])
        clear_matrix(uu)
        clear_matrix(gg)
        log_det, squares = repeat(0.0), repeat(0.0)
        for t in range(weights.shape[1]):
            w = weights[k, t]
            for a in range(q):
                for b in range(q):
                    root[a, b] = roots[a, b, t]
            log_det += w * _invert_covariance(root, cov, spare, precision)
            _add_information(root, precision, w, spare, g, gg)
            for s in range(scatter.shape[1] + 1):
                for a in range(q):
                    vectors[0, a] = scatter[k, s, a, t] if s < scatter.shape[1] else residuals[k, a, t]
                squares += w * _add_residual(root, precision, w, vectors, uu)
            for a in range(q):
                residuals[k, a, t] = w * vectors[1, a]
                for b in range(q if len(precisions) else 0):
                    precisions[k, a, b, t] = precision[a, b]
        scalars[k, 0], scalars[k, 1] = total(log_det), total(squares)
        _store_total(uu, outer[k])
        _store_total(gg, products[k])


@inlined
def _invert_covariance(root: LaneArray, cov: LaneArray, spare: LaneArray, precision: LaneArray) -> Lanes:
    """Put V⁻¹ in `precision`, and return log|V|."""
    for a in range(len(root)):
        for b in range(len(root)):
            spare[a, b] = dot(root[a], cov[b])
        for b in range(a + 1):
            precision[a, b] = precision[b, a] = dot(spare[a], root[b])
        precision[a, a] += 1.0
    return invert(precision)


@inlined
def _add_information(
    root: LaneArray, precision: LaneArray, w: Lanes, spare: LaneArray, g: LaneArray, gg: LaneArray
) -> None:
    multiply(spare, root, precision)
    g[0, 0] = repeat(1.0)
    place = 1
    for a in range(len(root)):
        for b in range(a + 1):
            entry = repeat(0.0)
            for c in range(b + 1):
                entry += spare[a, c] * root[c, b]
            g[0, place] = entry
            place += 1
    add_outer(gg, g[0], w)


@inlined
def _add_residual(
    root: LaneArray, precision: LaneArray, w: Lanes, vectors: LaneArray, uu: LaneArray
) -> Lanes:
    """From e in the first row of `vectors`, put V⁻¹e and u in the others, and return e'V⁻¹e."""
    e, solved, u = vectors[0], vectors[1], vectors[2]
    for a in range(len(e)):
        solved[a] = dot(precision[a], e)
        u[a] = repeat(0.0)
        for b in range(a + 1):
            u[a] += root[b, a] * solved[b]
    add_outer(uu, u, w)
    return dot(e, solved)


@inner
def _store_total(lower: LaneArray, out: Floats) -> None:
    for a in range(len(out)):
        for b in range(a + 1):
            out[a, b] = out[b, a] = total(lower[a, b])
