"""The MMRM's passes over the patterns of visits that occur in the data.

Pattern g has the visits where `seen[g]` is true, and the pseudo-subjects `bounds[g]:bounds[g + 1]` (see
estimators/mmrm/patterns.py). Each of those has a row for all T visits, which is zero at the visits that
the pattern lacks. A pattern's covariance V is the part of Σ that belongs to its visits.
"""

import math

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.kernels.jit import kernel
from workbench.kernels.linking import loop_body

DESIGN, RESIDUAL = range(2)  # the two halves of the result of `pattern_products`


@kernel(no_cfunc_wrapper=True)
def solve_patterns(
    sigma: Floats, seen: np.ndarray, counts: Floats, bounds: Ints, rows: Floats,
    space: Floats, precisions: Floats, solved: Floats,
) -> float:  # fmt: skip
    """Invert each pattern's V, and return the sum of `counts` times log|V|.

    `precisions` (G, T, T) and `solved` (R, T, k) start as zeros, and receive V⁻¹ and V⁻¹ times `rows`.
    `space` (T, T) is for scratch work. Returns NaN if some V is not positive definite.
    """
    log_det = 0.0
    for g in range(len(seen)):
        log_det += counts[g] * _invert_part(sigma, seen[g], space, precisions[g])
        for a in range(len(sigma)):
            for b in range(len(sigma)):
                if seen[g, a] and seen[g, b]:
                    entry = precisions[g, a, b]
                    for s in range(np.uint64(bounds[g]), np.uint64(bounds[g + 1])):
                        for c in range(rows.shape[2]):
                            solved[s, a, c] += entry * rows[s, b, c]
    return log_det


@loop_body
def _invert_part(sigma: Floats, seen: np.ndarray, space: Floats, inverse: Floats) -> float:
    """Turn `inverse` from zeros into V⁻¹, and return log|V|, or NaN.

    With V = LDL', elimination leaves D's entry on the diagonal of `space`, and L⁻¹'s row to the left of it.
    """
    size = len(sigma)
    for a in range(size):
        for b in range(size):
            space[a, b] = sigma[a, b] if seen[a] & seen[b] else 0.0
    log_det = 0.0
    for k in range(size):
        if not seen[k]:
            continue
        pivot = space[k, k]
        if not 0.0 < pivot < math.inf:
            return math.nan
        log_det += math.log(pivot)
        space[k, k] = 1.0
        for a in range(size):
            if not seen[a]:
                continue
            factor = space[k, a] / pivot
            if a <= k:
                for b in range(k + 1):
                    inverse[a, b] += factor * space[k, b]
            else:
                space[a, k] = 0.0
                for b in range(size):
                    space[a, b] -= factor * space[k, b]
    return log_det


@kernel(no_cfunc_wrapper=True)
def pattern_products(
    columns: Floats, bounds: Ints, counts: Floats, precisions: Floats, reml: bool,
    lefts: Floats, sigma_score: Floats,
) -> None:  # fmt: skip
    """Fill `lefts` (G, 2, T, T) with the left factors of the information's traces, and add to the score of Σ.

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
                lefts[g, DESIGN, a, b] = lefts[g, DESIGN, b, a] = kept - design
                lefts[g, RESIDUAL, a, b] = lefts[g, RESIDUAL, b, a] = residual
                sigma_score[a, b] += (residual - kept) / 2
                sigma_score[b, a] = sigma_score[a, b]
