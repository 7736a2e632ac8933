"""Maximise the likelihood of a GLMM, and carry the answer back to the user's units."""

from functools import partial
from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats
from workbench.estimators.common.families import LINKS
from workbench.estimators.common.optimiser import Maximum, Point, maximise
from workbench.estimators.glmm.problem import Problem
from workbench.estimators.glmm.several_factors import SeveralFactors

HUGE_SD = 4.0  # of the linear predictor
_STARTING_ALPHA = 0.25
_SMALL_SD = 0.02  # of the linear predictor: a smaller one is compared with zero
_NEGLIGIBLE_LOSS = 1e-6  # of log-likelihood, when SDs are set to zero


class Solution(NamedTuple):
    """The fit in the user's units, and the `maximum` behind it in those of the Problem."""

    coefficients: Floats  # (p,)
    random_cov: Floats  # (q, q) of all factors
    alpha: float  # 1 / θ
    effects: list[Floats]  # (levels, q) for each factor, the conditional modes
    effect_sds: list[Floats]
    effect_dfs: list[Floats]  # (levels,) for each factor, the degrees of freedom that a level's effects use
    linear_predictor: Floats  # (N,) with those effects
    loglik: float
    singular: bool
    maximum: Maximum


def solve(problem: Problem, nodes: int = 1) -> Solution:
    parameters, covariance = _starting_values(problem)
    start = problem.evaluate(parameters, None, nodes)
    if isinstance(problem.integrator, SeveralFactors) and np.isfinite(start.value):
        maximum = _search_with_several_factors(problem, problem.integrator, start)
    else:
        maximum = maximise(partial(problem.evaluate, nodes=nodes), start, covariance)
    point, singular = _onto_boundary(problem, maximum.point, nodes)
    if problem.has_theta:
        point = _onto_poisson(problem, point, nodes)

    coefficients = problem.to_coefficients @ point.parameters[: problem.p]
    root = problem.to_effects @ problem.root(point.parameters)
    linear_predictor = problem.panel.x @ coefficients + problem.offset
    effects = []
    effect_sds = []
    effect_dfs = []
    all_modes = problem.integrator.modes(point.state)
    for factor, own, (modes, covariances) in zip(problem.factors, problem.columns, all_modes, strict=True):
        effects.append(modes @ root[own, own].T)
        variances = np.einsum("ab,mbc,ac->ma", root[own, own], covariances, root[own, own])
        effect_sds.append(np.sqrt(np.maximum(variances, 0)))
        effect_dfs.append(modes.shape[1] - np.einsum("maa->m", covariances))
        linear_predictor += np.einsum("na,na->n", factor.z, effects[-1].take(factor.codes, axis=0))
    return Solution(
        coefficients=coefficients,
        random_cov=root @ root.T,
        alpha=problem.alpha(point.parameters),
        effects=effects,
        effect_sds=effect_sds,
        effect_dfs=effect_dfs,
        linear_predictor=linear_predictor,
        loglik=problem.loglik(point),
        singular=singular,
        maximum=maximum._replace(point=point),
    )


def _starting_values(problem: Problem) -> tuple[Floats, Floats]:
    """Parameters by least squares on the link of the responses, and a guess at their covariance."""
    p = problem.p
    linked, information = _linked_proportions(problem) if problem.family.has_trials else _log_counts(problem)
    coefficients = problem.x @ (linked - problem.offset) / len(linked)
    sd = 0.3 if problem.link == "log" else 1.0
    root = np.eye(problem.q) / np.sqrt(problem.q) * sd
    parameters = problem.with_root(coefficients, root)
    if problem.has_theta:
        parameters = np.append(parameters, np.sqrt(_STARTING_ALPHA))

    covariance = np.eye(len(parameters)) / problem.panel.n_subjects
    precision = (problem.x * (problem.row_weights * information)) @ problem.x.T + np.eye(p)
    covariance[:p, :p] = np.linalg.inv(precision)
    return parameters, covariance


