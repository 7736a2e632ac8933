"""The mesh on which a non-Gaussian process is discretised."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.data.memory import require_memory
from workbench.data.panel import Panel
from workbench.errors import InputError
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


def require_start(panel: Panel, operator: int) -> None:
    if operator == INTEGRATED_RANDOM_WALK and panel.time is not None and panel.time.min() < 0:
        raise InputError(
            f"An integrated random walk starts at time 0, but one time is {panel.time.min():g}. "
            "Count time from each subject's first visit, or from an earlier origin."
        )


class Places(NamedTuple):
    """Where rows lie on a mesh."""

    cells: Ints  # (N,) as the sampler's kernel counts them
    hats: Floats  # (2, N) the weights of a cell's two nodes in W(t)
    slopes: Floats  # (2, N) and in its slope


@dataclass(frozen=True)
class Mesh:
    """The nodes of all subjects. W is unknown at each, with one shock, but a causal W is 0 at its first."""

    operator: int
    nodes: Floats
    node_starts: Ints  # (m + 1,) each subject's first node
    continued: np.ndarray | None = None  # (m,) whether a subject's mesh goes on from an earlier one

    @cached_property
    def starts(self) -> Ints:
        """(m + 1,) each subject's first unknown."""
        causal = self.operator not in (ABSENT, MATERN)
        return self.node_starts - causal * np.arange(len(self.node_starts))

    @cached_property
    def widths(self) -> tuple[Floats, Floats]:
        """The lengths of the two cells under each row of the operator, and 0 where there is none."""
        if self.operator == ABSENT:
            return self.nodes, self.nodes
        after = np.diff(self.nodes, append=0.0)
        after[self.node_starts[1:] - 1] = 0.0
        before = np.roll(after, 1)
        return (before, after) if self.operator == MATERN else (before[after > 0], after[after > 0])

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
            own[self.starts[:-1][self.continued, None] + np.arange(1 if self.operator == MATERN else 2)] = 0.0
        return own

    def place(self, time: Floats, offsets: Ints) -> Places:
        if self.operator == ABSENT:
            return Places(np.full(len(time), PAD), *np.zeros((2, 2, len(time))))
        cells = locate(time, offsets, self.nodes, self.node_starts)
        widths = self.nodes[cells + 1] - self.nodes[cells]
        share = (time - self.nodes[cells]) / widths
        hats, slopes = np.array([1 - share, share]), np.array([-1 / widths, 1 / widths])
        cells -= np.repeat(self.node_starts[:-1], np.diff(offsets))
        if self.operator != MATERN:
            hats[0, cells == 0] = slopes[0, cells == 0] = 0.0
            cells -= 1
        return Places(cells + PAD, hats, slopes)


def build_mesh(
    time: Floats,
    offsets: Ints,
    operator: int,
    spacing: float,
    kappa: float,
    merged: float = 0.25,
    heads: Floats | None = None,
) -> Mesh:
    """Cells no longer than `spacing`. Visits closer than the share `merged` of it share a node.

    `heads` has a row for each subject: the nodes of an earlier mesh from which it goes on, or NaN.
    """
    if operator == ABSENT:
        return Mesh(operator, np.empty(0), np.zeros_like(offsets))
    start = 0.0 if operator == INTEGRATED_RANDOM_WALK else time[offsets[:-1]]
    continued = None if heads is None else ~np.isnan(heads[:, 0])
    if heads is not None:
        start = np.where(np.isnan(heads[:, 0]), start, heads[:, 0])
    margin = (3.5 if operator in (EXPONENTIAL, MATERN) else 5.0) / kappa if kappa else 0.0
    cells_within = np.sum(time[offsets[1:] - 1] - start) / spacing
    room = len(time) + cells_within + len(offsets) * (10 * np.log1p(margin / spacing) + 6)
    require_memory(
        _BYTES_PER_NODE * room, f"A mesh of {spacing:g}", "Give a larger mesh, or check the times."
    )
    # A rough process cannot be interpolated, and its first differences bear much shorter cells.
    shortest = spacing * (merged / 50 if operator == EXPONENTIAL else merged)
    heads = np.empty((0, 0)) if heads is None else heads
    nodes, starts = place_nodes(time, offsets, operator, shortest, float(spacing), margin, int(room), heads)
    return Mesh(operator, nodes, starts, continued)
