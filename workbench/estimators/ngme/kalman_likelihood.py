"""The exact likelihood when all laws are normal, from the Kalman filter, and its derivatives.

β and the overall variance have closed forms, so a search moves only the rest, which is called a point:

    the lower triangle of the root of the random effects' covariance, relative to the overall variance
    the log odds of the process's variance against the noise's, if there is a process
    log(κ × a typical follow-up), if the process is stationary

A random walk's variance is taken over a typical gap between visits. The overall variance is then near that
of a forecast, however far the visits lie from time 0. The loss is minus the log-likelihood.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from workbench.arrays import Floats, Ints
from workbench.estimators.ngme.coordinates import triangle_size
from workbench.estimators.ngme.parameters import NgmeParameters, RandomPart
from workbench.estimators.ngme.scaling import ScaledPanel
from workbench.kernels.ngme.codes import ABSENT, INTEGRATED_RANDOM_WALK
from workbench.kernels.ngme.kalman import KAPPA, NOISE_VARIANCE, PROCESS_VARIANCE, cross_products

Derivatives = tuple[float, Floats, Floats]  # a value, its gradient and its Hessian

_NO_GRAMS = np.empty((0, 0, 0))
_DIFFERENCE = 3e-4
# With more random effects than this, the root is differentiated in closed form. The number of points that
# differences need grows as the fourth power.
_MAX_DIFFERENCED_EFFECTS = 2


class VisitGaps(NamedTuple):
    """Times between neighbouring visits."""

    short: float  # the 5th percentile
    typical: float  # the median


@dataclass(frozen=True)
class KalmanLikelihood:
    """The likelihood of one data set. A method that takes `points` (k, size) answers for each of them."""

    data: ScaledPanel
    operator: int

    @cached_property
    def follow_up(self) -> float:
        """A typical length of follow-up. A random walk's begins at time 0."""
        time = self.data.time
        offsets = self.data.offsets
        start = 0.0 if self.operator == INTEGRATED_RANDOM_WALK else time[offsets[:-1]]
        return math.sqrt(np.mean((time[offsets[1:] - 1] - start) ** 2)) or 1.0

    @cached_property
    def gaps(self) -> VisitGaps:
        gaps = np.delete(np.diff(self.data.time), self.data.offsets[1:-1] - 1)
        gaps = np.sort(gaps[gaps > 0])
        return VisitGaps(gaps[len(gaps) // 20], gaps[len(gaps) // 2])

    @cached_property
    def triangle(self) -> NDArray[np.bool_]:
        """(q, q) true for the entries of the root that a point holds."""
        return np.tri(self.n_effects, dtype=bool)

    @cached_property
    def n_effects(self) -> int:
        return len(self.data.z)

    @cached_property
    def n_roots(self) -> int:
        """The number of entries of the root, which come first in a point."""
        return triangle_size(self.n_effects)

    def roots(self, points: Floats) -> Floats:
        """(k, q, q) the root of the effects' covariance, for an overall variance of 1."""
        roots = np.zeros((len(points), self.n_effects, self.n_effects))
        roots[:, self.triangle] = points[:, : self.n_roots]
        return roots

    def scalars(self, points: Floats) -> Floats:
        """(k, 3) the noise's variance, the process's variance and κ, for an overall variance of 1."""
        scalars = np.ones((len(points), 3))
        if self.operator == ABSENT:
            return scalars
        odds = np.exp(points[:, self.n_roots])
        scalars[:, NOISE_VARIANCE] = 1 / (1 + odds)
        scalars[:, PROCESS_VARIANCE] = odds / (1 + odds)
        if self.operator == INTEGRATED_RANDOM_WALK:
            scalars[:, PROCESS_VARIANCE] /= self.gaps.typical**3
        else:
            scalars[:, KAPPA] = np.exp(points[:, -1]) / self.follow_up
        return scalars

    def products(self, points: Floats, *columns: Floats) -> tuple[Floats, Floats]:
        """log det V and C' V⁻¹ C, where V is the covariance of y and C holds the `columns`."""
        data = self.data
        stacked = np.vstack([data.z, *columns])
        scalars = self.scalars(points)
        roots = self.roots(points)
        return cross_products(stacked, data.time, data.offsets, self.operator, scalars, roots, _NO_GRAMS)

    def subject_grams(self, point: Floats, residual: Floats) -> Floats:
        """(m, q + 1, q + 1) [Z r]' R⁻¹ [Z r], where R is the covariance of the process and the noise."""
        data = self.data
        columns = np.vstack([data.z, residual])
        grams = np.empty((data.n_subjects, len(columns), len(columns)))
        scalars = self.scalars(point[None])
        no_effects = np.empty((1, 0, 0))
        cross_products(columns, data.time, data.offsets, self.operator, scalars, no_effects, grams)
        return grams

    def least_squares(self, point: Floats) -> tuple[Floats, Floats]:
        """β by generalised least squares, and X' V⁻¹ X."""
        _, grams = self.products(point[None], self.data.x, self.data.y)
        xx = grams[0, :-1, :-1]
        xy = grams[0, :-1, -1]
        return np.linalg.solve(xx, xy).astype(float, copy=False), xx

    def loss_at(self, beta: Floats) -> Callable[[Floats], Floats]:
        """The loss as a function of points, at this β and with the best overall variance for each point."""
        residual = self.data.residual(beta)

        def loss(points: Floats) -> Floats:
            determinants, squares = self.products(points, residual)
            return self._loss(determinants, squares[:, 0, 0])

        return loss

    def profile_loss(self, points: Floats) -> Floats:
        """The loss with the best β and the best overall variance for each point."""
        determinants, grams = self.products(points, self.data.x, self.data.y)
        with np.errstate(invalid="ignore", over="ignore"):
            # The residual sum of squares is a ratio of two determinants.
            sign, log_whole = np.linalg.slogdet(grams)
            _, log_of_x = np.linalg.slogdet(grams[:, :-1, :-1])
            return self._loss(determinants, sign * np.exp(log_whole - log_of_x))

    def _loss(self, determinants: Floats, squares: Floats) -> Floats:
        n = len(self.data.y)
        with np.errstate(invalid="ignore", divide="ignore"):
            values = (determinants + n * np.log(squares * (2 * math.pi * math.e / n))) / 2
        return np.where(np.isfinite(values), values, np.inf)

    def parameters(self, beta: Floats, point: Floats, variance: float) -> NgmeParameters:
        """The model's parameters at a point, for this overall variance."""
        scalars = self.scalars(point[None])[0]
        effects = math.sqrt(variance) * self.roots(point[None])[0]
        noise = np.array([[math.sqrt(variance * scalars[NOISE_VARIANCE])]])
        process = np.array([[math.sqrt(variance * scalars[PROCESS_VARIANCE])]])
        if self.operator == ABSENT:
            process = np.empty((0, 0))
        parts = tuple(RandomPart.normal(root) for root in (effects, process, noise))
        stationary = self.operator not in (ABSENT, INTEGRATED_RANDOM_WALK)
        return NgmeParameters(beta, parts, scalars[KAPPA] if stationary else 0.0)


def difference_steps(point: Floats, n_roots: int) -> Floats:
    """The steps for numerical derivatives: relative for the root, and absolute for the logarithms."""
    steps = np.full(len(point), _DIFFERENCE)
    steps[:n_roots] *= np.maximum(np.abs(point[:n_roots]), 0.05)
    return steps


def derivatives(likelihood: KalmanLikelihood, beta: Floats, point: Floats) -> Derivatives:
    """The loss at a fixed β, with its gradient and Hessian by the point.

    They come from differences, except for the root of many random effects, which has closed forms.
    """
    n_closed = likelihood.n_roots if likelihood.n_effects > _MAX_DIFFERENCED_EFFECTS else 0
    steps = difference_steps(point, likelihood.n_roots)[n_closed:]
    stencil = _stencil(len(steps))
    points = np.tile(point, (len(stencil.moves), 1))
    points[:, n_closed:] += stencil.moves * steps
    losses = likelihood.loss_at(beta)(points)[stencil.unsort]
    loss, gradient, hessian = _from_differences(losses, steps, stencil)
    if not n_closed:
        return loss, gradient, hessian
    if not np.isfinite(losses).all():
        return loss, gradient, np.full((len(point), len(point)), np.nan)

    residual = likelihood.data.residual(beta)
    by_root = _RootDerivatives(likelihood, residual, point)
    points_ahead = points[stencil.unsort[1 : 1 + len(steps)]]
    gradients_ahead = [_RootDerivatives(likelihood, residual, ahead).gradient for ahead in points_ahead]
    cross = (np.reshape(gradients_ahead, (len(steps), n_closed)) - by_root.gradient) / steps[:, None]
    return (
        loss,
        np.append(by_root.gradient, gradient),
        np.block([[by_root.hessian(), cross.T], [cross, hessian]]),
    )


def profile_correction(likelihood: KalmanLikelihood, point: Floats) -> Floats:
    """The Hessian of the loss at a fixed β, less the Hessian of the profile loss."""
    data = likelihood.data
    steps = difference_steps(point, likelihood.n_roots)
    _, grams = likelihood.products(np.vstack([point, point + np.diag(steps)]), data.x, data.y)
    betas = np.linalg.solve(grams[:, :-1, :-1], grams[:, :-1, -1:])[..., 0]
    beta_slopes = (betas[1:] - betas[0]) / steps[:, None]
    gram = grams[0]
    squares = gram[-1, -1] - gram[-1, :-1] @ betas[0]
    return beta_slopes @ gram[:-1, :-1] @ beta_slopes.T * (len(data.y) / squares)


class _Stencil(NamedTuple):
    """Moves for differences: none, ahead on each axis, behind on each axis, and ahead on each pair."""

    moves: Floats  # sorted, so that neighbours can share a pass of the filter
    unsort: Ints  # puts them back in the order above
    first: Ints  # the two axes of each pair
    second: Ints


@cache
def _stencil(k: int) -> _Stencil:
    axes = np.eye(k)
    first, second = np.nonzero(np.tri(k, k, -1))
    moves = np.vstack([np.zeros(k), axes, -axes, axes[first] + axes[second]])
    order = np.lexsort(moves.T) if k else np.arange(1)
    return _Stencil(moves[order], np.argsort(order), first, second)


def _from_differences(losses: Floats, steps: Floats, stencil: _Stencil) -> Derivatives:
    k = len(steps)
    first, second = stencil.first, stencil.second
    with np.errstate(invalid="ignore"):
        changes = losses[1:] - losses[0]
        ahead, behind, pairs = changes[:k], changes[k : 2 * k], changes[2 * k :]
        hessian = np.diag(ahead + behind)
        hessian[first, second] = hessian[second, first] = pairs - ahead[first] - ahead[second]
        return losses[0], (ahead - behind) / (2 * steps), hessian / np.outer(steps, steps)


class _RootDerivatives:
    """Derivatives of the loss (log det V + n log S) / 2 by the lower triangle of the effects' root F.

    S is r' V⁻¹ r, summed over subjects, and each subject has M = Z' V⁻¹ Z and u = Z' V⁻¹ r.
    """

    def __init__(self, likelihood: KalmanLikelihood, residual: Floats, point: Floats) -> None:
        q = likelihood.n_effects
        root = likelihood.roots(point[None])[0]
        grams = likelihood.subject_grams(point, residual)
        # Woodbury's identity turns R⁻¹ in the grams into V⁻¹.
        loaded = grams[:, :, :q] @ root
        grams = grams - loaded @ np.linalg.solve(np.eye(q) + root.T @ loaded[:, :q], loaded.mT)
        self.root = root
        self.entries = np.nonzero(likelihood.triangle)
        self.n = len(residual)
        self.m = grams[:, :q, :q]
        self.u = grams[:, q, :q]
        self.precision = self.n / grams[:, q, q].sum()  # n / S
        self.by_covariance = self.m.sum(axis=0) - self.precision * self.u.T @ self.u
        self.gradient = (self.by_covariance @ root)[self.entries]

    def hessian(self) -> Floats:
        """By F[i, j] down the rows and F[a, b] along the columns. Below, w is F'u."""
        precision = self.precision
        u = self.u
        w = u @ self.root
        mf = self.m @ self.root
        fmf = self.root.T @ mf
        uw = u[:, :, None] * w[:, None]
        uu = u[:, :, None] * u[:, None]
        ww = w[:, :, None] * w[:, None]
        straight = _summed_outer(self.m, precision * ww - fmf) + precision * _summed_outer(uu, fmf)
        crossed = _summed_outer(mf, precision * uw - mf / 2)
        a, b = self.entries
        i, j = a[:, None], b[:, None]
        same_column = (j == b) * self.by_covariance[i, a]
        hessian = same_column + straight[i, a, j, b] + crossed[i, b, a, j] + crossed[a, j, i, b]
        squares_slope = uw.sum(axis=0)[a, b]  # −dS / dF / 2
        return hessian - 2 * precision**2 / self.n * np.outer(squares_slope, squares_slope)


def _summed_outer(left: Floats, right: Floats) -> Floats:
    """(q, q, q, q) the outer product of two matrices, summed over subjects."""
    return np.tensordot(left, right, (0, 0))
