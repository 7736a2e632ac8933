"""Exact draws from the generalised inverse Gaussian law, which is the law of every mixing variable.

GIG(p, a, b) has a density proportional to v^(p − 1) exp(−(a v + b / v) / 2), and ω stands for √(a b).
Every method below needs a bounded number of trials on average, whatever the parameters.
"""

import math

import numpy as np
from numpy.random import Generator

from workbench.arrays import Floats, Ints
from workbench.kernels.jit import kernel
from workbench.kernels.lanes import WIDTH, LaneArray, as_lanes, at_least, inner, log, polynomial, sqrt

# The rows of the work space of `_order_minus_one`: five inputs of a trial, and then its four results.
_N_ROWS = 9
_A, _B, _U_ANGLE, _U_EXPONENTIAL, _U_HEIGHT, _LARGE_ROOT, _SMALL_ROOT, _TAKE_SMALL, _ACCEPT = range(_N_ROWS)
_BLOCK = 13 * WIDTH  # trials at a time; an odd multiple keeps the rows apart in the cache
_COSINE_SERIES = tuple((-(math.pi**2) / 4) ** k / math.factorial(2 * k) for k in range(11))  # of π x / 2


@kernel
def draw_gig(rng: Generator, p: Floats, a: Floats, b: Floats) -> Floats:
    """One draw for each element of p, a and b. a may be 0 where p < 0, and b where p > 0.

    Parameters that define no law give NaN.
    """
    draws = np.empty(len(b))
    queue = np.empty(len(b), np.int64)  # the elements of order −1, which are drawn together at the end
    waiting = 0
    for k in range(len(b)):
        if p[k] == -1 and a[k] > 0 and 1e-200 < a[k] * b[k] < 1e200:
            queue[waiting] = k
            waiting += 1
            continue
        omega = math.sqrt(a[k]) * math.sqrt(b[k])
        if not (omega + abs(p[k]) < math.inf and (a[k] > 0 or p[k] < 0) and (b[k] > 0 or p[k] > 0)):
            draws[k] = math.nan
        elif p[k] == -0.5 and omega > 1e-100:
            draws[k] = _inverse_gaussian(rng, omega) * omega / a[k]
        else:
            draws[k] = _any_order(rng, p[k], a[k], b[k], omega)
    _order_minus_one(rng, queue[:waiting], a, b, draws)
    return draws


@kernel(inline="always")
def _inverse_gaussian(rng: Generator, shape: float) -> float:
    """GIG(−½, shape, shape), which has mean 1 (Michael, Schucany and Haas 1976)."""
    w = rng.standard_normal() ** 2 / (2 * shape)
    large = 1 + w + math.sqrt(w * (w + 2))
    return large if rng.random() * (1 + large) < 1 else 1 / large


@kernel
def _order_minus_one(rng: Generator, queue: Ints, a: Floats, b: Floats, draws: Floats) -> None:
    """Fill `draws` at the places in `queue` with GIG(−1, a, b), the law that a NIG model needs twice a row.

    Trials are made a block at a time, without branches, and a rejected place rejoins the queue.
    """
    block = np.ones((_N_ROWS, _BLOCK))
    lanes = as_lanes(block.reshape(_N_ROWS, _BLOCK // WIDTH, WIDTH))
    waiting = len(queue)
    while waiting:
        size = min(waiting, _BLOCK)
        first = waiting - size
        waiting = first
        for j in range(size):
            k = queue[first + j]
            block[_A, j] = a[k]
            block[_B, j] = b[k]
            block[_U_ANGLE, j] = rng.random()
            block[_U_EXPONENTIAL, j] = rng.random()
            block[_U_HEIGHT, j] = rng.random()
        _try_order_minus_one(lanes, (size + WIDTH - 1) // WIDTH)
        for j in range(size):
            k = queue[first + j]
            queue[waiting] = k
            # Comparisons serve as 0 or 1 here, because a branch on a random outcome is slow.
            draws[k] = block[_LARGE_ROOT + (block[_TAKE_SMALL, j] > 0), j]
            waiting += block[_ACCEPT, j] < 0


@inner
def _try_order_minus_one(block: LaneArray, size: int) -> None:
    """Make one rejection trial in each column of `block`. A positive _TAKE_SMALL or _ACCEPT means yes.

    For v of GIG(−1, ω, ω), w = cosh(log v) − 1 has density ∝ exp(−ω w) (1 + w) / √(w (w + 2)). That lies
    under exp(−ω w) (1 + 1 / √(2 w)), a mixture of an exponential and a χ², which is an exponential times the
    squared cosine of a uniform angle. Each w then has two roots v.
    """
    for j in range(size):
        omega = sqrt(block[_A, j]) * sqrt(block[_B, j])
        odds = sqrt(0.5 * math.pi * omega)
        angle = at_least(block[_U_ANGLE, j] - (1.0 - block[_U_ANGLE, j]) / odds, 0.0)
        cosine = polynomial(_COSINE_SERIES, angle * angle)
        w = (0.0 - log(1.0 - block[_U_EXPONENTIAL, j])) * cosine * cosine / omega
        root = sqrt(w * (w + 2.0))
        large = 1.0 + w + root
        unit = omega / block[_A, j]
        # The hat's height is split among the large root (1 / large), the small (large) and rejection.
        height = block[_U_HEIGHT, j] * (2.0 * root + sqrt(2.0 * (w + 2.0)))
        block[_LARGE_ROOT, j] = unit * large
        block[_SMALL_ROOT, j] = unit / large
        block[_TAKE_SMALL, j] = height * large - 1.0
        block[_ACCEPT, j] = 2.0 * (1.0 + w) - height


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
        x = rng.random() * (left + right + 1 / left_rate + 1 / right_rate) - left
        fall = 0.0  # of the log of the hat at x, from its flat top
        if x > right:  # then x is drawn from one of the two exponential tails
            fall = rng.standard_exponential()
            x = right + fall / right_rate if x < right + 1 / right_rate else -left - fall / left_rate
        drop, _ = _minus_log_density(alpha, beta, x)
        if drop - fall <= rng.standard_exponential():
            return mode * math.exp(x)


@kernel
def _minus_log_density(alpha: float, beta: float, x: float) -> tuple[float, float]:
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
    drop, rate = _minus_log_density(alpha, beta, touch)
    return touch - drop / rate, rate
