"""Pool the subjects of an MMRM by their pattern of visits, as estimators/mmrm/patterns.py describes."""

import math

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.kernels.dense import add_column_products, add_combination, add_multiple
from workbench.kernels.jit import kernel
from workbench.kernels.linking import helper

_NEGLIGIBLE = 1e-14  # the share of a column's sum of squares that rounding can leave unexplained


@kernel(no_cfunc_wrapper=True)
def pool_subjects(
    rows: Floats, places: Ints, weights: Floats, order: Ints, counts: Floats, firsts: Ints, bounds: Ints,
    pooled: Floats,
) -> int:  # fmt: skip
    """Fill in each pattern's weighted count, first subject and pseudo-subjects. Returns how many there are.

    `order` lists the subjects pattern by pattern. The four results start as zeros, with room for a pattern
    for each subject. A row of `pooled` (m, T k) holds a pseudo-subject's T rows, one after another.
    """
    n_visits = places.shape[1]
    width = rows.shape[1]
    g = end = 0
    for rank in range(len(order)):
        subject = order[rank]
        if end == bounds[g]:
            firsts[g] = subject
        counts[g] += weights[subject]
        scale = math.sqrt(weights[subject])
        is_last = rank + 1 == len(order)
        for visit in range(n_visits):
            row = places[subject, visit]
            is_last = is_last or (row < 0) != (places[order[rank + 1], visit] < 0)
            for column in range(width):
                pooled[end, visit * width + column] = scale * rows[row, column]
        end += 1
        if is_last:
            if end - bounds[g] > n_visits + 2:  # fewer subjects would hardly shrink
                end = bounds[g] + _condense(pooled[bounds[g] : end])
            g += 1
            bounds[g] = end
    return g


@helper
def _condense(subjects: Floats) -> int:
    """Overwrite the first rows with a pivoted Cholesky factor of the cross-products, and count those rows.

    In a trial there are about T + 3.
    """
    size = subjects.shape[1]
    gram = np.zeros((size, size))
    add_column_products(gram, 1.0, subjects)
    explained = np.zeros(size)  # the share of each column's sum of squares
    at_pivot = np.zeros(size)
    for rank in range(len(subjects)):
        pivot = 0
        most_left = 0.0
        for j in range(size):
            subjects[rank, j] = 0.0
            if gram[j, j] > 0 and 1 - explained[j] > most_left:
                pivot = j
                most_left = 1 - explained[j]
        if most_left < _NEGLIGIBLE:
            return rank if rank else 1
        for k in range(rank):
            at_pivot[k] = subjects[k, pivot]
        scale = 1 / math.sqrt(most_left * gram[pivot, pivot])
        add_multiple(subjects[rank], scale, gram[pivot])
        add_combination(subjects[rank], -scale, at_pivot, subjects[:rank])
        for j in range(size):
            explained[j] += subjects[rank, j] * subjects[rank, j] / gram[j, j]
        explained[pivot] = 1.0
    return len(subjects)
