"""Poisson counts whose means share a random factor of mean 1 within a subject.

Such counts are more strongly correlated where their means are larger, which no working correlation can say.
The factor meets the data only through a subject's total count and total mean.
"""

import numpy as np
from scipy.special import gammaln, logsumexp, wrightomega, xlogy

from workbench.arrays import Floats
from workbench.estimators.gee.problem import Blocks
from workbench.kernels.gee.blocks import Y

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(9)


def totals(blocks: Blocks, means: Floats) -> Floats:
    """(3, m): each subject's sums of y, of μ, and of log(μ^y / y!)."""
    y = blocks.data[:, Y]
    rows = blocks.weights * np.array([y, means, xlogy(y, means) - gammaln(y + 1)])
    return np.add.reduceat(rows, blocks.starts[:-1], axis=1).reshape(3, -1)[:, : blocks.n_subjects]


def gamma_loglik(sums: Floats, sd: float) -> Floats:
    """(m,) if the factor is gamma, with this SD."""
    (count, mean, rest), shape = sums, sd**-2
    ratio = gammaln(count + shape) - gammaln(shape) - count * np.log(shape)
    return rest + ratio - (count + shape) * np.log1p(mean / shape)


def lognormal_loglik(sums: Floats, sd: float) -> Floats:
    """(m,) if the factor's logarithm u is normal, with this SD; by adaptive Gauss-Hermite quadrature."""
    (count, mean, rest), variance = sums, sd**2
    top = variance * (count - 0.5)
    pull = wrightomega(np.log(variance * mean) + top).real  # the mode of u lies this far below `top`
    shrink = 1 / np.sqrt(1 + pull)
    u = top - pull + sd * shrink * _NODES[:, None]
    heights = (
        count * u - mean * np.exp(u) - (u + variance / 2) ** 2 / (2 * variance) + _NODES[:, None] ** 2 / 2
    )
    return rest + logsumexp(heights, axis=0, b=_WEIGHTS[:, None]) + np.log(shrink / np.sqrt(2 * np.pi))
