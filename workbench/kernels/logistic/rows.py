"""Sums over the rows of a logistic regression."""

import math

import numpy as np

from workbench.arrays import Floats
from workbench.kernels.lanes import inner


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
    total, product = 0.0, 1.0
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
            total, product = total + math.log(product), 1.0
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
