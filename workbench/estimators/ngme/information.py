"""The curvature of the log-likelihood, by Louis's identity, and Newton steps under it."""

from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats
from workbench.estimators.ngme.parameters import EFFECTS, Coordinates
from workbench.estimators.ngme.sampler import Chain

_DIFFERENCE = 1e-4
_LEAST_SHARE = 1e-6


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
    return (positive(complete, products.diagonal() + ridge) + products) / 2 + np.diag(ridge)


def positive(matrix: Floats, floor: Floats) -> Floats:
    """With the signs of its eigenvalues dropped, after scaling by its diagonal plus `floor`."""
    size = np.sqrt(np.abs(matrix.diagonal()) + floor)
    sizes = np.outer(size, size)
    curvatures, axes = np.linalg.eigh(matrix / sizes)
    return sizes * (axes * np.abs(curvatures) @ axes.T)


class Information(NamedTuple):
    """The observed information, as its share of the complete information along each of k axes."""

    axes: Floats  # (k, k) in columns, scaled so that the complete information is axes @ axes.T
    shares: Floats  # (k,) Louis's estimate, which Monte Carlo error may make negative
    errors: Floats  # (k,) the Monte Carlo SEs of the shares
    ridge: Floats  # (k,) the share below which an axis counts as flat

    @classmethod
    def of(cls, draws: list[Floats], weights: Floats, complete: Floats, ridge: Floats) -> "Information":
        """From each round's (chains, k, k) estimates by Louis's identity, and the rounds' weights."""
        root = np.linalg.cholesky(positive(complete, ridge) + np.diag(ridge))
        whiten, stacked = np.linalg.inv(root), np.array(draws)
        shares, axes = np.linalg.eigh(whiten @ np.tensordot(weights, stacked.mean(axis=1), 1) @ whiten.T)
        duals = whiten.T @ axes
        own = ((stacked @ duals) * duals).sum(axis=2)
        errors = np.sqrt(weights**2 @ own.var(axis=1, ddof=1) / own.shape[1])
        return cls(root @ axes, shares, errors, ridge @ duals**2)

    @property
    def matrix(self) -> Floats:
        """Positive definite, and never more than the complete data hold."""
        return self.axes * np.maximum(self.shares, self.errors / 2).clip(_LEAST_SHARE, 1) @ self.axes.T

    @property
    def damped(self) -> Floats:
        """For steps, which should be too short rather than too long."""
        shares = np.maximum(np.abs(self.shares), 2 * self.errors).clip(_LEAST_SHARE, None) + self.ridge
        return self.axes * shares @ self.axes.T

    @property
    def doubts(self) -> Floats:
        """(k,) the relative Monte Carlo error of the curvature along each axis."""
        known = np.maximum(self.shares, 0) + self.ridge + _LEAST_SHARE
        return np.maximum(self.errors, -self.shares / 4) / known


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
