"""The exact likelihood with all laws normal, from the Kalman filter.

β and the overall variance have closed forms. A point holds the rest: the lower triangle of the random
effects' root, the log odds of the process's variance against the noise's, and log κ. A random walk's variance
is taken over a typical gap between visits, so that the overall variance is near that of a forecast however
far the visits lie from time 0.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from workbench.arrays import Floats
from workbench.estimators.ngme.parameters import Parameters, Part
from workbench.estimators.ngme.scaling import Scaled
from workbench.kernels.ngme.codes import ABSENT, INTEGRATED_RANDOM_WALK
from workbench.kernels.ngme.kalman import cross_products

_NO_GRAMS = np.empty((0, 0, 0))


@dataclass(frozen=True)
class Likelihood:
    data: Scaled
    operator: int

    @cached_property
    def span(self) -> float:
        """A typical length of follow-up. A random walk's begins at time 0."""
        time, offsets = self.data.time, self.data.offsets
        start = 0.0 if self.operator == INTEGRATED_RANDOM_WALK else time[offsets[:-1]]
        return math.sqrt(np.mean((time[offsets[1:] - 1] - start) ** 2)) or 1.0

    @cached_property
    def gaps(self) -> tuple[float, float]:
        """A short and a typical time between visits."""
        gaps = np.delete(np.diff(self.data.time), self.data.offsets[1:-1] - 1)
        gaps = np.sort(gaps[gaps > 0])
        return gaps[len(gaps) // 20], gaps[len(gaps) // 2]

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
            scalars[:, 1] /= self.gaps[1] ** 3
        elif self.operator != ABSENT:
            scalars[:, 2] = np.exp(points[:, -1]) / self.span
        return scalars, factors

    def products(self, points: Floats, *columns: Floats) -> tuple[Floats, Floats]:
        data, stacked = self.data, np.vstack([self.data.z, *columns])
        return cross_products(
            stacked, data.time, data.offsets, self.operator, *self.unpack(points), _NO_GRAMS
        )

    def subject_grams(self, point: Floats, residual: Floats) -> Floats:
        """(m, q + 1, q + 1) [Z r]' R⁻¹ [Z r], where R is the covariance of the process and the noise."""
        data, width = self.data, len(self.data.z) + 1
        grams, scalars = np.empty((data.n_subjects, width, width)), self.unpack(point[None])[0]
        columns, no_effects = np.vstack([data.z, residual]), np.empty((1, 0, 0))
        cross_products(columns, data.time, data.offsets, self.operator, scalars, no_effects, grams)
        return grams

    def least_squares(self, point: Floats) -> tuple[Floats, Floats]:
        """β by generalised least squares, and X' V⁻¹ X."""
        gram = self.products(point[None], self.data.x, self.data.y)[1][0]
        return np.linalg.solve(gram[:-1, :-1], gram[:-1, -1]), gram[:-1, :-1]

    def loss(self, beta: Floats) -> Callable[[Floats], Floats]:
        """Minus the log-likelihood at each of several points, with the best overall variance for each."""
        residual = self.data.y - beta @ self.data.x

        def at(points: Floats) -> Floats:
            determinants, squares = self.products(points, residual)
            return self._loss(determinants, squares[:, 0, 0])

        return at

    def profile(self, points: Floats) -> Floats:
        """`loss` with the best β for each point too."""
        determinants, grams = self.products(points, self.data.x, self.data.y)
        with np.errstate(invalid="ignore", over="ignore"):
            (sign, whole), (_, of_x) = np.linalg.slogdet(grams), np.linalg.slogdet(grams[:, :-1, :-1])
            return self._loss(determinants, sign * np.exp(whole - of_x))

    def _loss(self, determinants: Floats, squares: Floats) -> Floats:
        n = len(self.data.y)
        with np.errstate(invalid="ignore", divide="ignore"):
            values = (determinants + n * np.log(squares * (2 * math.pi * math.e / n))) / 2
        return np.where(np.isfinite(values), values, np.inf)

    def parameters(self, beta: Floats, point: Floats, variance: float) -> Parameters:
        scalars, factors = self.unpack(point[None])
        noise, process = np.sqrt(variance * scalars[0, :2]).reshape(2, 1, 1)
        roots = (math.sqrt(variance) * factors[0], process if self.operator else np.empty((0, 0)), noise)
        stationary = self.operator not in (ABSENT, INTEGRATED_RANDOM_WALK)
        return Parameters(beta, tuple(map(Part.normal, roots)), scalars[0, 2] if stationary else 0.0)
