"""The likelihood of a generalised linear mixed model, with its exact gradient.

A subject has η = fixed + a'u, where a = R'z and u is standard normal. Its likelihood is the integral of
exp h(u), with h = Σ ℓ(η) - u'u / 2. At the mode of h the curvature is H = I + Σ w a a', and Laplace's
approximation is h - log det(H) / 2. Gauss-Hermite nodes, placed by the mode and H, correct it.

Arrays end in an axis of `WIDTH` lanes. Block b owns the slots `starts[b]:starts[b + 1]`, and usually has
one subject in each lane. A long series is folded: it has a block to itself and its rows fill all lanes,
so its sums run over the lanes too. estimators/glmm/layout.py makes this arrangement.

A name such as `d_eta` is the derivative of the log-likelihood in η.
"""

import math

from workbench.arrays import Floats, Ints
from workbench.kernels.glmm.rows import (
    CURVATURE,
    CURVATURE_IN_ALPHA,
    CURVATURE_SLOPE,
    N_DERIVATIVES,
    SCORE,
    SCORE_IN_ALPHA,
    VALUE_IN_ALPHA,
    WITH_VALUE,
    fill_derivatives,
)
from workbench.kernels.jit import kernel
from workbench.kernels.lane_algebra import add_outer, add_scaled, dot, invert, mirror, quadratic
from workbench.kernels.lanes import (
    WIDTH,
    LaneArray,
    Lanes,
    as_lanes,
    at_least,
    exp,
    inlined,
    inner,
    log,
    repeat,
    sqrt,
    total,
    zeros,
)

_MAX_STEPS = 200  # of Newton's method, for the modes
_TOLERANCE = 1e-10  # the change in η at which a mode is found
_CONTRACTION = 0.02  # a hopeful guess at the next change, over the square of this one
_NODE, _LOG_WEIGHT = range(2)  # the columns of a quadrature rule


