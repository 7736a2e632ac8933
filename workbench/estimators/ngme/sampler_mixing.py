"""One half of the Gibbs sampler: the mixing variables V of one random part, and that part's scores.

Given the part's shocks, each V has a GIG law again, which `MixingState.given` draws from. Given V, the shocks
have a normal posterior, and by Fisher's identity its moments give unbiased scores of the log-likelihood.

Holding V fixed while a parameter changes would make those scores very noisy. So V is moved along with the
parameters, at rates chosen to lessen the noise. By Stein's identity, that keeps each score's expectation.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from workbench.arrays import Floats, Ints
from workbench.estimators.ngme.coordinates import part_scores
from workbench.estimators.ngme.parameters import RandomPart
from workbench.estimators.ngme.scaling import subject_of_rows
from workbench.kernels.ngme.gig import draw_gig
from workbench.kernels.ngme.mixing import integrate_effects, shock_scores

_MIN_V = 1e-100  # a gamma variable of small shape would underflow
_DIFFERENCE = 1e-8
# The grid over which the V of the random effects is integrated
_MIN_LOG_V, _MAX_LOG_V = -20.0, 40.0
_MIN_GRID_STEP = 0.01


class OutlyingShocks(NamedTuple):
    positions: Ints
    values: Floats  # roughly


@dataclass(frozen=True)
class ShockLayout:
    """How a part's n shocks belong to subjects and to mixing variables."""

    offsets: Ints  # (m + 1,)
    h: Floats  # one for each mixing variable
    shared: bool = False  # whether all of a subject's shocks have one mixing variable
    effective_counts: Floats | None = None  # for a shared V: how many shocks' worth the data show of it
    outliers: OutlyingShocks | None = None

    @cached_property
    def subjects(self) -> Ints:
        """(n,) the subject of each shock."""
        return subject_of_rows(self.offsets)

    @cached_property
    def counts(self) -> Floats:
        """The number of shocks of each mixing variable."""
        return self.sum_by_variable(np.ones(self.offsets[-1]))

    def for_shocks(self, values: Floats) -> Floats:
        """From a value for each mixing variable to one for each shock."""
        return np.repeat(values, np.diff(self.offsets)) if self.shared else values

    def sum_by_variable(self, values: Floats) -> Floats:
        """From a value for each shock to a sum for each mixing variable."""
        return np.bincount(self.subjects, values, len(self.h)).astype(float) if self.shared else values

    def sum_by_subject(self, values: Floats) -> Floats:
        """From a value for each mixing variable to a sum for each subject."""
        return values if self.shared else np.add.reduceat(values, self.offsets[:-1])


