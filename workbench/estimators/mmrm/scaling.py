"""The data of an MMRM in internal units, and the way back to the user's.

The internal X has orthogonal columns of mean square 1 (X'X = N I). The internal y is the residual of least
squares, scaled likewise. So neither units nor origins change what the search sees.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.data.checks import require_full_rank
from workbench.data.panel import Panel
from workbench.data.size_limits import require_memory
from workbench.estimators.common.scaling import ColumnScaling
from workbench.estimators.common.weights import subject_weights
from workbench.estimators.mmrm.visits import CovarianceModel, arm_of


@dataclass(frozen=True)
class Scaling:
    """The change between the user's units and the internal ones."""

    transform: Floats  # (p + 1, p + 1) internal [X y] = the user's [X y] @ transform

    @cached_property
    def unit(self) -> float:
        """One unit of the internal response, in the units of y."""
        return float(1 / self.transform[-1, -1])

    @cached_property
    def beta_map(self) -> Floats:
        """The Jacobian of the user's β with respect to the internal β."""
        return self.transform[:-1, :-1] * self.unit

    def original_beta(self, beta: Floats) -> Floats:
        return self.beta_map.dot(beta) - self.transform[:-1, -1] * self.unit

    def original_loglik(self, loglik: float, n_obs: float, reml: bool) -> float:
        """The log-likelihood depends on the units of y, and REML's log|X'V⁻¹X| on those of X too."""
        restriction = sum(map(math.log, self.beta_map.diagonal().tolist())) if reml else 0
        return float(loglik - n_obs * math.log(self.unit) + restriction)


@dataclass(frozen=True)
class ScaledRows:
    """The rows in internal units, and the subject and visit that each belongs to."""

    rows: Floats  # (N + 1, p + 1) the internal [X y], and last a row of zeros
    places: Ints  # (m, T) each subject's row at each visit, or -1, which is the row of zeros
    arm: Ints  # (m,) which covariance the subject has
    weights: Floats  # (m,) how many times it counts
    subjects: np.ndarray  # (m,) its label
    scaling: Scaling


def scale_rows(panel: Panel, model: CovarianceModel) -> ScaledRows:
    columns = ColumnScaling.of(panel.x, panel.y)
    zeros = np.zeros((1, len(columns.centre)))
    rows = np.concatenate((columns.apply(panel.x, panel.y), zeros))
    lost_squares = rows.shape[1] - np.vdot(rows, rows) / panel.n_obs
    if lost_squares > 0.001:  # only a collinear column has a mean square below 1
        require_full_rank(panel.x, panel.x_names)
    return ScaledRows(
        rows=rows,
        places=model.visits.places(panel),
        arm=arm_of(panel, model.arms),
        weights=subject_weights(panel),
        subjects=panel.subjects,
        scaling=Scaling(columns.matrix),
    )


def require_room(panel: Panel, model: CovarianceModel, robust: bool) -> None:
    """The largest arrays hold a T x T matrix for each pattern, pair of columns, or parameter."""
    n_visits = len(model.visits.labels)
    max_patterns = min(panel.n_subjects, 2**n_visits)
    n_matrices = 8 * max_patterns + 2 * panel.x.shape[1] ** 2
    if (
        model.covariance == "ar1" and not robust
    ):  # only the start has such matrices, but all visits have a row
        n_matrices = 12 + 3 * panel.n_subjects * (panel.x.shape[1] + 1) // n_visits
    elif model.covariance in ("toeplitz", "heterogeneous_ar1"):
        n_matrices += 8 * n_visits
    require_memory(
        8 * n_matrices * n_visits**2,
        f"This covariance of {n_visits} visits",
        "Use fewer visits or a simpler structure.",
    )
