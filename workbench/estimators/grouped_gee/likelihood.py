"""Working likelihoods for a subject's series, with the family's margins and a correlation.

Each turns responses into `scores` on a standard normal scale, where the correlation applies. A `misfit` is
minus twice a log-likelihood, less what depends on the responses alone.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import betainc, gammaln, ndtr, ndtri, pdtr, pdtrc, xlogy

from workbench.arrays import Floats, Ints
from workbench.estimators.common.families import FAMILIES, NegativeBinomial
from workbench.estimators.gee.blocks import BlockLayout
from workbench.estimators.gee.correlation import MomentRules, estimate_correlation
from workbench.estimators.gee.problem import STRUCTURES
from workbench.estimators.gee.schedule import Schedule
from workbench.kernels.gee.blocks import OFFSET, X, Y
from workbench.kernels.gee.residuals import normal_parts
from workbench.kernels.grouped_gee.copula import copula_logliks

MAX_CORRELATION = 0.999
_MAX_ANGLE = 1.4  # whose sine, 0.985, is the highest exchangeable correlation of a binary copula
_MIN_CHANCE = 1e-12
_MIN_TAIL = 1e-100
_MIN_DISPERSION = 1e-20
_MIN_EXCESS = 1e-8  # of a negative binomial's variance; below it the margins are Poisson
_MAX_LINEAR = 100.0


def group_means(family: str, blocks: BlockLayout, coefficients: Floats, labels: Ints | None = None) -> Floats:
    """(slots, WIDTH), under one group's coefficients (p,), or under each subject's own row of (groups, p)."""
    design = blocks.data[:, X:]
    if labels is None:
        eta = coefficients @ design
    else:
        eta = np.einsum("swp,spw->sw", coefficients[blocks.at_each_visit(labels).astype(np.int64)], design)
    return bounded_means(family, eta + blocks.data[:, OFFSET])


def bounded_means(family: str, eta: Floats) -> Floats:
    """Means at which every response has a finite log density."""
    if family == "gaussian":
        return eta
    means = FAMILIES[family].mean(eta.clip(-_MAX_LINEAR, _MAX_LINEAR))
    return means.clip(_MIN_CHANCE, 1 - _MIN_CHANCE) if family == "binomial" else means


@dataclass(frozen=True)
class Deviance:
    """Signed deviance residuals, which are close to normal in every family, taken as N(0, φR).

    That is exact for a gaussian response. Under independence it ranks groups as the family's likelihood does.
    """

    family: str

    def dispersion(self, blocks: BlockLayout, means: Floats) -> float:
        return float(np.average(self.scores(blocks, means, 1.0) ** 2, weights=blocks.weights))

    def scores(self, blocks: BlockLayout, means: Floats, dispersion: float) -> Floats:
        """(slots, WIDTH), with zeros in the padding."""
        y = np.where(blocks.weights > 0, blocks.data[:, Y], means)
        scale = max(dispersion, _MIN_DISPERSION)
        if self.family == "gaussian":  # the same number, without a square and its root
            return (y - means) / np.sqrt(scale)
        half_deviance = FAMILIES[self.family].half_deviance(y, means)
        return np.copysign(np.sqrt(np.abs(half_deviance) * (2 / scale)), y - means)

    def misfit(
        self, blocks: BlockLayout, scores: Floats, correlation: str, alpha: Floats, dispersion: float
    ) -> Floats:
        """(m,) for each subject."""
        one_group = np.zeros(1, np.int64)
        structure = STRUCTURES[correlation]
        parts = normal_parts(blocks.data, blocks.starts, structure, alpha[None], one_group, scores)
        by_subject = parts.sum(axis=0).ravel()[: blocks.n_subjects]
        return by_subject + blocks.counts * np.log(max(dispersion, _MIN_DISPERSION))

    def correlation(
        self, blocks: BlockLayout, scores: Floats, schedule: Schedule, weights: Floats, last: Floats
    ) -> Floats:
        """The moment estimate of the scores' correlation."""
        rules = MomentRules(0.0, MAX_CORRELATION, unit_diagonal=True)
        return estimate_correlation(blocks, schedule, rules, scores, weights, last).alpha


