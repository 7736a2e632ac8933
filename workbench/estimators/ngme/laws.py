"""The laws of the mixing variable V in a shock μ (V − E V) + √V N that stands for a length h.

Besides its GIG form, a law with a shape ν gives two scores for log ν. `score` holds V fixed. `flow` lets V
move with ν as its quantiles do, which leaves far less for the data to lose to Monte Carlo noise.
"""

import math

import numpy as np
from scipy.special import digamma

from workbench.arrays import Floats
from workbench.kernels.ngme.mixing import inverse_gaussian_flow

Gig = tuple[Floats | float, float, Floats | float]


class Law:
    """The normal law, V = h. The others override what differs."""

    name = "normal"
    mixed = False
    nu_range: tuple[float, float] | None = None  # None for a law with neither μ nor ν
    nu_start = math.nan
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

    def score(self, v: Floats, h: Floats, nu: float) -> Floats:
        """d log p(V) / d log ν."""
        raise NotImplementedError

    def flow(self, v: Floats, h: Floats, nu: float) -> tuple[Floats, Floats | float]:
        """A rate d log V / d log ν, and what is left of `score` when V moves at that rate."""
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

    def flow(self, v: Floats, h: Floats, nu: float) -> tuple[Floats, Floats | float]:
        return inverse_gaussian_flow(v, h, nu), 0.0


class AsymmetricLaplace(Law):
    name = "gal"
    mixed = True
    nu_range = (0.01, 100.0)
    nu_start = 1.5
    # On a short cell most of the gamma law lies below 1e-6 h, where no precision matrix can be factorised.
    normal_share = 1e-3

    def gig(self, h: Floats, nu: float) -> Gig:
        return h * nu, 2 * nu, 0.0

    def score(self, v: Floats, h: Floats, nu: float) -> Floats:
        return _gamma_score(v / h, h * nu)

    def flow(self, v: Floats, h: Floats, nu: float) -> tuple[Floats, Floats | float]:
        return _gamma_flow(v / h, h * nu)


class Student(Law):
    name = "t"
    mixed = True
    nu_range = (2.1, 200.0)  # V has no mean at 2
    nu_start = 6.0

    def gig(self, h: Floats, nu: float) -> Gig:
        return -nu / 2, 0.0, nu

    def centre(self, h: Floats, nu: float) -> Floats:
        return h * (nu / (nu - 2))

    def centre_slope(self, nu: float) -> float:
        return -2 * nu / (nu - 2) ** 2

    def score(self, v: Floats, h: Floats, nu: float) -> Floats:
        return _gamma_score(1 / v, nu / 2)

    def flow(self, v: Floats, h: Floats, nu: float) -> tuple[Floats, Floats | float]:
        rate, rest = _gamma_flow(1 / v, nu / 2)
        return -rate, rest


def _gamma_score(x: Floats, shape: Floats | float) -> Floats:
    """For x of the gamma law with mean 1."""
    return shape * (np.log(shape) + 1 - digamma(shape) + np.log(x) - x)


def _gamma_flow(x: Floats, shape: Floats | float) -> tuple[Floats, Floats]:
    """Gamma quantiles have no closed form. Any rate is valid, and this one holds log x's z-score nearly still."""
    shrink = (2 + shape) / (2 + 2 * shape)
    rate = -shrink * np.log(x / (1 + 0.5 / shape))
    return rate, _gamma_score(x, shape) + rate * shape * (1 - x) - shrink


LAWS = {law.name: law for law in (Law(), NormalInverseGaussian(), Student(), AsymmetricLaplace(), Cauchy())}
NORMAL = LAWS["normal"]
