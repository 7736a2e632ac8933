"""The MMRM's passes over patterns of visits.

Pattern g has the visits where `seen[g]` is true, and the stand-ins `bounds[g]:bounds[g + 1]`. Each of
those has a row for all T visits, which is zero at the visits that the pattern lacks.
"""

import math

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.kernels.jit import kernel
from workbench.kernels.linalg import cholesky, cholesky_inverse, log_determinant


@kernel
def solve_patterns(
    sigma: Floats, seen: np.ndarray, counts: Floats, bounds: Ints, rows: Floats,
    precisions: Floats, solved: Floats,
) -> float:  # fmt: skip
    """Σ counts log|V|, where a pattern's V is its part of `sigma`; NaN if one is not positive definite.

    Adds V⁻¹ to `precisions` (G, T, T), and V⁻¹ times `rows` to `solved` (R, T, k).
    """
    visits, space, total = np.empty(len(sigma), np.uint64), np.empty(sigma.size), 0.0
    for g in range(len(seen)):
        size = 0
        for a in range(len(sigma)):
            visits[size] = a
            size += seen[g, a]
        own = space[: size * size].reshape((size, size))
        for a in range(size):
            for b in range(a + 1):
                own[a, b] = sigma[visits[a], visits[b]]
        if not cholesky(own):
            return math.nan
        total += counts[g] * log_determinant(own)
        cholesky_inverse(own)
        for a in range(size):
            for b in range(size):
                here, there, entry = visits[a], visits[b], own[a, b]
                precisions[g, here, there] += entry
                for s in range(np.uint64(bounds[g]), np.uint64(bounds[g + 1])):
                    for c in range(rows.shape[2]):
                        solved[s, here, c] += entry * rows[s, there, c]
    return total


@kernel
def pattern_products(columns: Floats, bounds: Ints, products: Floats) -> None:
    """Fill `products` (2, G, T, T) with each pattern's sums of AA' and uu', for `columns` [A u] (R, T, k)."""
    last = np.uint64(columns.shape[2] - 1)
    for g in range(len(bounds) - 1):
        for a in range(columns.shape[1]):
            for b in range(a + 1):
                design = residual = 0.0
                for s in range(np.uint64(bounds[g]), np.uint64(bounds[g + 1])):
                    residual += columns[s, a, last] * columns[s, b, last]
                    for c in range(last):
                        design += columns[s, a, c] * columns[s, b, c]
                products[0, g, a, b] = products[0, g, b, a] = design
                products[1, g, a, b] = products[1, g, b, a] = residual
