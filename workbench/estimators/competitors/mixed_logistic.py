"""The logistic mixed model, by the Laplace approximation."""

from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats
from workbench.estimators.competitors.rows import Rows
from workbench.estimators.gee.families import logistic
from workbench.kernels.logistic.laplace import laplace

_GRADIENT_TOLERANCE = 1e-6  # for each subject


class MixedLogistic(NamedTuple):
    coefficients: Floats  # (p,)
    random_cov: Floats  # (q, q)
    modes: Floats  # (m, q) conditional modes of the random effects
    loglik: float
    iterations: int
    converged: bool

    def predict(self, x: Floats) -> Floats:
        """For one new row (m, p) of each subject, when every coefficient is random."""
        return logistic((x * (self.coefficients + self.modes)).sum(axis=1))


def fit_mixed_logistic(rows: Rows, z: Floats) -> MixedLogistic:
    """logit P(y = 1) = x'β + z'b, where each subject's b is normal with an unstructured covariance."""
    from scipy.optimize import minimize

    (n, p), q, m = rows.x.shape, z.shape[1], len(rows.offsets) - 1
    # In orthonormal columns one start and one tolerance suit all data.
    to_beta, to_effects = (np.linalg.pinv(np.linalg.qr(each, "r")) * np.sqrt(n) for each in (rows.x, z))
    x, z, lower = rows.x @ to_beta, z @ to_effects, np.tri(q, dtype=bool)
    factor, modes, d_fixed, d_a = np.eye(q), np.zeros((m, q)), np.zeros(n), np.zeros((n, q))

    def objective(parameters: Floats) -> tuple[float, Floats]:
        factor[lower] = parameters[p:]
        loglik = laplace(z @ factor, rows.y, x @ parameters[:p], rows.offsets, modes, d_fixed, d_a)
        return -loglik / m, np.concatenate([d_fixed @ x, (z.T @ d_a)[lower]]) / -m

    start = np.concatenate([(4 * rows.y - 2) @ x / n, factor[lower]])
    options = {"gtol": _GRADIENT_TOLERANCE, "ftol": 0.0, "maxiter": 500, "maxcor": 20}
    found = minimize(objective, start, jac=True, method="L-BFGS-B", options=options)
    value, gradient = objective(found.x)
    root = to_effects @ factor
    converged = bool(np.abs(gradient).max() < 100 * _GRADIENT_TOLERANCE)
    return MixedLogistic(
        to_beta @ found.x[:p], root @ root.T, modes @ root.T, -m * value, found.nit, converged
    )
