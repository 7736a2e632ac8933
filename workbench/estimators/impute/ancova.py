"""The analysis of a completed trial: at each visit, least squares on the covariates and the arms.

All visits have one design, so one factorisation serves every visit and every completion. The k effects are
in the order of the arms, and within an arm in that of the visits.
"""

import numpy as np

from workbench.arrays import Floats
from workbench.estimators.impute.trial import Trial


class Ancova:
    """Its methods take (B, m, T) completed responses."""

    def __init__(self, trial: Trial) -> None:
        self._q, r = np.linalg.qr(trial.ancova)
        n_compared = len(trial.arms.compared)
        arms = slice(-n_compared, None)
        self._weights = np.linalg.solve(r[arms, arms], self._q[:, arms].T)  # (arms, m) of each response
        self.leverages = (self._q**2).sum(axis=1)
        self.df = len(self._q) - len(r)

    def effects(self, y: Floats) -> Floats:
        """(B, k)."""
        return (self._weights @ y).reshape(len(y), -1)

    def effects_without(self, y: Floats, subjects: slice) -> Floats:
        """(B, k) those of each completion without one of B `subjects`."""
        own = np.arange(len(self._q))[subjects]
        fitted = np.einsum("bq,bqt->bt", self._q[own], self._q.T @ y)
        deleted_residuals = (y[np.arange(len(y)), own] - fitted) / (1 - self.leverages[own, None])
        influence = self._weights.T[own, :, None] * deleted_residuals[:, None]
        return self.effects(y) - influence.reshape(len(y), -1)

    def mean_covariance(self, y: Floats) -> Floats:
        """(k, k) the covariance that the effects would have if nothing were imputed, averaged over the B."""
        residuals = (y - self._q @ (self._q.T @ y)).reshape(-1, y.shape[2])
        visit_cov = residuals.T @ residuals / (len(y) * self.df)
        return np.kron(self._weights @ self._weights.T, visit_cov)
