"""Reduce each subject's rows to the few cross-products that the likelihood needs.

After this one pass, the work of an iteration depends on the number of subjects and not of rows.
Subjects are taken in blocks, to bound the memory. The symbols are those of kernels/lmm.py.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.data.panel import Panel
from workbench.estimators.lmm.scaling import Scaling
from workbench.kernels.lanes import WIDTH
from workbench.kernels.lmm import split_rows, subject_grams

_BLOCK_SUBJECTS = 4096
_GRAM_VALUES = 2**17  # the size of the subjects' Gram matrices that are held at one time


class CrossProducts(NamedTuple):
    """A block of m subjects, for r fits at once. Empty subjects pad m to a multiple of WIDTH."""

    roots: Floats  # (q, q, m) R
    design: Floats  # (p, q, m) Q'X
    response: Floats  # (r, q, m) Q'y, or (1, q, m) if all r fits share it
    scatter: Floats  # (r, s, q, m) further residuals, where a subject stands for unequal copies
    weights: Floats  # (r, m)
    within: Floats  # (r, p + 1, p + 1) the weighted Gram matrix of A - QC
    n_obs: Floats  # (r,) the weighted number of rows

    @property
    def spanned(self) -> Floats:
        """(q, m) 1 for the rows of R and C that are in use, and 0 where a subject's Z lacks full rank."""
        return (self.roots.diagonal().T > 0).astype(float)

    @property
    def within_df(self) -> Floats:
        """(r,) the weighted number of rows, less those that C takes."""
        return self.n_obs - self.weights @ self.spanned.sum(axis=0)


class ReducedBlock(NamedTuple):
    """A block's cross-products under the Panel's own weights, and the rows that other weights need."""

    products: CrossProducts
    within_rows: Floats  # (N, p + 1) A - QC
    offsets: Ints  # (m + 1,) each subject's first row, and then N
    subjects: slice  # of the Panel

    def reweighted(self, weights: Floats) -> CrossProducts:
        """The cross-products under r sets of weights, with a column for each subject of the Panel."""
        own = weights[:, self.subjects]
        within = weighted_grams(self.within_rows, self.offsets, own)
        return self.products._replace(weights=_padded(own), within=within, n_obs=own @ np.diff(self.offsets))


def reduce_blocks(panel: Panel, scaling: Scaling) -> Iterator[ReducedBlock]:
    """The Panel's subjects in internal units, one block at a time."""
    for first in range(0, panel.n_subjects, _BLOCK_SUBJECTS):
        subjects = slice(first, min(first + _BLOCK_SUBJECTS, panel.n_subjects))
        yield _reduce_block(panel, scaling, subjects)


def _reduce_block(panel: Panel, scaling: Scaling, subjects: slice) -> ReducedBlock:
    span = slice(panel.offsets[subjects.start], panel.offsets[subjects.stop])
    offsets = panel.offsets[subjects.start : subjects.stop + 1] - span.start
    counts = np.diff(offsets)
    weights = np.ones(len(counts)) if panel.weights is None else panel.weights[subjects]
    padded_weights = _padded(weights[None])
    m = padded_weights.size
    q = panel.z.shape[1]

    rows = scaling.fixed.apply(panel.x[span], panel.y[span])
    z = np.ascontiguousarray(scaling.random.apply(panel.z[span]).T)
    roots = np.zeros((q, q, m))
    between = np.zeros((m, q, rows.shape[1]))
    split_rows(rows, z, offsets, roots, between)

    between_columns = np.ascontiguousarray(between.T)
    weighted_rows = rows if panel.weights is None else rows * np.repeat(np.sqrt(weights), counts)[:, None]
    products = CrossProducts(
        roots=roots,
        design=between_columns[:-1],
        response=between_columns[-1:],
        scatter=np.empty((1, 0, q, m)),
        weights=padded_weights,
        within=(weighted_rows.T @ weighted_rows)[None],
        n_obs=weights[None] @ counts,
    )
    return ReducedBlock(products, rows, offsets, subjects)


def weighted_grams(rows: Floats, offsets: Ints, weights: Floats) -> Floats:
    """(r, k, k) the weighted sum of the subjects' Gram matrices, for r sets of weights in one product."""
    k = rows.shape[1]
    m = len(offsets) - 1
    size = k * (k + 1) // 2
    triangles = np.zeros((len(weights), size))
    step = max(512, _GRAM_VALUES // (size + 1))
    for start in range(0, m, step):
        grams = np.zeros((min(step, m - start), size))
        subject_grams(rows, offsets[start : start + step + 1], grams)
        triangles += weights[:, start : start + step] @ grams
    return triangles.take(lower_positions(k), axis=1)  # indexing would not leave each matrix contiguous


def lower_positions(size: int) -> Ints:
    """(size, size) where each entry of a symmetric matrix is, if the kernels store its lower triangle."""
    lower = np.tril_indices(size)
    positions = np.empty((size, size), dtype=np.int64)
    positions[lower] = positions.T[lower] = np.arange(len(lower[0]))
    return positions


def _padded(weights: Floats) -> Floats:
    """(r, m) weights as floats, followed by zeros for the empty subjects."""
    r, m = weights.shape
    n_empty = -m % WIDTH
    padded = np.zeros((r, m + n_empty))
    padded[:, :m] = weights
    return padded
