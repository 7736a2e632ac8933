"""A symmetric matrix as a vector: its lower triangle, column by column, which is called its vech.

Fits report covariances in this order, and DGPs give their true values in it.
"""

from functools import cache
from math import isqrt

import numpy as np

from workbench.arrays import Floats, Ints, read_only


@cache
def vech_indices(size: int, blocks: tuple[int, ...] = ()) -> tuple[Ints, Ints]:
    """The row and the column of each entry of the vech of a matrix with `size` rows.

    `blocks` are the widths of independent blocks on the diagonal. Entries between blocks are left out.
    """
    rows, columns = np.triu_indices(size)
    if blocks:
        block_of = np.repeat(np.arange(len(blocks)), blocks)
        inside = block_of[rows] == block_of[columns]
        rows = rows[inside]
        columns = columns[inside]
    return read_only(rows), read_only(columns)


def vech(matrix: Floats) -> Floats:
    """(q (q + 1) / 2,) the distinct entries of a symmetric (q, q) matrix."""
    return matrix[vech_indices(len(matrix))]


def unvech(entries: Floats) -> Floats:
    """(q, q) the symmetric matrix whose vech is `entries`."""
    return entries[vech_positions(len(entries))]


@cache
def vech_positions(n_entries: int) -> Ints:
    """(q, q) where each entry of a matrix stands in its vech, which has `n_entries` = q (q + 1) / 2."""
    size = isqrt(2 * n_entries)
    rows, columns = vech_indices(size)
    positions = np.empty((size, size), np.int64)
    positions[rows, columns] = np.arange(n_entries)
    positions[columns, rows] = np.arange(n_entries)
    return positions
