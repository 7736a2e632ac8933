"""Split the subjects into groups whose rows of X have full rank: Algorithm 1 of Asar et al. (2020).

A subsample made of whole groups can estimate every coefficient, even that of a rare covariate.
"""

import math

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.kernels.jit import kernel

_MIN_NEW_SHARE = 1e-12  # the least share of a row's squared length that lies outside the span so far


@kernel
def full_rank_groups(columns: Floats, offsets: Ints) -> Ints:
    """(m,) each subject's group from 1, or 0 for those left over. `columns` is (p, N).

    A group takes, in order, each free subject who adds to its rank, until that is p.
    """
    p = len(columns)
    m = len(offsets) - 1
    groups = np.zeros(m, np.int64)
    basis = np.empty((p, p))
    first_free = 0
    for group in range(1, m + 1):
        rank = 0
        for i in range(first_free, m):
            if groups[i] == 0:
                for j in range(offsets[i], offsets[i + 1]):
                    if rank < p and _extend_basis(basis, rank, columns, j):
                        rank += 1
                        groups[i] = group
            if rank == p:
                break
        if rank < p:  # the free subjects cannot fill another group
            for i in range(m):
                if groups[i] == group:
                    groups[i] = 0
            break
        while first_free < m and groups[first_free]:
            first_free += 1
    return groups


@kernel(inline="always")
def _extend_basis(basis: Floats, rank: int, columns: Floats, row: int) -> bool:
    """Gram–Schmidt: put what is new in a row into basis[rank], and say whether there was any."""
    whole = left = 0.0  # the row's squared length, and that of its part outside the span
    for a in range(len(basis)):
        basis[rank, a] = columns[a, row]
        whole += columns[a, row] ** 2
    for k in range(rank):
        overlap = 0.0
        for a in range(len(basis)):
            overlap += basis[k, a] * basis[rank, a]
        for a in range(len(basis)):
            basis[rank, a] -= overlap * basis[k, a]
    for a in range(len(basis)):
        left += basis[rank, a] ** 2
    if left <= _MIN_NEW_SHARE * whole:
        return False
    for a in range(len(basis)):
        basis[rank, a] /= math.sqrt(left)
    return True
