"""Maximum likelihood with all laws normal: the estimates and their covariance."""

import math
from dataclasses import dataclass

import numpy as np

from workbench.arrays import Floats
from workbench.estimators.ngme.derivatives import differences
from workbench.estimators.ngme.likelihood import Likelihood
from workbench.estimators.ngme.parameters import EFFECTS, NOISE, Parameters, Part
from workbench.estimators.ngme.scaling import Scaled
from workbench.estimators.ngme.summits import highest_summit
from workbench.kernels.ngme.codes import EXPONENTIAL, INTEGRATED_RANDOM_WALK


@dataclass(frozen=True)
class GaussianFit:
    """`vector` is β, the point of the search and the log of the overall variance."""

    vector: Floats
    covariance: Floats
    likelihood: Likelihood
    loglik: float
    iterations: int
    converged: bool

    def parameters(self, vector: Floats) -> Parameters:
        p = len(self.likelihood.data.x)
        return self.likelihood.parameters(vector[:p], vector[p:-1], math.exp(vector[-1]))

    def interior(self) -> Parameters:
        """The estimates, moved off any boundary: a start for the other laws."""
        likelihood, data, vector = self.likelihood, self.likelihood.data, self.vector.copy()
        logs = vector[len(data.x) + likelihood.n_roots : -1]
        if likelihood.operator == INTEGRATED_RANDOM_WALK:
            logs[:] = logs.clip(3 * math.log(likelihood.gaps[1] / likelihood.span) - 4, 4.0)
        elif len(logs):
            logs[1] = logs[1].clip(-3.0, math.log(2 * len(data.y) / data.n_subjects))
            # The noise must show beside what is new in the process at a visit, or its score would vanish.
            news = min(logs[1] + math.log(likelihood.gaps[1] / likelihood.span), 0.0)
            logs[0] = logs[0].clip(-4.0, 3.0 - news * (1 if likelihood.operator == EXPONENTIAL else 3))
        start = self.parameters(vector)
        root, floor = start.parts[EFFECTS].root, 0.03 * start.parts[NOISE].scale ** 2
        return start.with_part(EFFECTS, Part.with_covariance(root @ root.T + floor * np.eye(len(root))))


def fit_gaussian(data: Scaled, operator: int) -> GaussianFit:
    likelihood = Likelihood(data, operator)
    p, n = len(data.x), len(data.y)
    point, _, hessian, iterations, converged = highest_summit(likelihood)
    beta, information = likelihood.least_squares(point)
    residual, steps = data.y - beta @ data.x, differences(point, likelihood.n_roots)
    squares = likelihood.products(
        np.vstack([point, point + np.diag(steps), point - np.diag(steps)]), residual
    )
    log_variance, ahead, behind = np.split(np.log(squares[1][:, 0, 0] / n), [1, 1 + len(point)])
    # The overall variance follows the point, and has an error of its own besides.
    follow = np.vstack([np.eye(len(point)), (ahead - behind) / (2 * steps)])
    covariance = np.zeros((p + len(follow),) * 2)
    covariance[:p, :p] = math.exp(log_variance[0]) * np.linalg.inv(information)
    covariance[p:, p:] = follow @ _inverse_curvature(hessian) @ follow.T
    covariance[-1, -1] += 2 / n
    return GaussianFit(
        vector=np.concatenate([beta, point, log_variance]),
        covariance=covariance,
        likelihood=likelihood,
        loglik=-float(likelihood.loss(beta)(point[None])[0]),
        iterations=iterations,
        converged=converged,
    )


def _inverse_curvature(hessian: Floats) -> Floats:
    """A flat direction, as at a boundary, gets a vast variance and spoils no other."""
    if not np.isfinite(hessian).all():
        return np.full_like(hessian, np.nan)
    curvatures, axes = np.linalg.eigh(hessian)
    return axes / np.maximum(curvatures, 1e-8) @ axes.T
