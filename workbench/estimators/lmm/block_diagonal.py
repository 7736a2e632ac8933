"""Which entries of the random effects' covariance Σ are parameters.

Effects in different terms of the formula, or joined by `||`, are uncorrelated. So Σ is block-diagonal,
and only the entries within its blocks are free.
"""

from functools import cache
from itertools import accumulate, pairwise

import numpy as np

from workbench.arrays import Floats
from workbench.estimators.common.symmetric import basis, nearest_semidefinite
from workbench.vech import vech_indices


class BlockDiagonal:
    """The symmetric q x q matrices with blocks of given widths, as vectors of their k free entries."""

    def __init__(self, widths: tuple[int, ...]) -> None:
        q = sum(widths)
        self.blocks = [slice(*ends) for ends in pairwise(accumulate(widths, initial=0))]
        block_of = np.repeat(np.arange(len(widths)), widths)
        rows, columns = vech_indices(q)
        self._free = block_of[rows] == block_of[columns]  # for each entry of the whole upper triangle
        self.rows = rows[self._free]
        self.columns = columns[self._free]
        self.unit_matrices = basis(q)[self._free]  # (k, q, q) the matrix that each entry stands for
        self.in_blocks = self.unit_matrices.sum(axis=0)  # (q, q) 1 at the free entries, and 0 elsewhere
        self._is_whole_block = np.take(widths, block_of[self.rows]) == 1

    def matrix(self, entries: Floats) -> Floats:
        """(..., q, q) the matrices that have these (..., k) free entries."""
        k, q, _ = self.unit_matrices.shape
        return (entries @ self.unit_matrices.reshape(k, -1)).reshape(*entries.shape[:-1], q, q)

    def nearest_semidefinite(self, target: Floats, metric: Floats) -> Floats:
        """The free entries of the positive semi-definite matrix that is nearest to `target` in `metric`."""
        if len(target) == 1:
            return np.maximum(target, 0)
        # Solve the problem for a full matrix. The covariances between blocks have a target of zero and
        # are independent in the metric, so they stay at zero.
        full_metric = np.eye(len(self._free)) * metric.diagonal().mean()
        full_metric[np.ix_(self._free, self._free)] = metric
        full_target = np.zeros(len(self._free))
        full_target[self._free] = target
        entries = nearest_semidefinite(full_target, full_metric)[self._free]
        is_rounded_zero = self._is_whole_block & (entries < 1e-13 * np.abs(target).max())
        return np.where(is_rounded_zero, 0, entries)


@cache
def block_diagonal(widths: tuple[int, ...]) -> BlockDiagonal:
    return BlockDiagonal(widths)
