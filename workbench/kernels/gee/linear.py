"""Least squares that come before a fit: over all rows, and for each subject."""

import math

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.kernels.jit import kernel
from workbench.kernels.linalg import cholesky, cholesky_solve

_LEAST_INFORMATION = 0.05  # in rows: with less, a subject's own coefficient is mostly noise


@kernel
def orthonormalise(x: Floats, response: Floats) -> tuple[Floats, Floats, Floats]:
    """Modified Gram-Schmidt, in place: `x` (p, N) becomes Q with QQ' = N I, and `response` its residual.

    Returns R, for which the design was Q'R; its inverse; and the response's coefficients on Q.
    """
    p, n = x.shape
    triangle, inverse, coefficients = np.zeros((p, p)), np.zeros((p, p)), np.zeros(p)
    for j in range(p + 1):
        column = x[j] if j < p else response
        for k in range(min(j + 1, p)):
            share = 0.0
            for t in range(n):
                share += x[k, t] * column[t] / n
            if k < j:
                for t in range(n):
                    column[t] -= share * x[k, t]
            else:
                share = math.sqrt(share)
                for t in range(n):
                    column[t] /= share
            if j < p:
                triangle[k, j] = share
            else:
                coefficients[k] = share
    for j in range(p):
        for i in range(j, -1, -1):
            entry = 1.0 if i == j else 0.0
            for k in range(i + 1, j + 1):
                entry -= triangle[i, k] * inverse[k, j]
            inverse[i, j] = entry / triangle[i, i]
    return triangle, inverse, coefficients


@kernel
def own_coefficients(x: Floats, y: Floats, firsts: Ints, counts: Ints) -> tuple[Floats, int]:
    """(m, p): each subject's regression of y on the orthonormal x (p, N), and how many were shrunk.

    A subject with too few rows, or with a covariate that hardly varies, gets a prior worth one row.
    """
    p, shrunk = len(x), 0
    out, factor = np.zeros((len(counts), p)), np.zeros((p, p))
    for i in range(len(counts)):
        rows = range(np.uint64(firsts[i]), np.uint64(firsts[i] + counts[i]))
        for prior in range(2):
            for a in range(p):
                out[i, a] = 0.0
                for t in rows:
                    out[i, a] += x[a, t] * y[t]
                for b in range(a + 1):
                    entry = float(prior) if a == b else 0.0
                    for t in rows:
                        entry += x[a, t] * x[b, t]
                    factor[a, b] = entry
            determined = cholesky(factor) and counts[i] >= p + 2
            for a in range(p):
                determined = determined and factor[a, a] ** 2 >= _LEAST_INFORMATION
            if determined:
                break
            shrunk += 1 - prior
        cholesky_solve(factor, out[i])
    return out, shrunk
