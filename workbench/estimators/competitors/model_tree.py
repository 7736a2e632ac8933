"""The mixed model tree (Fokkema et al. 2018): a logistic regression in each leaf, and a random intercept."""

import math
from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.data.panel import Panel
from workbench.estimators.competitors.rows import Rows
from workbench.estimators.gee.families import logistic
from workbench.estimators.glmm.problem import Problem
from workbench.estimators.glmm.solve import solve
from workbench.kernels.logistic.maximise import maximise, prefix_logliks

_LEVEL = 0.05
_TRIM = 0.1
_LEAST_ROWS = 30
_PRECISION = 1e-4  # of a prior that keeps a separated node finite
_TOLERANCE = 1e-3
_MOST_ROUNDS = 100


class Split(NamedTuple):
    """Rows whose `column` is at most `threshold` go left. A leaf is None."""

    column: int
    threshold: float
    left: "Split | None"
    right: "Split | None"


class ModelTree(NamedTuple):
    root: Split | None
    coefficients: Floats  # (leaves, p), from left to right
    intercepts: Floats  # (m,)
    variance: float
    loglik: float
    iterations: int
    converged: bool

    def predict(self, x: Floats) -> Floats:
        """For one new row (m, p) of each subject."""
        return logistic((x * self.coefficients[find_leaves(self.root, x)[0]]).sum(axis=1) + self.intercepts)


def fit_model_tree(rows: Rows) -> ModelTree:
    """Grow the tree with the intercepts as an offset, refit its leaves with the variance, and repeat.

    It stops when the log-likelihood returns to an earlier value, which also ends a cycle of trees.
    """
    fits: list[ModelTree] = []
    intercepts = np.zeros(len(rows.offsets) - 1)
    for rounds in range(1, _MOST_ROUNDS + 1):
        root = _grow(rows.x, rows.y, np.repeat(intercepts, np.diff(rows.offsets)))
        if fits and root == fits[-1].root:
            return fits[-1]
        fit = _fit_leaves(rows, root, rounds)
        intercepts = fit.intercepts
        if any(abs(fit.loglik - earlier.loglik) < _TOLERANCE for earlier in fits):
            return fit
        fits.append(fit)
    return fits[-1]._replace(converged=False)


def _fit_leaves(rows: Rows, root: Split | None, rounds: int) -> ModelTree:
    """The mixed model with coefficients for each leaf. A split may leave a covariate constant in a leaf."""
    (n, p), (leaves, count) = rows.x.shape, find_leaves(root, rows.x)
    blocks = np.zeros((n, count, p))
    blocks[np.arange(n), leaves] = rows.x
    design = blocks.reshape(n, -1)
    _, sizes, axes = np.linalg.svd(np.linalg.qr(design, "r"))
    kept = sizes > 1e-12 * sizes[0]
    basis = axes[kept].T / sizes[kept]
    panel = Panel(y=rows.y, x=design @ basis, z=np.ones((n, 1)), offsets=rows.offsets)
    mixed = solve(Problem(panel, "binomial", "logit"))
    beta, variance = (basis @ mixed.coefficients).reshape(count, p), mixed.random_cov[0, 0]
    return ModelTree(root, beta, mixed.effects[:, 0], variance, mixed.loglik, rounds, mixed.summit.converged)


def find_leaves(node: Split | None, x: Floats) -> tuple[Ints, int]:
    """Each row's leaf, and the number of leaves."""
    if node is None:
        return np.zeros(len(x), np.int64), 1
    (left, on_left), (right, on_right) = find_leaves(node.left, x), find_leaves(node.right, x)
    return np.where(x[:, node.column] <= node.threshold, left, on_left + right), on_left + on_right


def _grow(x: Floats, y: Floats, offset: Floats) -> Split | None:
    n, columns = len(x), np.flatnonzero(np.ptp(x, axis=0))
    if n < 2 * _LEAST_ROWS or not len(columns):
        return None
    basis, singular, _ = np.linalg.svd(x / np.maximum(np.abs(x).max(axis=0), 1e-300), full_matrices=False)
    basis = np.ascontiguousarray(basis[:, singular > 1e-8 * singular[0]]) * math.sqrt(n)
    k = basis.shape[1]
    beta = np.zeros(k)
    maximise(basis, y, offset, 0, n, _PRECISION, 1e-12, beta, np.zeros((k, k)), np.zeros((2, k)))
    scores = (y - logistic(offset + basis @ beta))[:, None] * basis
    p_value, column = min((instability_p_value(scores, x[:, j]), j) for j in columns)
    if p_value * len(columns) >= _LEVEL:
        return None

    order = np.argsort(x[:, column], kind="stable")
    left, right = (
        prefix_logliks(basis[way], y[way], offset[way], _LEAST_ROWS, _PRECISION)
        for way in (order, order[::-1])
    )
    sorted_values = x[order, column]
    logliks = np.where(np.diff(sorted_values) > 0, (left + right[::-1])[1:-1], -np.inf)
    threshold = float(sorted_values[logliks.argmax()])
    goes_left = x[:, column] <= threshold
    return Split(int(column), threshold, *(_grow(x[s], y[s], offset[s]) for s in (goes_left, ~goes_left)))


def instability_p_value(scores: Floats, values: Floats) -> float:
    """Andrews's sup-LM test that the scores (n, k) do not drift along `values`.

    The p-value is the tail approximation for the supremum of a squared, standardised Bessel bridge.
    """
    n, k = scores.shape
    order, edge = np.argsort(values, kind="stable"), max(math.ceil(_TRIM * n), _LEAST_ROWS)
    cuts = np.flatnonzero(np.diff(values[order]) > 0) + 1
    cuts = cuts[(cuts >= edge) & (cuts <= n - edge)]
    sums = np.cumsum(scores[order], axis=0)[cuts - 1]
    squares = ((sums @ np.linalg.pinv(scores.T @ scores, hermitian=True)) * sums).sum(axis=1)
    statistic = (squares * n * n / (cuts * (n - cuts))).max(initial=0.0)
    if statistic <= k + 2:  # far from the tail, where the approximation does not hold
        return 1.0
    density = math.exp(k / 2 * math.log(statistic / 2) - statistic / 2 - math.lgamma(k / 2))
    return min(1.0, density * ((1 - k / statistic) * 2 * math.log((n - edge) / edge) + 2 / statistic))
