"""A finite mixture of generalised linear models, by EM: a start for grouped GEE, and one of its rivals."""

from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.estimators.common.families import Family

_RIDGE = 1e-4  # keeps a separated component finite
_MAX_STEP_LENGTH = 2.0
_FIRST_STEPS = 4  # of scoring in the first M step; later ones take a single step
_TOLERANCE = 1e-10  # of the log-likelihood's change, for each row


class Mixture(NamedTuple):
    """A fitted mixture. Its units are rows or subjects."""

    coefficients: Floats  # (components, p)
    posterior: Floats  # (components, units) the probability that a unit belongs to a component
    loglik: float  # up to a constant; by the saddlepoint approximation for the gamma family
    iterations: int
    converged: bool


def fit_mixture(
    family: Family,
    y: Floats,
    x: Floats,
    offset: Floats,
    posterior: Floats,
    max_iterations: int,
    offsets: Ints | None = None,
) -> Mixture:
    """Start from a first `posterior`. `x` is (p, N), with columns of size 1.

    Each row is drawn from a component of its own, with estimated weights. Given a Panel's `offsets`, each
    subject is instead, with equal weights.
    """
    p, n = x.shape
    n_components = len(posterior)
    outer_products = (x[:, None] * x).reshape(p * p, n).T
    coefficients = np.zeros((n_components, p))
    rows = family.row_loglik(y, np.tile(offset, (n_components, 1)))
    loglik = -np.inf
    for iteration in range(1, max_iterations + 1):
        # The M step.
        weights = posterior if offsets is None else np.repeat(posterior, np.diff(offsets), axis=1)
        for _ in range(_FIRST_STEPS if iteration == 1 else 1):
            information = ((weights * rows.information) @ outer_products).reshape(n_components, p, p)
            score = (weights * rows.score) @ x.T - _RIDGE * coefficients
            step = np.linalg.solve(information + _RIDGE * np.eye(p), score[:, :, None])[:, :, 0]
            lengths = np.linalg.norm(step, axis=1, keepdims=True)
            coefficients += step / np.maximum(lengths / _MAX_STEP_LENGTH, 1)
            rows = family.row_loglik(y, offset + coefficients @ x)
        log_density = rows.value
        if family.has_dispersion:
            dispersion = max(-2 * (weights * log_density).sum() / n, 1e-12)
            log_density = log_density / dispersion - np.log(dispersion) / 2

        # The E step.
        if offsets is None:
            log_joint = log_density + np.log(posterior.mean(axis=1, keepdims=True) + 1e-300)
        else:
            log_joint = np.add.reduceat(log_density, offsets[:-1], axis=1) - np.log(n_components)
        previous = loglik
        posterior, loglik = normalised(log_joint)
        if abs(loglik - previous) < _TOLERANCE * n:
            return Mixture(coefficients, posterior, loglik, iteration, converged=True)
    return Mixture(coefficients, posterior, loglik, max_iterations, converged=False)


def normalised(log_joint: Floats) -> tuple[Floats, float]:
    """The posterior and the log-likelihood, from the log density of each component and unit together."""
    largest = log_joint.max(axis=0)
    posterior = np.exp(log_joint - largest)
    totals = posterior.sum(axis=0)
    posterior /= totals
    return posterior, float((largest + np.log(totals)).sum())
