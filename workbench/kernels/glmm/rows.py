"""The log-likelihood ℓ of one row of a GLMM, and its first three derivatives in the linear predictor η.

This is the only part of the kernels that knows the family and the link.
"""

from typing import Any

import numpy as np

from workbench.arrays import Floats
from workbench.kernels.jit import kernel
from workbench.kernels.lanes import (
    LaneArray,
    Lanes,
    as_lanes,
    at_least,
    at_most,
    exp,
    inlined,
    inner,
    log,
    polynomial,
    repeat,
    total,
    zeros,
)
from workbench.kernels.links import LOGIT, POISSON, in_range, inverse_link

# The columns of the derivatives: ℓ', w = -ℓ'' and w'. If α > 0, those of ℓ, ℓ' and w in α follow.
N_DERIVATIVES = 6
SCORE, CURVATURE, CURVATURE_SLOPE, VALUE_IN_ALPHA, SCORE_IN_ALPHA, CURVATURE_IN_ALPHA = range(N_DERIVATIVES)
_RESPONSE, _OTHERS = range(2)  # the columns of `counts`
WITH_VALUE: Any = np.True_  # a plain True would compile a copy of `fill_derivatives`
_MAX_LOG_MEAN = 60.0
_SERIES_RANGE = 0.02
_LOG_RATIO_SERIES = tuple((-1) ** k / (k + 1) for k in range(9))  # of log(1 + r) / r
_LOG_RATIO_SLOPE_SERIES = tuple((-1) ** k * k / (k + 1) for k in range(1, 10))


@kernel
def row_derivatives(
    family: int, link: int, alpha: float, eta: Floats, counts: Floats, weights: Floats, out: Floats
) -> float:
    """The weighted sum of ℓ. Arrays end in an axis of lanes: eta, weights (n,), counts (n, 2), out (6, n)."""
    no_design = zeros((1, 0))
    no_effects = zeros((0,))
    derivatives = zeros((1, N_DERIVATIVES))
    n_filled = N_DERIVATIVES if alpha > 0 else VALUE_IN_ALPHA
    eta_lanes = as_lanes(eta)
    count_lanes = as_lanes(counts)
    weight_lanes = as_lanes(weights)
    out_lanes = as_lanes(out)
    value = repeat(0.0)
    for t in range(len(eta)):
        slot = slice(t, t + 1)
        value += weight_lanes[t] * fill_derivatives(
            family, link, alpha, eta_lanes[slot], no_design, no_effects, count_lanes[slot],
            WITH_VALUE, derivatives,
        )  # fmt: skip
        for k in range(n_filled):
            out_lanes[k, t] = derivatives[0, k]
    return total(value)


@inner
def fill_derivatives(
    family: int, link: int, alpha: float, fixed: LaneArray, a: LaneArray, u: LaneArray, counts: LaneArray,
    with_value: bool, out: LaneArray,
) -> Lanes:  # fmt: skip
    """Fill `out` (n, 6) with the derivatives at η = fixed + a'u. If `with_value`, return Σ ℓ too.

    `counts` (n, 2) holds successes and failures, or a count and 1. Two zeros make an empty row. An `alpha`
    above zero makes a Poisson count negative binomial. The value leaves out the part of ℓ that has no η.
    """
    value = repeat(0.0)
    for t in range(len(fixed)):
        eta = fixed[t]
        y = counts[t, _RESPONSE]
        others = counts[t, _OTHERS]
        for j in range(len(u)):
            eta += a[t, j] * u[j]

        if alpha > 0:
            clipped = at_most(eta, _MAX_LOG_MEAN)
            mean = others * exp(clipped)
            at_mean = 1.0 / (1.0 + alpha * mean)
            at_count = 1.0 / (1.0 + alpha * y)
            score = (y - mean) * at_mean
            curvature = mean * (1.0 + alpha * y) * at_mean * at_mean
            curvature_slope = curvature * (2.0 * at_mean - 1.0)
            if with_value:
                log_ratio, log_ratio_slope = _log_ratio((1.0 + alpha * mean) * at_count)
                value += y * (clipped - log(at_least(y, 1.0))) + (y - mean) * log_ratio
                residual = (y - mean) * at_count
                out[t, VALUE_IN_ALPHA] = 0.0 - residual * residual * log_ratio_slope
                out[t, SCORE_IN_ALPHA] = 0.0 - score * mean * at_mean
                out[t, CURVATURE_IN_ALPHA] = curvature * (y * at_count - 2.0 * mean * at_mean)
        elif family == POISSON:
            clipped = at_most(eta, _MAX_LOG_MEAN)
            curvature = curvature_slope = others * exp(clipped)
            score = y - curvature
            if with_value:  # measured from the best fit of the row, so that large counts lose no digits
                value += y * (clipped - log(at_least(y, 1.0))) + score
        elif link == LOGIT:
            clipped = in_range(link, eta)
            odds = exp(clipped)
            q = 1.0 / (1.0 + odds)
            p = odds * q
            score = y * q - others * p
            curvature = (y + others) * p * q
            curvature_slope = curvature * (q - p)
            if with_value:  # the log of the larger of p and q gives that of the other, with no loss of digits
                value += (y + others) * log(at_least(p, q))
                value += y * at_most(clipped, 0.0) - others * at_least(clipped, 0.0)
        else:
            clipped = in_range(link, eta)
            p, q, slope, bend, bend_slope = inverse_link(link, clipped)  # q = 1 - p, and bend = (log p')'
            ratio = slope / (p * q)
            up = ratio * q  # the derivative of log p
            down = ratio * p  # and that of -log q
            of_successes = y * up * (up - bend)
            of_failures = others * down * (down + bend)
            score = y * up - others * down
            curvature = of_successes + of_failures
            curvature_slope = (
                of_failures * (2.0 * down + bend) - of_successes * (2.0 * up - bend) - score * bend_slope
            )
            if with_value:
                value += y * log(p) + others * log(q)

        # Beyond the range of its link, ℓ goes on as a parabola, so that it is finite and concave everywhere.
        beyond = eta - clipped
        value += beyond * (score - 0.5 * curvature * beyond)
        out[t, SCORE] = score - curvature * beyond
        out[t, CURVATURE] = curvature
        out[t, CURVATURE_SLOPE] = curvature_slope
    return value


@inlined
def _log_ratio(x: Lanes) -> tuple[Lanes, Lanes]:
    """log(x) / (x - 1), which is 1 at x = 1, and its derivative."""
    r = x - 1.0
    far = at_most(at_least((r * r - _SERIES_RANGE**2) * 1e300, 0.0), 1.0)  # 1 or 0
    near = 1.0 - far
    reciprocal = far / (r + near)
    value = log(x) * reciprocal
    slope = (1.0 / x - value) * reciprocal
    return (
        value + near * polynomial(_LOG_RATIO_SERIES, near * r),
        slope + near * polynomial(_LOG_RATIO_SLOPE_SERIES, near * r),
    )
