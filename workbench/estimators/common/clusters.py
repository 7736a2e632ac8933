"""What a sandwich needs to know of each cluster, which is each subject of a Panel.

All is held in whitened units, in which the total information is the identity. A cluster's part S of it is
then its leverage. A model makes `Clusters` from each one's information and score, or from each one's rows.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from workbench.arrays import Floats, Ints
from workbench.data.size_limits import require_memory

MAX_LEVERAGE = 1 - 1e-7  # with more, a cluster alone determines a coefficient


def inverse_root(leverages: Floats) -> Floats:
    """1 / √(1 - h) for each h. It is 0 where h is 1, as in a pseudo-inverse: that residual is always 0."""
    return (leverages <= MAX_LEVERAGE) / np.sqrt(1 - np.minimum(leverages, MAX_LEVERAGE))


class Leverages(ABC):
    """Each cluster's information S, for one copy of the cluster. `portions` (m,) holds each one's c."""

    @abstractmethod
    def times(self, vectors: Floats) -> Floats:
        """(m, p, r) S v, for `vectors` (m or 1, p, r)."""

    @abstractmethod
    def solve_without(self, portions: Floats, vectors: Floats) -> Floats:
        """(m, p, r) (I - c S)⁻¹ v."""

    @abstractmethod
    def solve_root_without(self, portions: Floats, vectors: Floats) -> Floats:
        """(m, p, r) (I - c S)^-½ v."""

    @abstractmethod
    def squares(self) -> Floats:
        """(m, k, k) matrices that have the eigenvalues of S, but for zeros."""

    @cached_property
    def _spectrum(self) -> tuple[Floats, Floats]:
        return np.linalg.eigh(self.squares())


@dataclass(frozen=True)
class MatrixLeverages(Leverages):
    """Held as matrices, which suits long series."""

    matrices: Floats  # (m, p, p)

    def times(self, vectors: Floats) -> Floats:
        return self.matrices @ vectors

    def solve_without(self, portions: Floats, vectors: Floats) -> Floats:
        remaining = np.eye(self.matrices.shape[1]) - portions[:, None, None] * self.matrices
        return np.asarray(np.linalg.solve(remaining, vectors), float)

    def solve_root_without(self, portions: Floats, vectors: Floats) -> Floats:
        values, axes = self._spectrum
        return axes @ (inverse_root(portions[:, None] * values)[:, :, None] * (axes.mT @ vectors))

    def squares(self) -> Floats:
        return self.matrices


@dataclass(frozen=True)
class RowLeverages(Leverages):
    """Held as each cluster's whitened rows D, with S = D'D, which suits few visits and many terms."""

    rows: Floats  # (m, T, p) with zeros at the visits that a subject missed

    def times(self, vectors: Floats) -> Floats:
        return self.rows.mT @ (self.rows @ vectors)

    def solve_without(self, portions: Floats, vectors: Floats) -> Floats:
        """By Woodbury's identity, (I - c D'D)⁻¹ = I + c D'(I - c DD')⁻¹ D."""
        inner = MatrixLeverages(self.squares()).solve_without(portions, self.rows @ vectors)
        return vectors + portions[:, None, None] * (self.rows.mT @ inner)

    def solve_root_without(self, portions: Floats, vectors: Floats) -> Floats:
        """f(D'D) = I + D' g(DD') D, where g(h) = (f(h) - 1) / h."""
        values, axes = self._spectrum
        growth = (inverse_root(portions[:, None] * values) - 1) / np.maximum(values, np.finfo(float).eps)
        inner = axes @ (growth[:, :, None] * (axes.mT @ (self.rows @ vectors)))
        return vectors + self.rows.mT @ inner

    def squares(self) -> Floats:
        return self.rows @ self.rows.mT


class ClusterRows(NamedTuple):
    """The rows of c clusters that have n rows each."""

    positions: Ints  # (c,) among all clusters
    design: Floats  # (c, n, p) the derivative of the mean in the coefficients
    residuals: Floats  # (c, n) the response less its mean
    covariance: Floats  # (c, n, n) the working covariance V, up to a factor that all clusters share


class WhitenedRows(NamedTuple):
    """`ClusterRows` in whitened units: divided by L, where V = LL'."""

    positions: Ints
    design: Floats
    residuals: Floats
    factor: Floats  # (c, n, n) L


@dataclass(frozen=True)
class Clusters:
    """The information and the score of one copy of each of m clusters."""

    root: Floats  # (k, p) the derivative of the user's parameters in the whitened ones
    leverages: Leverages
    scores: Floats  # (m, p)
    copies: Floats  # (m,) how many times each cluster counts
    labels: NDArray[Any]  # (m,) for a message
    # Only Bell and McCaffrey's correction reads the rows, and only if V is no multiple of the identity.
    rows: tuple[WhitenedRows, ...] = ()

    @classmethod
    def from_information(
        cls, information: Floats, scores: Floats, copies: Floats, to_user: Floats, labels: NDArray[Any]
    ) -> "Clusters":
        """From the information (m, p, p) and score (m, p) of one copy of each cluster, in any units.

        `to_user` (k, p) is the derivative of the user's parameters in those units.
        """
        whitener = _whitener(np.tensordot(copies, information, 1))
        leverages = MatrixLeverages(whitener.T @ information @ whitener)
        return cls(to_user @ whitener, leverages, scores @ whitener, copies, labels)

    @classmethod
    def from_rows(
        cls, batches: Iterable[ClusterRows], copies: Floats, to_user: Floats, labels: NDArray[Any]
    ) -> "Clusters":
        """From the rows of every cluster. `to_user` is for the coefficients of their design."""
        rows = [_divide_by_factor(batch) for batch in batches]
        p = to_user.shape[1]
        weighted = [np.sqrt(copies[batch.positions, None, None]) * batch.design for batch in rows]
        stacked = np.concatenate([design.reshape(-1, p) for design in weighted])
        whitener = np.linalg.inv(np.linalg.qr(stacked, "r"))  # the design may be badly conditioned
        rows = [batch._replace(design=batch.design @ whitener) for batch in rows]

        require_memory_for_matrices(len(copies), p)
        information = np.zeros((len(copies), p, p))
        scores = np.zeros((len(copies), p))
        for batch in rows:
            information[batch.positions] = batch.design.mT @ batch.design
            scores[batch.positions] = np.einsum("cnp,cn->cp", batch.design, batch.residuals)
        return cls(to_user @ whitener, MatrixLeverages(information), scores, copies, labels, tuple(rows))

    @property
    def left_out(self) -> Floats:
        """(m,) what a correction leaves out: one copy, or all that a cluster of less weight gave."""
        return np.minimum(self.copies, 1)


def rows_of_equal_clusters(offsets: Ints) -> Iterator[tuple[Ints, Ints]]:
    """For each size of cluster: the positions (c,) of those clusters, and their row numbers (c, n)."""
    counts = np.diff(offsets)
    order = np.argsort(counts, kind="stable")
    for positions in np.split(order, np.flatnonzero(np.diff(counts[order])) + 1):
        yield positions, offsets[positions, None] + np.arange(counts[positions[0]])


def with_random_effects(
    positions: Ints, design: Floats, residuals: Floats, z: Floats, effect_cov: Floats
) -> ClusterRows:
    """Clusters whose working covariance is I + Z `effect_cov` Z', for `z` (c, n, q).

    No sandwich changes if a cluster's rows are rotated. A QR factorisation rotates all but q + p + 1 of them
    to zero, so the work is linear in rows.
    """
    q = z.shape[2]
    columns = np.concatenate((z, design, residuals[:, :, None]), axis=2)
    reduced = np.asarray(np.linalg.qr(columns, "r"), float)
    reduced_z = reduced[:, :, :q]
    covariance = np.eye(reduced.shape[1]) + reduced_z @ effect_cov @ reduced_z.mT
    return ClusterRows(positions, reduced[:, :, q:-1], reduced[:, :, -1], covariance)


def require_memory_for_matrices(n_clusters: int, n_terms: int) -> None:
    """Refuse a design so wide that a few matrices of terms by terms for each cluster would not fit."""
    needed = 48 * n_clusters * (n_terms + 1) ** 2
    require_memory(needed, "The small-sample correction", "So many subjects do not need it.")


def require_memory_for_covariances(counts: Ints) -> None:
    """Refuse clusters so large that a few matrices of rows by rows for each would not fit."""
    require_memory(
        64 * float(counts @ counts),
        f"Bell and McCaffrey's correction for subjects with up to {counts.max():,} rows",
        'Use errors="kauermann_carroll", which is close to it.',
    )


def _whitener(information: Floats) -> Floats:
    """The W for which W' `information` W is the identity."""
    return np.linalg.inv(np.linalg.cholesky(information)).T


def _divide_by_factor(batch: ClusterRows) -> WhitenedRows:
    factor = np.asarray(np.linalg.cholesky(batch.covariance), float)
    whitened = np.linalg.solve(factor, np.concatenate((batch.design, batch.residuals[:, :, None]), axis=2))
    return WhitenedRows(batch.positions, whitened[:, :, :-1], whitened[:, :, -1], factor)
