"""From a Panel to what the kernels read, in units on which no answer depends."""

import math
from dataclasses import dataclass

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.data.checks import require_full_rank, require_repeats
from workbench.data.memory import require_memory
from workbench.data.panel import Panel
from workbench.errors import InputError, require_choice
from workbench.estimators.gee.families import FAMILIES, require_range
from workbench.estimators.gee.schedule import Schedule, find_schedule
from workbench.kernels.gee.blocks import (
    AR1,
    EXCHANGEABLE,
    INDEPENDENCE,
    OFFSET,
    UNSTRUCTURED,
    WEIGHT,
    Model,
    X,
    Y,
    pack,
)
from workbench.kernels.lanes import WIDTH

STRUCTURES = {
    "independence": INDEPENDENCE,
    "exchangeable": EXCHANGEABLE,
    "ar1": AR1,
    "unstructured": UNSTRUCTURED,
}


class Blocks:
    """Some subjects of a table, longest first, in the layout of `kernels.gee.blocks`."""

    def __init__(self, table: Floats, firsts: Ints, counts: Ints) -> None:
        self.table, self.firsts, self.counts = table, firsts, counts
        self.data, self.starts = pack(table, firsts, counts)
        self.weights = np.ascontiguousarray(self.data[:, WEIGHT])
        self.n_subjects, self.n_terms = len(counts), len(table) - X

    def take(self, positions: Ints) -> "Blocks":
        """The subjects at `positions`, which must be sorted. They may repeat."""
        return Blocks(self.table, self.firsts[positions], self.counts[positions])

    def spread(self, values: Floats | Ints) -> Floats:
        """(slots, WIDTH): each subject's value, at each of its visits."""
        padded = np.zeros((len(self.starts) - 1, WIDTH))
        padded.ravel()[: self.n_subjects] = values
        return np.repeat(padded, self.starts[1:] - self.starts[:-1], axis=0)


@dataclass(frozen=True, eq=False)
class Problem:
    """A regression whose design is orthonormal (X'X = N I), with a least-squares fit in its offset.

    Coefficients b are thus changes of the linear predictor from that fit: zero is a good start, and one
    tolerance suits all data. The user's coefficients are `origin + transform @ b`.
    """

    panel: Panel
    family: str
    schedule: Schedule
    model: Model
    blocks: Blocks
    order: Ints  # (m,) the Panel's position of each subject of `blocks`
    working: Floats  # (N,) residuals of the least-squares fit, on the scale of the link
    origin: Floats  # (p,)
    transform: Floats  # (p, p)
    unit: float  # of a gaussian response; otherwise 1

    def original(self, coefficients: Floats) -> Floats:
        return self.origin + coefficients @ self.transform.T


def prepare(panel: Panel, family: str, correlation: str) -> Problem:
    require_choice("family", family, FAMILIES)
    require_choice("correlation", correlation, STRUCTURES)
    require_range(panel, family)
    if correlation != "independence":
        require_repeats(panel)
    schedule, counts = find_schedule(panel, correlation), panel.counts
    transform = _orthonormaliser(panel)
    table = tabulate(panel, schedule, transform)

    linked = FAMILIES[family].linked(panel.y) - table[OFFSET]
    start = table[X:] @ linked / panel.n_obs
    fitted = start @ table[X:]
    working, unit = linked - fitted, 1.0
    if family == "gaussian":
        unit = math.sqrt(working @ working / panel.n_obs)
        if unit <= 1e-13 * math.sqrt(linked @ linked / panel.n_obs):
            raise InputError("The formula fits the response exactly, which leaves no errors to model.")
        table[Y], table[OFFSET] = working / unit, 0.0
    else:
        table[OFFSET] += fitted

    # Subjects of one length are sorted by a digest of their data, so that random starts and splits
    # pick the same subjects however the rows were ordered.
    order = np.lexsort((np.add.reduceat(np.sin(working / unit), panel.offsets[:-1]), -counts))
    blocks = Blocks(table, panel.offsets[order], counts[order])
    model = Model(FAMILIES[family].code, STRUCTURES[correlation])
    origin = transform @ start
    return Problem(
        panel, family, schedule, model, blocks, order, working / unit, origin, unit * transform, unit
    )


def tabulate(panel: Panel, schedule: Schedule, transform: Floats) -> Floats:
    """(columns, N): the rows that `pack` lays out, with the design `x @ transform`."""
    columns = X + panel.x.shape[1]
    require_memory(16 * columns * panel.n_obs, f"A GEE with {panel.n_obs:,} rows", "Fit fewer subjects.")
    table = np.zeros((columns, panel.n_obs))
    table[Y] = panel.y
    if panel.linear_offset is not None:
        table[OFFSET] = panel.linear_offset
    table[WEIGHT] = 1.0 if panel.weights is None else np.repeat(panel.weights, panel.counts)
    schedule.fill(panel, table)
    np.matmul(transform.T, panel.x.T, out=table[X:])
    return table


def _orthonormaliser(panel: Panel) -> Floats:
    if not panel.x_names:
        raise InputError("The mean has no terms. Give it at least an intercept, as in y ~ 1.")
    triangle = np.linalg.qr(panel.x, "r")
    pivots = triangle.diagonal()
    if len(pivots) < panel.x.shape[1] or (np.abs(pivots) <= 1e-7 * np.abs(triangle).max(axis=0)).any():
        require_full_rank(panel.x, panel.x_names)
    return np.linalg.inv(triangle) * np.copysign(math.sqrt(panel.n_obs), pivots)
