"""Passes over a batch of candidates. `values` is (candidates, subjects), of any numeric type.

A value is missing if it is NaN or equals `code`.
"""

from typing import Any

import numpy as np

from workbench.arrays import Floats
from workbench.kernels.jit import kernel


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


@kernel
def centre(
    values: Any,
    code: float,
    weights: Floats,
    means: Floats,
    units: Floats,
    start: int,
    out: Floats,
    powers: Floats,
) -> None:
    """Write (value - mean) / unit to `out[0]` and its square to `out[1]`, for the subjects from `start` on.

    A missing value becomes 0. The weighted sums of the powers 2 to 5 are added to `powers`.
    """
    stop = start + out.shape[2]
    weight = weights[start:stop]
    for c in range(len(values)):
        row, plain, squared = values[c, start:stop], out[0, c], out[1, c]
        mean, usable, factor = means[c], 0 < units[c] < np.inf, 1 / units[c]
        second = third = fourth = fifth = 0.0
        for i in range(len(row)):
            value = np.float64(row[i])
            g = (value - mean) * factor if usable & (value == value) & (value != code) else 0.0
            plain[i], squared[i] = g, g * g
            term = weight[i] * g * g
            second += term
            third += term * g
            fourth += term * g * g
            fifth += term * g * g * g
        for power, total in enumerate((second, third, fourth, fifth)):
            powers[c, power] += total
