"""What the likelihood needs from the subjects who share a covariance, and how to get it for any structure.

The letters are those of likelihood.py. Each trace is a sum over patterns of T x T matrices.
"""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from workbench.arrays import Floats
from workbench.estimators.mmrm.patterns import Patterns
from workbench.estimators.mmrm.structures import Structure
from workbench.kernels.mmrm import DESIGN, RESIDUAL, pattern_products, solve_patterns

_MANY_VISITS = 16  # beyond which an array of T⁴ numbers is worth avoiding


class Weighted(NamedTuple):
    """One arm at its k parameters `theta`."""

    theta: Floats
    log_det: float  # log|V|
    gram: Floats  # (p + 1, p + 1) [X y]'V⁻¹[X y]
    state: Any  # what the arm keeps for the derivatives


class ArmSums(NamedTuple):
    """One arm's part of the derivatives, before the corrections for β."""

    score: Floats  # (k,)
    traces: Floats  # (k, k) the part of tr(S V_i S V_j) that is a sum over subjects
    quadratic: Floats  # (k, k) and that of the observed information's other terms
    products: Floats  # (k, p + 1, p + 1) [XR r]'V⁻¹V_iV⁻¹[XR r]


class Arm(ABC):
    """The algebra of one arm's V. [X y] times a `transform` is [XR r]."""

    @abstractmethod
    def weigh(self, theta: Floats) -> Weighted | None:
        """None if some subject's covariance is not positive definite."""

    @abstractmethod
    def sums(self, weighted: Weighted, transform: Floats, reml: bool) -> ArmSums: ...

    @abstractmethod
    def second_order(self, weighted: Weighted, transform: Floats, theta_cov: Floats) -> Floats:
        """(p, p) the sum of `theta_cov`[i, j] R'X'V⁻¹V_iV⁻¹V_jV⁻¹XR."""


class DenseArm(Arm):
    """Inverts the covariance of each pattern. Its state is (G, T, T) V⁻¹ and (R, T, p + 1) V⁻¹[X y]."""

    def __init__(self, patterns: Patterns, structure: Structure) -> None:
        self._patterns = patterns
        self._structure = structure
        self._flat_rows = patterns.rows.reshape(-1, patterns.rows.shape[2])

    def weigh(self, theta: Floats) -> Weighted | None:
        seen, counts, rows, bounds, *_ = self._patterns
        sigma = self._structure.matrix(theta)
        precisions = np.zeros((len(seen), *sigma.shape))
        solved = np.zeros(rows.shape)
        log_det = solve_patterns(sigma, seen, counts, bounds, rows, np.empty(sigma.shape), precisions, solved)
        if not math.isfinite(log_det):
            return None
        gram = self._flat_rows.T.dot(solved.reshape(self._flat_rows.shape))
        return Weighted(theta, log_det, gram, (precisions, solved))

    def sums(self, weighted: Weighted, transform: Floats, reml: bool) -> ArmSums:
        precisions, solved = weighted.state
        width = len(transform)
        derivatives = self._structure.derivatives(weighted.theta)
        flat = derivatives.reshape(len(derivatives), -1)

        columns = solved.reshape(-1, width).dot(transform).reshape(solved.shape)  # V⁻¹[XR r]
        lefts = np.empty((len(precisions), 2, *precisions.shape[1:]))
        sigma_score = np.zeros(precisions.shape[1:])
        patterns = self._patterns
        pattern_products(columns, patterns.bounds, patterns.counts, precisions, reml, lefts, sigma_score)

        traces = _traces(lefts, precisions, derivatives)
        quadratic = traces[RESIDUAL] - self._structure.curvature(weighted.theta, sigma_score)
        products = flat.dot(_by_pair_of_visits(columns)).reshape(-1, width, width)
        return ArmSums(flat.dot(sigma_score.ravel()), traces[DESIGN], quadratic, products)

    def second_order(self, weighted: Weighted, transform: Floats, theta_cov: Floats) -> Floats:
        precisions, solved = weighted.state
        p = len(transform) - 1
        derivatives = self._structure.derivatives(weighted.theta)
        weighted_derivatives = np.tensordot(theta_cov, derivatives, 1)
        middle = np.zeros_like(precisions)
        for left, right in zip(derivatives, weighted_derivatives, strict=True):
            middle += left @ precisions @ right
        solved_design = solved[:, :, :p]
        right_part = middle.repeat(np.diff(self._patterns.bounds), axis=0) @ solved_design
        root = transform[:p, :p]
        return root.T @ (solved_design.reshape(-1, p).T @ right_part.reshape(-1, p)) @ root


def _traces(lefts: Floats, right: Floats, derivatives: Floats) -> Floats:
    """(2, k, k) for each half of `lefts`, the sum over patterns of tr(left V_i right V_j)."""
    k, n_visits, _ = derivatives.shape
    flat = derivatives.reshape(k, -1)
    size = n_visits**2
    if n_visits > _MANY_VISITS and k <= n_visits + 1:
        sums = [(lefts @ (derivative @ right)[:, None]).sum(axis=0) for derivative in derivatives]
        return flat @ np.stack(sums, axis=3).reshape(2, size, k)
    pairs = lefts.reshape(-1, 2 * size).T.dot(right.reshape(-1, size))
    pairs = pairs.reshape(2, n_visits, n_visits, n_visits, n_visits).transpose(1, 3, 0, 2, 4)
    halves = flat.dot(pairs.reshape(size, 2 * size))
    return halves.reshape(2 * k, size).dot(flat.T).reshape(k, 2, k).swapaxes(0, 1)


def _by_pair_of_visits(columns: Floats) -> Floats:
    """(T², k²) for each two visits, the cross-products of the k columns at one with those at the other."""
    n, n_visits, k = columns.shape
    flat = columns.reshape(n, -1)
    return flat.T.dot(flat).reshape(n_visits, k, n_visits, k).transpose(0, 2, 1, 3).reshape(-1, k * k)
