"""The linear mixed model's passes over rows, which are made once, before the search.

After them, the work of an iteration depends on the number of subjects and not of rows.
"""

import math
from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.kernels.columns import fill_scaled
from workbench.kernels.dense import add_column_products, transposed
from workbench.kernels.jit import kernel
from workbench.kernels.lanes import WIDTH
from workbench.kernels.linking import helper, in_place, long_loop, loop_body
from workbench.kernels.lmm.subjects import Subjects
from workbench.kernels.storage import empty, zeros

_BLOCK_SUBJECTS = 512  # whose scaled rows are held at one time
_DEPENDENT = 1e-20  # a column of Z that keeps less than this share of its squared length adds no rank


class Rows(NamedTuple):
    """A Panel's columns, and the maps of kernels/columns.py that put them in internal units."""

    x: Floats  # (p, N)
    y: Floats
    z: Floats  # (q, N)
    offsets: Ints
    weights: Floats  # of the subjects; empty if each counts once
    fixed_centre: Floats  # of [X y]
    fixed_mix: Floats
    random_centre: Floats  # of Z
    random_mix: Floats


@helper
def reduce_rows(given: Rows, kept: Floats) -> Subjects:
    """The cross-products in internal units. Unless it is empty, `kept` (N, p + 1) receives A - QC."""
    p = len(given.x)
    q = len(given.z)
    n_subjects = len(given.offsets) - 1
    m = (n_subjects + WIDTH - 1) // WIDTH * WIDTH
    roots = zeros((q, q, m))
    between = zeros((p + 1, q, m))
    weights = zeros(m)
    within = zeros((p + 1, p + 1))
    n_obs = 0.0
    for i in range(n_subjects):
        weights[i] = given.weights[i] if len(given.weights) else 1.0
        n_obs += weights[i] * (given.offsets[i + 1] - given.offsets[i])

    for first in range(0, n_subjects, _BLOCK_SUBJECTS):
        offsets = given.offsets[first : first + _BLOCK_SUBJECTS + 1]
        start = offsets[0]
        stop = offsets[len(offsets) - 1]
        rows = kept[start:stop] if len(kept) else empty((stop - start, p + 1))
        z = empty((stop - start, q))
        fill_scaled(given.x, given.y, given.fixed_centre, given.fixed_mix, start, rows)
        fill_scaled(given.z, given.y, given.random_centre, given.random_mix, start, z)
        own_between = zeros((len(offsets) - 1, q, p + 1))
        split_rows(rows, transposed(z), offsets, roots, own_between, first)
        _copy_by_column(own_between, between, first)
        add_column_products(
            within, 1.0, _weighted(rows, offsets, weights[first:]) if len(given.weights) else rows
        )
    return Subjects(roots, between[:p], between[p:], weights, within, n_obs)


@in_place
def _copy_by_column(own: Floats, between: Floats, first: int) -> None:
    m, q, width = own.shape
    for c in range(width):
        for a in range(q):
            for i in range(m):
                between[c, a, first + i] = own[i, a, c]


@helper
def _weighted(rows: Floats, offsets: Ints, weights: Floats) -> Floats:
    """The rows, times the roots of their subjects' weights."""
    out = empty(rows.shape)
    for i in range(len(offsets) - 1):
        root = math.sqrt(weights[i])
        for j in range(offsets[i] - offsets[0], offsets[i + 1] - offsets[0]):
            for c in range(rows.shape[1]):
                out[j, c] = root * rows[j, c]
    return out


@long_loop
def split_rows(rows: Floats, z: Floats, offsets: Ints, roots: Floats, between: Floats, place: int) -> None:
    """Split each subject's rows into the between and the within part, by Gram-Schmidt.

    Overwrites `z` (q, N) with Q, and `rows` (N, p + 1) with A - QC. Adds C to `between` (m, q, p + 1), and R
    to `roots` (q, q, .) from subject `place` on. Where a subject's Z lacks full rank, some rows of R
    and C stay zero.
    """
    width = rows.shape[1]
    for i in range(len(offsets) - 1):
        first = np.uint64(offsets[i] - offsets[0])
        last = np.uint64(offsets[i + 1] - offsets[0])
        for a in range(len(z)):
            # Make column a of Z orthogonal to the earlier ones.
            before = _dot(z, a, a, first, last)
            for _ in range(2):  # the second sweep removes what rounding left of the first
                for b in range(a):
                    overlap = _dot(z, a, b, first, last)
                    roots[b, a, place + i] += overlap
                    for j in range(first, last):
                        z[a, j] -= overlap * z[b, j]
            after = _dot(z, a, a, first, last)

            # Give it length 1, and project A on it.
            scale = 1 / math.sqrt(after) if after > _DEPENDENT * before else 0.0
            roots[a, a, place + i] = after * scale
            for j in range(first, last):
                z[a, j] *= scale
                entry = z[a, j]
                for c in range(width):
                    between[i, a, c] += entry * rows[j, c]

            # Take that projection out of A.
            for j in range(first, last):
                entry = z[a, j]
                for c in range(width):
                    rows[j, c] -= entry * between[i, a, c]


@loop_body
def _dot(z: Floats, a: int, b: int, first: np.uint64, last: np.uint64) -> float:
    """The inner product of columns a and b of one subject's Z."""
    result = 0.0
    for j in range(first, last):
        result += z[a, j] * z[b, j]
    return result


@kernel
def subject_grams(rows: Floats, offsets: Ints, out: Floats) -> None:
    """Add to `out[i]` the Gram matrix of subject i's `rows`, as its lower triangle, row by row."""
    for i in range(len(offsets) - 1):
        first = np.uint64(offsets[i])
        last = np.uint64(offsets[i + 1])
        start = np.uint64(0)
        for a in range(rows.shape[1]):
            size = np.uint64(a + 1)
            for j in range(first, last):
                entry = rows[j, a]
                for b in range(size):
                    out[i, start + b] += entry * rows[j, b]
            start += size