@dataclass(frozen=True)
class MixingState:
    """One state of a part's mixing variables, under given parameters."""

    layout: ShockLayout
    part: RandomPart
    v: Floats

    @classmethod
    def from_prior(cls, rng: Generator, layout: ShockLayout, part: RandomPart) -> "MixingState":
        if not part.law.non_normal:
            return cls(layout, part, layout.h)
        p, a, b = part.law.gig(layout.h, part.nu)
        zeros = np.zeros(len(layout.h))  # the kernel wants three arrays
        return cls(layout, part, np.maximum(draw_gig(rng, p + zeros, a + zeros, b + zeros), _MIN_V))

    @cached_property
    def excess(self) -> Floats:
        """(n,) V − E V."""
        return self.layout.for_shocks(self.v - self.part.law.mean(self.layout.h, self.part.nu))

    @cached_property
    def precision(self) -> Floats:
        """(n,) of the shocks, given V."""
        share = self.part.law.normal_share
        variance = self.v + share * self.layout.h if share else self.v
        return self.layout.for_shocks(1 / variance)

    @cached_property
    def mean(self) -> Floats:
        """(n, d) of the shocks, given V."""
        return self.excess[:, None] * self.part.skew

    def given(self, rng: Generator, shocks: Floats) -> "MixingState":
        """The Gibbs step: a draw of V given the shocks (n, d)."""
        part = self.part
        layout = self.layout
        if not part.law.non_normal:
            return self
        if part.law.normal_share:
            return self._given_with_normal_share(rng, shocks[:, 0])
        p, a, b = part.law.gig(layout.h, part.nu)
        uncentred = shocks + layout.for_shocks(part.law.mean(layout.h, part.nu))[:, None] * part.skew
        squares = layout.sum_by_variable(np.einsum("ka,ka->k", uncentred, uncentred))
        counts = layout.counts
        v = draw_gig(rng, p - counts * (part.size / 2), a + counts * (part.skew @ part.skew), b + squares)
        return MixingState(layout, part, v)

    def _given_with_normal_share(self, rng: Generator, shocks: Floats) -> "MixingState":
        """Split off the normal share, draw V given the rest, and then propose a fresh V from its prior.

        Without that Metropolis step, a tiny V and its tiny shock would keep each other tiny for many sweeps.
        """
        part = self.part
        h = self.layout.h
        skew = part.skew[0]
        share_of_v = self.v * self.precision  # in the shock's variance
        noise = np.sqrt(share_of_v * part.law.normal_share * h) * rng.standard_normal(len(h))
        uncentred = skew * self.v + share_of_v * (shocks - self.mean[:, 0]) + noise
        p, a, b = part.law.gig(h, part.nu)
        v = draw_gig(rng, np.subtract(p, 0.5), np.full(len(h), a + skew**2), b + uncentred**2)
        current = MixingState(self.layout, part, np.maximum(v, _MIN_V))

        proposed = MixingState.from_prior(rng, self.layout, part)
        worsening = proposed._deviance(shocks) - current._deviance(shocks)
        accepted = worsening < 2 * rng.standard_exponential(len(h))
        return MixingState(self.layout, part, np.where(accepted, proposed.v, current.v))

    def _deviance(self, shocks: Floats) -> Floats:
        """−2 log p(shock | V) plus a constant, for a part of one dimension."""
        return (shocks - self.mean[:, 0]) ** 2 * self.precision - np.log(self.precision)

    def moved_to(self, part: RandomPart) -> "MixingState":
        """This state moved along to nearby parameters, so that it need not find its way by sampling."""
        if part is self.part:
            return self
        log_change: Floats | float = 0.0
        if part.law.has_shape and part.nu != self.part.nu:
            # The rate is only a derivative, so a long move is followed only part of the way.
            rate, _ = self._shape_rate
            log_change = rate * math.tanh(math.log(part.nu / self.part.nu))
        if part.law.non_normal and self.layout.effective_counts is not None:
            log_change = log_change + self._scale_rate * math.log(part.scale / self.part.scale)
        v = np.maximum(self.v * np.exp(log_change), _MIN_V)
        if self.layout.outliers is not None and part.law.has_shape:
            positions, values = self.layout.outliers
            v[positions] *= _likeliest_v(part, values) / _likeliest_v(self.part, values)
        return MixingState(self.layout, part, v)

    def scores(self, mean: Floats, covariance: Floats) -> Floats:
        """(m, k) scores in the part's coordinates, from the shocks' posterior moments given V."""
        part = self.part
        layout = self.layout
        law = part.law
        by_root, by_skew, by_excess, by_variance = shock_scores(
            mean, covariance, self.excess, self.precision, part.skew, layout.offsets
        )
        by_nu = np.empty(0)
        if not law.non_normal:
            return part_scores(part, by_root, by_skew, by_nu)

        by_log_v = self.v * layout.sum_by_variable(by_excess + by_variance)
        if layout.effective_counts is not None:
            p, a, b = law.gig(layout.h, part.nu)
            through_v = self._scale_rate * (by_log_v + p - a * self.v / 2 + b / self.v / 2)
            by_root += layout.sum_by_subject(through_v)[:, None, None] * np.eye(part.size) / part.size
        if law.has_shape:
            rate, at_fixed_v = self._shape_rate
            by_nu = layout.sum_by_subject(rate * by_log_v + at_fixed_v)
            if layout.outliers is not None:
                more_by_scale, more_by_skew, more_by_nu = self._outlier_scores(layout.outliers, by_log_v)
                by_root[:, 0, 0] += more_by_scale
                by_skew[:, 0] += more_by_skew
                by_nu += more_by_nu
            mean_slope = law.mean_slope(part.nu)
            if mean_slope:
                by_nu -= mean_slope * layout.sum_by_subject(layout.sum_by_variable(by_excess))
        return part_scores(part, by_root, by_skew, by_nu)

    def _outlier_scores(self, outliers: OutlyingShocks, by_log_v: Floats) -> list[Floats]:
        """What the scores by log scale, skew and log ν gain if an outlier's V follows its likeliest value.

        Held still, so huge a V would pin the parameters down far more tightly than the data do.
        """
        part = self.part
        positions, values = outliers
        p, a, b = part.unit_gig()
        v = self.v[positions]
        posterior_slope = by_log_v[positions] + p - a * v / 2 + b / v / 2  # of log p(log V | y)
        likeliest = _likeliest_v(part, values)
        subjects = self.layout.subjects[positions]
        m = len(self.layout.offsets) - 1
        factor = math.exp(_DIFFERENCE)
        nudged_parts = (
            replace(part, root=part.root * factor),
            replace(part, skew=part.skew + _DIFFERENCE),
            replace(part, nu=part.nu * factor),
        )
        scores = []
        for nudged in nudged_parts:
            rate = np.log(_likeliest_v(nudged, values) / likeliest) / _DIFFERENCE
            scores.append(np.bincount(subjects, rate * posterior_slope, m).astype(float))
        return scores

    @cached_property
    def _log_v_precisions(self) -> tuple[Floats, Floats]:
        """Roughly the prior and the posterior precision of each shared log V."""
        part = self.part
        counts = self.layout.effective_counts
        assert counts is not None
        prior = 0.5 + self.layout.h * (part.nu if part.law.has_shape else 0.0)
        return prior, prior + counts * (0.5 + part.skew @ part.skew / part.size)

    @property
    def _scale_rate(self) -> Floats:
        """d log V / d log scale, for a shared V. The better the data show scale² V, the less that moves."""
        assert self.layout.effective_counts is not None
        _, posterior = self._log_v_precisions
        return -self.layout.effective_counts / posterior

    @cached_property
    def _shape_rate(self) -> tuple[Floats, Floats | float]:
        """d log V / d log ν, and the score by log ν that is left where V does not follow its quantile.

        The better the data show a V, the less it moves.
        """
        law = self.part.law
        nu = self.part.nu
        h = self.layout.h
        rate = law.quantile_slope(self.v, h, nu)
        if self.layout.outliers is not None:
            positions = self.layout.outliers.positions
            rate[positions] = 0.0
            at_fixed_v = np.zeros(len(rate))
            at_fixed_v[positions] = law.score(self.v[positions], h[positions], nu)
            return rate, at_fixed_v
        if self.layout.effective_counts is None:
            return rate, 0.0
        prior, posterior = self._log_v_precisions
        moving_share = prior / posterior
        return moving_share * rate, (1 - moving_share) * law.score(self.v, h, nu)


