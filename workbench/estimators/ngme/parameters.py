"""The model's parameters, and the laws that its three random parts can have.

A random part is made of shocks μ (V − E V) + √V N, where N is standard normal and V is the mixing variable.
A shock of the process stands for a length h of time. For the effects and the noise, h is 1. Every V has a
generalised inverse Gaussian (GIG) law, most of them with a shape ν: the smaller ν, the heavier the tails.
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy.special import digamma

from workbench.arrays import Floats
from workbench.kernels.ngme.mixing import gamma_quantile_slope, inverse_gaussian_quantile_slope

PARTS = ("random", "process", "noise")  # as the fit's table names them
KEYWORD_PARTS = ("effects", "process", "noise")  # as the keywords of `ngme` name them
EFFECTS, PROCESS, NOISE = range(3)  # their positions in `NgmeParameters.parts`

GigParameters = tuple[Floats | float, float, Floats | float]


@dataclass(frozen=True)
class MixingLaw:
    """The law of V. This base class is the normal law, V = h, and the others override what differs.

    A law with a shape offers two ways to differentiate by log ν. `score` holds V fixed. `quantile_slope`
    lets V move with ν as its quantiles do, which gives far less Monte Carlo noise.
    """

    symmetric: bool = False  # whether μ is held at 0

    name = "normal"
    non_normal = False
    has_shape = False  # whether it has ν, and μ too unless it is symmetric
    nu_range = (math.nan, math.nan)
    nu_start = math.nan
    nu_floor = 0.0  # the search moves log(ν − nu_floor)
    heavy_limit: ClassVar[str | None] = None  # the law that this one tends to as ν falls
    normal_share = 0.0  # this share of h is added to V

    @property
    def has_skew(self) -> bool:
        return self.has_shape and not self.symmetric

    @property
    def min_gain(self) -> float:
        """Akaike's criterion: each of μ and ν must add 1 to the log-likelihood of the normal law."""
        return float(self.has_shape + self.has_skew)

    def gig(self, h: Floats, nu: float) -> GigParameters:
        """p, a and b of V's GIG law."""
        raise NotImplementedError

    def mean(self, h: Floats, nu: float) -> Floats:
        """E V."""
        return h

    def mean_slope(self, nu: float) -> float:
        """d E V / d log ν."""
        return 0.0

    def variance(self, nu: float) -> float:
        """var V, for h = 1 and a law with a shape."""
        return 1 / nu

    def skew_unit(self, nu: float) -> float:
        """The μ at which the skewing term μ (V − E V) is about as wide as the normal term."""
        return math.sqrt(nu)

    def skew_unit_slope(self, nu: float) -> float:
        """d log `skew_unit` / d log ν."""
        return 0.5

    def score(self, v: Floats, h: Floats, nu: float) -> Floats:
        """d log p(V) / d log ν. Only the laws of the effects and of the noise need it."""
        raise NotImplementedError

    def quantile_slope(self, v: Floats, h: Floats, nu: float) -> Floats:
        """d log V / d log ν at a fixed quantile."""
        raise NotImplementedError


class Cauchy(MixingLaw):
    """V has Lévy's law."""

    name = "cauchy"
    non_normal = True

    def gig(self, h: Floats, nu: float) -> GigParameters:
        return -0.5, 0.0, h * h


class NormalInverseGaussian(MixingLaw):
    """V is inverse Gaussian."""

    name = "nig"
    non_normal = True
    has_shape = True
    nu_range = (1e-3, 100.0)
    nu_start = 1.5
    heavy_limit = "cauchy"

    def gig(self, h: Floats, nu: float) -> GigParameters:
        return -0.5, nu, nu * h * h

    def score(self, v: Floats, h: Floats, nu: float) -> Floats:
        return 0.5 - (nu / 2) * (v - h) ** 2 / v

    def quantile_slope(self, v: Floats, h: Floats, nu: float) -> Floats:
        return inverse_gaussian_quantile_slope(v, h, nu)


class AsymmetricLaplace(MixingLaw):
    """V has a gamma law."""

    name = "gal"
    non_normal = True
    has_shape = True
    nu_range = (0.01, 100.0)
    nu_start = 1.5
    # On a short cell most of the gamma law lies below 1e-6 h, where the sampler would stick.
    normal_share = 1e-2

    def gig(self, h: Floats, nu: float) -> GigParameters:
        return h * nu, 2 * nu, 0.0

    def quantile_slope(self, v: Floats, h: Floats, nu: float) -> Floats:
        return gamma_quantile_slope(v / h, h * nu, digamma(h * nu))


