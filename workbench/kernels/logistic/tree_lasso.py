"""A logistic regression for each subject, with a lasso on the differences along the edges of a tree.

Subjects are numbered so that a parent comes before its children. `theta[0]` is the root's coefficients and
`theta[i]` is subject i's less its parent's. The tree makes each Newton step linear in subjects.
"""

import math

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.kernels.jit import kernel
from workbench.kernels.logistic.regression import add_rows

_DAMPING = 1e-8  # keeps a separated subject's information invertible, and does not move the solution


@kernel
def accumulate(parents: Ints, theta: Floats) -> Floats:
    """Each subject's coefficients."""
    beta = theta.copy()
    for i in range(1, len(beta)):
        for k in range(beta.shape[1]):
            beta[i, k] += beta[parents[i], k]
    return beta


@kernel
def subtree_sums(parents: Ints, values: Floats) -> Floats:
    """For each subject, the sum of `values` (m, p) over itself and its descendants."""
    sums = values.copy()
    for i in range(len(sums) - 1, 0, -1):
        for k in range(sums.shape[1]):
            sums[parents[i], k] += sums[i, k]
    return sums


@kernel
def loglik_derivatives(
    x: Floats, y: Floats, offset: Floats, offsets: Ints, beta: Floats
) -> tuple[float, Floats, Floats]:
    """The log-likelihood, and each subject's score and information."""
    m, p = beta.shape
    loglik = 0.0
    scores = np.zeros((m, p))
    information = np.zeros((m, p, p))
    for i in range(m):
        loglik += add_rows(x, y, offset, offsets[i], offsets[i + 1], beta[i], scores[i], information[i])
        for a in range(p):
            information[i, a, a] += _DAMPING
            for b in range(a):
                information[i, b, a] = information[i, a, b]
    return loglik, scores, information


@kernel
def solve_quadratic(
    parents: Ints, information: Floats, linear: Floats, penalties: Floats, start: Floats
) -> Floats:
    """The θ that minimises Σ (β'Sβ / 2 - linear'β) + Σ penalties |θ|, by active sets from `start`."""
    m, p = start.shape
    theta = start.copy()
    signs = np.zeros((m, p))  # zero for a difference that is held at zero
    for i in range(m):
        for k in range(p):
            if i == 0 or theta[i, k] > 0:  # the root has no penalty, and is always free
                signs[i, k] = 1.0
            elif theta[i, k] < 0:
                signs[i, k] = -1.0
    for _ in range(20 * m * p):
        target, slopes = _solve_with_signs(parents, information, linear, penalties, signs)

        # Move toward the target, but only until some difference reaches zero. That one is then held there.
        fraction = 1.0
        edge = term = 0
        for i in range(1, m):
            for k in range(p):
                if target[i, k] * signs[i, k] < 0:
                    reaches_zero = theta[i, k] / (theta[i, k] - target[i, k])
                    if reaches_zero < fraction:
                        fraction = reaches_zero
                        edge, term = i, k
        for i in range(m):
            for k in range(p):
                theta[i, k] += fraction * (target[i, k] - theta[i, k])
        if edge:
            theta[edge, term] = signs[edge, term] = 0.0
            continue

        # At the target, free the held difference whose slope exceeds its penalty most.
        largest_ratio = 1 + 1e-7
        for i in range(1, m):
            for k in range(p):
                if signs[i, k] == 0 and abs(slopes[i, k]) > largest_ratio * penalties[i, k]:
                    largest_ratio = abs(slopes[i, k]) / penalties[i, k]
                    edge, term = i, k
        if not edge:
            break
        signs[edge, term] = math.copysign(1.0, slopes[edge, term])
    return theta


@kernel
def _solve_with_signs(
    parents: Ints, information: Floats, linear: Floats, penalties: Floats, signs: Floats
) -> tuple[Floats, Floats]:
    """The minimum over the differences that have a sign, and the downhill slope there in each difference.

    From the leaves up, each subtree's free differences are eliminated, which leaves a quadratic in its
    parent's coefficients. Substitution then runs from the root down.
    """
    m, p = signs.shape
    curvature = information.copy()
    slopes = linear.copy()
    rows = np.zeros((m, p, p))
    constants = np.zeros((m, p))
    for i in range(m - 1, -1, -1):
        for k in range(p):
            if signs[i, k] == 0:
                continue
            pivot = curvature[i, k, k]
            constants[i, k] = (slopes[i, k] - penalties[i, k] * signs[i, k]) / pivot
            for a in range(p):
                rows[i, k, a] = curvature[i, k, a] / pivot
            for a in range(p):
                slopes[i, a] -= rows[i, k, a] * pivot * constants[i, k]
                for b in range(p):
                    curvature[i, a, b] -= rows[i, k, a] * pivot * rows[i, k, b]
        if i == 0:
            break
        for a in range(p):
            slopes[parents[i], a] += slopes[i, a]
            for b in range(p):
                curvature[parents[i], a, b] += curvature[i, a, b]
    theta = np.zeros((m, p))
    beta = np.zeros((m, p))
    for i in range(m):
        if i > 0:
            for a in range(p):
                beta[i, a] = beta[parents[i], a]
                for b in range(p):
                    slopes[i, a] -= curvature[i, a, b] * beta[parents[i], b]
        for k in range(p - 1, -1, -1):
            if signs[i, k] != 0:
                change = constants[i, k]
                for a in range(p):
                    change -= rows[i, k, a] * beta[i, a]
                theta[i, k] = change
                beta[i, k] += change
    return theta, slopes
