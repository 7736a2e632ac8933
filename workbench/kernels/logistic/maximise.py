"""One logistic regression with a normal prior, and all those on the first rows of a table."""

import math

import numpy as np

from workbench.arrays import Floats
from workbench.kernels.jit import kernel
from workbench.kernels.linalg import cholesky, cholesky_solve
from workbench.kernels.logistic.rows import add_rows, set_prior

_NEAR = 0.05  # a gain below which the quadratic expansion is trusted; its error is of order gain^1.5


@kernel
def maximise(
    x: Floats,
    y: Floats,
    offset: Floats,
    start: int,
    stop: int,
    precision: float,
    enough: float,
    beta: Floats,
    factor: Floats,
    work: Floats,
) -> float:
    """Newton's method with step halving from `beta`, until a step would gain less than `enough`.

    Returns the log posterior, and leaves the Cholesky factor of its curvature in `factor`. `work` is (2, p).
    """
    score, step = work[0], work[1]
    best = -math.inf
    for _ in range(200):
        value = set_prior(beta, precision, score, factor)
        value += add_rows(x, y, offset, start, stop, beta, score, factor)
        if value < best - 1e-10 * abs(best):
            for a in range(len(beta)):
                step[a] /= 2
                beta[a] -= step[a]
            continue
        best = value
        if not _gain(score, factor, step) > enough:
            break
        for a in range(len(beta)):
            beta[a] += step[a]
    return best


@kernel
def prefix_logliks(x: Floats, y: Floats, offset: Floats, least: int, precision: float) -> Floats:
    """For each n from `least` on, the maximum of the log posterior on the first n rows; -inf before that.

    Rows join a quadratic expansion one at a time, and it is renewed only when its maximum has moved away.
    """
    n, p = x.shape
    out, beta, work = np.full(n + 1, -math.inf), np.zeros(p), np.zeros((2, p))
    score, information, factor = np.zeros(p), np.zeros((p, p)), np.zeros((p, p))
    value, gain = 0.0, math.inf
    for stop in range(least, n + 1):
        if stop > least:
            value += add_rows(x, y, offset, stop - 1, stop, beta, score, information)
            gain = _gain_of_copy(score, information, factor, work[1])
        if not gain < _NEAR:
            if gain < 4 * _NEAR:  # one Newton step is enough
                for a in range(p):
                    beta[a] += work[1, a]
            else:
                maximise(x, y, offset, 0, stop, precision, _NEAR / 10, beta, factor, work)
            value = set_prior(beta, precision, score, information)
            value += add_rows(x, y, offset, 0, stop, beta, score, information)
            gain = _gain_of_copy(score, information, factor, work[1])
        out[stop] = value + gain
    return out


@kernel
def _gain(score: Floats, information: Floats, step: Floats) -> float:
    """Newton's step, and the gain that it promises. The information becomes its factor."""
    if not cholesky(information):
        return math.nan
    for a in range(len(score)):
        step[a] = score[a]
    cholesky_solve(information, step)
    gain = 0.0
    for a in range(len(score)):
        gain += score[a] * step[a] / 2
    return gain


@kernel
def _gain_of_copy(score: Floats, information: Floats, factor: Floats, step: Floats) -> float:
    for a in range(len(score)):
        for b in range(a + 1):
            factor[a, b] = information[a, b]
    return _gain(score, factor, step)
