"""The likelihood of a GLMM with one grouping factor, which is a small integral for each subject."""

from functools import cache

import numpy as np

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.data.size_limits import require_memory
from workbench.estimators.common.optimiser import Point
from workbench.estimators.common.quadrature import adaptive_rule
from workbench.estimators.glmm.layout import BlockLayout
from workbench.estimators.glmm.rows import Modes, Rows
from workbench.kernels.glmm.likelihood import integrate
from workbench.kernels.lanes import WIDTH


class OneFactor:
    """Integrates by Laplace's approximation or by quadrature, many subjects at a time.

    A Point's state is its `Modes` in the kernel's layout: (blocks, q, WIDTH) and (blocks, q, q, WIDTH).
    """

    def __init__(self, panel: Panel, rows: Rows) -> None:
        layout = BlockLayout(panel)
        n_bytes = 8 * layout.size * (2 * (len(rows.x) + len(rows.z)) + 12)
        require_memory(n_bytes, f"A mixed model with {panel.n_obs:,} rows", "Fit fewer subjects.")
        self._layout = layout
        self._data = (
            rows.family, rows.link, layout.starts, layout.n_folded,
            layout.by_slot(rows.counts), layout.by_slot(rows.offset[None])[:, 0],
            layout.by_slot(rows.x), layout.by_slot(rows.z), layout.by_block(rows.weights), rows.directions,
        )  # fmt: skip
        q = len(rows.z)
        self._mode_shape = (layout.n_blocks, q, WIDTH)
        self._covariance_shape = (layout.n_blocks, q, q, WIDTH)

    def integrate(self, parameters: Floats, alpha: float, near: Point | None, nodes: int) -> Point:
        """The search for the modes starts from those of `near`."""
        modes = np.zeros(self._mode_shape) if near is None else near.state.modes.copy()
        covariances = np.empty(self._covariance_shape)
        gradient = np.zeros(len(parameters))
        value = integrate(*self._data, parameters, alpha, _rule(nodes), modes, covariances, gradient)
        return Point(parameters, value, gradient, Modes(modes, covariances))

    def modes(self, state: Modes) -> list[Modes]:
        return [Modes(self._layout.by_subject(state.modes), self._layout.by_subject(state.covariances))]


@cache
def _rule(nodes: int) -> Floats:
    """(nodes, 2) the Gauss-Hermite rule as the kernel takes it."""
    return np.column_stack(adaptive_rule(nodes))
