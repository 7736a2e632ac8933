"""Maximise the likelihood, and carry the answer back to the user's units."""

from functools import partial
from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats
from workbench.estimators.gee.families import LINKS
from workbench.estimators.glmm.climb import Point, Summit, climb
from workbench.estimators.glmm.problem import Problem

_SMALL_SD = 0.02  # of the linear predictor: a smaller one is compared with zero


class Solution(NamedTuple):
    coefficients: Floats  # (p,)
    random_cov: Floats  # (q, q)
    effects: Floats  # (m, q) the conditional modes
    effect_sds: Floats  # (m, q)
    linear_predictor: Floats  # (N,) with those effects
    loglik: float
    singular: bool
    summit: Summit  # in the units of the Problem


def solve(problem: Problem, nodes: int = 1) -> Solution:
    evaluate, panel = partial(problem.evaluate, nodes=nodes), problem.panel
    parameters, guess = _start(problem)
    summit = climb(evaluate, evaluate(parameters, None), guess)
    point, singular = _onto_boundary(problem, summit.point, nodes)
    root = problem.to_effects @ problem.root(point.parameters)
    variances = np.einsum("ab,mbc,ac->ma", root, problem.by_subject(point.spreads), root)
    coefficients, effects = (
        problem.to_coefficients @ point.parameters[: problem.p],
        problem.by_subject(point.modes) @ root.T,
    )
    own = np.einsum("na,na->n", panel.z, np.repeat(effects, panel.counts, axis=0))
    return Solution(
        coefficients=coefficients,
        random_cov=root @ root.T,
        effects=effects,
        effect_sds=np.sqrt(np.maximum(variances, 0)),
        linear_predictor=panel.x @ coefficients + problem.offset + own,
        loglik=problem.loglik(point),
        singular=singular,
        summit=summit._replace(point=point),
    )


def covariance_of_estimates(problem: Problem, summit: Summit) -> Floats:
    """Of the coefficients and of the free entries of the random effects' covariance, by the delta method."""
    p, q, units = problem.p, problem.q, problem.to_effects
    rows, columns = problem.entries
    moves = units @ problem.directions.reshape(-1, q, q) @ problem.root(summit.point.parameters) @ units.T
    jacobian = np.zeros((p + len(rows), len(summit.covariance)))
    jacobian[:p, :p], jacobian[p:, p:] = problem.to_coefficients, (moves + moves.mT)[:, rows, columns].T
    return jacobian @ summit.covariance @ jacobian.T / problem.weight_unit


def _start(problem: Problem) -> tuple[Floats, Floats]:
    """Least squares on the link of responses that are drawn toward their mean, with a first covariance."""
    (y, others), weights, link = problem.counts, problem.row_weights, LINKS[problem.link]
    if problem.family == "poisson":
        exposure = np.exp(problem.offset - problem.offset.max())
        information = y + np.clip(exposure * (weights @ y) / (weights @ exposure), 1e-8, 0.5)
        linked = np.log(information)
    else:
        trials = y + others
        mean = (y + (weights @ y + 0.5) / (weights @ trials + 1)) / (trials + 1)
        linked, information = link.apply(mean), trials * mean * (1 - mean)
    coefficients = problem.x @ (linked - problem.offset) / len(y)
    root = np.eye(problem.q) / np.sqrt(problem.q) * (0.3 if problem.link == "log" else 1.0)
    parameters = np.concatenate((coefficients, problem.directions @ root.ravel()))
    guess = np.eye(len(parameters)) / problem.panel.n_subjects
    precision = (problem.x * (weights * information)) @ problem.x.T + np.eye(problem.p)
    guess[: problem.p, : problem.p] = np.linalg.inv(precision)
    return parameters, guess


def _onto_boundary(problem: Problem, point: Point, nodes: int) -> tuple[Point, bool]:
    """Set to zero each principal SD of the random effects that adds nothing to the likelihood."""
    singular, enough = False, point.value - 1e-6
    for columns in problem.blocks:
        block = np.ix_(columns, columns)
        sds, axes = np.linalg.eigh(problem.root(point.parameters)[block])
        for k in sorted(np.flatnonzero(np.abs(sds) < _SMALL_SD), key=lambda k: abs(sds[k])):
            root, kept = problem.root(point.parameters), np.where(np.arange(len(sds)) == k, 0, sds)
            root[block] = (axes * kept) @ axes.T
            trial = problem.evaluate(problem.with_root(point.parameters, root), point, nodes)
            if trial.value >= enough:
                point, sds, singular = trial, kept, True
    return point, singular
