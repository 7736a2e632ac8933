"""Pool the subjects of an MMRM by their pattern of visits.

The likelihood sees the subjects of one pattern only through their number and the cross-products of their
rows of [X y]. So a few pseudo-subjects with the same cross-products replace them, and after that no work
depends on the number of subjects.
"""

from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.estimators.mmrm.scaling import ScaledRows
from workbench.kernels.patterns import pool_subjects


class Patterns(NamedTuple):
    """The data of one arm: G patterns of T visits, with R pseudo-subjects in all."""

    seen: np.ndarray  # (G, T) whether the pattern has the visit; a complete one comes last
    counts: Floats  # (G,) the weighted number of subjects
    rows: Floats  # (R, T, p + 1) each pseudo-subject's [X y], zero at the visits that it lacks
    bounds: Ints  # (G + 1,) each pattern's first pseudo-subject, and then R
    together: Floats  # (T, T) the weighted number of subjects seen at both visits
    moments: Floats  # (T, T) the mean over them of the product of y at the two


def pool_arm(data: ScaledRows, arm: int) -> Patterns:
    in_arm = data.arm == arm
    return pool(data.rows, data.places.compress(in_arm, axis=0), data.weights[in_arm])


def pool(rows: Floats, places: Ints, weights: Floats) -> Patterns:
    """`places` (m, T) says which of `rows` each subject has at each visit. Row -1 is all zeros."""
    m, n_visits = places.shape
    is_seen = places >= 0
    order = np.lexsort(is_seen.T[::-1])
    counts = np.zeros(m)
    firsts = np.zeros(m, np.int64)
    bounds = np.zeros(m + 1, np.int64)
    pooled = np.zeros((m, n_visits * rows.shape[1]))
    n_patterns = pool_subjects(rows, places, weights, order, counts, firsts, bounds, pooled)

    counts = counts[:n_patterns]
    bounds = bounds[: n_patterns + 1]
    pseudo_subjects = pooled[: bounds[-1]].reshape(-1, n_visits, rows.shape[1])
    seen = is_seen.take(firsts[:n_patterns], axis=0)
    together = (counts * seen.T).dot(seen)
    y = pseudo_subjects[:, :, -1].copy()
    moments = y.T.dot(y) / np.maximum(together, 1e-300)
    return Patterns(seen, counts, pseudo_subjects, bounds, together, moments)
