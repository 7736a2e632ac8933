"""Maximise the likelihood of several grouping factors over Λ, which is kept positive semi-definite.

Far from the maximum the steps are Fisher's, with the information that each level has by itself. Near it,
BFGS updates learn what that leaves out. The coordinates are the free entries of S, where Λ = BSB' and B makes
the information about the identity. An entry off the diagonal is times √2, so that lengths are Frobenius's.
"""

import math

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.kernels.jit import kernel
from workbench.kernels.lanes import inner
from workbench.kernels.linalg import cholesky, cholesky_solve, invert_lower
from workbench.kernels.multilevel.layout import FIRST_ROW, LEVELS, START, WIDTH, Reduction, add_multiple, dot
from workbench.kernels.multilevel.likelihood import Evaluation, evaluate
from workbench.kernels.semidefinite import ROOT_2, constrain_step

MAX_ITERATIONS = 300
_TOLERANCE = 1e-12  # the squared length of the last step, in standard errors
_ROUGH_TOLERANCE = 1e-7  # where rounding stops the search before that, as it does if variances differ hugely
_PATIENCE = 60  # steps, after which the rough tolerance is enough
_MAX_AGE = 30  # of a metric, in BFGS updates
_LONG_STEP = 0.3  # as a share of a level's variance; after one, the information is computed afresh
_MIN_SHARE = 0.1  # of its predicted increase, which a step must reach
_AMPLE_INCREASE = 0.1  # a step that reaches this is taken whatever was predicted
_SMALL_INCREASE = 1e-3  # below this, slopes measure an increase better than two large log-likelihoods do
_MIN_LENGTH = 1e-7  # a step that has been cut to this share is given up
_RIDGE = 1e-10  # so that a direction of Λ about which the data say nothing stays where it is


@kernel
def maximise(data: Reduction, rows: Ints, columns: Ints, cov: Floats, reml: bool) -> tuple[float, int, bool]:
    """Move `cov` to a maximum. Return the log-likelihood, the number of steps, and whether it converged.

    `rows` and `columns` list the free entries of Λ.
    """
    k = len(rows)
    directions = np.empty((k, cov.size))  # the change in Λ for a unit change in each coordinate
    metric = np.empty((k, k))
    position = np.empty(k)
    units = np.empty(k)  # the change in each coordinate that doubles a level's variance
    here = evaluate(data, cov, reml)
    age = _MAX_AGE
    for iteration in range(1, MAX_ITERATIONS + 1):
        if age >= _MAX_AGE:
            if not _set_coordinates(data, here, cov, rows, columns, directions, position, units, metric):
                return here.loglik, iteration, False
            age = 0
        score = _along(directions, here.score)
        step = _constrained_step(metric, score, position, rows, columns)
        predicted = dot(score, step)
        if predicted < (_TOLERANCE if iteration < _PATIENCE else _ROUGH_TOLERANCE):
            _move(directions, position, 1.0, step, cov)
            return here.loglik, iteration, True

        trial, length = _line_search(data, here, directions, position, step, predicted, cov, reml)
        if length == 0:
            if age == 0:
                return here.loglik, iteration, predicted < _ROUGH_TOLERANCE
            age = _MAX_AGE
            continue
        age += 1
        for i in range(k):
            step[i] *= length
            position[i] += step[i]
            if abs(step[i]) > _LONG_STEP * units[i]:
                age = _MAX_AGE
        add_multiple(score, -1.0, _along(directions, trial.score))
        _bfgs_update(metric, step, score)
        here = trial
    return here.loglik, MAX_ITERATIONS, False


@kernel
def _line_search(
    data: Reduction, here: Evaluation, directions: Floats, position: Floats, step: Floats, predicted: float,
    cov: Floats, reml: bool,
) -> tuple[Evaluation, float]:  # fmt: skip
    """Halve the step until it gains enough, and move `cov` there. The length is zero if it never does."""
    length = 1.0
    while length > _MIN_LENGTH:
        _move(directions, position, length, step, cov)
        trial = evaluate(data, cov, reml)
        increase = trial.loglik - here.loglik
        if length * predicted < _SMALL_INCREASE and abs(increase) < _SMALL_INCREASE:
            increase = length * (predicted + dot(_along(directions, trial.score), step)) / 2
        if increase >= min(_MIN_SHARE * length * predicted, _AMPLE_INCREASE):
            return trial, length
        length /= 2
    _move(directions, position, 0.0, step, cov)
    return here, 0.0


@kernel
def _move(directions: Floats, position: Floats, length: float, step: Floats, cov: Floats) -> None:
    cov.fill(0.0)
    for i in range(len(step)):
        add_multiple(cov.reshape(cov.size), position[i] + length * step[i], directions[i])


@kernel
def _along(directions: Floats, derivative: Floats) -> Floats:
    """A derivative in Λ as one in the coordinates."""
    return np.dot(directions, derivative.reshape(derivative.size))


