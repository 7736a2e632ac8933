"""Residuals: their moments estimate the working correlation, and their distances assign groups."""

import math

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.kernels.gee.blocks import (
    GAP,
    OCCASION,
    WEIGHT,
    Model,
    X,
    block_labels,
    gather,
    lag_power,
    residual_and_sd,
)
from workbench.kernels.gee.whiten import make_scratch, whiten
from workbench.kernels.jit import kernel
from workbench.kernels.lanes import WIDTH, as_lanes, log, repeat, total


@kernel
def pearson_residuals(data: Floats, starts: Ints, model: Model, coefficients: Floats, labels: Ints) -> Floats:
    """(slots, WIDTH) values of (y - μ) / A^½."""
    groups, beta = np.zeros(WIDTH, np.int64), np.zeros((coefficients.shape[1], WIDTH))
    out = np.zeros((len(data), WIDTH))
    visits, own, errors = as_lanes(data), as_lanes(beta), as_lanes(out)
    for block in range(len(starts) - 1):
        block_labels(labels, block, groups)
        gather(coefficients, groups, beta)
        for slot in range(starts[block], starts[block + 1]):
            residual, sd = residual_and_sd(model, visits[slot], own)
            errors[slot] = residual / sd
    return out


@kernel
def pair_moments(starts: Ints, residuals: Floats, weights: Floats) -> tuple[float, float]:
    """The mean square of the residuals, and their mean product over the pairs within a subject."""
    errors, weight = as_lanes(residuals), as_lanes(weights)
    squares = rows = products = pairs = repeat(0.0)
    for block in range(len(starts) - 1):
        earlier = repeat(0.0)
        for slot in range(starts[block], starts[block + 1]):
            weighted = weight[slot] * errors[slot]
            squares += weighted * errors[slot]
            products += weighted * earlier
            rows += weight[slot]
            pairs += weight[slot] * float(slot - starts[block])
            earlier += errors[slot]
    return total(squares) / total(rows), total(products) / max(total(pairs), 1e-300)


@kernel
def ar1_derivatives(
    data: Floats, starts: Ints, residuals: Floats, weights: Floats, dispersion: float, alpha: float
) -> tuple[float, float]:
    """The first two derivatives of ½ Σ (e_s e_t / φ - α^d)², over the pairs s < t at a distance d; α ≠ 0.

    The sums over earlier visits of d^k α^d e_s (`e0` to `e2`) and of d^k α^2d (`a0` to `a2`) each
    follow from those of the visit before, so the cost is linear in visits although every pair counts.
    """
    visits, errors, weight = as_lanes(data), as_lanes(residuals), as_lanes(weights)
    log_size, negative = repeat(math.log(abs(alpha))), repeat(1.0 if alpha < 0 else 0.0)
    first = second = repeat(0.0)
    for block in range(len(starts) - 1):
        e0 = e1 = e2 = a0 = a1 = a2 = repeat(0.0)
        for slot in range(starts[block] + 1, starts[block + 1]):
            gap, rho = visits[slot, GAP], lag_power(visits[slot], log_size, negative)
            e0 += errors[slot - 1]
            a0 += 1.0
            e0, e1, e2 = rho * e0, rho * (e1 + gap * e0), rho * (e2 + gap * (2.0 * e1 + gap * e0))
            rho *= rho
            a0, a1, a2 = rho * a0, rho * (a1 + gap * a0), rho * (a2 + gap * (2.0 * a1 + gap * a0))
            scaled = errors[slot] * (1 / dispersion)
            first += weight[slot] * (a1 - scaled * e1)
            second += weight[slot] * (2.0 * a2 - a1 - scaled * (e2 - e1))
    return total(first) / alpha, total(second) / (alpha * alpha)