@kernel
def integrate(
    family: int, link: int, starts: Ints, n_folded: int,
    counts: Floats, offset: Floats, x: Floats, z: Floats, weights: Floats, directions: Floats,
    parameters: Floats, alpha: float, rule: Floats, modes: Floats, mode_covs: Floats, gradient: Floats,
) -> float:  # fmt: skip
    """The log-likelihood without its constant, or NaN if a mode cannot be found.

    Parameters
    ----------
    family, link
        Their codes.
    starts, n_folded
        Each block's first slot, and how many of the first blocks are folded.
    counts (slots, 2), offset (slots,), x (slots, p), z (slots, q), weights (blocks,)
        The data. `fill_derivatives` describes `counts`.
    directions (k, q²), parameters, alpha
        The p coefficients come first in `parameters`, and the next k are R's multiples of `directions`.
        `alpha` is that of a negative binomial, or zero. These, `rule` and `gradient` have no axis of lanes.
    rule (nodes, 2)
        Each node x, with log(weight) + x² / 2.
    modes (blocks, q), mode_covs (blocks, q, q)
        Receive the modes and H⁻¹. The search starts from what `modes` holds.
    gradient
        Starts as zeros, and receives the derivatives in `parameters`. If α > 0, the last is that in α.
    """
    p = x.shape[1]
    q = z.shape[1]
    longest = 0
    for block in range(len(starts) - 1):
        longest = max(longest, starts[block + 1] - starts[block])
    fixed = zeros((longest,))
    a = zeros((longest, q))
    at_mode = zeros((longest, N_DERIVATIVES))  # the derivatives of each row's ℓ
    at_node = zeros((longest, N_DERIVATIVES))
    d_fixed = zeros((longest,))
    d_a = zeros((longest, q))
    d_coefficients = zeros((p,))
    d_root = zeros((q, q))  # transposed, which is all one to the symmetric `directions`
    d_mode = zeros((q,))
    spare = zeros((q,))
    root = zeros((q, q))
    _fill_root(parameters[p:], directions, root)

    loglik = 0.0
    for block in range(len(starts) - 1):
        slots = slice(starts[block], starts[block + 1])
        folded = block < n_folded
        own_counts = as_lanes(counts)[slots]
        own_offset = as_lanes(offset)[slots]
        own_x = as_lanes(x)[slots]
        own_z = as_lanes(z)[slots]
        own_fixed = fixed[: len(own_x)]
        d_eta = d_fixed[: len(own_x)]
        u = as_lanes(modes)[block]
        inverse = as_lanes(mode_covs)[block]
        weight = as_lanes(weights)[block]
        for t in range(len(own_x)):
            own_fixed[t] = own_offset[t] + dot(own_x[t], parameters[:p])
            for j in range(q):
                a[t, j] = dot(own_z[t], root[j])

        value, log_det = _find_mode(
            family, link, alpha, folded, own_fixed, a, own_counts, u, inverse, at_mode, d_mode, spare
        )
        # First the derivatives with the mode and H held still. `d_log_sd` is that in -log det(H) / 2.
        if len(rule) == 1:
            d_log_sd = repeat(1.0)
            own_d_alpha = _laplace_derivatives(at_mode, u, d_eta, d_a)
        else:
            peak = u[0], sqrt(inverse[0, 0]), value
            value, d_mode[0], d_log_sd, own_d_alpha = _sum_nodes(
                family, link, alpha, folded, own_fixed, a, own_counts, rule, peak, spare, at_node, d_eta, d_a
            )
        loglik += total(weight * _lane_share(value - 0.5 * log_det, folded))

        for j in range(q):
            d_mode[j] = _lane_share(d_mode[j], folded)
        _chain_through_curvature(a, at_mode, u, inverse, d_log_sd, spare, d_eta, d_a, d_mode)
        for j in range(q):
            spare[j] = _subject_sum(dot(inverse[j], d_mode), folded)
        _chain_through_mode(a, at_mode, u, spare, own_z, weight, d_eta, d_a, d_root)
        for t in range(len(own_x)):
            add_scaled(d_coefficients, own_x[t], d_eta[t])
        if alpha > 0:
            own_d_alpha += _chain_of_alpha(a[: len(own_z)], at_mode, inverse, d_log_sd, spare)
            gradient[-1] += total(weight * own_d_alpha)

    _fill_gradient(d_coefficients, d_root, directions, gradient)
    return loglik


@inner
def _fill_root(multiples: Floats, directions: Floats, root: LaneArray) -> None:
    """Turn `root` from zeros into R."""
    q = len(root)
    for i in range(len(directions)):
        for j in range(q):
            for k in range(q):
                root[j, k] += multiples[i] * directions[i, j * q + k]


@inner
def _fill_gradient(
    d_coefficients: LaneArray, d_root: LaneArray, directions: Floats, gradient: Floats
) -> None:
    """Sum the derivatives over the lanes, and turn those in R into those along its `directions`."""
    p = len(d_coefficients)
    q = len(d_root)
    for j in range(p):
        gradient[j] = total(d_coefficients[j])
    for j in range(q):
        for k in range(q):
            entry = total(d_root[j, k])
            for i in range(len(directions)):
                gradient[p + i] += entry * directions[i, j * q + k]


@inlined
def _subject_sum(x: Lanes, folded: bool) -> Lanes:
    """In each lane the sum over its subject's rows, from `x`, the sums over the lane's own rows."""
    return repeat(total(x)) if folded else x


@inlined
def _lane_share(x: Lanes, folded: bool) -> Lanes:
    """Each lane's part of something that belongs to its subject as a whole."""
    return x * (1 / WIDTH) if folded else x


