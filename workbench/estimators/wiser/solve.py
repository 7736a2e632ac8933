"""WiSER's three procedures, on orthonormal columns. A point is (beta, tau, vech Sigma)."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from workbench.arrays import Floats
from workbench.errors import InputError
from workbench.estimators.threads import map_blocks
from workbench.estimators.wiser.descent import TOLERANCE, Descent, Evaluation, Objective, descend
from workbench.estimators.wiser.symmetric import (
    copies,
    is_semidefinite,
    nearest_semidefinite,
    square_root,
    unvech,
)
from workbench.estimators.wiser.tiled import Tiled, empty_lanes
from workbench.kernels.wiser.likelihood import likelihood
from workbench.kernels.wiser.moments import freeze, moments
from workbench.kernels.wiser.start import gauss_newton_sums, start_sums
from workbench.kernels.wiser.woodbury import PER_ROW, PER_SUBJECT

NOT_IDENTIFIED = (
    "The data cannot tell the variance parameters apart: subjects have too few visits, or too few distinct "
    "values of the random terms. Use fewer random effects."
)


class Start(NamedTuple):
    point: Floats
    level: Floats  # (l,) the change in tau that adds 1 to every log variance


class Solution(NamedTuple):
    descent: Descent
    last: Evaluation  # its matrices are the sandwich's bread and meat, for all the parameters


def split(data: Tiled, point: Floats) -> tuple[Floats, Floats, Floats]:
    p, _, l = data.sizes
    return point[:p], point[p : p + l], point[p + l :]


def least_squares_start(data: Tiled) -> Start:
    """Section 4: beta by OLS, tau from the log squared residuals, Sigma from their cross-products."""
    p, q, _ = data.sizes
    whole, diagonal, right, logs, ones = data.add_up(start_sums)
    level = ones / data.n_rows
    if level @ level < 1 - 1e-6:
        raise InputError(
            "The within-subject variance needs an intercept, which absorbs differences in scale between "
            "subjects. Remove the 0 or -1 from its formula."
        )
    # The ridge matters only where no pair of visits tells of Sigma, and then starts it at zero.
    left = (2 + 1e-10) * whole - copies(q)[:, None] * diagonal * copies(q)
    _, sigma, singular = dposv(left, copies(q) * right)
    if singular:
        raise InputError(NOT_IDENTIFIED)
    if not is_semidefinite(sigma):
        sigma = nearest_semidefinite(sigma, left)
    return Start(np.concatenate((np.zeros(p), logs / data.n_rows, sigma)), level)


def refine_tau(data: Tiled, start: Start) -> Start:
    """The five Gauss-Newton steps on tau that the authors' code takes before its first round."""
    point = start.point.copy()
    _, tau, sigma = split(data, point)
    for _ in range(5):
        _, step, singular = dposv(*data.add_up(gauss_newton_sums, tau, unvech(sigma)))
        if singular or not np.isfinite(step).all():
            break
        tau += step
    return start._replace(point=point)


def evaluate_likelihood(data: Tiled, point: Floats, matrices: bool) -> Evaluation:
    value, gradient, mean, variance, meat = data.add_up(likelihood, *_at(data, point), matrices, matrices)
    return Evaluation(value, gradient, _join(mean, variance) if matrices else meat, meat)


def likelihood_objective(data: Tiled, level: Floats) -> Objective:
    p, _, l = data.sizes
    return Objective(partial(evaluate_likelihood, data), slice(p, p + l), level, data.n_rows)


def score_to_convergence(data: Tiled, start: Start) -> Solution:
    """Refresh the weights at every step. The fixed point maximises the Gaussian likelihood."""
    descent = descend(likelihood_objective(data, start.level), start.point)
    return Solution(descent, evaluate_likelihood(data, descent.point, True))


def run_rounds(data: Tiled, start: Start, rounds: int) -> Solution:
    """Solve equation (4) `rounds` times, each under weights from the last; for 0, once under V = I."""
    p, q, l = data.sizes
    frozen = [
        (*block, *empty_lanes((len(block.x), PER_ROW), (tiles, PER_SUBJECT, q, q), (tiles, p)))
        for block in data.blocks
        for tiles in [len(block.weights)]
    ]

    def evaluate(point: Floats, matrices: bool) -> Evaluation:
        return Evaluation(*data.add_up(moments, point[:l], unvech(point[l:]), matrices, blocks=frozen))

    objective = Objective(evaluate, slice(0, l), start.level, data.n_rows)
    point, steps = start.point, 0
    for later_rounds in reversed(range(max(rounds, 1))):
        contrast, *weighting = _at(data, point if rounds else np.zeros_like(point))
        _, gradient, mean_information, _, _ = data.add_up(likelihood, contrast, *weighting, True, False)
        contrast[:p] += _solve(mean_information, gradient[:p])
        _freeze_all(frozen, (contrast, *weighting), data.jobs)
        # An earlier round only supplies weights, and the estimate feels their error very little.
        descent = descend(objective, point[p:], 1e-2 if later_rounds else TOLERANCE)
        point, steps = np.concatenate((-contrast[:p], descent.point)), steps + descent.steps
        if descent.failure:
            break
    last = evaluate(point[p:], True)
    last = last._replace(information=_join(mean_information, last.information))
    return Solution(descent._replace(point=point, steps=steps), last)


def _at(data: Tiled, point: Floats) -> tuple[Floats, Floats, Floats]:
    """A point as the kernels take it: (-beta, 1), tau, and the square root of Sigma."""
    beta, tau, sigma = split(data, point)
    return np.concatenate((-beta, [1.0])), tau, square_root(sigma)


def _freeze_all(frozen: list[tuple[Floats, ...]], point: tuple[Floats, ...], jobs: int | None) -> None:
    map_blocks(lambda block: freeze(*block, *point), frozen, jobs)


def _solve(matrix: Floats, vector: Floats) -> Floats:
    """NaN where the matrix is singular, which the descent then reports."""
    if not len(vector):
        return vector
    _, solution, singular = dposv(matrix, vector)
    return np.full_like(vector, np.nan) if singular else solution


def _join(first: Floats, second: Floats) -> Floats:
    """The block-diagonal matrix."""
    p = len(first)
    joined = np.zeros((p + len(second),) * 2)
    joined[:p, :p], joined[p:, p:] = first, second
    return joined
