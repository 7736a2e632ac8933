"""Pool the subjects of an MMRM by their pattern of visits.

The likelihood sees the subjects of one pattern only through their number and the cross-products of their
rows of [X y]. So a few pseudo-subjects with the same cross-products replace them, and after that no work
depends on the number of subjects.
"""

from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpstrf

from workbench.arrays import Floats, Ints
from workbench.estimators.mmrm.scaling import ScaledRows

_MAX_KEPT = 40  # subjects of one pattern, who are cheaper to keep than to replace


class Patterns(NamedTuple):
    """The data of one arm: G patterns of T visits, with R pseudo-subjects in all."""

    seen: np.ndarray  # (G, T) whether the pattern has the visit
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
    keys = np.packbits(places >= 0, axis=1)
    order = np.lexsort(keys.T)
    keys = keys.take(order, axis=0)
    places = places.take(order, axis=0)
    weights = weights.take(order)
    is_new_pattern = (keys[1:] != keys[:-1]).any(axis=1)
    bounds = np.concatenate(([True], is_new_pattern, [True])).nonzero()[0]
    firsts = bounds[:-1]

    subjects = rows.take(places, axis=0)
    if np.count_nonzero(weights != 1):
        subjects *= np.sqrt(weights)[:, None, None]
    pseudo_subjects, bounds = _condensed(subjects, bounds)

    seen = places.take(firsts, axis=0) >= 0
    counts = np.add.reduceat(weights, firsts)
    together = (counts * seen.T).dot(seen)
    y = pseudo_subjects[:, :, -1].copy()
    moments = y.T.dot(y) / np.maximum(together, 1e-300)
    return Patterns(seen, counts, pseudo_subjects, bounds, together, moments)


def _condensed(subjects: Floats, bounds: Ints) -> tuple[Floats, Ints]:
    """The same two arrays, with pseudo-subjects in place of the subjects of each large pattern."""
    _, n_visits, width = subjects.shape
    max_kept = max(_MAX_KEPT, n_visits + width)
    if (bounds[1:] - bounds[:-1]).max() <= max_kept:
        return subjects, bounds
    by_pattern = [subjects[first:end] for first, end in pairwise(bounds.tolist())]
    by_pattern = [own if len(own) <= max_kept else _pseudo_subjects(own) for own in by_pattern]
    return np.concatenate(by_pattern), np.array([0, *accumulate(map(len, by_pattern))])


def _pseudo_subjects(subjects: Floats) -> Floats:
    """The rows of a pivoted Cholesky factor of the cross-products. In a trial there are about T + 3."""
    m, n_visits, width = subjects.shape
    flat = subjects.reshape(m, -1)
    gram = flat.T @ flat
    scale = np.sqrt(gram.diagonal()) + 1e-150
    factor, pivots, rank, _ = dpstrf(gram / scale / scale[:, None], tol=1e-14)
    rank = max(rank, 1)
    unpivoted = np.empty((rank, len(gram)))
    unpivoted[:, pivots - 1] = np.triu(factor[:rank])  # LAPACK counts from 1
    return (unpivoted * scale).reshape(rank, n_visits, width)
