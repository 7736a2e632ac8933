"""The highest maximum of the exact likelihood: Newton's method from each promising place on a wide grid.

The effects, the process and the noise can stand in for one another, and each way of sharing the variance
among them may have a maximum of its own.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats
from workbench.estimators.ngme.derivatives import derivatives, lost_to_beta
from workbench.estimators.ngme.likelihood import Likelihood
from workbench.kernels.ngme.codes import ABSENT, EXPONENTIAL, INTEGRATED_RANDOM_WALK

_MOST_ITERATIONS, _HELD_ITERATIONS = 200, 12
_GAIN = 1e-10  # of log-likelihood, promised by the next step: below this a climb has converged
_FLAT = 1e-6  # the same, once rounding error leaves no step that gains
_SUFFICIENT = 0.01  # of the promised gain; a root and its negative are equally good, and would alternate
_LONGEST_STEP = 2.0
_WIDEST = 60.0  # no logarithm strays further from 0
_ROOTS = (0.06, 0.35, 1.0, 3.0, 12.0, 60.0)
_MOST_PEAKS, _MOST_NESTED = 5, 4
_HOPELESS = 30  # a climb ends when it trails by this many times the gain of its last two steps


class Summit(NamedTuple):
    point: Floats
    loss: float
    hessian: Floats  # with β held
    iterations: int
    converged: bool


def highest_summit(likelihood: Likelihood) -> Summit:
    """With several effects, a model with fewer is fitted first, and is one of the starts."""
    data, starts = likelihood.data, list(grid_starts(likelihood))
    if (q := len(data.z)) > 1:
        smaller = Likelihood(
            replace(data, z=data.z[: q - 1 if q <= _MOST_NESTED else 2]), likelihood.operator
        )
        padding = (_ROOTS[0] / 3 * np.eye(q))[likelihood.triangle][smaller.n_roots :]
        starts.append(np.insert(highest_summit(smaller).point, smaller.n_roots, padding))
    found: list[Summit] = []
    for start in starts:
        found.append(climb(likelihood, start, found))
    return min(found, key=lambda each: each.loss - _FLAT * each.converged)


def grid_starts(likelihood: Likelihood) -> Floats:
    """The grid's own peaks, and its best point on each face where a part has all but vanished."""
    q, axes = len(likelihood.triangle), _process_axes(likelihood)
    sizes = [_ROOTS] * min(q, 2)  # of the first effect, and of all the others
    roots: list[Floats] = [
        np.diag([*each, *each[-1:] * (q - 2)])[likelihood.triangle] if q else np.empty(0)
        for each in product(*sizes)
    ]
    logs = np.array(list(product(*axes)))
    points = np.hstack([np.tile(roots, (len(logs), 1)), np.repeat(logs, len(roots), axis=0)])
    losses = likelihood.profile(points).reshape([*map(len, axes), *map(len, sizes)])
    places, peak = np.arange(losses.size).reshape(losses.shape), np.ones(losses.shape, dtype=bool)
    faces = []
    for axis in range(losses.ndim):
        rises, own = np.diff(losses.swapaxes(0, axis), axis=0), peak.swapaxes(0, axis)
        own[:-1] &= rises >= 0
        own[1:] &= rises < 0
        for end in [0] if axis >= len(axes) else [0, -1] if axis == 0 else []:
            faces.append(places.take(end, axis).flat[losses.take(end, axis).argmin()])
    chosen = {int(losses.argmin()), *places[peak][np.argsort(losses[peak])[:_MOST_PEAKS]], *faces}
    return points[np.array(sorted(chosen, key=lambda place: losses.flat[place]))]


def _process_axes(likelihood: Likelihood) -> list[Floats]:
    """Log odds from a process that never shows to one that hides the noise, and κ from slow to white."""
    if likelihood.operator == ABSENT:
        return []
    short, typical = likelihood.gaps
    if likelihood.operator == INTEGRATED_RANDOM_WALK:
        return [
            np.arange(3 * math.log(typical / likelihood.span) - 3, 6 + 3 * math.log(typical / short), 1.5)
        ]
    odds = np.arange(-2.5, 5 if likelihood.operator == EXPONENTIAL else 10, 2.0)
    return [odds, np.arange(-1.0, max(math.log(likelihood.span / short), 0) + 1.5, 1.0)]


def climb(likelihood: Likelihood, point: Floats, rivals: Sequence[Summit] = ()) -> Summit:
    """Newton's method. It gives up once it cannot hope to pass the best of `rivals`."""
    n_roots, best = likelihood.n_roots, min((each.loss for each in rivals), default=math.inf)
    converged, iterations, gains = False, 0, [math.inf]
    while not converged and iterations < _MOST_ITERATIONS:
        iterations += 1
        beta = likelihood.least_squares(point)[0]
        loss, (value, gradient, held) = likelihood.loss(beta), derivatives(likelihood, beta, point)
        # Holding β for a step is cheap and mostly loses little, unless the effects make up for a wrong mean.
        hessian = held
        if iterations > _HELD_ITERATIONS:
            loss, hessian = likelihood.profile, held - lost_to_beta(likelihood, point)
            value = loss(point[None])[0]
        if not np.isfinite(hessian).all():
            break
        sizes = np.maximum(np.abs(point), 1.0)
        sizes[n_roots:] = 1.0
        step = sizes * _newton_step(sizes * gradient, hessian * np.outer(sizes, sizes))
        promised = float(-gradient @ step / 2)
        converged = promised < _GAIN
        for length in 0.5 ** np.arange(20):
            trial = point + length * step
            trial[n_roots:] = trial[n_roots:].clip(-_WIDEST, _WIDEST)
            reached = value if converged else loss(trial[None])[0]
            if converged or reached < value - _SUFFICIENT * length * promised:
                gains.append(value - reached)
                point, value = trial, reached
                break
        else:
            converged = promised < _FLAT
            break
        if value - best > _HOPELESS * sum(gains[-2:]) or any(_joins(point, value, each) for each in rivals):
            break
    return Summit(point, float(value), held, iterations, converged)


def _joins(point: Floats, loss: float, summit: Summit) -> bool:
    """Whether a point lies on the last slope of a known summit."""
    return bool(0 <= loss - summit.loss < 0.5 and (np.abs(point - summit.point) < 0.3).all())


def _newton_step(gradient: Floats, hessian: Floats) -> Floats:
    """Downhill along every axis of the Hessian, whatever its sign, and never too far along any."""
    curvatures, axes = np.linalg.eigh(hessian)
    slopes = gradient @ axes
    return -axes @ (slopes / np.maximum(np.abs(curvatures), np.abs(slopes) / _LONGEST_STEP + 1e-12))
