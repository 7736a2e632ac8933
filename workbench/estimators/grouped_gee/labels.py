"""Partitions of subjects, as labels from 0: how two of them are matched, and how far they agree."""

import numpy as np

from workbench.arrays import Floats, Ints


def overlaps(first: Ints, second: Ints, n_groups: int = 0) -> Ints:
    """A square table, with at least `n_groups` rows, of the subjects that have each pair of labels."""
    size = max(n_groups, int(first.max()) + 1, int(second.max()) + 1)
    return np.bincount(first * size + second, minlength=size * size).reshape(size, size)


def match(reference: Ints, labels: Ints, n_groups: int = 0) -> Ints:
    """For each label of `reference`, its partner among `labels`, such that the most subjects agree."""
    from scipy.optimize import linear_sum_assignment

    return linear_sum_assignment(overlaps(reference, labels, n_groups), maximize=True)[1]


def disagreement(first: Ints, second: Ints) -> float:
    """The proportion of pairs of subjects that are together in one partition and apart in the other."""
    both, in_first, in_second = _together(first, second)
    return float(in_first + in_second - 2 * both)


def adjusted_rand(first: Ints, second: Ints) -> float:
    """Hubert and Arabie's index: 1 for the same partition, and 0 on average for unrelated ones."""
    both, in_first, in_second = _together(first, second)
    by_chance = in_first * in_second
    highest = (in_first + in_second) / 2
    return float((both - by_chance) / (highest - by_chance)) if highest > by_chance else 1.0


def _together(first: Ints, second: Ints) -> Floats:
    """The proportions of pairs that are together in both partitions, in the first, and in the second."""
    table = overlaps(first, second)
    m = len(first)
    squares = [sizes @ sizes for sizes in (table.ravel(), table.sum(axis=1), table.sum(axis=0))]
    return (np.array(squares) - m) / (m * (m - 1))


def in_order_of_appearance(labels: Ints, n_groups: int = 0) -> Ints:
    """The distinct labels, as they first occur, and then those below `n_groups` that do not."""
    return np.argsort(np.unique(np.append(labels, np.arange(n_groups)), return_index=True)[1])
