"""A finite mixture of generalised linear models, by EM."""

from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats, Ints

_RIDGE = 1e-4  # keeps a separated component finite
_LONGEST_STEP = 2.0
_TOLERANCE = 1e-10  # of the log-likelihood's change, for each row


class Mixture(NamedTuple):
    coefficients: Floats  # (components, p)
    shares: Floats  # (components, units) posterior probabilities
    loglik: float  # up to a constant; by the saddlepoint approximation for the gamma family
    iterations: int
    converged: bool


def fit_mixture(
    family: str, y: Floats, x: Floats, offset: Floats, shares: Floats, most: int, offsets: Ints | None = None
) -> Mixture:
    """Start from `shares`, and take one scoring step for each M step. `x` is (p, N), with columns of size 1.

    Each row is drawn from a component of its own, with estimated weights. Given a Panel's `offsets`, each
    subject is instead, with equal weights.
    """
    (p, n), count = x.shape, len(shares)
    outer = (x[:, None] * x).reshape(p * p, n).T
    coefficients, loglik = np.zeros((count, p)), -np.inf
    _, score, information = _rows(family, y, np.tile(offset, (count, 1)))
    for iteration in range(1, most + 1):
        weights = shares if offsets is None else np.repeat(shares, np.diff(offsets), axis=1)
        for _ in range(4 if iteration == 1 else 1):
            hessian = ((weights * information) @ outer).reshape(count, p, p) + _RIDGE * np.eye(p)
            gradient = (weights * score) @ x.T - _RIDGE * coefficients
            step = np.linalg.solve(hessian, gradient[:, :, None])[:, :, 0]
            coefficients += step / np.maximum(np.linalg.norm(step, axis=1, keepdims=True) / _LONGEST_STEP, 1)
            density, score, information = _rows(family, y, offset + coefficients @ x)
        if family in ("gaussian", "gamma"):
            dispersion = max(-2 * (weights * density).sum() / n, 1e-12)
            density = density / dispersion - np.log(dispersion) / 2
        if offsets is None:
            density += np.log(shares.mean(axis=1, keepdims=True) + 1e-300)
        else:
            density = np.add.reduceat(density, offsets[:-1], axis=1) - np.log(count)
        top = density.max(axis=0)
        shares = np.exp(density - top)
        totals = shares.sum(axis=0)
        shares /= totals
        last, loglik = loglik, float((top + np.log(totals)).sum())
        if abs(loglik - last) < _TOLERANCE * n:
            return Mixture(coefficients, shares, loglik, iteration, True)
    return Mixture(coefficients, shares, loglik, most, False)


def _rows(family: str, y: Floats, eta: Floats) -> tuple[Floats, Floats, Floats]:
    """The log density at dispersion 1, its derivative in η, and the expected information."""
    if family == "gaussian":
        return -0.5 * (y - eta) ** 2, y - eta, np.ones_like(eta)
    exponential = np.exp(np.clip(eta, -200, 200))
    if family == "binomial":
        mean = exponential / (1 + exponential)
        return y * eta - np.log(1 + exponential), y - mean, mean * (1 - mean)
    if family == "poisson":
        return y * eta - exponential, y - exponential, exponential
    ratio = y / exponential
    return 1 + np.log(ratio) - ratio, ratio - 1, np.ones_like(eta)
