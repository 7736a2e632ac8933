"""The covariance structures of an MMRM: Σ of T visits, as a function of the k parameters in the table."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import lru_cache
from itertools import combinations_with_replacement
from typing import Literal

import numpy as np

from workbench.arrays import Floats
from workbench.data.terms import Term
from workbench.vech import vech, vech_positions

CovarianceName = Literal["unstructured", "ar1", "exchangeable", "toeplitz", "heterogeneous_ar1"]
# The structures that are nested in each one.
SPECIAL_CASES: dict[str, tuple[str, ...]] = {
    "unstructured": ("heterogeneous_ar1", "toeplitz", "ar1", "exchangeable"),
    "heterogeneous_ar1": ("ar1",),
    "toeplitz": ("ar1", "exchangeable"),
    "ar1": (),
    "exchangeable": (),
}


class Structure(ABC):
    """One way for Σ to depend on parameters θ.

    The first `n_variances` of them are in squared units of the response. The rest are correlations.
    """

    n_variances: int
    size: int  # k
    is_ar1 = False  # with one variance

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
        self.size = self.n_variances = n_visits * (n_visits + 1) // 2
        self._positions = vech_positions(self.size)
        self._unit_matrices = (self._positions == np.arange(self.size)[:, None, None]).astype(float)

    def terms(self, visits: Sequence[str], arm: str | None) -> list[Term]:
        pairs = combinations_with_replacement(visits, 2)
        names = [f"var({a})" if a == b else f"cov({a},{b})" for a, b in pairs]
        return [Term("noise", _in_arm(arm, name)) for name in names]

    def start(self, moments: Floats, pairs: Floats) -> Floats:
        return vech(moments)

    def matrix(self, theta: Floats) -> Floats:
        return theta[self._positions]

    def derivatives(self, theta: Floats) -> Floats:
        return self._unit_matrices

    def curvature(self, theta: Floats, slope: Floats) -> Floats:
        return np.zeros((self.size, self.size))


class Stationary(Structure):
    """Σ[a, b] = √(v[a] v[b]) r[a, b], where the correlation r depends on the lag |a - b| alone.

    Each entry of r is a power of one parameter: `powers[j]` holds the exponents of the j-th, and zero
    for the entries that it has no part in. If `heterogeneous`, each visit has its own variance v.
    """

    def __init__(self, powers: Floats, heterogeneous: bool = False, is_ar1: bool = False) -> None:
        self.is_ar1 = is_ar1
        n_visits = powers.shape[1]
        self._powers = powers
        self._heterogeneous = heterogeneous
        # (variances, T) 1 at the visits that have each variance, and (variances, T, T) ∂ log Σ / ∂ log v.
        self._visits_of = np.eye(n_visits) if heterogeneous else np.ones((1, n_visits))
        self._variance_powers = (self._visits_of[:, :, None] + self._visits_of[:, None]) / 2
        self.n_variances = len(self._visits_of)
        self.size = self.n_variances + len(powers)

    def terms(self, visits: Sequence[str], arm: str | None) -> list[Term]:
        if self._heterogeneous:
            variances = [_in_arm(arm, f"var({visit})") for visit in visits]
        else:
            variances = ["variance" if arm is None else f"var({arm})"]
        lags = range(1, len(self._powers) + 1)
        correlations = ["rho"] if len(lags) == 1 else [f"rho({lag})" for lag in lags]
        return [
            *(Term("noise", name) for name in variances),
            *(Term("correlation", _in_arm(arm, name)) for name in correlations),
        ]

    def start(self, moments: Floats, pairs: Floats) -> Floats:
        variances = self._visits_of @ (moments * pairs).diagonal() / (self._visits_of @ pairs.diagonal())
        weights = (self._powers == 1) * pairs
        totals = (weights * moments / self._sd_products(variances)).sum(axis=(1, 2))
        correlations = totals / np.maximum(weights.sum(axis=(1, 2)), 1e-300)
        # At zero a higher power has no slope, so a start there, or within rounding of it, could not move.
        return np.append(variances, np.where(np.abs(correlations) < 1e-8, 0.1, correlations))

    def matrix(self, theta: Floats) -> Floats:
        correlations = (theta[self.n_variances :, None, None] ** self._powers).prod(axis=0)
        return self._sd_products(theta) * correlations

    def derivatives(self, theta: Floats) -> Floats:
        by_variance = self.matrix(theta) * self._variance_powers / theta[: self.n_variances, None, None]
        return np.concatenate((by_variance, self._by_correlation(theta, order=1)))

    def curvature(self, theta: Floats, slope: Floats) -> Floats:
        n = self.n_variances
        variances = theta[:n]
        first = (self.derivatives(theta) * slope).reshape(self.size, -1)
        # Each entry of Σ is a power of each variance, so a derivative in one multiplies it by power / v.
        result = np.zeros((self.size, self.size))
        result[:, :n] = first @ self._variance_powers.reshape(n, -1).T / variances
        result[:n, n:] = result[n:, :n].T
        variance_diagonal = -first[:n].sum(axis=1) / variances
        correlation_diagonal = (self._by_correlation(theta, order=2) * slope).sum(axis=(1, 2))
        return result + np.diag(np.append(variance_diagonal, correlation_diagonal))

    def _sd_products(self, theta: Floats) -> Floats:
        """(T, T) √(v[a] v[b]), or NaN if a step has made a variance negative."""
        variances = theta[: self.n_variances]
        sds = np.sqrt(np.where(variances < 0, np.nan, variances)).dot(self._visits_of)
        return sds[:, None] * sds

    def _by_correlation(self, theta: Floats, order: int) -> Floats:
        """The first or second derivative of Σ in each correlation parameter."""
        factor = self._powers if order == 1 else self._powers * (self._powers - 1)
        lowered = theta[self.n_variances :, None, None] ** np.maximum(self._powers - order, 0)
        return self._sd_products(theta) * factor * lowered


@lru_cache(maxsize=8)
def structure_of(name: CovarianceName, n_visits: int) -> Structure:
    if name == "unstructured":
        return Unstructured(n_visits)
    visits = np.arange(n_visits)
    lags = np.abs(visits - visits[:, None])[None].astype(float)
    if name == "toeplitz":  # a parameter for each lag
        return Stationary((lags == visits[1:, None, None]).astype(float))
    if name == "exchangeable":
        return Stationary(np.minimum(lags, 1))
    return Stationary(lags, heterogeneous=name == "heterogeneous_ar1", is_ar1=name == "ar1")


def _in_arm(arm: str | None, name: str) -> str:
    return name if arm is None else f"{name}[{arm}]"
