"""Three rivals of grouped GEE that are built from models that we have.

They are a GEE in each of some fixed groups, a mixture of logistic regressions, and a logistic mixed model.
"""

from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.data.checks import require_subjects
from workbench.data.panel import Panel
from workbench.errors import require_count
from workbench.estimators.common.families import FAMILIES, FamilyName, logistic
from workbench.estimators.competitors.binary_rows import BinaryRows
from workbench.estimators.gee.correlation import CorrelationName
from workbench.estimators.gee.estimator import gee
from workbench.estimators.gee.problem import prepare
from workbench.estimators.gee.result import GeeFit
from workbench.estimators.glmm.estimator import glmm
from workbench.estimators.grouped_gee.mixture import fit_mixture
from workbench.estimators.grouped_gee.starts import kmeans_labels, subject_points

_MAX_EM_ITERATIONS = 5000


def cluster_subjects(panel: Panel, family: FamilyName, n_groups: int, rng: np.random.Generator) -> Ints:
    """(m,) labels from 0, by k-means of the subjects' own coefficients: grouped GEE's first start."""
    require_count("groups", n_groups)
    require_subjects(panel, 2 * n_groups, f"a fit with {n_groups} groups")
    problem = prepare(panel, family, "independence")
    labels = kmeans_labels(subject_points(problem), n_groups, rng)
    return labels[np.argsort(problem.order)]


def fit_groups(panel: Panel, labels: Ints, family: FamilyName, correlation: CorrelationName) -> list[GeeFit]:
    """One GEE for each label from 0 up, each with a correlation of its own."""
    groups = (panel.take(np.flatnonzero(labels == label)) for label in range(labels.max() + 1))
    return [gee(group, family=family, correlation=correlation) for group in groups]


class LatentClasses(NamedTuple):
    """The latent class mixture: each subject follows one of several logistic regressions."""

    coefficients: Floats  # (classes, p)
    posterior: Floats  # (classes, m)
    loglik: float
    iterations: int
    converged: bool

    def predict(self, x: Floats) -> Floats:
        """The posterior mean, for one new row (m, p) of each subject."""
        return (self.posterior * logistic(self.coefficients @ x.T)).sum(axis=0)


def fit_latent_classes(rows: BinaryRows, labels: Ints) -> LatentClasses:
    """EM from first `labels`, with classes of equal prior weight and rows independent within a class."""
    sizes = np.sqrt((rows.x**2).mean(axis=0))
    x = np.ascontiguousarray((rows.x / sizes).T)
    first_posterior = np.eye(labels.max() + 1)[:, labels]
    no_offset = np.zeros(len(rows.y))
    mixture = fit_mixture(
        FAMILIES["binomial"], rows.y, x, no_offset, first_posterior, _MAX_EM_ITERATIONS, rows.offsets
    )
    return LatentClasses(*mixture._replace(coefficients=mixture.coefficients / sizes))


class MixedLogistic(NamedTuple):
    """The logistic mixed model in which every coefficient is random."""

    coefficients: Floats  # (p,)
    modes: Floats  # (m, p) conditional modes of the random effects
    converged: bool

    def predict(self, x: Floats) -> Floats:
        """For one new row (m, p) of each subject."""
        return logistic((x * (self.coefficients + self.modes)).sum(axis=1))


def fit_mixed_logistic(rows: BinaryRows, z: Floats) -> MixedLogistic:
    """By Laplace's approximation, with the design `z` for the random effects."""
    fit = glmm(Panel(y=rows.y, x=rows.x, z=z, offsets=rows.offsets))
    return MixedLogistic(fit.coef(), fit.effects, fit.converged)
