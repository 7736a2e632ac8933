"""How many subjects each coefficient of a regression rests on.

A least-squares coefficient is a'y, for a row a of (X'X)⁻¹X'. Subject i's partial leverage s_i is its share
of the sum of squares of a, and 1 / Σ s_i² is the effective number of subjects: m if all count alike, and
about k for a covariate that k subjects carry (Carter, Schnepel and Steigerwald 2017).
"""

import math

from workbench.arrays import Floats, Ints
from workbench.kernels.jit import kernel
from workbench.kernels.linking import helper, long_loop
from workbench.kernels.storage import empty, empty_integers, zeros

_GOLDEN = 0.6180339887498949  # spaces the sampled rows so that they follow no schedule of visits
_COLLINEAR = 1e-20  # the least share of a column's sum of squares that those before it must leave
_MISSED = 1.35  # one subject with a quarter of a column's spread raises that spread by this factor


@kernel(no_cfunc_wrapper=True)
def effective_subjects(x: Floats, offsets: Ints, weights: Floats, size: int, by_row: bool) -> Floats:
    """(p,) effective numbers of subjects, from `size` evenly spread rows of `x` (p, N).

    `weights` is empty if each subject counts once. Unless `by_row`, a long series counts no more than a
    short one. The answer is NaN if those rows are collinear or, with `by_row`, miss an outlying value.
    """
    sample, owners, typical = sample_rows(x, offsets, weights, size, by_row)
    is_usable = typical and _to_dual_basis(sample)
    counts = count_subjects(sample, owners, weights)
    if not is_usable:
        for j in range(len(counts)):
            counts[j] = math.nan
    return counts


@helper
def sample_rows(
    x: Floats, offsets: Ints, weights: Floats, size: int, by_row: bool
) -> tuple[Floats, Ints, bool]:
    """(p, size) weighted rows, the subject of each, and whether they miss no outlying value."""
    p, n = x.shape
    rows = empty_integers(size)
    owners = empty_integers(size)
    scales = zeros(size)
    subject = 0
    for k in range(size):
        row = k
        if size != n:  # a place in the k-th of `size` equal stretches
            place = (k + k * _GOLDEN - math.floor(k * _GOLDEN)) * n / size
            row = math.floor(place) if place < n else n - 1
        while offsets[subject + 1] <= row:
            subject += 1
        weight = weights[subject] if len(weights) else 1.0
        scales[k] = math.sqrt(weight if by_row else weight / (offsets[subject + 1] - offsets[subject]))
        rows[k] = row
        owners[k] = subject
    sample = empty((p, size))
    for j in range(p):
        for k in range(size):
            sample[j, k] = x[j, rows[k]]
        if by_row and size < n and _misses_spread(sample[j], x[j]):
            return sample, owners, False
        for k in range(size):
            sample[j, k] *= scales[k]
    return sample, owners, True


@helper
def count_subjects(dual: Floats, owners: Ints, weights: Floats) -> Floats:
    """(p,) effective numbers of subjects, from the rows of (X'X)⁻¹X'."""
    p, size = dual.shape
    counts = zeros(p)
    for j in range(p):
        total = squares = 0.0
        own = 0.0  # the sum of squares of the present subject's rows
        for k in range(size):
            own += dual[j, k] * dual[j, k]
            ends_subject = k + 1 == size or owners[k + 1] != owners[k]
            if own > 0 and ends_subject:
                squares += own * own / weights[owners[k]] if len(weights) else own * own
                total += own
                own = 0.0
        counts[j] = total * total / squares
    return counts


@long_loop
def _misses_spread(sample: Floats, column: Floats) -> bool:
    """Whether the whole column varies much more than the sample of it does."""
    centre = sampled = whole = 0.0
    for k in range(len(sample)):
        centre += sample[k]
    centre /= len(sample)
    for k in range(len(sample)):
        sampled += (sample[k] - centre) * (sample[k] - centre)
    for k in range(len(column)):
        whole += (column[k] - centre) * (column[k] - centre)
    return whole / len(column) > _MISSED * sampled / len(sample)


@helper
def _to_dual_basis(x: Floats) -> bool:
    """Overwrite X' (p, n) with (X'X)⁻¹X', by Gram-Schmidt and back substitution. False if collinear."""
    p, n = x.shape
    projections = zeros((p, p))
    squares = zeros(p)
    for j in range(p):
        before = _dot(x[j], x[j])
        for k in range(j):
            projections[k, j] = _dot(x[k], x[j]) / squares[k]
            _subtract(x[j], projections[k, j], x[k])
        squares[j] = _dot(x[j], x[j])
        if not squares[j] > _COLLINEAR * before:
            return False
    for j in range(p - 1, -1, -1):
        scale = 1.0 / squares[j]
        for t in range(n):
            x[j, t] *= scale
        for k in range(j + 1, p):
            _subtract(x[j], projections[j, k], x[k])
    return True


@long_loop
def _dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for t in range(len(a)):
        total += a[t] * b[t]
    return total


@long_loop
def _subtract(a: Floats, factor: float, b: Floats) -> None:
    for t in range(len(a)):
        a[t] -= factor * b[t]
