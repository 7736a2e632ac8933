"""Working likelihoods for a subject's series, with the family's margins and a correlation.

Each turns responses into `scores` on a standard normal scale, where the correlation applies. A `misfit` is
minus twice a log-likelihood, less what depends on the responses alone.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import betainc, betaln, gammaln, ndtr, ndtri, pdtr, pdtrc, xlogy

from workbench.arrays import Floats, Ints
from workbench.estimators.gee.correlation import Rules, estimate_correlation
from workbench.estimators.gee.families import FAMILIES
from workbench.estimators.gee.problem import STRUCTURES, Blocks
from workbench.estimators.gee.schedule import Schedule
from workbench.kernels.gee.blocks import OFFSET, X, Y
from workbench.kernels.gee.copula import copula_logliks
from workbench.kernels.gee.residuals import normal_parts

HIGHEST_CORRELATION = 0.999
_HIGHEST_ANGLE = 1.4  # whose sine, 0.985, is the highest exchangeable correlation of a binary copula
_LEAST_CHANCE = 1e-12
_LEAST_TAIL = 1e-100
_LEAST_DISPERSION = 1e-20
_LEAST_EXCESS = 1e-8  # of a negative binomial's variance; below it the margins are Poisson
_LARGEST_LOG = 100.0


def group_means(family: str, blocks: Blocks, coefficients: Floats, labels: Ints | None = None) -> Floats:
    """(slots, WIDTH), under one group's coefficients (p,), or under each subject's own row of (groups, p)."""
    design = blocks.data[:, X:]
    if labels is None:
        eta = coefficients @ design
    else:
        eta = np.einsum("swp,spw->sw", coefficients[blocks.spread(labels).astype(np.int64)], design)
    eta += blocks.data[:, OFFSET]
    if family == "gaussian":
        return eta
    means = FAMILIES[family].mean(eta.clip(-_LARGEST_LOG, _LARGEST_LOG))
    return means.clip(_LEAST_CHANCE, 1 - _LEAST_CHANCE) if family == "binomial" else means


@dataclass(frozen=True)
class Deviance:
    """Signed deviance residuals, which are close to normal in every family, taken as N(0, φR).

    That is exact for a gaussian response. Under independence it ranks groups as the family's likelihood does.
    """

    family: str

    def dispersion(self, blocks: Blocks, means: Floats) -> float:
        return float(np.average(self.scores(blocks, means, 1.0) ** 2, weights=blocks.weights))

    def scores(self, blocks: Blocks, means: Floats, dispersion: float) -> Floats:
        y, scale = np.where(blocks.weights > 0, blocks.data[:, Y], means), max(dispersion, _LEAST_DISPERSION)
        if self.family == "gaussian":
            return (y - means) / np.sqrt(scale)
        if self.family == "gamma":
            half = y / means - 1 - np.log(y / means)
        elif self.family == "poisson":
            half = xlogy(y, y / means) - (y - means)
        else:
            half = xlogy(y, y / means) + xlogy(1 - y, (1 - y) / (1 - means))
        return np.copysign(np.sqrt(np.abs(half) * (2 / scale)), y - means)

    def misfit(
        self, blocks: Blocks, scores: Floats, correlation: str, alpha: Floats, dispersion: float
    ) -> Floats:
        given = blocks.data, blocks.starts, STRUCTURES[correlation], alpha[None], np.zeros(1, np.int64)
        found = normal_parts(*given, scores).sum(axis=0).ravel()[: blocks.n_subjects]
        return found + blocks.counts * np.log(max(dispersion, _LEAST_DISPERSION))

    def correlate(
        self, blocks: Blocks, scores: Floats, schedule: Schedule, weights: Floats, last: Floats
    ) -> Floats:
        """The moment estimate of the scores' correlation."""
        rules = Rules(0.0, HIGHEST_CORRELATION, unit_diagonal=True)
        return estimate_correlation(blocks, schedule, rules, scores, weights, last).alpha


