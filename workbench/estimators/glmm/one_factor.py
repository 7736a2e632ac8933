"""The likelihood of a GLMM with one grouping factor, which is a small integral for each subject."""

from functools import cache
from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.data.size_limits import require_memory
from workbench.estimators.common.quadrature import adaptive_rule
from workbench.estimators.glmm.layout import BlockLayout
from workbench.estimators.glmm.rows import Integral, Modes, Parameters, Rows
from workbench.kernels.glmm.likelihood import integrate
from workbench.kernels.lanes import WIDTH


class _State(NamedTuple):
    """`Modes` in the kernel's layout."""

    modes: Floats  # (blocks, q, WIDTH)
    covariances: Floats  # (blocks, q, q, WIDTH)


class OneFactor:
    """Integrates by Laplace's approximation or by quadrature, many subjects at a time."""

    def __init__(self, panel: Panel, rows: Rows) -> None:
        layout = BlockLayout(panel)
        n_bytes = 8 * layout.size * (2 * (len(rows.x) + len(rows.z)) + 12)
        require_memory(n_bytes, f"A mixed model with {panel.n_obs:,} rows", "Fit fewer subjects.")
        self._layout = layout
        self._law = rows.family, rows.link
        self._x = layout.padded(rows.x)
        self._offset = layout.padded(rows.offset[None])[0]
        self._z = layout.by_slot(rows.z)
        self._counts = layout.by_slot(rows.counts)
        self._weights = layout.by_block(rows.weights)

    def integrate(self, parameters: Parameters, near: _State | None, nodes: int) -> Integral:
        """The search for the modes starts from those of `near`."""
        layout = self._layout
        q = len(parameters.root)
        modes = np.zeros((layout.n_blocks, q, WIDTH)) if near is None else near.modes.copy()
        covariances = np.empty((layout.n_blocks, q, q, WIDTH))
        fixed = (parameters.coefficients @ self._x + self._offset).reshape(-1, WIDTH)
        d_fixed = np.empty_like(fixed)
        d_root = np.zeros((q, q))
        value, d_alpha = integrate(
            *self._law, parameters.alpha, layout.starts, layout.n_folded,
            self._counts, self._z, self._weights, fixed, parameters.root, _rule(nodes),
            modes, covariances, d_fixed, d_root,
        )  # fmt: skip
        gradient = Parameters(self._x @ d_fixed.ravel(), d_root, d_alpha)
        return Integral(value, gradient, _State(modes, covariances))

    def modes(self, state: _State) -> list[Modes]:
        return [Modes(self._layout.by_subject(state.modes), self._layout.by_subject(state.covariances))]


@cache
def _rule(nodes: int) -> Floats:
    """(nodes, 2) the Gauss-Hermite rule as the kernel takes it."""
    return np.column_stack(adaptive_rule(nodes))
