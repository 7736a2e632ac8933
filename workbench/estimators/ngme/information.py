"""The curvature of the log-likelihood, by Louis's identity, and Newton steps under it."""

import numpy as np

from workbench.arrays import Floats
from workbench.estimators.ngme.parameters import EFFECTS, Coordinates
from workbench.estimators.ngme.sampler import Chain

_DIFFERENCE = 1e-4
_RESOLVED = 0.1  # of the complete information: a smaller remainder is lost in the Monte Carlo error
_LEAST_SHARE = 1e-4


def complete_information(chain: Chain, coordinates: Coordinates, weights: Floats) -> Floats:
    """Minus the derivative of the summed scores at the chain's state, with V carried along."""
    model = chain.model
    vector = coordinates.vector(model.parameters)

    def total(moved: Floats | None) -> Floats:
        trial = chain.fork(chain.rng)
        if moved is not None:
            trial.move(model.under(coordinates.parameters(moved)))
        trial.condition(draw=False)
        return weights @ trial.scores()

    centre = total(None)
    slopes = np.array([centre - total(vector + step) for step in _DIFFERENCE * np.eye(len(vector))]).T
    # Only the effects' own scores have their V integrated out, so their rows must stand for their columns.
    effects = coordinates.places[EFFECTS]
    slopes[:, effects] = slopes[effects].T.copy()
    return (slopes + slopes.T) / (2 * _DIFFERENCE)


def metric(complete: Floats, products: Floats, ridge: Floats) -> Floats:
    """A positive definite blend of two estimates of the complete information: curvature and spread."""
    size = np.sqrt(np.abs(complete.diagonal()) + products.diagonal() + ridge)
    sizes = np.outer(size, size)
    curvatures, axes = np.linalg.eigh(complete / sizes)
    return (sizes * (axes * np.abs(curvatures) @ axes.T) + products) / 2 + np.diag(ridge)


def observed_information(complete: Floats, missing: Floats, subject_scores: Floats, scale: Floats) -> Floats:
    """Louis's `complete − missing`, on the axes where that difference can be told from zero.

    On the others it is the outer product of the subjects' scores (m, k). `scale` is from `metric`.
    """
    root = np.linalg.cholesky(scale)
    whiten = np.linalg.inv(root)
    shares, axes = np.linalg.eigh(whiten @ (complete - missing) @ whiten.T)
    weak = shares < _RESOLVED
    scores = subject_scores @ whiten.T @ axes[:, weak]
    inner = np.diag(np.where(weak, _LEAST_SHARE, shares))
    inner[np.ix_(weak, weak)] += scores.T @ scores
    return root @ axes @ inner @ axes.T @ root.T


def newton_step(information: Floats, score: Floats, lower: Floats, upper: Floats) -> Floats:
    """The step to the top of a quadratic, kept between `lower` and `upper` by fixing the worst offender."""
    if not np.isfinite(information @ score).all():
        raise FloatingPointError("the scores are not finite")
    step, free = np.zeros(len(score)), np.ones(len(score), dtype=bool)
    while free.any():
        pull = score[free] - information[np.ix_(free, ~free)] @ step[~free]
        step[free] = np.linalg.solve(information[np.ix_(free, free)], pull)
        excess = np.abs(step - step.clip(lower, upper))
        if not excess.any():
            break
        worst = np.argmax(excess)
        step[worst], free[worst] = np.clip(step[worst], lower[worst], upper[worst]), False
    return step
