"""A series' log-likelihood under a Gaussian copula, with its derivatives, for the mixture's likelihood.

This is the filter of `copula`, for an exchangeable or AR(1) correlation α. Before a visit, the latent signal
has the mean s and the variance u, and z has the variance v = u + noise. With z's limits standardised to a and
b, the visit adds L to the log-likelihood, and leaves s + u M / √v and u - u² K / v. Here M is the mean of the
standardised z within its limits, and 1 - K its variance. A continuous response has a = b = M and K = 1.

The derivatives come from one pass back through those steps.
"""

import math

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.kernels.grouped_gee.copula import LOWER, UPPER, normal_interval
from workbench.kernels.jit import kernel
from workbench.kernels.lanes import inner

# What the forward pass keeps of a visit: ρ; s and u before they decay by ρ; and L, M and K's derivatives.
_RHO, _LAST_S, _LAST_U, _U, _V, _A, _B, _M, _K, _L_A, _L_B, _M_A, _M_B, _K_A, _K_B = range(15)
_N_KEPT = 15
_MIN_ALPHA = 1e-100  # the derivative of ρ divides by α


@kernel
def copula_scores(
    limits: Floats, offsets: Ints, gaps: Floats, alpha: Floats, serial: bool, discrete: bool
) -> tuple[Floats, Floats, Floats]:
    """Log-likelihoods (groups, m), and their slopes in `alpha` (groups, m) and in `limits` (2, groups, N).

    A `discrete` series gets its log probability, and a continuous one its copula's log density. `serial`
    is for AR(1), with the `gaps` (N,) before each visit. Each group has its own entry of `alpha`.
    """
    n_groups = limits.shape[1]
    m = len(offsets) - 1
    logliks = np.zeros((n_groups, m))
    alpha_slopes = np.zeros((n_groups, m))
    limit_slopes = np.zeros(limits.shape)
    kept = np.zeros((np.diff(offsets).max(), _N_KEPT))
    for g in range(n_groups):
        own_alpha = max(alpha[g], _MIN_ALPHA)
        for i in range(m):
            rows = slice(offsets[i], offsets[i + 1])
            own_limits = limits[:, g, rows]
            logliks[g, i] = _forward(own_limits, gaps[rows], own_alpha, serial, discrete, kept)
            slopes = limit_slopes[:, g, rows]
            alpha_slopes[g, i] = _backward(own_limits, gaps[rows], own_alpha, serial, discrete, kept, slopes)
    return logliks, alpha_slopes, limit_slopes


@inner
def _forward(limits: Floats, gaps: Floats, alpha: float, serial: bool, discrete: bool, kept: Floats) -> float:
    noise = 0.0 if serial else 1.0 - alpha
    total = 0.0
    s = 0.0
    u = 1.0 - noise
    for t in range(len(gaps)):
        kept[t, _LAST_S] = s
        kept[t, _LAST_U] = u
        rho = 1.0
        if serial:
            rho = alpha if gaps[t] == 1.0 else alpha ** gaps[t]
            s *= rho
            u = 1.0 + rho * rho * (u - 1.0)
        v = u + noise
        scale = 1.0 / math.sqrt(v)
        a = (limits[LOWER, t] - s) * scale
        b = (limits[UPPER, t] - s) * scale
        if discrete:
            log_chance, a, b, at_a, at_b = normal_interval(a, b)
            total += log_chance
            _keep_interval(a, b, at_a, at_b, kept[t])
        else:
            total += 0.5 * (limits[LOWER, t] ** 2 - a * a) + math.log(scale)
            kept[t, _M] = a
            kept[t, _K] = 1.0
            kept[t, _L_A] = -a
            kept[t, _M_A] = 1.0
        kept[t, _RHO] = rho
        kept[t, _U] = u
        kept[t, _V] = v
        kept[t, _A] = a
        kept[t, _B] = b
        s += u * kept[t, _M] * scale
        u -= u * u * kept[t, _K] / v
    return total


@inner
def _keep_interval(a: float, b: float, at_a: float, at_b: float, visit: Floats) -> None:
    """M, K and the derivatives, from the densities at both limits of a normal law that is cut to them."""
    mean = at_a - at_b
    excess = a * at_a - b * at_b  # the mean of z² - 1
    visit[_M] = mean
    visit[_K] = min(mean * mean - excess, 1.0)
    visit[_L_A] = -at_a
    visit[_L_B] = at_b
    visit[_M_A] = at_a * (mean - a)
    visit[_M_B] = at_b * (b - mean)
    visit[_K_A] = 2.0 * mean * visit[_M_A] - at_a * (1.0 - a * a + excess)
    visit[_K_B] = 2.0 * mean * visit[_M_B] + at_b * (1.0 - b * b + excess)


@inner
def _backward(
    limits: Floats, gaps: Floats, alpha: float, serial: bool, discrete: bool, kept: Floats, slopes: Floats
) -> float:
    """Fill the `slopes` in the limits, and return that in α. `by_x` is the log-likelihood's slope in x."""
    by_s = by_u = by_alpha = 0.0
    for t in range(len(gaps) - 1, -1, -1):
        visit = kept[t]
        u = visit[_U]
        v = visit[_V]
        scale = 1.0 / math.sqrt(v)
        by_m = by_s * u * scale
        by_k = -by_u * u * u / v
        by_a = visit[_L_A] + by_m * visit[_M_A] + by_k * visit[_K_A]
        by_b = visit[_L_B] + by_m * visit[_M_B] + by_k * visit[_K_B]
        by_v = -(0.5 * (by_a * visit[_A] + by_b * visit[_B] + by_m * visit[_M]) + by_k * visit[_K]) / v
        slopes[LOWER, t] = by_a * scale
        slopes[UPPER, t] = by_b * scale
        if not discrete:
            by_v -= 0.5 / v
            slopes[LOWER, t] += limits[LOWER, t]
        by_u = by_u * (1.0 - 2.0 * u * visit[_K] / v) + by_s * visit[_M] * scale + by_v
        by_s -= (by_a + by_b) * scale
        if serial:
            rho = visit[_RHO]
            by_rho = by_s * visit[_LAST_S] + 2.0 * by_u * rho * (visit[_LAST_U] - 1.0)
            by_alpha += by_rho * gaps[t] * rho / alpha
            by_s *= rho
            by_u *= rho * rho
        else:
            by_alpha -= by_v
    return by_alpha if serial else by_alpha + by_u