def _search_with_several_factors(problem: Problem, integrator: SeveralFactors, start: Point) -> Maximum:
    """At huge variances Laplace's approximation can have several maxima, so more searches start out there."""
    evaluate = partial(problem.evaluate, nodes=1)
    first = maximise(evaluate, start, _approximate_covariance(problem, integrator, start), good_guess=True)
    if not first.converged or np.linalg.norm(first.point.parameters[problem.of_root]) < HUGE_SD:
        return first
    best = first
    for parameters in (3 * first.point.parameters, 10 * start.parameters):
        other = maximise(evaluate, evaluate(parameters, None), np.eye(len(parameters)))
        if other.converged and other.point.value > best.point.value + _NEGLIGIBLE_LOSS:
            best = other
    return best


def _approximate_covariance(problem: Problem, integrator: SeveralFactors, start: Point) -> Floats:
    """From the linear mixed model that approximates the `start`, where R is diagonal.

    An effect that the data determine to the share s gives the information 2 s² / sd² on its own SD.
    """
    p = problem.p
    sds = problem.root(start.parameters).diagonal()
    shares = [1 - np.einsum("maa->ma", factor.covariances) for factor in integrator.modes(start.state)]
    on_sds = 2 * np.concatenate([(share**2).sum(axis=0) for share in shares]) / sds**2
    rows, columns = problem.entries
    information = np.eye(len(start.parameters)) * problem.panel.n_obs
    information[:p, :p] = integrator.information(start.state)
    information[problem.of_root, problem.of_root] = np.diag(np.sqrt(on_sds[rows] * on_sds[columns]))
    return np.asarray(np.linalg.inv(information + np.eye(len(information))), float)


def _linked_proportions(problem: Problem) -> tuple[Floats, Floats]:
    """The link of each row's proportion, and its information. One average trial keeps it off 0 and 1."""
    y, failures = problem.counts
    trials = y + failures
    overall = (problem.row_weights @ y + 0.5) / (problem.row_weights @ trials + 1)
    proportions = (y + overall) / (trials + 1)
    return LINKS[problem.link].apply(proportions), trials * proportions * (1 - proportions)


def _log_counts(problem: Problem) -> tuple[Floats, Floats]:
    """The log of each row's count, and its information. Its expected count, up to 0.5, keeps it off 0."""
    y, _ = problem.counts
    exposure = np.exp(problem.offset - problem.offset.max())
    expected = exposure * (problem.row_weights @ y) / (problem.row_weights @ exposure)
    counts = y + np.clip(expected, 1e-8, 0.5)
    return np.log(counts), counts


def _onto_boundary(problem: Problem, point: Point, nodes: int) -> tuple[Point, bool]:
    """Set to zero each principal SD of the random effects that adds nothing to the likelihood.

    Returns the new point, and whether there was such an SD.
    """
    singular = False
    min_value = point.value - _NEGLIGIBLE_LOSS
    small_sd = _SMALL_SD
    if len(problem.factors) > 1:  # one factor's huge variance makes the likelihood flat in another's
        small_sd *= max(1.0, np.abs(point.parameters[problem.of_root]).max())
    for columns in problem.blocks:
        block = columns, columns
        sds, axes = np.linalg.eigh(problem.root(point.parameters)[block])  # an SD may have either sign
        for k in np.argsort(np.abs(sds), kind="stable"):
            if not abs(sds[k]) < small_sd:
                break
            trial_sds = sds.copy()
            trial_sds[k] = 0
            root = problem.root(point.parameters)
            root[block] = (axes * trial_sds) @ axes.T
            trial = problem.evaluate(problem.with_root(point.parameters, root), point, nodes)
            if trial.value >= min_value:
                point = trial
                sds = trial_sds
                singular = True
    return point, singular


def _onto_poisson(problem: Problem, point: Point, nodes: int) -> Point:
    """Make θ infinite if a finite one adds nothing to the likelihood."""
    if not abs(point.parameters[-1]) < _SMALL_SD:
        return point
    trial = problem.evaluate(np.append(point.parameters[:-1], 0.0), point, nodes)
    return trial if trial.value >= point.value - _NEGLIGIBLE_LOSS else point
