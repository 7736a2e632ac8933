"""Solve with H = I + A'WA, where A is the design of the random effects of several grouping factors.

The effects are numbered in the order of their elimination. The first belong to a chain of factors, each
nested in the next. Eliminating those fills no entry but in the corner of the other effects, which is dense.
So a nested model, which has no corner, takes linear time and memory.
"""

import numpy as np
import pandas as pd
from scipy.linalg.lapack import dpotrf, dpotri, dpotrs

from workbench.arrays import Floats, Ints
from workbench.kernels.glmm import sparse_cholesky as kernels
from workbench.vech import vech_indices

_BLAS_SPEED = 40  # how many products BLAS forms in the time that a sparse loop needs for one


class Pattern:
    """The entries of H that need not be zero, as places in a vector: the sparse columns, then the corner.

    Parameters
    ----------
    effects
        (q, N) the effects that each row has, in ascending order.
    n_chain
        The number of effects in the chain.
    subjects
        The subject of each other effect, if factors are crossed only within subjects. The corner then has a
        block for each subject, and small blocks are stored as more sparse columns.

    Attributes
    ----------
    starts, splits, rows
        The sparse columns, as the kernels take them.
    places
        (q (q + 1) / 2, N) the entry of each pair of a row's effects, in vech order.
    diagonal
        (effects,) the entries on the diagonal.
    coupling
        For BLAS, the entries between the sparse columns and the corner, and their places in a dense matrix.
        None if they are so few that sparse loops are faster.
    """

    def __init__(self, effects: Ints, n_chain: int, subjects: Ints | None = None) -> None:
        self.n_effects = int(effects[-1].max()) + 1
        if subjects is not None and not _has_small_blocks(subjects):
            subjects = None
        n_sparse = n_chain if subjects is None else self.n_effects
        self.n_sparse = n_sparse
        self.n_dense = self.n_effects - n_sparse

        firsts, seconds = vech_indices(len(effects))
        n_sparse_pairs = np.count_nonzero(effects[firsts, 0] < n_sparse)
        keys = effects[firsts[:n_sparse_pairs]] * self.n_effects + effects[seconds[:n_sparse_pairs]]
        fill = np.empty((2, 0), np.int64) if subjects is None else n_chain + _pairs_within(subjects)
        key_places, distinct = pd.factorize(np.append(keys, fill[0] * self.n_effects + fill[1]), sort=True)
        columns, self.rows = np.divmod(distinct, self.n_effects)
        self.starts = np.searchsorted(columns, np.arange(n_sparse + 1))
        self.splits = np.searchsorted(distinct, np.arange(n_sparse) * self.n_effects + n_sparse)

        self.n_entries = len(distinct) + self.n_dense**2
        dense_places = self._in_corner(effects[firsts[n_sparse_pairs:]], effects[seconds[n_sparse_pairs:]])
        self.places = np.vstack((key_places[: keys.size].reshape(keys.shape), dense_places))
        dense = np.arange(n_sparse, self.n_effects)
        self.diagonal = np.append(self.starts[:-1], self._in_corner(dense, dense))

        self.coupling = None
        sparse_work = np.square(self.starts[1:] - self.splits, dtype=float).sum()
        if _BLAS_SPEED * sparse_work > n_sparse * self.n_dense**2:
            coupled = np.flatnonzero(self.rows >= n_sparse)
            self.coupling = coupled, columns[coupled] * self.n_dense + self.rows[coupled] - n_sparse

    def _in_corner(self, first: Ints, second: Ints) -> Ints:
        return len(self.rows) + (first - self.n_sparse) * self.n_dense + second - self.n_sparse

    def corner(self, entries: Floats) -> Floats:
        """A square view of the corner. Its upper triangle counts, which to LAPACK is `corner.T`'s lower."""
        return entries[len(self.rows) :].reshape(self.n_dense, self.n_dense)

    def identity(self) -> Floats:
        entries = np.zeros(self.n_entries)
        entries[self.diagonal] = 1.0
        return entries


def _has_small_blocks(groups: Ints) -> bool:
    """Whether loops factorise a block for each group faster than LAPACK does the whole."""
    return bool(_BLAS_SPEED * (np.bincount(groups) ** 3.0).sum() < len(groups) ** 3)


def _pairs_within(groups: Ints) -> Ints:
    """(2, pairs) the positions i <= j that are in the same group."""
    members = pd.DataFrame({"group": groups, "position": np.arange(len(groups))})
    pairs = members.merge(members, on="group")[["position_x", "position_y"]].to_numpy().T
    return pairs[:, pairs[0] <= pairs[1]]


class Cholesky:
    """The factor L of H = LL', which overwrites H's `entries`. It holds NaN if H is not positive definite."""

    def __init__(self, pattern: Pattern, entries: Floats) -> None:
        self._pattern = pattern
        self._entries = entries
        self._corner = pattern.corner(entries)
        self._columns = pattern.starts, pattern.splits, pattern.rows, entries
        kernels.eliminate(*self._columns)
        self._coupling = self._dense_coupling()
        if not pattern.n_dense:
            return
        if self._coupling is None:
            kernels.subtract_coupling(*self._columns, self._corner)
        else:
            self._corner -= self._coupling.T @ self._coupling
        _, failed = dpotrf(self._corner.T, lower=True, overwrite_a=True)
        if failed:
            self._corner[:] = np.nan

    def _dense_coupling(self) -> Floats | None:
        """(sparse, dense) the transpose of the block of L to the left of the corner, if BLAS is to use it."""
        pattern = self._pattern
        if pattern.coupling is None:
            return None
        coupled, places = pattern.coupling
        coupling = np.zeros((pattern.n_sparse, pattern.n_dense))
        coupling.ravel()[places] = self._entries[coupled]
        return coupling

    def log_diagonal(self) -> Floats:
        """(effects,) the terms whose sum is log det(H) / 2."""
        return np.log(self._entries[self._pattern.diagonal])

    def solve(self, vector: Floats) -> Floats:
        """H⁻¹ vector."""
        pattern = self._pattern
        solved = vector.copy()
        sparse = solved[: pattern.n_sparse]
        dense = solved[pattern.n_sparse :]
        ends = pattern.starts[1:] if self._coupling is None else pattern.splits
        kernels.forward_solve(pattern.starts, ends, pattern.rows, self._entries, solved)
        if self._coupling is not None:
            dense -= sparse @ self._coupling
        if pattern.n_dense:
            dense[:], _ = dpotrs(self._corner.T, dense, lower=True)
        if self._coupling is not None:
            sparse -= self._coupling @ dense
        kernels.backward_solve(pattern.starts, ends, pattern.rows, self._entries, solved)
        return solved

    def inverse(self) -> Floats:
        """The entries of H⁻¹ that are in the pattern."""
        pattern = self._pattern
        inverse = np.zeros(pattern.n_entries)
        if pattern.n_dense:
            triangle, _ = dpotri(self._corner.T, lower=True)
            corner = np.add(triangle, triangle.T, out=pattern.corner(inverse))
            np.fill_diagonal(corner, triangle.diagonal())
            if pattern.coupling is None:
                kernels.multiply_coupling(*self._columns, corner, inverse)
            else:
                coupled, places = pattern.coupling
                inverse[coupled] = (self._coupling @ corner).ravel()[places]
        kernels.invert_sparse(*self._columns, inverse)
        return inverse
