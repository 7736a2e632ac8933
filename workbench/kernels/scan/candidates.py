"""Passes over a batch of candidate covariates: their means, and their sums with the subjects' scores.

`values` has the shape (candidates, subjects) and any numeric type. A value is missing if it is NaN or equals
`missing_code`. The test for NaN is written `value == value`, and conditions are joined by `&`, so that the
loops have no branches and vectorise.
"""

from typing import Any

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.kernels.jit import kernel

_ROWS_AT_ONCE = 64  # a transpose of this many rows stays in the cache

# The columns of the sums that `centre` adds to. In each pair, the mean comes before the variance.
SCORE_SUMS = (0, 1)  # ga and gb
SQUARE_SUMS = (2, 3)  # g²a² and g²b²
INFORMATION_SUMS = (4, 5)  # g²I and g²J
PRODUCT_SUM = 6  # g²ab
POWER_SUMS = slice(7, 11)  # g² to g⁵
N_SUMS = 11


@kernel
def location_and_scale(values: Any, missing_code: float, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """For each candidate: the total weight of its observed values, their mean, and a scale.

    The scale is the mean distance from the first observed value. It takes one pass, and is exactly 0 for a
    constant.
    """
    observed = np.zeros(len(values))
    means = np.zeros(len(values))
    scales = np.zeros(len(values))
    for candidate in range(len(values)):
        row = values[candidate]
        first = 0.0
        for i in range(len(row)):
            first = np.float64(row[i])
            if first == first and first != missing_code:
                break
        count = total = distance = 0.0
        for i in range(len(row)):
            value = np.float64(row[i])
            is_observed = (value == value) & (value != missing_code)
            difference = value - first if is_observed else 0.0
            count += weights[i] if is_observed else 0.0
            total += weights[i] * difference
            distance += weights[i] * abs(difference)
        if count > 0:
            observed[candidate] = count
            means[candidate] = first + total / count
            scales[candidate] = distance / count
    return observed, means, scales


@kernel(_nrt=False)
def centre(
    values: Any, missing_code: float, weights: Floats, means: Floats, scales: Floats, intercepts: Floats,
    start: int, out: Any, sums: Floats,
) -> None:  # fmt: skip
    """Write g = (value - mean) / scale to `out`, for the subjects from `start` on. A missing value gives 0.

    `intercepts` has four rows: each subject's scores a and b for the intercepts of the mean and of the
    variance, and its information I and J about them. Each candidate's row of `sums` gains the weighted sums
    that are listed at the top of this file.
    """
    subjects = slice(start, start + out.shape[1])
    weight = weights[subjects]
    a, b = intercepts[0, subjects], intercepts[1, subjects]
    a_information, b_information = intercepts[2, subjects], intercepts[3, subjects]
    for candidate in range(len(values)):
        row = values[candidate, subjects]
        centred = out[candidate]
        mean = means[candidate]
        is_usable = 0 < scales[candidate] < np.inf
        inverse_scale = 1 / scales[candidate]
        ga = gb = g2aa = g2bb = g2i = g2j = g2ab = g2 = g3 = g4 = g5 = 0.0
        for i in range(len(row)):
            value = np.float64(row[i])
            is_counted = is_usable & (value == value) & (value != missing_code)
            g = (value - mean) * inverse_scale if is_counted else 0.0
            centred[i] = g
            linear = weight[i] * g
            square = linear * g
            ga += linear * a[i]
            gb += linear * b[i]
            g2aa += square * a[i] * a[i]
            g2bb += square * b[i] * b[i]
            g2i += square * a_information[i]
            g2j += square * b_information[i]
            g2ab += square * a[i] * b[i]
            g2 += square
            g3 += square * g
            g4 += square * g * g
            g5 += square * g * g * g
        for column, total in enumerate((ga, gb, g2aa, g2bb, g2i, g2j, g2ab, g2, g3, g4, g5)):
            sums[candidate, column] += total


@kernel
def transposed(block: Any, rows: Ints) -> Any:
    """`block[rows].T`, C-contiguous. NumPy's own copy is several times slower for bytes."""
    out = np.empty((block.shape[1], len(rows)), block.dtype)
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        chosen = rows[start : start + _ROWS_AT_ONCE]
        for column in range(len(out)):
            source = block[:, column]
            target = out[column, start:]
            for i in range(len(chosen)):
                target[i] = source[np.uint64(chosen[i])]
    return out