@inlined
def _laplace_derivatives(at_mode: LaneArray, u: LaneArray, d_eta: LaneArray, d_a: LaneArray) -> Lanes:
    """Fill in the derivatives of h at a fixed u, and return that in α."""
    d_alpha = repeat(0.0)
    for t in range(len(d_eta)):
        d_alpha += at_mode[t, VALUE_IN_ALPHA]
        d_eta[t] = at_mode[t, SCORE]
        for j in range(len(u)):
            d_a[t, j] = at_mode[t, SCORE] * u[j]
    return d_alpha


@inlined
def _chain_through_curvature(
    a: LaneArray, at_mode: LaneArray, u: LaneArray, inverse: LaneArray, d_log_sd: Lanes, solved: LaneArray,
    d_eta: LaneArray, d_a: LaneArray, d_mode: LaneArray,
) -> None:  # fmt: skip
    """Add to the derivatives what comes through H, which depends on a, and through w on η and the mode."""
    q = len(u)
    for t in range(len(d_eta)):
        for j in range(q):
            solved[j] = d_log_sd * dot(inverse[j], a[t])
        through_w = -0.5 * at_mode[t, CURVATURE_SLOPE] * dot(solved, a[t])
        d_eta[t] += through_w
        for j in range(q):
            d_mode[j] += through_w * a[t, j]
            d_a[t, j] += through_w * u[j] - at_mode[t, CURVATURE] * solved[j]


@inlined
def _chain_through_mode(
    a: LaneArray, at_mode: LaneArray, u: LaneArray, solved: LaneArray, z: LaneArray, weight: Lanes,
    d_eta: LaneArray, d_a: LaneArray, d_root_transposed: LaneArray,
) -> None:  # fmt: skip
    """Finish the derivatives in η and in R with what comes through the mode, and with the subject's weight.

    The mode moves by H⁻¹ times the change in h'. `solved` is H⁻¹ times the derivative in the mode.
    """
    for t in range(len(d_eta)):
        through_mode = at_mode[t, CURVATURE] * dot(solved, a[t])
        d_eta[t] = weight * (d_eta[t] - through_mode)
        for j in range(len(u)):
            whole_d_a = d_a[t, j] + at_mode[t, SCORE] * solved[j] - through_mode * u[j]
            add_scaled(d_root_transposed[j], z[t], weight * whole_d_a)


@inlined
def _chain_of_alpha(
    a: LaneArray, at_mode: LaneArray, inverse: LaneArray, d_log_sd: Lanes, solved: LaneArray
) -> Lanes:
    """The part of the derivative in α that comes through H and through the mode."""
    d_alpha = repeat(0.0)
    for t in range(len(a)):
        d_alpha += at_mode[t, SCORE_IN_ALPHA] * dot(solved, a[t])
        d_alpha -= 0.5 * d_log_sd * at_mode[t, CURVATURE_IN_ALPHA] * quadratic(inverse, a[t])
    return d_alpha


@inner
def _find_mode(
    family: int, link: int, alpha: float, folded: bool, fixed: LaneArray, a: LaneArray, counts: LaneArray,
    u: LaneArray, inverse: LaneArray, derivatives: LaneArray, gradient: LaneArray, step: LaneArray,
) -> tuple[Lanes, Lanes]:  # fmt: skip
    """Move `u` to the mode by Newton's method, and return h and log det H there.

    Leaves H⁻¹ in `inverse`, the rows' `derivatives`, and h' in `gradient`.

    A step that would change some η by d is cut to change it by log(1 + d). Where |w'| <= w, as under the
    canonical links, such a step always raises h, so h itself is needed only at the end.
    """
    next_distance = math.inf
    for _ in range(_MAX_STEPS):
        nearly_there = next_distance < _TOLERANCE
        own_value = fill_derivatives(family, link, alpha, fixed, a, u, counts, nearly_there, derivatives)
        value = _subject_sum(own_value, folded)
        _gradient_and_curvature(folded, len(fixed), a, u, derivatives, gradient, inverse)
        log_det = invert(inverse)
        for j in range(len(u)):
            step[j] = dot(inverse[j], gradient)

        largest_change = repeat(0.0)  # of η, in absolute value
        for t in range(len(fixed)):
            change = dot(step, a[t])
            largest_change = at_least(at_least(largest_change, change), 0.0 - change)
        distance = total(largest_change)
        if nearly_there and distance < _TOLERANCE:
            return value - 0.5 * dot(u, u), log_det
        next_distance = _CONTRACTION * total(largest_change * largest_change)

        d = largest_change
        if folded:  # the 4-norm is at least the largest of the lanes, and at most twice that
            d = sqrt(sqrt(_subject_sum(d * d * d * d, folded)))
        d = at_least(d, 1e-3)
        length = repeat(1.0) if distance < 0.5 else log(1.0 + d) / d
        add_scaled(u, step, length)
    return repeat(math.nan), repeat(math.nan)


