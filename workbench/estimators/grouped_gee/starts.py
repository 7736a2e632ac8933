"""First partitions: the two of Ito and Sugasawa (2023, Section 2.2), and random ones."""

from typing import Literal

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.estimators.gee.problem import Blocks, Problem
from workbench.estimators.grouped_gee.mixture import fit_mixture
from workbench.kernels.gee.blocks import OFFSET, X, Y
from workbench.kernels.gee.kmeans import kmeans
from workbench.kernels.gee.linear import own_coefficients
from workbench.kernels.lanes import WIDTH

Start = Literal["kmeans", "mixture"]

_KMEANS_RUNS = 20
_MIXTURE_RUNS = 3
_MIXTURE_ITERATIONS = 50


def subject_points(problem: Problem) -> Floats:
    """(m, p): each subject's least-squares coefficients, less the pooled ones, for standardised columns."""
    blocks, triangle = problem.blocks, problem.triangle
    points, shrunk = own_coefficients(blocks.table[X:], problem.working, blocks.firsts, blocks.counts)
    if 2 * shrunk > len(points):  # standardised columns would magnify what the subjects cannot determine
        return points
    # After an intercept, the triangle's first row holds the columns' means and the others their spread.
    centred = int(problem.panel.x_names[0] == "Intercept")
    standardise = np.diag(np.sqrt((triangle[centred:] ** 2).sum(axis=0)))
    standardise[:centred] = triangle[:centred]
    return points @ (standardise @ problem.transform / problem.unit).T


def first_labels(
    start: Start, family: str, blocks: Blocks, points: Floats, count: int, rng: np.random.Generator
) -> Ints:
    if start == "kmeans":
        return kmeans_labels(points, count, rng)
    return _mixture_labels(family, blocks, points, count, rng)


def kmeans_labels(points: Floats, count: int, rng: np.random.Generator) -> Ints:
    """The best of 20 runs of k-means."""
    places = np.arange(count * WIDTH).reshape(WIDTH, count).T.copy() % len(points)
    runs = [kmeans(points, rng.permutation(len(points))[places], _KMEANS_RUNS // 2) for _ in range(2)]
    return min(runs, key=lambda run: run[1])[0]


def random_labels(points: Floats, count: int, rng: np.random.Generator) -> Ints:
    """Each subject joins the nearest of `count` subjects drawn at random."""
    chosen = rng.choice(len(points), count, replace=False)
    centres = points[chosen]
    labels = ((centres * centres).sum(axis=1) - 2 * points @ centres.T).argmin(axis=1)
    labels[chosen] = np.arange(count)
    return labels


def _mixture_labels(
    family: str, blocks: Blocks, points: Floats, count: int, rng: np.random.Generator
) -> Ints:
    """Fit a mixture in which each row has a component, and give each subject that of most of its rows."""
    firsts = np.cumsum(blocks.counts) - blocks.counts
    table = blocks.table[:, np.repeat(blocks.firsts - firsts, blocks.counts) + np.arange(blocks.counts.sum())]
    runs = []
    for _ in range(_MIXTURE_RUNS):
        shares = np.eye(count)[:, np.repeat(random_labels(points, count, rng), blocks.counts)]
        runs.append(fit_mixture(family, table[Y], table[X:], table[OFFSET], shares, most=_MIXTURE_ITERATIONS))
    best = max(runs, key=lambda run: run.loglik)
    return np.add.reduceat(best.shares, firsts, axis=1).argmax(axis=0)
