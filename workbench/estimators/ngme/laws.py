"""The laws of the mixing variable V in a shock μ (V − E V) + √V N that stands for a length h.

Besides its GIG form, a law with a shape ν gives two scores for log ν. `score` holds V fixed. `flow` lets V
move with ν as its quantiles do, which leaves far less for the data to lose to Monte Carlo noise.
"""

import math

import numpy as np
from scipy.special import digamma

from workbench.arrays import Floats
from workbench.kernels.ngme.mixing import gamma_flow, inverse_gaussian_flow

Gig = tuple[Floats | float, float, Floats | float]


class Law:
    """The normal law, V = h. The others override what differs."""

    name = "normal"
    mixed = False
    nu_range: tuple[float, float] | None = None  # None for a law with neither μ nor ν
    nu_start = math.nan
    nu_floor = 0.0  # the search moves log(ν − nu_floor)
    heavy_limit: str | None = None  # the law that ν tends to at its lower bound
    normal_share = 0.0  # of h: a variance that is added to V

    def gig(self, h: Floats, nu: float) -> Gig:
        """p, a and b of V's GIG law."""
        raise NotImplementedError

    def centre(self, h: Floats, nu: float) -> Floats:
        """E V."""
        return h

    def centre_slope(self, nu: float) -> float:
        """d E V / d log ν."""
        return 0.0

    def skew_unit(self, nu: float) -> tuple[float, float]:
        """A μ at which the skewing term is about as wide as the rest, and d log of it / d log ν."""
        return math.sqrt(nu), 0.5

    def variance(self, nu: float) -> float:
        """var V, for h = 1 and a law with a shape."""
        return 1 / nu

    def score(self, v: Floats, h: Floats, nu: float) -> Floats:
        """d log p(V) / d log ν, for a law that a subject's effects or noise can have."""
        raise NotImplementedError

    def flow(self, v: Floats, h: Floats, nu: float) -> Floats:
        """d log V / d log ν at a fixed quantile."""
        raise NotImplementedError


class Cauchy(Law):
    name = "cauchy"
    mixed = True

    def gig(self, h: Floats, nu: float) -> Gig:
        return -0.5, 0.0, h * h


class NormalInverseGaussian(Law):
    name = "nig"
    mixed = True
    nu_range = (1e-3, 100.0)
    nu_start = 1.5
    heavy_limit = "cauchy"

    def gig(self, h: Floats, nu: float) -> Gig:
        return -0.5, nu, nu * h * h

    def score(self, v: Floats, h: Floats, nu: float) -> Floats:
        return 0.5 - (nu / 2) * (v - h) ** 2 / v

    def flow(self, v: Floats, h: Floats, nu: float) -> Floats:
        return inverse_gaussian_flow(v, h, nu)


class AsymmetricLaplace(Law):
    name = "gal"
    mixed = True
    nu_range = (0.01, 100.0)
    nu_start = 1.5
    # On a short cell most of the gamma law lies below 1e-6 h, where the sampler would stick.
    normal_share = 1e-2

    def gig(self, h: Floats, nu: float) -> Gig:
        return h * nu, 2 * nu, 0.0

    def flow(self, v: Floats, h: Floats, nu: float) -> Floats:
        return gamma_flow(v / h, h * nu, digamma(h * nu))


class Student(Law):
    name = "t"
    mixed = True
    nu_range = (2.1, 100.0)
    nu_floor = 2.0  # where V has no mean
    nu_start = 6.0

    def gig(self, h: Floats, nu: float) -> Gig:
        return -nu / 2, 0.0, nu

    def centre(self, h: Floats, nu: float) -> Floats:
        return h * (nu / (nu - 2))

    def centre_slope(self, nu: float) -> float:
        return -2 * nu / (nu - 2) ** 2

    def skew_unit(self, nu: float) -> tuple[float, float]:
        return (nu - 2) / math.sqrt(2 * nu), nu / (nu - 2) - 0.5

    def variance(self, nu: float) -> float:
        return 2 * nu**2 / ((nu - 2) ** 2 * (nu - 4)) if nu > 4 else math.inf

    def score(self, v: Floats, h: Floats, nu: float) -> Floats:
        return nu / 2 * (math.log(nu / 2) + 1 - digamma(nu / 2) - np.log(v) - 1 / v)

    def flow(self, v: Floats, h: Floats, nu: float) -> Floats:
        return -gamma_flow(1 / v, np.full(len(v), nu / 2), np.full(len(v), digamma(nu / 2)))


LAWS = {law.name: law for law in (Law(), NormalInverseGaussian(), Student(), AsymmetricLaplace(), Cauchy())}
NORMAL = LAWS["normal"]
