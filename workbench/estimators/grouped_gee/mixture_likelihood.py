"""The likelihood of a mixture over subjects: Σ_i log Σ_g share_g f(y_i | β_g).

f joins the family's `margins` by a Gaussian copula. For a gaussian response that is the multivariate normal
law, and with an exchangeable correlation the mixture is then the latent class mixed model.
"""

from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats
from workbench.estimators.gee.blocks import BlockLayout
from workbench.estimators.grouped_gee.margins import MARGINS
from workbench.kernels.gee.blocks import GAP, OFFSET, X, Y
from workbench.kernels.grouped_gee.copula_scores import copula_scores

_DIFFERENCE = (
    2e-4  # in the log of the dispersion, in which the tails of the margins have no closed derivative
)


class Components(NamedTuple):
    """Each subject's log f in each group, and its slopes."""

    logliks: Floats  # (groups, m)
    by_coefficients: Floats  # (groups, p, m)
    by_alpha: Floats  # (groups, m)
    by_log_dispersion: Floats  # (groups, m)


class SeriesLikelihood:
    """f, for the subjects of some blocks. Their rows are held one subject after another."""

    def __init__(self, family: str, correlation: str, blocks: BlockLayout) -> None:
        self.margin = MARGINS[family]
        self.correlation = correlation
        self.counts = blocks.counts
        self.offsets = np.append(0, np.cumsum(blocks.counts))
        rows = np.arange(self.offsets[-1]) + np.repeat(blocks.firsts - self.offsets[:-1], blocks.counts)
        table = blocks.table.take(rows, axis=1)
        self.y = table[Y]
        self.x = table[X:]
        self.offset = table[OFFSET]
        self.gaps = table[GAP]

    def means(self, coefficients: Floats) -> Floats:
        """(groups, N)"""
        return self.margin.means(coefficients @ self.x + self.offset)

    def components(self, coefficients: Floats, alpha: Floats, dispersion: float) -> Components:
        """For `coefficients` (groups, p), and the copula's correlation `alpha` in each group or in all."""
        margin = self.margin
        y = self.y
        means = self.means(coefficients)
        log_density = margin.log_density(y, means, dispersion)
        nearby = dispersion * np.exp([-_DIFFERENCE, _DIFFERENCE])
        logliks, by_alpha = np.zeros((2, len(means), len(self.counts)))
        by_eta, dispersion_change = np.zeros((2, *means.shape))

        independent = self.correlation == "independence"
        if independent or not margin.discrete:  # the copula of a discrete series gives its whole probability
            logliks += self._totals(log_density)
            by_eta += margin.score(y, means, dispersion)
            if margin.has_dispersion:
                below, above = (margin.log_density(y, means, value) for value in nearby)
                dispersion_change += above - below
        if not independent:
            limits = margin.limits(y, means, dispersion)
            alphas = np.resize(alpha, len(means))
            serial = self.correlation == "ar1"
            joint, by_alpha, by_limits = copula_scores(
                limits, self.offsets, self.gaps, alphas, serial, margin.discrete
            )
            logliks += joint
            by_eta += (by_limits * margin.limit_slopes(y, means, dispersion, limits, log_density)).sum(axis=0)
            if margin.has_dispersion:
                below, above = (margin.limits(y, means, value) for value in nearby)
                change = np.subtract(above, below, out=np.zeros_like(limits), where=np.isfinite(limits))
                dispersion_change += (by_limits * change).sum(axis=0)

        by_coefficients = np.array([self._totals(self.x * slopes) for slopes in by_eta])
        by_log_dispersion = self._totals(dispersion_change) / (2 * _DIFFERENCE)
        return Components(logliks, by_coefficients, by_alpha, by_log_dispersion)

    def _totals(self, rows: Floats) -> Floats:
        """Over each subject's rows, along the last axis."""
        return np.add.reduceat(rows, self.offsets[:-1], axis=-1)
