"""The mixing variables V of one random part: their Gibbs step, and the part's scores."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.random import Generator

from workbench.arrays import Floats, Ints
from workbench.estimators.ngme.parameters import Part, part_scores
from workbench.kernels.ngme.gig import draw_gig
from workbench.kernels.ngme.mixing import shock_scores

_LEAST = 1e-100  # a gamma variable of small shape would underflow
_DIFFERENCE = 1e-8


@dataclass(frozen=True)
class Shocks:
    """How a part's n shocks belong to subjects and to mixing variables."""

    offsets: Ints  # (m + 1,)
    h: Floats  # one for each mixing variable
    shared: bool = False  # whether all of a subject's shocks have one mixing variable
    seen: Floats | None = None  # how many shocks' worth the data show of each V; None leaves it out
    outliers: tuple[Ints, Floats] | None = None  # the places of gross shocks, and roughly their values

    @cached_property
    def owners(self) -> Ints:
        return np.repeat(np.arange(len(self.offsets) - 1), np.diff(self.offsets))

    @cached_property
    def counts(self) -> Floats:
        """The shocks of each mixing variable."""
        return self.gather(np.ones(self.offsets[-1]))

    def spread(self, values: Floats) -> Floats:
        """From mixing variables to shocks."""
        return np.repeat(values, np.diff(self.offsets)) if self.shared else values

    def gather(self, values: Floats) -> Floats:
        """From shocks to mixing variables."""
        return np.bincount(self.owners, values, len(self.h)).astype(float) if self.shared else values

    def total(self, values: Floats) -> Floats:
        """From mixing variables to subjects."""
        return values if self.shared else np.add.reduceat(values, self.offsets[:-1])


