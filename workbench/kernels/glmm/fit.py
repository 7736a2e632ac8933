"""The small steps before and after a GLMM's search, each of which would be many short calls to NumPy."""

import math

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.kernels.dense import add_column_products, cross, inverse_factor, lower_gram, product
from workbench.kernels.jit import kernel


@kernel(no_cfunc_wrapper=True)
def shrunken_proportions(counts: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Each row's proportion, and its binomial variance. One average trial keeps it off 0 and 1.

    `counts` (2, N) holds the successes and the failures.
    """
    n = len(weights)
    all_successes = 0.5
    all_trials = 1.0
    for row in range(n):
        all_successes += weights[row] * counts[0, row]
        all_trials += weights[row] * (counts[0, row] + counts[1, row])
    proportions = np.empty(n)
    variances = np.empty(n)
    for row in range(n):
        trials = counts[0, row] + counts[1, row]
        proportions[row] = (counts[0, row] + all_successes / all_trials) / (trials + 1)
        variances[row] = trials * proportions[row] * (1 - proportions[row])
    return proportions, variances


@kernel(no_cfunc_wrapper=True)
def start_coefficients(
    x: Floats, response: Floats, information: Floats, parameters: Floats, other_precision: float
) -> Floats:
    """Regress `response` on the orthonormal `x` (p, N), into the first p `parameters`.

    Returns a guess at the covariance of all of them. That of the coefficients is the inverse of I + X'WX,
    where W holds the `information`.
    """
    p, n = x.shape
    size = len(parameters)
    weighted = np.zeros((size, n))
    for j in range(p):
        total = 0.0
        for row in range(n):
            total += x[j, row] * response[row]
            weighted[j, row] = x[j, row] * math.sqrt(information[row])
        parameters[j] = total / n
    precision = lower_gram(weighted)
    for j in range(size):
        precision[j, j] += 1.0 if j < p else other_precision
    covariance = np.zeros((size, size))
    add_column_products(covariance, 1.0, inverse_factor(precision))
    return covariance


@kernel(no_cfunc_wrapper=True)
def fill_variance_jacobian(
    to_effects: Floats, root: Floats, directions: Floats, rows: Ints, columns: Ints, first: int,
    jacobian: Floats,
) -> None:  # fmt: skip
    """The derivatives of Σ's entries at `rows` and `columns`, along R's `directions`, from place `first` on.

    Σ = T RR T', so along a direction E of R it changes by T ER T' plus the transpose of that.
    """
    q = len(root)
    right = cross(root, to_effects)
    direction = np.empty((q, q))
    for j in range(len(directions)):
        for a in range(q):
            for b in range(q):
                direction[a, b] = directions[j, a * q + b]
        half = product(to_effects, product(direction, right))
        for i in range(len(rows)):
            jacobian[first + i, first + j] = half[rows[i], columns[i]] + half[columns[i], rows[i]]


@kernel(no_cfunc_wrapper=True)
def count_pure_levels(codes: Ints, n_levels: int, counts: Floats, weights: Floats) -> tuple[int, int, int]:
    """How many levels have only successes, how many have only failures, and how many have both."""
    totals = np.zeros((n_levels, 2))
    for row in range(len(codes)):
        totals[codes[row], 0] += weights[row] * counts[0, row]
        totals[codes[row], 1] += weights[row] * counts[1, row]
    only_successes = only_failures = both = 0
    for level in range(n_levels):
        has_success = totals[level, 0] > 0
        has_failure = totals[level, 1] > 0
        only_successes += has_success and not has_failure
        only_failures += has_failure and not has_success
        both += has_success and has_failure
    return only_successes, only_failures, both
