"""The data in working columns, placed by subject and visit.

The working X is orthonormal, and the working y is the residual of least squares, scaled. So neither units
nor origins change what the search sees.
"""

from dataclasses import dataclass

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.data.checks import require_full_rank
from workbench.data.memory import require_memory
from workbench.data.panel import Panel
from workbench.estimators.lmm.basis import Columns
from workbench.estimators.mmrm.law import Law
from workbench.estimators.mmrm.patterns import Patterns, pool
from workbench.estimators.mmrm.visits import arm_of


@dataclass(frozen=True)
class Working:
    rows: Floats  # (N + 1, p + 1) the working [X y], and last a row of zeros
    transform: Floats  # (p + 1, p + 1) the original [X y] times this is the working one
    places: Ints  # (m, T) each subject's row at each visit, or -1
    arm: Ints  # (m,) which covariance the subject has
    copies: Floats  # (m,) how many times it counts

    @classmethod
    def of(cls, panel: Panel, law: Law) -> "Working":
        _require_room(panel, law)
        columns = Columns.of(panel.x, panel.y)
        rows = np.concatenate((columns.apply(panel.x, panel.y), np.zeros((1, len(columns.centre)))))
        if np.einsum("np,np->p", rows, rows)[:-1].min() < 0.999 * panel.n_obs:  # a collinear column is short
            require_full_rank(panel.x, panel.x_names)
        copies = np.ones(panel.n_subjects) if panel.weights is None else panel.weights
        return cls(rows, columns.matrix, law.visits.places(panel), arm_of(panel, law.arms), copies)

    def patterns(self, arm: int) -> Patterns:
        own = self.arm == arm
        return pool(self.rows, self.places[own], self.copies[own])

    @property
    def unit(self) -> float:
        """One unit of the working response, in the units of y."""
        return float(1 / self.transform[-1, -1])

    @property
    def beta_map(self) -> Floats:
        """The derivative of β in the working β."""
        return self.transform[:-1, :-1] * self.unit

    def original_beta(self, beta: Floats) -> Floats:
        return self.beta_map @ beta - self.transform[:-1, -1] * self.unit

    def original_loglik(self, loglik: float, n_obs: float, reml: bool) -> float:
        """REML's log|X'V⁻¹X| depends on the units of X too."""
        restriction = np.log(self.beta_map.diagonal()).sum() if reml else 0
        return float(loglik - n_obs * np.log(self.unit) + restriction)


def _require_room(panel: Panel, law: Law) -> None:
    size = len(law.visits.labels)
    cells = size**2 * (8 * min(panel.n_subjects, 2**size) + 2 * panel.x.shape[1] ** 2)
    cells += 8 * size**3 if law.covariance in ("toeplitz", "heterogeneous_ar1") else 0
    require_memory(8 * cells, f"This covariance of {size} visits", "Use fewer visits or a simpler structure.")
