"""The pairwise lasso (after Zhu, Tang and Qu 2021), along a minimum spanning tree of the subjects."""

from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.data.memory import require_memory
from workbench.data.panel import Panel
from workbench.estimators.competitors.rows import Rows, binary_rows
from workbench.estimators.gee.families import logistic
from workbench.kernels.logistic.tree_lasso import accumulate, expand, solve_quadratic, subtree_sums

_PATH = np.geomspace(1, 1e-4, 30)
_GLM_ITERATIONS = 25
_MOST_STEPS = 100


class PairwiseLasso(NamedTuple):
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
    rows, log_n = binary_rows(panel.take(order)), np.log(panel.n_obs)
    scales = _column_sds(rows, parents)
    theta, _, _ = _solve(rows, parents, 1e100 * scales, np.zeros_like(scales))
    slopes = subtree_sums(parents, _expand(rows, accumulate(parents, theta))[1])
    largest = (np.abs(slopes[1:]) / scales[1:]).max()

    best, place = None, np.argsort(order)
    for penalties in largest * _PATH[:, None, None] * scales:
        theta, loglik, converged = _solve(rows, parents, penalties, theta)
        complexity = log_n * np.count_nonzero(theta)
        if best is None or complexity - 2 * loglik < best.bic:
            beta = accumulate(parents, theta)[place]
            best = PairwiseLasso(
                beta, order[parents][place], penalties[place], complexity - 2 * loglik, converged
            )
        if complexity > best.bic:  # so many differences would lose even with a perfect fit
            break
    assert best is not None
    return best


def _solve(rows: Rows, parents: Ints, penalties: Floats, theta: Floats) -> tuple[Floats, float, bool]:
    """Proximal Newton from `theta`. Returns the differences, the log-likelihood and whether it converged."""
    best, kept = -np.inf, theta
    for _ in range(_MOST_STEPS):
        beta = accumulate(parents, theta)
        loglik, scores, information = _expand(rows, beta)
        value = loglik - (penalties * np.abs(theta)).sum()
        if abs(value - best) < 1e-9 * len(rows.y):
            return theta, loglik, True
        if value < best:
            theta = (theta + kept) / 2
            continue
        best, kept = value, theta
        linear = scores + np.einsum("iab,ib->ia", information, beta)
        theta = solve_quadratic(parents, information, linear, penalties, theta)
    return theta, loglik, False


def _expand(rows: Rows, beta: Floats) -> tuple[float, Floats, Floats]:
    return expand(rows.x, rows.y, np.zeros(len(rows.y)), rows.offsets, beta)


def _own_estimates(rows: Rows) -> Floats:
    """(m, p) subject-wise logistic fits. A separated subject stops where R's `glm` would, far out."""
    m, p = len(rows.offsets) - 1, rows.x.shape[1]
    beta, last, moving = np.zeros((m, p)), np.full(m, np.inf), np.ones(m, bool)
    for _ in range(_GLM_ITERATIONS):
        eta = (rows.x * np.repeat(beta, np.diff(rows.offsets), axis=0)).sum(axis=1)
        deviance = 2 * np.add.reduceat(np.logaddexp(0, eta) - rows.y * eta, rows.offsets[:-1])
        moving &= last - deviance > 1e-8 * (deviance + 0.1)
        _, scores, information = _expand(rows, beta)
        beta[moving] += np.linalg.solve(information[moving], scores[moving, :, None])[:, :, 0]
        last = deviance
    return beta


def _spanning_tree(points: Floats) -> tuple[Ints, Ints]:
    """Prim's algorithm: the points in the order that they join, and each one's parent within that order."""
    from scipy.spatial.distance import cdist

    m = len(points)
    require_memory(8 * m * m, f"The pairwise lasso of {m:,} subjects", "Use fewer subjects.")
    distances, order, parents = cdist(points, points), np.zeros(m, np.int64), np.zeros(m, np.int64)
    reach, nearest = np.full(m, np.inf), np.zeros(m, np.int64)
    for k in range(1, m):
        last = order[k - 1]
        distances[:, last] = reach[last] = np.inf
        nearest[distances[last] < reach] = k - 1
        np.minimum(reach, distances[last], out=reach)
        order[k] = reach.argmin()
        parents[k] = nearest[order[k]]
    return order, parents


def _column_sds(rows: Rows, parents: Ints) -> Floats:
    """(m, p): the SD of each difference's design column, when the free parameter is the subjects' mean.

    That column is x times (1 - f) in the rows below the edge and -f in the others, f being the share of
    subjects below it. The root has no edge, and so no penalty.
    """
    n, m = len(rows.y), len(parents)
    share = subtree_sums(parents, np.ones((m, 1))) / m
    sums, squares = (
        subtree_sums(parents, np.add.reduceat(v, rows.offsets[:-1])) for v in (rows.x, rows.x**2)
    )
    mean_square = ((1 - share) ** 2 * squares + share**2 * (squares[0] - squares)) / n
    return np.sqrt(np.maximum(mean_square - ((sums - share * sums[0]) / n) ** 2, 0))