@dataclass(frozen=True)
class Copula:
    """A Gaussian copula, for 0 and 1 or for counts. A score is the two limits of a latent normal variable.

    Counts have negative binomial margins, with the variance μ + dispersion μ².
    """

    family: str

    def dispersion(self, blocks: BlockLayout, means: Floats) -> float:
        if self.family == "binomial":
            return 1.0
        y = blocks.data[:, Y]
        excess = np.vdot(blocks.weights, ((y - means) ** 2 - y) / (1 + means))
        return max(float(excess / np.vdot(blocks.weights, means**2 / (1 + means))), 0)

    def scores(self, blocks: BlockLayout, means: Floats, dispersion: float) -> Floats:
        """(2, slots, WIDTH) the lower and the upper limits."""
        y = blocks.data[:, Y]
        return binary_limits(y, means) if self.family == "binomial" else count_limits(y, means, dispersion)

    def misfit(
        self, blocks: BlockLayout, scores: Floats, correlation: str, alpha: Floats, dispersion: float
    ) -> Floats:
        """(m,) for each subject."""
        structure = STRUCTURES[correlation]
        return -2 * copula_logliks(blocks.data, blocks.starts, blocks.counts, structure, alpha, scores)

    def correlation(
        self, blocks: BlockLayout, scores: Floats, schedule: Schedule, weights: Floats, last: Floats
    ) -> Floats:
        """A moment estimate of the latent correlation ρ.

        If the latent variables' means within their limits have variance v, their products have mean v²ρ, to
        first order in ρ. For binary responses with chances of a half it is exactly v² asin(ρ).
        """
        lower, upper = scores
        side = np.where(lower + upper > 0, -1.0, 1.0)  # the lower tail keeps its digits
        chance = np.abs(ndtr(side * upper) - ndtr(side * lower))
        centres = (np.exp(-(lower**2) / 2) - np.exp(-(upper**2) / 2)) / (np.sqrt(2 * np.pi) * chance)
        is_angle = self.family == "binomial" and schedule.correlation == "exchangeable"
        variance = np.average(centres**2, weights=weights)
        highest = _MAX_ANGLE if is_angle else MAX_CORRELATION
        rules = MomentRules(0.0, highest, dispersion=variance * min(variance, 1.0))
        alpha = estimate_correlation(blocks, schedule, rules, centres, weights, last).alpha
        return np.sin(alpha) if is_angle else alpha


WorkingLikelihood = Deviance | Copula


def likelihood_for(family: str, y: Floats, counts: bool) -> WorkingLikelihood:
    """The copula for responses of 0 and 1, and with `counts` for whole counts too; otherwise the deviance."""
    discrete = family == "binomial" or (counts and family == "poisson")
    return Copula(family) if discrete and (y == np.rint(y)).all() else Deviance(family)


def misfits(
    likelihood: WorkingLikelihood,
    blocks: BlockLayout,
    coefficients: Floats,
    correlation: str,
    alpha: Floats,
    dispersion: float,
) -> Floats:
    """(m, groups). `alpha` has a matrix for each group, or one for all."""
    by_group = np.empty((blocks.n_subjects, len(coefficients)))
    for g, beta in enumerate(coefficients):
        scores = likelihood.scores(blocks, group_means(likelihood.family, blocks, beta), dispersion)
        by_group[:, g] = likelihood.misfit(blocks, scores, correlation, alpha[g % len(alpha)], dispersion)
    return by_group


def binary_limits(y: Floats, means: Floats) -> Floats:
    """The normal quantiles of P(Y < y) and P(Y ≤ y), for responses of 0 and 1."""
    cut = -ndtri(means)
    return np.array([np.where(y > 0, cut, -np.inf), np.where(y > 0, np.inf, cut)])


def count_log_density(y: Floats, means: Floats, excess: float) -> Floats:
    """The negative binomial's, in a form that keeps its digits for large counts, as derivatives need."""
    law = NegativeBinomial(excess)
    return law.loglik_constant(y, None) + law.loglik_of_alpha(y)[0] - law.half_deviance(y, means)


def count_limits(y: Floats, means: Floats, excess: float) -> Floats:
    """The normal quantiles of P(Y < y) and P(Y ≤ y), each count's from the tail that it lies in."""
    counts = np.broadcast_to(y, means.shape)
    above = y > means
    below = ~above & (y > 0)
    tail = np.zeros_like(means)  # the probability of a count further out than y
    if excess < _MIN_EXCESS:
        mass = np.exp(xlogy(y, means) - means - gammaln(y + 1))
        tail[above] = pdtrc(counts[above], means[above])
        tail[below] = pdtr(counts[below] - 1, means[below])
    else:
        size = 1 / excess
        odds = excess * means
        mass = np.exp(count_log_density(y, means, excess))
        tail[above] = betainc(counts[above] + 1, size, (odds / (1 + odds))[above])
        tail[below] = betainc(size, counts[below], 1 / (1 + odds[below]))
    mass = np.maximum(mass, _MIN_TAIL + 1e-9 * tail)  # so that the two limits differ
    limits = ndtri(np.minimum([tail, tail + mass], 1 - _MIN_CHANCE))
    return np.where(above, -limits[::-1], limits)
