"""The log-likelihood ℓ of one row, and its first three derivatives in the linear predictor η."""

from workbench.kernels.lanes import LaneArray, Lanes, at_least, at_most, exp, inner, log, repeat
from workbench.kernels.links import in_range, inverse_link

POISSON = -1  # takes the place of a binomial link's code
SCORE, CURVATURE, CHANGE = range(3)  # ℓ', w = -ℓ'' and w'
_HIGHEST_LOG_MEAN = 60.0


@inner
def expand(
    law: int, fixed: LaneArray, a: LaneArray, u: LaneArray, counts: LaneArray, valued: bool, out: LaneArray
) -> Lanes:
    """Fill `out` (n, 3) at η = fixed + a'u. If `valued`, return Σ ℓ without its constant.

    `counts` (n, 2) holds successes and failures, or a Poisson count and 1. Two zeros make an empty row.
    Beyond the range of its link, ℓ goes on as a parabola, so that it is finite and concave everywhere.
    """
    value = repeat(0.0)
    for t in range(len(fixed)):
        eta, y, others = fixed[t], counts[t, 0], counts[t, 1]
        for j in range(len(u)):
            eta += a[t, j] * u[j]
        if law == POISSON:
            near = at_most(eta, _HIGHEST_LOG_MEAN)
            curvature = change = others * exp(near)
            score = y - curvature
            if valued:  # measured from the best fit of the row, so that large counts lose no digits
                value += y * (near - log(at_least(y, 1.0))) + score
        else:
            near = in_range(law, eta)
            p, q, slope, bend, bend_change = inverse_link(law, near)
            ratio = slope / (p * q)
            up, down = ratio * q, ratio * p  # the derivatives of log p and of -log(1 - p)
            of_success, of_failure = y * up * (up - bend), others * down * (down + bend)
            score, curvature = y * up - others * down, of_success + of_failure
            change = of_failure * (2.0 * down + bend) - of_success * (2.0 * up - bend) - score * bend_change
            if valued:
                value += y * log(p) + others * log(q)
        beyond = eta - near
        value += beyond * (score - 0.5 * curvature * beyond)
        out[t, SCORE], out[t, CURVATURE], out[t, CHANGE] = score - curvature * beyond, curvature, change
    return value
