"""From a Panel to what the kernels read, in units on which no answer depends."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.data.checks import require_full_rank, require_repeats
from workbench.data.memory import require_memory
from workbench.data.panel import Panel
from workbench.errors import InputError, require_choice
from workbench.estimators.gee.families import FAMILIES, LINKS, choose_link, per_trial, require_range
from workbench.estimators.gee.schedule import Schedule, find_schedule
from workbench.kernels.gee.blocks import (
    AR1,
    EXCHANGEABLE,
    INDEPENDENCE,
    MORE_TRIALS,
    OCCASION,
    OFFSET,
    UNSTRUCTURED,
    WEIGHT,
    Model,
    X,
    Y,
    pack,
)
from workbench.kernels.gee.linear import orthonormalise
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

    @cached_property
    def patterns(self) -> set[tuple[int, ...]]:
        """The distinct sets of occasions at which subjects were seen; one set if someone was seen at all."""
        occasions = self.table[OCCASION].astype(np.int64)
        counts = self.counts[:1] if self.counts[0] > occasions.max() else self.counts
        return {tuple(occasions[k : k + n].tolist()) for k, n in zip(self.firsts, counts, strict=False)}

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
    link: str
    schedule: Schedule
    model: Model
    blocks: Blocks
    order: Ints  # (m,) the Panel's position of each subject of `blocks`
    working: Floats  # (N,) residuals of the least-squares fit, on the scale of the link
    triangle: Floats  # (p, p) the Panel's design is the orthonormal one times this
    origin: Floats  # (p,)
    transform: Floats  # (p, p)
    unit: float  # of a gaussian response; otherwise 1

    def original(self, coefficients: Floats) -> Floats:
        return self.origin + coefficients @ self.transform.T


def prepare(
    panel: Panel, family: str, correlation: str, by_content: bool = True, link: str | None = None
) -> Problem:
    """`by_content` orders subjects of one length by a digest of their data.

    Random starts and splits then pick the same subjects however the rows were ordered.
    """
    require_choice("family", family, FAMILIES)
    require_choice("correlation", correlation, STRUCTURES)
    link = choose_link(family, link)
    require_range(panel, family)
    if correlation != "independence":
        require_repeats(panel)
    if not panel.x_names:
        raise InputError("The mean has no terms. Give it at least an intercept, as in y ~ 1.")
    schedule, counts = find_schedule(panel, correlation), panel.counts
    table = tabulate(panel, schedule)
    usual = link == FAMILIES[family].link and panel.trials is None
    linked = (FAMILIES[family].linked(panel.y) if usual else _linked_shares(panel, link)) - table[OFFSET]
    working = linked.copy()
    triangle, transform, start = orthonormalise(table[X:], working)
    if not (triangle.diagonal() > 1e-7 * np.abs(triangle).max(axis=0)).all():
        require_full_rank(panel.x, panel.x_names)

    unit = 1.0
    if family == "gaussian":
        unit = math.sqrt(working @ working / panel.n_obs)
        if unit <= 1e-13 * math.sqrt(start @ start):
            raise InputError("The formula fits the response exactly, which leaves no errors to model.")
        working /= unit
        table[Y], table[OFFSET] = working, 0.0
    else:
        table[OFFSET] += linked - working

    digests = [np.add.reduceat(np.tanh(working), panel.offsets[:-1])] if by_content else []
    order = np.lexsort((*digests, -counts))
    return Problem(
        panel=panel,
        family=family,
        link=link,
        schedule=schedule,
        model=Model(FAMILIES[family].code, STRUCTURES[correlation], link=None if usual else LINKS[link].code),
        blocks=Blocks(table, panel.offsets[order], counts[order]),
        order=order,
        working=working,
        triangle=triangle,
        origin=transform @ start,
        transform=unit * transform,
        unit=unit,
    )


def _linked_shares(panel: Panel, link: str) -> Floats:
    """A finite stand-in for the link of a binomial response. Under a log link its fit must stay below 0."""
    trials = np.ones(panel.n_obs) if panel.trials is None else panel.trials
    overall = (panel.y.sum() + 0.5) / (trials.sum() + 1)
    shares = np.full(panel.n_obs, overall) if link == "log" else (panel.y + overall) / (trials + 1)
    return LINKS[link].apply(shares)


def tabulate(panel: Panel, schedule: Schedule) -> Floats:
    """(columns, N): the rows that `pack` lays out."""
    columns = X + panel.x.shape[1]
    require_memory(16 * columns * panel.n_obs, f"A GEE with {panel.n_obs:,} rows", "Fit fewer subjects.")
    table = np.zeros((columns, panel.n_obs))
    table[Y], table[X:] = per_trial(panel), panel.x.T
    if panel.trials is not None:
        table[MORE_TRIALS] = panel.trials - 1
    if panel.linear_offset is not None:
        table[OFFSET] = panel.linear_offset
    table[WEIGHT] = 1.0 if panel.weights is None else np.repeat(panel.weights, panel.counts)
    schedule.fill(panel, table)
    return table
