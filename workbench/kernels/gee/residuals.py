"""Residuals: their moments estimate the working correlation, and their distances assign groups."""

import math

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.kernels.gee.blocks import (
    GAP,
    OCCASION,
    WEIGHT,
    WorkingModel,
    X,
    block_labels,
    gather,
    lag_power,
    residual_and_sd,
)
from workbench.kernels.gee.whiten import make_scratch, whiten
from workbench.kernels.jit import kernel
from workbench.kernels.lanes import WIDTH, as_lanes, log, repeat, total

QUADRATIC_FORM, LOG_DETERMINANT = range(2)  # the two parts that `normal_parts` gives


@kernel
def pearson_residuals(
    data: Floats, starts: Ints, model: WorkingModel, coefficients: Floats, labels: Ints
) -> Floats:
    """(slots, WIDTH) values of (y - μ) / A^½."""
    groups = np.zeros(WIDTH, np.int64)
    beta = np.zeros((coefficients.shape[1], WIDTH))
    out = np.zeros((len(data), WIDTH))
    visits = as_lanes(data)
    beta_lanes = as_lanes(beta)
    errors = as_lanes(out)
    for block in range(len(starts) - 1):
        block_labels(labels, block, groups)
        gather(coefficients, groups, beta)
        for slot in range(starts[block], starts[block + 1]):
            residual, sd = residual_and_sd(model, visits[slot], beta_lanes)
            errors[slot] = residual / sd
    return out


@kernel
def pair_moments(starts: Ints, residuals: Floats, weights: Floats) -> tuple[float, float]:
    """The mean square of the residuals, and their mean product over the pairs within a subject."""
    errors = as_lanes(residuals)
    weight = as_lanes(weights)
    squares = rows = products = pairs = repeat(0.0)
    for block in range(len(starts) - 1):
        earlier = repeat(0.0)  # the sum of the subject's residuals so far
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
    visits = as_lanes(data)
    errors = as_lanes(residuals)
    weight = as_lanes(weights)
    log_size = repeat(math.log(abs(alpha)))
    negative = repeat(1.0 if alpha < 0 else 0.0)
    first = second = repeat(0.0)
    for block in range(len(starts) - 1):
        e0 = e1 = e2 = a0 = a1 = a2 = repeat(0.0)
        for slot in range(starts[block] + 1, starts[block + 1]):
            gap = visits[slot, GAP]
            rho = lag_power(visits[slot], log_size, negative)
            e0 += errors[slot - 1]
            a0 += 1.0
            e2 = rho * (e2 + gap * (2.0 * e1 + gap * e0))
            e1 = rho * (e1 + gap * e0)
            e0 = rho * e0
            rho_squared = rho * rho
            a2 = rho_squared * (a2 + gap * (2.0 * a1 + gap * a0))
            a1 = rho_squared * (a1 + gap * a0)
            a0 = rho_squared * a0
            scaled = errors[slot] * (1 / dispersion)
            first += weight[slot] * (a1 - scaled * e1)
            second += weight[slot] * (2.0 * a2 - a1 - scaled * (e2 - e1))
    return total(first) / alpha, total(second) / (alpha * alpha)


@kernel
def occasion_moments(data: Floats, starts: Ints, residuals: Floats, weights: Floats, size: int) -> Floats:
    """(size, size): the mean product of residuals over the subjects seen at both times, or else 0."""
    # One block's residuals and weights by occasion, and 1 where the subject was seen.
    residual_grid = np.zeros((size, WIDTH))
    weight_grid = np.zeros((size, WIDTH))
    seen_grid = np.zeros((size, WIDTH))
    errors = as_lanes(residual_grid)
    weight = as_lanes(weight_grid)
    seen = as_lanes(seen_grid)
    products = as_lanes(np.zeros((size, size, WIDTH)))
    n_pairs = as_lanes(np.zeros((size, size, WIDTH)))
    for block in range(len(starts) - 1):
        for k in range(size):
            errors[k] = weight[k] = seen[k] = repeat(0.0)
        for slot in range(starts[block], starts[block + 1]):
            for lane in range(WIDTH):
                if weights[slot, lane] > 0:
                    occasion = np.uint32(data[slot, OCCASION, lane])
                    residual_grid[occasion, lane] = residuals[slot, lane]
                    weight_grid[occasion, lane] = weights[slot, lane]
                    seen_grid[occasion, lane] = 1.0
        for a in range(size):
            for b in range(a + 1):
                products[a, b] += weight[a] * errors[a] * errors[b]
                n_pairs[a, b] += weight[a] * seen[b]
    means = np.zeros((size, size))
    for a in range(size):
        for b in range(a + 1):
            means[a, b] = means[b, a] = total(products[a, b]) / max(total(n_pairs[a, b]), 1e-300)
    return means


@kernel
def distances(data: Floats, starts: Ints, model: WorkingModel, alpha: Floats, coefficients: Floats) -> Floats:
    """(blocks, groups, WIDTH) values of r'R⁻¹r, for the raw residuals r = y - μ of each group."""
    n_groups = len(coefficients)
    n_blocks = len(starts) - 1
    longest = starts[1]
    groups = np.zeros(WIDTH, np.int64)
    beta = np.zeros((n_groups, data.shape[1] - X, WIDTH))
    for g in range(n_groups):
        groups.fill(g)
        gather(coefficients, groups, beta[g])
    together = n_groups if len(alpha) == 1 else 1  # groups that share R are whitened at once
    columns = as_lanes(np.zeros((longest, together, WIDTH)))
    precision = as_lanes(np.zeros((longest, WIDTH)))
    scratch = make_scratch(model.structure, longest, together)
    out = np.zeros((n_blocks, n_groups, WIDTH))
    visits = as_lanes(data)
    beta_lanes = as_lanes(beta)
    sums = as_lanes(out)
    for block in range(n_blocks):
        top = starts[block]
        n = starts[block + 1] - top
        for g in range(0, n_groups, together):
            groups.fill(g)
            for t in range(n):
                precision[t] = repeat(0.0)
                for c in range(together):
                    residual, _ = residual_and_sd(model, visits[top + t], beta_lanes[g + c])
                    columns[t, c] = residual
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
    longest = starts[1]
    groups = np.zeros(WIDTH, np.int64)
    columns = as_lanes(np.zeros((longest, 1, WIDTH)))
    precision = as_lanes(np.zeros((longest, WIDTH)))
    scratch = make_scratch(structure, longest, 1)
    out = np.zeros((2, len(starts) - 1, WIDTH))
    visits = as_lanes(data)
    errors = as_lanes(residuals)
    sums = as_lanes(out)
    for block in range(len(starts) - 1):
        top = starts[block]
        n = starts[block + 1] - top
        block_labels(labels, block, groups)
        for t in range(n):
            columns[t, 0] = errors[top + t]
            precision[t] = repeat(0.0)
        whiten(structure, data[top : top + n], alpha, groups, columns, precision, scratch)
        for t in range(n):
            weight = visits[top + t, WEIGHT]
            sums[QUADRATIC_FORM, block] += weight * precision[t] * columns[t, 0] * columns[t, 0]
            sums[LOG_DETERMINANT, block] -= weight * log(precision[t])
    return out
