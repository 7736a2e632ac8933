"""The MMRM's passes over the patterns of visits that occur in the data.

Pattern g has the visits where `seen[g]` is true, and the pseudo-subjects `bounds[g]:bounds[g + 1]` (see
estimators/mmrm/patterns.py). Each of those has a row for all T visits, which is zero at the visits that
the pattern lacks. A pattern's covariance V is the part of Σ that belongs to its visits.
"""

import math

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.kernels.jit import kernel
from workbench.kernels.linalg import cholesky, cholesky_inverse, log_determinant

DESIGN, RESIDUAL = range(2)  # the two halves of the result of `pattern_products`


@kernel
def solve_patterns(
    sigma: Floats, seen: np.ndarray, counts: Floats, bounds: Ints, rows: Floats,
    precisions: Floats, solved: Floats,
) -> float:  # fmt: skip
    """Invert each pattern's V, and return the sum of `counts` times log|V|.

    Adds V⁻¹ to `precisions` (G, T, T), and V⁻¹ times `rows` to `solved` (R, T, k). Returns NaN if some V
    is not positive definite.
    """
    visits = np.empty(len(sigma), np.uint64)
    space = np.empty(sigma.size)
    log_det = 0.0
    for g in range(len(seen)):
        size = 0
        for visit in range(len(sigma)):
            visits[size] = visit  # the next visit overwrites this one, unless the pattern has it
            size += seen[g, visit]
        matrix = space[: size * size].reshape((size, size))
        for a in range(size):
            for b in range(a + 1):
                matrix[a, b] = sigma[visits[a], visits[b]]
        if not cholesky(matrix):
            return math.nan
        log_det += counts[g] * log_determinant(matrix)
        cholesky_inverse(matrix)

        for a in range(size):
            for b in range(size):
                visit_a = visits[a]
                visit_b = visits[b]
                entry = matrix[a, b]
                precisions[g, visit_a, visit_b] += entry
                for s in range(np.uint64(bounds[g]), np.uint64(bounds[g + 1])):
                    for c in range(rows.shape[2]):
                        solved[s, visit_a, c] += entry * rows[s, visit_b, c]
    return log_det


@kernel
def pattern_products(
    columns: Floats, bounds: Ints, counts: Floats, precisions: Floats, reml: bool,
    lefts: Floats, sigma_score: Floats,
) -> None:  # fmt: skip
    """Fill `lefts` (2, G, T, T) with the left factors of the information's traces, and add to the score of Σ.

    `columns` (R, T, k) holds each pseudo-subject's [A u], where u is the last column. A pattern's `RESIDUAL`
    is its sum of uu'. Its `DESIGN` is the sum of V⁻¹, less twice that of AA' under REML.
    """
    last = np.uint64(columns.shape[2] - 1)
    n_design = last if reml else np.uint64(0)
    for g in range(len(bounds) - 1):
        for a in range(columns.shape[1]):
            for b in range(a + 1):
                design = residual = 0.0
                for s in range(np.uint64(bounds[g]), np.uint64(bounds[g + 1])):
                    residual += columns[s, a, last] * columns[s, b, last]
                    for c in range(n_design):
                        design += columns[s, a, c] * columns[s, b, c]
                kept = counts[g] * precisions[g, a, b] - design
                lefts[DESIGN, g, a, b] = lefts[DESIGN, g, b, a] = kept - design
                lefts[RESIDUAL, g, a, b] = lefts[RESIDUAL, g, b, a] = residual
                sigma_score[a, b] += (residual - kept) / 2
                sigma_score[b, a] = sigma_score[a, b]
