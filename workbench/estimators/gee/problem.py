"""From a Panel to what the kernels read, in units on which no answer depends."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dtrtri

from workbench.arrays import Floats, Ints
from workbench.data.checks import require_full_rank, require_repeats
from workbench.data.memory import require_memory
from workbench.data.orthonormal import orthonormal
from workbench.data.panel import Panel
from workbench.data.width import WIDE
from workbench.errors import InputError, require_choice
from workbench.estimators.gee.families import FAMILIES, LINKS, choose_link, per_trial, require_range
from workbench.estimators.gee.rows import Rows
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
from workbench.kernels.gee.residuals import ar1_derivatives, occasion_moments, pair_moments, pearson_residuals
from workbench.kernels.gee.scoring import add_products, solve_groups
from workbench.kernels.lanes import WIDTH

STRUCTURES = {
    "independence": INDEPENDENCE,
    "exchangeable": EXCHANGEABLE,
    "ar1": AR1,
    "unstructured": UNSTRUCTURED,
}
_HARMLESS_PADDING = 16_384  # rows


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

    @cached_property
    def _one_group(self) -> Ints:
        return np.zeros(self.n_subjects, np.int64)

    def linear(self, coefficients: Floats) -> Floats:
        """(N,) the linear predictor."""
        return coefficients @ self.table[X:] + self.table[OFFSET]

    def residuals(self, model: Model, coefficients: Floats) -> Floats:
        """(slots, WIDTH) Pearson residuals, for coefficients (1, p)."""
        return pearson_residuals(self.data, self.starts, model, coefficients, self._one_group)

    def score(self, model: Model, alpha: Floats, coefficients: Floats, tolerance: float) -> float | None:
        """Update `coefficients`. Returns the length of the first step, or None if scoring failed."""
        state, failed = (alpha[None], coefficients, self._one_group, np.zeros(1)), np.zeros(1, np.int64)
        moved = solve_groups(self.data, self.starts, model, *state, tolerance, np.inf, failed)
        return None if failed[0] else moved

    def subject_products(self, model: Model, alpha: Floats, coefficients: Floats) -> Floats:
        """(m, p + 1, p + 1) the lower triangle of each subject's [D r]'V⁻¹[D r]."""
        out, bins = (
            np.zeros((self.n_subjects, self.n_terms + 1, self.n_terms + 1)),
            np.arange(self.n_subjects),
        )
        add_products(self.data, self.starts, model, alpha[None], coefficients, self._one_group, bins, out)
        return out

    def pair_moments(self, residuals: Floats, weights: Floats) -> tuple[float, float]:
        return pair_moments(self.starts, residuals, weights)

    def ar1_derivatives(
        self, residuals: Floats, weights: Floats, dispersion: float, alpha: float
    ) -> tuple[float, float]:
        return ar1_derivatives(self.data, self.starts, residuals, weights, dispersion, alpha)

    def occasion_moments(self, residuals: Floats, weights: Floats, size: int) -> Floats:
        return occasion_moments(self.data, self.starts, residuals, weights, size)


Layout = Blocks | Rows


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
    layout: Layout
    order: Ints  # (m,) the Panel's position of each subject of `layout`
    working: Floats  # (N,) residuals of the least-squares fit, on the scale of the link
    triangle: Floats  # (p, p) the Panel's design is the orthonormal one times this
    origin: Floats  # (p,)
    transform: Floats  # (p, p)
    unit: float  # of a gaussian response; otherwise 1

    @property
    def blocks(self) -> Blocks:
        """The layout of a problem that was prepared for groups."""
        assert isinstance(self.layout, Blocks)
        return self.layout

    def original(self, coefficients: Floats) -> Floats:
        return self.origin + coefficients @ self.transform.T


def prepare(
    panel: Panel, family: str, correlation: str, grouped: bool = True, link: str | None = None
) -> Problem:
    """A problem that will be `grouped` has `Blocks`, and any other has the layout that suits its data.

    For groups, subjects of one length are ordered by a digest of their data. Random starts and splits then
    pick the same subjects however the rows were ordered.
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
    by_rows = not grouped and _suits_rows(panel, schedule)
    table = tabulate(panel, schedule, design=not by_rows)
    usual = link == FAMILIES[family].link and panel.trials is None
    linked = (FAMILIES[family].linked(panel.y) if usual else _linked_shares(panel, link)) - table[OFFSET]
    working = linked.copy()
    if by_rows:
        design = orthonormal(panel.x)
        triangle, transform, start = design.triangle, dtrtri(design.triangle)[0], design.regress(working)
    else:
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

    digests = [np.add.reduceat(np.tanh(working), panel.offsets[:-1])] if grouped else []
    order = np.arange(len(counts)) if by_rows else np.lexsort((*digests, -counts))
    return Problem(
        panel=panel,
        family=family,
        link=link,
        schedule=schedule,
        model=Model(FAMILIES[family].code, STRUCTURES[correlation], link=None if usual else LINKS[link].code),
        layout=Rows(panel, table, design) if by_rows else Blocks(table, panel.offsets[order], counts[order]),
        order=order,
        working=working,
        triangle=triangle,
        origin=transform @ start,
        transform=unit * transform,
        unit=unit,
    )


def _suits_rows(panel: Panel, schedule: Schedule) -> bool:
    """Whether the design is wide, or the block of the longest series would be mostly padding."""
    wide = panel.x.shape[1] >= max(WIDE, 2 * len(schedule.times))  # blocks are good at an unstructured R
    return wide or WIDTH * int(panel.counts.max()) > panel.n_obs + _HARMLESS_PADDING


def _linked_shares(panel: Panel, link: str) -> Floats:
    """A finite stand-in for the link of a binomial response. Under a log link its fit must stay below 0."""
    trials = np.ones(panel.n_obs) if panel.trials is None else panel.trials
    overall = (panel.y.sum() + 0.5) / (trials.sum() + 1)
    shares = np.full(panel.n_obs, overall) if link == "log" else (panel.y + overall) / (trials + 1)
    return LINKS[link].apply(shares)


def tabulate(panel: Panel, schedule: Schedule, design: bool = True) -> Floats:
    """(columns, N): the rows that `pack` lays out. `Rows` needs no copy of the `design`."""
    columns, n = X + design * panel.x.shape[1], panel.n_obs
    laid_out = max(n, design * WIDTH * int(panel.counts.max()))
    require_memory(8 * columns * (n + laid_out), f"A GEE with {n:,} rows", "Fit fewer subjects or visits.")
    table = np.zeros((columns, n))
    table[Y], table[X:] = per_trial(panel), panel.x.T[: columns - X]
    if panel.trials is not None:
        table[MORE_TRIALS] = panel.trials - 1
    if panel.linear_offset is not None:
        table[OFFSET] = panel.linear_offset
    table[WEIGHT] = 1.0 if panel.weights is None else np.repeat(panel.weights, panel.counts)
    schedule.fill(panel, table)
    return table
