"""All that the tests need from the fit: a few numbers for each subject."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.errors import InputError
from workbench.estimators.wiser.scan.laws import Histogram, histogram
from workbench.kernels.scan.scores import subject_scores

_WELL_CONDITIONED = 1e5


@dataclass(frozen=True)
class Part:
    """The mean, or the variance. Its k parameters, and its intercept, are scaled to unit information.

    A covariate g that is fixed within subjects adds g_i times `own[i]` to the score of its coefficient.
    """

    own: Floats  # (m,) the score of the part's intercept
    own_information: Floats  # (m,)
    scores: Floats  # (m, k)
    cross: Floats  # (m, k) the information between the intercept and the parameters
    gradient: Floats  # (k,) the sum of the scores
    meat: Floats  # (k, k) the sum of their outer products
    law: Histogram  # of `own`


@dataclass(frozen=True)
class NullModel:
    subjects: pd.Index  # those that have weight, under the name of their column if it is known
    weights: Floats
    parts: tuple[Part, Part]
    correlation: float  # of their `own`


def null_model(panel: Panel, beta: Floats, tau: Floats, random_cov: Floats) -> NullModel:
    name = None if panel.design is None else panel.design.model.subject
    if panel.weights is not None and not panel.weights.all():
        panel = panel.take(np.flatnonzero(panel.weights))
    weights = np.ones(panel.n_subjects) if panel.weights is None else panel.weights.copy()
    variance = panel.w if panel.w.shape[1] else np.ones((panel.n_obs, 1))
    (x, _), (z, z_factor), (w, _) = map(_orthonormal, (panel.x, panel.z, variance))
    p, q = x.shape[1], z.shape[1]
    ones = np.ones(panel.n_obs)
    level = np.concatenate((ones @ x, ones @ w, np.zeros(q * (q + 1) // 2)))  # adds 1 to both predictors
    if level[:p] @ level[:p] < (1 - 1e-6) * panel.n_obs:
        raise InputError(
            "A scan needs an intercept in the mean, or each candidate would be tested for the missing "
            "intercept too. Remove the 0 or -1 from the formula, and fit again."
        )
    sizes, axes = np.linalg.eigh(z_factor @ random_cov @ z_factor.T)
    root = np.ascontiguousarray(axes * np.sqrt(sizes.clip(0)))
    residuals, precisions = panel.y - panel.x @ beta, np.exp(-(variance @ tau))
    scores, cross, information = subject_scores(
        x, z, w, residuals, precisions, panel.offsets, weights, root, level
    )

    def part(chosen: slice) -> Part:
        white = np.linalg.inv(np.linalg.cholesky(information[chosen, chosen])).T
        unit = np.sqrt(weights @ cross[:, chosen] @ level[chosen])
        own, own_information = (
            scores[:, chosen] @ level[chosen] / unit,
            cross[:, chosen] @ level[chosen] / unit**2,
        )
        u, c = scores[:, chosen] @ white, cross[:, chosen] @ (white / unit)
        return Part(own, own_information, u, c, weights @ u, u.T * weights @ u, histogram(own, weights))

    mean, within = part(slice(p)), part(slice(p, None))
    pooled = np.cov(mean.own, within.own, aweights=weights)
    correlation = pooled[0, 1] / np.sqrt(pooled[0, 0] * pooled[1, 1])
    return NullModel(pd.Index(panel.subjects, name=name), weights, (mean, within), correlation)


def _orthonormal(columns: Floats) -> tuple[Floats, Floats]:
    """Q, row-major, and R with `columns` = QR. The tests depend on the columns only through their span."""
    gram = columns.T @ columns
    lengths = np.sqrt(gram.diagonal())
    factor: Any
    if np.linalg.cond(gram / np.outer(lengths, lengths)) < _WELL_CONDITIONED:
        factor = np.linalg.cholesky(gram).T  # much faster
    else:
        factor = np.linalg.qr(columns, mode="r")
    return np.ascontiguousarray(columns @ np.linalg.inv(factor)), factor
