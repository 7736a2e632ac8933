"""The sparse design of the random effects of several grouping factors."""

from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from workbench.arrays import Floats, Ints
from workbench.data.grouping import value_at_levels
from workbench.data.panel import Panel, offsets_from_counts
from workbench.data.size_limits import require_memory
from workbench.estimators.common.elimination import elimination_order
from workbench.estimators.glmm.sparse_cholesky import Cholesky, Pattern
from workbench.kernels.glmm import design as kernels
from workbench.vech import vech_positions


class RandomDesign:
    """The matrix Z, with a column for each effect of each level, and products with A = ZR.

    Each row has q entries, one for each column of each factor's z. A (q, N) array such as `a` holds their
    values, with the factors in the order of their elimination. R, and lists by factor, keep the Panel's.

    Attributes
    ----------
    z, effects
        (q, N) the entries of Z, and the effect that each belongs to.
    row_weights, effect_weights
        The weight of the subject of each row, and of each effect.
    """

    def __init__(self, panel: Panel, z: Floats, subject_weights: Floats) -> None:
        factors = panel.factors
        chain, crossed = elimination_order(factors)
        widths = [factor.z.shape[1] for factor in factors]
        first_columns = offsets_from_counts(widths)
        self._z_order = np.concatenate([first_columns[k] + np.arange(widths[k]) for k in chain + crossed])
        self._z_places = np.argsort(self._z_order)
        self._columns = np.split(self._z_places, first_columns[1:-1])  # each factor's rows of `a`
        self._in_root = [slice(start, stop) for start, stop in pairwise(first_columns)]
        q = len(z)
        n_bytes = 8 * panel.n_obs * (2 * q * (q + 1) + 8 * q + 20)
        require_memory(n_bytes, f"A mixed model with {panel.n_obs:,} rows", "Use fewer random effects.")

        self.z = z[self._z_order]
        self.effects = np.empty(z.shape, np.int64)
        self._numbers: dict[int, Ints] = {}  # (levels, q) the effects of each factor
        self.n_effects = 0
        for k in chain + crossed:
            numbers = self.n_effects + np.arange(factors[k].n_levels * widths[k]).reshape(-1, widths[k])
            self.effects[self._columns[k]] = numbers[factors[k].codes].T
            self._numbers[k] = numbers
            self.n_effects += numbers.size

        owners = value_at_levels(self.effects.ravel(), np.tile(panel.subject_index, q))
        self.row_weights = np.repeat(subject_weights, panel.counts)
        self.effect_weights = subject_weights[owners]
        n_chain = sum(self._numbers[k].size for k in chain)
        self._pattern = Pattern(
            self.effects, n_chain, owners[n_chain:] if crossed and panel.is_nested else None
        )

    def scaled(self, root: Floats) -> Floats:
        """(q, N) the entries of A."""
        return root[self._z_order][:, self._z_order].T @ self.z

    def in_root(self, by_row: Floats, entries: Floats) -> Floats:
        """(q, q) the weighted derivative in R, if that in A's entries is `by_row` (N,) times `entries`."""
        d_root = (self.z * (by_row * self.row_weights)) @ entries.T
        return d_root[self._z_places][:, self._z_places]

    def outer_in_root(self, by_row: Floats, by_effect: Floats) -> Floats:
        """The same, if the derivative in A is the outer product of `by_row` and `by_effect`."""
        sums = self.by_factor(self.transposed_times(self.z, by_row))
        weighted = self.by_factor(by_effect * self.effect_weights)
        d_root = np.zeros((len(self.z), len(self.z)))
        for own, left, right in zip(self._in_root, sums, weighted, strict=True):
            d_root[own, own] = left.T @ right
        return d_root

    def times(self, a: Floats, u: Floats) -> Floats:
        """(N,) Au."""
        return kernels.times(self.effects, a, u)

    def transposed_times(self, a: Floats, by_row: Floats) -> Floats:
        """(effects,) A' `by_row`."""
        return kernels.transposed_times(self.effects, a, by_row, self.n_effects)

    def times_symmetric(self, a: Floats, entries: Floats) -> Floats:
        """(q, N) A times a matrix such as `Cholesky.inverse()`, at the entries of A."""
        return kernels.times_symmetric(self._pattern.places, a, entries)

    def factorise(self, a: Floats, w: Floats) -> Cholesky:
        """I + A'WA."""
        entries = self._pattern.identity()
        kernels.add_gram(self._pattern.places, a, w, entries)
        return Cholesky(self._pattern, entries)

    def by_inverse_v(self, a: Floats, w: Floats, cholesky: Cholesky, column: Floats) -> Floats:
        """(N,) V⁻¹ `column` for V = W⁻¹ + AA', by Woodbury's identity and the `cholesky` of I + A'WA."""
        return w * (column - self.times(a, cholesky.solve(self.transposed_times(a, w * column))))

    def by_factor(self, values: NDArray[Any]) -> list[NDArray[Any]]:
        """(levels, q, ...) for each factor, from (effects, ...)."""
        return [values[self._numbers[k]] for k in range(len(self._columns))]

    def by_effect(self, values: list[Floats]) -> Floats:
        """The inverse of `by_factor`."""
        return np.concatenate([values[k].reshape(-1, *values[k].shape[2:]) for k in self._numbers])

    def diagonal_blocks(self, entries: Floats) -> list[Floats]:
        """(levels, q, q) for each factor, of a matrix such as `Cholesky.inverse()`."""
        places = self._pattern.places
        pairs = vech_positions(len(places))
        a_row_of = value_at_levels(self.effects.ravel(), np.arange(self.effects.size)) % places.shape[1]
        return [
            entries[places[pairs[np.ix_(columns, columns)], rows[:, :1, None]]]
            for columns, rows in zip(self._columns, self.by_factor(a_row_of), strict=True)
        ]
