"""From a Panel to what the GEE kernels read, in units on which no answer depends."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dtrtri

from workbench.arrays import Floats, Ints
from workbench.data.checks import require_full_rank, require_repeats
from workbench.data.orthonormal import orthonormal
from workbench.data.panel import Panel
from workbench.data.size_limits import WIDE, require_memory
from workbench.errors import InputError, require_choice
from workbench.estimators.common.families import (
    FAMILIES,
    LINKS,
    choose_link,
    per_trial,
    require_known_variance,
    require_range,
)
from workbench.estimators.common.scoring import has_usual_link, starting_predictor
from workbench.estimators.common.weights import row_weights
from workbench.estimators.gee.blocks import BlockLayout
from workbench.estimators.gee.rows import RowLayout
from workbench.estimators.gee.schedule import Schedule, find_schedule
from workbench.kernels.gee.blocks import (
    AR1,
    EXCHANGEABLE,
    INDEPENDENCE,
    MORE_TRIALS,
    OFFSET,
    UNSTRUCTURED,
    WEIGHT,
    WorkingModel,
    X,
    Y,
)
from workbench.kernels.gram_schmidt import is_clearly_independent, orthonormalise
from workbench.kernels.lanes import WIDTH

STRUCTURES = {
    "independence": INDEPENDENCE,
    "exchangeable": EXCHANGEABLE,
    "ar1": AR1,
    "unstructured": UNSTRUCTURED,
}
_HARMLESS_PADDING = 16_384  # rows

Layout = BlockLayout | RowLayout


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
    model: WorkingModel
    layout: Layout
    order: Ints  # (m,) the Panel's position of each subject of `layout`
    start_residuals: Floats  # (N,) of the least-squares fit, on the scale of the link
    triangle: Floats  # (p, p) the Panel's design is the orthonormal one times this
    origin: Floats  # (p,)
    transform: Floats  # (p, p)
    unit: float  # of a gaussian response; otherwise 1

    @property
    def blocks(self) -> BlockLayout:
        """The layout of a problem that was prepared for groups."""
        assert isinstance(self.layout, BlockLayout)
        return self.layout

    def to_user_units(self, coefficients: Floats) -> Floats:
        return self.origin + coefficients.dot(self.transform.T)


def prepare(
    panel: Panel, family: str, correlation: str, grouped: bool = True, link: str | None = None
) -> Problem:
    """Check and scale the data. They are laid out in blocks if `grouped`, and otherwise as suits them."""
    require_known_variance(family)
    require_choice("correlation", correlation, STRUCTURES)
    link = choose_link(family, link, marginal=True)
    _require_fittable(panel, family, correlation)
    schedule = find_schedule(panel, correlation)
    by_rows = not grouped and _suits_rows(panel, schedule)
    table = tabulate(panel, schedule, with_design=not by_rows)

    # Regress a stand-in for the linear predictor on the design, which becomes orthonormal on the way.
    predictor = starting_predictor(panel, family, link)
    residuals = predictor - table[OFFSET]
    if by_rows:
        design = orthonormal(panel.x)
        triangle = design.triangle
        inverse = dtrtri(triangle)[0]
        start = design.regress(residuals)
    else:
        triangle, inverse, start = orthonormalise(table[X:], residuals)
    if not is_clearly_independent(triangle):
        require_full_rank(panel.x, panel.x_names)

    unit = 1.0
    if family == "gaussian":  # only this model is unchanged by a shift and a scaling of the response
        unit = _residual_sd(residuals, start)
        residuals /= unit
        table[Y] = residuals
        table[OFFSET] = 0.0
    else:
        np.subtract(predictor, residuals, out=table[OFFSET])

    layout: Layout
    if by_rows:
        order = np.arange(panel.n_subjects)
        layout = RowLayout(panel, table, design)
    else:
        counts = panel.counts
        order = _longest_first(panel, counts, residuals if grouped else None)
        layout = BlockLayout(table, panel.offsets[order], counts[order])
    link_code = None if has_usual_link(panel, family, link) else LINKS[link].code
    return Problem(
        panel=panel,
        family=family,
        link=link,
        schedule=schedule,
        model=WorkingModel(FAMILIES[family].code, STRUCTURES[correlation], link=link_code),
        layout=layout,
        order=order,
        start_residuals=residuals,
        triangle=triangle,
        origin=inverse.dot(start),
        transform=unit * inverse,
        unit=unit,
    )


def tabulate(panel: Panel, schedule: Schedule, with_design: bool = True) -> Floats:
    """(columns, N) the data in the columns of `kernels.gee.blocks`. `RowLayout` needs no design there."""
    n = panel.n_obs
    n_terms = panel.x.shape[1] if with_design else 0
    packed_rows = max(n, WIDTH * panel.max_count) if with_design else n
    needed = 8 * (X + n_terms) * (n + packed_rows)
    require_memory(needed, f"A GEE with {n:,} rows", "Fit fewer subjects or visits.")
    table = np.zeros((X + n_terms, n))
    table[Y] = per_trial(panel)
    table[X:] = panel.x.T[:n_terms]
    if panel.trials is not None:
        table[MORE_TRIALS] = panel.trials - 1
    if panel.linear_offset is not None:
        table[OFFSET] = panel.linear_offset
    table[WEIGHT] = 1.0 if panel.weights is None and panel.sampling_weights is None else row_weights(panel)
    schedule.fill(panel, table)
    return table


def _require_fittable(panel: Panel, family: str, correlation: str) -> None:
    require_range(panel, family)
    if correlation != "independence":
        require_repeats(panel)
    if not panel.x_names:
        raise InputError("The mean has no terms. Give it at least an intercept, as in y ~ 1.")


def _suits_rows(panel: Panel, schedule: Schedule) -> bool:
    """Whether rows have weights, the design is wide, or the longest series' block would be mostly padding."""
    if panel.sampling_weights is not None:
        return True
    wide = panel.x.shape[1] >= max(WIDE, 2 * len(schedule.times))  # blocks are good at an unstructured R
    return wide or WIDTH * panel.max_count > panel.n_obs + _HARMLESS_PADDING


def _residual_sd(residuals: Floats, coefficients: Floats) -> float:
    sd = math.sqrt(residuals @ residuals / len(residuals))
    if sd <= 1e-13 * math.sqrt(coefficients @ coefficients):
        raise InputError("The formula fits the response exactly, which leaves no errors to model.")
    return sd


def _longest_first(panel: Panel, counts: Ints, residuals: Floats | None) -> Ints:
    """The order of the subjects in blocks.

    Given `residuals`, subjects of one length are ordered by a digest of them. Random starts and splits then
    pick the same subjects, however the rows of the table were ordered.
    """
    if residuals is None:
        return (-counts).argsort(kind="stable")
    digests = np.add.reduceat(np.tanh(residuals), panel.offsets[:-1])
    return np.lexsort((digests, -counts))
