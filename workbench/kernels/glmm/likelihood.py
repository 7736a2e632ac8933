"""The likelihood of a generalised linear mixed model, with its exact gradient.

A subject has η = fixed + a'u, where a = R'z and u is standard normal. Its likelihood is the integral of
exp h(u), with h = Σ ℓ(η) - u'u / 2. At the mode of h the curvature is H = I + Σ w a a', and Laplace's
approximation is h - log det(H) / 2. Gauss-Hermite nodes, placed by the mode and H, correct it.

Arrays end in an axis of `WIDTH` subjects. Block b of subjects owns the slots `starts[b]:starts[b + 1]`.
A long series is folded: it has a block to itself and its rows fill all lanes, so its sums are pooled.
"""

import math

from workbench.arrays import Floats, Ints
from workbench.kernels.glmm.rows import CHANGE, CURVATURE, SCORE, expand
from workbench.kernels.jit import kernel
from workbench.kernels.lane_algebra import add_outer, add_scaled, dot, invert, mirror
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

_MOST_STEPS = 200
_SETTLED = 1e-10  # the change in η at which a mode is found


@kernel
def integrate(
    law: int,
    starts: Ints,
    n_folded: int,
    counts: Floats,
    z: Floats,
    weights: Floats,
    fixed: Floats,
    root: Floats,
    rule: Floats,
    modes: Floats,
    spreads: Floats,
    d_fixed: Floats,
    d_root: Floats,
) -> float:
    """The log-likelihood without its constant, or NaN if a mode cannot be found.

    `counts` is (slots, 2), `z` (slots, q), `fixed` (slots,) and `weights` (blocks,). `rule` (nodes, 2) has
    each node x with log(weight) + x² / 2. `modes` (blocks, q) holds the starts and then the modes, and
    `spreads` (blocks, q, q) gets H⁻¹. The derivatives go to `d_fixed`, and are added to `d_root`. The first
    `n_folded` blocks are folded.
    """
    q, longest = len(root), 0
    for block in range(len(starts) - 1):
        longest = max(longest, starts[block + 1] - starts[block])
    a, rows, direct, work = zeros((longest, q)), zeros((longest, 3)), zeros((longest, q)), zeros((3, q))
    at_node, by_root = zeros((longest, 3)), zeros((q, q))
    pull, shift, solved = work[0], work[1], work[2]
    loglik = 0.0
    for block in range(len(starts) - 1):
        slots = slice(starts[block], starts[block + 1])
        known, seen, design = as_lanes(fixed)[slots], as_lanes(counts)[slots], as_lanes(z)[slots]
        u, inverse, weight = as_lanes(modes)[block], as_lanes(spreads)[block], as_lanes(weights)[block]
        by_eta, n, folded = as_lanes(d_fixed)[slots], len(known), block < n_folded
        for t in range(n):
            for j in range(q):
                a[t, j] = dot(design[t], root[:, j])
        peak, log_determinant = _find_mode(law, folded, known, a, seen, u, inverse, rows, pull, shift)

        # The derivatives with the nodes held still: in η, in a, in the mode (`pull`), and in -log det(H) / 2.
        if len(rule) == 1:
            stretch = repeat(1.0)
            for t in range(n):
                by_eta[t] = rows[t, SCORE]
                for j in range(q):
                    direct[t, j] = rows[t, SCORE] * u[j]
        else:
            place = u[0], sqrt(inverse[0, 0]), peak
            peak, pull[0], stretch = _sum_nodes(
                law, folded, known, a, seen, rule, place, shift, at_node, by_eta, direct
            )
        loglik += total(weight * _share(peak - 0.5 * log_determinant, folded))

        # H depends on η and a.
        for j in range(q):
            pull[j] = _share(pull[j], folded)
        for t in range(n):
            for j in range(q):
                solved[j] = stretch * dot(inverse[j], a[t])
            through_w = -0.5 * rows[t, CHANGE] * dot(solved, a[t])
            by_eta[t] += through_w
            for j in range(q):
                pull[j] += through_w * a[t, j]
                direct[t, j] += through_w * u[j] - rows[t, CURVATURE] * solved[j]

        # So does the mode, which moves by H⁻¹ times the change in h'.
        for j in range(q):
            shift[j] = _pooled(dot(inverse[j], pull), folded)
        for t in range(n):
            through_mode = rows[t, CURVATURE] * dot(shift, a[t])
            by_eta[t] = weight * (by_eta[t] - through_mode)
            for j in range(q):
                by_a = direct[t, j] + rows[t, SCORE] * shift[j] - through_mode * u[j]
                add_scaled(by_root[j], design[t], weight * by_a)
    for j in range(q):
        for k in range(q):
            d_root[k, j] += total(by_root[j, k])
    return loglik


