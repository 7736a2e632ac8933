"""WiSER's three procedures, on orthonormal columns. A point is (beta, tau, vech Sigma).

Each returns a Descent whose last Evaluation holds the sandwich's bread and meat, for all the parameters.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from workbench.arrays import Floats
from workbench.errors import InputError
from workbench.estimators.threads import map_blocks
from workbench.estimators.wiser import wide
from workbench.estimators.wiser.descent import TOLERANCE, Descent, Evaluation, Objective, descend
from workbench.estimators.wiser.layout import Block, empty_lanes
from workbench.estimators.wiser.symmetric import (
    copies,
    is_definite,
    nearest_semidefinite,
    square_root,
    unvech,
)
from workbench.estimators.wiser.tiled import Tiled
from workbench.kernels.wiser.likelihood import likelihood
from workbench.kernels.wiser.moments import fix_residuals, fix_weights, moments
from workbench.kernels.wiser.start import excess_squares, gauss_newton_sums, start_sums
from workbench.kernels.wiser.woodbury import PER_ROW, PER_SUBJECT

NOT_IDENTIFIED = (
    "The data cannot tell the variance parameters apart: subjects have too few visits, or too few distinct "
    "values of the random terms. Use fewer random effects."
)
_PILOT_SHARE = 16  # a pilot fit takes one block in this many
_PILOT_SUBJECTS = 5  # for each parameter, at least


class Start(NamedTuple):
    point: Floats
    level: Floats  # (l,) the change in tau that adds 1 to every log variance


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
    if not is_definite(sigma):
        sigma = nearest_semidefinite(sigma, left)
    return Start(np.concatenate((np.zeros(p), logs / data.n_rows, sigma)), level)


def refine_tau(data: Tiled, start: Start) -> Start:
    """The five Gauss-Newton steps on tau that the authors' code takes before its first round."""
    point = start.point.copy()
    _, tau, sigma = split(data, point)
    sums = wide.gauss_newton_sums if data.is_wide else gauss_newton_sums

    def with_excess(block: Block) -> tuple[Any, ...]:
        (excess,) = empty_lanes((len(block.x),))
        excess_squares(block.x, block.z, unvech(sigma), excess)
        return block.w, excess, block.starts, block.weights

    blocks = map_blocks(with_excess, data.blocks, data.jobs)
    for _ in range(5):
        _, step, singular = dposv(*data.add_up(sums, tau, blocks=blocks))
        if singular or not np.isfinite(step).all():
            break
        tau += step
    return start._replace(point=point)