def _likeliest_v(part: RandomPart, values: Floats) -> Floats:
    """The V at the mode of log V, given each value of a part of one dimension."""
    p, a, b = part.unit_gig()
    skew = part.skew[0]
    given_p = p - 0.5
    given_a = a + skew**2
    given_b = b + (values / part.scale + skew * part.unit_mean()) ** 2
    return given_b / (np.sqrt(given_p * given_p + given_a * given_b) - given_p)


def effects_scores(mixing: MixingState, mean: Floats, covariance: Floats) -> Floats:
    """As `MixingState.scores`, but for non-normal random effects, whose V is integrated out on a grid.

    A subject has only one such V, and it shows so little of μ and ν that draws of it would drown their
    scores in Monte Carlo noise.
    """
    part = mixing.part
    law = part.law
    if not np.isfinite(covariance).all():
        raise FloatingPointError("the random effects have no posterior")
    # Dividing the posterior by the prior leaves what the data say, whatever V is.
    variances, axes = np.linalg.eigh(covariance)
    skew = part.skew @ axes
    precision = mixing.precision[:, None]
    information = np.maximum(1 / variances - precision, 0.0)
    linear = np.einsum("ia,iab->ib", mean, axes) / variances - skew * mixing.excess[:, None] * precision

    v, log_prior = _grid_of_v(mixing)
    h = np.ones(len(v))
    excess = v - law.mean(h, part.nu)
    prior_score = law.score(v, h, part.nu) if law.has_shape else np.zeros(len(v))
    by_root, by_skew, by_nu = integrate_effects(
        information, linear, skew, v, excess, log_prior, prior_score, law.mean_slope(part.nu)
    )
    if part.size > 1:
        by_root = axes @ by_root @ axes.mT
    return part_scores(part, by_root, np.einsum("iab,ib->ia", axes, by_skew), by_nu)


def _grid_of_v(mixing: MixingState) -> tuple[Floats, Floats]:
    """Values of V, and the log prior of log V at each.

    The steps in log V are even and of about one posterior SD, which makes the trapezoid rule nearly exact.
    They reach well beyond both the prior's bulk and the most outlying subject.
    """
    part = mixing.part
    p, a, b = part.unit_gig()

    def log_prior(v: Floats) -> Floats:
        return p * np.log(v) - (a * v + b / v) / 2

    curvature = 2 + part.size + np.abs(p) + (a + part.skew @ part.skew) * max(1.0, mixing.v.max() / 2)
    step = max(1 / math.sqrt(curvature), _MIN_GRID_STEP)
    v = np.exp(np.arange(_MIN_LOG_V, _MAX_LOG_V, step))
    density = log_prior(v)
    kept = density > min(density.max() - 18, log_prior(mixing.v).min() - 10)
    return v[kept], density[kept]