@inlined
def _pooled(x: Lanes, folded: bool) -> Lanes:
    """Each lane's subject's sum, from the sums over each lane's rows."""
    return repeat(total(x)) if folded else x


@inlined
def _share(x: Lanes, folded: bool) -> Lanes:
    """Each lane's part of what belongs to its subject as a whole."""
    return x * (1 / WIDTH) if folded else x


@inner
def _find_mode(
    law: int,
    folded: bool,
    fixed: LaneArray,
    a: LaneArray,
    counts: LaneArray,
    u: LaneArray,
    inverse: LaneArray,
    rows: LaneArray,
    slope: LaneArray,
    step: LaneArray,
) -> tuple[Lanes, Lanes]:
    """Newton's method from `u`. Returns h and log det H, and leaves H⁻¹, `rows` and h' at the mode.

    A step that would change some η by d is cut to change it by log(1 + d). Where |w'| <= w, as under the
    canonical links, such a step always climbs, so h itself is needed only at the end.
    """
    q, last = len(u), False
    for _ in range(_MOST_STEPS):
        value = _pooled(expand(law, fixed, a, u, counts, last, rows), folded)
        for j in range(q):
            slope[j] = _share(0.0 - u[j], folded)
            for k in range(j + 1):
                inverse[j, k] = _share(repeat(1.0 if j == k else 0.0), folded)
        for t in range(len(fixed)):
            add_scaled(slope, a[t], rows[t, SCORE])
            add_outer(inverse, a[t], rows[t, CURVATURE])
        for j in range(q if folded else 0):
            slope[j] = _pooled(slope[j], folded)
            for k in range(j + 1):
                inverse[j, k] = _pooled(inverse[j, k], folded)
        mirror(inverse)
        log_determinant = invert(inverse)
        for j in range(q):
            step[j] = dot(inverse[j], slope)
        reach = repeat(0.0)
        for t in range(len(fixed)):
            change = dot(step, a[t])
            reach = at_least(at_least(reach, change), 0.0 - change)
        distance = total(reach)
        if last and distance < _SETTLED:
            return value - 0.5 * dot(u, u), log_determinant
        last = distance * distance < _SETTLED  # convergence is quadratic
        if folded:  # the 4-norm is at least the largest of the lanes, and at most twice that
            reach = sqrt(sqrt(_pooled(reach * reach * reach * reach, folded)))
        reach = at_least(reach, 1e-3)
        add_scaled(u, step, repeat(1.0) if distance < 0.5 else log(1.0 + reach) / reach)
    return repeat(math.nan), repeat(math.nan)


@inner
def _sum_nodes(
    law: int,
    folded: bool,
    fixed: LaneArray,
    a: LaneArray,
    counts: LaneArray,
    rule: Floats,
    place: tuple[Lanes, Lanes, Lanes],
    node: LaneArray,
    rows: LaneArray,
    by_eta: LaneArray,
    by_a: LaneArray,
) -> tuple[Lanes, Lanes, Lanes]:
    """For one random effect, log Σ weight exp(h(mode + sd x) + x² / 2). `place` is the mode, sd and h there.

    Also returns its derivative in the mode, and 1 plus that in log sd. Fills those in η and a.
    """
    mode, sd, peak = place
    mass = by_mode = by_sd = repeat(0.0)
    for t in range(len(fixed)):
        by_eta[t] = by_a[t, 0] = repeat(0.0)
    for k in range(len(rule)):
        node[0] = u = mode + sd * rule[k, 0]
        value = _pooled(expand(law, fixed, a, node, counts, True, rows), folded) - 0.5 * u * u
        share, slope = exp(value - peak + rule[k, 1]), _share(0.0 - u, folded)
        for t in range(len(fixed)):
            slope += rows[t, SCORE] * a[t, 0]
            by_eta[t] += share * rows[t, SCORE]
            by_a[t, 0] += share * rows[t, SCORE] * u
        slope = _pooled(slope, folded)
        mass += share
        by_mode += share * slope
        by_sd += share * slope * rule[k, 0]
    scale = 1.0 / mass
    for t in range(len(fixed)):
        by_eta[t] *= scale
        by_a[t, 0] *= scale
    return peak + log(mass), by_mode * scale, 1.0 + sd * by_sd * scale
