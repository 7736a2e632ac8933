"""The linear mixed model's passes over rows and over subjects.

Write Z = QR for each subject. The rows of A = [X y] then split into two independent parts:

    between   C = Q'A, with q rows and covariance σ²V, where V = I + RΛR' and Λ = Σ / σ²
    within    A - QC, with covariance σ²I

So the likelihood needs no matrix larger than q x q, and no difference of large sums. With e the
residual of C, the other symbols are u = R'V⁻¹e and G = R'V⁻¹R, and w is the subject's weight.
"""

import math

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.kernels.jit import kernel
from workbench.kernels.lane_algebra import add_outer, clear_matrix, dot, fill, invert, multiply
from workbench.kernels.lanes import LaneArray, Lanes, as_lanes, inlined, inner, repeat, total, zeros

LOG_DET, SQUARES = range(2)  # the columns of `scalars` in `likelihood_sums`
_RESIDUAL, _SOLVED, _U = range(3)  # the rows of its work space `vectors`: e, V⁻¹e and u
_DEPENDENT = 1e-20  # a column of Z that keeps less than this share of its squared length adds no rank


@kernel
def split_rows(rows: Floats, z: Floats, offsets: Ints, roots: Floats, between: Floats) -> None:
    """Split each subject's rows into the between and the within part, by Gram-Schmidt.

    Overwrites `z` (q, N) with Q, and `rows` (N, p + 1) with A - QC. Adds R to `roots` (q, q, m), and C to
    `between` (m, q, p + 1). Where a subject's Z lacks full rank, some rows of R and C stay zero.
    """
    width = rows.shape[1]
    for i in range(len(offsets) - 1):
        first = np.uint64(offsets[i])
        last = np.uint64(offsets[i + 1])
        for a in range(len(z)):
            # Make column a of Z orthogonal to the earlier ones.
            before = _dot(z, a, a, first, last)
            for _ in range(2):  # the second sweep removes what rounding left of the first
                for b in range(a):
                    overlap = _dot(z, a, b, first, last)
                    roots[b, a, i] += overlap
                    for j in range(first, last):
                        z[a, j] -= overlap * z[b, j]
            after = _dot(z, a, a, first, last)

            # Give it length 1, and project A on it.
            scale = 1 / math.sqrt(after) if after > _DEPENDENT * before else 0.0
            roots[a, a, i] = after * scale
            for j in range(first, last):
                z[a, j] *= scale
                entry = z[a, j]
                for c in range(width):
                    between[i, a, c] += entry * rows[j, c]

            # Take that projection out of A.
            for j in range(first, last):
                entry = z[a, j]
                for c in range(width):
                    rows[j, c] -= entry * between[i, a, c]


@inlined
def _dot(z: Floats, a: int, b: int, first: np.uint64, last: np.uint64) -> float:
    """The inner product of columns a and b of one subject's Z."""
    result = 0.0
    for j in range(first, last):
        result += z[a, j] * z[b, j]
    return result


@kernel
def subject_grams(rows: Floats, offsets: Ints, out: Floats) -> None:
    """Add to `out[i]` the Gram matrix of subject i's `rows`, as its lower triangle, row by row."""
    for i in range(len(offsets) - 1):
        first = np.uint64(offsets[i])
        last = np.uint64(offsets[i + 1])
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

    Each of `*_tiles` has two more axes than are listed here. They run over tiles of subjects, and
    over the subjects of a tile. The inputs are

        root (q, q)              R
        relative_cov (r, q, q)   Λ
        weight (r,)              w
        residual (r, q)          e, which is overwritten with w V⁻¹e
        scatter (r, s, q)        further residuals, each of which counts as e does

    With g the vector of 1 and then G's lower triangle, row by row, the outputs are

        precision (r, q, q)      V⁻¹, unless the array is empty
        scalars (r, 2)           Σ w log|V| and Σ w e'V⁻¹e
        outer (r, q, q)          Σ w uu'
        products (r, ., .)       Σ w gg'
    """
    roots = as_lanes(root_tiles)
    weights = as_lanes(weight_tiles)
    residuals = as_lanes(residual_tiles)
    scatter = as_lanes(scatter_tiles)
    precisions = as_lanes(precision_tiles)
    q = len(roots)
    size = products.shape[1]
    n_scatter = scatter.shape[1]

    cov = zeros((q, q))
    root = zeros((q, q))
    spare = zeros((q, q))
    precision = zeros((q, q))
    vectors = zeros((3, q))
    uu = zeros((q, q))
    g = zeros((1, size))
    gg = zeros((size, size))
    for fit in range(len(weights)):
        fill(cov, relative_cov[fit])
        clear_matrix(uu)
        clear_matrix(gg)
        log_det = repeat(0.0)
        squares = repeat(0.0)
        for tile in range(weights.shape[1]):
            w = weights[fit, tile]
            for a in range(q):
                for b in range(q):
                    root[a, b] = roots[a, b, tile]
            log_det += w * _invert_covariance(root, cov, spare, precision)
            _add_information(root, precision, w, spare, g, gg)
            for s in range(n_scatter + 1):  # e itself comes last, so that V⁻¹e stays in `vectors`
                for a in range(q):
                    entry = scatter[fit, s, a, tile] if s < n_scatter else residuals[fit, a, tile]
                    vectors[_RESIDUAL, a] = entry
                squares += w * _add_residual(root, precision, w, vectors, uu)
            for a in range(q):
                residuals[fit, a, tile] = w * vectors[_SOLVED, a]
                if len(precisions):
                    for b in range(q):
                        precisions[fit, a, b, tile] = precision[a, b]
        scalars[fit, LOG_DET] = total(log_det)
        scalars[fit, SQUARES] = total(squares)
        _store_total(uu, outer[fit])
        _store_total(gg, products[fit])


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
    """Put g in the only row of `g`, and add w gg' to `gg`."""
    multiply(spare, root, precision)
    g[0, 0] = repeat(1.0)
    place = 1
    for a in range(len(root)):
        for b in range(a + 1):
            entry = repeat(0.0)
            for c in range(b + 1):  # R is upper triangular
                entry += spare[a, c] * root[c, b]
            g[0, place] = entry
            place += 1
    add_outer(gg, g[0], w)


@inlined
def _add_residual(
    root: LaneArray, precision: LaneArray, w: Lanes, vectors: LaneArray, uu: LaneArray
) -> Lanes:
    """From e, fill in the other rows of `vectors`, add w uu' to `uu`, and return e'V⁻¹e."""
    e = vectors[_RESIDUAL]
    solved = vectors[_SOLVED]
    u = vectors[_U]
    for a in range(len(e)):
        solved[a] = dot(precision[a], e)
        u[a] = repeat(0.0)
        for b in range(a + 1):
            u[a] += root[b, a] * solved[b]
    add_outer(uu, u, w)
    return dot(e, solved)


@inner
def _store_total(lower: LaneArray, out: Floats) -> None:
    """Fill the symmetric `out` with the sums over the lanes of a lower triangle."""
    for a in range(len(out)):
        for b in range(a + 1):
            out[a, b] = out[b, a] = total(lower[a, b])