@dataclass(frozen=True)
class Mixing:
    """One state of a part's mixing variables, under given parameters."""

    shocks: Shocks
    part: Part
    v: Floats

    @classmethod
    def from_prior(cls, rng: Generator, shocks: Shocks, part: Part) -> "Mixing":
        if not part.law.mixed:
            return cls(shocks, part, shocks.h)
        p, a, b = part.law.gig(shocks.h, part.nu)
        zero = np.zeros(len(shocks.h))
        return cls(shocks, part, np.maximum(draw_gig(rng, p + zero, a + zero, b + zero), _LEAST))

    @cached_property
    def excess(self) -> Floats:
        """(n,) V − E V."""
        return self.shocks.spread(self.v - self.part.law.centre(self.shocks.h, self.part.nu))

    @cached_property
    def precision(self) -> Floats:
        """(n,) of the shocks, given V."""
        share = self.part.law.normal_share
        return self.shocks.spread(1 / (self.v + share * self.shocks.h if share else self.v))

    @cached_property
    def mean(self) -> Floats:
        """(n, d) of the shocks, given V."""
        return self.excess[:, None] * self.part.skew

    def given(self, rng: Generator, drawn: Floats) -> "Mixing":
        """A draw of V given the shocks (n, d). It is GIG again."""
        part, shocks = self.part, self.shocks
        if not part.law.mixed:
            return self
        if part.law.normal_share:
            return self._given_with_normal_share(rng, drawn[:, 0])
        p, a, b = part.law.gig(shocks.h, part.nu)
        uncentred = drawn + shocks.spread(part.law.centre(shocks.h, part.nu))[:, None] * part.skew
        counts, squares = shocks.counts, shocks.gather(np.einsum("ka,ka->k", uncentred, uncentred))
        v = draw_gig(rng, p - counts * (part.size / 2), a + counts * (part.skew @ part.skew), b + squares)
        return Mixing(shocks, part, v)

    def _given_with_normal_share(self, rng: Generator, drawn: Floats) -> "Mixing":
        """Split off the normal share, draw V given the rest, and then offer a fresh V from its prior.

        Without that Metropolis step a tiny V and its tiny shock would hold each other down for ages.
        """
        part, h, skew = self.part, self.shocks.h, self.part.skew[0]
        own = self.v * self.precision
        noise = np.sqrt(own * part.law.normal_share * h) * rng.standard_normal(len(h))
        uncentred = skew * self.v + own * (drawn - self.mean[:, 0]) + noise
        p, a, b = part.law.gig(h, part.nu)
        v = draw_gig(rng, np.subtract(p, 0.5), np.full(len(h), a + skew**2), b + uncentred**2)
        current = Mixing(self.shocks, part, np.maximum(v, _LEAST))
        offered = Mixing.from_prior(rng, self.shocks, part)
        old, new = (
            (drawn - each.mean[:, 0]) ** 2 * each.precision - np.log(each.precision)
            for each in (current, offered)
        )
        accepted = new - old < 2 * rng.standard_exponential(len(h))
        return Mixing(self.shocks, part, np.where(accepted, offered.v, current.v))

    def scores(self, mean: Floats, covariance: Floats) -> Floats:
        """(m, k) in the part's coordinates, from the shocks' posterior moments given V (Fisher's identity).

        V is carried along by `_rates`. By Stein's identity that keeps each score's expectation.
        """
        part, shocks, law = self.part, self.shocks, self.part.law
        by_root, by_skew, by_excess, by_variance = shock_scores(
            mean, covariance, self.excess, self.precision, part.skew, shocks.offsets
        )
        by_nu = np.empty(0)
        if law.mixed:
            by_log_v = self.v * shocks.gather(by_excess + by_variance)
            if shocks.seen is not None:
                p, a, b = law.gig(shocks.h, part.nu)
                moved = self._scale_rate * (by_log_v + p - a * self.v / 2 + b / self.v / 2)
                by_root += shocks.total(moved)[:, None, None] * np.eye(part.size) / part.size
        if law.nu_range:
            rate, rest = self._shape_rate
            by_nu = shocks.total(rate * by_log_v + rest)
            if shocks.outliers is not None:
                carried = self._outlier_scores(by_log_v)
                by_root[:, 0, 0] += carried[0]
                by_skew[:, 0] += carried[1]
                by_nu += carried[2]
            if slope := law.centre_slope(part.nu):
                by_nu -= slope * shocks.total(shocks.gather(by_excess))
        return part_scores(part, by_root, by_skew, by_nu)

    def under(self, part: Part) -> "Mixing":
        """This state carried to nearby parameters, so that it need not find its way there by sampling."""
        if part is self.part:
            return self
        change: Floats | float = 0.0
        if part.law.nu_range and part.nu != self.part.nu:
            # The rate is only a derivative, so a long move is followed but part of the way.
            change = self._shape_rate[0] * math.tanh(math.log(part.nu / self.part.nu))
        if part.law.mixed and self.shocks.seen is not None:
            change = change + self._scale_rate * math.log(part.scale / self.part.scale)
        v = np.maximum(self.v * np.exp(change), _LEAST)
        if self.shocks.outliers is not None and part.law.nu_range:
            places, values = self.shocks.outliers
            v[places] *= _likeliest_v(part, values) / _likeliest_v(self.part, values)
        return Mixing(self.shocks, part, v)

    def _outlier_scores(self, by_log_v: Floats) -> list[Floats]:
        """(3, m) by log scale, skew and log ν, of carrying each outlier's V with its likeliest value.

        Held still, so vast a V would pin the parameters down far more tightly than the data do.
        """
        part, shocks, up = self.part, self.shocks, math.exp(_DIFFERENCE)
        assert shocks.outliers is not None
        (places, values), (p, a, b) = shocks.outliers, part.law.gig(np.ones(1), part.nu)
        pull = by_log_v[places] + p - a * self.v[places] / 2 + b / self.v[places] / 2
        moved = (
            replace(part, root=part.root * up),
            replace(part, skew=part.skew + _DIFFERENCE),
            replace(part, nu=part.nu * up),
        )
        rates = [
            np.log(_likeliest_v(each, values) / _likeliest_v(part, values)) / _DIFFERENCE for each in moved
        ]
        owners, m = shocks.owners[places], len(shocks.offsets) - 1
        return [np.bincount(owners, rate * pull, m).astype(float) for rate in rates]

    @cached_property
    def _precisions(self) -> tuple[Floats, Floats]:
        """Roughly what the prior says of each log V, and what the prior and the data say together."""
        part, seen = self.part, self.shocks.seen
        assert seen is not None
        prior = 0.5 + self.shocks.h * (part.nu if part.law.nu_range else 0.0)
        return prior, prior + seen * (0.5 + part.skew @ part.skew / part.size)

    @property
    def _scale_rate(self) -> Floats:
        """d log V / d log scale. The better the data show scale² V, the more it is held still."""
        assert self.shocks.seen is not None
        return -self.shocks.seen / self._precisions[1]

    @cached_property
    def _shape_rate(self) -> tuple[Floats, Floats | float]:
        """d log V / d log ν, and the rest of the score. The better the data show V, the less it moves."""
        law, h, nu = self.part.law, self.shocks.h, self.part.nu
        rate = law.flow(self.v, h, nu)
        if self.shocks.outliers is not None:
            places, rest = self.shocks.outliers[0], np.zeros(len(rate))
            rate[places], rest[places] = 0.0, law.score(self.v[places], h[places], nu)
            return rate, rest
        if self.shocks.seen is None:
            return rate, 0.0
        free = np.divide(*self._precisions)
        return free * rate, (1 - free) * law.score(self.v, h, nu)


def _likeliest_v(part: Part, values: Floats) -> Floats:
    """The mode of log V, as a V, given each value of a part of one dimension."""
    (p, a, b), skew = part.law.gig(np.ones(1), part.nu), part.skew[0]
    p, a, b = (
        p - 0.5,
        a + skew**2,
        b + (values / part.scale + skew * part.law.centre(np.ones(1), part.nu)) ** 2,
    )
    return b / (np.sqrt(p * p + a * b) - p)
