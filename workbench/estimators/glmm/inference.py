"""The covariance of a GLMM's estimates, and whether the design determines those of the random effects."""

from itertools import combinations_with_replacement

import numpy as np
import pandas as pd

from workbench.arrays import Floats
from workbench.estimators.common.optimiser import Maximum
from workbench.estimators.glmm.problem import Problem
from workbench.kernels.glmm.fit import fill_variance_jacobian


def covariance_of_estimates(problem: Problem, maximum: Maximum) -> Floats:
    """Of the coefficients, the free entries of the random effects' covariance and any θ: the delta method."""
    p = problem.p
    parameters = maximum.point.parameters
    jacobian = np.zeros(maximum.covariance.shape)
    jacobian[:p, :p] = problem.to_coefficients
    root = problem.root(parameters)
    fill_variance_jacobian(problem.to_effects, root, problem.directions, *problem.entries, p, jacobian)
    if problem.alpha(parameters) > 0:
        jacobian[-1, -1] = -2 / parameters[-1] ** 3
    return jacobian.dot(maximum.covariance).dot(jacobian.T) / problem.weight_unit


def is_identified(problem: Problem) -> bool:
    """Whether every change of the random effects' covariance Σ changes ZΣZ'."""
    q = problem.q
    if q == 1:
        return True
    # The squared size of ZEZ' is a quadratic form in the direction E.
    form = np.zeros((q, q, q, q))
    for j, k in combinations_with_replacement(range(len(problem.factors)), 2):
        first = problem.columns[j]
        second = problem.columns[k]
        sums = _cross_products(problem, j, k)
        products = np.tensordot(sums, sums, (2, 2))
        form[first, first, second, second] = products.transpose(0, 2, 1, 3)
        form[second, second, first, first] = products.transpose(1, 3, 0, 2)
    values = np.linalg.eigvalsh(problem.directions @ form.reshape(q * q, -1) @ problem.directions.T)
    return bool(values[0] > 1e-13 * values[-1])


def _cross_products(problem: Problem, j: int, k: int) -> Floats:
    """(q_j, q_k, cells) Z_j'Z_k, in the rows of each combination of the levels of the factors j and k."""
    first = problem.factors[j]
    second = problem.factors[k]
    cells = first.codes if j == k else pd.factorize(first.codes * second.n_levels + second.codes)[0]
    left = problem.z[problem.columns[j]] * (problem.row_weights > 0)
    right = problem.z[problem.columns[k]]
    return np.array([[np.bincount(cells, one * other) for other in right] for one in left])
