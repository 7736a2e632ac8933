"""The rows of a GLM or a GEE at its solution, as Bell and McCaffrey's correction reads them."""

from collections.abc import Callable, Iterator

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.data.panel import Panel
from workbench.estimators.common.clusters import (
    ClusterRows,
    Clusters,
    require_memory_for_covariances,
    rows_of_equal_clusters,
)
from workbench.estimators.common.families import LINKS, Family, per_trial
from workbench.estimators.common.weights import relative_sampling_weights, subject_weights

Correlation = Callable[[Ints], Floats]  # (c or 1, n, n) the working correlation of the rows numbered (c, n)


def dense_clusters(
    panel: Panel, family: Family, link: str, coefficients: Floats, correlation: Correlation
) -> Clusters:
    """Each subject with its whole working covariance. Sampling weights scale the rows by their roots."""
    require_memory_for_covariances(panel.counts)
    eta = panel.x @ coefficients + (0.0 if panel.linear_offset is None else panel.linear_offset)
    means = LINKS[link].mean(eta)
    sds = np.sqrt(family.variance(means) / (1.0 if panel.trials is None else panel.trials))
    root_weights = np.sqrt(relative_sampling_weights(panel))
    design = (root_weights * LINKS[link].slope(eta))[:, None] * panel.x
    residuals = root_weights * (per_trial(panel) - means)

    def batches() -> Iterator[ClusterRows]:
        for positions, rows in rows_of_equal_clusters(panel.offsets):
            covariance = sds[rows][:, :, None] * correlation(rows) * sds[rows][:, None]
            yield ClusterRows(positions, design[rows], residuals[rows], covariance)

    return Clusters.from_rows(batches(), subject_weights(panel), np.eye(len(coefficients)), panel.subjects)


def independence(rows: Ints) -> Floats:
    """The `Correlation` of independent rows."""
    return np.eye(rows.shape[1])[None]
