"""Passes over rows in the Panel's own order, for the data that blocks of subjects do not suit.

`tiles` (columns, N / WIDTH, WIDTH) has the columns of `blocks` before X. Its lanes are consecutive rows.
"""

import math

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.kernels.gee.blocks import WEIGHT, WorkingModel, lag_power, moments_at
from workbench.kernels.jit import kernel
from workbench.kernels.lanes import WIDTH, as_lanes, repeat, sqrt
from workbench.kernels.linalg import cholesky, solve_lower, solve_lower_transposed


@kernel
def row_moments(model: WorkingModel, tiles: Floats, eta: Floats, residuals: Floats, slopes: Floats) -> None:
    """Fill in (y - μ) / A^½ and dμ/dη / A^½, each times the root of the row's weight."""
    table = as_lanes(tiles)
    linear = as_lanes(eta)
    residual_lanes = as_lanes(residuals)
    slope_lanes = as_lanes(slopes)
    for k in range(len(linear)):
        residual, sd, slope = moments_at(model, model.link, table[:, k], linear[k])
        root_weight = sqrt(table[WEIGHT, k])
        residual_lanes[k] = root_weight * residual / sd
        slope_lanes[k] = root_weight * slope


@kernel
def lag_powers(tiles: Floats, alpha: float) -> Floats:
    """(N / WIDTH, WIDTH): each row's AR(1) correlation with the row before it."""
    out = np.empty((tiles.shape[1], WIDTH))
    table = as_lanes(tiles)
    powers = as_lanes(out)
    log_size = repeat(math.log(max(abs(alpha), 1e-300)))
    negative = repeat(1.0 if alpha < 0 else 0.0)
    for k in range(len(powers)):
        powers[k] = lag_power(table[:, k], log_size, negative)
    return out


@kernel
def whiten_exchangeable(columns: Floats, offsets: Ints, alpha: float) -> None:
    """Multiply `columns` (c, n) by R^-½, which is symmetric: it takes off part of each subject's mean."""
    scale = 1 / math.sqrt(1 - alpha)
    removed = np.empty(len(offsets) - 1)  # the multiple of its total that each of a subject's rows loses
    for i in range(len(removed)):
        n = offsets[i + 1] - offsets[i]
        removed[i] = (1 - math.sqrt((1 - alpha) / (1 + (n - 1) * alpha))) / n
    for c in range(len(columns)):
        for i in range(len(removed)):
            first = np.uint64(offsets[i])
            last = np.uint64(offsets[i + 1])
            total = 0.0
            for t in range(first, last):
                total += columns[c, t]
            for t in range(first, last):
                columns[c, t] = scale * (columns[c, t] - removed[i] * total)


@kernel
def whiten_ar1(columns: Floats, rho: Floats, scale: Floats, transposed: bool) -> None:
    """Multiply `columns` (c, n) by L⁻¹ or its transpose, where R = LL'.

    `rho` is 0 at a subject's first row, and `scale` is 1 / √(1 - ρ²).
    """
    n = np.uint64(len(rho))
    one = np.uint64(1)  # unsigned indices let the loop vectorise
    for c in range(len(columns)):
        if transposed:
            for t in range(one, n):
                columns[c, t - one] = scale[t - one] * columns[c, t - one] - rho[t] * scale[t] * columns[c, t]
            columns[c, n - one] *= scale[n - one]
        else:
            before = 0.0
            for t in range(n):
                value = columns[c, t]
                columns[c, t] = scale[t] * (value - rho[t] * before)
                before = value


@kernel
def whiten_unstructured(
    columns: Floats, offsets: Ints, occasions: Floats, matrix: Floats, transposed: bool
) -> None:
    """As `whiten_ar1`. A subject who was seen at the same times as the one before removed that one's L."""
    space = np.empty(matrix.size)
    seen = np.full(len(matrix), -1)  # the occasions of the subject before
    n_seen = -1
    for i in range(len(offsets) - 1):
        first = offsets[i]
        n = offsets[i + 1] - first
        factor = space[: n * n].reshape(n, n)
        same = n_seen == n
        n_seen = n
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
    """α and α² times the two `ar1_derivatives`, by the same recursion.

    The residuals hold the root of their row's weight, and a pair of rows weighs the product of those roots.
    """
    first = second = e0 = e1 = e2 = a0 = a1 = a2 = 0.0
    for t in range(len(rho)):
        gap = gaps[t]
        e2 = rho[t] * (e2 + gap * (2.0 * e1 + gap * e0))
        e1 = rho[t] * (e1 + gap * e0)
        e0 = rho[t] * e0
        rho_squared = rho[t] * rho[t]
        a2 = rho_squared * (a2 + gap * (2.0 * a1 + gap * a0))
        a1 = rho_squared * (a1 + gap * a0)
        a0 = rho_squared * a0
        scaled = residuals[t] / dispersion
        root_weight = math.sqrt(weights[t])
        first += root_weight * a1 - scaled * e1
        second += root_weight * (2.0 * a2 - a1) - scaled * (e2 - e1)
        e0 += residuals[t]
        a0 += root_weight
    return first, second
