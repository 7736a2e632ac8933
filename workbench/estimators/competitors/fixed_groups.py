"""A GEE in each of some groups that are settled beforehand."""

import numpy as np

from workbench.arrays import Ints
from workbench.data.checks import require_subjects
from workbench.data.panel import Panel
from workbench.errors import require_count
from workbench.estimators.gee.correlation import CorrelationName
from workbench.estimators.gee.estimator import gee
from workbench.estimators.gee.families import FamilyName
from workbench.estimators.gee.problem import prepare
from workbench.estimators.gee.result import GeeFit
from workbench.estimators.grouped_gee.starts import kmeans_labels, subject_points


def cluster_subjects(panel: Panel, family: FamilyName, count: int, rng: np.random.Generator) -> Ints:
    """(m,) labels from 0, by k-means of the subjects' own coefficients: grouped GEE's first start."""
    require_count("groups", count)
    require_subjects(panel, 2 * count, f"a fit with {count} groups")
    problem = prepare(panel, family, "independence")
    return kmeans_labels(subject_points(problem), count, rng)[np.argsort(problem.order)]


def fit_groups(panel: Panel, labels: Ints, family: FamilyName, correlation: CorrelationName) -> list[GeeFit]:
    """One fit for each label from 0 up, each with a correlation of its own."""
    members = (np.flatnonzero(labels == g) for g in range(labels.max() + 1))
    return [gee(panel.take(each), family=family, correlation=correlation) for each in members]
