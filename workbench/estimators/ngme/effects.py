"""Scores of the random effects' law, with their mixing variable integrated out by quadrature.

A subject has only one such variable, and it shows so little of μ and ν that draws of it would drown their
scores in Monte Carlo noise.
"""

import math

import numpy as np

from workbench.arrays import Floats
from workbench.estimators.ngme.mixing import Mixing
from workbench.estimators.ngme.parameters import part_scores
from workbench.kernels.ngme.mixing import integrate_effects

_WIDEST = 40.0  # of log V
_FINEST = 0.01


def integrated_scores(mixing: Mixing, mean: Floats, covariance: Floats) -> Floats:
    """(m, k) in the part's coordinates, from the effects' posterior moments at the current V."""
    part, law = mixing.part, mixing.part.law
    if not np.isfinite(covariance).all():
        raise FloatingPointError("the random effects have no posterior")
    # Dividing the posterior by the prior leaves what the data say, whatever V is.
    variances, axes = np.linalg.eigh(covariance)
    skew, precision = part.skew @ axes, mixing.precision[:, None]
    information = np.maximum(1 / variances - precision, 0.0)
    linear = np.einsum("ia,iab->ib", mean, axes) / variances - skew * mixing.excess[:, None] * precision

    v, log_prior = _grid(mixing)
    ones = np.ones(len(v))
    score = law.score(v, ones, part.nu) if law.nu_range else 0 * ones
    by_root, by_skew, by_nu = integrate_effects(
        information,
        linear,
        skew,
        v,
        v - law.centre(ones, part.nu),
        log_prior,
        score,
        law.centre_slope(part.nu),
    )
    if part.size > 1:
        by_root = axes @ by_root @ axes.mT
    return part_scores(part, by_root, np.einsum("iab,ib->ia", axes, by_skew), by_nu)


def _grid(mixing: Mixing) -> tuple[Floats, Floats]:
    """Even steps in log V of about one posterior SD, which makes the trapezoid rule all but exact.

    They reach well beyond both the prior's bulk and the most outlying subject.
    """
    part = mixing.part
    p, a, b = part.law.gig(np.ones(1), part.nu)

    def log_prior(v: Floats) -> Floats:
        return p * np.log(v) - (a * v + b / v) / 2

    curvature = 2 + part.size + np.abs(p) + (a + part.skew @ part.skew) * max(1.0, mixing.v.max() / 2)
    v = np.exp(np.arange(-_WIDEST / 2, _WIDEST, max(1 / math.sqrt(curvature), _FINEST)))
    density = log_prior(v)
    kept = density > min(density.max() - 18, log_prior(mixing.v).min() - 10)
    return v[kept], density[kept]
