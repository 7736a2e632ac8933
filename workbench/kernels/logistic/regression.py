"""Logistic regression with a normal prior: one fit, and the fits to every first part of a table.

The model tree needs the latter to search for its best split.
"""

import math

import numpy as np

from workbench.arrays import Floats
from workbench.kernels.jit import kernel
from workbench.kernels.lanes import inner
from workbench.kernels.linalg import cholesky, cholesky_solve

_SMALL_GAIN = 0.05  # below it the quadratic expansion is trusted; its error is of order gain^1.5
_MAX_STEPS = 200
_SCORE, _STEP = range(2)  # the rows of the work space


@inner
def add_rows(
    x: Floats,
    y: Floats,
    offset: Floats,
    start: int,
    stop: int,
    beta: Floats,
    score: Floats,
    information: Floats,
) -> float:
    """Add rows of x (N, p) to the score and information (lower triangle); return their log-likelihood."""
    total = 0.0
    product = 1.0
    for t in range(np.uint64(start), np.uint64(stop)):
        eta = offset[t]
        for a in range(len(beta)):
            eta += x[t, a] * beta[a]
        odds = math.exp(-abs(eta))  # of the less likely response
        likelier = 1.0 / (1.0 + odds)
        residual = y[t] - (likelier if eta > 0 else odds * likelier)
        for a in range(len(beta)):
            score[a] += residual * x[t, a]
            weighted = odds * likelier * likelier * x[t, a]
            for b in range(a + 1):
                information[a, b] += weighted * x[t, b]
        total += y[t] * eta - max(eta, 0.0)
        product *= likelier  # one logarithm serves hundreds of rows
        if product < 1e-200:
            total += math.log(product)
            product = 1.0
    return total + math.log(product)


@inner
def set_prior(beta: Floats, precision: float, score: Floats, information: Floats) -> float:
    """Start the sums of `add_rows` with a normal prior about zero; return its log density."""
    total = 0.0
    for a in range(len(beta)):
        total -= 0.5 * precision * beta[a] * beta[a]
        score[a] = -precision * beta[a]
        for b in range(a + 1):
            information[a, b] = precision if a == b else 0.0
    return total


@kernel
def maximise(
    x: Floats,
    y: Floats,
    offset: Floats,
    start: int,
    stop: int,
    precision: float,
    tolerance: float,
    beta: Floats,
    factor: Floats,
    work: Floats,
) -> float:
    """Newton's method with step halving from `beta`, until a step would gain less than `tolerance`.

    Returns the log posterior, and leaves the Cholesky factor of its curvature in `factor`. `work` is (2, p).
    """
    score = work[_SCORE]
    step = work[_STEP]
    best = -math.inf
    for _ in range(_MAX_STEPS):
        value = set_prior(beta, precision, score, factor)
        value += add_rows(x, y, offset, start, stop, beta, score, factor)
        if value < best - 1e-10 * abs(best):
            for a in range(len(beta)):
                step[a] /= 2
                beta[a] -= step[a]
            continue
        best = value
        if not _gain(score, factor, step) > tolerance:
            break
        for a in range(len(beta)):
            beta[a] += step[a]
    return best


@kernel
def prefix_logliks(x: Floats, y: Floats, offset: Floats, min_rows: int, precision: float) -> Floats:
    """For each n from `min_rows` on, the maximum of the log posterior on the first n rows; -inf before that.

    Rows join a quadratic expansion one at a time, and it is renewed only when its maximum has moved away.
    """
    n, p = x.shape
    out = np.full(n + 1, -math.inf)
    beta = np.zeros(p)
    score = np.zeros(p)
    information = np.zeros((p, p))
    factor = np.zeros((p, p))
    work = np.zeros((2, p))
    step = work[_STEP]
    value = 0.0
    gain = math.inf
    for stop in range(min_rows, n + 1):
        if stop > min_rows:
            value += add_rows(x, y, offset, stop - 1, stop, beta, score, information)
            gain = _gain_of_copy(score, information, factor, step)
        if not gain < _SMALL_GAIN:
            if gain < 4 * _SMALL_GAIN:  # one Newton step is enough
                for a in range(p):
                    beta[a] += step[a]
            else:
                maximise(x, y, offset, 0, stop, precision, _SMALL_GAIN / 10, beta, factor, work)
            value = set_prior(beta, precision, score, information)
            value += add_rows(x, y, offset, 0, stop, beta, score, information)
            gain = _gain_of_copy(score, information, factor, step)
        out[stop] = value + gain
    return out


@kernel
def _gain(score: Floats, information: Floats, step: Floats) -> float:
    """Newton's step, and the gain that it predicts. The information becomes its factor."""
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
    """As `_gain`, but the information is kept."""
    for a in range(len(score)):
        for b in range(a + 1):
            factor[a, b] = information[a, b]
    return _gain(score, factor, step)
