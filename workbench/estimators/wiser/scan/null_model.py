"""All that a scan needs from the WiSER fit: a few scores for each subject, computed once.

A candidate g is fixed within subjects. So subject i's score for its coefficient is g_i times that subject's
score for the intercept, and no test needs to look at the rows again.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.errors import InputError
from workbench.estimators.common.weights import subject_weights, without_zero_weights
from workbench.estimators.wiser.scan.distributions import Histogram, histogram
from workbench.kernels.scan.scores import subject_scores

_MAX_CHOLESKY_CONDITION = 1e5


@dataclass(frozen=True)
class Submodel:
    """The mean, or the variance. Its k parameters, and its intercept, are scaled to unit information."""

    intercept_scores: Floats  # (m,)
    intercept_information: Floats  # (m,)
    scores: Floats  # (m, k)
    cross_information: Floats  # (m, k) between the intercept and the parameters
    gradient: Floats  # (k,) the sum of the scores
    meat: Floats  # (k, k) the sum of their outer products
    histogram: Histogram  # of the intercept's scores


@dataclass(frozen=True)
class NullModel:
    """The fit without any candidate."""

    subjects: pd.Index  # those that have weight, under the name of their column if it is known
    weights: Floats
    submodels: tuple[Submodel, Submodel]  # the mean, and the variance
    correlation: float  # of their intercepts' scores


def null_model(panel: Panel, beta: Floats, tau: Floats, random_cov: Floats) -> NullModel:
    id_column = None if panel.design is None else panel.design.model.subject
    panel = without_zero_weights(panel)
    weights = subject_weights(panel).copy()
    variance_design = panel.w if panel.w.shape[1] else np.ones((panel.n_obs, 1))
    x, _ = _orthonormal(panel.x)
    z, z_factor = _orthonormal(panel.z)
    w, _ = _orthonormal(variance_design)
    p, q = x.shape[1], z.shape[1]

    # The change in the parameters that adds 1 to every mean and to every log variance.
    ones = np.ones(panel.n_obs)
    intercept = np.concatenate((ones @ x, ones @ w, np.zeros(q * (q + 1) // 2)))
    if intercept[:p] @ intercept[:p] < (1 - 1e-6) * panel.n_obs:  # the columns of x do not span a constant
        raise InputError(
            "A scan needs an intercept in the mean, or each candidate would be tested for the missing "
            "intercept too. Remove the 0 or -1 from the formula, and fit again."
        )

    eigenvalues, eigenvectors = np.linalg.eigh(z_factor @ random_cov @ z_factor.T)
    root = np.ascontiguousarray(eigenvectors * np.sqrt(eigenvalues.clip(0)))
    residuals = panel.y - panel.x @ beta
    precisions = np.exp(-(variance_design @ tau))
    scores, cross, information = subject_scores(
        x, z, w, residuals, precisions, panel.offsets, weights, root, intercept
    )
    mean, within = (
        _submodel(scores[:, part], cross[:, part], information[part, part], intercept[part], weights)
        for part in (slice(p), slice(p, None))
    )
    covariance = np.cov(mean.intercept_scores, within.intercept_scores, aweights=weights)
    correlation = covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1])
    return NullModel(pd.Index(panel.subjects, name=id_column), weights, (mean, within), correlation)


def _submodel(
    scores: Floats, cross: Floats, information: Floats, intercept: Floats, weights: Floats
) -> Submodel:
    """Scale the results of the kernel `subject_scores` to unit information."""
    whitener = np.linalg.inv(np.linalg.cholesky(information)).T
    intercept_scale = np.sqrt(weights @ cross @ intercept)
    intercept_scores = scores @ intercept / intercept_scale
    white_scores = scores @ whitener
    return Submodel(
        intercept_scores=intercept_scores,
        intercept_information=cross @ intercept / intercept_scale**2,
        scores=white_scores,
        cross_information=cross @ (whitener / intercept_scale),
        gradient=weights @ white_scores,
        meat=white_scores.T * weights @ white_scores,
        histogram=histogram(intercept_scores, weights),
    )


def _orthonormal(columns: Floats) -> tuple[Floats, Floats]:
    """Q, row-major, and R with `columns` = QR. The tests depend on the columns only through their span."""
    gram = columns.T @ columns
    lengths = np.sqrt(gram.diagonal())
    factor: Any
    if np.linalg.cond(gram / np.outer(lengths, lengths)) < _MAX_CHOLESKY_CONDITION:
        factor = np.linalg.cholesky(gram).T  # much faster
    else:
        factor = np.linalg.qr(columns, mode="r")
    return np.ascontiguousarray(columns @ np.linalg.inv(factor)), factor
