"""The latent class mixture: each subject follows one of several logistic regressions."""

from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.estimators.competitors.rows import Rows
from workbench.estimators.gee.families import logistic
from workbench.estimators.grouped_gee.mixture import fit_mixture

_MOST_ITERATIONS = 5000


class LatentClasses(NamedTuple):
    coefficients: Floats  # (classes, p)
    posterior: Floats  # (classes, m)
    loglik: float
    iterations: int
    converged: bool

    def predict(self, x: Floats) -> Floats:
        """The posterior mean, for one new row (m, p) of each subject."""
        return (self.posterior * logistic(self.coefficients @ x.T)).sum(axis=0)


def fit_latent_classes(rows: Rows, labels: Ints) -> LatentClasses:
    """EM from first `labels`, with classes of equal prior weight and rows independent within a class."""
    size = np.sqrt((rows.x**2).mean(axis=0))
    x, shares = np.ascontiguousarray((rows.x / size).T), np.eye(labels.max() + 1)[:, labels]
    found = fit_mixture("binomial", rows.y, x, np.zeros(len(rows.y)), shares, _MOST_ITERATIONS, rows.offsets)
    return LatentClasses(found.coefficients / size, *found[1:])
