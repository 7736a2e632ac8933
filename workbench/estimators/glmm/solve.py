"""Maximise the likelihood of a GLMM, and carry the answer back to the user's units."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats
from workbench.estimators.common.families import LINKS
from workbench.estimators.common.optimiser import Maximum, Point, eigen, maximise
from workbench.estimators.glmm.problem import Problem
from workbench.estimators.glmm.rows import Modes
from workbench.estimators.glmm.several_factors import SeveralFactors
from workbench.kernels.glmm.fit import shrunken_proportions, start_coefficients

HUGE_SD = 4.0  # of the linear predictor
_STARTING_ALPHA = 0.25
_SMALL_SD = 0.02  # of the linear predictor: a smaller one is compared with zero
_NEGLIGIBLE_LOSS = 1e-6  # of log-likelihood, when SDs are set to zero


class Effects(NamedTuple):
    """The random effects of one factor, which are `root` times the standardised ones."""

    root: Floats  # (q, q)
    standardised: Modes

    def modes(self) -> Floats:
        """(levels, q) given the data."""
        return self.standardised.modes.dot(self.root.T)

    def sds(self) -> Floats:
        """(levels, q) given the data."""
        variances = np.einsum("ab,mbc,ac->ma", self.root, self.standardised.covariances, self.root)
        return np.sqrt(np.maximum(variances, 0))

    def dfs(self) -> Floats:
        """(levels,) the degrees of freedom that each level's effects use."""
        return len(self.root) - np.einsum("maa->m", self.standardised.covariances)


@dataclass(frozen=True)
class Solution:
    """The fit in the user's units, and the `maximum` behind it in those of the Problem."""

    problem: Problem
    maximum: Maximum
    singular: bool
    coefficients: Floats  # (p,)
    root: Floats  # (q, q) takes the standardised effects of all factors to the user's
    alpha: float  # 1 / θ
    loglik: float

    @property
    def random_cov(self) -> Floats:
        """(q, q) of all factors."""
        return self.root.dot(self.root.T)

    @cached_property
    def effects(self) -> list[Effects]:
        """For each grouping factor."""
        all_modes = self.problem.integrator.modes(self.maximum.point.state)
        pairs = zip(self.problem.columns, all_modes, strict=True)
        return [Effects(self.root[own, own], modes) for own, modes in pairs]

    @cached_property
    def linear_predictor(self) -> Floats:
        """(N,) with those effects."""
        predictor = self.problem.panel.x @ self.coefficients + self.problem.offset
        for factor, effects in zip(self.problem.factors, self.effects, strict=True):
            predictor += np.einsum("na,na->n", factor.z, effects.modes().take(factor.codes, axis=0))
        return predictor


def solve(problem: Problem, nodes: int = 1) -> Solution:
    parameters, covariance = _starting_values(problem)
    start = problem.evaluate(parameters, None, nodes)
    if isinstance(problem.integrator, SeveralFactors) and math.isfinite(start.value):
        maximum = _search_with_several_factors(problem, problem.integrator, start)
    else:
        maximum = maximise(partial(problem.evaluate, nodes=nodes), start, covariance)
    point, singular = _onto_boundary(problem, maximum.point, nodes)
    if problem.has_theta:
        point = _onto_poisson(problem, point, nodes)

    return Solution(
        problem=problem,
        maximum=Maximum(point, maximum.covariance, maximum.steps, maximum.converged),
        singular=singular,
        coefficients=problem.to_coefficients.dot(point.parameters[: problem.p]),
        root=problem.to_effects.dot(problem.root(point.parameters)),
        alpha=problem.alpha(point.parameters),
        loglik=problem.loglik(point),
    )


def _starting_values(problem: Problem) -> tuple[Floats, Floats]:
    """Parameters by least squares on the link of the responses, and a guess at their covariance."""
    linked, information = _linked_proportions(problem) if problem.family.has_trials else _log_counts(problem)
    sd = (0.3 if problem.link == "log" else 1.0) / math.sqrt(problem.q)
    rows, columns = problem.entries
    of_root = [sd * (a == b) for a, b in zip(rows.tolist(), columns.tolist(), strict=True)]
    of_alpha = [math.sqrt(_STARTING_ALPHA)] if problem.has_theta else []
    parameters = np.array([0.0] * problem.p + of_root + of_alpha)
    response = linked - problem.offset
    information = information * problem.row_weights
    covariance = start_coefficients(problem.x, response, information, parameters, problem.panel.n_subjects)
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
    """The link of each row's proportion, and its information."""
    proportions, information = shrunken_proportions(problem.counts, problem.row_weights)
    return LINKS[problem.link].apply(proportions), information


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
        sds, axes = eigen(problem.root(point.parameters)[block])  # an SD may have either sign
        for size, k in sorted((abs(sd), k) for k, sd in enumerate(sds.tolist())):
            if not size < small_sd:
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
