"""Maximum likelihood with all laws normal: Newton's method on the Kalman filter's exact likelihood.

β and the overall variance have closed forms. The search is over the rest: the lower triangle of the random
effects' root, the log odds of the process's variance against the noise's, and log κ.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from workbench.arrays import Floats
from workbench.estimators.ngme.parameters import EFFECTS, NOISE, Parameters, Part
from workbench.estimators.ngme.scaling import Scaled
from workbench.kernels.ngme.codes import ABSENT, INTEGRATED_RANDOM_WALK
from workbench.kernels.ngme.kalman import cross_products

_MOST_ITERATIONS = 200
_GAIN = 1e-10  # of log-likelihood, promised by the next step: below this the search has converged
_FLAT = 1e-6  # the same, once rounding error leaves no step that gains
_SUFFICIENT = 0.01  # of the promised gain; a root and its negative are equally good, and would alternate
_LONGEST_STEP = 2.0
_DIFFERENCE = 3e-4
_WIDEST = 30.0  # no logarithm strays further from 0


@dataclass(frozen=True)
class Likelihood:
    data: Scaled
    operator: int

    @cached_property
    def time_unit(self) -> float:
        """A typical length of follow-up."""
        time, offsets = self.data.time, self.data.offsets
        start = 0.0 if self.operator == INTEGRATED_RANDOM_WALK else time[offsets[:-1]]
        return math.sqrt(np.mean((time[offsets[1:] - 1] - start) ** 2)) or 1.0

    @cached_property
    def triangle(self) -> NDArray[np.bool_]:
        return np.tri(len(self.data.z), dtype=bool)

    @property
    def n_roots(self) -> int:
        return len(self.data.z) * (len(self.data.z) + 1) // 2

    def unpack(self, points: Floats) -> tuple[Floats, Floats]:
        """The kernel's `scalars` and `factors` at each of the points, for an overall variance of 1."""
        factors = np.zeros((len(points), *self.triangle.shape))
        factors[:, self.triangle] = points[:, : self.n_roots]
        scalars = np.ones((len(points), 3))
        if self.operator != ABSENT:
            odds = np.exp(points[:, self.n_roots])
            scalars[:, 0], scalars[:, 1] = 1 / (1 + odds), odds / (1 + odds)
        if self.operator == INTEGRATED_RANDOM_WALK:
            scalars[:, 1] /= self.time_unit**3
        elif self.operator != ABSENT:
            scalars[:, 2] = np.exp(points[:, -1]) / self.time_unit
        return scalars, factors

    def products(self, points: Floats, *columns: Floats) -> tuple[Floats, Floats]:
        stacked = np.vstack([self.data.z, *columns])
        return cross_products(stacked, self.data.time, self.data.offsets, self.operator, *self.unpack(points))

    def least_squares(self, point: Floats) -> tuple[Floats, Floats]:
        """β by generalised least squares, and X' V⁻¹ X."""
        gram = self.products(point[None], self.data.x, self.data.y)[1][0]
        return np.linalg.solve(gram[:-1, :-1], gram[:-1, -1]), gram[:-1, :-1]

    def loss(self, beta: Floats) -> Callable[[Floats], Floats]:
        """Minus the log-likelihood at each of several points, with the best overall variance for each."""
        residual, n = self.data.y - beta @ self.data.x, len(self.data.y)

        def at(points: Floats) -> Floats:
            determinants, squares = self.products(points, residual)
            with np.errstate(invalid="ignore", divide="ignore"):
                values = (determinants + n * np.log(squares[:, 0, 0] * (2 * math.pi * math.e / n))) / 2
            return np.where(np.isfinite(values), values, np.inf)

        return at

    def starts(self) -> Floats:
        """A coarse grid, since κ and the odds can have more than one mode."""
        root = 0.7 * np.eye(len(self.triangle))[self.triangle]
        if self.operator == ABSENT:
            return np.array([root, 4 * root])
        if self.operator == INTEGRATED_RANDOM_WALK:
            return np.array([[*root, odds] for odds in (-2, 0, 2, 5)])
        visits = len(self.data.y) / self.data.n_subjects
        rates = np.linspace(0.5, math.log(visits + 2), 3)
        return np.array([[*root, odds, rate] for odds in (-1, 1.5) for rate in rates])

    def parameters(self, beta: Floats, point: Floats, variance: float) -> Parameters:
        scalars, factors = self.unpack(point[None])
        noise, process = np.sqrt(variance * scalars[0, :2]).reshape(2, 1, 1)
        roots = (math.sqrt(variance) * factors[0], process if self.operator else np.empty((0, 0)), noise)
        stationary = self.operator not in (ABSENT, INTEGRATED_RANDOM_WALK)
        return Parameters(beta, tuple(map(Part.normal, roots)), scalars[0, 2] if stationary else 0.0)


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
        data, vector = self.likelihood.data, self.vector.copy()
        logs = vector[len(data.x) + self.likelihood.n_roots : -1]
        most_rate = math.log(2 * len(data.y) / data.n_subjects)
        logs[:] = logs.clip([-4.0, -3.0][: len(logs)], [12.0, most_rate][: len(logs)])
        start = self.parameters(vector)
        root, floor = start.parts[EFFECTS].root, 0.03 * start.parts[NOISE].scale ** 2
        return start.with_part(EFFECTS, Part.with_covariance(root @ root.T + floor * np.eye(len(root))))


