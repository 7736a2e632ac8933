"""Products with the lower bidiagonal matrices that remove AR(1) noise from a series with gaps.

Row j of such a matrix has `bands[OWN, gaps[j]]` on the diagonal, and `bands[PREVIOUS, gaps[j]]` before it.
A subject's first row has the gap 0, for which the second is zero.
"""

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.kernels.jit import kernel

OWN, PREVIOUS = range(2)


@kernel
def multiply(bands: Floats, gaps: Ints, columns: Floats, product: Floats) -> None:
    """Fill `product` (k, n) with the matrix times each of the (k, n) `columns`."""
    for c in range(len(columns)):
        previous = 0.0
        for j in range(len(gaps)):
            gap = np.uint64(gaps[j])
            product[c, j] = bands[OWN, gap] * columns[c, j] + bands[PREVIOUS, gap] * previous
            previous = columns[c, j]


@kernel
def add_backward(bands: Floats, slopes: Floats, gaps: Ints, columns: Floats, total: Floats) -> None:
    """Add (D L⁻¹)' times each of `columns` to `total`, where L has the `bands`, and D the `slopes`."""
    for c in range(len(columns)):
        carried = 0.0  # from the next row
        for j in range(len(gaps) - 1, -1, -1):
            gap = np.uint64(gaps[j])
            ratio = bands[PREVIOUS, gap] / bands[OWN, gap]
            right_side = slopes[OWN, gap] * columns[c, j] + carried
            total[c, j] += right_side / bands[OWN, gap]
            carried = slopes[PREVIOUS, gap] * columns[c, j] - ratio * right_side
