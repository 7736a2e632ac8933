"""The data of the subjects who share a covariance, pooled by their pattern of visits.

The likelihood sees a pattern's subjects only through their number and the cross-products of their
rows of [X y]. So a few stand-ins with the same cross-products replace them, and after that no work
depends on the number of subjects.
"""

from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpstrf

from workbench.arrays import Floats, Ints

_FEW = 40  # subjects of one pattern, who are cheaper to keep than to replace


class Patterns(NamedTuple):
    """G patterns of T visits, with R stand-ins in all."""

    seen: np.ndarray  # (G, T) whether the pattern has the visit
    counts: Floats  # (G,) the weighted number of subjects
    rows: Floats  # (R, T, p + 1) each stand-in's [X y], zero at the visits that it lacks
    bounds: Ints  # (G + 1,) each pattern's first stand-in, and then R
    together: Floats  # (T, T) the weighted number of subjects seen at both visits
    moments: Floats  # (T, T) the mean over them of the product of y at the two


def pool(rows: Floats, places: Ints, weights: Floats) -> Patterns:
    """`places` (m, T) says which of `rows` each subject has at each visit. Row -1 is all zeros."""
    keys = np.packbits(places >= 0, axis=1)
    order = np.lexsort(keys.T)
    keys, places, weights = keys[order], places[order], weights[order]
    edges = np.concatenate(([True], (keys[1:] != keys[:-1]).any(axis=1), [True])).nonzero()[0]
    subjects = rows.take(places, axis=0)
    subjects *= np.sqrt(weights)[:, None, None]
    parts = [_stand_ins(subjects[first:end]) for first, end in pairwise(edges.tolist())]
    stand_ins, bounds = np.concatenate(parts), np.array([0, *accumulate(map(len, parts))])
    seen, counts = places[edges[:-1]] >= 0, np.add.reduceat(weights, edges[:-1])
    y, together = stand_ins[:, :, -1], counts * seen.T @ seen
    return Patterns(seen, counts, stand_ins, bounds, together, y.T @ y / np.maximum(together, 1e-300))


def _stand_ins(subjects: Floats) -> Floats:
    """The rows of a pivoted Cholesky factor of the cross-products. In a trial there are about T + 3."""
    m, n_visits, width = subjects.shape
    if m <= max(_FEW, n_visits + width):
        return subjects
    flat = subjects.reshape(m, -1)
    gram = flat.T @ flat
    scale = np.sqrt(gram.diagonal()) + 1e-150
    factor, pivots, rank, _ = dpstrf(gram / scale / scale[:, None], tol=1e-14)
    rank = max(rank, 1)
    result = np.empty((rank, len(gram)))
    result[:, pivots - 1] = np.triu(factor[:rank])
    return (result * scale).reshape(rank, n_visits, width)
