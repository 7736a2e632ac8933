"""What the numerics of `lmm` hand to the function that assembles its fit."""

from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats
from workbench.estimators.common.degrees import Degrees


class Effects(NamedTuple):
    """One grouping factor's random effects: their covariance, and what predicts them from the data."""

    u: Floats  # (levels, q) Z'V⁻¹r
    g: Floats  # (levels, q²) G = Z'V⁻¹Z
    cov: Floats  # (q, q) Λ
    variance: float  # σ²
    effect_map: Floats  # from these internal units to the user's

    def covariance(self) -> Floats:
        """(q, q) Σ."""
        return self.variance * self.effect_map @ self.cov @ self.effect_map.T

    def means(self) -> Floats:
        """(levels, q) Λu."""
        return self.u @ (self.effect_map @ self.cov).T

    def sds(self) -> Floats:
        """(levels, q) from the covariance σ²(Λ - ΛGΛ)."""
        gain = self.effect_map @ self.cov
        prior = (gain * self.effect_map).sum(axis=1)
        explained = self.g @ (gain[:, :, None] * gain[:, None, :]).reshape(len(gain), -1).T
        return np.sqrt(self.variance * np.maximum(prior - explained, 0))


class Solved(NamedTuple):
    """A maximum, in the user's units. `effects` has an entry for each grouping factor."""

    estimate: Floats  # β, the free entries of Σ, and the noise's terms
    covariance: Floats
    degrees: Degrees | None  # Satterthwaite's or Kenward and Roger's, if they were asked for
    loglik: float
    converged: bool
    iterations: int
    singular: bool
    identified: bool
    effects: list[Effects]
    notes: tuple[str, ...] = ()