@kernel
def _bfgs_update(metric: Floats, step: Floats, score_drop: Floats) -> None:
    expected_drop = np.dot(metric, step)
    expected = dot(expected_drop, step)
    observed = dot(score_drop, step)
    if observed < 0.2 * expected:  # Powell's damping keeps the metric positive definite
        share = 0.8 * expected / (expected - observed)
        for i in range(len(step)):
            score_drop[i] = share * score_drop[i] + (1 - share) * expected_drop[i]
        observed = 0.2 * expected
    for i in range(len(step)):
        add_multiple(metric[i], score_drop[i] / observed, score_drop)
        add_multiple(metric[i], -expected_drop[i] / expected, expected_drop)


# The coordinates and their information


@kernel
def _set_coordinates(
    data: Reduction, here: Evaluation, cov: Floats, rows: Ints, columns: Ints,
    directions: Floats, position: Floats, units: Floats, metric: Floats,
) -> bool:  # fmt: skip
    """Fill in the last four arguments. Returns False if the likelihood or its curvature is not finite."""
    size = len(cov)
    factor = np.zeros(cov.shape)  # B is the inverse of its transpose
    for i in range(len(rows)):
        for own in data.layout.factors:
            if own[START] <= rows[i] < own[START] + own[WIDTH]:
                units[i] = math.sqrt(own[LEVELS])
        factor[columns[i], rows[i]] = here.precision[columns[i], rows[i]] / units[i]
    if not (math.isfinite(here.loglik) and cholesky(factor)):
        return False
    _to_entries(np.dot(factor.T, np.dot(cov, factor)), rows, columns, position)
    invert_lower(factor)
    for i in range(len(rows)):
        scale = 0.5 if rows[i] == columns[i] else 1 / ROOT_2
        for a in range(size):
            for b in range(size):
                entry = (
                    factor[rows[i], a] * factor[columns[i], b] + factor[columns[i], a] * factor[rows[i], b]
                )
                directions[i, a * size + b] = scale * entry
    _fill_information(data, here, factor, rows, columns, np.empty((2, size, size)), metric)
    _allow_for_noise(metric, _along(directions, here.trace), _along(directions, here.score), here.n)
    return True


@inner
def _fill_information(
    data: Reduction, here: Evaluation, to_basis: Floats, rows: Ints, columns: Ints,
    spare: Floats, information: Floats,
) -> None:  # fmt: skip
    """The sum over levels of tr(G D_i G D_j) / 2, for the directions D. `to_basis` is B'."""
    for i in range(len(rows)):
        for j in range(len(rows)):
            information[i, j] = _RIDGE if i == j else 0.0
    left = spare[0]
    g = spare[1]
    for factor in data.layout.factors:
        start = factor[START]
        end = start + factor[WIDTH]
        first = last = 0  # this factor's free entries
        for i in range(len(rows)):
            first += rows[i] < start
            last += rows[i] < end
        for level in range(factor[LEVELS]):
            row = factor[FIRST_ROW] + level * factor[WIDTH]
            if data.weights[row] == 0:
                continue
            for a in range(start, end):
                for b in range(start, end):
                    left[a, b] = dot(to_basis[a, start:end], here.level_traces[row + b - start])
                for b in range(start, end):
                    g[a, b] = dot(left[a, start:end], to_basis[b, start:])
            for i in range(first, last):
                scale = (1 / ROOT_2 if rows[i] == columns[i] else 1.0) / (2 * data.weights[row])
                for j in range(first, last):
                    entry = g[rows[i], rows[j]] * g[columns[i], columns[j]]
                    entry += g[rows[i], columns[j]] * g[columns[i], rows[j]]
                    information[i, j] += scale * (1 / ROOT_2 if rows[j] == columns[j] else 1.0) * entry


@kernel
def _allow_for_noise(information: Floats, trace: Floats, score: Floats, n: float) -> None:
    """Take from the information what estimating σ² takes, unless that leaves too little.

    V is linear in (Σ, σ²), not in Λ. Allowing for the change in σ² solves a balanced design at once.
    """
    factor = information.copy()
    cholesky(factor)
    solved = trace.copy()
    cholesky_solve(factor, solved)
    share = dot(trace, solved) / (2 * n)
    if not share < 0.95:
        return
    variance_ratio = min(max(1 - dot(solved, score) / (n * (1 - share)), 0.1), 2.0)
    for i in range(len(trace)):
        for j in range(len(trace)):
            information[i, j] = variance_ratio * (information[i, j] - trace[i] * trace[j] / (2 * n))


@kernel
def _constrained_step(metric: Floats, score: Floats, position: Floats, rows: Ints, columns: Ints) -> Floats:
    """The best step by the quadratic approximation that leaves Λ positive semi-definite."""
    step = score.copy()
    factor = metric.copy()
    if cholesky(factor):
        cholesky_solve(factor, step)
    constrain_step(step, metric, score, position, rows, columns)
    return step


@inner
def _to_entries(matrix: Floats, rows: Ints, columns: Ints, entries: Floats) -> None:
    for i in range(len(rows)):
        entries[i] = matrix[rows[i], columns[i]] * (1.0 if rows[i] == columns[i] else ROOT_2)