def pilot_start(data: Tiled, start: Start) -> Start:
    """On large data, a rough fit of a few blocks, which saves the first and most expensive passes over all.

    Those blocks may lack some level of a factor, so the start changes only if their fit is regular.
    """
    blocks = data.blocks[_PILOT_SHARE // 2 :: _PILOT_SHARE]
    subjects = sum(np.count_nonzero(block.weights) for block in blocks if not block.folded)
    if data.is_wide or subjects < _PILOT_SUBJECTS * len(start.point):
        return start
    pilot = replace(data, blocks=blocks)
    information = evaluate_likelihood(pilot, start.point, True).information
    if not np.isfinite(information).all() or np.linalg.cond(information) > 1e9:
        return start
    rough = descend(likelihood_objective(pilot, start.level), start.point, tolerance=1.0)
    return start if rough.failure or rough.on_boundary else start._replace(point=rough.point)


def evaluate_likelihood(data: Tiled, point: Floats, matrices: bool) -> Evaluation:
    beta, tau, sigma = split(data, point)
    sums = data.add_up(likelihood, _contrast(beta), tau, square_root(sigma), matrices and not data.is_wide)
    value, gradient, mean, variance, meat = sums
    if matrices and data.is_wide:  # under its own weights, a round has the likelihood's matrices
        return _evaluate_round(data, point, point[len(beta) :])._replace(value=value, gradient=gradient)
    return Evaluation(value, gradient, _join(mean, variance) if matrices else meat, meat)


def likelihood_objective(data: Tiled, level: Floats) -> Objective:
    p, _, l = data.sizes
    return Objective(partial(evaluate_likelihood, data), slice(p, p + l), level, data.n_rows)


def score_to_convergence(data: Tiled, start: Start) -> Descent:
    """Refresh the weights at every step. The fixed point maximises the Gaussian likelihood."""
    descent = descend(likelihood_objective(data, start.level), start.point, sandwich=True)
    if descent.last.meat.size:
        return descent
    return descent._replace(last=evaluate_likelihood(data, descent.point, True))


@np.errstate(all="ignore")  # the weights that follow a failed round may overflow
def run_rounds(data: Tiled, start: Start, rounds: int, go_on: bool = False) -> Descent:
    """Solve equation (4) `rounds` times, each under weights from the last; for 0, once under V = I.

    A round that fails ends the fit. With `go_on`, the next one starts from wherever it stopped.
    """
    (p, _, l), blocks = data.sizes, _with_room(data)
    point, steps, went_on = start.point[p:], 0, False
    for rounds_left in reversed(range(max(rounds, 1))):
        working = point if rounds else np.zeros_like(point)
        products = _fix_weights(data, blocks, working)
        beta = _solve(products[:p, :p], products[p, :p])
        data.add_up(fix_residuals, _contrast(beta), blocks=blocks)
        evaluate = partial(_evaluate_moments, data, blocks, working)
        objective = Objective(evaluate, slice(0, l), start.level, data.n_rows)
        # An earlier round only supplies weights, and the estimate feels their error very little.
        descent = descend(objective, point, TOLERANCE * (100 if rounds_left else 1), sandwich=not rounds_left)
        point, steps = descent.point, steps + descent.steps
        if descent.failure and not (go_on and rounds_left):
            break
        went_on |= bool(descent.failure)
    last = descent.last if descent.last.meat.size else evaluate(point, True)
    last = last._replace(information=_join(products[:p, :p], last.information))
    point = np.concatenate((beta, point))
    return descent._replace(point=point, steps=steps, last=last, working=working, went_on=went_on)


def evaluate_at(descent: Descent, data: Tiled) -> Evaluation:
    """The bread and meat of any subjects at a finished fit, under the equations that it solved."""
    if descent.working is None:
        return evaluate_likelihood(data, descent.point, True)
    return _evaluate_round(data, descent.point, descent.working)


def _evaluate_round(data: Tiled, point: Floats, working: Floats) -> Evaluation:
    p, blocks = data.sizes[0], _with_room(data)
    products = _fix_weights(data, blocks, working)
    data.add_up(fix_residuals, _contrast(point[:p]), blocks=blocks)
    found = _evaluate_moments(data, blocks, working, point[p:], True)
    return found._replace(information=_join(products[:p, :p], found.information))


def _fix_weights(data: Tiled, blocks: list[tuple[Any, ...]], working: Floats) -> Floats:
    l, kernel = data.sizes[2], wide.fix_weights if data.is_wide else fix_weights
    return data.add_up(kernel, working[:l], square_root(working[l:]), True, blocks=blocks)[0]


def _evaluate_moments(
    data: Tiled, blocks: list[tuple[Any, ...]], working: Floats, point: Floats, matrices: bool
) -> Evaluation:
    l, kernel = data.sizes[2], wide.moments if data.is_wide else moments
    change = point[:l] - working[:l]
    return Evaluation(*data.add_up(kernel, change, unvech(point[l:]), matrices, blocks=blocks))


def _with_room(data: Tiled) -> list[tuple[Any, ...]]:
    """Each block, with the three arrays in which a round keeps what it holds fixed, and the scores."""
    p, q, l = data.sizes
    blocks, size = [], p + l + q * (q + 1) // 2
    for block in data.blocks:
        rows, tiles = len(block.x), len(block.weights)
        blocks.append((*block, *empty_lanes((rows, PER_ROW), (tiles, PER_SUBJECT, q, q), (tiles, size))))
    return blocks


def _contrast(beta: Floats) -> Floats:
    return np.concatenate((-beta, [1.0]))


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
