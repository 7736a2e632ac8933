"""The covariance Σ of T visits, as a function of the k parameters that the table shows."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import lru_cache
from itertools import combinations_with_replacement
from typing import Literal

import numpy as np

from workbench.arrays import Floats
from workbench.data.terms import Term

CovarianceName = Literal["unstructured", "ar1", "exchangeable", "toeplitz", "heterogeneous_ar1"]
SPECIAL_CASES = {
    "unstructured": ("heterogeneous_ar1", "toeplitz", "ar1", "exchangeable"),
    "heterogeneous_ar1": ("ar1",),
    "toeplitz": ("ar1", "exchangeable"),
    "ar1": (),
    "exchangeable": (),
}


class Structure(ABC):
    """The first `n_variances` parameters are in squared units of the response; the rest are correlations."""

    n_variances: int
    size: int  # k

    @abstractmethod
    def terms(self, visits: Sequence[str], arm: str | None) -> list[Term]:
        """The parameters' names. Those of one arm's own covariance end in its label."""

    @abstractmethod
    def start(self, moments: Floats, pairs: Floats) -> Floats:
        """Parameters near (T, T) `moments`, each entry of which is a mean over `pairs` subjects."""

    @abstractmethod
    def matrix(self, theta: Floats) -> Floats:
        """(T, T) Σ."""

    @abstractmethod
    def derivatives(self, theta: Floats) -> Floats:
        """(k, T, T) the derivative of Σ in each parameter."""

    @abstractmethod
    def curvature(self, theta: Floats, slope: Floats) -> Floats:
        """(k, k) the second derivatives of the sum of `slope` * Σ."""


class Unstructured(Structure):
    """The parameters are the entries of Σ's upper triangle, row by row."""

    def __init__(self, n_visits: int) -> None:
        self._upper = np.triu_indices(n_visits)
        self.size = self.n_variances = len(self._upper[0])
        self._places = np.empty((n_visits, n_visits), np.int64)
        self._places[self._upper] = self._places.T[self._upper] = np.arange(self.size)
        self._units = (self._places == np.arange(self.size)[:, None, None]).astype(float)

    def terms(self, visits: Sequence[str], arm: str | None) -> list[Term]:
        pairs = combinations_with_replacement(visits, 2)
        return [Term("noise", _of(arm, f"var({a})" if a == b else f"cov({a},{b})")) for a, b in pairs]

    def start(self, moments: Floats, pairs: Floats) -> Floats:
        return moments[self._upper]

    def matrix(self, theta: Floats) -> Floats:
        return theta[self._places]

    def derivatives(self, theta: Floats) -> Floats:
        return self._units

    def curvature(self, theta: Floats, slope: Floats) -> Floats:
        return np.zeros((self.size, self.size))


class Stationary(Structure):
    """Σ[a, b] = √(v[a] v[b]) r[a, b], where the correlation r depends on the lag |a - b| alone.

    Each entry of r is a power of one parameter: `powers[j]` holds the exponents of the j-th, and zero
    for the entries that it has no part in.
    """

    def __init__(self, powers: Floats, heterogeneous: bool = False) -> None:
        n_visits = powers.shape[1]
        self._powers, self._heterogeneous = powers, heterogeneous
        self._owners = np.eye(n_visits) if heterogeneous else np.ones((1, n_visits))
        self._shares = (self._owners[:, :, None] + self._owners[:, None]) / 2  # ∂ log Σ / ∂ log v
        self.n_variances = len(self._owners)
        self.size = self.n_variances + len(powers)

    def terms(self, visits: Sequence[str], arm: str | None) -> list[Term]:
        shared = "variance" if arm is None else f"var({arm})"
        variances = [_of(arm, f"var({visit})") for visit in visits] if self._heterogeneous else [shared]
        lags = range(1, len(self._powers) + 1)
        correlations = ["rho"] if len(lags) == 1 else [f"rho({lag})" for lag in lags]
        return [Term("noise", name) for name in variances] + [
            Term("correlation", _of(arm, name)) for name in correlations
        ]

    def start(self, moments: Floats, pairs: Floats) -> Floats:
        variances = self._owners @ (moments * pairs).diagonal() / (self._owners @ pairs.diagonal())
        weights = (self._powers == 1) * pairs
        totals = (weights * moments / self._scales(variances)).sum(axis=(1, 2))
        correlations = totals / np.maximum(weights.sum(axis=(1, 2)), 1e-300)
        # At zero a higher power has no slope, so a start there could not move.
        return np.append(variances, np.where(totals == 0, 0.1, correlations))

    def matrix(self, theta: Floats) -> Floats:
        return self._scales(theta) * (theta[self.n_variances :, None, None] ** self._powers).prod(axis=0)

    def derivatives(self, theta: Floats) -> Floats:
        by_variance = self.matrix(theta) * self._shares / theta[: self.n_variances, None, None]
        return np.concatenate((by_variance, self._by_correlation(theta, 1)))

    def curvature(self, theta: Floats, slope: Floats) -> Floats:
        h, first = self.n_variances, (self.derivatives(theta) * slope).reshape(self.size, -1)
        result = np.zeros((self.size, self.size))
        result[:, :h] = first @ self._shares.reshape(h, -1).T / theta[:h]
        result[:h, h:] = result[h:, :h].T
        second = (self._by_correlation(theta, 2) * slope).sum(axis=(1, 2))
        return result + np.diag(np.append(-first[:h].sum(axis=1) / theta[:h], second))

    def _scales(self, theta: Floats) -> Floats:
        sds = np.sqrt(theta[: self.n_variances]) @ self._owners
        return sds[:, None] * sds

    def _by_correlation(self, theta: Floats, order: int) -> Floats:
        """The first or second derivative of Σ in each correlation parameter."""
        factor = self._powers if order == 1 else self._powers * (self._powers - 1)
        lowered = theta[self.n_variances :, None, None] ** np.maximum(self._powers - order, 0)
        return self._scales(theta) * factor * lowered


@lru_cache(maxsize=8)
def structure_of(name: CovarianceName, n_visits: int) -> Structure:
    if name == "unstructured":
        return Unstructured(n_visits)
    lags = np.abs(np.arange(n_visits) - np.arange(n_visits)[:, None])[None].astype(float)
    if name == "toeplitz":
        return Stationary((lags == np.arange(1, n_visits)[:, None, None]).astype(float))
    return Stationary(np.minimum(lags, 1) if name == "exchangeable" else lags, name == "heterogeneous_ar1")


def _of(arm: str | None, name: str) -> str:
    return name if arm is None else f"{name}[{arm}]"
