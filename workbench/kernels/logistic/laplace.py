"""The Laplace approximation to the likelihood of a logistic mixed model, with its exact gradient."""

import math

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.kernels.jit import kernel
from workbench.kernels.linalg import cholesky_inverse, log_determinant
from workbench.kernels.logistic.maximise import maximise


@kernel
def laplace(
    a: Floats, y: Floats, fixed: Floats, offsets: Ints, modes: Floats, d_fixed: Floats, d_a: Floats
) -> float:
    """The log-likelihood of η = fixed + a'u, where each subject's u (q,) is standard normal.

    A subject adds log p(y | u) - u'u / 2 - log det(H) / 2 at its mode, with H = I + Σ w a a'. `modes` (m, q)
    holds the starts and then the modes. `d_fixed` (N,) and `d_a` (N, q) get the derivatives in `fixed` and
    `a`, which allow for the mode's own movement: that matters through H alone.
    """
    q = a.shape[1]
    inverse, work, pull, shift = np.zeros((q, q)), np.zeros((2, q)), np.zeros(q), np.zeros(q)
    means = np.zeros(len(y))
    loglik = 0.0
    for i in range(len(modes)):
        u, rows = modes[i], range(np.uint64(offsets[i]), np.uint64(offsets[i + 1]))
        loglik += maximise(a, y, fixed, offsets[i], offsets[i + 1], 1.0, 1e-18, u, inverse, work)
        loglik -= log_determinant(inverse) / 2
        cholesky_inverse(inverse)
        pull.fill(0.0)
        for t in rows:
            eta, leverage = fixed[t], 0.0
            for j in range(q):
                eta += a[t, j] * u[j]
                solved = 0.0
                for k in range(q):
                    solved += inverse[j, k] * a[t, k]
                d_a[t, j] = solved
                leverage += solved * a[t, j]
            means[t] = mean = 1.0 / (1.0 + math.exp(-eta))
            d_fixed[t] = leverage * mean * (1 - mean) * (mean - 0.5)  # of -log det(H) / 2, in η
            for j in range(q):
                pull[j] += d_fixed[t] * a[t, j]
        for j in range(q):
            shift[j] = 0.0
            for k in range(q):
                shift[j] += inverse[j, k] * pull[k]
        for t in rows:
            residual, weight = y[t] - means[t], means[t] * (1 - means[t])
            d_fixed[t] += residual
            for j in range(q):
                d_fixed[t] -= weight * a[t, j] * shift[j]
            for j in range(q):
                d_a[t, j] = d_fixed[t] * u[j] + residual * shift[j] - weight * d_a[t, j]
    return loglik
