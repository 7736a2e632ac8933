"""Multinomial counts over equally likely cells, at the cost of one uniform draw a cell."""

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.kernels.jit import kernel


@kernel
def fill_counts(rng: np.random.Generator, n: int, least: int, cdf: Floats, guide: Ints, out: Floats) -> None:
    """Fill each row of `out` with an exact draw of Mult(n, uniform).

    Independent Poisson counts are multinomial given their sum. So draw them, with a mean that leaves
    the sum a little short of n, and place the remaining trials one by one. `cdf[k]` is the Poisson
    distribution function at `least + k`, and `guide[g]` the first k where it exceeds g / len(guide).
    """
    m = out.shape[1]
    for row in range(len(out)):
        total = n + 1
        while total > n:
            total = 0
            for i in range(m):
                u = rng.random()
                k = guide[np.uint64(u * len(guide))]
                while cdf[np.uint64(k)] <= u:
                    k += 1
                out[row, i] = least + k
                total += least + k
        for _ in range(n - total):
            out[row, np.uint64(rng.random() * m)] += 1
