"""The first of the three methods: exact maximum likelihood when all laws are normal.

The effects, the process and the noise can stand in for one another, and each way of sharing the variance
among them may have a maximum of its own. So Newton's method starts from several points of a wide grid, and
the best result is kept. `kalman_likelihood` says what a point and the loss are.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from workbench.arrays import Floats
from workbench.estimators.ngme.kalman_likelihood import (
    KalmanLikelihood,
    derivatives,
    difference_steps,
    profile_correction,
)
from workbench.estimators.ngme.parameters import EFFECTS, NOISE, NgmeParameters, RandomPart
from workbench.estimators.ngme.scaling import ScaledPanel
from workbench.kernels.ngme.codes import ABSENT, EXPONENTIAL, INTEGRATED_RANDOM_WALK

# The starts
_GRID_ROOTS = (0.06, 0.35, 1.0, 3.0, 12.0, 60.0)  # SDs of an effect, over the overall SD
_MAX_GRID_MINIMA = 5
_MAX_NESTED_EFFECTS = 4  # up to this many, a start comes from the fit with one effect less; beyond, with two

# Newton's method
_MAX_ITERATIONS = 200
_FIXED_BETA_ITERATIONS = 12
_TOLERANCE = 1e-10  # it has converged if the next step predicts a smaller increase of the log-likelihood
_ROUNDING_TOLERANCE = 1e-6  # the same, once rounding error leaves no step that gains
# A step must gain this share of what it predicts. A root and its negative are equally good, and would
# otherwise alternate.
_SUFFICIENT_SHARE = 0.01
_MAX_STEP = 2.0
_STEP_LENGTHS = 0.5 ** np.arange(20)
_MAX_LOGARITHM = 60.0
_HOPELESS = 30  # a start is given up when it trails the best by this many times its last two gains


@dataclass(frozen=True)
class KalmanFit:
    vector: Floats  # β, the point, and the log of the overall variance
    covariance: Floats  # of `vector`
    likelihood: KalmanLikelihood
    loglik: float
    iterations: int
    converged: bool

    def parameters(self, vector: Floats) -> NgmeParameters:
        p = len(self.likelihood.data.x)
        return self.likelihood.parameters(vector[:p], vector[p:-1], math.exp(vector[-1]))

    def interior(self) -> NgmeParameters:
        """The estimates, moved off any boundary: a start for the other laws."""
        likelihood = self.likelihood
        vector = self.vector.copy()
        if likelihood.operator != ABSENT:
            process = slice(len(likelihood.data.x) + likelihood.n_roots, -1)
            vector[process] = _moderate_process(likelihood, vector[process])
        start = self.parameters(vector)
        root = start.parts[EFFECTS].root
        floor = 0.03 * start.parts[NOISE].scale ** 2
        return start.with_part(EFFECTS, RandomPart.with_covariance(root @ root.T + floor * np.eye(len(root))))


def _moderate_process(likelihood: KalmanLikelihood, logs: Floats) -> Floats:
    """The log odds, and log κ if there is one, clipped so that both the process and the noise show."""
    log_gap = math.log(likelihood.gaps.typical / likelihood.follow_up)
    if likelihood.operator == INTEGRATED_RANDOM_WALK:
        return logs.clip(3 * log_gap - 4, 4.0)
    log_odds, log_kappa = logs
    data = likelihood.data
    log_kappa = log_kappa.clip(-3.0, math.log(2 * len(data.y) / data.n_subjects))
    # The noise must show beside the process's innovation at a visit, or its score would vanish.
    power = 1 if likelihood.operator == EXPONENTIAL else 3
    log_innovation = min(log_kappa + log_gap, 0.0) * power
    return np.array([log_odds.clip(-4.0, 3.0 - log_innovation), log_kappa])


def fit_by_kalman(data: ScaledPanel, operator: int) -> KalmanFit:
    likelihood = KalmanLikelihood(data, operator)
    best = multistart(likelihood)
    beta, beta_information = likelihood.least_squares(best.point)
    log_variance, log_variance_slope = _log_variance(likelihood, beta, best.point)
    vector = np.concatenate([beta, best.point, [log_variance]])

    p = len(beta)
    covariance = np.zeros((len(vector), len(vector)))
    covariance[:p, :p] = math.exp(log_variance) * np.linalg.inv(beta_information)
    # The overall variance follows the point, and has an error of its own besides.
    jacobian = np.vstack([np.eye(len(best.point)), log_variance_slope])
    covariance[p:, p:] = jacobian @ _inverse_curvature(best.hessian) @ jacobian.T
    covariance[-1, -1] += 2 / len(data.y)

    loss = likelihood.loss_at(beta)(best.point[None])[0]
    return KalmanFit(vector, covariance, likelihood, -float(loss), best.iterations, best.converged)


def _log_variance(likelihood: KalmanLikelihood, beta: Floats, point: Floats) -> tuple[float, Floats]:
    """The log of the best overall variance, and its gradient by the point."""
    residual = likelihood.data.residual(beta)
    steps = difference_steps(point, likelihood.n_roots)
    points = np.vstack([point, point + np.diag(steps), point - np.diag(steps)])
    _, squares = likelihood.products(points, residual)
    logs = np.log(squares[:, 0, 0] / len(residual))
    ahead, behind = logs[1 : 1 + len(point)], logs[1 + len(point) :]
    return logs[0], (ahead - behind) / (2 * steps)


def _inverse_curvature(hessian: Floats) -> Floats:
    """The inverse, in which a flat direction, as at a boundary, gets a huge variance and spoils no other."""
    if not np.isfinite(hessian).all():
        return np.full_like(hessian, np.nan)
    curvatures, axes = np.linalg.eigh(hessian)
    return axes / np.maximum(curvatures, 1e-8) @ axes.T


class KalmanOptimum(NamedTuple):
    """Where Newton's method ended from one start."""

    point: Floats
    loss: float
    hessian: Floats  # at a fixed β
    iterations: int
    converged: bool


