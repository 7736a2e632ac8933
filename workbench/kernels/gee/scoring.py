"""The estimating equations of each group, and their solution by Fisher scoring."""

import math

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.kernels.gee.blocks import (
    GAUSSIAN,
    WEIGHT,
    Model,
    X,
    block_labels,
    gather,
    visit_moments,
)
from workbench.kernels.gee.whiten import make_scratch, whiten
from workbench.kernels.jit import kernel
from workbench.kernels.lanes import WIDTH, as_lanes, inner, repeat
from workbench.kernels.linalg import cholesky, cholesky_solve

MOST_STEPS = 60
LONGEST_STEP = 2.0  # root mean square change of the linear predictor
OVERSHOOT = 0.6  # a step that undoes this share of the last one halves all later steps


@kernel
def add_products(
    data: Floats,
    starts: Ints,
    model: Model,
    alpha: Floats,
    coefficients: Floats,
    labels: Ints,
    bins: Ints,
    out: Floats,
) -> None:
    """Add the lower triangle of [D r]'V⁻¹[D r] for subject i to `out[bins[i]]`.

    Its last row is the score D'V⁻¹r, and above that is the information. If `out` (bins, rows, p + 1)
    has fewer than p + 1 rows, it gets the last ones.
    """
    p, longest = data.shape[1] - X, starts[1]
    groups, beta = np.zeros(WIDTH, np.int64), np.zeros((p, WIDTH))
    columns = as_lanes(np.zeros((longest, p + 1, WIDTH)))
    precision = as_lanes(np.zeros((longest, WIDTH)))
    scratch = make_scratch(model.structure, longest, p + 1)
    entry = np.zeros((1, WIDTH))
    own, product, visits = as_lanes(beta), as_lanes(entry), as_lanes(data)
    skipped = p + 1 - out.shape[1]
    for block in range(len(starts) - 1):
        top, n = starts[block], starts[block + 1] - starts[block]
        block_labels(labels, block, groups)
        gather(coefficients, groups, beta)
        for t in range(n):
            residual, sd, slope = visit_moments(model, visits[top + t], own)
            inverse = 1.0 / sd
            for j in range(p):
                columns[t, j] = slope * visits[top + t, X + j]
            columns[t, p] = residual * inverse
            precision[t] = model.ridge * inverse * inverse
        whiten(model.structure, data[top : top + n], alpha, groups, columns, precision, scratch)
        for t in range(n):
            precision[t] *= visits[top + t, WEIGHT]
        for a in range(skipped, p + 1):
            for b in range(min(a + 1, p)):
                total = repeat(0.0)
                for t in range(n):
                    total += precision[t] * columns[t, a] * columns[t, b]
                product[0] = total
                for lane in range(min(WIDTH, len(labels) - block * WIDTH)):
                    out[np.uint64(bins[block * WIDTH + lane]), a - skipped, b] += entry[0, lane]


@kernel
def solve_groups(
    data: Floats,
    starts: Ints,
    model: Model,
    alpha: Floats,
    coefficients: Floats,
    labels: Ints,
    penalties: Floats,
    tolerance: float,
    bound: float,
    failed: Ints,
) -> float:
    """Overwrite each group's coefficients with the root of score - penalty * β, for a fixed R.

    Scoring ends with a step shorter than `tolerance`. A group is marked in `failed` if its information is
    singular, its steps do not shrink, or |β| passes `bound`. Returns the longest of the first steps.
    """
    count, p = coefficients.shape
    products, factor = np.zeros((count, p + 1, p + 1)), np.zeros((p, p))
    steps, damping, direction = np.zeros((count, p)), np.ones(count), np.zeros(p)
    first, reach = 0.0, math.inf if model.family == GAUSSIAN else LONGEST_STEP
    for iteration in range(MOST_STEPS):
        products.fill(0.0)
        add_products(data, starts, model, alpha, coefficients, labels, labels, products)
        longest = 0.0
        for g in range(count):
            if failed[g] or not _newton(products[g], coefficients[g], penalties[g], factor, direction):
                failed[g] = True
                continue
            length, turn, before = 0.0, 0.0, 0.0
            for j in range(p):
                length += direction[j] * direction[j]
                turn += direction[j] * steps[g, j]
                before += steps[g, j] * steps[g, j]
            length = math.sqrt(length)
            if turn < -OVERSHOOT * before:
                damping[g] *= 0.5
            size, scale = 0.0, damping[g] * (reach / length if length > reach else 1.0)
            for j in range(p):
                steps[g, j] = direction[j]
                coefficients[g, j] += scale * direction[j]
                size += coefficients[g, j] * coefficients[g, j]
            longest = max(longest, length)
            failed[g] = size > bound * bound or (iteration == MOST_STEPS - 1 and length >= tolerance)
        if iteration == 0:
            first = longest
        if longest < tolerance:
            break
    return first


@inner
def _newton(products: Floats, beta: Floats, penalty: float, factor: Floats, direction: Floats) -> bool:
    """The scoring step, or False if some direction has no information, as under separation."""
    p = len(beta)
    for a in range(p):
        direction[a] = products[p, a] - penalty * beta[a]
        for b in range(a + 1):
            factor[a, b] = products[a, b]
        factor[a, a] += penalty
    if not cholesky(factor):
        return False
    cholesky_solve(factor, direction)
    for a in range(p):
        if factor[a, a] * factor[a, a] < 1e-8 + 1e-12 * products[a, a] or not abs(direction[a]) < math.inf:
            return False
    return True
