"""The codes by which kernels know families and links, and the links of a binomial response on `Lanes`.

Both tails of each link keep their relative precision.
"""

import math
from typing import Any

from numpy.polynomial.chebyshev import cheb2poly, chebinterpolate
from scipy.special import erfcx

from workbench.kernels.lanes import Lanes, at_least, at_most, exp, inlined, polynomial, repeat

GAUSSIAN, BINOMIAL, POISSON, GAMMA = range(4)
LOGIT, PROBIT, CLOGLOG, LOG, IDENTITY = range(5)
# The range of η in which each binomial link is computed: there p and 1 - p are safely above zero.
LOWEST = (-300.0, -25.0, -300.0, -300.0)
HIGHEST = (300.0, 25.0, 5.75, -1e-6)

_MIDDLE = 5.0


def _scaled_mills_ratio(t: Any) -> Any:
    """(x + 5) Φ(-x) / φ(x), which is smooth in t = (x - 5) / (x + 5) for all x from 0 to infinity."""
    x = _MIDDLE * (1 + t) / (1 - t)
    return (x + _MIDDLE) * math.sqrt(math.pi / 2) * erfcx(x / math.sqrt(2))


_MILLS_SERIES = tuple(cheb2poly(chebinterpolate(_scaled_mills_ratio, 22)).tolist())
_EXPM1_SERIES = tuple((-1) ** k / math.factorial(k + 1) for k in range(10))  # of (1 - e^-x) / x
_NORMAL_PEAK = 1 / math.sqrt(2 * math.pi)


@inlined
def in_range(link: int, eta: Lanes) -> Lanes:
    """η, cut to the range in which the link is computed."""
    return at_most(at_least(eta, LOWEST[link]), HIGHEST[link])


@inlined
def inverse_link(link: int, eta: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes, Lanes]:
    """p, 1 - p, p', and the first two derivatives of log p', at an η that is `in_range`."""
    e = exp(-0.5 * eta * eta if link == PROBIT else eta)
    if link == LOGIT:
        q = 1.0 / (1.0 + e)
        p = e * q
        return p, q, p * q, q - p, -2.0 * p * q
    if link == PROBIT:
        distance = at_least(eta, 0.0 - eta)  # |η|
        upper = _is_positive(eta)
        density = _NORMAL_PEAK * e
        scale = 1.0 / (distance + _MIDDLE)
        t = (distance - _MIDDLE) * scale
        signed_tail = (1.0 - 2.0 * upper) * density * scale * polynomial(_MILLS_SERIES, t)
        return upper + signed_tail, (1.0 - upper) - signed_tail, density, 0.0 - eta, repeat(-1.0)
    if link == CLOGLOG:
        q = exp(0.0 - e)
        large = _is_positive(e - 0.1)  # below that, 1 - q would lose digits
        p = large * (1.0 - q) + (1.0 - large) * e * polynomial(_EXPM1_SERIES, e)
        return p, q, e * q, 1.0 - e, 0.0 - e
    return e, 1.0 - e, e, repeat(1.0), repeat(0.0)


@inlined
def _is_positive(x: Lanes) -> Lanes:
    """1 where x > 0, and 0 elsewhere."""
    return at_most(at_least(x * 1e300, 0.0), 1.0)
