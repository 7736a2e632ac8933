"""Rubin's rules, with the degrees of freedom of Barnard and Rubin (1999)."""

from dataclasses import dataclass

import numpy as np

from workbench.arrays import Floats
from workbench.estimators.common.contrasts import combined
from workbench.estimators.common.degrees import Degrees


@dataclass(frozen=True)
class Rubin(Degrees):
    """The pooled result of one analysis of several imputed tables."""

    estimates: Floats  # (imputations, k)
    within: Floats  # (k, k) the mean of the analyses' own covariances, NaN where there is none
    complete_df: Floats  # (k,) of one analysis; infinite if it uses the normal law

    @property
    def estimate(self) -> Floats:
        return self.estimates.mean(axis=0)

    @property
    def added(self) -> Floats:
        """(k, k) the covariance that imputing adds: (1 + 1 / imputations) times that between them."""
        count = len(self.estimates)
        centred = self.estimates - self.estimate
        return (1 + 1 / count) * centred.T @ centred / (count - 1)

    @property
    def covariance(self) -> Floats:
        return self.within + self.added

    @property
    def n_terms(self) -> int:
        return len(self.within)

    def df(self, contrasts: Floats) -> Floats:
        """A contrast's complete df are the fewest of its terms'."""
        added = self._variances(contrasts, self.added)
        total = self._variances(contrasts, self.covariance)
        complete = np.where(contrasts != 0, self.complete_df, np.inf).min(axis=1)
        with np.errstate(all="ignore"):
            share = added / total
            observed = (1 - 2 / (complete + 3)) * complete * (1 - share)
            return 1 / (share**2 / (len(self.estimates) - 1) + 1 / observed)

    def joint(self, contrasts: Floats) -> tuple[float, float]:
        values, vectors = np.linalg.eigh(np.nan_to_num(self.covariance))
        return 1.0, self.pooled_df(contrasts, vectors * np.sqrt(np.maximum(values, 0)))

    def _variances(self, contrasts: Floats, covariance: Floats) -> Floats:
        """(r,) one at a time, so that a NaN between two terms spoils only a contrast that has both."""
        return np.array([combined(row[None], self.estimate, covariance)[1].item() for row in contrasts])