def fit_gaussian(data: Scaled, operator: int) -> GaussianFit:
    likelihood = Likelihood(data, operator)
    p, n = len(data.x), len(data.y)
    starts = likelihood.starts()
    point = starts[likelihood.loss(np.zeros(p))(starts).argmin()]
    converged, iterations = False, 0
    while not converged and iterations < _MOST_ITERATIONS:
        iterations += 1
        # β is all but independent of the rest, so that holding it for a step loses little.
        loss = likelihood.loss(likelihood.least_squares(point)[0])
        steps = _DIFFERENCE * np.ones(len(point))
        steps[: likelihood.n_roots] *= np.maximum(np.abs(point[: likelihood.n_roots]), 0.05)
        value, gradient, hessian = _derivatives(loss, point, steps)
        if not np.isfinite(hessian).all():
            break
        sizes = np.maximum(np.abs(point), 1.0)
        sizes[likelihood.n_roots :] = 1.0
        step = sizes * _newton_step(sizes * gradient, hessian * np.outer(sizes, sizes))
        promised = -gradient @ step / 2
        converged = promised < _GAIN
        for length in 0.5 ** np.arange(20):
            trial = point + length * step
            trial[likelihood.n_roots :] = trial[likelihood.n_roots :].clip(-_WIDEST, _WIDEST)
            if converged or loss(trial[None])[0] < value - _SUFFICIENT * length * promised:
                point = trial
                break
        else:
            converged = promised < _FLAT
            break

    beta, information = likelihood.least_squares(point)
    residual = data.y - beta @ data.x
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


def _derivatives(
    loss: Callable[[Floats], Floats], point: Floats, steps: Floats
) -> tuple[float, Floats, Floats]:
    """Value, gradient and Hessian by differences, from one call of `loss`."""
    k, moves = len(point), np.diag(steps)
    first, second = np.nonzero(np.tri(k, k, -1))
    values = loss(point + np.vstack([np.zeros(k), moves, -moves, moves[first] + moves[second]]))
    with np.errstate(invalid="ignore"):
        ahead, behind, both = np.split(values[1:] - values[0], [k, 2 * k])
        hessian = np.diag(ahead + behind)
        hessian[first, second] = hessian[second, first] = both - ahead[first] - ahead[second]
        return values[0], (ahead - behind) / (2 * steps), hessian / np.outer(steps, steps)


def _newton_step(gradient: Floats, hessian: Floats) -> Floats:
    """Downhill along every axis of the Hessian, whatever its sign, and never too far along any."""
    curvatures, axes = np.linalg.eigh(hessian)
    slopes = gradient @ axes
    return -axes @ (slopes / np.maximum(np.abs(curvatures), np.abs(slopes) / _LONGEST_STEP + 1e-12))


def _inverse_curvature(hessian: Floats) -> Floats:
    """A flat direction, as at a boundary, gets a vast variance and spoils no other."""
    if not np.isfinite(hessian).all():
        return np.full_like(hessian, np.nan)
    curvatures, axes = np.linalg.eigh(hessian)
    return axes / np.maximum(curvatures, 1e-8) @ axes.T
