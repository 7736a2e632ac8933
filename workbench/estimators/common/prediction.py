"""The errors of a mixed model's predictions, for any number of grouping factors (Henderson 1975).

Write the random effects as Λu, where u is standard normal and ΛΛ' is their covariance, and let U = ZΛ. With
W the rows' precisions, u has the covariance C = (I + U'WU)⁻¹ given the data. A new row (x, u) then has

    prediction error variance = u'Cu + d' Var(β) d,    d = x - X'WUCu.

The variance parameters are taken as known.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from workbench.arrays import Floats, Ints
from workbench.data.grouping import GroupingFactor
from workbench.data.panel import Panel
from workbench.errors import InputError

_MAX_LINKED_EFFECTS = 6000  # a dense inverse of this size takes some seconds
_VALUES_AT_ONCE = 2**22


class NewLevels(NamedTuple):
    """One grouping factor in the rows that are predicted."""

    z: Floats  # (n, q)
    positions: Ints  # (n,) each row's level among the fitted, or -1


def prediction_errors(
    panel: Panel, precisions: Floats, covs: Sequence[Floats], new_x: Floats, new_levels: Sequence[NewLevels]
) -> tuple[Floats, Floats]:
    """For n new rows: (n, p) d, and (n,) u'Cu. The effects of a level that was not fitted count as zero."""
    factors = panel.factors
    fitted = _loadings(factors, covs, [NewLevels(factor.z, factor.codes) for factor in factors])
    new = _loadings(factors, covs, new_levels)
    weighted = sparse.csr_array(fitted.multiply(precisions[:, None]))
    covariance, largest_block = _inverse(sparse.eye_array(fitted.shape[1]) + weighted.T @ fitted)
    variances = np.empty(len(new_x))
    step = _VALUES_AT_ONCE // largest_block
    for start in range(0, len(new_x), step):
        part = new[start : start + step]
        variances[start : start + step] = (part @ covariance).multiply(part).sum(axis=1)
    return new_x - new @ (covariance @ (weighted.T @ panel.x)), variances


def _loadings(factors: Sequence[GroupingFactor], covs: Sequence[Floats], rows: Sequence[NewLevels]) -> Any:
    """U, with a column for each effect of each fitted level."""
    blocks = []
    for factor, cov, (z, positions) in zip(factors, covs, rows, strict=True):
        eigenvalues, axes = np.linalg.eigh(cov)
        n_rows, q = z.shape
        values = z @ (axes * np.sqrt(eigenvalues.clip(0))) * (positions >= 0)[:, None]
        columns = q * positions.clip(0)[:, None] + np.arange(q)
        entries = (values.ravel(), columns.ravel(), q * np.arange(n_rows + 1))
        blocks.append(sparse.csr_array(entries, shape=(n_rows, q * factor.n_levels)))
    return sparse.hstack(blocks, format="csr")


def _inverse(matrix: Any) -> tuple[Any, int]:
    """The inverse, block by independent block; and the size of the largest block."""
    matrix = sparse.csr_array(matrix)
    _, block_of = connected_components(matrix, directed=False)
    sizes = np.bincount(block_of)
    if sizes.max() > _MAX_LINKED_EFFECTS:
        raise InputError(
            f"These factors link {sizes.max():,} random effects, which is too many for intervals on them. "
            "Give population=True."
        )
    order = np.argsort(block_of, kind="stable")
    inverse = sparse.csr_array(matrix.shape)
    for size in np.unique(sizes):
        members = order[sizes[block_of[order]] == size].reshape(-1, size)
        entries = sparse.coo_array(matrix[members.ravel()][:, members.ravel()])
        blocks = np.zeros((len(members), size, size))
        blocks[entries.row // size, entries.row % size, entries.col % size] = entries.data
        places = (np.repeat(members, size, axis=1).ravel(), np.tile(members, size).ravel())
        inverse += sparse.csr_array((np.linalg.inv(blocks).ravel(), places), shape=matrix.shape)
    return inverse, int(sizes.max())
