"""Maximise the likelihood of a linear mixed model by Fisher scoring, with Λ kept positive semi-definite.

The steps of Λ are found in coordinates S, where Λ = BSB and B makes the information well conditioned.
"""

import math
from typing import NamedTuple

from workbench.arrays import Floats, Ints
from workbench.errors import InputError
from workbench.kernels.dense import (
    add_combination,
    add_multiple,
    apply,
    cross,
    dot,
    larger,
    power,
    product,
    scaled,
    spectrum,
    transposed,
)
from workbench.kernels.linking import helper, in_place
from workbench.kernels.lmm.likelihood import (
    Evaluation,
    Workspace,
    evaluate,
    log_likelihood,
)
from workbench.kernels.lmm.subjects import EXPECTED, OBSERVED, SCORE_ONLY, Subjects
from workbench.kernels.semidefinite import constrain_step, unit_directions
from workbench.kernels.storage import zeros

MAX_ITERATIONS = 300
_SCORING_STEPS = 12  # then Newton's: with few subjects the information may be far from the curvature
_MIN_LENGTH = 1e-9  # a fit whose step has been cut to this share is given up
_MIN_INFORMATION = (
    1e-10  # over n, so that a direction of Λ about which the data say nothing stays where it is
)
_MIN_SHARE = 0.25  # of its predicted increase, which a step must reach
_AMPLE_INCREASE = 0.1  # of the log-likelihood; a step that reaches this is taken whatever was predicted
_SMALL_INCREASE = 1e-3  # below this, slopes measure an increase better than two large log-likelihoods do
_SHORT_STEP = 1e-3  # its predicted increase for each subject; a typical V then changes by a few percent
_MIN_VARIANCE = 1e-16  # a fit whose σ² falls below this has no maximum, and is given up
_NO_VARIATION = 1e-12  # a column of X that keeps less than this share within subjects adds no rank there
_MAX_RATIO = 1e3  # of the observed to the expected information, either way, in a step of Newton's
_NO_NOISE = (
    "The model fits the response exactly within subjects, so there is no noise to estimate. "
    "Check that the response varies within subjects, and is not among the predictors."
)


class Rules(NamedTuple):
    """When a search ends, and when it does without a new X'V⁻¹X, which under ML only scales a step."""

    tolerance: float  # the length of the last step, in standard errors
    known_steps: int  # the whitener that is given serves for this many
    is_costly: bool  # if so, the last whitener also serves after a short step


class Search(NamedTuple):
    """Where a fit stands, and the step that it will try."""

    point: Floats
    step: Floats
    length: float = 1.0  # the share of the step to try
    loglik: float = -math.inf  # so the first trial is accepted if its likelihood is finite
    predicted_increase: float = math.inf  # the slope of the log-likelihood along the step
    variance: float = math.nan  # σ² after the step
    n_subjects: float = 0.0
    iterations: int = 0


@helper
def starting_point(data: Subjects) -> Floats:
    """β by least squares, and a Λ that shares out the variance that is not noise within subjects.

    Λ = 0 would be simpler, but in small samples it can be a local maximum.
    """
    p, q, m = data.design.shape
    df = data.n_obs
    for a in range(q):
        for i in range(m):
            df -= data.weights[i] * (data.roots[a, a, i] > 0)

    # Regress y on X within subjects, where X may lack full rank.
    within = transposed(data.within)
    for j in range(p):
        if within[j, j] > _NO_VARIATION * data.n_obs:
            df -= 1
            for k in range(j + 1, p + 1):
                add_multiple(within[k, k:], -within[j, k] / within[j, j], within[j, k:])
    squares = float(within[p, p])
    noise = 0.5  # the internal response has variance 1
    if df > 1e-6:
        if squares < 1e-14 * data.n_obs:
            raise InputError(_NO_NOISE)
        noise = squares / df if squares < 0.9 * df else 0.9

    point = zeros(p + q * q)
    for a in range(q):
        point[p + a * q + a] = (1 / noise - 1) / q
    return point


@helper
def maximise(
    data: Subjects, start: Floats, rows: Ints, columns: Ints, reml: bool, rules: Rules,
    whitener: Floats, work: Workspace,
) -> Search:  # fmt: skip
    """Search from `start` until `is_finished`. `rows` and `columns` list the free entries of Λ."""
    search = Search(start, zeros(len(start)), 1.0, -math.inf, math.inf, math.nan, 0.0, 0)
    while not is_finished(search, rules.tolerance):
        at = evaluate(data, trial_point(search), reml, wanted_next(search, rules), whitener, work)
        whitener = at.whitener
        search = advance(search, at, rows, columns)
    return search


@in_place
def has_converged(search: Search, tolerance: float) -> bool:
    return search.predicted_increase < tolerance * tolerance


@helper
def final_point(search: Search, tolerance: float) -> Floats:
    """A fit that has converged takes its last step too."""
    return trial_point(search) if has_converged(search, tolerance) else search.point


@in_place
def is_finished(search: Search, tolerance: float) -> bool:
    return (
        has_converged(search, tolerance)
        or search.length <= _MIN_LENGTH
        or search.iterations >= MAX_ITERATIONS
    )


@helper
def trial_point(search: Search) -> Floats:
    point = scaled(1.0, search.point)
    add_multiple(point, search.length, search.step)
    return point


@in_place
def wanted_next(search: Search, rules: Rules) -> int:
    """How much the next evaluation must compute."""
    if search.iterations >= _SCORING_STEPS:
        return OBSERVED
    is_near = rules.is_costly and search.predicted_increase < _SHORT_STEP * search.n_subjects
    return SCORE_ONLY if is_near or search.iterations < rules.known_steps else EXPECTED