class Student(MixingLaw):
    """V is inverse gamma, and ν is the degrees of freedom."""

    name = "t"
    non_normal = True
    has_shape = True
    nu_range = (2.1, 100.0)
    nu_floor = 2.0  # where V has no mean
    nu_start = 6.0

    def gig(self, h: Floats, nu: float) -> GigParameters:
        return -nu / 2, 0.0, nu

    def mean(self, h: Floats, nu: float) -> Floats:
        return h * (nu / (nu - 2))

    def mean_slope(self, nu: float) -> float:
        return -2 * nu / (nu - 2) ** 2

    def variance(self, nu: float) -> float:
        return 2 * nu**2 / ((nu - 2) ** 2 * (nu - 4)) if nu > 4 else math.inf

    def skew_unit(self, nu: float) -> float:
        return (nu - 2) / math.sqrt(2 * nu)

    def skew_unit_slope(self, nu: float) -> float:
        return nu / (nu - 2) - 0.5

    def score(self, v: Floats, h: Floats, nu: float) -> Floats:
        return nu / 2 * (math.log(nu / 2) + 1 - digamma(nu / 2) - np.log(v) - 1 / v)

    def quantile_slope(self, v: Floats, h: Floats, nu: float) -> Floats:
        shape = nu / 2
        return -gamma_quantile_slope(1 / v, np.full(len(v), shape), np.full(len(v), digamma(shape)))


NORMAL = MixingLaw()
LAWS = {law.name: law for law in (NORMAL, NormalInverseGaussian(), Student(), AsymmetricLaplace(), Cauchy())}


@dataclass(frozen=True)
class RandomPart:
    """The parameters of a part whose values are root (skew (V − E V) + √V N).

    Its dimension d is the number of random effects, or 1 for the process and the noise, or 0 if it is absent.
    """

    root: Floats  # (d, d) lower triangular
    skew: Floats  # (d,)
    law: MixingLaw = NORMAL
    nu: float = math.nan

    @classmethod
    def normal(cls, root: Floats) -> "RandomPart":
        return cls(root, np.zeros(len(root)))

    @classmethod
    def with_covariance(cls, covariance: Floats) -> "RandomPart":
        return cls.normal(np.linalg.cholesky(covariance).astype(float))

    @property
    def size(self) -> int:
        return len(self.root)

    @property
    def n_skews(self) -> int:
        """How many entries of `skew` are estimated."""
        return self.size if self.law.has_skew else 0

    @property
    def relative_skew(self) -> Floats:
        """η, the skew over the law's `skew_unit`. It is empty for a law that cannot be skewed."""
        return self.skew / self.law.skew_unit(self.nu) if self.law.has_skew else np.empty(0)

    @property
    def scale(self) -> float:
        """The geometric mean of the root's diagonal."""
        return math.prod(self.root.diagonal()) ** (1 / max(self.size, 1))

    def unit_gig(self) -> GigParameters:
        """p, a and b of V's law for h = 1."""
        return self.law.gig(np.ones(1), self.nu)

    def unit_mean(self) -> Floats:
        """(1,) E V for h = 1."""
        return self.law.mean(np.ones(1), self.nu)


@dataclass(frozen=True)
class NgmeParameters:
    """All parameters of the model, in the units of a `ScaledPanel`."""

    beta: Floats
    parts: tuple[RandomPart, ...]  # in the order of PARTS
    kappa: float  # the rate at which the process forgets; 0 for a random walk, or without a process

    @property
    def non_normal(self) -> bool:
        """Whether any law is not normal. If all are normal, the posterior needs no sampling."""
        return any(part.law.non_normal for part in self.parts)

    def with_part(self, index: int, part: RandomPart) -> "NgmeParameters":
        return replace(self, parts=(*self.parts[:index], part, *self.parts[index + 1 :]))


def variance_inflation(relative_skew: Floats) -> float:
    """1 + η'η: roughly the variance of a part over the variance of its normal term."""
    return 1 + relative_skew @ relative_skew  # type: ignore[return-value]
