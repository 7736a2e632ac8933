"""Solve the system of the other factors' effects, once the first factor has been absorbed.

With V₁ the covariance that the noise and the first factor give, the system holds B = O'V₁⁻¹O and
h = O'V₁⁻¹A. It is solved along the principal axes of each factor's Λ, where the prior precision is a
diagonal 1 / λ. A variance of zero becomes a tiny one. That loses nothing, since Cholesky's method does not
depend on the scale of a row. K = (B + 1 / λ)⁻¹ is computed only where B is stored (Takahashi's equations).
"""

import math

import numpy as np

from workbench.arrays import Floats
from workbench.kernels.eigen import diagonalise
from workbench.kernels.jit import kernel
from workbench.kernels.lanes import inlined, inner
from workbench.kernels.lapack import solve_and_invert
from workbench.kernels.multilevel.layout import (
    FIRST_ROW,
    LEVELS,
    START,
    WIDTH,
    Layout,
    add_multiple,
    dot,
)

_TINY_VARIANCE = 1e-40


@kernel
def solve_others(
    layout: Layout, cov: Floats, weights: Floats, system: Floats, gram: Floats, loadings: Floats, g: Floats
) -> tuple[Floats, float]:
    """[K Kh] in the layout of `system`, and what the other factors add to log|V|, or NaN on failure.

    Takes h'Kh from `gram`, and fills their rows of `loadings` with O'V⁻¹A and of `g` with each level's
    O'V⁻¹O. `system` is spoilt.
    """
    n_others = len(system)
    n_columns = system.shape[1] - len(gram)
    axes = np.zeros(cov.shape)
    variances = np.empty(n_others)
    spare = np.empty(len(cov))
    _find_axes(layout, cov.copy(), axes, variances)
    _rotate(layout, axes, system, spare)

    inverse = system.copy()
    for row in range(n_others):
        inverse[row, layout.own_columns[row]] += 1 / variances[row]
    pivots = np.empty(n_others)
    _eliminate_chain(layout, n_columns, inverse, pivots)
    log_det = 0.0 if _invert_crossed(layout, n_columns, inverse, pivots) else math.nan
    _invert_chain(layout, n_columns, inverse, np.empty(n_columns))

    for row in range(n_others):
        log_det += weights[row] * math.log(pivots[row] * variances[row])
        for c in range(len(gram)):
            add_multiple(gram[c], -system[row, n_columns + c], inverse[row, n_columns:])
    diagonal = np.zeros(n_others)
    _add_diagonal_of_product(layout, n_columns, inverse, system, diagonal)
    _fill_levels(layout, axes, variances, inverse, diagonal, loadings, g)
    _rotate(layout, axes.T.copy(), inverse, spare)
    return inverse, log_det


@inner
def _find_axes(layout: Layout, cov: Floats, axes: Floats, variances: Floats) -> None:
    """The eigenvectors of Λ, which stay within its blocks, and each row's eigenvalue. `cov` is spoilt."""
    diagonalise(cov, axes)
    for factor in layout.factors[1:]:
        for effect in range(factor[LEVELS] * factor[WIDTH]):
            a = factor[START] + effect % factor[WIDTH]
            variances[factor[FIRST_ROW] + effect] = max(cov[a, a], _TINY_VARIANCE)


@inner
def _rotate(layout: Layout, axes: Floats, system: Floats, spare: Floats) -> None:
    """Turn the rows and the columns of each level's effects to `axes`."""
    n_chain_rows = len(layout.chain_rows)
    for factor in layout.factors[1:]:
        q = factor[WIDTH]
        if q == 1:
            continue
        own_axes = axes[factor[START] : factor[START] + q, factor[START] : factor[START] + q]
        for level in range(factor[LEVELS]):
            row = factor[FIRST_ROW] + level * q
            column = layout.own_columns[row]
            for a in range(q):
                for b in range(a):
                    system[row + a, column + b] = system[row + b, column + a]
            _turn(system[row : row + q, column:].T, own_axes, spare)
            if row >= n_chain_rows:
                _turn(system[: row + q, column : column + q], own_axes, spare)
        if factor[FIRST_ROW] < n_chain_rows:  # all of its levels share their columns
            column = layout.own_columns[factor[FIRST_ROW]]
            _turn(system[: factor[FIRST_ROW] + factor[LEVELS] * q, column : column + q], own_axes, spare)