@helper
def advance(search: Search, at: Evaluation, rows: Ints, columns: Ints) -> Search:
    """Move to the trial point, whose evaluation is `at`, if that gains enough. If not, halve the step."""
    point, step, length, loglik, predicted, variance, _, iterations = search
    trial_loglik = log_likelihood(at)
    increase = trial_loglik - loglik
    if length * predicted < _SMALL_INCREASE:  # the trapezoid rule, on the slopes at both ends of the step
        increase = length * (predicted + _slope(at, step)[0]) / 2

    is_enough = increase >= _MIN_SHARE * length * predicted or increase >= _AMPLE_INCREASE
    if not (math.isfinite(trial_loglik) and is_enough):
        length /= 2
    elif at.squares / at.n < _MIN_VARIANCE:
        length = 0.0
    else:
        point = trial_point(search)
        step = _next_step(at, point[len(at.beta_score) :], rows, columns)
        length = 1.0
        loglik = trial_loglik
        predicted, variance = _slope(at, step)
    return Search(point, step, length, loglik, predicted, variance, at.n_subjects, iterations + 1)


@in_place
def _slope(at: Evaluation, step: Floats) -> tuple[float, float]:
    """The derivative of the log-likelihood along a step, and σ² after that step."""
    cov_step = step[len(at.beta_score) :]
    along_beta = dot(at.beta_score, step)
    along_cov = dot(at.outer, cov_step)
    slope = (along_beta + along_cov / 2) * at.n / at.squares - dot(at.trace, cov_step) / 2
    return slope, (at.squares - along_beta - along_cov) / at.n


@helper
def _next_step(at: Evaluation, cov: Floats, rows: Ints, columns: Ints) -> Floats:
    """Newton's step if the evaluation has the observed information, and otherwise Fisher's."""
    is_newton = len(at.observed) > 0
    basis, inverse_basis = bases(at.precision, rows, columns)
    directions = unit_directions(basis, rows, columns)
    metric = expected_information(directions, at.products, at.trace, at.n)
    whitened_score = apply(at.whitener, at.beta_score)
    cov_score = scaled(-0.5, at.trace)
    add_multiple(cov_score, 0.5 * at.n / at.squares, at.outer)
    if is_newton:  # β follows Λ
        metric = _bounded_curvature(cross(product(directions, at.observed), directions), metric, at.n)
        add_combination(cov_score, -at.n / at.squares, whitened_score, at.coupling)

    score = apply(directions, cov_score)
    values, vectors = spectrum(transposed(metric))
    move = apply(power(values, vectors, -1.0, _MIN_INFORMATION / at.n), score)
    if not is_newton:
        # V is linear in (Σ, σ²), not in Λ. Allowing for the change in σ² solves a balanced design at once.
        variance_ratio = larger(1 - dot(move, apply(directions, at.trace)) / at.n, 0.1)
        for i in range(len(move)):
            move[i] /= variance_ratio
            score[i] /= variance_ratio

    p = len(whitened_score)
    step = zeros(p + len(cov))
    position = apply(unit_directions(inverse_basis, rows, columns), cov)
    if constrain_step(move, metric, score, position, rows, columns):  # aim at the boundary without rounding
        add_multiple(move, 1.0, position)
        add_multiple(step[p:], -1.0, cov)
    add_combination(step[p:], 1.0, move, directions)
    if is_newton:
        add_multiple(whitened_score, -1.0, apply(at.coupling, step[p:]))
    add_combination(step, 1.0, whitened_score, at.whitener)
    return step


@helper
def bases(precision: Floats, rows: Ints, columns: Ints) -> tuple[Floats, Floats]:
    """B and its inverse, where BGB = I in each block of Λ."""
    q = rows[len(rows) - 1] + 1
    in_blocks = zeros((q, q))
    for i in range(len(rows)):
        in_blocks[rows[i], columns[i]] = in_blocks[columns[i], rows[i]] = precision[rows[i] * q + columns[i]]
    values, vectors = spectrum(in_blocks)
    least = 1e-14 * math.sqrt(dot(values, values)) + 1e-100
    return power(values, vectors, -0.5, least), power(values, vectors, 0.5, least)


@helper
def expected_information(directions: Floats, products: Floats, trace: Floats, n: float) -> Floats:
    """(k, k) Σ tr(G D_i G D_j) / 2 for the directions D, less what estimating σ² takes from it."""
    information = cross(product(directions, products), directions)
    traces = apply(directions, trace)
    for i in range(len(traces)):
        for j in range(len(traces)):
            information[i, j] = (information[i, j] - traces[i] * traces[j] / n) / 2
    return information


@helper
def _bounded_curvature(observed: Floats, expected: Floats, n: float) -> Floats:
    """The observed information, kept within _MAX_RATIO of the expected, so that it is positive definite."""
    values, vectors = spectrum(expected)
    least = _MAX_RATIO * _MIN_INFORMATION / n
    root = power(values, vectors, 0.5, least)
    inverse_root = power(values, vectors, -0.5, least)
    ratios, axes = spectrum(product(product(inverse_root, observed), inverse_root))
    for i in range(len(ratios)):
        if ratios[i] > _MAX_RATIO:
            ratios[i] = _MAX_RATIO
    return product(product(root, power(ratios, axes, 1.0, 1 / _MAX_RATIO)), root)
