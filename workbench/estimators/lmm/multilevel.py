"""A Panel with several grouping factors, or with structured noise, made ready for kernels/multilevel.

The rows are sorted by the first factor of the elimination, and put in internal units once. They are then
reduced to cross-products: once for a plain fit, and again for each φ of the noise or each resample.
"""

from itertools import accumulate, pairwise

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.data.panel import Panel, offsets_from_counts
from workbench.data.size_limits import require_memory
from workbench.estimators.common.elimination import elimination_order
from workbench.estimators.lmm.noise import Noise
from workbench.estimators.lmm.scaling import Scaling
from workbench.kernels.linking import for_python
from workbench.kernels.lmm.rows import split_rows
from workbench.kernels.multilevel.layout import Layout, Reduction, find_patterns, reduce_others

_split_rows = for_python(split_rows)


class Multilevel:
    """The rows of a model, and the place of each random effect. Threads may share one."""

    def __init__(self, panel: Panel, noise: Noise, scaling: Scaling | None = None) -> None:
        self.panel = panel
        self.noise = noise
        self.factors = panel.factors
        self.scaling = scaling or Scaling.of(panel)
        chain, crossed = elimination_order(self.factors)
        first = self.factors[chain[0]]
        self.order = first.codes.argsort(kind="stable") if noise.series is None else noise.series.order
        self._offsets = offsets_from_counts(np.bincount(first.codes))

        # For each factor, in the formula's order: its part of Λ, and its rows among all effects.
        widths = [len(factor.z_names) for factor in self.factors]
        self.in_cov = _consecutive(widths)
        numbering = [*chain[1:], *crossed, chain[0]]
        spans = _consecutive([self.factors[k].n_levels * widths[k] for k in numbering])
        self.in_effects = [spans[numbering.index(k)] for k in range(len(widths))]
        self.n_effects = spans[-1].stop

        z = np.concatenate([factor.z.T for factor in self.factors]).take(self.order, axis=1)
        in_order = [a for k in (*chain, *crossed) for a in range(self.in_cov[k].start, self.in_cov[k].stop)]
        self._first_width = widths[chain[0]]
        # (Q, N) z in the order of elimination, and the effect that each of its entries multiplies.
        self.z = self.scaling.random.matrix.T.take(in_order, axis=0).dot(z)
        self.effect_rows = np.concatenate([self._effect_rows(k) for k in (*chain, *crossed)])
        self.rows = self.scaling.fixed.apply(panel.x, panel.y).take(self.order, axis=0)  # (N, p + 1) [X y]
        self.layout = self._lay_out(chain, crossed)

    def by_level(self, k: int, values: Floats) -> Floats:
        """(levels, q, ...) factor k's part of an array that has a row for each effect."""
        return values[self.in_effects[k]].reshape(self.factors[k].n_levels, -1, *values.shape[1:])

    def times_cov(self, cov: Floats, values: Floats) -> Floats:
        """(effects, c) each level's part of `values`, multiplied by its factor's part of `cov`."""
        product = np.empty(values.shape)
        for k, part in enumerate(self.in_cov):
            self.by_level(k, product)[:] = cov[part, part] @ self.by_level(k, values)
        return product

    def times_z(self, effects: Floats) -> Floats:
        """(N, c) Z times (effects, c), in the sorted rows."""
        product = np.zeros((len(self.rows), effects.shape[1]))
        for column, effect_rows in zip(self.z, self.effect_rows, strict=True):
            product += column[:, None] * effects[effect_rows]
        return product

    def reduce(self, phi: Floats, weights: Floats | None, response: Floats | None = None) -> Reduction:
        """The cross-products under subject `weights`. `response` (N,) replaces the last column of `rows`."""
        rows = self.rows.copy()
        z = self.z
        if response is not None:
            rows[:, -1] = response
        effect_weights = np.ones(self.n_effects)
        row_weights = None if weights is None else weights[self.panel.subject_index[self.order]]
        if row_weights is not None:
            effect_weights[self.effect_rows] = row_weights
            rows *= np.sqrt(row_weights)[:, None]
        noise_log_det = 0.0
        if len(phi):
            whitening = self.noise.whitening(phi, self.order)
            rows = np.ascontiguousarray(whitening.apply(rows.T).T)
            z = whitening.apply(z)
            noise_log_det = float(
                whitening.log_dets.sum() if row_weights is None else row_weights @ whitening.log_dets
            )

        q = self._first_width
        m = len(self._offsets) - 1
        basis = z[:q].copy()
        roots = np.zeros((q, q, m))
        between = np.zeros((m, q, rows.shape[1]))
        _split_rows(rows, basis, self._offsets, roots, between, 0)

        layout = self.layout
        links = np.zeros((q, len(layout.pattern_rows)))
        within_others = np.zeros((len(layout.own_columns), self._n_columns))
        reduce_others(layout, self._offsets, basis, z[q:], self.effect_rows[q:], rows, links, within_others)
        n_obs = float(len(rows) if row_weights is None else row_weights.sum())
        within = rows.T.dot(rows)
        return Reduction(
            layout, roots, between, links, within, within_others, effect_weights, n_obs, noise_log_det
        )

    def _effect_rows(self, k: int) -> Ints:
        """(q, N) for factor k."""
        factor = self.factors[k]
        q = len(factor.z_names)
        start = self.in_effects[k].start
        return factor.codes.take(self.order) * q + np.arange(start, start + q)[:, None]

    def _lay_out(self, chain: list[int], crossed: list[int]) -> Layout:
        table = [
            (self.in_cov[k].start, len(factor.z_names), factor.n_levels, self.in_effects[k].start)
            for k, factor in ((k, self.factors[k]) for k in (*chain, *crossed))
        ]
        others = self.effect_rows[self._first_width :]
        n_others = self.in_effects[chain[0]].start
        n_chain_rows = self.in_effects[crossed[0]].start if crossed else n_others
        n_chain_columns = sum(len(self.factors[k].z_names) for k in chain[1:])
        self._n_columns = n_chain_columns + n_others - n_chain_rows + self.rows.shape[1]
        require_memory(24 * n_others * self._n_columns, "This model", "Use fewer random effects.")

        own_columns = np.arange(n_others) + (n_chain_columns - n_chain_rows)
        chain_rows = np.zeros((n_chain_rows, n_chain_columns), dtype=np.int64)
        for column in range(n_chain_columns):
            own_columns[others[column]] = column
            for later in range(column + 1, n_chain_columns):
                chain_rows[others[column], later] = others[later]

        pattern_offsets = np.empty(len(self._offsets), dtype=np.int64)
        room = np.empty(others.size, dtype=np.int64)
        find_patterns(self._offsets, others, n_others, pattern_offsets, room)
        patterns = room[: pattern_offsets[-1]].copy()
        m = len(pattern_offsets) - 1
        if (
            n_chain_rows == 0 and 2 * len(patterns) > m * n_others
        ):  # nearly full ones are quicker as full ones
            pattern_offsets = np.arange(m + 1) * n_others
            patterns = np.tile(np.arange(n_others), m)
        return Layout(
            np.array(table), own_columns, chain_rows, pattern_offsets, patterns, own_columns[patterns]
        )


def _consecutive(lengths: list[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(lengths, initial=0))]
