"""First partitions: the two of Ito and Sugasawa (2023, Section 2.2), and random ones."""

from typing import Literal

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.estimators.common.families import FAMILIES
from workbench.estimators.gee.blocks import BlockLayout
from workbench.estimators.gee.problem import Problem
from workbench.estimators.grouped_gee.mixture import fit_mixture
from workbench.kernels.gee.blocks import OFFSET, X, Y
from workbench.kernels.grouped_gee.starts import kmeans, own_coefficients
from workbench.kernels.lanes import WIDTH

Start = Literal["kmeans", "mixture"]

_KMEANS_RUNS = 20
_MIXTURE_RUNS = 3
_MIXTURE_ITERATIONS = 50


def subject_points(problem: Problem) -> Floats:
    """(m, p): each subject's least-squares coefficients, less the pooled ones, for standardised columns."""
    blocks = problem.blocks
    triangle = problem.triangle
    points, n_shrunk = own_coefficients(
        blocks.table[X:], problem.start_residuals, blocks.firsts, blocks.counts
    )
    if 2 * n_shrunk > len(points):  # standardised columns would magnify what the subjects cannot determine
        return points
    # After an intercept, the triangle's first row holds the columns' means and the others their spread.
    n_intercepts = int(problem.panel.x_names[0] == "Intercept")
    standardise = np.diag(np.sqrt((triangle[n_intercepts:] ** 2).sum(axis=0)))
    standardise[:n_intercepts] = triangle[:n_intercepts]
    return points @ (standardise @ problem.transform / problem.unit).T


def first_labels(
    start: Start, family: str, blocks: BlockLayout, points: Floats, n_groups: int, rng: np.random.Generator
) -> Ints:
    """(m,) groups from 0, by the method that `start` names."""
    if start == "kmeans":
        return kmeans_labels(points, n_groups, rng)
    return _mixture_labels(family, blocks, points, n_groups, rng)


def kmeans_labels(points: Floats, n_groups: int, rng: np.random.Generator) -> Ints:
    """The best of 20 runs of k-means."""
    # Each lane of the kernel takes its first centres from its own stretch of a random order of the points.
    stretches = np.arange(n_groups * WIDTH).reshape(WIDTH, n_groups).T.copy() % len(points)
    halves = [kmeans(points, rng.permutation(len(points))[stretches], _KMEANS_RUNS // 2) for _ in range(2)]
    (first, first_squares), (second, second_squares) = halves
    return second if second_squares < first_squares else first


def random_labels(points: Floats, n_groups: int, rng: np.random.Generator) -> Ints:
    """Each subject joins the nearest of `n_groups` subjects drawn at random."""
    chosen = rng.choice(len(points), n_groups, replace=False)
    centres = points[chosen]
    labels = ((centres * centres).sum(axis=1) - 2 * points @ centres.T).argmin(axis=1)
    labels[chosen] = np.arange(n_groups)
    return labels


def _mixture_labels(
    family: str, blocks: BlockLayout, points: Floats, n_groups: int, rng: np.random.Generator
) -> Ints:
    """Fit a mixture in which each row has a component, and give each subject that of most of its rows."""
    firsts = np.cumsum(blocks.counts) - blocks.counts
    rows = np.repeat(blocks.firsts - firsts, blocks.counts) + np.arange(blocks.counts.sum())
    table = blocks.table[:, rows]
    runs = []
    for _ in range(_MIXTURE_RUNS):
        row_labels = np.repeat(random_labels(points, n_groups, rng), blocks.counts)
        posterior = np.eye(n_groups)[:, row_labels]
        runs.append(
            fit_mixture(FAMILIES[family], table[Y], table[X:], table[OFFSET], posterior, _MIXTURE_ITERATIONS)
        )
    best = max(runs, key=lambda run: run.loglik)
    return np.add.reduceat(best.posterior, firsts, axis=1).argmax(axis=0)
