"""The pairwise lasso (after Zhu, Tang and Qu 2021), along a minimum spanning tree of the subjects."""

from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.data.panel import Panel
from workbench.data.size_limits import require_memory
from workbench.estimators.common.families import logistic
from workbench.estimators.competitors.binary_rows import BinaryRows, binary_rows
from workbench.kernels.logistic.tree_lasso import (
    accumulate,
    loglik_derivatives,
    solve_quadratic,
    subtree_sums,
)

_PATH = np.geomspace(1, 1e-4, 30)  # the penalties that are tried, as parts of the one that fuses all subjects
_GLM_ITERATIONS = 25
_MAX_STEPS = 100


class PairwiseLasso(NamedTuple):
    """A logistic regression for each subject, with neighbours in the tree drawn toward each other."""

    coefficients: Floats  # (m, p)
    parents: Ints  # (m,) each subject's neighbour toward the root, subject 0, which is its own parent
    penalties: Floats  # (m, p) on the differences from the parent, at the chosen point of the path
    bic: float
    converged: bool

    def predict(self, x: Floats) -> Floats:
        """For one new row (m, p) of each subject."""
        return logistic((x * self.coefficients).sum(axis=1))


def fit_pairwise_lasso(panel: Panel) -> PairwiseLasso:
    """Maximise the log-likelihood less Σ penalty |difference|, at the penalty with the least BIC."""
    order, parents = _spanning_tree(_own_estimates(binary_rows(panel)))
    rows = binary_rows(panel.take(order))
    scales = _column_sds(rows, parents)

    # With every difference held at zero, the slopes show the penalty at which the first one is set free.
    theta, _, _ = _solve(rows, parents, 1e100 * scales, np.zeros_like(scales))
    _, scores, _ = _derivatives(rows, accumulate(parents, theta))
    slopes = subtree_sums(parents, scores)
    largest = (np.abs(slopes[1:]) / scales[1:]).max()

    panel_order = np.argsort(order)
    best = None
    for penalties in largest * _PATH[:, None, None] * scales:
        theta, loglik, converged = _solve(rows, parents, penalties, theta)
        complexity = np.log(panel.n_obs) * np.count_nonzero(theta)
        bic = complexity - 2 * loglik
        if best is None or bic < best.bic:
            beta = accumulate(parents, theta)[panel_order]
            best = PairwiseLasso(beta, order[parents][panel_order], penalties[panel_order], bic, converged)
        if complexity > best.bic:  # so many differences would lose even with a perfect fit
            break
    assert best is not None
    return best


def _solve(rows: BinaryRows, parents: Ints, penalties: Floats, theta: Floats) -> tuple[Floats, float, bool]:
    """Proximal Newton from `theta`. Returns the differences, the log-likelihood and whether it converged."""
    best = -np.inf
    best_theta = theta
    for _ in range(_MAX_STEPS):
        beta = accumulate(parents, theta)
        loglik, scores, information = _derivatives(rows, beta)
        value = loglik - (penalties * np.abs(theta)).sum()
        if abs(value - best) < 1e-9 * len(rows.y):
            return theta, loglik, True
        if value < best:
            theta = (theta + best_theta) / 2
            continue
        best = value
        best_theta = theta
        linear = scores + np.einsum("iab,ib->ia", information, beta)
        theta = solve_quadratic(parents, information, linear, penalties, theta)
    return theta, loglik, False


def _derivatives(rows: BinaryRows, beta: Floats) -> tuple[float, Floats, Floats]:
    return loglik_derivatives(rows.x, rows.y, np.zeros(len(rows.y)), rows.offsets, beta)


def _own_estimates(rows: BinaryRows) -> Floats:
    """(m, p) subject-wise logistic fits. A separated subject stops where R's `glm` would, far out."""
    m = len(rows.offsets) - 1
    beta = np.zeros((m, rows.x.shape[1]))
    last_deviance = np.full(m, np.inf)
    moving = np.ones(m, bool)
    for _ in range(_GLM_ITERATIONS):
        eta = (rows.x * np.repeat(beta, np.diff(rows.offsets), axis=0)).sum(axis=1)
        deviance = 2 * np.add.reduceat(np.logaddexp(0, eta) - rows.y * eta, rows.offsets[:-1])
        moving &= last_deviance - deviance > 1e-8 * (deviance + 0.1)
        _, scores, information = _derivatives(rows, beta)
        beta[moving] += np.linalg.solve(information[moving], scores[moving, :, None])[:, :, 0]
        last_deviance = deviance
    return beta


def _spanning_tree(points: Floats) -> tuple[Ints, Ints]:
    """Prim's algorithm: the points in the order that they join, and each one's parent within that order."""
    from scipy.spatial.distance import cdist

    m = len(points)
    require_memory(8 * m * m, f"The pairwise lasso of {m:,} subjects", "Use fewer subjects.")
    distances = cdist(points, points)
    order = np.zeros(m, np.int64)
    parents = np.zeros(m, np.int64)
    to_tree = np.full(m, np.inf)  # each point's distance from the tree so far
    nearest = np.zeros(m, np.int64)  # and where in `order` its nearest point of the tree is
    for k in range(1, m):
        newest = order[k - 1]
        distances[:, newest] = to_tree[newest] = np.inf
        nearest[distances[newest] < to_tree] = k - 1
        np.minimum(to_tree, distances[newest], out=to_tree)
        order[k] = to_tree.argmin()
        parents[k] = nearest[order[k]]
    return order, parents


def _column_sds(rows: BinaryRows, parents: Ints) -> Floats:
    """(m, p): the SD of each difference's design column, when the free parameter is the subjects' mean.

    That column is x times (1 - f) in the rows below the edge and -f in the others, where f is the part of the
    subjects below it. The root has no edge, and so no penalty.
    """
    n = len(rows.y)
    m = len(parents)
    below = subtree_sums(parents, np.ones((m, 1))) / m
    sums = subtree_sums(parents, np.add.reduceat(rows.x, rows.offsets[:-1]))
    squares = subtree_sums(parents, np.add.reduceat(rows.x**2, rows.offsets[:-1]))
    mean = (sums - below * sums[0]) / n
    mean_square = ((1 - below) ** 2 * squares + below**2 * (squares[0] - squares)) / n
    return np.sqrt(np.maximum(mean_square - mean**2, 0))
