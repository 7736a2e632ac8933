"""The mixed model tree (Fokkema et al. 2018): a logistic regression in each leaf, and a random intercept."""

import math
from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.data.panel import Panel
from workbench.estimators.common.families import logistic
from workbench.estimators.competitors.binary_rows import BinaryRows
from workbench.estimators.glmm.problem import Problem
from workbench.estimators.glmm.solve import solve
from workbench.kernels.logistic.regression import maximise, prefix_logliks

_LEVEL = 0.05  # of the test that a node should be split
_TRIM = 0.1  # the part of a node's rows at each end in which that test looks for no change
_MIN_ROWS = 30  # in a leaf
_PRECISION = 1e-4  # of a prior that keeps a separated node finite
_TOLERANCE = 1e-3
_MAX_ROUNDS = 100


class Split(NamedTuple):
    """Rows whose `column` is at most `threshold` go left. A leaf is None."""

    column: int
    threshold: float
    left: "Split | None"
    right: "Split | None"


class ModelTree(NamedTuple):
    """A fitted tree."""

    root: Split | None
    coefficients: Floats  # (leaves, p), from left to right
    intercepts: Floats  # (m,)
    variance: float
    loglik: float
    iterations: int
    converged: bool

    def predict(self, x: Floats) -> Floats:
        """For one new row (m, p) of each subject."""
        leaves, _ = find_leaves(self.root, x)
        return logistic((x * self.coefficients[leaves]).sum(axis=1) + self.intercepts)


def fit_model_tree(rows: BinaryRows) -> ModelTree:
    """Grow the tree with the intercepts as an offset, refit its leaves with the variance, and repeat.

    It stops when the log-likelihood returns to an earlier value, which also ends a cycle of trees.
    """
    fits: list[ModelTree] = []
    intercepts = np.zeros(len(rows.offsets) - 1)
    for rounds in range(1, _MAX_ROUNDS + 1):
        root = _grow(rows.x, rows.y, np.repeat(intercepts, np.diff(rows.offsets)))
        if fits and root == fits[-1].root:
            return fits[-1]
        fit = _fit_leaves(rows, root, rounds)
        intercepts = fit.intercepts
        if any(abs(fit.loglik - earlier.loglik) < _TOLERANCE for earlier in fits):
            return fit
        fits.append(fit)
    return fits[-1]._replace(converged=False)


def _fit_leaves(rows: BinaryRows, root: Split | None, rounds: int) -> ModelTree:
    """The mixed model with coefficients for each leaf. A split may leave a covariate constant in a leaf."""
    n, p = rows.x.shape
    leaves, n_leaves = find_leaves(root, rows.x)
    by_leaf = np.zeros((n, n_leaves, p))
    by_leaf[np.arange(n), leaves] = rows.x
    design = by_leaf.reshape(n, -1)
    _, singular_values, axes = np.linalg.svd(np.linalg.qr(design, "r"))
    kept = singular_values > 1e-12 * singular_values[0]
    basis = axes[kept].T / singular_values[kept]
    panel = Panel(y=rows.y, x=design @ basis, z=np.ones((n, 1)), offsets=rows.offsets)
    mixed = solve(Problem(panel, "binomial", "logit"))
    return ModelTree(
        root=root,
        coefficients=(basis @ mixed.coefficients).reshape(n_leaves, p),
        intercepts=mixed.effects[0].modes()[:, 0],
        variance=mixed.random_cov[0, 0],
        loglik=mixed.loglik,
        iterations=rounds,
        converged=mixed.maximum.converged,
    )


def find_leaves(node: Split | None, x: Floats) -> tuple[Ints, int]:
    """Each row's leaf, and the number of leaves."""
    if node is None:
        return np.zeros(len(x), np.int64), 1
    left_leaves, n_left = find_leaves(node.left, x)
    right_leaves, n_right = find_leaves(node.right, x)
    goes_left = x[:, node.column] <= node.threshold
    return np.where(goes_left, left_leaves, n_left + right_leaves), n_left + n_right


def _grow(x: Floats, y: Floats, offset: Floats) -> Split | None:
    """Split these rows along the column on which their regression is least stable, if any is, and go on."""
    varying = np.flatnonzero(np.ptp(x, axis=0))
    if len(x) < 2 * _MIN_ROWS or not len(varying):
        return None
    basis = _orthonormal_basis(x)
    scores = _row_scores(basis, y, offset)
    p_value, column = min((instability_p_value(scores, x[:, j]), j) for j in varying)
    if p_value * len(varying) >= _LEVEL:  # Bonferroni's correction
        return None
    threshold = _best_threshold(x[:, column], basis, y, offset)
    left = x[:, column] <= threshold
    right = ~left
    return Split(
        int(column),
        threshold,
        _grow(x[left], y[left], offset[left]),
        _grow(x[right], y[right], offset[right]),
    )


def _orthonormal_basis(x: Floats) -> Floats:
    """(n, k) columns of mean square 1 that span those of `x`, which may be collinear in a node."""
    scaled = x / np.maximum(np.abs(x).max(axis=0), 1e-300)
    basis, singular_values, _ = np.linalg.svd(scaled, full_matrices=False)
    return np.ascontiguousarray(basis[:, singular_values > 1e-8 * singular_values[0]]) * math.sqrt(len(x))


def _row_scores(basis: Floats, y: Floats, offset: Floats) -> Floats:
    """(n, k) each row's score in the logistic regression on all of the rows."""
    n, k = basis.shape
    beta = np.zeros(k)
    maximise(basis, y, offset, 0, n, _PRECISION, 1e-12, beta, np.zeros((k, k)), np.zeros((2, k)))
    return (y - logistic(offset + basis @ beta))[:, None] * basis


def _best_threshold(values: Floats, basis: Floats, y: Floats, offset: Floats) -> float:
    """The cut of `values` at which regressions on the two sides have the highest likelihood."""
    rising = np.argsort(values, kind="stable")
    falling = rising[::-1]
    left = prefix_logliks(basis[rising], y[rising], offset[rising], _MIN_ROWS, _PRECISION)
    right = prefix_logliks(basis[falling], y[falling], offset[falling], _MIN_ROWS, _PRECISION)
    sorted_values = values[rising]
    can_cut = np.diff(sorted_values) > 0
    logliks = np.where(can_cut, (left + right[::-1])[1:-1], -np.inf)
    return float(sorted_values[logliks.argmax()])


def instability_p_value(scores: Floats, values: Floats) -> float:
    """Andrews's sup-LM test that the scores (n, k) do not drift along `values`.

    The p-value is the tail approximation for the supremum of a squared, standardised Bessel bridge.
    """
    n, k = scores.shape
    order = np.argsort(values, kind="stable")
    edge = max(math.ceil(_TRIM * n), _MIN_ROWS)
    cuts = np.flatnonzero(np.diff(values[order]) > 0) + 1
    cuts = cuts[(cuts >= edge) & (cuts <= n - edge)]
    sums = np.cumsum(scores[order], axis=0)[cuts - 1]
    squares = ((sums @ np.linalg.pinv(scores.T @ scores, hermitian=True)) * sums).sum(axis=1)
    statistic = (squares * n * n / (cuts * (n - cuts))).max(initial=0.0)
    if statistic <= k + 2:  # far from the tail, where the approximation does not hold
        return 1.0
    density = math.exp(k / 2 * math.log(statistic / 2) - statistic / 2 - math.lgamma(k / 2))
    return min(1.0, density * ((1 - k / statistic) * 2 * math.log((n - edge) / edge) + 2 / statistic))
