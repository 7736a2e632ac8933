"""The mesh of times on which the Gibbs sampler represents the process W.

W has an unknown value at each node and is linear in between. A cell is the interval between two nodes. This
file chooses how long the cells may be, builds the mesh, and finds where given times lie on it.

All operators but the symmetric Matérn are causal: a shock acts only on later times.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.data.panel import Panel
from workbench.data.size_limits import require_memory
from workbench.errors import InputError
from workbench.estimators.ngme.parameters import NOISE, PROCESS, NgmeParameters
from workbench.estimators.ngme.scaling import ScaledPanel
from workbench.kernels.ngme.banded import LEFT, PAD
from workbench.kernels.ngme.codes import ABSENT, EXPONENTIAL, INTEGRATED_RANDOM_WALK, MATERN
from workbench.kernels.ngme.mesh import locate, place_nodes

_CELLS_PER_UNIT = 5  # in a process's time unit, which is 1 / κ unless the data resolve less than that
_MAX_CELLS_PER_ROW = 8
_BYTES_PER_NODE = 400
# The mesh goes on beyond a subject's visits by this many times 1 / κ, so that its ends do not affect them.
_MARGIN = 3.5
_CAUSAL_SMOOTH_MARGIN = 5.0


def automatic_spacing(data: ScaledPanel, operator: int, parameters: NgmeParameters) -> float:
    """The greatest length of a cell: a fifth of the shortest time scale, with a floor that bounds the cost.

    The time scales are the longest follow-up, 1 / κ, and the time until the variance of a smooth process
    exceeds that of the noise.
    """
    if operator == ABSENT:
        return 1.0
    start = 0.0 if operator == INTEGRATED_RANDOM_WALK else data.time[data.offsets[:-1]]
    follow_ups = data.time[data.offsets[1:] - 1] - start
    kappa = parameters.kappa
    time_scales = [follow_ups.max(), 1 / kappa if kappa else np.inf]
    if operator != EXPONENTIAL:
        # Over a short time, the variance of a smooth process grows as the cube of that time.
        noise_ratio = (parameters.parts[NOISE].scale / parameters.parts[PROCESS].scale) ** 2
        growth = 4 * kappa**3 if kappa else 1
        time_scales.append(2 * (noise_ratio / growth) ** (1 / 3))
    shortest_affordable = follow_ups.sum() / len(data.y) / _MAX_CELLS_PER_ROW
    return max(min(time_scales) / _CELLS_PER_UNIT, shortest_affordable)


def time_unit(spacing: float) -> float:
    """The length of time over which the process changes noticeably."""
    return _CELLS_PER_UNIT * spacing


def require_times_from_zero(panel: Panel, operator: int) -> None:
    if operator == INTEGRATED_RANDOM_WALK and panel.time is not None and panel.time.min() < 0:
        raise InputError(
            f"An integrated random walk starts at time 0, but one time is {panel.time.min():g}. "
            "Count time from each subject's first visit, or from an earlier origin."
        )


class MeshPositions(NamedTuple):
    """Where rows lie on a mesh."""

    cells: Ints  # (N,) counted within the subject from PAD, as the sampler's kernel counts them
    hats: Floats  # (2, N) the weights of a cell's two nodes in W(t)
    slopes: Floats  # (2, N) and in its slope


@dataclass(frozen=True)
class Mesh:
    """The nodes of all subjects.

    A node has an unknown value of W, and a shock (an innovation). Under a causal operator W is fixed at 0 at
    a subject's first node, so that node has neither.
    """

    operator: int
    nodes: Floats
    node_starts: Ints  # (m + 1,) each subject's first node
    continued: np.ndarray | None = None  # (m,) whether a subject's mesh goes on from an earlier one

    @cached_property
    def starts(self) -> Ints:
        """(m + 1,) where each subject begins among the unknowns, as `node_starts` says among the nodes."""
        if self.operator in (ABSENT, MATERN):
            return self.node_starts
        return self.node_starts - np.arange(len(self.node_starts))

    @cached_property
    def widths(self) -> tuple[Floats, Floats]:
        """For each row of the operator, the lengths of the two cells that it spans; 0 for a missing cell."""
        if self.operator == ABSENT:
            return np.empty(0), np.empty(0)
        after = np.diff(self.nodes, append=0.0)
        after[self.node_starts[1:] - 1] = 0.0
        before = np.roll(after, 1)
        if self.operator == MATERN:
            return before, after
        return before[after > 0], after[after > 0]

    @cached_property
    def lengths(self) -> Floats:
        """h, the length of time that each shock stands for."""
        before, after = self.widths
        return after if self.operator == EXPONENTIAL else (before + after) / 2

    @cached_property
    def own_shocks(self) -> Floats:
        """1 for each shock, but 0 for those that an earlier mesh has counted."""
        own = np.ones(self.starts[-1])
        if self.continued is not None:
            n_counted = 1 if self.operator == MATERN else 2
            own[self.starts[:-1][self.continued, None] + np.arange(n_counted)] = 0.0
        return own

    def positions(self, time: Floats, offsets: Ints) -> MeshPositions:
        n = len(time)
        if self.operator == ABSENT:
            return MeshPositions(np.full(n, PAD), np.zeros((2, n)), np.zeros((2, n)))
        cells = locate(time, offsets, self.nodes, self.node_starts)
        widths = self.nodes[cells + 1] - self.nodes[cells]
        share = (time - self.nodes[cells]) / widths
        hats = np.array([1 - share, share])
        slopes = np.array([-1 / widths, 1 / widths])
        cells -= np.repeat(self.node_starts[:-1], np.diff(offsets))
        if self.operator != MATERN:  # the first node has no unknown
            hats[LEFT, cells == 0] = 0.0
            slopes[LEFT, cells == 0] = 0.0
            cells -= 1
        return MeshPositions(cells + PAD, hats, slopes)


def build_mesh(
    time: Floats,
    offsets: Ints,
    operator: int,
    spacing: float,
    kappa: float,
    merged: float = 0.25,
    heads: Floats | None = None,
) -> Mesh:
    """A mesh with cells no longer than `spacing`. Visits closer than `merged` × `spacing` share a node.

    `heads` has a row for each subject: the nodes of an earlier mesh from which this one goes on, or NaN.
    """
    if operator == ABSENT:
        return Mesh(operator, np.empty(0), np.zeros_like(offsets))
    start = 0.0 if operator == INTEGRATED_RANDOM_WALK else time[offsets[:-1]]
    if heads is None:
        heads = np.empty((0, 0))
        continued = None
    else:
        continued = ~np.isnan(heads[:, 0])
        start = np.where(continued, heads[:, 0], start)

    margin_in_units = _MARGIN if operator in (EXPONENTIAL, MATERN) else _CAUSAL_SMOOTH_MARGIN
    margin = margin_in_units / kappa if kappa else 0.0
    cells_within = np.sum(time[offsets[1:] - 1] - start) / spacing
    # Cells grow geometrically in a margin, so their number there is logarithmic. This is an upper bound.
    cells_in_margins = len(offsets) * (10 * np.log1p(margin / spacing) + 6)
    max_nodes = len(time) + cells_within + cells_in_margins
    require_memory(
        _BYTES_PER_NODE * max_nodes, f"A mesh of {spacing:g}", "Give a larger mesh, or check the times."
    )
    # A rough process cannot be interpolated, and its first differences stay stable on much shorter cells.
    shortest = spacing * (merged / 50 if operator == EXPONENTIAL else merged)
    nodes, starts = place_nodes(
        time, offsets, operator, shortest, float(spacing), margin, int(max_nodes), heads
    )
    return Mesh(operator, nodes, starts, continued)
