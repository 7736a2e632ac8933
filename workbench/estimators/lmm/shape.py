"""Which entries of Σ are parameters: those within each independent block of random effects."""

from functools import cache
from itertools import accumulate, pairwise

import numpy as np

from workbench.arrays import Floats
from workbench.estimators.wiser.symmetric import basis, nearest_semidefinite


class Shape:
    """A block-diagonal q x q matrix, as the vector of the k free entries of its triangle."""

    def __init__(self, widths: tuple[int, ...]) -> None:
        self.parts = [slice(*ends) for ends in pairwise(accumulate(widths, initial=0))]
        block, (rows, columns) = np.repeat(np.arange(len(widths)), widths), np.triu_indices(sum(widths))
        self._free = block[rows] == block[columns]
        self.rows, self.columns = rows[self._free], columns[self._free]
        self.units = basis(len(block))[self._free]  # (k, q, q) the matrix that each entry stands for
        self._alone = np.take(widths, block[self.rows]) == 1

    def matrix(self, entries: Floats) -> Floats:
        """(..., q, q) from (..., k)."""
        return (entries @ self.units.reshape(len(self.units), -1)).reshape(
            *entries.shape[:-1], *self.units.shape[1:]
        )

    def nearest(self, target: Floats, metric: Floats) -> Floats:
        """The entries of the positive semi-definite matrix that is nearest to `target` in `metric`."""
        if len(target) == 1:
            return np.maximum(target, 0)
        # Covariances between blocks, if they are independent in the metric and aim at zero, stay there.
        whole, goal = np.eye(len(self._free)) * metric.diagonal().mean(), np.zeros(len(self._free))
        whole[np.ix_(self._free, self._free)], goal[self._free] = metric, target
        entries = nearest_semidefinite(goal, whole)[self._free]
        return np.where(self._alone & (entries < 1e-13 * np.abs(target).max()), 0, entries)


@cache
def shape_of(widths: tuple[int, ...]) -> Shape:
    return Shape(widths)