@kernel
def occasion_moments(data: Floats, starts: Ints, residuals: Floats, weights: Floats, size: int) -> Floats:
    """(size, size): the mean product of residuals over the subjects seen at both times, or else 0."""
    grid, out = np.zeros((3, size, WIDTH)), np.zeros((size, size))
    sums = as_lanes(np.zeros((size, size, 2, WIDTH)))
    errors, weight, seen = as_lanes(grid[0]), as_lanes(grid[1]), as_lanes(grid[2])
    for block in range(len(starts) - 1):
        grid.fill(0.0)
        for slot in range(starts[block], starts[block + 1]):
            for lane in range(WIDTH):
                if weights[slot, lane] > 0:
                    k = np.uint32(data[slot, OCCASION, lane])
                    grid[0, k, lane], grid[1, k, lane] = residuals[slot, lane], weights[slot, lane]
                    grid[2, k, lane] = 1.0
        for a in range(size):
            for b in range(a + 1):
                sums[a, b, 0] += weight[a] * errors[a] * errors[b]
                sums[a, b, 1] += weight[a] * seen[b]
    for a in range(size):
        for b in range(a + 1):
            out[a, b] = out[b, a] = total(sums[a, b, 0]) / max(total(sums[a, b, 1]), 1e-300)
    return out


@kernel
def distances(data: Floats, starts: Ints, model: Model, alpha: Floats, coefficients: Floats) -> Floats:
    """(blocks, groups, WIDTH) values of r'R⁻¹r, for the raw residuals r = y - μ of each group."""
    count, blocks, longest = len(coefficients), len(starts) - 1, starts[1]
    out = np.zeros((blocks, count, WIDTH))
    groups, beta = np.zeros(WIDTH, np.int64), np.zeros((count, data.shape[1] - X, WIDTH))
    for g in range(count):
        groups.fill(g)
        gather(coefficients, groups, beta[g])
    together = count if len(alpha) == 1 else 1  # groups that share R are whitened at once
    columns = as_lanes(np.zeros((longest, together, WIDTH)))
    precision = as_lanes(np.zeros((longest, WIDTH)))
    scratch = make_scratch(model.structure, longest, together)
    visits, own, sums = as_lanes(data), as_lanes(beta), as_lanes(out)
    for block in range(blocks):
        top, n = starts[block], starts[block + 1] - starts[block]
        for g in range(0, count, together):
            groups.fill(g)
            for t in range(n):
                precision[t] = repeat(0.0)
                for c in range(together):
                    columns[t, c] = residual_and_sd(model, visits[top + t], own[g + c])[0]
            whiten(model.structure, data[top : top + n], alpha, groups, columns, precision, scratch)
            for t in range(n):
                weight = visits[top + t, WEIGHT] * precision[t]
                for c in range(together):
                    sums[block, g + c] += weight * columns[t, c] * columns[t, c]
    return out


@kernel
def normal_parts(
    data: Floats, starts: Ints, structure: int, alpha: Floats, labels: Ints, residuals: Floats
) -> Floats:
    """(2, blocks, WIDTH): each subject's e'R⁻¹e, for `residuals` e (slots, WIDTH), and its log det R."""
    groups, longest = np.zeros(WIDTH, np.int64), starts[1]
    columns, precision = as_lanes(np.zeros((longest, 1, WIDTH))), as_lanes(np.zeros((longest, WIDTH)))
    scratch, out = make_scratch(structure, longest, 1), np.zeros((2, len(starts) - 1, WIDTH))
    visits, errors, sums = as_lanes(data), as_lanes(residuals), as_lanes(out)
    for block in range(len(starts) - 1):
        top, n = starts[block], starts[block + 1] - starts[block]
        block_labels(labels, block, groups)
        for t in range(n):
            columns[t, 0], precision[t] = errors[top + t], repeat(0.0)
        whiten(structure, data[top : top + n], alpha, groups, columns, precision, scratch)
        for t in range(n):
            sums[0, block] += visits[top + t, WEIGHT] * precision[t] * columns[t, 0] * columns[t, 0]
            sums[1, block] -= visits[top + t, WEIGHT] * log(precision[t])
    return out
