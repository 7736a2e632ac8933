"""First partitions: the two of Ito and Sugasawa (2023, Section 2.2), and random ones."""

from typing import Literal

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.data.memory import require_memory
from workbench.estimators.gee.problem import Blocks, Problem
from workbench.estimators.gee.sandwich import symmetric
from workbench.estimators.grouped_gee.mixture import fit_mixture
from workbench.kernels.gee.blocks import GAUSSIAN, INDEPENDENCE, OFFSET, Model, X, Y
from workbench.kernels.gee.kmeans import kmeans
from workbench.kernels.gee.scoring import add_products
from workbench.kernels.lanes import WIDTH

Start = Literal["kmeans", "mixture"]

_KMEANS_BATCHES = 2  # of WIDTH runs each
_MIXTURE_RUNS = 3
_MIXTURE_ITERATIONS = 50
_LEAST_INFORMATION = 0.05  # in rows: with less, a subject's own coefficient is mostly noise


def subject_points(problem: Problem) -> Floats:
    """(m, p): each subject's own least-squares coefficients, for standardised columns.

    A subject with too few rows, or with a covariate that hardly varies, is shrunk toward the pooled fit.
    """
    blocks, m, p = problem.blocks, problem.blocks.n_subjects, problem.blocks.n_terms
    require_memory(32 * m * (p + 1) ** 2, f"Grouping {m:,} subjects", "Use fewer subjects or terms.")
    table = blocks.table.copy()
    table[Y], table[OFFSET] = problem.working, 0.0
    linear, products = Blocks(table, blocks.firsts, blocks.counts), np.zeros((m, p + 1, p + 1))
    state = np.zeros((1, 1, 1)), np.zeros((1, p)), np.zeros(m, np.int64)
    add_products(linear.data, linear.starts, Model(GAUSSIAN, INDEPENDENCE), *state, np.arange(m), products)
    gram = symmetric(products[:, :p, :p])
    pivots = np.linalg.cholesky(gram + 1e-6 * np.eye(p)).diagonal(axis1=1, axis2=2)
    weak = (blocks.counts < p + 2) | (pivots.min(axis=1) ** 2 < _LEAST_INFORMATION)
    points = np.linalg.solve(gram + weak[:, None, None] * np.eye(p), products[:, p, :p, None])[:, :, 0]
    if weak.mean() > 0.5:  # standardised columns would magnify what the subjects cannot determine
        return np.ascontiguousarray(points)
    x = problem.panel.x
    if (x[:, 0] == 1).all():
        standardise = np.diag(x.std(axis=0))
        standardise[0] = x.mean(axis=0)
    else:
        standardise = np.diag(np.sqrt((x * x).mean(axis=0)))
    return points @ (standardise @ problem.transform).T / problem.unit


def first_labels(
    start: Start, family: str, blocks: Blocks, points: Floats, count: int, rng: np.random.Generator
) -> Ints:
    if start == "kmeans":
        return kmeans_labels(points, count, rng)
    return _mixture_labels(family, blocks, points, count, rng)


def kmeans_labels(points: Floats, count: int, rng: np.random.Generator) -> Ints:
    """The best of 32 runs of k-means."""
    places = np.arange(count * WIDTH).reshape(WIDTH, count).T % len(points)
    least, labels = np.inf, np.zeros(len(points), np.int64)
    for _ in range(_KMEANS_BATCHES):
        shares, spreads = kmeans(points, np.ascontiguousarray(rng.permutation(len(points))[places]))
        if spreads.min() < least:
            least, labels = spreads.min(), shares[:, :, spreads.argmin()].argmax(axis=1)
    return labels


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
