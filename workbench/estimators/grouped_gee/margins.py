"""The law of one response in each family, as the mixture's likelihood needs it.

Responses `y` are (N,), and their `means` in each group are (groups, N). A response's `limits` are the
normal quantiles of P(Y < y) and P(Y ≤ y), which are equal unless it is discrete.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy.special import gammainc, gammaincc, gammaln, ndtri

from workbench.arrays import Floats
from workbench.estimators.common.families import FAMILIES
from workbench.estimators.grouped_gee.likelihood import (
    binary_limits,
    bounded_means,
    count_limits,
    count_log_density,
)

_MIN_TAIL = 1e-300
_MIN_DISPERSION = 1e-20
_MAX_LIMIT = 30.0  # stands for an infinite limit in a slope, which is zero there
_LOG_ROOT_TWO_PI = np.log(2 * np.pi) / 2
# Counts have at least this much more variance than Poisson ones, at the mean count. Nearer to that law, the
# negative binomial's tails have too few digits for a derivative.
_MIN_OVERDISPERSION = 1e-3


class Margin(ABC):
    """A law with the family's mean and a dispersion. The search moves a `free` parameter in its place."""

    family: str
    discrete = False
    has_dispersion = True

    def means(self, eta: Floats) -> Floats:
        return bounded_means(self.family, eta)

    def dispersion(self, free: float, y: Floats) -> float:
        return np.exp(free)

    def log_dispersion_slope(self, free: Floats) -> Floats:
        return np.ones_like(free)

    def start(self, y: Floats, means: Floats) -> float:
        """The free parameter, by moments, from each row's mean (N,)."""
        squares = (y - means) ** 2 / FAMILIES[self.family].variance(means)
        return float(np.log(squares.mean() + _MIN_DISPERSION))

    @abstractmethod
    def log_density(self, y: Floats, means: Floats, dispersion: float) -> Floats:
        """With all its constants."""

    @abstractmethod
    def score(self, y: Floats, means: Floats, dispersion: float) -> Floats:
        """The slope of `log_density` in the linear predictor."""

    @abstractmethod
    def limits(self, y: Floats, means: Floats, dispersion: float) -> Floats:
        """(2, groups, N)"""

    @abstractmethod
    def limit_slopes(
        self, y: Floats, means: Floats, dispersion: float, limits: Floats, log_density: Floats
    ) -> Floats:
        """The slopes of `limits` in the linear predictor."""


class NormalMargin(Margin):
    family = "gaussian"

    def log_density(self, y: Floats, means: Floats, dispersion: float) -> Floats:
        return (y - means) ** 2 * (-0.5 / dispersion) - (np.log(dispersion) / 2 + _LOG_ROOT_TWO_PI)

    def score(self, y: Floats, means: Floats, dispersion: float) -> Floats:
        return (y - means) / dispersion

    def limits(self, y: Floats, means: Floats, dispersion: float) -> Floats:
        z = (y - means) / np.sqrt(dispersion)
        return np.array([z, z])

    def limit_slopes(
        self, y: Floats, means: Floats, dispersion: float, limits: Floats, log_density: Floats
    ) -> Floats:
        return np.full_like(limits, -1 / np.sqrt(dispersion))


class GammaMargin(Margin):
    """The shape is 1 / dispersion."""

    family = "gamma"

    def log_density(self, y: Floats, means: Floats, dispersion: float) -> Floats:
        shape = 1 / dispersion
        scaled = shape * y / means
        return shape * np.log(scaled) - scaled - (gammaln(shape) + np.log(y))

    def score(self, y: Floats, means: Floats, dispersion: float) -> Floats:
        return (y / means - 1) / dispersion

    def limits(self, y: Floats, means: Floats, dispersion: float) -> Floats:
        shape = 1 / dispersion
        scaled = shape * y / means
        tail = gammainc(shape, scaled)
        far_above = tail > 0.999  # only the upper tail keeps its digits there
        tail[far_above] = gammaincc(shape, scaled[far_above])
        z = ndtri(np.maximum(tail, _MIN_TAIL))
        z[far_above] *= -1
        return np.array([z, z])

    def limit_slopes(
        self, y: Floats, means: Floats, dispersion: float, limits: Floats, log_density: Floats
    ) -> Floats:
        return np.broadcast_to(-y * np.exp(log_density + limits[0] ** 2 / 2 + _LOG_ROOT_TWO_PI), limits.shape)


class BinaryMargin(Margin):
    family = "binomial"
    discrete = True
    has_dispersion = False

    def log_density(self, y: Floats, means: Floats, dispersion: float) -> Floats:
        return np.log(np.where(y > 0, means, 1 - means))

    def score(self, y: Floats, means: Floats, dispersion: float) -> Floats:
        return y - means

    def limits(self, y: Floats, means: Floats, dispersion: float) -> Floats:
        return binary_limits(y, means)

    def limit_slopes(
        self, y: Floats, means: Floats, dispersion: float, limits: Floats, log_density: Floats
    ) -> Floats:
        cut = np.where(y > 0, limits[0], limits[1])  # the other is infinite, and its slope is never used
        return np.broadcast_to(-means * (1 - means) * np.exp(cut**2 / 2 + _LOG_ROOT_TWO_PI), limits.shape)


class CountMargin(Margin):
    """Negative binomial, with the variance μ + dispersion μ². The Poisson law is at a free parameter of 0."""

    family = "poisson"
    discrete = True

    def dispersion(self, free: float, y: Floats) -> float:
        return (_MIN_OVERDISPERSION + np.sinh(free) ** 2) / y.mean()

    def log_dispersion_slope(self, free: Floats) -> Floats:
        return np.sinh(2 * free) / (_MIN_OVERDISPERSION + np.sinh(free) ** 2)

    def start(self, y: Floats, means: Floats) -> float:
        overdispersion = np.mean((y - means) ** 2 / means) - 1
        return float(np.arcsinh(np.sqrt(max(overdispersion, 0.1))))

    def log_density(self, y: Floats, means: Floats, dispersion: float) -> Floats:
        return count_log_density(y, means, dispersion)

    def score(self, y: Floats, means: Floats, dispersion: float) -> Floats:
        return (y - means) / (1 + dispersion * means)

    def limits(self, y: Floats, means: Floats, dispersion: float) -> Floats:
        return count_limits(y, means, dispersion)

    def limit_slopes(
        self, y: Floats, means: Floats, dispersion: float, limits: Floats, log_density: Floats
    ) -> Floats:
        # P(Y < y) and P(Y ≤ y) fall at these multiples of P(Y = y).
        rates = np.broadcast_arrays(y, means * (1 + dispersion * y) / (1 + dispersion * means))
        finite = limits.clip(-_MAX_LIMIT, _MAX_LIMIT)
        return -np.array(rates) * np.exp(log_density + finite**2 / 2 + _LOG_ROOT_TWO_PI)


MARGINS = {margin.family: margin for margin in (NormalMargin(), GammaMargin(), BinaryMargin(), CountMargin())}