@dataclass(frozen=True)
class Copula:
    """A Gaussian copula, for 0 and 1 or for counts. A score is the two limits of a latent normal variable.

    Counts have negative binomial margins, with the variance μ + dispersion μ².
    """

    family: str

    def dispersion(self, blocks: Blocks, means: Floats) -> float:
        if self.family == "binomial":
            return 1.0
        excess = ((blocks.data[:, Y] - means) ** 2 - blocks.data[:, Y]) / (1 + means)
        return max(
            float(np.vdot(blocks.weights, excess) / np.vdot(blocks.weights, means**2 / (1 + means))), 0
        )

    def scores(self, blocks: Blocks, means: Floats, dispersion: float) -> Floats:
        y = blocks.data[:, Y]
        if self.family == "binomial":
            cut = -ndtri(means)
            return np.array([np.where(y > 0, cut, -np.inf), np.where(y > 0, np.inf, cut)])
        return _count_limits(y, means, dispersion)

    def misfit(
        self, blocks: Blocks, scores: Floats, correlation: str, alpha: Floats, dispersion: float
    ) -> Floats:
        given = blocks.data, blocks.starts, blocks.counts, STRUCTURES[correlation]
        return -2 * copula_logliks(*given, alpha, scores)

    def correlate(
        self, blocks: Blocks, scores: Floats, schedule: Schedule, weights: Floats, last: Floats
    ) -> Floats:
        """A moment estimate of the latent correlation ρ.

        If the latent variables' means within their limits have variance v, their products have mean v²ρ, to
        first order in ρ. For binary responses with chances of a half it is exactly v² asin(ρ).
        """
        lower, upper = scores
        side = np.where(lower + upper > 0, -1.0, 1.0)
        chance = np.abs(ndtr(side * upper) - ndtr(side * lower))
        centres = (np.exp(-(lower**2) / 2) - np.exp(-(upper**2) / 2)) / (np.sqrt(2 * np.pi) * chance)
        angle = self.family == "binomial" and schedule.correlation == "exchangeable"
        spread = np.average(centres**2, weights=weights)
        rules = Rules(0.0, _HIGHEST_ANGLE if angle else HIGHEST_CORRELATION, spread * min(spread, 1.0))
        alpha = estimate_correlation(blocks, schedule, rules, centres, weights, last).alpha
        return np.sin(alpha) if angle else alpha


Likelihood = Deviance | Copula


def likelihood_for(family: str, y: Floats, counts: bool) -> Likelihood:
    """The copula for responses of 0 and 1, and with `counts` for whole counts too; otherwise the deviance."""
    discrete = family == "binomial" or counts and family == "poisson"
    return Copula(family) if discrete and (y == np.rint(y)).all() else Deviance(family)


def misfits(
    likelihood: Likelihood,
    blocks: Blocks,
    coefficients: Floats,
    correlation: str,
    alpha: Floats,
    dispersion: float,
) -> Floats:
    """(m, groups). `alpha` has a matrix for each group, or one for all."""
    found = np.empty((blocks.n_subjects, len(coefficients)))
    for g, beta in enumerate(coefficients):
        scores = likelihood.scores(blocks, group_means(likelihood.family, blocks, beta), dispersion)
        found[:, g] = likelihood.misfit(blocks, scores, correlation, alpha[g % len(alpha)], dispersion)
    return found


def _count_limits(y: Floats, means: Floats, excess: float) -> Floats:
    """The normal quantiles of P(Y < y) and P(Y ≤ y), each count's from the tail that it lies in."""
    above, tail = y > means, np.zeros_like(y)
    below = ~above & (y > 0)
    if excess < _LEAST_EXCESS:
        mass = np.exp(xlogy(y, means) - means - gammaln(y + 1))
        tail[above], tail[below] = pdtrc(y[above], means[above]), pdtr(y[below] - 1, means[below])
    else:
        size, odds = 1 / excess, excess * means
        mass = np.exp(xlogy(y, odds) - (y + size) * np.log1p(odds) - betaln(size, y + 1)) / (y + size)
        tail[above] = betainc(y[above] + 1, size, (odds / (1 + odds))[above])
        tail[below] = betainc(size, y[below], 1 / (1 + odds[below]))
    limits = ndtri(np.minimum([tail, tail + np.maximum(mass, _LEAST_TAIL + 1e-9 * tail)], 1 - _LEAST_CHANCE))
    return np.where(above, -limits[::-1], limits)