@inner
def _turn(vectors: Floats, axes: Floats, spare: Floats) -> None:
    """Overwrite `vectors` (n, q) with their product with `axes`."""
    q = len(axes)
    for i in range(len(vectors)):
        for a in range(q):
            spare[a] = vectors[i, a]
        for b in range(q):
            entry = 0.0
            for a in range(q):
                entry += spare[a] * axes[a, b]
            vectors[i, b] = entry


@inlined
def _row_of(layout: Layout, row: int, column: int) -> int:
    """The row of the effect that `column` stands for in `row`."""
    n_chain_rows, n_chain_columns = layout.chain_rows.shape
    if column < n_chain_columns:
        return layout.chain_rows[row, column]
    return n_chain_rows + column - n_chain_columns


@inner
def _eliminate_chain(layout: Layout, n_columns: int, system: Floats, pivots: Floats) -> None:
    """Gaussian elimination of the chain's rows, from the innermost factor outward."""
    for row in range(len(layout.chain_rows)):
        own = layout.own_columns[row]
        pivots[row] = system[row, own]
        for column in range(own + 1, n_columns):
            if system[row, column] != 0:
                target = system[_row_of(layout, row, column), column:]
                add_multiple(target, -system[row, column] / pivots[row], system[row, column:])


@kernel
def _invert_crossed(layout: Layout, n_columns: int, system: Floats, pivots: Floats) -> bool:
    """Overwrite the rows of the crossed effects with those of [K Kh]."""
    first_row, first_column = layout.chain_rows.shape
    if first_row == len(system):
        return True
    solved = system[first_row:, n_columns:].T.copy()
    is_definite = solve_and_invert(system[first_row:, first_column:n_columns], solved, pivots[first_row:])
    for c in range(len(solved)):
        for k in range(solved.shape[1]):
            system[first_row + k, n_columns + c] = solved[c, k]
    return is_definite


@inner
def _invert_chain(layout: Layout, n_columns: int, system: Floats, multipliers: Floats) -> None:
    """Overwrite the chain's eliminated rows with those of [K Kh], from the outermost factor inward."""
    for row in range(len(layout.chain_rows) - 1, -1, -1):
        own = layout.own_columns[row]
        entries = system[row]
        reciprocal = 1 / entries[own]
        for column in range(own + 1, n_columns):
            multipliers[column] = entries[column] * reciprocal
            entries[column] = 0.0
        for column in range(n_columns, len(entries)):
            entries[column] *= reciprocal
        for column in range(own + 1, n_columns):
            known = system[_row_of(layout, row, column)]
            add_multiple(entries[column:], -multipliers[column], known[column:])
            entries[column] -= dot(multipliers[column + 1 :], known[column + 1 :])
        entries[own] = reciprocal - dot(multipliers[own + 1 :], entries[own + 1 :])


@inner
def _add_diagonal_of_product(
    layout: Layout, n_columns: int, first: Floats, second: Floats, diagonal: Floats
) -> None:
    """Add the diagonal of the product of two symmetric matrices that are stored in the layout."""
    for row in range(len(first)):
        own = layout.own_columns[row]
        diagonal[row] += dot(first[row, own:n_columns], second[row, own:])
        for column in range(own + 1, n_columns):
            diagonal[_row_of(layout, row, column)] += first[row, column] * second[row, column]


@inner
def _fill_levels(
    layout: Layout, axes: Floats, variances: Floats, inverse: Floats, diagonal: Floats,
    loadings: Floats, g: Floats,
) -> None:  # fmt: skip
    """Add each level's O'V⁻¹A = Kh / λ and O'V⁻¹O = 1 / λ - K / λ², turned back from the axes.

    On the diagonal that difference cancels if λ is small, so there it is KB / λ, and `diagonal` is of KB.
    """
    n_columns = inverse.shape[1] - loadings.shape[1]
    for factor in layout.factors[1:]:
        q = factor[WIDTH]
        start = factor[START]
        for level in range(factor[LEVELS]):
            row = factor[FIRST_ROW] + level * q
            column = layout.own_columns[row]
            for c in range(q):
                for a in range(q):
                    multiplier = axes[start + a, start + c] / variances[row + c]
                    add_multiple(loadings[row + a], multiplier, inverse[row + c, n_columns:])
                    for d in range(q):
                        entry = -inverse[row + min(c, d), column + max(c, d)] / variances[row + d]
                        entry = diagonal[row + c] if c == d else entry
                        for b in range(q):
                            g[row + a, b] += multiplier * entry * axes[start + b, start + d]
