"""Each subject's cross-products: all that the likelihood needs of the rows (see kernels/lmm.py)."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.data.panel import Panel
from workbench.estimators.lmm.basis import Basis
from workbench.kernels.lanes import WIDTH
from workbench.kernels.lmm import split_rows

_SUBJECTS = 4096  # in a block


class Block(NamedTuple):
    """Some subjects, under r sets of weights. Empty subjects pad m to a multiple of WIDTH."""

    roots: Floats  # (q, q, m) R
    design: Floats  # (p, q, m) Q'X
    response: Floats  # (r, q, m) Q'y, or (1, q, m) if all r share it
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


class Piece(NamedTuple):
    """A block under the Panel's own weights, with what it takes to weight it afresh."""

    block: Block
    rows: Floats  # (N, p + 1) A - QC
    offsets: Ints
    subjects: slice  # of the Panel


def pieces(panel: Panel, basis: Basis) -> Iterator[Piece]:
    q = panel.z.shape[1]
    for first in range(0, panel.n_subjects, _SUBJECTS):
        subjects = slice(first, min(first + _SUBJECTS, panel.n_subjects))
        span = slice(panel.offsets[subjects.start], panel.offsets[subjects.stop])
        offsets = panel.offsets[subjects.start : subjects.stop + 1] - span.start
        counts = np.diff(offsets)
        weights = np.ones(len(counts)) if panel.weights is None else panel.weights[subjects]
        padded = pad(weights[None])

        rows = basis.fixed.apply(panel.x[span], panel.y[span])
        z = np.ascontiguousarray(basis.random.apply(panel.z[span]).T)
        roots, between = np.zeros((q, q, padded.size)), np.zeros((padded.size, q, rows.shape[1]))
        split_rows(rows, z, offsets, roots, between)

        columns = np.ascontiguousarray(between.T)
        scaled = rows if panel.weights is None else rows * np.repeat(np.sqrt(weights), counts)[:, None]
        within, n_obs = (scaled.T @ scaled)[None], weights[None] @ counts
        block = Block(
            roots, columns[:-1], columns[-1:], np.empty((1, 0, q, padded.size)), padded, within, n_obs
        )
        yield Piece(block, rows, offsets, subjects)


def pad(weights: Floats) -> Floats:
    """(r, m) weights as floats, with zeros for the empty subjects."""
    r, m = weights.shape
    padded = np.zeros((r, m + -m % WIDTH))
    padded[:, :m] = weights
    return padded
