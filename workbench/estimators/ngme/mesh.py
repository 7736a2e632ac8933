"""The mesh on which a non-Gaussian process is discretised."""

from dataclasses import dataclass

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.data.memory import require_memory
from workbench.estimators.ngme.parameters import NOISE, PROCESS, Parameters
from workbench.estimators.ngme.scaling import Scaled
from workbench.kernels.ngme.banded import PAD
from workbench.kernels.ngme.codes import ABSENT, EXPONENTIAL, INTEGRATED_RANDOM_WALK, MATERN
from workbench.kernels.ngme.mesh import locate, place_nodes

_CELLS_PER_UNIT = 5  # in a process's time unit, which is 1 / κ unless the data resolve less than that
_MOST_CELLS_PER_ROW = 8
_BYTES_PER_NODE = 400


def automatic_spacing(data: Scaled, operator: int, parameters: Parameters) -> float:
    """The longest cell: short beside 1 / κ, and beside the time in which the process outgrows the noise."""
    if operator == ABSENT:
        return 1.0
    start = 0.0 if operator == INTEGRATED_RANDOM_WALK else data.time[data.offsets[:-1]]
    spans = data.time[data.offsets[1:] - 1] - start
    kappa, ratio = parameters.kappa, (parameters.parts[NOISE].scale / parameters.parts[PROCESS].scale) ** 2
    units = [spans.max(), 1 / kappa if kappa else np.inf]
    if operator != EXPONENTIAL:
        units.append(2 * (ratio / (4 * kappa**3 if kappa else 1)) ** (1 / 3))
    return max(min(units) / _CELLS_PER_UNIT, spans.sum() / len(data.y) / _MOST_CELLS_PER_ROW)


def time_unit(spacing: float) -> float:
    return _CELLS_PER_UNIT * spacing


@dataclass(frozen=True)
class Mesh:
    """The unknown nodes of all subjects, one shock each, and how the rows see them."""

    operator: int
    starts: Ints  # (m + 1,) each subject's first node
    before: Floats  # (nodes,) the lengths of the two cells under each row of the operator
    after: Floats
    cells: Ints  # (N,) as the sampler's kernel counts them
    hats: Floats  # (2, N) the weights of a cell's two nodes in W(t)
    slopes: Floats  # (2, N) and in its slope

    @property
    def lengths(self) -> Floats:
        """h, the length of time that each shock stands for."""
        return self.after if self.operator == EXPONENTIAL else (self.before + self.after) / 2


def build_mesh(data: Scaled, operator: int, spacing: float, kappa: float, merged: float = 0.25) -> Mesh:
    """Cells no longer than `spacing`. Visits closer than the share `merged` of it share a node."""
    m, n = data.n_subjects, len(data.y)
    if operator == ABSENT:
        none, unseen = np.empty(0), np.zeros((2, n))
        return Mesh(operator, np.zeros(m + 1, np.int64), none, none, np.full(n, PAD), unseen, unseen)
    start = 0.0 if operator == INTEGRATED_RANDOM_WALK else data.time[data.offsets[:-1]]
    margin = (3.5 if operator in (EXPONENTIAL, MATERN) else 5.0) / kappa if kappa else 0.0
    cells_within = np.sum(data.time[data.offsets[1:] - 1] - start) / spacing
    room = n + cells_within + m * (10 * np.log1p(margin / spacing) + 6)
    require_memory(_BYTES_PER_NODE * room, f"A mesh of {spacing:g}", "Give a larger mesh.")
    # A rough process cannot be interpolated, and its first differences bear much shorter cells.
    shortest = spacing * (merged / 50 if operator == EXPONENTIAL else merged)
    nodes, starts = place_nodes(data.time, data.offsets, operator, shortest, spacing, margin, int(room))

    cells = locate(data.time, data.offsets, nodes, starts)
    widths = nodes[cells + 1] - nodes[cells]
    share = (data.time - nodes[cells]) / widths
    hats, slopes = np.array([1 - share, share]), np.array([-1 / widths, 1 / widths])
    cells += PAD - np.repeat(starts[:-1], np.diff(data.offsets))
    after = np.diff(nodes, append=0.0)
    after[starts[1:] - 1] = 0.0
    before = np.roll(after, 1)
    if operator == MATERN:
        return Mesh(operator, starts, before, after, cells, hats, slopes)
    # A causal process is 0 at its first node, so each cell's far end is one unknown.
    at_rest = cells == PAD
    hats[0, at_rest] = slopes[0, at_rest] = 0.0
    return Mesh(operator, starts - np.arange(m + 1), before[after > 0], after[after > 0], cells - 1, hats, slopes)