@inlined
def _gradient_and_curvature(
    folded: bool, n_slots: int, a: LaneArray, u: LaneArray, derivatives: LaneArray,
    gradient: LaneArray, curvature: LaneArray,
) -> None:  # fmt: skip
    """Fill in h' and H."""
    q = len(u)
    for j in range(q):
        gradient[j] = _lane_share(0.0 - u[j], folded)
        for k in range(j + 1):
            curvature[j, k] = _lane_share(repeat(1.0 if j == k else 0.0), folded)
    for t in range(n_slots):
        add_scaled(gradient, a[t], derivatives[t, SCORE])
        add_outer(curvature, a[t], derivatives[t, CURVATURE])
    if folded:
        for j in range(q):
            gradient[j] = _subject_sum(gradient[j], folded)
            for k in range(j + 1):
                curvature[j, k] = _subject_sum(curvature[j, k], folded)
    mirror(curvature)


@inner
def _sum_nodes(
    family: int, link: int, alpha: float, folded: bool, fixed: LaneArray, a: LaneArray, counts: LaneArray,
    rule: Floats, peak: tuple[Lanes, Lanes, Lanes], node: LaneArray, derivatives: LaneArray,
    d_eta: LaneArray, d_a: LaneArray,
) -> tuple[Lanes, Lanes, Lanes, Lanes]:  # fmt: skip
    """Adaptive quadrature for one random effect: log Σ weight exp(h(mode + sd x) + x² / 2).

    `peak` holds the mode, the sd, and h at the mode. Returns that logarithm, its derivative in the mode,
    1 plus its derivative in log sd, and its derivative in α. Fills in its derivatives in η and in a.
    """
    mode, sd, peak_value = peak
    mass = d_mode = d_sd = d_alpha = repeat(0.0)
    for t in range(len(fixed)):
        d_eta[t] = d_a[t, 0] = repeat(0.0)
    for k in range(len(rule)):
        u = mode + sd * rule[k, _NODE]
        node[0] = u
        own_value = fill_derivatives(family, link, alpha, fixed, a, node, counts, WITH_VALUE, derivatives)
        value = _subject_sum(own_value, folded) - 0.5 * u * u
        node_mass = exp(value - peak_value + rule[k, _LOG_WEIGHT])
        slope = _lane_share(0.0 - u, folded)  # h' at the node
        for t in range(len(fixed)):
            slope += derivatives[t, SCORE] * a[t, 0]
            d_eta[t] += node_mass * derivatives[t, SCORE]
            d_a[t, 0] += node_mass * derivatives[t, SCORE] * u
            d_alpha += node_mass * derivatives[t, VALUE_IN_ALPHA]
        slope = _subject_sum(slope, folded)
        mass += node_mass
        d_mode += node_mass * slope
        d_sd += node_mass * slope * rule[k, _NODE]
    scale = 1.0 / mass
    for t in range(len(fixed)):
        d_eta[t] *= scale
        d_a[t, 0] *= scale
    return peak_value + log(mass), d_mode * scale, 1.0 + sd * d_sd * scale, d_alpha * scale
