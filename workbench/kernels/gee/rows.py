"""Passes over rows in the Panel's own order, for the data that blocks of subjects do not suit.

`tiles` (columns, N / WIDTH, WIDTH) has the columns of `blocks` before X. Its lanes are consecutive rows.
"""

import math

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.kernels.gee.blocks import WEIGHT, Model, lag_power, moments_at
from workbench.kernels.jit import kernel
from workbench.kernels.lanes import WIDTH, as_lanes, repeat, sqrt
from workbench.kernels.linalg import cholesky, solve_lower, solve_lower_transposed


@kernel
def row_moments(model: Model, tiles: Floats, eta: Floats, residuals: Floats, slopes: Floats) -> None:
    """Fill in (y - μ) / A^½ and dμ/dη / A^½, each times the root of the row's weight."""
    table, linear = as_lanes(tiles), as_lanes(eta)
    errors, gradients = as_lanes(residuals), as_lanes(slopes)
    for k in range(len(linear)):
        residual, sd, slope = moments_at(model, model.link, table[:, k], linear[k])
        root = sqrt(table[WEIGHT, k])
        errors[k], gradients[k] = root * residual / sd, root * slope


@kernel
def lag_powers(tiles: Floats, alpha: float) -> Floats:
    """(N / WIDTH, WIDTH): each row's AR(1) correlation with the row before it."""
    out = np.empty((tiles.shape[1], WIDTH))
    table, powers = as_lanes(tiles), as_lanes(out)
    log_size, negative = repeat(math.log(max(abs(alpha), 1e-300))), repeat(1.0 if alpha < 0 else 0.0)
    for k in range(len(powers)):
        powers[k] = lag_power(table[:, k], log_size, negative)
    return out


@kernel
def whiten_exchangeable(columns: Floats, offsets: Ints, alpha: float) -> None:
    """Multiply `columns` (c, n) by R^-½, which is symmetric: it takes off a share of each subject's mean."""
    scale, shares = 1 / math.sqrt(1 - alpha), np.empty(len(offsets) - 1)
    for i in range(len(shares)):
        n = offsets[i + 1] - offsets[i]
        shares[i] = (1 - math.sqrt((1 - alpha) / (1 + (n - 1) * alpha))) / n
    for c in range(len(columns)):
        for i in range(len(shares)):
            first, last, total = np.uint64(offsets[i]), np.uint64(offsets[i + 1]), 0.0
            for t in range(first, last):
                total += columns[c, t]
            for t in range(first, last):
                columns[c, t] = scale * (columns[c, t] - shares[i] * total)


@kernel
def whiten_ar1(columns: Floats, rho: Floats, scale: Floats, transposed: bool) -> None:
    """Multiply `columns` (c, n) by L⁻¹ or its transpose, where R = LL'.

    `rho` is 0 at a subject's first row, and `scale` is 1 / √(1 - ρ²).
    """
    n, one = np.uint64(len(rho)), np.uint64(1)
    for c in range(len(columns)):
        if transposed:
            for t in range(one, n):
                columns[c, t - one] = scale[t - one] * columns[c, t - one] - rho[t] * scale[t] * columns[c, t]
            columns[c, n - one] *= scale[n - one]
        else:
            before = 0.0
            for t in range(n):
                columns[c, t], before = scale[t] * (columns[c, t] - rho[t] * before), columns[c, t]


@kernel
def whiten_unstructured(
    columns: Floats, offsets: Ints, occasions: Floats, matrix: Floats, transposed: bool
) -> None:
    """As `whiten_ar1`. A subject who was seen at the same times as the one before shares that one's L."""
    space, seen = np.empty(matrix.size), np.full(len(matrix) + 1, -1)
    for i in range(len(offsets) - 1):
        first, n = offsets[i], offsets[i + 1] - offsets[i]
        factor, same = space[: n * n].reshape(n, n), seen[-1] == n
        seen[-1] = n
        for t in range(n):
            same &= seen[t] == occasions[first + t]
            seen[t] = occasions[first + t]
        if not same:
            for t in range(n):
                for s in range(t + 1):
                    factor[t, s] = matrix[seen[t], seen[s]]
            cholesky(factor)
        for c in range(len(columns)):
            if transposed:
                solve_lower_transposed(factor, columns[c, first : first + n])
            else:
                solve_lower(factor, columns[c, first : first + n])


@kernel
def subject_sums(columns: Floats, factors: Floats, offsets: Ints) -> Floats:
    """(c, m): the sum over each subject's rows of `columns` (c, N) times `factors`."""
    out = np.empty((len(columns), len(offsets) - 1))
    for c in range(len(columns)):
        for i in range(len(offsets) - 1):
            total = 0.0
            for t in range(np.uint64(offsets[i]), np.uint64(offsets[i + 1])):
                total += columns[c, t] * factors[t]
            out[c, i] = total
    return out


@kernel
def ar1_sums(
    residuals: Floats, weights: Floats, gaps: Floats, rho: Floats, dispersion: float
) -> tuple[float, float]:
    """α and α² times the two `ar1_derivatives`, by the same recursion. The residuals hold √weight."""
    first = second = e0 = e1 = e2 = a0 = a1 = a2 = 0.0
    for t in range(len(rho)):
        gap, once, twice = gaps[t], rho[t], rho[t] * rho[t]
        e0, e1, e2 = once * e0, once * (e1 + gap * e0), once * (e2 + gap * (2.0 * e1 + gap * e0))
        a0, a1, a2 = twice * a0, twice * (a1 + gap * a0), twice * (a2 + gap * (2.0 * a1 + gap * a0))
        scaled = residuals[t] / dispersion
        first += weights[t] * a1 - scaled * e1
        second += weights[t] * (2.0 * a2 - a1) - scaled * (e2 - e1)
        e0 += residuals[t]
        a0 += 1.0
    return first, second
