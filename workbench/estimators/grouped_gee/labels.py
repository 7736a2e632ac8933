"""Partitions of subjects, as labels from 0: how two of them are matched, and how far they agree."""

import numpy as np

from workbench.arrays import Floats, Ints


def overlaps(first: Ints, second: Ints, count: int = 0) -> Ints:
    """A square table, with at least `count` rows, of the subjects that have each pair of labels."""
    size = max(count, int(first.max()) + 1, int(second.max()) + 1)
    return np.bincount(first * size + second, minlength=size * size).reshape(size, size)


def match(reference: Ints, labels: Ints, count: int = 0) -> Ints:
    """For each label of `reference`, its partner among `labels`, such that the most subjects agree."""
    from scipy.optimize import linear_sum_assignment

    return linear_sum_assignment(overlaps(reference, labels, count), maximize=True)[1]


def disagreement(first: Ints, second: Ints) -> float:
    """The share of pairs of subjects that are together in one partition and apart in the other."""
    both, in_first, in_second = _together(first, second)
    return float(in_first + in_second - 2 * both)


def adjusted_rand(first: Ints, second: Ints) -> float:
    """Hubert and Arabie's index: 1 for the same partition, and 0 on average for unrelated ones."""
    both, in_first, in_second = _together(first, second)
    chance, most = in_first * in_second, (in_first + in_second) / 2
    return float((both - chance) / (most - chance)) if most > chance else 1.0


def _together(first: Ints, second: Ints) -> Floats:
    """The shares of pairs that are together in both partitions, in the first, and in the second."""
    table, m = overlaps(first, second), len(first)
    squares = [sizes @ sizes for sizes in (table.ravel(), table.sum(axis=1), table.sum(axis=0))]
    return (np.array(squares) - m) / (m * (m - 1))


def in_order_of_appearance(labels: Ints) -> Ints:
    """The distinct labels, as they first occur."""
    return np.argsort(np.unique(labels, return_index=True)[1])
