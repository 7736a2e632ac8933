"""Exact draws from GIG(p, a, b), whose density is proportional to v^(p − 1) exp(−(a v + b / v) / 2).

Every method below needs a bounded number of trials on average, whatever the parameters.
"""

import math

import numpy as np
from numpy.random import Generator

from workbench.arrays import Floats
from workbench.kernels.jit import kernel


@kernel
def draw_gig(rng: Generator, p: Floats, a: Floats, b: Floats) -> Floats:
    """One draw for each element of p, a and b. a may be 0 where p < 0, and b where p > 0.

    Parameters that define no law give NaN.
    """
    draws = np.empty(len(b))
    for k in range(len(b)):
        omega = math.sqrt(a[k]) * math.sqrt(b[k])
        if not (omega + abs(p[k]) < math.inf and (a[k] > 0 or p[k] < 0) and (b[k] > 0 or p[k] > 0)):
            draws[k] = math.nan
        elif p[k] == -1 and omega > 1e-100:
            draws[k] = _order_minus_one(rng, omega) * omega / a[k]
        elif p[k] == -0.5 and omega > 1e-100:
            draws[k] = _inverse_gaussian(rng, omega) * omega / a[k]
        else:
            draws[k] = _any_order(rng, p[k], a[k], b[k], omega)
    return draws


@kernel(inline="always")
def _inverse_gaussian(rng: Generator, shape: float) -> float:
    """GIG(−½, shape, shape), which has mean 1 (Michael, Schucany and Haas 1976)."""
    w = rng.standard_normal() ** 2 / (2 * shape)
    large = 1 + w + math.sqrt(w * (w + 2))
    return large if rng.random() * (1 + large) < 1 else 1 / large


@kernel(inline="always")
def _order_minus_one(rng: Generator, omega: float) -> float:
    """GIG(−1, ω, ω): the law that a NIG model needs twice for each row, so it takes no logarithm.

    w = cosh(log v) − 1 has density ∝ exp(−ω w) (1 + w) / √(w (w + 2)), which lies under
    exp(−ω w) (1 + 1 / √(2 w)): a mixture of an exponential and a χ². Each w then has two roots v.
    """
    odds = math.sqrt(0.5 * math.pi * omega)
    while True:
        if rng.random() * (1 + odds) < 1:
            w = rng.standard_exponential() / omega
        else:
            w = rng.standard_normal() ** 2 / (2 * omega)
        root = math.sqrt(w * (w + 2))
        large = 1 + w + root
        # The hat's height is split among the large root (1 / large), the small (large) and rejection.
        height = rng.random() * (2 * root + math.sqrt(2 * (w + 2)))
        if height <= 2 * (1 + w):
            return large if height * large < 1 else 1 / large


@kernel(inline="always")
def _any_order(rng: Generator, p: float, a: float, b: float, omega: float) -> float:
    """Rejection for x = log(v / mode), whose density is log-concave, in the manner of Devroye (2014).

    The log density is −α (eˣ − 1 − x) − β (e⁻ˣ − 1 + x). The hat is flat, with a tangent on each side.
    """
    larger = (math.hypot(p, omega) + abs(p)) / 2
    smaller = (omega / 2) * (omega / 2 / larger)
    alpha, beta = (larger, smaller) if p >= 0 else (smaller, larger)
    mode = 2 * alpha / a if p >= 0 else b / (2 * beta)
    right, right_rate = _tangent(alpha, beta)
    left, left_rate = _tangent(beta, alpha)
    while True:
        x, fall = rng.random() * (left + right + 1 / left_rate + 1 / right_rate) - left, 0.0
        if x > right:
            fall = rng.standard_exponential()
            x = right + fall / right_rate if x < right + 1 / right_rate else -left - fall / left_rate
        if _drop(alpha, beta, x)[0] - fall <= rng.standard_exponential():
            return mode * math.exp(x)


@kernel
def _drop(alpha: float, beta: float, x: float) -> tuple[float, float]:
    """Minus the log density at x, and its derivative."""
    if x < 0:
        alpha, beta = beta, alpha
    up = math.expm1(min(abs(x), 709.0))
    down = up / (1 + up)
    return alpha * (up - abs(x)) + beta * (abs(x) - down), math.copysign(alpha * up + beta * down, x)


@kernel
def _tangent(alpha: float, beta: float) -> tuple[float, float]:
    """Where the right tangent meets the flat top, and its rate. It touches at a drop of about 1."""
    by_alpha = math.log1p(1 / alpha + math.sqrt(2 / alpha))
    touch = min(by_alpha, 1 / beta + math.sqrt(2 / beta))
    drop, rate = _drop(alpha, beta, touch)
    return touch - drop / rate, rate