def multistart(likelihood: KalmanLikelihood) -> KalmanOptimum:
    """The best result of all starts. Of two that are equally good, one that converged is preferred."""
    starts = list(_grid_starts(likelihood))
    if likelihood.n_effects > 1:
        starts.append(_nested_start(likelihood))
    found: list[KalmanOptimum] = []
    for start in starts:
        found.append(minimise(likelihood, start, found))
    return min(found, key=lambda end: end.loss - _ROUNDING_TOLERANCE if end.converged else end.loss)


def _nested_start(likelihood: KalmanLikelihood) -> Floats:
    """The fit with fewer random effects, and a small variance for each of the others."""
    q = likelihood.n_effects
    n_kept = q - 1 if q <= _MAX_NESTED_EFFECTS else 2
    smaller = KalmanLikelihood(replace(likelihood.data, z=likelihood.data.z[:n_kept]), likelihood.operator)
    small_root = _GRID_ROOTS[0] / 3 * np.eye(q)
    further_entries = small_root[likelihood.triangle][smaller.n_roots :]
    return np.insert(multistart(smaller).point, smaller.n_roots, further_entries)


def _grid_starts(likelihood: KalmanLikelihood) -> Floats:
    """The grid's local minima, and its best point on each face where a part has nearly vanished."""
    process_axes = _process_axes(likelihood)
    root_axes = [_GRID_ROOTS] * min(likelihood.n_effects, 2)  # for the first effect, and for all the others
    roots = [_diagonal_root(likelihood, sizes) for sizes in product(*root_axes)]
    logs = np.array(list(product(*process_axes)))
    points = np.hstack([np.tile(roots, (len(logs), 1)), np.repeat(logs, len(roots), axis=0)])
    losses = likelihood.profile_loss(points).reshape([*map(len, process_axes), *map(len, root_axes)])
    numbers = np.arange(losses.size).reshape(losses.shape)

    faces = []  # each is an axis and one of its ends
    if process_axes:
        faces += [(0, 0), (0, -1)]  # the log odds: no process, and no noise
    faces += [(axis, 0) for axis in range(len(process_axes), losses.ndim)]  # no random effect
    on_faces = [numbers.take(end, axis).flat[losses.take(end, axis).argmin()] for axis, end in faces]

    is_minimum = _local_minima(losses)
    minima = numbers[is_minimum][np.argsort(losses[is_minimum])[:_MAX_GRID_MINIMA]]
    chosen = {int(losses.argmin()), *minima, *on_faces}
    return points[np.array(sorted(chosen, key=lambda number: losses.flat[number]))]


def _diagonal_root(likelihood: KalmanLikelihood, sizes: tuple[float, ...]) -> Floats:
    """The entries of a diagonal root. The last of `sizes` serves for all further effects."""
    if not sizes:
        return np.empty(0)
    diagonal = np.full(likelihood.n_effects, sizes[-1])
    diagonal[0] = sizes[0]
    return np.diag(diagonal)[likelihood.triangle]


