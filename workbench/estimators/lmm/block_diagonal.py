"""Which entries of the random effects' covariance Σ are parameters.

Effects in different terms of the formula, or joined by `||`, are uncorrelated. So Σ is block-diagonal,
and only the entries within its blocks are free.
"""

from functools import cache
from itertools import accumulate, pairwise

import numpy as np

from workbench.arrays import Floats
from workbench.estimators.common.symmetric import basis
from workbench.vech import vech_indices


class BlockDiagonal:
    """The symmetric q x q matrices with blocks of given widths, as vectors of their k free entries."""

    def __init__(self, widths: tuple[int, ...]) -> None:
        q = sum(widths)
        self.blocks = [slice(*ends) for ends in pairwise(accumulate(widths, initial=0))]
        block_of = np.repeat(np.arange(len(widths)), widths)
        rows, columns = vech_indices(q)
        is_free = block_of[rows] == block_of[columns]  # for each entry of the whole upper triangle
        self.rows = rows[is_free]
        self.columns = columns[is_free]
        self.unit_matrices = basis(q)[is_free]  # (k, q, q) the matrix that each entry stands for
        self.in_blocks = self.unit_matrices.sum(axis=0)  # (q, q) 1 at the free entries, and 0 elsewhere

    def matrix(self, entries: Floats) -> Floats:
        """(..., q, q) the matrices that have these (..., k) free entries."""
        k, q, _ = self.unit_matrices.shape
        return (entries @ self.unit_matrices.reshape(k, -1)).reshape(*entries.shape[:-1], q, q)


@cache
def block_diagonal(widths: tuple[int, ...]) -> BlockDiagonal:
    return BlockDiagonal(widths)
