"""The estimating equations of each group, and their solution by Fisher scoring."""

import math

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.kernels.gee.blocks import (
    WEIGHT,
    WorkingModel,
    X,
    block_labels,
    gather,
    visit_moments,
)
from workbench.kernels.gee.whiten import make_scratch, whiten
from workbench.kernels.jit import kernel
from workbench.kernels.lanes import WIDTH, as_lanes, inner, repeat, total
from workbench.kernels.linalg import cholesky, cholesky_solve
from workbench.kernels.links import GAUSSIAN

MAX_STEPS = 60
MAX_STEP_LENGTH = 2.0  # root mean square change of the linear predictor
OVERSHOOT = 0.6  # a step that undoes this share of the last one halves all later steps


@kernel
def add_products(
    data: Floats,
    starts: Ints,
    model: WorkingModel,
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
    p = data.shape[1] - X
    longest = starts[1]
    groups = np.zeros(WIDTH, np.int64)
    beta = np.zeros((p, WIDTH))
    entry = np.zeros((1, WIDTH))
    columns = as_lanes(np.zeros((longest, p + 1, WIDTH)))  # [D r], divided by the response's SD
    precision = as_lanes(np.zeros((longest, WIDTH)))
    scratch = make_scratch(model.structure, longest, p + 1)
    beta_lanes = as_lanes(beta)
    entry_lanes = as_lanes(entry)
    visits = as_lanes(data)
    skipped_rows = p + 1 - out.shape[1]
    for block in range(len(starts) - 1):
        top = starts[block]
        n = starts[block + 1] - top
        block_labels(labels, block, groups)
        gather(coefficients, groups, beta)
        for t in range(n):
            residual, sd, slope = visit_moments(model, visits[top + t], beta_lanes)
            inverse_sd = 1.0 / sd
            for j in range(p):
                columns[t, j] = slope * visits[top + t, X + j]
            columns[t, p] = residual * inverse_sd
            precision[t] = model.ridge * inverse_sd * inverse_sd  # `whiten` turns this into a precision
        whiten(model.structure, data[top : top + n], alpha, groups, columns, precision, scratch)
        for t in range(n):
            precision[t] *= visits[top + t, WEIGHT]
        for a in range(skipped_rows, p + 1):
            for b in range(min(a + 1, p)):
                product = repeat(0.0)
                for t in range(n):
                    product += precision[t] * columns[t, a] * columns[t, b]
                if len(out) == 1:  # spare lanes have no weight
                    out[0, a - skipped_rows, b] += total(product)
                    continue
                entry_lanes[0] = product
                for lane in range(min(WIDTH, len(labels) - block * WIDTH)):
                    out[np.uint64(bins[block * WIDTH + lane]), a - skipped_rows, b] += entry[0, lane]


@kernel
def solve_groups(
    data: Floats,
    starts: Ints,
    model: WorkingModel,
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
    n_groups, p = coefficients.shape
    products = np.zeros((n_groups, p + 1, p + 1))
    factor = np.zeros((p, p))
    direction = np.zeros(p)
    previous = np.zeros((n_groups, p))  # each group's last direction
    damping = np.ones(n_groups)
    max_length = math.inf if model.family == GAUSSIAN else MAX_STEP_LENGTH
    longest_first_step = 0.0
    for iteration in range(MAX_STEPS):
        products.fill(0.0)
        add_products(data, starts, model, alpha, coefficients, labels, labels, products)
        longest = 0.0
        for g in range(n_groups):
            if failed[g] or not _scoring_step(products[g], coefficients[g], penalties[g], factor, direction):
                failed[g] = True
                continue
            squared_length = along_previous = previous_squared = 0.0
            for j in range(p):
                squared_length += direction[j] * direction[j]
                along_previous += direction[j] * previous[g, j]
                previous_squared += previous[g, j] * previous[g, j]
            length = math.sqrt(squared_length)
            if along_previous < -OVERSHOOT * previous_squared:
                damping[g] *= 0.5
            scale = damping[g] * (max_length / length if length > max_length else 1.0)
            squared_norm = 0.0
            for j in range(p):
                previous[g, j] = direction[j]
                coefficients[g, j] += scale * direction[j]
                squared_norm += coefficients[g, j] * coefficients[g, j]
            longest = max(longest, length)
            out_of_steps = iteration == MAX_STEPS - 1 and length >= tolerance
            failed[g] = squared_norm > bound * bound or out_of_steps
        if iteration == 0:
            longest_first_step = longest
        if longest < tolerance:
            break
    return longest_first_step


@inner
def _scoring_step(products: Floats, beta: Floats, penalty: float, factor: Floats, direction: Floats) -> bool:
    """Put the step in `direction`. False if some direction has no information, as under separation."""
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
