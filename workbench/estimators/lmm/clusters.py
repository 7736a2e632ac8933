"""Each subject's information and score under a fitted linear mixed model, for robust errors.

With several grouping factors, the subjects are the levels of the outermost one.
"""

from collections.abc import Iterator

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.data.panel import Panel
from workbench.estimators.common.clusters import (
    ClusterRows,
    Clusters,
    require_memory_for_covariances,
    require_memory_for_matrices,
    rows_of_equal_clusters,
    with_random_effects,
)
from workbench.estimators.common.weights import subject_weights
from workbench.estimators.lmm.multilevel import Multilevel
from workbench.estimators.lmm.multilevel_solve import MultilevelSolution
from workbench.estimators.lmm.solved import Solved


def one_factor_clusters(panel: Panel, solved: Solved) -> Clusters:
    p = len(panel.x_names)
    residuals = panel.y - panel.x @ solved.estimate[:p]
    relative_cov = solved.effects[0].covariance() / solved.estimate[-1]
    batches = [
        with_random_effects(positions, panel.x[rows], residuals[rows], panel.z[rows], relative_cov)
        for positions, rows in rows_of_equal_clusters(panel.offsets)
    ]
    return Clusters.from_rows(batches, subject_weights(panel), np.eye(p), panel.subjects)


def multilevel_clusters(model: Multilevel, fit: MultilevelSolution, with_rows: bool) -> Clusters:
    """The work is linear in rows, unless a correction needs each subject's covariance of its rows."""
    panel = model.panel
    known = (subject_weights(panel), model.scaling.beta_map, panel.subjects)
    if with_rows:
        require_memory_for_covariances(panel.counts)
        return Clusters.from_rows(_dense_clusters(model, fit), *known)

    # With white noise, V⁻¹A is A less Z times the predicted effects of A's columns.
    p = len(panel.x_names)
    require_memory_for_matrices(panel.n_subjects, p)
    remainders = model.rows - model.times_z(model.times_cov(fit.cov, fit.unweighted(model).loadings))
    whitening = model.noise.whitening(fit.phi, model.order)
    in_panel_order = np.argsort(model.order)
    design = whitening.apply(model.rows[:, :p].T)[:, in_panel_order]
    solved = whitening.apply(remainders.T)[:, in_panel_order]
    products = np.array([np.add.reduceat(column * solved, panel.offsets[:-1], axis=1) for column in design])
    by_subject = products.transpose(2, 0, 1)  # (m, p, p + 1) X'V⁻¹[X y]
    return Clusters.from_information(by_subject[:, :, :p], by_subject @ fit.to_residual, *known)


def _dense_clusters(model: Multilevel, fit: MultilevelSolution) -> Iterator[ClusterRows]:
    columns = model.rows[np.argsort(model.order)]
    for positions, rows in rows_of_equal_clusters(model.panel.offsets):
        own = columns[rows]
        yield ClusterRows(positions, own[:, :, :-1], own @ fit.to_residual, _covariances(model, fit, rows))


def _covariances(model: Multilevel, fit: MultilevelSolution, rows: Ints) -> Floats:
    """(c, n, n) V, for the (c, n) rows of c subjects."""

    def same_level(codes: Ints) -> np.ndarray:
        return codes[rows][:, :, None] == codes[rows][:, None, :]

    noise = model.noise
    sds = noise.row_sds(fit.phi, rows)
    covariance = sds[:, :, None] * sds[:, None, :]
    if noise.series is None:
        covariance *= np.eye(rows.shape[1])
    else:
        assert model.panel.time is not None
        times = model.panel.time[rows]
        gaps = np.where(
            same_level(noise.series.factor.codes), np.abs(times[:, :, None] - times[:, None, :]), np.inf
        )
        covariance *= noise.correlation(fit.phi, gaps)
    for factor, part in zip(model.factors, model.in_cov, strict=True):
        z = factor.z[rows] @ model.scaling.random.matrix[part, part]
        covariance += same_level(factor.codes) * (z @ fit.cov[part, part] @ z.mT)
    return covariance
