"""Sum a log density over a subject's rows, at many values u of the subject's one random effect.

This is the inner loop of the fit by quadrature. The densities are Bessel functions, which are slow, so they
are computed once on a grid and interpolated here.
"""

import math
from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.kernels.jit import kernel
from workbench.kernels.lanes import inlined

STEP = 0.03  # of s, from one entry of a table to the next


class DensityTable(NamedTuple):
    """A function at x = centre + width sinh(s), for s in even steps about 0. Cubics join the values."""

    values: Floats
    centre: float
    width: float


class RowErrors(NamedTuple):
    """Row j's error is residual[j] − z[j] u."""

    residual: Floats
    z: Floats
    offsets: Ints


@inlined
def _locate(table: DensityTable, x: float) -> tuple[int, float, float]:
    """The entry at or before x, the share of a step by which x lies beyond it, and that step's length."""
    ratio = (x - table.centre) / table.width
    size = len(table.values)
    cosh = math.sqrt(1 + ratio * ratio)
    place = math.copysign(math.log(abs(ratio) + cosh), ratio) / STEP + size // 2
    place = min(place, size - 3.0) if place > 1 else 1.0  # a cubic needs four entries
    return int(place), place - int(place), STEP * table.width * cosh


@inlined
def _lagrange(f: float) -> tuple[float, float, float, float]:
    """The weights of four entries, at the share f of the way from the second to the third."""
    inner = f * (f - 1) / 6
    outer = (f + 1) * (f - 2) / 2
    return inner * (2 - f), outer * (f - 1), -outer * f, inner * (f + 1)


@kernel
def table_sums(table: DensityTable, errors: RowErrors, owners: Ints, u: Floats) -> Floats:
    """For each node g, the sum of the function over the errors of subject owners[g], at u[g]."""
    sums = np.zeros(len(u))
    values = table.values
    for g in range(len(u)):
        for j in range(errors.offsets[owners[g]], errors.offsets[owners[g] + 1]):
            k, f, _ = _locate(table, errors.residual[j] - errors.z[j] * u[g])
            w0, w1, w2, w3 = _lagrange(f)
            sums[g] += w0 * values[k - 1] + w1 * values[k] + w2 * values[k + 1] + w3 * values[k + 2]
    return sums


@kernel
def table_slopes(
    table: DensityTable, errors: RowErrors, owners: Ints, u: Floats, weights: Floats
) -> tuple[Floats, Floats]:
    """The derivatives of `weights @ table_sums` by each entry of the table, and by each row's residual."""
    values = table.values
    by_entry = np.zeros(len(values))
    by_row = np.zeros(len(errors.z))
    for g in range(len(u)):
        for j in range(errors.offsets[owners[g]], errors.offsets[owners[g] + 1]):
            k, f, length = _locate(table, errors.residual[j] - errors.z[j] * u[g])
            w0, w1, w2, w3 = _lagrange(f)
            by_entry[k - 1] += weights[g] * w0
            by_entry[k] += weights[g] * w1
            by_entry[k + 1] += weights[g] * w2
            by_entry[k + 2] += weights[g] * w3
            # The cubic's derivative, from the three differences of its four entries.
            before = values[k] - values[k - 1]
            across = values[k + 1] - values[k]
            after = values[k + 2] - values[k + 1]
            slope = (
                across + (across - before) * (f - 0.5) + (after - 2 * across + before) * (3 * f * f - 1) / 6
            )
            by_row[j] += weights[g] * slope / length
    return by_entry, by_row
