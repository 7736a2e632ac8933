"""Products with the sparse design A of the random effects of several grouping factors.

Row n of A has the q values `a[:, n]`, in the columns `effects[:, n]`. A symmetric matrix over the effects is
a vector of entries. `places[:, n]` says which of them belong to row n's pairs of effects, in vech order.
"""

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.kernels.jit import kernel


@kernel
def times(effects: Ints, a: Floats, u: Floats) -> Floats:
    """(N,) Au."""
    out = np.zeros(a.shape[1])
    for j in range(len(a)):
        for n in range(a.shape[1]):
            out[n] += a[j, n] * u[np.uint64(effects[j, n])]
    return out


@kernel
def transposed_times(effects: Ints, a: Floats, by_row: Floats, n_effects: int) -> Floats:
    """(effects,) A' `by_row`."""
    out = np.zeros(n_effects)
    for j in range(len(a)):
        for n in range(a.shape[1]):
            out[np.uint64(effects[j, n])] += a[j, n] * by_row[n]
    return out


@kernel
def add_gram(places: Ints, a: Floats, w: Floats, entries: Floats) -> None:
    """Add A'WA to the `entries` of a matrix."""
    pair = 0
    for j in range(len(a)):
        for k in range(j, len(a)):
            for n in range(a.shape[1]):
                entries[np.uint64(places[pair, n])] += w[n] * a[j, n] * a[k, n]
            pair += 1


@kernel
def times_symmetric(places: Ints, a: Floats, entries: Floats) -> Floats:
    """(q, N) the product of A and the matrix with these `entries`, where A itself is not zero."""
    product = np.zeros_like(a)
    pair = 0
    for j in range(len(a)):
        for k in range(j, len(a)):
            for n in range(a.shape[1]):
                entry = entries[np.uint64(places[pair, n])]
                product[j, n] += entry * a[k, n]
                if k > j:
                    product[k, n] += entry * a[j, n]
            pair += 1
    return product
