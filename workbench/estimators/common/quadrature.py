"""Gauss-Hermite quadrature, by which a model integrates over a normal random effect."""

from functools import cache

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from workbench.arrays import Floats


@cache
def adaptive_rule(n_nodes: int) -> tuple[Floats, Floats]:
    """The nodes x for a standard normal density, and log(weight) + x² / 2 at each. Do not write to them.

    The second term takes the normal density out again. So for a function f with its mode at c and a width
    of s, the integral of f is about s √(2π) Σ exp(log_weights) f(c + s x).
    """
    nodes, weights = hermegauss(n_nodes)
    log_weights = np.log(weights / weights.sum()) + nodes * nodes / 2
    return nodes, log_weights