def _process_axes(likelihood: KalmanLikelihood) -> list[Floats]:
    """Log odds from a process that never shows to one that hides the noise, and log κ from slow to fast."""
    if likelihood.operator == ABSENT:
        return []
    short, typical = likelihood.gaps
    if likelihood.operator == INTEGRATED_RANDOM_WALK:
        lowest = 3 * math.log(typical / likelihood.follow_up) - 3
        highest = 6 + 3 * math.log(typical / short)
        return [np.arange(lowest, highest, 1.5)]
    log_odds = np.arange(-2.5, 5 if likelihood.operator == EXPONENTIAL else 10, 2.0)
    log_kappa = np.arange(-1.0, max(math.log(likelihood.follow_up / short), 0) + 1.5, 1.0)
    return [log_odds, log_kappa]


def _local_minima(losses: Floats) -> NDArray[np.bool_]:
    """True where no neighbour on the grid is lower."""
    is_minimum = np.ones(losses.shape, dtype=bool)
    for axis in range(losses.ndim):
        rises = np.diff(losses.swapaxes(0, axis), axis=0)
        along_axis = is_minimum.swapaxes(0, axis)  # a view
        along_axis[:-1] &= rises >= 0
        along_axis[1:] &= rises < 0
    return is_minimum


def minimise(
    likelihood: KalmanLikelihood, point: Floats, earlier: Sequence[KalmanOptimum] = ()
) -> KalmanOptimum:
    """Newton's method on the loss. It gives up if it cannot beat, or would repeat, an `earlier` end."""
    n_roots = likelihood.n_roots
    best_loss = min((end.loss for end in earlier), default=math.inf)
    converged = False
    iterations = 0
    last_gain = math.inf
    while iterations < _MAX_ITERATIONS:
        iterations += 1
        beta, _ = likelihood.least_squares(point)
        loss, gradient, fixed_beta_hessian = derivatives(likelihood, beta, point)
        # Holding β for a step is cheap and mostly loses little, unless the effects make up for a wrong mean.
        if iterations <= _FIXED_BETA_ITERATIONS:
            loss_function = likelihood.loss_at(beta)
            hessian = fixed_beta_hessian
        else:
            loss_function = likelihood.profile_loss
            hessian = fixed_beta_hessian - profile_correction(likelihood, point)
            loss = loss_function(point[None])[0]
        if not np.isfinite(hessian).all():
            break

        step = _newton_step(point, n_roots, gradient, hessian)
        predicted_increase = float(-gradient @ step / 2)
        if predicted_increase < _TOLERANCE:
            point = _moved(point, step, n_roots)
            converged = True
            break
        accepted = _line_search(loss_function, point, step, n_roots, loss, predicted_increase)
        if accepted is None:
            converged = predicted_increase < _ROUNDING_TOLERANCE
            break
        point, new_loss = accepted
        gain = loss - new_loss
        loss = new_loss

        hopeless = loss - best_loss > _HOPELESS * (last_gain + gain)
        if hopeless or any(_is_near(point, loss, end) for end in earlier):
            break
        last_gain = gain
    return KalmanOptimum(point, float(loss), fixed_beta_hessian, iterations, converged)


def _newton_step(point: Floats, n_roots: int, gradient: Floats, hessian: Floats) -> Floats:
    """A step downhill along every axis of the Hessian, whatever its sign, and never too far along any."""
    sizes = np.maximum(np.abs(point), 1.0)  # a large root may move in proportion to its size
    sizes[n_roots:] = 1.0
    curvatures, axes = np.linalg.eigh(hessian * np.outer(sizes, sizes))
    slopes = (sizes * gradient) @ axes
    curvatures = np.maximum(np.abs(curvatures), np.abs(slopes) / _MAX_STEP + 1e-12)
    return sizes * (-axes @ (slopes / curvatures))


def _line_search(
    loss_function: Callable[[Floats], Floats],
    point: Floats,
    step: Floats,
    n_roots: int,
    loss: float,
    predicted_increase: float,
) -> tuple[Floats, float] | None:
    """Halve the step until it gains enough. Return the new point and its loss, or None if it never does."""
    for length in _STEP_LENGTHS:
        trial = _moved(point, length * step, n_roots)
        trial_loss = loss_function(trial[None])[0]
        if trial_loss < loss - _SUFFICIENT_SHARE * length * predicted_increase:
            return trial, trial_loss
    return None


def _moved(point: Floats, step: Floats, n_roots: int) -> Floats:
    moved = point + step
    moved[n_roots:] = moved[n_roots:].clip(-_MAX_LOGARITHM, _MAX_LOGARITHM)
    return moved


def _is_near(point: Floats, loss: float, end: KalmanOptimum) -> bool:
    """Whether Newton's method would go on from this point to an end that is already known."""
    return bool(0 <= loss - end.loss < 0.5 and (np.abs(point - end.point) < 0.3).all())
