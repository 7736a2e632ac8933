"""Multinomial counts over equally likely cells, at the cost of one uniform draw a cell.

A bootstrap resample is such a draw: it says how many times each subject counts.
"""

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.kernels.jit import kernel


@kernel
def fill_counts(
    rng: np.random.Generator, n: int, min_count: int, cdf: Floats, guide: Ints, out: Floats
) -> None:
    """Fill each row of `out` with an exact multinomial draw of n trials.

    Independent Poisson counts are multinomial given their sum. So draw them, with a mean that leaves
    the sum a little short of n, and place the remaining trials one by one.

    A Poisson count is drawn by inversion. `cdf[k]` is the distribution function at `min_count + k`. The
    guide table shortens the search: `guide[g]` is the first k where `cdf` exceeds g / len(guide).
    """
    n_cells = out.shape[1]
    for row in range(len(out)):
        total = n + 1
        while total > n:  # a sum above n is rare, and is drawn again
            total = 0
            for cell in range(n_cells):
                u = rng.random()
                k = guide[np.uint64(u * len(guide))]
                while cdf[np.uint64(k)] <= u:
                    k += 1
                out[row, cell] = min_count + k
                total += min_count + k
        for _ in range(n - total):
            out[row, np.uint64(rng.random() * n_cells)] += 1
