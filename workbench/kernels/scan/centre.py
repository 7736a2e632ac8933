"""Passes over a batch of candidates. `values` is (candidates, subjects), of any numeric type.

A value is missing if it is NaN or equals `code`.
"""

from typing import Any

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.kernels.jit import kernel

_ROWS_AT_ONCE = 64  # a transpose of this many rows stays in the cache


@kernel
def locate(values: Any, code: float, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """Each candidate's weight of observed values, their mean, and a unit that is 0 if all agree."""
    observed, means, units = np.zeros(len(values)), np.zeros(len(values)), np.zeros(len(values))
    for c in range(len(values)):
        row, first = values[c], 0.0
        for i in range(len(row)):
            first = np.float64(row[i])
            if first == first and first != code:
                break
        count = total = distance = 0.0
        for i in range(len(row)):
            value = np.float64(row[i])
            seen = (value == value) & (value != code)
            step = value - first if seen else 0.0
            count += weights[i] if seen else 0.0
            total += weights[i] * step
            distance += weights[i] * abs(step)
        if count > 0:
            observed[c], means[c], units[c] = count, first + total / count, distance / count
    return observed, means, units


@kernel(_nrt=False)
def centre(
    values: Any, code: float, weights: Floats, means: Floats, units: Floats, own: Floats,
    start: int, out: Any, sums: Floats,
) -> None:  # fmt: skip
    """Write g = (value - mean) / unit to `out`, for the subjects from `start` on. A missing value gives 0.

    The rows of `own` are the two intercepts' scores, a and b, and their information, I and J.
    Each row of `sums` gains the weighted sums of ga, gb, g²a², g²b², g²I, g²J, g²ab, and g² to g⁵.
    """
    some = slice(start, start + out.shape[1])
    weight, a, b = weights[some], own[0, some], own[1, some]
    a_information, b_information = own[2, some], own[3, some]
    for c in range(len(values)):
        row, centred = values[c, some], out[c]
        mean, usable, factor = means[c], 0 < units[c] < np.inf, 1 / units[c]
        ga = gb = aa = bb = gi = gj = ab = g2 = g3 = g4 = g5 = 0.0
        for i in range(len(row)):
            value = np.float64(row[i])
            g = (value - mean) * factor if usable & (value == value) & (value != code) else 0.0
            centred[i] = g
            linear = weight[i] * g
            square = linear * g
            ga += linear * a[i]
            gb += linear * b[i]
            aa += square * a[i] * a[i]
            bb += square * b[i] * b[i]
            gi += square * a_information[i]
            gj += square * b_information[i]
            ab += square * a[i] * b[i]
            g2 += square
            g3 += square * g
            g4 += square * g * g
            g5 += square * g * g * g
        for k, total in enumerate((ga, gb, aa, bb, gi, gj, ab, g2, g3, g4, g5)):
            sums[c, k] += total


@kernel
def transposed(block: Any, rows: Ints) -> Any:
    """`block[rows].T`, C-contiguous. NumPy's own copy is several times slower for bytes."""
    out = np.empty((block.shape[1], len(rows)), block.dtype)
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        some = rows[start : start + _ROWS_AT_ONCE]
        for c in range(len(out)):
            source, target = block[:, c], out[c, start:]
            for i in range(len(some)):
                target[i] = source[np.uint64(some[i])]
    return out
